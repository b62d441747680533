"""Which method and which curvature a problem gets. The choice rests on sizes and declared structure alone."""

from __future__ import annotations

from copy import copy

from ..options import Options
from ..problem.problem import Point
from ..problem.residuals import Residuals
from ..result import Status
from .batches import Stochastic, StochasticState
from .dense.paper import PaperMethod, PaperState
from .dense.safeguarded import Safeguarded, SafeguardedState
from .iteration import Method, State
from .large.gauss_newton import approximation
from .large.method import MatrixFree
from .large.state import MatrixFreeState
from .termination import Assessment

DENSE_VARIABLES = 200  # beyond this, the n products and n³ work of one exact step buy more as cheap steps
KINK = 1e-2  # a stall at this optimality is not caused by rounding
DENSE_COPIES = 8  # of the Jacobian and the Hessian that the dense subproblems hold at once


def start(point: Point, options: Options) -> State:
    """Step 0."""
    if options.stochastic:
        return Stochastic.start(point)
    if _is_dense(point, options):
        curvature = _curvature(point, options, "exact")
        return (PaperMethod if options.method == "paper" else Safeguarded).start(point, curvature)
    return MatrixFree.start(point, options, _curvature(point, options, approximation(point)))


def resume(state: State, point: Point, options: Options) -> Method:
    """The method that continues from a copy of `state`."""
    state = copy(state)
    if isinstance(state, StochasticState):
        return Stochastic(state)
    if not point.problem.ledger.second_order:
        state.curvature = "quasi-newton"
    if isinstance(state, MatrixFreeState):
        return MatrixFree(options, state)
    if isinstance(state, PaperState):
        return PaperMethod(options, state)
    assert isinstance(state, SafeguardedState)
    return Safeguarded(options, state)


def fallback(state: State, assessment: Assessment, point: Point, options: Options) -> State | None:
    """Exact steps stall at the first kink that they meet, while quasi-Newton steps slide along it."""
    automatic = options.matrix_free is None and options.hessian == "auto" and not point.parameters.has_zero_lr
    stalled = assessment.verdict is not None and assessment.verdict.status is Status.STALLED
    if not (automatic and stalled and isinstance(state, SafeguardedState) and assessment.optimality > KINK):
        return None
    successor = MatrixFree.start(point, options, "quasi-newton")
    successor.scales = successor.scales._replace(reference=state.reference)
    return successor


def _is_dense(point: Point, options: Options) -> bool:
    variables, rows = point.parameters.size, point.layout.size
    needed = 8 * DENSE_COPIES * variables * (variables + rows)
    if options.method != "paper" and options.matrix_free is not False:
        return options.matrix_free is None and variables <= DENSE_VARIABLES and needed <= options.memory_budget
    if needed > options.memory_budget:
        raise ValueError(
            f"dense steps for {variables:,} parameters and {rows:,} constraints need {needed:,} bytes, and "
            f"memory_budget is {options.memory_budget:,}. Leave method and matrix_free at their defaults, "
            "or raise memory_budget"
        )
    return True


def _curvature(point: Point, options: Options, automatic: str) -> str:
    if options.hessian == "gauss-newton" and not point.problem.ranks.any(Residuals(point).count > 0):
        point.problem.ledger.warn_once(
            "gauss-newton",
            'hessian="gauss-newton" needs a loss that increases with a mean_square(residuals) term. '
            "This one has none, so exact curvature is used.",
        )
        return "exact"
    return automatic if options.hessian == "auto" else options.hessian
