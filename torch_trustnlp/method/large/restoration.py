"""Repeated normal steps that take an accepted point back to feasibility, as far as the run can afford them.

Two accounts limit them. They may use a share of the passes that the tangential steps used, and may give back
a share of the decrease in the merit function since the last restoration, so the merit function still falls
from one restored point to the next.
"""

from __future__ import annotations

import math

from torch import Tensor

from ...linalg.arrays import largest, norm
from ...linalg.krylov import Operator
from ...problem.problem import Point
from ..merit import NOISE
from .normal import normal_step
from .state import MatrixFreeState

PASS_SHARE = 0.3
MERIT_SHARE = 0.5
REACH = 0.05  # of ‖x‖, for the equalities
DEBT = 0.02  # of the objective, for what feasibility will add to it
MAX_STEPS = 8
MAX_PASSES = 60
INNER_ITERATIONS = 12
USEFUL = 0.7  # a normal step must leave at most this share of the violation
FAILURE_COST = 20  # passes; an attempt that ends infeasible is charged extra, so that the next one waits


def restore(state: MatrixFreeState, point: Point, limits: Tensor, gain_per_pass: float) -> Point:
    """The most feasible point that the accounts allow; `point` itself if there is none better."""
    if _within(point, limits) or _premature(state, point):
        return point
    # Which metric disturbs the objective less depends on the problem, so the one that was cheaper is used.
    # Whitening spreads the spectrum of many equalities too far for a few iterations.
    choice = int(state.metric_costs[1] < state.metric_costs[0] and point.layout.equalities <= INNER_ITERATIONS)
    merit, metric = state.merit(point), _metric(state, point, whitened=bool(choice))
    level = point.objective + merit.terms(point.constraints)
    allowance = MERIT_SHARE * state.merit_credit + NOISE * point.eps * abs(point.objective)

    best, passes, forcing, damage = point, 0, 0.03, 0.0
    for _ in range(MAX_STEPS):
        normal = normal_step(
            best, best.constraints, 1 / state.sizes, metric, forcing=forcing, iterations=INNER_ITERATIONS
        )
        passes += normal.passes + 2
        if normal.remaining > USEFUL:
            break
        trial = point.problem.evaluate(point.parameters.project(best.x + normal.step))
        share = norm(state.distances(trial)) / norm(state.distances(best))
        rise = trial.objective + merit.terms(trial.constraints) - level
        if not (trial.finite and share < USEFUL and rise <= allowance):
            break
        best, damage, forcing = trial, max(rise, 0.0), max(1e-3, min(forcing, share / 10))
        if _within(best, limits) or passes >= MAX_PASSES:
            break

    failed = not _within(best, limits)
    cost = passes + FAILURE_COST * failed + min(FAILURE_COST, damage / (gain_per_pass or math.inf))
    other = 0.9 * state.metric_costs[1 - choice]  # fades, so that it is tried again in time
    state.metric_costs = (other, cost) if choice else (cost, other)
    state.pass_credit = max(min(state.pass_credit, MAX_PASSES) - passes * (1 + failed), -MAX_PASSES / 2)
    if best is point or not math.isfinite(largest(state.gradient(best))):
        return point
    state.merit_credit = 0.0
    return best


def _premature(state: MatrixFreeState, point: Point) -> bool:
    """Far from feasibility the linearisation is a poor guide, and the multipliers still have to do the work."""
    debt = float(state.multipliers @ point.layout.violations(point.constraints))
    far = norm(state.distances(point)[: point.layout.equalities]) > REACH * max(1.0, norm(point.x))
    return far or debt > max(DEBT * abs(point.objective), 1e-4 * state.total_decrease)


def _within(point: Point, limits: Tensor) -> bool:
    return bool((point.layout.violations(point.constraints).abs() <= limits / 2).all())


def _metric(state: MatrixFreeState, point: Point, *, whitened: bool) -> Operator:
    relative = point.parameters.relative_lr
    metric: Operator = state.whitening if whitened else lambda vector: vector
    return metric if relative is None else lambda vector: relative * metric(relative * vector)
