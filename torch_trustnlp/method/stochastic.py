"""The trust-region step on mini-batches.

One batch says little about the whole data, so the model is built from running estimates: of the objective's
gradient, of a diagonal metric, and of the value and gradient of each constraint that keeps its meaning from batch
to batch. Multipliers come from the linearised constraints, so there is no dual learning rate and no penalty.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..linalg.arrays import largest, norm, to_device, to_host
from ..linalg.spaces import nonnegative_least_squares
from ..problem.audit import undifferentiable_start
from ..problem.outputs import Block
from ..problem.problem import Point
from ..problem.residuals import samples_behind
from .iteration import Method, Step
from .large.normal import normal_step
from .merit import NOISE, reduction_ratio
from .radius import GOOD
from .termination import Assessment

import os
O = lambda k, d: type(d)(os.environ.get(k, d))

MAX_RADIUS = O("SR", 1e-2)  # root mean square over the entries. A batch's own ratio rewards overfitting it, so it is capped
MOMENTUM = O("SM", 0.1)  # the newest batch's weight in the gradient estimates
METRIC_WEIGHT = 0.01  # and in the metric
VALUE_WEIGHT = O("SV", 0.03)  # and in the constraint values, at full radius; shorter steps allow longer averages
APPROACH = O("SA", 0.2)  # the share of its distance from the boundary that a tracked row may cover, or must repair, per step
TRACKED_ROWS = 32  # each costs a backward pass per step and a parameter-sized vector
NORMAL_ITERATIONS = 3


class Tracked(NamedTuple):
    """Running estimates for one block of constraints."""

    values: Tensor
    rows: Tensor
    counts: Tensor  # of the batches in which each row was present
    spread: Tensor  # the root mean square of a batch's departure from `values`
    equality: bool


@dataclass(kw_only=True)
class StochasticState:
    curvature: str = "diagonal"
    radius: float = MAX_RADIUS
    penalty: float = 0.0
    steps: int = 0
    momentum: Tensor
    second_moment: Tensor
    last_step: Tensor
    largest_lr: float = 0.0
    tracked: dict[str, Tracked]
    multipliers: dict[str, Tensor]
    untracked: tuple[str, ...] = ()  # blocks whose rows belong to a single batch
    optimality: float = math.nan


class CappedRule:
    """One batch's ratio is noisy, so it nudges the radius, and never above MAX_RADIUS."""

    def after_rejection(self, radius: float, length: float) -> float:
        return radius / 2

    def after_acceptance(self, radius: float, length: float, ratio: float) -> float:
        return min(MAX_RADIUS, radius * (O("SG", 1.1) if ratio >= O("ST", 0.25) else 0.9))


class Stochastic(Method):
    state: StochasticState
    radius_rule = CappedRule()

    def __init__(self, state: StochasticState) -> None:
        self.state = state
        self._gradient: Tensor | None = None

    @staticmethod
    def start(point: Point) -> StochasticState:
        zeros = torch.zeros_like(point.x)
        return StochasticState(momentum=zeros, second_moment=zeros, last_step=zeros, tracked={}, multipliers={})

    def adapt(self, point: Point) -> None:
        """A new batch is what this method expects."""

    def assess(self, point: Point) -> Assessment:
        """This batch's objective, with the running estimates of the constraints. One batch never gives a verdict."""
        state = self.state
        values, multipliers = point.constraints.nan_to_num(0, 0, 0), torch.zeros_like(point.constraints)
        for block in point.layout.blocks:
            if block.name in state.multipliers and len(state.multipliers[block.name]) == block.stop - block.start:
                values[block.rows], multipliers[block.rows] = state.tracked[block.name].values, state.multipliers[block.name]
        violation = largest(point.layout.violations(values))
        return Assessment(point.x, point.objective, values, multipliers, None, violation, state.optimality, feasible=False)

    def propose(self, point: Point) -> Step:
        state, parameters = self.state, point.parameters
        if self._gradient is None:
            self._gradient = self._observe(point)
        metric = state.second_moment.sqrt()
        metric = 1 / (metric + 1e-4 * metric.mean() + torch.finfo(metric.dtype).tiny ** 0.5)
        if parameters.relative_lr is not None:
            metric = metric * parameters.relative_lr
        radius = state.radius * parameters.lr if state.radius > point.eps**2 else 0.0
        if (blocked := parameters.blocked(point.x, self._lagrangian(state.momentum))) is not None:
            metric = metric * ~blocked
        step, predicted = self._tracked_step(metric, radius)
        step = self._with_untracked(point, step, metric, radius)
        x = parameters.project(point.x + step)
        return BatchStep(x, parameters.norm(x - point.x) / math.sqrt(len(x)), self, point, predicted)

    def recover(self, point: Point) -> Assessment:
        """Reached only if even a step of zero length fails, so the next batch gets its chance."""
        self.state.radius = MAX_RADIUS * 1e-3
        return self.assess(point)

    def _observe(self, point: Point) -> Tensor:
        """Fold this batch into the estimates, and return its objective's gradient."""
        state, gradient = self.state, point.gradient()
        if not math.isfinite(largest(gradient)):
            raise undifferentiable_start(point)
        state.steps, state.largest_lr = state.steps + 1, max(state.largest_lr, point.parameters.lr)
        state.momentum = state.momentum.lerp(gradient, max(MOMENTUM, 1 / state.steps))
        state.tracked, state.multipliers, pull = dict(state.tracked), dict(state.multipliers), gradient
        for block, tensor in zip(point.layout.blocks, point.outputs.tensors, strict=True):
            if self._is_tracked(point, block, tensor):
                pull = pull + self._track(point, block, tensor)
        present = {block.name for block in point.layout.blocks}
        for name, old in state.tracked.items():
            if name not in present:
                state.tracked[name] = old._replace(values=old.values + old.rows @ state.last_step)
        state.second_moment = state.second_moment.lerp(pull.square(), max(METRIC_WEIGHT, 1 / state.steps))
        return gradient

    def _is_tracked(self, point: Point, block: Block, tensor: Tensor) -> bool:
        state, count = self.state, block.stop - block.start
        if block.name in state.untracked or count == 0:
            return False
        if block.name in state.tracked and len(state.tracked[block.name].values) == count:
            return True
        room = TRACKED_ROWS - sum(len(tracked.values) for tracked in state.tracked.values())
        per_sample = block.local or point.problem.ranks.any(samples_behind(point, tensor) is not None)
        if block.name in state.tracked or per_sample or count > room:
            state.untracked += (block.name,)
            state.tracked.pop(block.name, None)
            state.multipliers.pop(block.name, None)
            return False
        zeros = point.constraints.new_zeros(count)
        rows = point.x.new_zeros(count, len(point.x))
        state.tracked[block.name] = Tracked(zeros, rows, zeros, zeros, block.start < point.layout.equalities)
        state.multipliers[block.name] = zeros
        return True

    def _track(self, point: Point, block: Block, tensor: Tensor) -> Tensor:
        """Update one block's estimates, and return this batch's J'y for it."""
        state, old, values = self.state, self.state.tracked[block.name], point.constraints[block.rows]
        near = (old.values > -old.spread) | (old.counts < 1 / MOMENTUM) | (state.multipliers[block.name] > 0) | old.equality
        near |= state.steps % 10 == 0
        index = (near & values.isfinite()).nonzero()[:, 0]
        # The block's own graph keeps a NaN in another block out of these rows.
        output = tensor.reshape(-1) if point.problem.ranks.size == 1 else point.outputs.constraints[block.rows]
        fresh = point.rows(output, index)
        sound = fresh.isfinite().all(1, keepdim=True) & fresh.any(1, keepdim=True)
        rows = old.rows.index_copy(0, index, torch.where(sound, fresh, old.rows[index]))
        counts = old.counts + values.isfinite()
        # This batch had no part in the last step, so its rows carry the estimate along without bias.
        carried = old.values + (rows @ state.last_step) * (old.counts > 0)
        surprise = (values - carried).nan_to_num(0, 0, 0)
        pace = state.radius * point.parameters.lr / (MAX_RADIUS * state.largest_lr or 1.0)
        first = 1 / counts.clamp(min=1)
        state.tracked[block.name] = Tracked(
            carried + first.clamp(min=VALUE_WEIGHT * max(pace ** O("SP", 0.5), 0.03)) * surprise,
            old.rows.lerp(rows, first.clamp(min=MOMENTUM).to(rows.dtype)[:, None]),
            counts,
            old.spread.square().lerp(surprise.square(), first.clamp(min=MOMENTUM)).sqrt(),
            old.equality,
        )
        return state.multipliers[block.name].to(rows.dtype) @ rows

    def _lagrangian(self, gradient: Tensor) -> Tensor:
        state = self.state
        return sum((state.multipliers[name].to(gradient.dtype) @ t.rows for name, t in state.tracked.items()), gradient)

    def _tracked_step(self, metric: Tensor, radius: float) -> tuple[Tensor, float]:
        """Minimise m's + ½ s'(radius x metric)⁻¹s on the linearised constraints, by its dual; and the decrease."""
        state = self.state
        descent, limit = metric * state.momentum, radius * math.sqrt(len(metric))
        if not state.tracked:
            step = -radius * descent
            state.optimality = largest(state.momentum) / (largest(state.second_moment) ** 0.5 or 1.0)
            return step, -float(state.momentum @ step)
        rows = torch.cat([t.rows for t in state.tracked.values()])
        values = to_host(torch.cat([t.values for t in state.tracked.values()]))
        equality = np.concatenate([np.full(len(t.values), t.equality) for t in state.tracked.values()])
        gram, drift = to_host((rows * metric) @ rows.T), to_host(rows @ descent)
        reach = norm(descent) + math.sqrt(len(metric))
        lengths = np.sqrt(gram.diagonal())
        rates = to_host(torch.linalg.vector_norm(rows * metric, dim=1))
        # A repair is asked for only as far as the region allows: row i alone moves gram / rate per unit of length.
        most = O("SL", 0.5) * math.sqrt(len(metric)) * gram.diagonal() / np.where(rates > 0, rates, 1)
        wanted = APPROACH * values / (radius or 1.0)
        wanted = np.where(equality, wanted.clip(-most, most), np.minimum(wanted, most))
        multipliers = _dual_solution(gram, wanted - drift, equality)
        parts = to_device(multipliers, next(iter(state.multipliers.values()))).split([len(t.values) for t in state.tracked.values()])
        gradient = state.momentum + to_device(multipliers, rows) @ rows
        step = -radius * metric * gradient
        step *= min(1.0, limit / (norm(step) or 1.0))
        state.multipliers = {name: state.multipliers[name].lerp(part, O("SY", 1.0)) for name, part in zip(state.tracked, parts, strict=True)}
        state.optimality = largest(gradient) / (largest(state.second_moment) ** 0.5 or 1.0)
        return step, -float(gradient @ step)

    def _with_untracked(self, point: Point, step: Tensor, metric: Tensor, radius: float) -> Tensor:
        """Add a normal step, so that this batch's own rows hold to first order at the end of the step."""
        blocks = [block for block in point.layout.blocks if block.name in self.state.untracked]
        if not blocks or not radius:
            return step
        weights = torch.zeros_like(point.constraints)
        for block in blocks:
            weights[block.rows] = 1
        values = (point.constraints + point.push(step)).nan_to_num(0, 0, 0)
        normal = normal_step(point, values, weights, lambda v: metric * v, forcing=0.1, iterations=NORMAL_ITERATIONS).step
        return step + normal * min(1.0, radius * math.sqrt(len(step)) / (norm(normal) or 1.0))


def _dual_solution(gram, target, equality):
    """Minimise ½ y'Gy - target'y with y >= 0 on the inequalities. A ridge copes with dependent rows."""
    lengths = np.sqrt(gram.diagonal())
    scale = np.where(lengths > 0, 1 / np.where(lengths > 0, lengths, 1), 0)
    factor = np.linalg.cholesky(gram * scale * scale[:, None] + 1e-4 * np.eye(len(gram)))
    matrix = np.concatenate([factor.T, -factor.T[:, equality]], axis=1)
    signed = nonnegative_least_squares(matrix, np.linalg.solve(factor, scale * target))
    multipliers = signed[: len(gram)]
    multipliers[equality] -= signed[len(gram) :]
    return multipliers * scale


@dataclass(eq=False)
class BatchStep(Step):
    method: Stochastic
    point: Point
    predicted: float

    def ratio(self, trial: Point) -> float:
        """The estimates' predicted decrease, less the curvature that this batch shows along the step."""
        point, gradient = self.point, self.method._gradient
        if not math.isfinite(trial.objective) or (point.constraints.isfinite() & ~trial.constraints.isfinite()).any():
            return -math.inf
        bend = trial.objective - point.objective - float(gradient @ (trial.x - point.x))
        pull = float((self.method.state.second_moment.sqrt() * (trial.x - point.x).abs()).sum())
        predicted = max(self.predicted, O("SF", 0.0) * pull)
        return reduction_ratio(predicted - bend, predicted, NOISE * point.eps * abs(point.objective) + 1e-300)

    def accept(self, trial: Point) -> Point:
        self.method.state.last_step = trial.x - self.point.x
        return trial
