"""Multipliers by proportional and integral control, in which nothing has a unit.

A row's *error* is its value against its own noise, saturating at ±1. Its *unit* is the multiplier at which it pulls
on its parameters as hard as the loss does. Its weight in the Lagrangian is

    integral + unit x error,    where the integral gains RATE x unit x error in each step.

So a clear violation takes about half of the step at once, which is the normal step's share of the trust region, and
the integral settles at the multiplier.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...linalg.arrays import Array
from .averages import TINY, WEIGHT, Averages
from .roster import Roster

RATE = WEIGHT / 2  # slower than the averages and the momentum through which it acts, or the loop would ring
WIDTH = 2  # a value of this many times the noise is a clear error: one batch in forty strays so far
SETTLING = 100  # steps after which the gains fall as 1 / steps (Robbins and Monro), to average the noise away
SETTLED = 16  # they fall by no more than this, since the multipliers must go on following the model
HORIZON = 300  # steps. A row that will arrive within them is not hurried: that would prune a model before it has learnt
PROGRESS = 0.9  # a violation that has fallen to this share is on its way
PATIENCE = 100  # steps of full pressure without progress, after which a row is pressed no harder
LEAST_PULL = 1e-8  # stands for a gradient of exactly zero: Adam's epsilon, below which it would not move


class Multipliers(NamedTuple):
    """One entry per slot."""

    integral: Array
    pull: Array  # the mean entry of the loss's gradient, on the parameters that move the row
    slope: Array  # the same of the row's own gradient, or 0 if it has not been measured
    probed: Array  # the step at which that was last tried, or 0
    mark: Array  # the violation when it last made progress
    pressed: Array  # steps of full pressure since then
    steps: Array  # batches that have had the row since any row had a unit

    @staticmethod
    def zeros(count: int) -> Multipliers:
        return Multipliers._make(np.zeros((len(Multipliers._fields), count)))

    @property
    def stuck(self) -> Array:
        return self.pressed >= PATIENCE

    def errors(self, averages: Averages, roster: Roster, lags: float = 2) -> Array:
        """The momentum delays a step's effect by another lag of the averages, so weights look that far ahead."""
        values = averages.forecast(lags) + roster.margins * averages.noise / np.sqrt(averages.counts + 1 / WEIGHT)
        widths = WIDTH * averages.noise * np.minimum(1 + self.steps / SETTLING, SETTLED)
        return np.asarray(values / (np.hypot(values, widths) + TINY))

    def units(self, averages: Averages) -> Array:
        """A row that has not been measured is taken to be like the others, each against the size of its values."""
        known = self.slope > 0
        units = self.pull / np.where(known, self.slope, 1)
        if known.all() or not known.any():
            return np.asarray(units)
        sizes = np.hypot(averages.mean, averages.deviation)
        typical = np.sort((units * sizes)[known])[(known.sum() - 1) // 2]
        return np.where(known, units, typical / np.where(sizes > 0, sizes, np.inf))

    def weights(self, averages: Averages, roster: Roster) -> Array:
        """Divided by each row's presence, so that it pulls by its multiplier in the mean.

        A row that is clearly slack has none, however large its integral has grown.
        """
        gains = np.maximum(self.units(averages), abs(self.integral))
        weights = self.integral + gains * self.errors(averages, roster)
        return np.asarray(np.where(roster.equality, weights, np.maximum(weights, 0)) / averages.presence)

    def integrated(self, averages: Averages, roster: Roster, present: Array, pace: float) -> Multipliers:
        """`pace` is the learning rate against its largest. Noise in a row's gradient makes its unit too small by
        an unknown factor, so the multiplier of a noisy row also grows by a share of itself."""
        errors, units, equality = self.errors(averages, roster, 1), self.units(averages), roster.equality
        violations = np.where(equality, averages.mean, np.maximum(averages.mean, 0))
        fallen = (violations * self.mark <= 0) | (abs(violations) < PROGRESS * abs(self.mark))
        drive = present * math.sqrt(pace) * errors / np.sqrt(averages.presence)
        drive *= fallen | ~self.stuck | (errors * self.integral < 0)
        # Beyond one unit the step is already spent on the row. Only what its present course leaves counts then.
        spent = (errors * self.integral > 0) & (abs(self.integral) > units)
        drive *= np.where(spent, averages.left_after(pace * HORIZON), 1)
        integral = self.integral + RATE * (units + (1 - averages.smoothness) * abs(self.integral)) * drive
        return self._replace(
            integral=_netted(np.where(equality, integral, np.maximum(integral, 0)), averages, equality),
            mark=np.where(fallen, violations, self.mark),
            pressed=np.where(fallen, 0, self.pressed + abs(drive)),
            steps=self.steps + present,
        )

    def measured(self, slot: int, pull: float, slope: float, step: int) -> Multipliers:
        """With a probe's figures, which count as much as all earlier ones together.

        A row that makes no progress keeps its slope: at a minimum of the violation its unit would be infinite.
        """
        pulls, slopes, probed = self.pull.copy(), self.slope.copy(), self.probed.copy()
        probed[slot] = step
        if math.isfinite(pull + slope) and slope > 0:
            weight = 0.5 if slopes[slot] else 1.0
            slope = max(slope, slopes[slot]) if self.pressed[slot] > 1 / WEIGHT else slope
            pulls[slot] += weight * ((pull or LEAST_PULL) - pulls[slot])
            slopes[slot] += weight * (slope - slopes[slot])
        return self._replace(pull=pulls, slope=slopes, probed=probed)


def _netted(integral: Array, averages: Averages, equality: Array) -> Array:
    """The two sides of a band cancel, so nothing would stop noise from raising both."""
    if np.count_nonzero(integral) < 2:
        return integral
    first, second = averages.mirrors()
    common = np.minimum(integral[first], integral[second]) * ~(equality[first] | equality[second])
    integral[first] -= common
    integral[second] = np.where(common > 0, (integral[second] - common).clip(min=0), integral[second])
    return integral
