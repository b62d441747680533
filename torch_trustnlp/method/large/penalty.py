"""Steps 4, 5 and 7 on a large problem: when the multipliers are updated, and how the penalty follows.

A high penalty makes the multipliers converge fast and the parameters slowly, a low one the reverse. So the two
are balanced. Over a window of steps, the fall of the merit function measures the parameters' progress; its rise
under the multiplier update, `gain`, measures that of the multipliers.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from ...linalg.arrays import norm
from ...problem.problem import Point
from ..merit import Merit
from .state import MatrixFreeState, Window

import os
O = lambda k, d: type(d)(os.environ.get(k, d))

class Pace(NamedTuple):
    steps: int  # in a window
    raise_above: float  # gain / decrease
    lower_below: float
    enough: float  # residuals that shrink to this share in a window need no higher penalty


# Newton steps hardly mind a high penalty, so they get one that makes the multipliers converge about tenfold a step.
PACES = {
    "quasi-newton": Pace(O("WIN", 10), 0.5, 0.02, O('QE', 0.3)),
    "gauss-newton": Pace(5, 0.5, 0.02, O('QE', 0.3)),
    "exact": Pace(O("NW", 8), O("NUP", 0.05), O("NDN", 1e-3), O("NE", 0.2)),
}
LARGEST_RISE = 8.0
LONGEST_WINDOW = 100
BALANCED = O("BAL", 30.0)
DOMINANCE = O("DOM", 3.0)
PERSISTENT, FLEETING = 0.5, 0.3  # the share of the last window's residuals that is still there
SOLVED = O("SOLVED", 0.1)  # the share of the gradient that is left


def gain(state: MatrixFreeState, point: Point) -> float:
    return state.penalty * norm(state.merit(point).residuals(point.constraints) / state.sizes) ** 2


def is_solved(state: MatrixFreeState, point: Point) -> bool:
    """Whether the window has minimised the merit function well enough for its residuals to be no accident."""
    return state.error(point) <= SOLVED * state.window.first_error


def window_is_over(state: MatrixFreeState, point: Point) -> bool:
    window, pace = state.window, PACES[state.curvature]
    if window.steps % (pace.steps // 2 if state.hurried and state.curvature == 'quasi-newton' else pace.steps) == 0:
        return True
    if state.curvature == "exact":
        return is_solved(state, point) or (gain(state, point) < O("NEARLY", 0.01) * window.decrease)
    return state.curvature == "quasi-newton" and window.steps >= 3 and is_solved(state, point) and window.decrease < gain(state, point)


def fits_constraints_as_residuals(state: MatrixFreeState, point: Point) -> bool:
    """Whether Gauss-Newton steps are still driving the constraints down together with the residuals.

    Multipliers would then only tighten the constraints early, and are left alone. The penalty rises if the
    constraints are all that is left of the merit function.
    """
    weight, objective = gain(state, point), abs(point.objective)
    if state.curvature != "gauss-newton" or weight < 0.01 * objective or state.window.decrease < 0.002 * weight:
        return False
    state.total_decrease, state.window = state.total_decrease + state.window.decrease, Window()
    if objective < 1e-3 * weight and weight < 0.01 * state.total_decrease:
        state.penalty *= 4
    return True


def update_multipliers(state: MatrixFreeState, point: Point, limits: Tensor) -> bool:
    """Close the window: the first-order update y + penalty x z, then a new balance of the penalty.

    Returns False, and leaves the window open, while the residuals come from a minimisation that lags behind.
    """
    merit, decrease, pace = state.merit(point), state.window.decrease, PACES[state.curvature]
    residuals, rise, solved = merit.residuals(point.constraints), gain(state, point), is_solved(state, point)
    multipliers, distances, previous = merit.estimate(point.constraints), residuals / state.sizes, state.previous_residuals
    persistence = 0.0 if previous is None else float(distances @ previous) / (norm(previous) ** 2 or 1.0)

    # What the objective owes for being infeasible. Unlike the gain, this does not shrink with the penalty.
    debt = abs(float(multipliers @ residuals))
    need = max(rise / pace.raise_above, debt * (persistence > PERSISTENT)) / (decrease or math.ulp(0))
    wanted = need > 1 and not (residuals.abs() <= limits).all()
    if wanted and not solved:
        state.pull = norm(point.gradient())
    # Relative to their scales: the error in stationarity, and how many times the residuals it is.
    error = state.error(point) / (state.pull or math.inf)
    imbalance = error * max(1.0, norm(point.x)) / (norm(distances) or math.inf)
    factor = 1.0
    if O("V", 0): print(f"  window {state.curvature} {state.window.steps} f {point.objective:.7g} v {point.violation:.1e} P {decrease:.1e} D {rise:.1e} debt {debt:.1e} per {persistence:.2f} {solved} err {error:.1e} imb {imbalance:.1e} rho {state.penalty:.1e} d {state.radius:.1e} credit {state.pass_credit:.0f} ev {point.problem.ledger.evaluations}")
    if solved:
        raised = abs(persistence) > pace.enough or previous is None
    elif persistence > PERSISTENT:
        raised = error < DOMINANCE and state.curvature != "exact"
        if wanted and not raised and rise > decrease and state.window.steps < LONGEST_WINDOW:
            return False
    else:
        raised = imbalance < BALANCED
    if wanted and raised:
        factor = min(LARGEST_RISE, max(2.0, need**0.75))
    elif norm(distances) > state.arrival:
        pass
    elif 0 < rise < pace.lower_below * decrease and (persistence < FLEETING or debt < pace.lower_below * decrease):
        factor = 0.5
    elif not solved and persistence < FLEETING and imbalance > O("IMB", 30.0) * BALANCED:
        factor = 0.5
    state.hurried = wanted and persistence > PERSISTENT and bool(O("HUR", 1))
    if state.hurried and O("REL", 1.0) > 1:
        multipliers = Merit(state.multipliers, O("REL", 1.0) * merit.penalties, point.layout.equalities).estimate(point.constraints)
    state.multipliers, state.previous_residuals, state.penalty = multipliers, distances, factor * state.penalty

    if norm(distances) < 0.8 * state.least_distance:
        state.least_distance, state.stagnant_windows = norm(distances), 0
    elif factor == LARGEST_RISE:
        state.stagnant_windows += 1
    state.total_decrease, state.merit_credit = state.total_decrease + decrease, state.merit_credit + decrease + rise
    state.window, state.windows = Window(), state.windows + 1
    return True
