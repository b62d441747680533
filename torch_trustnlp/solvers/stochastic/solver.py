"""The trust-region step on mini-batches, at about one forward and one backward pass.

One batch says little about the whole data, so the step descends a running mean of the Lagrangian's gradient, in the
metric of its covariance. The ratio test, which takes a second pass, is taken only now and then.
"""

from __future__ import annotations

import math
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...audit.finiteness import undifferentiable_start
from ...kkt.conditions import Assessment
from ...linalg.arrays import Array, blank, largest, norm, upload
from ...linalg.kronecker import Whitening
from ...linalg.krylov import Operator
from ...problem.problem import Point
from ...torch_internals import norm_each
from ..interface import Solver, Step
from ..radius import ACCEPTABLE, UnchangedRule
from ..shared.normal import conjugate_normal_step
from .missing import contain_missing_rows
from .moments import Moments
from .multipliers import SETTLING
from .samples import is_per_sample
from .tracking import Tracking, gradient_sums, is_due
from .trust import RatioTest, Trust

# A radius is a root mean square over the entries of x, and these two are shares of that of x itself.
FIRST_RADIUS = 1e-4  # a fraction of the step at the smallest learning rates in use
LARGEST_RADIUS = 0.2  # for a loss with no curvature to show, such as a policy's surrogate
SEARCHES = 3  # of a normal step. Each costs two passes, and the next batch has other rows anyway
FORCING = 0.1  # the share of the violation that it may leave to the next steps
ENTRY_LIMIT = 5.0  # radii that a single entry may move: a small tensor could otherwise take the whole region


@dataclass(kw_only=True)
class StochasticState:
    route: ClassVar[str] = "mini-batch"
    curvature: str = "covariance"
    penalty: float = 0.0
    radius: float
    first_size: float  # the root mean square of x at the start, or 1 if it was zero
    largest_lr: float
    trust: Trust
    moments: Moments
    tracking: Tracking

    def pace(self, lr: float) -> float:
        """The step against its largest. It shrinks as 1 / √steps, unless lr has shrunk it more."""
        return min(lr / (self.largest_lr or 1.0), 1 / math.sqrt(1 + self.moments.batches / SETTLING))


class Batch(NamedTuple):
    """The work on one batch that does not depend on the radius."""

    point: Point
    weights: Array  # of its rows in its Lagrangian
    untracked: Array  # the rows that belong to this batch alone
    gradient: Tensor  # of the Lagrangian


class Ascent(NamedTuple):
    """Of ascent. It is made anew after a rejection, since the step takes its memory."""

    vector: Tensor
    length: float  # NaN if the gradient is not finite
    metric: Operator


class StochasticSolver(Solver):
    state: StochasticState
    radius_rule = UnchangedRule()
    _batch: Batch | None = None
    _tested = False

    @staticmethod
    def start(point: Point) -> StochasticState:
        size = _size(point.x) or 1.0
        return StochasticState(
            radius=FIRST_RADIUS * size,
            first_size=size,
            largest_lr=0.0,
            trust=Trust(),
            moments=Moments.empty(point.x, point.parameters.tensors),
            tracking=Tracking.empty(),
        )

    def adapt(self, point: Point) -> None:
        """A new batch is what this method expects."""

    def assess(self, point: Point) -> Assessment:
        """The last evaluation's objective, with the running estimates of tracked rows. A batch gives no verdict."""
        tracking, split, own = self.state.tracking, point.layout.equalities, point.host_constraints
        estimates = tracking.tracked.by_row(point.layout, tracking.averages.now, np.where(np.isfinite(own), own, 0))
        table = np.stack([estimates, tracking.tracked.by_row(point.layout, tracking.multipliers.integral)])
        values, multipliers = upload(table, point.constraints)
        return Assessment(
            x=point.x if self._tested or self._batch is None else self._batch.point.x,
            objective=point.objective,
            constraints=values,
            multipliers=multipliers,
            bound_forces=None,
            violation=abs(float(estimates[split:].max(initial=largest(estimates[:split])))),
            optimality=self.state.moments.coherence,
            feasible=False,
        )

    def propose(self, point: Point) -> Step:
        state, parameters, entries = self.state, point.parameters, math.sqrt(len(point.x))
        batch, (direction, length, metric) = (
            (self._batch, self._direction(self._batch)) if self._batch else self._descent(point)
        )
        self._batch, pace = batch, state.pace(parameters.lr)
        radius = state.radius * state.largest_lr * pace
        # A gradient that is all noise, or that shrinks near a solution, gives a step well inside the region.
        rate = radius / (max(math.sqrt(state.moments.mean_square), length / entries) or 1.0)
        step, length = direction.mul_(-rate).clamp_(-ENTRY_LIMIT * radius, ENTRY_LIMIT * radius), rate * length
        if batch.untracked.any() and radius:
            step += _normal_step(batch, step, metric)
            length = min(full := norm(step), radius * entries)
            step *= length / (full or 1.0)
        parameters.add_decay(step, point.x, radius)
        trust = state.trust
        self._tested = length > 0 and (trust.searching or trust.has_edge or is_due(state.moments.batches, trust.tested))
        x = parameters.project(step.add_(point.x))
        return BatchStep(x, length / entries / (parameters.lr or 1.0), state, batch, pace, self._tested)

    def recover(self, point: Point) -> Assessment:
        """No length of step was acceptable on this batch. The next one gets its chance."""
        self.state.radius, self.state.trust = FIRST_RADIUS * self.state.first_size, Trust(has_edge=True)
        return self.assess(point)

    def _descent(self, point: Point) -> tuple[Batch, Ascent]:
        """Take in a new batch."""
        self.state.largest_lr = max(self.state.largest_lr, point.parameters.lr)
        if not point.finite:
            contain_missing_rows(point.outputs.constraints)
        batch = self._observe(point)
        direction = self._direction(batch, fresh=True)
        if not (math.isfinite(direction.length) or point.finite):  # a missing row has spoilt the others after all
            batch = batch._replace(weights=0 * batch.weights, gradient=point.gradient())
            direction = self._direction(batch, fresh=True)
        if not math.isfinite(direction.length):
            raise undifferentiable_start(point)
        return batch, direction

    def _observe(self, point: Point) -> Batch:
        """Update the multipliers. Once they have units, the batch's weights are those from before it."""
        state, layout, finite = self.state, point.layout, np.isfinite(point.host_constraints)
        tracked = state.tracking.tracked.enrolled(layout, partial(is_per_sample, point))
        before = state.tracking.with_tracked(tracked._replace(counted=point.trace.proxied))
        rows = tracked.positions(layout)
        values, pace = np.append(point.host_constraints, np.nan)[rows], point.parameters.lr / (state.largest_lr or 1.0)
        tracking = before.observed(values, np.isfinite(values) * 1.0, pace)
        if (slot := tracking.to_probe(at_once=state.trust.searching)) is not None:
            tracking = tracking.measured(slot, _probe(point, rows[slot]))
        if complaint := tracking.complaint:
            point.problem.warn_once("stuck", complaint)
        state.tracking = tracking
        weights = tracking.tracked.by_row(layout, (before if before.ready else tracking).weights) * finite
        untracked = tracking.tracked.by_row(layout, np.zeros(len(rows)), finite) > 0
        return Batch(point, weights, untracked, _gradient(point, weights))

    def _direction(self, batch: Batch, *, fresh: bool = False) -> Ascent:
        """A `fresh` batch joins the moments. One transfer to the host brings all that they need."""
        moments = self.state.moments.with_gradient(batch.gradient) if fresh else self.state.moments
        ahead = moments.ahead(batch.gradient)
        metric = _confined(moments.metric, batch.point, ahead)
        direction = metric(ahead)
        lengths = torch.stack(norm_each([batch.gradient, moments.mean, direction])).tolist()
        if fresh and math.isfinite(sum(lengths)):
            self.state.moments = moments.with_lengths(batch.gradient, *lengths[:2])
        return Ascent(direction, lengths[2] + 0 * sum(lengths), metric)


def _size(x: Tensor) -> float:
    return norm(x) / math.sqrt(len(x))


def _normal_step(batch: Batch, step: Tensor, metric: Operator) -> Tensor:
    """From the end of `step`, for the rows that belong to this batch alone, and so can have no multipliers."""
    point = batch.point
    values, rows = (
        (point.constraints + point.push(step)).nan_to_num(0, 0, 0),
        upload(batch.untracked, point.constraints),
    )
    return conjugate_normal_step(point, values, rows, lambda gradient: metric(gradient.clone()), SEARCHES, FORCING)


def _gradient(point: Point, weights: Array) -> Tensor:
    return point.gradient(upload(weights, point.constraints) if weights.any() else None)


def _probe(point: Point, row: int) -> Array:
    unit = upload(np.arange(point.layout.size) == row, point.constraints)
    (sums,) = point.fetch(gradient_sums(point.gradient().abs_(), point.gradient(unit, objective=False).abs_()))
    if point.finite and not np.isfinite(sums).all():
        raise undifferentiable_start(point)
    return sums


def _confined(metric: Whitening, point: Point, gradient: Tensor) -> Operator:
    """The metric with each group's share of the region, and without the entries that a bound blocks. In place."""
    shares, blocked = point.parameters.relative_lr, point.parameters.blocked(point.x, gradient)
    if blocked is None:
        return metric.apply_ if shares is None else lambda vector: metric.apply_(vector).mul_(shares)
    free = ~blocked
    outer = free if shares is None else shares * free
    return lambda vector: metric.apply_(vector.mul_(free)).mul_(outer)


@dataclass(eq=False)
class BatchStep(Step):
    state: StochasticState
    batch: Batch
    pace: float
    tested: bool

    def evaluate(self, point: Point) -> Point:
        """A step that is not tested costs no evaluation: the values where it began stand in, and are never reused."""
        if self.tested:
            return point.problem.evaluate(self.x)
        stand_in = copy(point)
        stand_in.x = self.x
        return stand_in

    def ratio(self, trial: Point) -> float:
        """Curvature is read from the change in the gradient. Values may be rounded, counted or a mere surrogate's."""
        state, (point, weights, untracked, gradient) = self.state, self.batch
        if not self.tested:
            return max(state.trust.ratio, ACCEPTABLE)
        if not point.finite:
            contain_missing_rows(trial.outputs.constraints)
        before = after = size = math.nan
        if math.isfinite(trial.objective) and (trial.finite or not point.finite):
            step = torch.sub(self.x, point.x, out=blank(len(self.x), self.x))
            figures = gradient @ step, _gradient(trial, weights) @ step, torch.linalg.vector_norm(self.x)
            before, after, size = map(float, trial.fetch(*figures))
        if not math.isfinite(after):
            state.trust, state.radius = state.trust._replace(has_edge=True), state.radius / 2
            return -math.inf
        remedied, rose = _remedied(point, trial, abs(weights) + untracked), trial.objective > point.objective
        used, undone = state.largest_lr * self.pace, (after - before) / 2
        state.trust, factor = state.trust.after(
            RatioTest(state.moments.batches, used, self.pace, before, undone, remedied, rose)
        )
        state.radius = min(factor * state.radius, LARGEST_RADIUS * max(state.first_size, size / math.sqrt(len(self.x))))
        return state.trust.ratio

    def accept(self, trial: Point) -> Point:
        return trial


def _remedied(point: Point, trial: Point, weights: Array) -> float:
    """The change in the violated rows against their violation, or infinity if there is none."""
    old, new = (np.nan_to_num(p.host_constraints, posinf=0, neginf=0) for p in (point, trial))
    weights = weights * ((old > 0) | (np.arange(len(old)) < point.layout.equalities))
    return float(weights @ abs(new - old) / violation) if (violation := weights @ abs(old)) else math.inf
