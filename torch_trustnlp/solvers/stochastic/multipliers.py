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

from ...linalg.arrays import TINY, Array
from .averages import WEIGHT, Averages
from .tracked_rows import TrackedRows

RATE = WEIGHT / 2  # slower than the averages and the momentum through which it acts, or the loop would ring
WIDTH = 2  # a value of this many times the noise is a clear error: one batch in forty strays so far
SETTLING = 100  # steps after which the gains fall as 1 / steps (Robbins and Monro), to average the noise away
SETTLED = 400  # steps after which they fall no further, since the multipliers must go on following the model
CALMED = 1500  # what a row that keeps swinging counts instead
HORIZON = 300  # steps. A row that will arrive within them is not hurried: that would prune a model before it has learnt
PROGRESS = 0.9  # a violation that has fallen to this share is on its way
PATIENCE = 100  # steps of full pressure without progress, after which a row is pressed no harder
LEAST_SHARE = 0.1  # of the loss's pull on the whole model, for a row whose parameters the loss leaves alone
LEAST_PULL = 1e-8  # stands for a gradient of exactly zero: Adam's epsilon, below which it would not move


class Multipliers(NamedTuple):
    """One entry per slot."""

    integral: Array
    force: Array  # the mean entry of the loss's gradient
    share: Array  # the same on the parameters that move the row, against `force`
    slope: Array  # the mean entry there of the row's own gradient, or 0 if it has not been measured
    probed: Array  # the step at which that was last tried, or 0
    probed_at: Array  # the size of the integral then
    mark: Array  # the violation when it last made progress
    pressed: Array  # steps of full pressure since then
    steps: Array  # batches that have had the row, less those in which it was pressed in vain, and more if it rang

    @staticmethod
    def zeros(count: int) -> Multipliers:
        return Multipliers._make(np.zeros((len(Multipliers._fields), count)))

    @property
    def stuck(self) -> Array:
        return self.pressed >= PATIENCE

    def errors(self, averages: Averages, tracked: TrackedRows, *, ahead: bool = True) -> Array:
        """A settled row ends steadier, and gives up half a standard error of its margin, which has a price."""
        margins = np.maximum(tracked.margins - (self.steps >= SETTLED) / 2, 0)
        margins *= averages.noise / np.sqrt(averages.counts + 1 / WEIGHT)
        values = (averages.ahead if ahead else averages.now) + margins
        widths = WIDTH * averages.noise * (1 + self.steps / SETTLING)
        return np.asarray(values / (np.hypot(values, widths) + TINY))

    def units(self, averages: Averages) -> Array:
        """A row that has not been measured is taken to be like the others, each against the size of its values."""
        known = self.slope > 0
        units = self.force * self.share / np.where(known, self.slope, 1)
        if known.all() or not known.any():
            return np.asarray(units)
        sizes = np.hypot(averages.mean, averages.deviation)
        typical = np.sort((units * sizes)[known])[(known.sum() - 1) // 2]
        return np.asarray(np.where(known, units, typical / np.where(sizes > 0, sizes, np.inf)))

    def outgrown(self, averages: Averages) -> Array:
        """Above 1 where a multiplier has passed its unit and doubled: the loss may be pulling back harder by now."""
        return np.asarray(abs(self.integral) / (np.maximum(self.units(averages), 2 * self.probed_at) + TINY))

    def weights(self, averages: Averages, tracked: TrackedRows) -> Array:
        """Divided by each row's presence, so that it pulls by its multiplier in the mean.

        A row that is clearly slack has none, however large its integral has grown.
        """
        gains = np.maximum(self.units(averages), abs(self.integral))
        weights = self.integral + gains * self.errors(averages, tracked)
        return np.asarray(np.where(tracked.equality, weights, np.maximum(weights, 0)) / averages.presence)

    def integrated(self, averages: Averages, tracked: TrackedRows, present: Array, pace: float) -> Multipliers:
        """`pace` is the learning rate against its largest. Noise in a row's gradient makes its unit too small by
        an unknown factor, so the multiplier of a noisy row also grows by a share of itself."""
        errors, units, equality = self.errors(averages, tracked, ahead=False), self.units(averages), tracked.equality
        violations = np.where(equality, averages.mean, np.maximum(averages.mean, 0))
        fallen = (violations * self.mark <= 0) | (abs(violations) < PROGRESS * abs(self.mark))
        drive = present * math.sqrt(pace) * errors / np.sqrt(averages.presence)
        # Beyond one unit the step is already spent on the row. Only what its present course leaves counts then,
        # and less the longer it has made no progress.
        spent = (errors * self.integral > 0) & (abs(self.integral) > units)
        pressed = np.where(fallen, 0, self.pressed + abs(drive) * spent)
        drive *= np.where(spent, averages.left_after(pace * HORIZON) * np.maximum(1 - pressed / PATIENCE, 0), 1)
        # A row without noise is its own yardstick, so its swings last until the steps or the gains shrink.
        ringing = (pace >= 1) * (averages.counts > SETTLING) * averages.ringing * CALMED
        settling = np.where(pressed > 1 / WEIGHT, -1, (self.steps < SETTLED) + ringing)
        integral = self.integral + RATE * (units + (1 - averages.smoothness) * abs(self.integral)) * drive
        return self._replace(
            integral=_netted(np.where(equality, integral, np.maximum(integral, 0)), averages, equality),
            mark=np.where(fallen, violations, self.mark),
            pressed=pressed,
            steps=(self.steps + present * settling).clip(0, CALMED),
        )

    def measured(self, slot: int, pull: float, slope: float, force: float, step: int) -> Multipliers:
        """With a probe's figures, which count as much as all earlier ones together. A rise in the pull counts in full.

        `force` is the mean entry of the loss's gradient over the whole model. Every row's unit follows it: a loss that
        starts at its minimum pulls ever harder, and a row's own probe may be far off. A row that makes no progress
        keeps its slope, since at a minimum of the violation its unit would be infinite.
        """
        shares, slopes, probed, probed_at = map(np.copy, (self.share, self.slope, self.probed, self.probed_at))
        probed[slot], probed_at[slot] = step, abs(self.integral[slot])
        new = self._replace(probed=probed, probed_at=probed_at)
        if not slope > 0:
            return new
        if slopes[slot]:
            pull = _rising(shares[slot] * self.force[slot], pull)
            slope = (_rising if self.pressed[slot] > 1 / WEIGHT else _mean)(slope, slopes[slot])
        force = _rising(self.force.max(), force)
        shares[slot], slopes[slot] = max(pull / force, LEAST_SHARE) if force else 1.0, slope
        return new._replace(share=shares, slope=slopes, force=np.full_like(shares, force or LEAST_PULL))


def _mean(first: float, second: float) -> float:
    return (first + second) / 2


def _rising(first: float, second: float) -> float:
    """Their mean, or the second if it is the larger."""
    return max(second, _mean(first, second))


def _netted(integral: Array, averages: Averages, equality: Array) -> Array:
    """The two sides of a band cancel, so nothing would stop noise from raising both."""
    if np.count_nonzero(integral) < 2:
        return integral
    first, second = averages.mirrors()
    common = np.minimum(integral[first], integral[second]) * ~(equality[first] | equality[second])
    integral[first] -= common
    integral[second] = np.where(common > 0, (integral[second] - common).clip(min=0), integral[second])
    return integral
