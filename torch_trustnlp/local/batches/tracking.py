"""The tracked rows from batch to batch: their averages, their multipliers, and which of them to measure next.

It knows nothing of the step, so `stochastic=True` and `around` share it.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...linalg.arrays import Array
from .averages import Averages
from .multipliers import PATIENCE, Multipliers
from .roster import Roster

INTERVAL = 32  # steps, at most, between measurements that cost a pass each: 3% of a long run


def is_due(steps: int, last: int, cost: int = 1) -> bool:
    """Whether to measure again. A run changes fastest at its start, so the gaps grow with its age."""
    return steps - last >= cost * min(INTERVAL, last // 2)


class Tracking(NamedTuple):
    roster: Roster
    averages: Averages
    multipliers: Multipliers
    present: Array  # the slots that the last batch had
    clock: int  # batches since a row first pressed

    @staticmethod
    def empty() -> Tracking:
        return Tracking(Roster.empty(), Averages.zeros(0), Multipliers.zeros(0), np.zeros(0, bool), 0)

    def with_roster(self, roster: Roster) -> Tracking:
        if not (new := len(roster.equality) - len(self.roster.equality)):
            return self._replace(roster=roster)
        averages = Averages._make(map(np.hstack, zip(self.averages, Averages.zeros(new), strict=True)))
        multipliers = Multipliers._make(map(np.hstack, zip(self.multipliers, Multipliers.zeros(new), strict=True)))
        return Tracking(roster, averages, multipliers, np.pad(self.present, (0, new)), self.clock)

    @property
    def ready(self) -> bool:
        """Whether any row has a unit."""
        return bool(self.multipliers.slope.any())

    @property
    def weights(self) -> Array:
        """Of the slots in the next batch's Lagrangian. Weights that depended on that batch would bias its gradient."""
        return self.multipliers.weights(self.averages, self.roster)

    def observed(self, values: Array, shares: Array, pace: float) -> Tracking:
        """Take in a batch. `shares` is the part of it that had each slot's row."""
        new = self._replace(averages=self.averages.observed(values, shares), present=shares > 0)
        new = new._replace(clock=self.clock + bool(self.clock or new._pressing().any()))
        if not self.ready:
            return new
        return new._replace(multipliers=new.multipliers.integrated(new.averages, new.roster, new.present, pace))

    def to_probe(self, *, at_once: bool = False) -> int | None:
        """The slot that has waited longest among those that press, if a probe is due. It takes two passes."""
        probed = self.multipliers.probed
        if not self.clock or not is_due(self.clock, int(probed.max()), 0 if at_once else 2):
            return None
        pressing = self._pressing()
        return int(np.where(pressing, probed, np.inf).argmin()) if pressing.any() else None

    def measured(self, slot: int, sums: Iterable[float], least_pull: float = 0.0) -> Tracking:
        """With the `gradient_sums` of a probe."""
        total, crossed, squares = sums
        pull, slope = (crossed / total, squares / total) if total > 0 else (0.0, 0.0)
        slope /= math.sqrt(self.averages.presence[slot])
        return self._replace(multipliers=self.multipliers.measured(slot, max(pull, least_pull), slope, self.clock))

    @property
    def complaint(self) -> str:
        """About a row that cannot be met, if there is one."""
        for slot in np.flatnonzero(self.multipliers.stuck).tolist():
            if name := self.roster.name(slot):
                return (
                    f"constraint {name} stays violated by about {abs(self.averages.mean[slot]):.2g} although it "
                    "outweighs the loss, so its multiplier is raised no further. It may be infeasible, alone or with "
                    "the others: loosen it, or check its sign, its gradient and the learning rate."
                )
        for slot in np.flatnonzero((self.multipliers.probed > PATIENCE) & (self.multipliers.slope == 0)).tolist():
            if name := self.roster.name(slot):
                return (
                    f"constraint {name} is violated and has had no gradient whenever it was measured. Compute it from "
                    "the parameters without detach() or no_grad(), and give a count a smooth stand-in by with_proxy."
                )
        return ""

    def _pressing(self) -> Array:
        """A row that holds may be flat, and would get a unit that is far too large."""
        equality, integral = self.roster.equality, self.multipliers.integral
        errors = self.multipliers.errors(self.averages, self.roster)
        return np.asarray(self.present & ((errors > 0) | (equality & (errors < 0)) | (integral != 0)))


def gradient_sums(loss: Tensor, row: Tensor) -> Tensor:
    """Σ|b|, Σ|a||b| and Σb² of the loss's gradient a and a row's b, which add up over the parameters.

    Each entry counts by its share in moving the row, so the parameters that the row leaves alone do not.
    """
    sizes = row.abs()
    return torch.stack([sizes.sum(), (loss * sizes).abs_().sum(), sizes.square_().sum()])
