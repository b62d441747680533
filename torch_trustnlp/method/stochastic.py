"""The trust-region step on mini-batches.

One batch says little about the whole data, so the model is built from running estimates: of the Lagrangian's
gradient, of its covariance, and of the tracked constraints. Multipliers come from the linearised constraints,
so there is no dual learning rate and no penalty.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..linalg.arrays import Array, largest, norm, to_device, to_host
from ..linalg.kronecker import Whitening
from ..linalg.krylov import Operator
from ..linalg.spaces import nonnegative_least_squares
from ..problem.audit import undifferentiable_start
from ..problem.problem import Point
from .iteration import Method, Step
from .large.normal import normal_step
from .merit import NOISE, reduction_ratio
from .termination import Assessment
from .tracking import Tracked, enrol, observe

MAX_RADIUS = 0.03  # root mean square over the entries of x
MOMENTUM = 0.15  # the newest batch's weight in the gradient
METRIC_WEIGHT = 0.01  # and in the metric
METRIC_INTERVAL = 4  # steps between samples of the covariance
MULTIPLIER_WEIGHT = 0.05  # the newest step's weight in the multipliers
APPROACH = 0.05  # the share of its distance from the boundary that a tracked row may cover, or must repair, per step
REPAIR_SHARE = 0.3  # of the region, for any one row
RIDGE = 1e-4  # on the normalised Gram matrix of the rows, which may be dependent
NORMAL_ITERATIONS = 3


@dataclass(kw_only=True)
class StochasticState:
    curvature: str = "covariance"
    radius: float = MAX_RADIUS / 3
    penalty: float = 0.0
    steps: int = 0
    largest_lr: float = 0.0
    momentum: Tensor
    mean_square: float = 0.0  # of the entries of a batch's gradient
    whitening: Whitening
    last_step: Tensor
    tracked: Tracked
    optimality: float = 1.0


class CappedRule:
    """A ratio taken on the batch that made the step is noisy and rewards overfitting it. So it only nudges the
    radius, and never above MAX_RADIUS."""

    def after_rejection(self, radius: float, length: float) -> float:
        return radius / 2

    def after_acceptance(self, radius: float, length: float, ratio: float) -> float:
        return min(MAX_RADIUS, radius * (1.05 if ratio >= 0.5 else 0.9))


class Stochastic(Method):
    state: StochasticState
    radius_rule = CappedRule()

    def __init__(self, state: StochasticState) -> None:
        self.state = state
        self._batch: tuple[Tensor, Tensor | None] | None = None

    @staticmethod
    def start(point: Point) -> StochasticState:
        zeros = torch.zeros_like(point.x)
        whitening = replace(Whitening.for_tensors(point.parameters.tensors), forgetting=1 - METRIC_INTERVAL * METRIC_WEIGHT, refresh=8, damping=0.002)
        return StochasticState(momentum=zeros, whitening=whitening, last_step=zeros, tracked=Tracked.empty(point))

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
        metric = _metric(state, point)
        radius = state.radius * parameters.lr
        step, multipliers = _linearised_step(state, metric, radius)
        predicted = -float(state.momentum @ step + to_device(multipliers, step) @ (state.tracked.rows @ step))
        step = _with_normal_step(state, point, step, metric, radius)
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
        size = norm(sample) / math.sqrt(len(sample))
        state.mean_square += max(METRIC_WEIGHT, 1 / state.steps) * (size**2 - state.mean_square)
        if size > 0 and (state.steps <= state.whitening.refresh or state.steps % METRIC_INTERVAL == 0):
            state.whitening = state.whitening.updated(sample / math.sqrt(state.mean_square), 1.0)
        state.optimality = norm(state.momentum) / (math.sqrt(len(sample) * state.mean_square) or 1.0)
        return gradient, multipliers


def _metric(state: StochasticState, point: Point) -> Operator:
    """The inverse of the region's shape: it takes a batch's gradient to a vector with entries of about 1."""
    parameters, scale = point.parameters, (state.mean_square or 1.0) ** -0.5
    shares = None if parameters.relative_lr is None else parameters.relative_lr.sqrt()
    if (blocked := parameters.blocked(point.x, state.momentum)) is not None:
        shares = ~blocked if shares is None else shares * ~blocked
    if shares is None:
        return lambda vectors: scale * state.whitening(vectors)
    return lambda vectors: scale * shares * state.whitening(shares * vectors)


def _linearised_step(state: StochasticState, metric: Operator, radius: float) -> tuple[Tensor, Array]:
    """Minimise m's + ½ s'(radius x metric)⁻¹s on the linearised tracked rows, by the dual problem.

    Returns the step, cut to the region, and the change that it asks of the multipliers.
    """
    tracked, limit = state.tracked, math.sqrt(len(state.momentum))
    images = metric(torch.cat([state.momentum[None], tracked.rows]))
    direction, scaled, change = images[0], images[1:], np.zeros(len(tracked.values))
    if len(change) and radius:
        old, equality = to_host(tracked.multipliers), np.array(tracked.equality)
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


def _with_normal_step(state: StochasticState, point: Point, step: Tensor, metric: Operator, radius: float) -> Tensor:
    """`step`, bent so that this batch's untracked rows hold to first order, and cut to the region again."""
    there = state.tracked.positions(point)[1]
    if len(there) == point.layout.size or not radius or not point.finite:
        return step
    weights = torch.ones_like(point.constraints).index_fill_(0, there, 0)
    values = (point.constraints + point.push(step)).nan_to_num(0, 0, 0)
    step = step + normal_step(point, values, weights, metric, forcing=0.1, iterations=NORMAL_ITERATIONS).step
    return step * min(1.0, radius * math.sqrt(len(step)) / (norm(step) or 1.0))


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
