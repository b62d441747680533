"""Running averages of the tracked rows' values. They live on the host, a few numbers a row."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...linalg.arrays import TINY, Array

WEIGHT = 0.1  # of the newest batch, as in the usual momentum of 0.9: a row cannot answer faster than that


class Averages(NamedTuple):
    """One entry per slot. An average moves only in the batches that have its row."""

    ages: Array  # batches since the row was first named
    counts: Array  # those of them in which it was present
    last: Array
    mean: Array
    deviation: Array  # the mean distance of a value from `mean`: noise, and the row's motion over the mean's lag
    noise: Array  # the mean distance of a value from the last one

    @staticmethod
    def zeros(count: int) -> Averages:
        return Averages._make(np.zeros((len(Averages._fields), count)))

    def observed(self, values: Array, shares: Array) -> Averages:
        """`shares` is the part of the batch that had each row. Plain means serve until there are enough batches."""
        present, counts = shares > 0, self.counts + shares
        values, weight = np.where(present, values, self.last), present * np.maximum(WEIGHT, 1 / np.maximum(counts, 1))
        later, surprise = weight * (self.counts > 0), values - self.mean
        return Averages(
            ages=self.ages + 1,
            counts=counts,
            last=values,
            mean=self.mean + weight * surprise,
            deviation=self.deviation + later * (abs(surprise) - self.deviation),
            noise=self.noise + later * (abs(values - self.last) - self.noise),
        )

    @property
    def presence(self) -> Array:
        """The share of batches that have the row."""
        return np.asarray(np.maximum(self.counts, 1) / np.maximum(self.ages, 1))

    @property
    def smoothness(self) -> Array:
        """The share of the deviation that is motion: 0 for a row that is all noise, and near 1 for one without."""
        return np.asarray(np.maximum(self.deviation - self.noise, 0) / (self.deviation + TINY))

    @property
    def ringing(self) -> Array:
        """Above zero for a row that has just swung through zero, by a motion that outweighs its noise."""
        return np.asarray((self.last * self.mean < 0) * np.maximum(self.smoothness - 1 / 3, 0))

    @property
    def now(self) -> Array:
        """Each row's value, without the mean's lag as far as the noise allows."""
        return np.asarray(self.mean + self.smoothness * (self.last - self.mean))

    @property
    def ahead(self) -> Array:
        """The same one lag later, when the momentum has passed a weight on. Noisy rows get a part of that lead too:
        the momentum averages the noise out again, and two whole lags would make the loop ring."""
        return np.asarray(self.mean + np.maximum(2 * self.smoothness, 0.5) * (self.last - self.mean))

    def left_after(self, steps: float) -> Array:
        """The share of each row's value that its present course leaves after that many steps."""
        now = self.now
        return np.asarray((1 + WEIGHT * steps * (now - self.mean) / np.where(now, now, np.inf)).clip(0, 1))

    def mirrors(self) -> tuple[Array, Array]:
        """The pairs of slots that are two sides of one band: their values move by equal and opposite amounts."""
        order = np.argsort(self.noise, kind="stable")
        sizes, moves = self.noise[order], (self.last - self.mean)[order]
        slack = np.finfo(np.float32).eps ** 0.5 * sizes[1:]
        pairs = np.flatnonzero((sizes[1:] - sizes[:-1] < slack) & (abs(moves[1:] + moves[:-1]) < slack))
        return order[pairs], order[pairs + 1]
