"""What every run stores, whatever its solver."""

from __future__ import annotations

from ..closure.ledger import Attempts, Batching, Counts, GraphFacts, Kernels, Ledger, Notices, Support
from ..closure.outputs import Block, Layout
from ..kkt.conditions import Assessment, Verdict
from ..kkt.entrywise import Extremes
from ..linalg.kronecker import Whitening
from ..options import Options
from ..regions.drift import Drift
from ..regions.kept import Kept
from ..result import Record, WorstPoint
from ..solvers import selection
from ..storage import Kind, Migration, Schema
from .state import Run

_KINDS = {
    "options": Kind(Options, "method hessian tol feasibility_tol stochastic matrix_free max_vectors memory_budget"),
    "run": Kind(
        Run, "signature layout state ledger current best iterations changes fingerprint history regions worst_at_best"
    ),
    "region": Kind(Kept, "shares worst searches drift batches site"),
    "drift": Kind(Drift, "slots inverses"),
    "worst": Kind(WorstPoint, "name point row value thorough"),
    "layout": Kind(Layout, "blocks trees equalities size"),
    "block": Kind(Block, "name shape dtype start stop offset local sizes"),
    "ledger": Kind(
        Ledger,
        counts=Kind(Counts, "evaluations gradients jacobian_products hessian_products"),
        notices=Kind(Notices, "warned pending domain_error"),
        graph=Kind(GraphFacts, "complex_pairs layered", graph_elements="elements"),
        kernels=Kind(Kernels, "recurrent", kernels="choice"),
        batching=Kind(Batching, batching="works", batches_checked="checked"),
        support=Kind(Support, "second_order per_sample_rows"),
        attempts=Kind(Attempts, "tried"),
    ),
    **dict.fromkeys(("batch metric", "whitening"), Kind(Whitening, "shapes covariances roots biased")),
    "extremes": Kind(Extremes, "x gradient"),
    "assessment": Kind(
        Assessment, "x objective constraints multipliers bound_forces violation optimality feasible verdict"
    ),
    "verdict": Kind(Verdict, "status message"),
    "record": Kind(
        Record,
        "iteration objective violation optimality radius step_norm ratio rejected penalty max_multiplier hessian "
        "evaluations seconds",
    ),
}

_FROM_VERSION_1: dict[str, Migration] = {
    "ledger": lambda old: {
        **old,
        "kernels": "undecided",
        "recurrent": False,
        "layered": False,
        "complex_pairs": True,
        "domain_error": "",
        "tried": (),
    },
}
_FROM_VERSION_2: dict[str, Migration] = {
    "block": lambda old: {**old, "sizes": ()},
    "run": lambda old: {**old, "regions": (), "worst_at_best": ()},
}
_FROM_VERSION_4: dict[str, Migration] = dict.fromkeys(("batch metric", "whitening"), lambda old: {**old, "biased": ()})
SCHEMA = Schema(_KINDS, {1: _FROM_VERSION_1, 2: _FROM_VERSION_2, 4: _FROM_VERSION_4}) | selection.SCHEMA
