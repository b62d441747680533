"""The trust-region step on mini-batches.

One batch says little about the whole data, so the model is built from running estimates: of the Lagrangian's
gradient, of a diagonal metric, and of the tracked constraints. Multipliers come from the linearised constraints,
so there is no dual learning rate and no penalty.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..linalg.arrays import Array, largest, norm, to_device, to_host
from ..linalg.spaces import nonnegative_least_squares
from ..problem.audit import undifferentiable_start
from ..problem.problem import Point
from .iteration import Method, Step
from .large.normal import normal_step
from .merit import NOISE, reduction_ratio
from .termination import Assessment
from .tracking import Tracked, enrol, observe

import os
O = lambda k, d: type(d)(os.environ.get(k, d))

MAX_RADIUS = O("SR", 0.03)  # root mean square over the entries of x
MOMENTUM = O("SM", 0.1)  # the newest batch's weight in the gradient
METRIC_WEIGHT = 0.01  # and in the metric
MULTIPLIER_WEIGHT = O("SY", 0.05)  # the newest step's weight in the multipliers
APPROACH = O("SA", 0.05)  # the share of its distance from the boundary that a tracked row may cover, or must repair, per step
REPAIR_SHARE = O("SL", 0.3)  # of the region, for any one row
RIDGE = 1e-4  # on the normalised Gram matrix of the rows, which may be dependent
NORMAL_ITERATIONS = 3


@dataclass(kw_only=True)
class StochasticState:
    curvature: str = "diagonal"
    radius: float = MAX_RADIUS * O("S0", 0.3)
    penalty: float = 0.0
    steps: int = 0
    largest_lr: float = 0.0
    momentum: Tensor
    second_moment: Tensor
    last_step: Tensor
    tracked: Tracked
    optimality: float = 1.0


class CappedRule:
    """A ratio taken on the batch that made the step is noisy and rewards overfitting it. So it only nudges the
    radius, and never above MAX_RADIUS."""

    def after_rejection(self, radius: float, length: float) -> float:
        return radius / 2

    def after_acceptance(self, radius: float, length: float, ratio: float) -> float:
        return min(MAX_RADIUS, radius * (1.05 if ratio >= O("ST", 0.5) else 0.9))


class Stochastic(Method):
    state: StochasticState
    radius_rule = CappedRule()

    def __init__(self, state: StochasticState) -> None:
        self.state = state
        self._batch: tuple[Tensor, Tensor | None] | None = None

    @staticmethod
    def start(point: Point) -> StochasticState:
        zeros = torch.zeros_like(point.x)
        return StochasticState(momentum=zeros, second_moment=zeros, last_step=zeros, tracked=Tracked.empty(point))

    def adapt(self, point: Point) -> None:
        """A new batch is what this method expects."""

    def assess(self, point: Point) -> Assessment:
        """This batch's objective, with the running estimates of tracked rows. One batch never gives a verdict."""
        tracked = self.state.tracked
        here, there = tracked.positions(point)
        values = point.constraints.nan_to_num(0, 0, 0).index_copy_(0, there, tracked.values[here])
        multipliers = torch.zeros_like(values).index_copy_(0, there, tracked.multipliers[here])
        violation = largest(point.layout.violations(values))
        return Assessment(point.x, point.objective, values, multipliers, None, violation, self.state.optimality, False)

    def propose(self, point: Point) -> Step:
        state, parameters = self.state, point.parameters
        self._batch = self._batch or self._observe(point)
        spread = state.second_moment.sqrt()
        metric = (spread + (O("SE", 1e-4) * spread.mean() + torch.finfo(spread.dtype).tiny ** 0.5)).reciprocal_()
        if parameters.relative_lr is not None:
            metric *= parameters.relative_lr
        if (blocked := parameters.blocked(point.x, state.momentum)) is not None:
            metric *= ~blocked
        radius = state.radius * parameters.lr
        step, multipliers = _linearised_step(state, metric, radius)
        predicted = -float(state.momentum @ step + to_device(multipliers, step) @ (state.tracked.rows @ step))
        step += _normal_step(state, point, step, metric, radius)
        x = parameters.project(point.x + step)
        length = parameters.norm(x - point.x) / math.sqrt(len(x))
        return BatchStep(x, length, state, point, *self._batch, multipliers, predicted)

    def recover(self, point: Point) -> Assessment:
        """No length of step was acceptable on this batch. The next one gets its chance."""
        self.state.radius, self.state.last_step = 1e-3 * MAX_RADIUS, torch.zeros_like(point.x)
        return self.assess(point)

    def _observe(self, point: Point) -> tuple[Tensor, Tensor | None]:
        """Fold this batch into the estimates. Returns its Lagrangian's gradient, and the multipliers in it."""
        state, lr = self.state, point.parameters.lr
        state.steps, state.largest_lr = state.steps + 1, max(state.largest_lr, lr)
        pace = state.radius * lr / (MAX_RADIUS * state.largest_lr or 1.0)
        state.tracked = tracked = observe(enrol(state.tracked, point), point, state.last_step, state.steps, pace)
        here, there = tracked.positions(point)
        multipliers: Tensor | None = torch.zeros_like(point.constraints).index_copy_(0, there, tracked.multipliers[here])
        gradient = point.gradient(multipliers) if point.finite and len(here) == len(tracked.values) else None
        if gradient is None or not math.isfinite(largest(gradient)):  # a row is missing: its estimate stands in
            gradient, multipliers = point.gradient(), None
            if not math.isfinite(largest(gradient)):
                raise undifferentiable_start(point)
        sample = gradient if multipliers is not None else gradient + tracked.multipliers.to(gradient.dtype) @ tracked.rows
        state.momentum = state.momentum.lerp(sample, max(MOMENTUM, 1 / state.steps))
        state.second_moment = state.second_moment.lerp(sample.square(), max(METRIC_WEIGHT, 1 / state.steps))
        state.optimality = largest(state.momentum) / (math.sqrt(largest(state.second_moment)) or 1.0)
        return gradient, multipliers


def _linearised_step(state: StochasticState, metric: Tensor, radius: float) -> tuple[Tensor, Array]:
    """Minimise m's + ½ s'(radius x metric)⁻¹s on the linearised tracked rows, by the dual problem.

    Returns the step, cut to the region, and the change that it asks of the multipliers.
    """
    tracked, limit = state.tracked, math.sqrt(len(metric))
    direction, change = metric * state.momentum, np.zeros(len(tracked.values))
    if len(change) and radius:
        scaled, old, equality = tracked.rows * metric, to_host(tracked.multipliers), np.array(tracked.equality)
        gram, speeds = to_host(scaled @ tracked.rows.T), to_host(torch.linalg.vector_norm(scaled, dim=1))
        most = REPAIR_SHARE * limit * gram.diagonal() / np.where(speeds > 0, speeds, 1)
        repair = (APPROACH * to_host(tracked.values) / radius).clip(np.where(equality, -most, -np.inf), most)
        target = repair - to_host(tracked.rows @ direction) + gram @ old
        change = _dual_solution(gram, target, equality) - old
        direction = direction + to_device(change, direction) @ scaled
    return direction * (-radius * min(1.0, limit / (norm(direction) or 1.0))), change


def _dual_solution(gram: Array, target: Array, equality: Array) -> Array:
    """Minimise ½ y'Gy - target'y, with y >= 0 on the inequalities."""
    lengths = np.sqrt(gram.diagonal())
    scale = (lengths > 0) / np.where(lengths > 0, lengths, 1)
    factor = np.linalg.cholesky(gram * scale * scale[:, None] + RIDGE * np.eye(len(gram)))
    matrix = np.concatenate([factor.T, -factor.T[:, equality]], axis=1)
    signed = nonnegative_least_squares(matrix, np.linalg.solve(factor, scale * target))
    multipliers = signed[: len(gram)]
    multipliers[equality] -= signed[len(gram) :]
    return np.asarray(multipliers * scale)


def _normal_step(state: StochasticState, point: Point, step: Tensor, metric: Tensor, radius: float) -> Tensor | float:
    """What to add to `step` so that this batch's untracked rows hold to first order."""
    there = state.tracked.positions(point)[1]
    if len(there) == point.layout.size or not radius or not point.finite:
        return 0.0
    weights = torch.ones_like(point.constraints).index_fill_(0, there, 0)
    values = (point.constraints + point.push(step)).nan_to_num(0, 0, 0)
    normal = normal_step(point, values, weights, metric.mul, forcing=0.1, iterations=NORMAL_ITERATIONS).step
    return normal * min(1.0, radius * math.sqrt(len(step)) / (norm(normal) or 1.0))


@dataclass(eq=False)
class BatchStep(Step):
    state: StochasticState
    point: Point
    gradient: Tensor  # of this batch's Lagrangian
    multipliers: Tensor | None  # in that Lagrangian
    change: Array
    predicted: float

    def ratio(self, trial: Point) -> float:
        """The decrease that the estimates predict, less the curvature that this batch shows along the step."""
        point = self.point
        if not trial.finite and (point.finite or not math.isfinite(trial.objective)):
            return -math.inf
        rise = trial.objective - point.objective
        if self.multipliers is not None:
            rise += float(self.multipliers @ (trial.constraints - point.constraints))
        bend = rise - float(self.gradient @ (trial.x - point.x))
        noise = NOISE * point.eps * abs(point.objective) + math.ulp(0)
        return reduction_ratio(max(self.predicted, 0) - bend, max(self.predicted, 0), noise)

    def accept(self, trial: Point) -> Point:
        """The multipliers move a little; the momentum moves with them, so that it stays that of the Lagrangian."""
        state, tracked = self.state, self.state.tracked
        state.last_step = trial.x - self.point.x
        if len(self.change):
            change = to_device(MULTIPLIER_WEIGHT * self.change, tracked.multipliers)
            state.tracked = tracked._replace(multipliers=tracked.multipliers + change)
            state.momentum = state.momentum + change.to(state.momentum.dtype) @ tracked.rows
        return trial
