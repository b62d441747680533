"""A fit: tangential steps alone, which drive many equalities down together with the residuals.

Many equalities are nearly dependent. Normal steps or multipliers would bend the network to hold them before it has
learnt anything, and it would not recover. Once it has, they trade much of the fit for the rows' last digit.
"""

from __future__ import annotations

import math

from torch import Tensor

from ...kkt.conditions import Assessment
from ...kkt.verdicts import infeasible, unmet
from ...linalg.arrays import norm
from ...options import Options
from ...problem.problem import Point
from ...problem.residuals import Residuals
from ...problem.weights import is_differential
from .descent import Descended
from .jacobians import suits_fit
from .penalty import balanced, felt
from .restoration import Restoration
from .state import FIRST_RADIUS, NetworkState

FITTED = 0.002  # a step that gains less than this share of the merit function ends the fit
# The same once a loss with no equation in it has fallen to LEARNT of its first value: slower gains fit its noise.
FITTED_TO_DATA, LEARNT = 0.5, 0.1
FORCED = 1e3  # times the balanced penalty: under more, the residuals hardly count


def is_gaining(state: NetworkState, point: Point, moved: Descended) -> bool:
    """A fit ends once a step gains little, or less than the loss's other terms amount to.

    The residuals are then traded against those, and will not vanish.
    """
    loose = moved.point
    if state.multipliers.any() or not suits_fit(loose, state.curvature):
        return False
    if state.progress.recoveries and not may_refit(state, loose):
        return False
    learnt = loose.objective < LEARNT * state.kkt.first_objective
    share = FITTED_TO_DATA if learnt and not is_differential(loose) else FITTED
    return moved.whole > max(share * abs(state.merit(point)(point)), Residuals(loose).rest())


def is_over(state: NetworkState, loose: Point, normal: Restoration, options: Options) -> bool:
    """Whether a fit has nothing to gain from normal steps: its rows hold, or could not be made to."""
    limits = normal.bearable if options.feasibility_tol is None and may_refit(state, loose) else normal.limits
    if (abs(state.merit(loose).rows.residuals(loose.host_constraints)) <= limits).all():
        return loose.layered and suits_fit(loose, state.curvature)
    return _is_refit(state, loose)


def rebalance(state: NetworkState, point: Point, trace: Tensor) -> None:
    """Rows and residuals grow stiffer at their own rates as the network learns."""
    if not state.progress.recoveries:
        state.measure_sizes(point)
        state.penalty = balanced(point, trace) or state.penalty


def may_refit(state: NetworkState, point: Point) -> bool:
    """Whether Gauss-Newton moves solve a boundary value problem. Its rows are worth little without the equation.

    Those moves are as fast under any penalty, so if they fail to meet the rows, the rows are to blame.
    """
    is_fit = state.curvature == "gauss-newton" and point.layered and suits_fit(point, state.curvature)
    return is_fit and is_differential(point)


def ceiling(state: NetworkState, loose: Point) -> float:
    """Of the merit function, for the normal steps that first make the rows hold: they may double it."""
    level = state.merit(loose)(loose)
    return level + abs(level) if may_refit(state, loose) else math.inf


def is_forced(state: NetworkState, point: Point, trace: Tensor | None) -> bool:
    """Whether the penalty far outweighs the residuals, and the rest of the violation would still cost much."""
    if trace is None or not may_refit(state, point):
        return False
    debt = state.merit(point).debt(point)
    return state.penalty > FORCED * (balanced(point, trace) or math.inf) and debt > abs(point.objective)


def refit(state: NetworkState, point: Point, assessment: Assessment, weights: Tensor) -> Assessment | None:
    """Rows that a rising penalty has not brought to hold are noisy, in conflict, or too much for the network.

    Further force would only ruin the fit. So the run returns to the balanced penalty, or to a higher one that costs
    little of the objective, and ends there.
    """
    if _is_refit(state, point) or (progress := state.progress.recovered(assessment)) is None:
        conflict = state.kkt.violation_is_stationary(point, weights)
        return infeasible(assessment, point, weights) if conflict else unmet(assessment, point)
    affordable = felt(abs(point.objective), norm(point.host_violations / state.sizes))
    state.penalty = max(balanced(point, Residuals(point).probed_trace()) or state.penalty, affordable)
    state.progress, state.radius, state.multipliers = progress, FIRST_RADIUS, 0 * state.multipliers
    return None


def _is_refit(state: NetworkState, point: Point) -> bool:
    return state.progress.recoveries > 0 and not state.multipliers.any() and may_refit(state, point)
