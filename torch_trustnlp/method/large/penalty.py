"""Steps 4, 5 and 7 on a large problem: when the multipliers are updated, and how the penalty follows.

A high penalty makes the multipliers converge fast and the parameters slowly, a low one the reverse. So the two
are balanced. Over a window of steps, the fall of the merit function measures the parameters' progress; its rise
under the multiplier update, the gain, measures that of the multipliers.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from ...linalg.arrays import norm
from ...problem.problem import Point
from .state import MatrixFreeState, Window


class Pace(NamedTuple):
    steps: int  # in a window
    raise_above: float  # gain / decrease
    lower_below: float
    enough: float  # residuals that shrink to this share in a solved window need no higher penalty


# Newton steps mind a high penalty less, so they get one that makes the multipliers converge faster.
PACES = {
    "quasi-newton": Pace(10, 0.5, 0.02, 0.3),
    "gauss-newton": Pace(5, 0.5, 0.02, 0.3),
    "exact": Pace(8, 0.05, 1e-3, 0.2),
}
LARGEST_RISE = 8.0
LONGEST_WINDOW = 100
SOLVED = 0.1  # the share of the gradient that is left when a window has done its job
PERSISTENT, FLEETING = 0.5, 0.3  # the share of the last window's residuals that is still there
DOMINANT = 3.0  # a merit gradient this many times the objective's is all penalty: a higher one only rescales it
BALANCED, LOPSIDED = 30.0, 900.0  # relative error in stationarity over relative residuals


class Evidence(NamedTuple):
    """What the end of a window shows."""

    gain: float
    decrease: float
    debt: float  # what the objective owes for the residuals; unlike the gain, it does not shrink with the penalty
    distance: float  # the length of the residuals
    persistence: float
    solved: bool

    def need(self, pace: Pace) -> float:
        """Above 1, the multipliers lag behind the parameters."""
        lag = max(self.gain / pace.raise_above, self.debt * (self.persistence > PERSISTENT))
        return lag / (self.decrease or math.ulp(0))


def gain(state: MatrixFreeState, point: Point) -> float:
    return state.penalty * norm(state.merit(point).residuals(point.constraints) / state.sizes) ** 2


def window_is_over(state: MatrixFreeState, point: Point) -> bool:
    window, steps, quasi_newton = state.window, PACES[state.curvature].steps, state.curvature == "quasi-newton"
    if window.steps % (steps // 2 if quasi_newton and state.hurried else steps) == 0:
        return True
    if state.curvature == "exact":
        return _is_solved(state, point) or gain(state, point) < 0.01 * window.decrease
    return quasi_newton and window.steps >= 3 and _is_solved(state, point) and window.decrease < gain(state, point)


def fits_constraints_as_residuals(state: MatrixFreeState, point: Point) -> bool:
    """Whether Gauss-Newton steps are still driving the constraints down together with the residuals.

    Multipliers would then only tighten the constraints early, so the window closes without them. The penalty
    rises if the constraints are all that is left of the merit function.
    """
    weight, objective = gain(state, point), abs(point.objective)
    slow = state.window.decrease < 0.002 * max(weight, objective)
    if state.curvature != "gauss-newton" or weight < 0.01 * objective or slow:
        return False
    state.total_decrease, state.window = state.total_decrease + state.window.decrease, Window()
    if objective < 1e-3 * weight and weight < 0.01 * state.total_decrease:
        state.penalty *= 4
    return True


def update_multipliers(state: MatrixFreeState, point: Point, limits: Tensor) -> bool:
    """Close the window: the first-order update y + penalty x z, then a new balance of the penalty.

    Returns False, and leaves the window open, while the residuals come from a minimisation that lags behind.
    """
    merit, previous = state.merit(point), state.previous_residuals
    residuals, multipliers = merit.residuals(point.constraints), merit.estimate(point.constraints)
    distances = residuals / state.sizes
    evidence = Evidence(
        gain=gain(state, point),
        decrease=state.window.decrease,
        debt=abs(float(multipliers @ residuals)),
        distance=norm(distances),
        persistence=0.0 if previous is None else float(distances @ previous) / (norm(previous) ** 2 or 1.0),
        solved=_is_solved(state, point),
    )
    wanted = evidence.need(PACES[state.curvature]) > 1 and not bool((residuals.abs() <= limits).all())
    if wanted and not evidence.solved:
        state.pull = norm(point.gradient())
    if (factor := _factor(state, point, evidence, wanted=wanted)) is None:
        return False
    state.multipliers, state.previous_residuals, state.penalty = multipliers, distances, factor * state.penalty
    state.hurried = wanted and evidence.persistence > PERSISTENT
    if evidence.distance < 0.8 * state.least_distance:
        state.least_distance, state.stagnant_windows = evidence.distance, 0
    elif factor == LARGEST_RISE:
        state.stagnant_windows += 1
    state.total_decrease += evidence.decrease
    state.merit_credit += evidence.decrease + evidence.gain
    state.window, state.windows = Window(), state.windows + 1
    return True


def _factor(state: MatrixFreeState, point: Point, evidence: Evidence, *, wanted: bool) -> float | None:
    """What the penalty is multiplied by; None to go on minimising first.

    Residuals that do not persist are the jitter of an unfinished minimisation. Raising the penalty for them
    would slow that minimisation further, without end, so it is allowed only while the two errors are in balance.
    """
    pace, persistence = PACES[state.curvature], evidence.persistence
    error = state.error(point) / (state.pull or math.inf)
    imbalance = error * max(1.0, norm(point.x)) / (evidence.distance or math.inf)
    if evidence.solved:
        helps = abs(persistence) > pace.enough or state.previous_residuals is None
    elif persistence > PERSISTENT:
        helps = error < DOMINANT and state.curvature != "exact"
        if wanted and not helps and evidence.gain > evidence.decrease and state.window.steps < LONGEST_WINDOW:
            return None
    else:
        helps = imbalance < BALANCED
    if wanted and helps:
        return min(LARGEST_RISE, max(2.0, math.pow(evidence.need(pace), 0.75)))
    slight = pace.lower_below * evidence.decrease
    needless = 0 < evidence.gain < slight and (persistence < FLEETING or evidence.debt < slight)
    harmful = not evidence.solved and persistence < FLEETING and imbalance > LOPSIDED
    return 0.5 if (needless or harmful) and evidence.distance <= state.arrival else 1.0


def _is_solved(state: MatrixFreeState, point: Point) -> bool:
    return state.error(point) <= SOLVED * state.window.first_error
