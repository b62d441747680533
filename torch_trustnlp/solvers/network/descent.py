"""Step 2b on a network: the tangential step, as a few moves on the merit function itself.

One quadratic model of a network holds only over a short distance, and a gradient costs no more than a product with
it. So the tangential subproblem is solved on the functions, with a new model after every move. As in the paper, the
rows enter it by their multipliers and a penalty, so that a move costs one backward pass however many there are.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...problem.problem import Point, free_variables
from ..radius import ACCEPTABLE, GOOD, FollowingRule
from ..shared.merit import reduction_ratio
from .merit import PointMerit
from .metric import Metric
from .models import Direction, Inverse, MeritModel, Penalties

TRIALS = 30  # for one move: plain rejections shrink the radius by about as much as float64 resolves
CORRECTIONS = 6  # each costs one evaluation, where a new Gauss-Newton move costs a Jacobian and a factorisation
ACCURATE = 0.9  # a ratio that leaves a correction little to gain
NEAR_MISS = -10.0  # a rejected trial above this ratio shows the curvature that a network's quasi-Newton model lacks
# A corrected move's error grows with the fourth power of its length or faster, so its radius changes by less
GROWTH = 2.0, 1.4, 1.2, 1.1, 1.0, 1.0  # by the number of corrections that it took
SHRINKING = 0.6  # also after a near miss, whose error the model has taken in
UNRESOLVED = 10  # times the noise: below this, slopes measure a decrease better than values do
SOLVED = 1e-4  # a move that gains this share of all before it ends the step
LEAST_MOVES = 3  # before that is judged, since the first after new multipliers are short


class Descended(NamedTuple):
    point: Point
    inverse: Inverse  # of the last move's model
    trace: Tensor | None  # likewise
    gain: float
    radius: float
    moves: int
    solved: bool = True  # whether further moves would gain next to nothing
    whole: float = 0.0  # the gain since the step began, where there were earlier rounds


class _Move(NamedTuple):
    trial: Point
    step: Tensor
    length: float
    predicted: float
    actual: float
    ratio: float
    corrections: int = 0


Builder = Callable[[Point, Penalties, Tensor, Tensor | None, Metric], MeritModel]


def descend(
    start: Point,
    merit: PointMerit,
    build: Builder,
    metric: Metric,
    radius: float,
    moves: int,
    stop: Callable[[Point], bool],
    origin: Point,
) -> Descended:
    """Lower the merit function by up to so many accepted `moves`, each within a trust region. `metric` learns them.

    Quasi-Newton moves let go of each graph that they leave, but for that of the step's `origin` on the true closure.
    """
    point, gain, count = start, 0.0, 0
    while True:
        gradient = merit.gradient(point)
        model = build(point, merit.penalties(point), gradient, free_variables(point, gradient), metric)
        if model.by_secants and (point is not origin or point.trace.smoothing):
            point.release()
        if (found := _accepted(model, merit, radius, SOLVED**2 * gain)) is None:
            return Descended(point, model.inverse(), model.trace(), gain, radius, count)
        move, radius = found
        point, gain, count = move.trial, gain + move.actual, count + 1
        solved = (move.actual < SOLVED * gain and count >= LEAST_MOVES) or stop(point)
        if solved or count >= moves:
            return Descended(point, model.inverse(), model.trace(), gain, radius, count, solved)
        del found, move, model


def _accepted(model: MeritModel, merit: PointMerit, radius: float, negligible: float) -> tuple[_Move, float] | None:
    """The first move that passes the ratio test, and the next radius. None once the model promises too little."""
    for _ in range(TRIALS):
        direction = model.direction(radius)
        if direction is None or (move := _try(direction, radius, model, merit)) is None:
            return None
        if move.ratio >= ACCEPTABLE and model.learn(move.step, merit.gradient(move.trial)):
            return move, _next_radius(radius, move)
        if 0 < move.predicted < negligible:
            return None
        learns = model.by_secants and model.metric.has_scale and model.point.layered
        near = learns and NEAR_MISS < move.ratio < ACCEPTABLE
        mended = model.learn(move.step, merit.gradient(move.trial)) if near else move.corrections > 0
        radius = (SHRINKING if mended else FollowingRule.SHRINK) * min(radius, move.length)
        del move  # its graph is as large as the model's
    return None


def _next_radius(radius: float, move: _Move) -> float:
    if move.corrections and move.ratio >= GOOD:
        return max(radius, GROWTH[move.corrections - 1] * move.length)
    return FollowingRule().after_acceptance(radius, move.length, move.ratio)


def _try(direction: Direction, radius: float, model: MeritModel, merit: PointMerit) -> _Move | None:
    """Evaluate the direction, cut to the region and projected on the bounds. None if that does not move x.

    Its length stays on the device until the trial's values are fetched, which saves a wait. `torch.div` saves a
    kernel over the operator.
    """
    point, parameters, vector = model.point, model.point.parameters, direction.vector
    full = parameters.length(vector)
    share = torch.div(radius, full).clamp_(max=min(direction.reach, torch.finfo(full.dtype).max))
    trial = point.moved_to(parameters.project(torch.addcmul(point.x, vector, share)))
    step = trial.x - point.x
    t, length, slope = map(float, trial.fetch(share, full, model.gradient @ step))
    if not trial.finite and (short := parameters.short_of_bounds(point.x, trial.x)) is not None:  # as with p log p
        trial = point.moved_to(short)
        step = trial.x - point.x
        slope = float(model.gradient @ step)
    if not (slope != 0 and 0 < t * length < math.inf):
        return None
    # Bounds and rounding bend the step. The model's curvature is kept in proportion to its slope.
    predicted, level = -slope * (1 - t * direction.bend / 2), merit(point)

    def judged(trial: Point, step: Tensor) -> _Move:
        actual = level - merit(trial)
        if trial.finite and (trial.trace.proxied or max(abs(predicted), abs(actual)) < UNRESOLVED * merit.noise(point)):
            actual = -float((model.gradient + merit.gradient(trial)) @ step) / 2  # counts have no small differences
        return _Move(trial, step, t * length, predicted, actual, reduction_ratio(actual, predicted, direction.noise))

    best = latest = judged(trial, step)
    for count in range(1, CORRECTIONS + 1):
        if best.ratio > ACCURATE or not latest.trial.finite or (correction := model.correction(latest.trial)) is None:
            break
        if not parameters.norm(correction) <= best.length:
            break
        corrected, improving = point.moved_to(parameters.project(trial.x + correction)), latest is best
        if (latest := judged(corrected, corrected.x - point.x)._replace(corrections=count)).ratio > best.ratio:
            best = latest
        elif not improving or best.ratio >= GOOD:  # one failure still informs the next correction
            break
    return best
