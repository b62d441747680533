"""Step 2a on a network: normal steps, and corrections by forward passes alone, until the constraints hold."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..linalg.arrays import Array, norm, upload
from ..local.products.models import Inverse, free_variables
from ..local.products.normal import normal_step
from ..local.products.rows import StoredRows, gradients
from ..problem.problem import Point

ROUNDS = 24
FAST = 0.3  # gradients are kept for as long as a round leaves at most this share of the violation
HOPELESS = 0.9  # a damped round that leaves this share shows a point too far away
DETOUR = 1.5  # across a kink the violation may rise by this much, because the next round then has both sides
OVERSHOOT = 0.1  # inequalities aim this share of the violation inside, and twice as far after each slow round
FIRST_SHARE = 0.1  # of that, in the first round: its violation is the largest, and so is the cost of going inside
PULLED_EQUALITIES, PULLED_INEQUALITIES, SAMPLED_ROWS = 128, 32, 256  # the most that are worth storing
FEW_PULLS = 8
REPRESENTED = 8  # violated inequalities that one stored row may stand for: neighbouring samples move together


@dataclass
class Restoration:
    """Rows are measured in units of `sizes`. A point `holds` within `bearable`, and is feasible within `limits`."""

    sizes: Array
    limits: Array
    bearable: Array
    samples: Array | None  # of each row, where rows can be taken per sample. None from the first failed check on
    room: int  # the most rows that may be stored
    extent: float  # the length of x

    def distance(self, point: Point) -> float:
        return norm(self.violations(point) / self.sizes) if point.finite else math.inf

    def holds(self, point: Point) -> bool:
        return point.finite and bool((abs(self.violations(point)) <= self.bearable).all())

    def is_cheap(self, point: Point) -> bool:
        """Whether the gradients of the rows that matter take only a few passes."""
        index = self._working_set(point, np.zeros(point.layout.size))
        return index is not None and (self.samples is not None or len(index) <= FEW_PULLS)

    def restore(
        self, point: Point, inverse: Inverse | None, multipliers: Array, too_dear: Callable[[Point], bool]
    ) -> Point:
        """The last of a series of ever more feasible points.

        The first round also takes rows with a multiplier up to their boundary, where the objective is lower.
        """
        split, rows, taken_at, stale, caution, overshoot = point.layout.equalities, None, None, True, 1.0, OVERSHOOT
        pressing = np.where(np.arange(len(multipliers)) < split, 0, multipliers)
        step: Tensor | None
        for count in range(ROUNDS):
            if (abs(self.violations(point)) <= self.limits / 2).all() and not pressing.any():
                break
            distance, values = self.distance(point), point.host_constraints
            targets = values + self._margins(point, overshoot * (1 if count else FIRST_SHARE))
            if (index := self._working_set(point, pressing)) is None:
                weights = upload(1 / self.sizes, point.constraints)
                step = normal_step(point.recorded(), upload(targets, weights), weights) / math.sqrt(max(1.0, caution))
                taken_at = point
            else:
                if rows is None or (taken_at is not point and (stale or rows.lacks(index[values[index] > 0]))):
                    rows, taken_at = self._stored(point.recorded(), index, rows), point
                    rows.measure(self._metric(point, inverse))
                reach = min(1.0, distance / max(1.0, self.extent)) ** 2 if split else 0.0
                damping = max(point.eps, 1e-14, caution * reach if split else 0.01 * (caution - 1))
                step = rows.step(targets[rows.index], pressing[rows.index], damping)
            trial = point if step is None else point.problem.evaluate(point.parameters.project(point.x + step))
            left = self.distance(trial) / (distance or math.ulp(0))
            if rows is not None and inverse is not None and count == 0 and too_dear(trial):
                rows.measure(self._metric(point, inverse := None))  # where a model is flat its steps may be very long
            elif trial is not point and left < (1 if split else DETOUR):
                stale, hopeless, caution = left > FAST, left > HOPELESS and caution > 100, caution / 4
                overshoot, point = min(1.0, overshoot * (1 + stale)), trial
                if too_dear(point) or hopeless or (stale and self.holds(point)):
                    break
            elif pressing.any():
                point = trial if trial.finite and trial.objective < point.objective else point
            elif self.holds(point) or caution > 1e8 or (not split and caution > 100):
                break
            elif taken_at is not point:
                stale = True
            elif rows is not None and inverse is not None and (not split or inverse.free is not None):
                rows.measure(self._metric(point, inverse := None))
            else:
                caution, overshoot = 10 * (caution if split else max(1.0, caution)), OVERSHOOT
            stale, pressing = stale and not pressing.any(), 0 * pressing
        return point

    def violations(self, point: Point) -> Array:
        values, split = point.host_constraints, point.layout.equalities
        return np.concatenate([values[:split], values[split:].clip(min=0)])

    def _worst(self, point: Point) -> float:
        return float((point.host_constraints / self.sizes)[point.layout.equalities :].max(initial=0))

    def _margins(self, point: Point, overshoot: float) -> Array:
        """How far inside each row aims, so that curvature cannot undo the step."""
        margins = overshoot * self._worst(point) * self.sizes
        margins[: point.layout.equalities] = 0
        return margins

    def _working_set(self, point: Point, multipliers: Array) -> Array | None:
        """All equalities, and the inequalities that are nearer to their boundary than the worst is beyond it."""
        split, distances = point.layout.equalities, point.host_constraints / self.sizes
        most = (PULLED_EQUALITIES, PULLED_INEQUALITIES) if self.samples is None else (2 * SAMPLED_ROWS, SAMPLED_ROWS)
        room = min(most[1], self.room - split)
        if split > min(most[0], self.room) or np.count_nonzero(distances[split:] > 0) > REPRESENTED * room:
            return None
        near = split + np.flatnonzero((distances[split:] > -self._worst(point)) | (multipliers[split:] > 0))
        index = np.concatenate([np.arange(split), np.sort(near[np.argsort(-distances[near], kind="stable")[:room]])])
        return index if len(index) else None

    def _free(self, point: Point) -> Tensor | None:
        if point.parameters.bounds is None:
            return free_variables(point, point.x)
        pull = upload(self.violations(point) / self.sizes**2, point.constraints)
        return free_variables(point, point.gradient(pull, objective=False))

    def _stored(self, point: Point, index: Array, earlier: StoredRows | None) -> StoredRows:
        if (rows := gradients(point, index, self.samples)) is None:
            self.samples, rows = None, gradients(point, index, None)
        assert rows is not None
        return StoredRows(index, rows, self.sizes[index], point.layout.equalities, earlier, self.room - len(index))

    def _metric(self, point: Point, inverse: Inverse | None) -> Callable[[Tensor], Tensor]:
        """The model's metric and bounds disturb the objective least. The plain one takes the shortest steps."""
        free, shares = self._free(point), point.parameters.relative_lr
        if inverse is not None:
            held = free if free is None or inverse.free is None else free & inverse.free
            return lambda rows: inverse.solve(rows, held)
        weights = free if shares is None else shares**2 * (1 if free is None else free)
        return lambda rows: rows if weights is None else rows * weights
