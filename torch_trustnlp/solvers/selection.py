"""Which solver and which curvature a problem gets. The choice rests on its structure and on counted costs."""

from __future__ import annotations

from copy import copy

from ..linalg.arrays import DOUBLE_BYTES
from ..options import Options
from ..problem.problem import Point
from ..problem.residuals import Residuals
from ..problem.sparsity import Pattern, find_pattern
from .bundle import schema as bundle
from .bundle.solver import BundleSolver
from .bundle.state import BundleState
from .interface import Solver, State
from .network import schema as network
from .network.jacobians import approximation
from .network.solver import NetworkSolver
from .network.state import NetworkState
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
        small = size <= (ALWAYS_DENSE if _has_hidden_layers(point) else ORTHOGONAL) and fits_dense(point, options)
        pattern = None if small and size <= ALWAYS_DENSE else sparse_pattern(point, options)
        if pattern is None and forced:
            _require_room(point, options)
        if pattern is not None or forced or small or _is_cheap(point, options):
            return start_exact(point, options, pattern)
    return NetworkSolver.start(point, options, _curvature(point, options, approximation(point)))


def resume(state: State, point: Point, options: Options) -> Solver:
    """The solver that continues from a copy of `state`."""
    if isinstance(state, SqpState) and state.algebra.pattern is not None and not _may_be_sparse(point):
        state = start(point, options)
    state = copy(state)
    by_rows = isinstance(state, NetworkState) and (state.curvature, options.hessian) == ("gauss-newton", "auto")
    if not (point.second_order or options.stochastic or by_rows):
        state.curvature = "quasi-newton"
    return SOLVERS[type(state)](options, state)


def start_exact(point: Point, options: Options, pattern: Pattern | None) -> SqpState:
    factored = pattern is not None or point.parameters.size > ORTHOGONAL
    return SqpSolver.start(point, options, _curvature(point, options, "exact"), Algebra(factored, pattern))


def sparse_pattern(point: Point, options: Options) -> Pattern | None:
    """A trained layer ties all of its weights together, so a network is not even probed."""
    exact = options.hessian in ("auto", "exact") and _may_be_sparse(point)
    return find_pattern(point) if exact and point.batchable and not point.layered else None


def _has_hidden_layers(point: Point) -> bool:
    """A linear model is as easy for exact steps as any small problem."""
    return point.layered and sum(tensor.dim() > 1 for tensor in point.parameters.tensors) > 1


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
        and fits_dense(point, options)
        and not ledger.graph.layered
        and approximation(point) != "gauss-newton"
    )


def _dense_bytes(point: Point) -> int:
    return DOUBLE_BYTES * DENSE_COPIES * point.parameters.size * (point.parameters.size + point.layout.size)


def fits_dense(point: Point, options: Options) -> bool:
    return _dense_bytes(point) <= options.memory_budget


def _require_room(point: Point, options: Options) -> None:
    if not fits_dense(point, options):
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
