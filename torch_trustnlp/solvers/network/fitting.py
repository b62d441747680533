"""A fit: tangential steps alone, which drive many equalities down together with the residuals.

Many equalities are nearly dependent. Normal steps or multipliers would bend the network to hold them before it has
learnt anything, and it would not recover. Once it has, they trade much of the fit for the rows' last digit.
"""

from __future__ import annotations

import math

from torch import Tensor

from ...kkt.conditions import Assessment
from ...kkt.verdicts import infeasible, unmet
from ...linalg.arrays import Array
from ...problem.problem import Point
from ...problem.residuals import Residuals
from ...problem.weights import is_differential
from .descent import Descended
from .jacobians import suits_fit
from .penalty import balanced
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


def is_over(state: NetworkState, loose: Point, limits: Array) -> bool:
    """Whether a fit has nothing to gain from normal steps: its rows hold, or could not be made to."""
    held = (abs(state.merit(loose).rows.residuals(loose.host_constraints)) <= limits).all()
    return (loose.layered and suits_fit(loose, state.curvature)) if held else _is_refit(state, loose)


def rebalance(state: NetworkState, point: Point, trace: Tensor) -> None:
    """Rows and residuals grow stiffer at their own rates as the network learns."""
    state.measure_sizes(point)
    state.penalty = balanced(point, trace) or state.penalty


def may_refit(state: NetworkState, point: Point) -> bool:
    """Gauss-Newton moves are as fast under any penalty, so if they fail to meet the rows, the rows are to blame."""
    return state.curvature == "gauss-newton" and point.layered and suits_fit(point, state.curvature)


def ceiling(state: NetworkState, loose: Point) -> float:
    """Of the merit function, for the normal steps that first make the rows hold: they may double it."""
    level = state.merit(loose)(loose)
    return level + abs(level) if may_refit(state, loose) else math.inf


def is_forced(state: NetworkState, point: Point, trace: Tensor | None) -> bool:
    if trace is None or not may_refit(state, point):
        return False
    return state.penalty > FORCED * (balanced(point, trace) or math.inf)


def refit(state: NetworkState, point: Point, assessment: Assessment, weights: Tensor) -> Assessment | None:
    """Rows that a rising penalty has not brought to hold are noisy, in conflict, or too much for the network.

    Further force would only ruin the fit. So the run returns to the balanced one, and ends there.
    """
    if _is_refit(state, point) or (progress := state.progress.recovered(assessment)) is None:
        conflict = state.kkt.violation_is_stationary(point, weights)
        return infeasible(assessment, point, weights) if conflict else unmet(assessment, point)
    state.penalty = balanced(point, Residuals(point).probed_trace()) or state.penalty
    state.progress, state.radius, state.multipliers = progress, FIRST_RADIUS, 0 * state.multipliers
    return None


def _is_refit(state: NetworkState, point: Point) -> bool:
    return state.progress.recoveries > 0 and not state.multipliers.any() and may_refit(state, point)
