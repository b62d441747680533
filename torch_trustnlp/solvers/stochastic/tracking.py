"""The tracked rows from batch to batch: their averages, their multipliers, and which of them to measure next.

It knows nothing of the step, so `stochastic=True` and `around` share it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...linalg.arrays import Array
from .averages import WEIGHT, Averages
from .multipliers import PATIENCE, Multipliers
from .tracked_rows import TrackedRows

INTERVAL = 32  # steps, at most, between measurements that cost a pass each: 3% of a long run
SUMS = 5  # that `gradient_sums` gives
PROBE_PASSES = 2  # for the gradients of the loss and of a row
LEAST_GAP = 3 * PROBE_PASSES  # steps between probes, however many rows ask for one


def is_due(steps: int, last: int, cost: int = 1) -> bool:
    """Whether to measure again. A run changes fastest at its start, so the gaps grow with its age."""
    return steps - last >= cost * min(INTERVAL, last // 2)


class Tracking(NamedTuple):
    tracked: TrackedRows
    averages: Averages
    multipliers: Multipliers
    present: Array  # the slots that the last batch had
    clock: int = 0  # batches since a row first pressed

    @staticmethod
    def empty() -> Tracking:
        return Tracking(TrackedRows.empty(), Averages.zeros(0), Multipliers.zeros(0), np.zeros(0, bool))

    def with_tracked(self, tracked: TrackedRows) -> Tracking:
        if not (new := len(tracked.equality) - len(self.tracked.equality)):
            return self._replace(tracked=tracked)
        averages = Averages._make(map(np.hstack, zip(self.averages, Averages.zeros(new), strict=True)))
        multipliers = Multipliers._make(map(np.hstack, zip(self.multipliers, Multipliers.zeros(new), strict=True)))
        return Tracking(tracked, averages, multipliers, np.pad(self.present, (0, new)), self.clock)

    @property
    def ready(self) -> bool:
        """Whether any row has a unit."""
        return bool(self.multipliers.slope.any())

    @property
    def weights(self) -> Array:
        """Of the slots in the next batch's Lagrangian. Weights that depended on that batch would bias its gradient."""
        return self.multipliers.weights(self.averages, self.tracked)

    def observed(self, values: Array, shares: Array, pace: float) -> Tracking:
        """Take in a batch. `shares` is the part of it that had each slot's row."""
        new = self._replace(averages=self.averages.observed(values, shares), present=shares > 0)
        new = new._replace(clock=self.clock + bool(self.clock or new._pressing().any()))
        if not self.ready:
            return new
        return new._replace(multipliers=new.multipliers.integrated(new.averages, new.tracked, new.present, pace))

    def to_probe(self, *, at_once: bool = False) -> int | None:
        """A slot that has outgrown its unit, or else, when that is due, the pressing one that has waited longest."""
        probed = self.multipliers.probed
        if not self.clock or self.clock - (last := int(probed.max())) < min(LEAST_GAP, last) * (not at_once):
            return None
        if (outgrown := self.multipliers.outgrown(self.averages) * self.present).max() > 1:
            return int(outgrown.argmax())
        if (at_once or is_due(self.clock, last, PROBE_PASSES)) and (pressing := self._pressing()).any():
            return int(np.where(pressing, probed, np.inf).argmin())
        return None

    def measured(self, slot: int, sums: Array, least_pull: float = 0.0) -> Tracking:
        """With the `gradient_sums` of a probe."""
        total, crossed, squares, force, count = sums
        pull, slope = (crossed / total, squares / total) if total > 0 and math.isfinite(sum(sums)) else (0.0, 0.0)
        slope, force = slope / math.sqrt(self.averages.presence[slot]), force / (count or 1)
        if least_pull > pull:
            pull = force = least_pull
        return self._replace(multipliers=self.multipliers.measured(slot, pull, slope, force, self.clock))

    def has_alike_rows(self, name: str) -> bool:
        """Whether a block's rows differ by no more than their noise, as they do if each batch has other samples."""
        first, count = self.tracked.blocks[name]
        _, counts, _, mean, _, noise = (field[first : first + count] for field in self.averages)
        return bool(counts.min() == 1 / WEIGHT and mean.std() < noise.mean() / 2)

    @property
    def complaint(self) -> str:
        """About a row that cannot be met, if there is one."""
        for slot in np.flatnonzero(self.multipliers.stuck).tolist():
            if name := self.tracked.name(slot):
                return (
                    f"constraint {name} stays violated by about {abs(self.averages.mean[slot]):.2g} although it "
                    "outweighs the loss, so its multiplier is raised no further. It may be infeasible, alone or with "
                    "the others: loosen it, or check its sign, its gradient and the learning rate."
                )
        for slot in np.flatnonzero((self.multipliers.probed > PATIENCE) & (self.multipliers.slope == 0)).tolist():
            if name := self.tracked.name(slot):
                return (
                    f"constraint {name} is violated and has had no gradient whenever it was measured. Compute it from "
                    "the parameters without detach() or no_grad(), and give a count a smooth stand-in by with_proxy."
                )
        return ""

    def _pressing(self) -> Array:
        """A row that holds may be flat, and would get a unit that is far too large."""
        equality, integral = self.tracked.equality, self.multipliers.integral
        errors = self.multipliers.errors(self.averages, self.tracked)
        return np.asarray(self.present & ((errors > 0) | (equality & (errors < 0)) | (integral != 0)))


def gradient_sums(loss: Tensor, row: Tensor) -> Tensor:
    """Σb, Σab, Σb², Σa and Σ1, which add up over the parameters, of the magnitudes a of the loss's gradient and b
    of a row's. Each entry counts by its share in moving the row, so the parameters that the row leaves alone do not.
    """
    return torch.stack([row.sum(), loss @ row, row @ row, loss.sum(), row.new_full((), len(row))])
