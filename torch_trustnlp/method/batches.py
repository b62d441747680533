"""The trust-region step on mini-batches, at about one forward and one backward pass.

One batch says little about the whole data, so the step descends a running mean of the Lagrangian's gradient, in the
metric of its covariance. The ratio test, which takes a second evaluation, is taken only now and then.
"""

from __future__ import annotations

import math
from copy import copy
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ..linalg.arrays import norm
from ..linalg.krylov import Operator
from ..local.batches.metric import Metric
from ..local.batches.missing import contain_missing_rows
from ..local.batches.moments import Moments
from ..local.batches.normal import bent
from ..local.batches.tracking import Reading, Tracking
from ..problem.audit import undifferentiable_start
from ..problem.problem import Point
from .iteration import Method, Step
from .merit import NOISE, reduction_ratio
from .radius import ACCEPTABLE
from .termination import Assessment

# Radii are root mean squares over the entries of x.
MAX_RADIUS = 0.022  # a ratio on the batch that made the step rewards overfitting it, so it cannot set this limit
FIRST_RADIUS = MAX_RADIUS / 8  # the first tests raise it to the limit, if they can
RESTART_RADIUS = MAX_RADIUS / 1000  # after a batch on which no step passed
ENTRY_LIMIT = 5.0  # radii that a single entry may move: a small tensor could otherwise take the whole region
SETTLING = 100  # steps after which the region shrinks as 1 / √steps, so that noise averages out at a constant lr too
OVERLOAD_POWER = 1 / 3  # a root: large multipliers may also be the solution, which must stay within reach
LENIENCE = 2  # divides a batch's curvature: a step with momentum may overshoot one batch's minimum and be sound
GROW = 1.15  # after a passed test; a failed one halves the radius, so at most one in six fails
FIRST_TESTS = 16  # steps that are all tested, while the radius grows to its limit
RETESTS = 4  # the same after a rejection, so that one odd batch does not hold the radius down for long
TEST_INTERVAL = 32  # steps between later tests


class Trust(NamedTuple):
    """What the ratio tests have shown."""

    ratio: float = 1.0  # of the last one
    owed: int = FIRST_TESTS  # tests to pass before a step goes untested
    has_edge: bool = False  # a trial was not finite: the closure has a domain, so every step is tested from then on

    def is_due(self, step: int) -> bool:
        return self.has_edge or self.owed > 0 or step % TEST_INTERVAL == 0


@dataclass(kw_only=True)
class StochasticState:
    route: ClassVar[str] = "mini-batch"
    curvature: str = "covariance"
    penalty: float = 0.0
    radius: float
    largest_lr: float
    trust: Trust
    moments: Moments
    tracking: Tracking

    def pace(self, lr: float) -> float:
        """The trust region against its largest. It shrinks by itself, unless lr has shrunk it more."""
        return min(lr / (self.largest_lr or 1.0), 1 / math.sqrt(1 + self.moments.batches / SETTLING))

    def region(self, lr: float) -> float:
        """The next step's radius. It shrinks where multipliers drown the loss, which then stops damping noise."""
        overload = self.tracking.multipliers.overload(self.moments.first_size)
        return float(self.radius * self.largest_lr * self.pace(lr) / overload**OVERLOAD_POWER)


class NudgingRule:
    """A ratio on one batch is noisy, so it moves the radius a little; a step that was not tested does not."""

    def __init__(self) -> None:
        self.tested = True

    def after_rejection(self, radius: float, length: float) -> float:
        return radius / 2

    def after_acceptance(self, radius: float, length: float, ratio: float) -> float:
        return min(MAX_RADIUS, GROW * radius) if self.tested else radius


class Batch(NamedTuple):
    """The work on one batch that does not depend on the radius."""

    point: Point
    reading: Reading
    gradient: Tensor  # of its Lagrangian
    metric: Operator
    direction: Tensor  # of ascent
    length: float  # of the direction


class Stochastic(Method):
    state: StochasticState
    radius_rule: NudgingRule

    def __init__(self, state: StochasticState) -> None:
        self.state, self.radius_rule = state, NudgingRule()
        self._batch: Batch | None = None

    @staticmethod
    def start(point: Point) -> StochasticState:
        moments = Moments.empty(point.x, Metric.for_tensors(point.parameters.tensors))
        return StochasticState(
            radius=FIRST_RADIUS, largest_lr=0.0, trust=Trust(), moments=moments, tracking=Tracking.empty()
        )

    def adapt(self, point: Point) -> None:
        """A new batch is what this method expects."""

    def assess(self, point: Point) -> Assessment:
        """The last evaluation's objective, with the running estimates of tracked rows. A batch gives no verdict."""
        batch, moments = self._batch, self.state.moments
        reading = self.state.tracking.reading(point) if batch is None else batch.reading
        if batch is not None and not self.radius_rule.tested:
            point = batch.point
        elif reading.untracked is not None:  # the step has changed these rows
            reading = self.state.tracking.reading(point)
        return Assessment(
            x=point.x,
            objective=point.objective,
            constraints=reading.values,
            multipliers=reading.multipliers,
            bound_forces=None,
            violation=reading.violation,
            optimality=moments.coherence,
            feasible=False,
        )

    def propose(self, point: Point) -> Step:
        state, parameters = self.state, point.parameters
        self._batch = batch = self._batch or self._observe(point)
        radius, entries = state.region(parameters.lr), math.sqrt(len(point.x))
        # A gradient that is all noise, or that shrinks near a solution, gives a step well inside the region.
        rate = radius / (max(math.sqrt(state.moments.mean_square), batch.length / entries) or 1.0)
        step = (batch.direction * -rate).clamp_(-ENTRY_LIMIT * radius, ENTRY_LIMIT * radius)
        length = rate * batch.length
        if batch.reading.untracked is not None and radius:
            step = bent(step, point, batch.reading.untracked, batch.metric)
            length = min(full := norm(step), radius * entries)
            step *= length / (full or 1.0)
        self.radius_rule.tested = tested = state.trust.is_due(state.moments.batches)
        x = parameters.project(point.x + step)
        return BatchStep(x, length / entries / (parameters.lr or 1.0), state, batch, rate, tested)

    def recover(self, point: Point) -> Assessment:
        """No length of step was acceptable on this batch. The next one gets its chance."""
        self.state.radius = RESTART_RADIUS
        return self.assess(point)

    def _observe(self, point: Point) -> Batch:
        """Fold this batch into the estimates."""
        state, lr = self.state, point.parameters.lr
        state.largest_lr = max(state.largest_lr, lr)
        if not point.finite:
            contain_missing_rows(point)
        state.tracking, reading = state.tracking.observed(point, state.moments, state.pace(lr))
        batch = self._descent(point, reading)
        if batch is None and not point.finite:  # a missing row has spoilt the others after all
            batch = self._descent(point, reading._replace(weights=None))
        if batch is None:
            raise undifferentiable_start(point)
        return batch

    def _descent(self, point: Point, reading: Reading) -> Batch | None:
        """One backward pass and one transfer to the host. None if the gradient is not finite."""
        gradient = point.gradient(reading.weights)
        moments = self.state.moments.with_gradient(gradient)
        ahead = moments.ahead(gradient)
        metric = _confined(moments.metric, point, ahead)
        direction = metric(ahead)
        lengths = torch.stack(torch._foreach_norm([gradient, moments.mean, direction])).tolist()
        if not math.isfinite(sum(lengths)):
            return None
        self.state.moments = moments.with_lengths(gradient, *lengths[:2])
        return Batch(point, reading, gradient, metric, direction, lengths[2])


def _confined(metric: Metric, point: Point, gradient: Tensor) -> Operator:
    """The metric with each group's share of the region, and without the entries that a bound blocks."""
    shares, blocked = point.parameters.relative_lr, point.parameters.blocked(point.x, gradient)
    if blocked is None:
        return metric.times if shares is None else lambda vector: shares * metric.times(vector)
    free = ~blocked
    outer = free if shares is None else shares * free
    return lambda vector: outer * metric.times(free * vector)


@dataclass(eq=False)
class BatchStep(Step):
    state: StochasticState
    batch: Batch
    rate: float  # the step is about -rate x direction
    tested: bool

    def evaluate(self, point: Point) -> Point:
        """A step that is not tested costs no evaluation: the values where it began stand in, and are never reused."""
        if self.tested:
            return point.problem.evaluate(self.x)
        stand_in = copy(point)
        stand_in.x = self.x
        return stand_in

    def ratio(self, trial: Point) -> float:
        trust, point = self.state.trust, self.batch.point
        if not trial.finite and (point.finite or not math.isfinite(trial.objective)):
            self.state.trust = trust._replace(has_edge=True)
            return -math.inf
        if not self.tested:
            return trust.ratio
        ratio = self._measured_ratio(trial)
        owed = max(0, trust.owed - 1) if ratio >= ACCEPTABLE else max(trust.owed, RETESTS)
        self.state.trust = trust._replace(ratio=ratio, owed=owed)
        return ratio

    def accept(self, trial: Point) -> Point:
        return trial

    def _measured_ratio(self, trial: Point) -> float:
        """The decrease that the running mean predicts, less the curvature that this batch shows along the step."""
        point, reading, gradient, _, direction, _ = self.batch
        step, weights = self.x - point.x, reading.weights
        predicted, slope = self.rate * (self.state.moments.ahead(gradient) @ direction), gradient @ step
        if weights is None:
            bend = trial.objective - point.objective - slope.double()
        elif point.trace.proxied:  # a count jumps, so the curvature is read from the proxies' gradients
            if not trial.finite:
                contain_missing_rows(trial)
            bend = (trial.gradient(weights) @ step - slope).double() / 2
        else:
            rows = weights @ (trial.constraints - point.constraints).nan_to_num(0, 0, 0)
            bend = rows + (trial.objective - point.objective) - slope
        decrease, curvature = torch.stack([predicted.double().clamp(min=0), bend]).tolist()
        noise = NOISE * point.eps * abs(point.objective) + math.ulp(0)
        return reduction_ratio(decrease - curvature / LENIENCE, decrease, noise)
