"""Which solver and which curvature a problem gets. The choice rests on its structure and on counted costs."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

from ..closure.graph import survey
from ..kkt.conditions import Assessment
from ..kkt.entrywise import Extremes
from ..linalg.arrays import DOUBLE_BYTES, largest, to_device, to_host
from ..options import Options
from ..problem.problem import Point
from ..problem.residuals import Residuals
from ..problem.sparsity import Pattern, find_pattern
from ..result import Status
from .bundle import schema as bundle
from .bundle.solver import NEARER, BundleSolver, BundleState, is_on_kink
from .interface import Solver, State
from .network import schema as network
from .network.jacobians import approximation
from .network.solver import NetworkSolver, NetworkState
from .paper import schema as paper
from .paper.solver import PaperSolver
from .paper.step import PaperState
from .shared.exact import Algebra
from .sqp import schema as sqp
from .sqp.solver import SqpSolver
from .sqp.state import SqpState
from .stochastic import schema as stochastic
from .stochastic.solver import StochasticSolver, StochasticState

ALWAYS_DENSE = 100  # up to here, looking for a pattern costs more products than whole Hessians do
ORTHOGONAL = 200  # beyond this, eigenvalues and singular values cost far more than an interior solve
BUNDLE = 500  # variables: a certificate on kinks may need a gradient for each
KINK = 1e-2  # a stall at this optimality is not caused by rounding
CRAWL = 1e-2  # a smooth model that holds in no wider region than this is rare, so a kink is looked for
CHEAP_HESSIAN = 5e7  # variables x elements of the graph: about half a second
CHEAP_FACTORS = 1e10  # variables² x (variables + rows), for each of a step's ten or so factorisations
DENSE_COPIES = 8  # of the Jacobian and the Hessian that dense subproblems hold at once


SOLVERS: dict[type, type[Solver]] = {
    SqpState: SqpSolver,
    NetworkState: NetworkSolver,
    StochasticState: StochasticSolver,
    BundleState: BundleSolver,
    PaperState: PaperSolver,
}
SCHEMA = sqp.SCHEMA | network.SCHEMA | stochastic.SCHEMA | bundle.SCHEMA | paper.SCHEMA


def start(point: Point, options: Options) -> State:
    """Step 0."""
    ledger = point.problem.ledger
    ledger.attempts.keep(lambda route: route == "sparse")
    if options.stochastic:
        return StochasticSolver.start(point)
    if options.method == "paper":
        _require_room(point, options)
        return PaperSolver.start(point, _curvature(point, options, "exact"))
    forced, size = options.matrix_free is False, point.parameters.size
    if forced or not (options.matrix_free or point.problem.ranks.any(point.trace.proxied)):
        small = size <= ORTHOGONAL and _fits(point, options)
        pattern = None if small and size <= ALWAYS_DENSE else _pattern(point, options)
        if pattern is None and forced:
            _require_room(point, options)
        if pattern is not None or forced or small or _is_cheap(point, options):
            return _exact(point, options, pattern)
    return NetworkSolver.start(point, options, _curvature(point, options, approximation(point)))


def resume(state: State, point: Point, options: Options) -> Solver:
    """The solver that continues from a copy of `state`."""
    if isinstance(state, SqpState) and state.algebra.pattern is not None and not _may_be_sparse(point):
        state = start(point, options)
    state = copy(state)
    if not (point.second_order or options.stochastic):
        state.curvature = "quasi-newton"
    return SOLVERS[type(state)](options, state)


def fallback(state: State, assessment: Assessment, point: Point, options: Options) -> State | None:
    """The route that goes on where another has ended, or is about to crawl.

    Exact steps stop at the first kink that they meet. Bundle steps take over from there, once. Where those do not
    suit or do not succeed, each other route gets one turn, and bundle steps come last.
    """
    ledger = point.problem.ledger
    held = isinstance(state, SqpState) and state.radius < CRAWL and not (state.last.near or ledger.graph.layered)
    if not (held or assessment.verdict) or not isinstance(state, SqpState | NetworkState | BundleState):
        return None
    if point.parameters.has_zero_lr or point.problem.ranks.any(point.trace.proxied):
        return None
    status, multipliers = assessment.verdict and assessment.verdict.status, to_host(assessment.multipliers)
    if isinstance(state, BundleState):
        if status is not Status.STALLED or ledger.attempts.tried[-1:] != ("bundle",):
            return None
        ledger.attempts.note("bundle stalled")
        exact = _exact(point, options, None if state.route == "dense" else _pattern(point, options))
        extremes = Extremes(*(to_device(part, point.constraints) for part in (state.widths, state.former)))
        return replace(exact, kkt=replace(exact.kkt, extremes=extremes, reference=largest(state.former)))
    extremes = state.kkt.extremes
    if status is None:
        if "bundle" in ledger.attempts or not _suits_bundle(point, options):
            return None
        if not is_on_kink(point, multipliers, state.radius / NEARER * extremes.x.to(point.x)):
            return None
        ledger.attempts.note("bundle")
        return BundleSolver.start(point, state.route, state.curvature, multipliers, extremes)
    automatic = options.matrix_free is None and options.hessian == "auto"
    if isinstance(state, NetworkState):
        trained = ledger.graph.layered and NetworkSolver(options, state).is_usable(point, assessment)
        unfinished = status in (Status.STALLED, Status.INFEASIBLE) and not trained
        if (
            automatic
            and unfinished
            and "exact" not in ledger.attempts
            and ledger.support.second_order
            and _fits(point, options)
        ):
            ledger.attempts.note("matrix-free")
            return _exact(point, options, None)
    elif automatic and "matrix-free" not in ledger.attempts and status is Status.STALLED and _is_far(assessment):
        ledger.attempts.note("exact")
        return NetworkSolver.after(point, options, state.kkt.reference, extremes)
    if status not in (Status.STALLED, Status.CONVERGED) or not _suits_bundle(point, options):
        return None
    if status is Status.CONVERGED and not is_on_kink(point, multipliers):
        return None
    return BundleSolver.start(point, state.route, state.curvature, multipliers, extremes)


def _is_far(assessment: Assessment) -> bool:
    return not assessment.feasible or assessment.optimality > KINK


def _suits_bundle(point: Point, options: Options) -> bool:
    if point.parameters.size > (ORTHOGONAL if point.layered else BUNDLE) or not _fits(point, options):
        return False
    return point.problem.ranks.any(survey([point.outputs.loss, *point.outputs.tensors], point.parameters.tensors).kinks)


def _exact(point: Point, options: Options, pattern: Pattern | None) -> SqpState:
    factored = pattern is not None or point.parameters.size > ORTHOGONAL
    return SqpSolver.start(point, options, _curvature(point, options, "exact"), Algebra(factored, pattern))


def _pattern(point: Point, options: Options) -> Pattern | None:
    """A trained layer ties all of its weights together, so a network is not even probed."""
    exact = options.hessian in ("auto", "exact") and _may_be_sparse(point)
    return find_pattern(point) if exact and point.batchable and not point.layered else None


def _may_be_sparse(point: Point) -> bool:
    return point.second_order and "sparse" not in point.problem.ledger.attempts


def _is_cheap(point: Point, options: Options) -> bool:
    """Exact steps do not pay on a network even where they are cheap: it needs hundreds of them."""
    size, ledger = point.parameters.size, point.problem.ledger
    exact = options.hessian in ("auto", "exact") and ledger.support.second_order and point.batchable
    cheap = size * ledger.graph.elements <= CHEAP_HESSIAN and size**2 * (size + point.layout.size) <= CHEAP_FACTORS
    return (
        exact
        and cheap
        and _fits(point, options)
        and not ledger.graph.layered
        and approximation(point) != "gauss-newton"
    )


def _dense_bytes(point: Point) -> int:
    return DOUBLE_BYTES * DENSE_COPIES * point.parameters.size * (point.parameters.size + point.layout.size)


def _fits(point: Point, options: Options) -> bool:
    return _dense_bytes(point) <= options.memory_budget


def _require_room(point: Point, options: Options) -> None:
    if not _fits(point, options):
        raise ValueError(
            f"dense steps for {point.parameters.size:,} parameters and {point.layout.size:,} constraints need "
            f"{_dense_bytes(point):,} bytes, and memory_budget is {options.memory_budget:,}. Leave method and "
            "matrix_free at their defaults, or raise memory_budget"
        )


def _curvature(point: Point, options: Options, automatic: str) -> str:
    if options.hessian == "gauss-newton" and not point.problem.ranks.any(Residuals(point).count > 0):
        point.problem.warn_once(
            "gauss-newton",
            'hessian="gauss-newton" needs a loss that increases with a mean_square(residuals) term. '
            "This one has none, so exact curvature is used.",
        )
        return "exact"
    return automatic if options.hessian == "auto" else options.hessian
