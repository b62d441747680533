"""What every run stores, whatever its method."""

from __future__ import annotations

from ...beyond.drift import Drift
from ...beyond.kept import Kept
from ...method.termination import Assessment, Verdict
from ...options import Options
from ...problem.ledger import Ledger
from ...problem.outputs import Block, Layout
from ...result import Record, WorstPoint
from ..state import Run
from .kinds import Migration, kind

KINDS = {
    "options": kind(Options, "method hessian tol feasibility_tol stochastic matrix_free max_vectors memory_budget"),
    "run": kind(
        Run, "signature layout state ledger current best iterations changes fingerprint history regions worst_at_best"
    ),
    "region": kind(Kept, "shares worst searches drift batches site"),
    "drift": kind(Drift, "slots inverses"),
    "worst": kind(WorstPoint, "name point row value thorough"),
    "layout": kind(Layout, "blocks trees equalities size"),
    "block": kind(Block, "name shape dtype start stop offset local sizes"),
    "ledger": kind(
        Ledger,
        "evaluations gradients jacobian_products hessian_products graph_elements batching batches_checked "
        "second_order per_sample_rows kernels recurrent layered complex_pairs domain_error tried warned pending",
    ),
    "assessment": kind(
        Assessment, "x objective constraints multipliers bound_forces violation optimality feasible verdict"
    ),
    "verdict": kind(Verdict, "status message"),
    "record": kind(
        Record,
        "iteration objective violation optimality radius step_norm ratio rejected penalty max_multiplier hessian "
        "evaluations seconds",
    ),
}

FROM_VERSION_1: dict[str, Migration] = {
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
FROM_VERSION_2: dict[str, Migration] = {
    "block": lambda old: {**old, "sizes": ()},
    "run": lambda old: {**old, "regions": (), "worst_at_best": ()},
}
