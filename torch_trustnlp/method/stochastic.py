"""The trust-region step on mini-batches.

One batch says little about the whole data, so the model is built from running estimates: of the Lagrangian's
gradient, of its covariance, and of the tracked constraints. Multipliers come from the linearised constraints,
so there is no dual learning rate and no penalty.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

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
from .tracking import Tracked, enrol, observe, standard_errors

MAX_RADIUS = 0.015  # root mean square over the entries of x
FAIR = 0.25  # a ratio that lets the radius creep up
# The newest batch's weight in each running estimate.
MOMENTUM, METRIC_WEIGHT, MULTIPLIER_WEIGHT = 0.1, 0.01, 0.02
INTERVAL = 8  # steps between samples of the covariance and of the tracked rows' gradients
REFRESH = 8  # samples between factorisations of the covariance
APPROACH = 0.12  # the share of its distance from the boundary that a tracked row may cover, or must repair, per step
ANNEALED = 0.5  # the pace below which an unbiased estimate of the rows is worth more than one batch in INTERVAL
REPAIR_SHARE = 0.3  # of the region, for any one row
RIDGE = 1e-4  # on the normalised Gram matrix of the rows, which may be dependent
NORMAL_ITERATIONS = 3


class Geometry(NamedTuple):
    """The tracked rows J in the metric M. It is kept for as long as neither changes."""

    images: Tensor  # JM
    gram: Array  # JMJ'
    speeds: Array  # how fast each row can move, per unit length of step
    factor: Array  # F, with F'F the Gram matrix plus its ridge
    inverse: Array  # of F'

    @staticmethod
    def of(rows: Tensor, metric: Operator) -> Geometry:
        images = metric(rows)
        gram, lengths = to_host(images @ rows.T), to_host(torch.linalg.vector_norm(images, dim=1))
        sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        lower = np.linalg.cholesky(gram / sizes / sizes[:, None] + RIDGE * np.eye(len(gram)))
        speeds = gram.diagonal() / np.where(lengths > 0, lengths, 1)
        return Geometry(images, gram, speeds, lower.T * sizes, np.linalg.inv(lower) / sizes)

    def multipliers(self, target: Array, equality: Array) -> Array:
        """Minimise ½ y'JMJ'y - target'y, with y >= 0 on the inequalities."""
        matrix = np.concatenate([self.factor, -self.factor[:, equality]], axis=1)
        signed = nonnegative_least_squares(matrix, self.inverse @ (target * (self.speeds > 0)))
        multipliers = signed[: len(target)]
        multipliers[equality] -= signed[len(target) :]
        return multipliers


@dataclass(kw_only=True)
class StochasticState:
    curvature: str = "covariance"
    radius: float
    penalty: float = 0.0
    steps: int = 0
    largest_lr: float = 0.0
    momentum: Tensor
    mean_square: float = 0.0  # of the entries of a batch's gradient
    whitening: Whitening
    last_step: Tensor
    tracked: Tracked
    geometry: Geometry | None = None

    def pace(self, lr: float) -> float:
        """The region, against the largest that it can have been."""
        return self.radius * lr / (MAX_RADIUS * self.largest_lr or 1.0)


class CappedRule:
    """A ratio taken on the batch that made the step is noisy and rewards overfitting it.

    So it only nudges the radius, and never above MAX_RADIUS.
    """

    def after_rejection(self, radius: float, length: float) -> float:
        return radius / 2

    def after_acceptance(self, radius: float, length: float, ratio: float) -> float:
        return min(MAX_RADIUS, radius * (1.05 if ratio >= FAIR else 0.9))


class Stochastic(Method):
    state: StochasticState
    radius_rule = CappedRule()

    def __init__(self, state: StochasticState) -> None:
        self.state = state
        self._batch: tuple[Tensor, Tensor | None] | None = None

    @staticmethod
    def start(point: Point) -> StochasticState:
        zeros, whitening = torch.zeros_like(point.x), Whitening.for_tensors(point.parameters.tensors)
        whitening = replace(whitening, forgetting=1 - INTERVAL * METRIC_WEIGHT, refresh=REFRESH)
        tracked = Tracked.empty(point)
        return StochasticState(
            radius=MAX_RADIUS / 2, momentum=zeros, whitening=whitening, last_step=zeros, tracked=tracked
        )

    def adapt(self, point: Point) -> None:
        """A new batch is what this method expects."""

    def assess(self, point: Point) -> Assessment:
        """This batch's objective, with the running estimates of tracked rows. One batch never gives a verdict."""
        state, tracked = self.state, self.state.tracked
        values = tracked.spread(tracked.values, point, point.constraints)
        return Assessment(
            x=point.x,
            objective=point.objective,
            constraints=values,
            multipliers=tracked.spread(tracked.multipliers, point),
            bound_forces=None,
            violation=largest(point.layout.violations(values)),
            optimality=norm(state.momentum) / (math.sqrt(len(point.x) * state.mean_square) or 1.0),
            feasible=False,
        )

    def propose(self, point: Point) -> Step:
        state, parameters = self.state, point.parameters
        self._batch = self._batch or self._observe(point)
        shares = _shares(state, point)
        metric: Operator = state.whitening if shares is None else lambda v: shares * state.whitening(shares * v)
        radius = state.radius * parameters.lr
        rate, limit = radius / math.sqrt(state.mean_square or 1.0), radius * math.sqrt(len(point.x))
        change, gradient = np.zeros(0), state.momentum
        if state.tracked.blocks and radius:
            geometry = (state.geometry if shares is None else None) or Geometry.of(state.tracked.rows, metric)
            state.geometry = geometry if shares is None else None
            change = _multiplier_change(state, geometry, rate, limit, state.pace(parameters.lr))
            gradient = gradient.addmv(state.tracked.rows.T, to_device(change, gradient))
        step = _within(metric(gradient), -rate, limit)
        predicted = max(0.0, -float(gradient @ step))
        x = parameters.project(point.x + _with_normal_step(state, point, step, metric, limit))
        step = x - point.x
        length = parameters.norm(step) / math.sqrt(len(x))
        return BatchStep(x, length, step, state, point, *self._batch, gradient, change, predicted)

    def recover(self, point: Point) -> Assessment:
        """No length of step was acceptable on this batch. The next one gets its chance."""
        self.state.radius, self.state.last_step = 1e-3 * MAX_RADIUS, torch.zeros_like(point.x)
        return self.assess(point)

    def _observe(self, point: Point) -> tuple[Tensor, Tensor | None]:
        """Fold this batch into the estimates. Returns its Lagrangian's gradient, and the multipliers in it."""
        state, lr, old = self.state, point.parameters.lr, self.state.tracked
        state.steps, state.largest_lr = state.steps + 1, max(state.largest_lr, lr)
        pace, sampling = state.pace(lr), state.steps % INTERVAL == 0
        state.tracked = tracked = observe(enrol(old, point), point, state.last_step, pace, with_rows=sampling)

        multipliers: Tensor | None = tracked.spread(tracked.multipliers, point)
        complete = point.finite and len(tracked.positions(point)[0]) == len(tracked.values)
        sample = gradient = point.gradient(multipliers if complete and tracked.blocks else None)
        if not complete:  # the estimates stand in for this batch's rows
            sample, multipliers = gradient.addmv(tracked.rows.T, to_device(tracked.multipliers, gradient)), None
        if not math.isfinite(size := norm(sample)):
            raise undifferentiable_start(point)

        # Noise that is in both the steps and the rows' gradients makes the estimates drift to the feasible side.
        if not (sampling and tracked.blocks and pace < ANNEALED):
            state.momentum = state.momentum.lerp(sample, max(MOMENTUM, 1 / state.steps))
        state.mean_square += max(METRIC_WEIGHT, 1 / state.steps) * (size**2 / len(sample) - state.mean_square)
        if size > 0 and (sampling or state.steps <= REFRESH):
            state.whitening, state.geometry = state.whitening.updated(sample / math.sqrt(state.mean_square), 1.0), None
        if tracked.rows is not old.rows:
            state.geometry = None
        return gradient, multipliers


def _shares(state: StochasticState, point: Point) -> Tensor | None:
    """The square root of each entry's share of the region: 0 where a bound blocks it. None if all are 1."""
    parameters = point.parameters
    shares = None if parameters.relative_lr is None else parameters.relative_lr.sqrt()
    if (blocked := parameters.blocked(point.x, state.momentum)) is None:
        return shares
    return ~blocked if shares is None else shares * ~blocked


def _multiplier_change(state: StochasticState, geometry: Geometry, rate: float, limit: float, pace: float) -> Array:
    """The dual of: minimise m's + ½ s'(rate x M)⁻¹s, subject to the tracked rows linearised.

    Repairs slow down with the estimates. At a fixed speed they would need ever larger multipliers as lr falls.
    """
    tracked, most = state.tracked, REPAIR_SHARE * limit * geometry.speeds
    values = tracked.values + _margins(tracked, geometry, pace)
    repair = (APPROACH * math.sqrt(pace) * values).clip(np.where(tracked.equality, -most, -np.inf), most)
    target = repair / rate - to_host(geometry.images @ state.momentum) + geometry.gram @ tracked.multipliers
    return np.asarray(geometry.multipliers(target, tracked.equality) - tracked.multipliers)


def _margins(tracked: Tracked, geometry: Geometry, pace: float) -> Array:
    """Aim one standard error inside: an inequality whose estimate is held at 0 is violated half the time.

    Only what a step could bring about is kept, so the two sides of a narrow band never contradict each other.
    """
    wanted = standard_errors(tracked, pace) * ~tracked.equality
    wanted *= tracked.values > -3 * wanted
    return np.asarray(geometry.gram @ (geometry.inverse @ wanted @ geometry.inverse))


def _within(direction: Tensor, factor: float, limit: float) -> Tensor:
    return direction * (factor * min(1.0, limit / (abs(factor) * norm(direction) or 1.0)))


def _with_normal_step(state: StochasticState, point: Point, step: Tensor, metric: Operator, limit: float) -> Tensor:
    """`step`, bent so that this batch's untracked rows hold to first order, and cut to the region again."""
    tracked = state.tracked
    if len(tracked.positions(point)[1]) == point.layout.size or not limit or not point.finite:
        return step
    weights = 1 - tracked.spread(np.ones(len(tracked.values)), point)
    values = (point.constraints + point.push(step)).nan_to_num(0, 0, 0)
    normal = normal_step(point, values, weights, metric, forcing=0.1, iterations=NORMAL_ITERATIONS)
    return _within(step + normal.step, 1.0, limit)


@dataclass(eq=False)
class BatchStep(Step):
    step: Tensor
    state: StochasticState
    point: Point
    gradient: Tensor  # of this batch's Lagrangian
    multipliers: Tensor | None  # in that Lagrangian
    estimate: Tensor  # the momentum under the step's multipliers
    change: Array  # from the state's multipliers to the step's
    predicted: float

    def ratio(self, trial: Point) -> float:
        """The decrease that the estimates predict, less the curvature that this batch shows along the step."""
        point = self.point
        if not trial.finite and (point.finite or not math.isfinite(trial.objective)):
            return -math.inf
        rise = trial.objective - point.objective
        if self.multipliers is not None:
            rise += float(self.multipliers @ (trial.constraints - point.constraints))
        bend = rise - float(self.gradient @ self.step)
        noise = NOISE * point.eps * abs(point.objective) + math.ulp(0)
        return reduction_ratio(self.predicted - bend, self.predicted, noise)

    def accept(self, trial: Point) -> Point:
        """The multipliers move a little; the momentum moves with them, so that it stays that of the Lagrangian."""
        state, tracked = self.state, self.state.tracked
        state.last_step = self.step
        if len(self.change):
            state.tracked = tracked._replace(multipliers=tracked.multipliers + MULTIPLIER_WEIGHT * self.change)
            state.momentum = state.momentum.lerp(self.estimate, MULTIPLIER_WEIGHT)
        return trial
