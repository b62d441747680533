"""Running averages of the tracked rows' values. They live on the host, a few numbers a row."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...linalg.arrays import Array

# Of the newest batch. The fast average lags less than the momentum; the slow one has a tenth of a batch's noise.
FAST_WEIGHT, DRIFT_WEIGHT, SLOW_WEIGHT = 0.2, 0.1, 0.02
CHANCE = 0.4  # drift over deviation: noise alone gives about a third of this
# An inequality whose estimate is held at 0 is violated half the time, so it is held about a standard error inside.
MARGIN = 1.5  # mean deviations of a batch, over the square root of the number of batches
COUNT_MARGIN = 4.5  # the same for counts: they jump with the last steps, after which no batch can show it
MARGIN_DELAY = 100  # batches added to that number, so that a young run does not aim far inside
MIRROR_TOLERANCE = 1e-4  # relative: what rounding leaves between the deviations of c - a and of b - c


class Averages(NamedTuple):
    """One entry per slot. An average moves only in the batches that have its row."""

    ages: Array  # batches since the row was first named
    counts: Array  # those of them in which it was present
    fast: Array
    slow: Array
    drift: Array  # the recent mean of a batch's value less `fast`
    deviation: Array  # the mean distance of a batch's value from `fast`
    power: Array  # the mean square of a batch's value

    @staticmethod
    def zeros(count: int) -> Averages:
        return Averages._make(np.zeros((len(Averages._fields), count)))

    def observed(self, values: Array, present: Array) -> Averages:
        """Plain means, until there are enough batches for the running ones."""
        counts, values = self.counts + present, np.where(present, values, 0)
        newest = 1 / np.maximum(counts, 1)
        fast, slow = present * np.maximum(newest, FAST_WEIGHT), present * np.maximum(newest, SLOW_WEIGHT)
        surprise = values - self.fast
        return Averages(
            ages=self.ages + 1,
            counts=counts,
            fast=self.fast + fast * surprise,
            slow=self.slow + slow * (values - self.slow),
            drift=self.drift + present * DRIFT_WEIGHT * (surprise * (counts > 1) - self.drift),
            deviation=self.deviation + slow * (abs(surprise) * (counts > 1) - self.deviation),
            power=self.power + slow * (values * values - self.power),
        )

    @property
    def presence(self) -> Array:
        """The share of batches that have the row."""
        return np.asarray(np.maximum(self.counts, 1) / np.maximum(self.ages, 1))

    def margins(self, *, counted: bool) -> Array:
        width = COUNT_MARGIN if counted else MARGIN
        return np.asarray(width * self.deviation / np.sqrt(self.counts + MARGIN_DELAY))

    @property
    def estimates(self) -> Array:
        """The slow average, unless the fast one has left it by more than noise."""
        return np.where(abs(self.fast - self.slow) > self.deviation, self.fast, self.slow)

    @property
    def velocities(self) -> Array:
        """Each row's change per batch, less what noise could explain."""
        return np.asarray(FAST_WEIGHT * np.sign(self.drift) * (abs(self.drift) - CHANCE * self.deviation).clip(min=0))

    def mirrors(self) -> tuple[Array, Array]:
        """The pairs of slots that are two sides of one band: their values move by equal and opposite amounts."""
        order = np.argsort(self.deviation, kind="stable")
        sizes, trends = self.deviation[order], (self.fast - self.slow)[order]
        slack = MIRROR_TOLERANCE * sizes[1:]
        pairs = np.flatnonzero((sizes[1:] - sizes[:-1] < slack) & (abs(trends[1:] + trends[:-1]) < slack))
        return order[pairs], order[pairs + 1]
