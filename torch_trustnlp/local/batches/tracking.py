"""The tracked rows through one batch: their averages, their multipliers, and their weights in its Lagrangian."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...linalg.arrays import Array, to_device
from ...problem.audit import undifferentiable_start
from ...problem.problem import Point
from .averages import Averages
from .moments import Moments
from .multipliers import Multipliers
from .roster import Roster


class Reading(NamedTuple):
    """The estimates in the order of one batch's constraints."""

    weights: Tensor | None  # of the rows in the batch's Lagrangian; None if all are 0
    untracked: Tensor | None  # 1 in the rows that belong to this batch alone; None if there are none
    values: Tensor  # estimates where there are any, or else the batch's own
    multipliers: Tensor
    violation: float


class Tracking(NamedTuple):
    roster: Roster
    averages: Averages
    multipliers: Multipliers

    @staticmethod
    def empty() -> Tracking:
        return Tracking(Roster.empty(), Averages.zeros(0), Multipliers.zeros(0))

    def observed(self, point: Point, moments: Moments, pace: float) -> tuple[Tracking, Reading]:
        """Take in a batch, in which a row that is not finite counts as missing.

        Its weights come from the earlier batches alone: one that depended on this batch would bias its gradient.
        They are divided by each row's presence, so that a row pulls by its multiplier in the mean.
        """
        roster, averages, multipliers = self._enrolled(point)
        rows, batch = roster.rows(point.layout), point.host_constraints
        values = np.append(batch, np.nan)[rows]
        present = np.isfinite(values)
        averages = averages.observed(values, present)
        weights = multipliers.applied * present / averages.presence
        if moments.ready and present.any():
            if (slot := multipliers.to_probe(values, roster.equality, moments.batches)) is not None:
                block = next(slice(i, i + count) for i, count in roster.blocks.values() if i <= slot < i + count)
                slope = _slope(point, int(rows[slot]), moments) / math.sqrt(averages.presence[slot])
                multipliers = multipliers.with_slope(slot, slope, block, moments.batches)
            margins, force = averages.margins(counted=bool(point.trace.proxied)), moments.first_size or 1.0
            multipliers = multipliers.updated(averages, margins, present, roster.equality, force, pace)
        tracking = Tracking(roster, averages, multipliers)
        return tracking, tracking._reading(point, rows, batch, weights)

    def reading(self, point: Point) -> Reading:
        """Of a batch that is not taken in."""
        rows = self.roster.rows(point.layout)
        return self._reading(point, rows, point.host_constraints, np.zeros(len(rows)))

    def _enrolled(self, point: Point) -> Tracking:
        roster = self.roster.enrolled(point)
        if not (new := len(roster.equality) - len(self.roster.equality)):
            return Tracking(roster, self.averages, self.multipliers)
        averages = map(np.hstack, zip(self.averages, Averages.zeros(new), strict=True))
        multipliers = map(np.hstack, zip(self.multipliers, Multipliers.zeros(new), strict=True))
        return Tracking(roster, Averages._make(averages), Multipliers._make(multipliers))

    def _reading(self, point: Point, rows: Array, batch: Array, weights: Array) -> Reading:
        """Everything goes to the device in one table. Its last column takes the slots that this batch lacks."""
        table = np.zeros((4, len(batch) + 1))
        table[1, :-1] = finite = np.isfinite(batch)
        table[2, :-1] = np.where(finite, batch, 0)
        table[:, rows] = weights, np.zeros(len(rows)), self.averages.estimates, self.multipliers.integral
        table, split = table[:, :-1], point.layout.equalities
        violation = abs(float(table[2, split:].max(initial=abs(table[2, :split]).max(initial=0.0))))
        weighted, untracked, values, multipliers = to_device(table, point.constraints).unbind()
        return Reading(
            weighted if table[0].any() else None, untracked if table[1].any() else None, values, multipliers, violation
        )


def _slope(point: Point, row: int, moments: Moments) -> float:
    """The size in the metric of one row's gradient, or 0 if this batch does not show it.

    Each entry counts by its share in moving the row, so that the parameters which the row leaves alone do not.
    """
    unit = torch.arange(point.layout.size, device=point.x.device) == row
    gradient = point.gradient(unit.double(), objective=False)
    shares = (gradient.double() * moments.metric.times(gradient)).abs_()
    total, squares = torch.stack([shares.sum(), shares @ shares]).tolist()
    if point.finite and not math.isfinite(total):
        raise undifferentiable_start(point)
    return math.sqrt(squares / total) if 0 < total < math.inf else 0.0
