"""Multipliers of the tracked rows, by proportional and integral control of their running averages.

How far a multiplier moves its row depends on the curvature of the loss, which a batch does not show. So the rates
are relative: a multiplier changes by a share of itself, times its row's value over that value's root mean square.
No scale is left to tune, a conflict between rows cannot make it jump, and no row's gradient has to be stored.
A row's unit is the multiplier at which it pulls on its parameters as hard as the loss first pulled on all of them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...linalg.arrays import Array
from .averages import Averages

# An error begins to be clear at a slow average over root mean square of DOUBT, and is fully so PROOF beyond that.
# Noise gives 0.1, but a long run meets rarer draws of it and has more to lose: there the first becomes LATE_DOUBT.
DOUBT, LATE_DOUBT, PROOF = 0.15, 0.45, 0.25
MATURITY = 400  # batches, at which it is half way
# In the next two pairs, the first is for an error that may be noise and the second for a clear one.
RATE, CLEAR_RATE = 0.04, 0.06  # the share of itself that a multiplier moves in a step, one root mean square off
SEED, CLEAR_SEED = 0.3, 2.5  # units that are added to it for this, so that it can grow from 0
URGENCY = 0.1  # the power of the pace in CLEAR_RATE: noise is averaged away late in a run, but a violation is pursued
PROPORTIONAL = 17  # steps of integration that are applied at once, and not kept: this damps the loop
APPROACH = 400  # steps, at full pace: an error that would be gone in this many is falling fast enough
# A relative rate grows without limit as the error shrinks, so a row without noise would circle its boundary for ever.
CAUTION, FADING = 4, 0.01  # how much an overshoot counts in the row's size, and how fast it is forgotten
# Growth slows beyond this many units, by this power: the noise of long steps may be what keeps a row violated.
RESTRAINT, RESTRAINT_POWER = 5, 0.75
CEILING = 1e4  # units; beyond this the loss has no say in the step, so more could only wind up
PROBE_INTERVAL = 32  # steps between backward passes that measure a row again

TINY = np.finfo(float).tiny
SIDES = np.array([[1.0], [-1.0]])


class Multipliers(NamedTuple):
    """One entry per slot."""

    integral: Array  # the estimate of the multiplier
    applied: Array  # with the proportional term: what the next batch's row is weighted by
    swings: Array  # two rows: the fading peaks of the error above and below 0, beyond its noise
    slopes: Array  # the greatest size that the row's gradient has had in the metric, or 0
    probed: Array  # the step at which it was last measured, or 0

    @staticmethod
    def zeros(count: int) -> Multipliers:
        return Multipliers(np.zeros(count), np.zeros(count), np.zeros((2, count)), np.zeros(count), np.zeros(count))

    def updated(
        self, averages: Averages, margins: Array, present: Array, equality: Array, force: float, pace: float
    ) -> Multipliers:
        """`force` is the size of the loss's first gradients, and `pace` the trust region against its largest."""
        margins, lowest = margins * ~equality, np.where(equality, -np.inf, 0.0)
        error, size = averages.fast + margins, np.hypot(np.sqrt(averages.power), margins) + TINY
        doubt = LATE_DOUBT - (LATE_DOUBT - DOUBT) * MATURITY / (MATURITY + averages.counts)
        clear = _fraction((abs(averages.slow + margins) / size - doubt) / PROOF)
        units = force / np.where(self.slopes > 0, self.slopes, np.inf)
        load = abs(self.integral) * self.slopes / force  # in units
        ease = np.maximum((error * self.integral > 0) * load / RESTRAINT, 1) ** -RESTRAINT_POWER
        rates = RATE * pace + (CLEAR_RATE * pace**URGENCY * ease - RATE * pace) * clear
        peaks = (SIDES * error - averages.deviation) * (self.integral != 0)
        swings = np.maximum(self.swings * (1 - FADING * pace), peaks)
        base = abs(self.integral) + (SEED + (CLEAR_SEED - SEED) * clear) * units
        drive = base * error / (size + CAUTION * swings.min(0))
        # Pressing harder on a row that is on its way, and has a full unit behind it, is what winds a multiplier up.
        progress = -APPROACH * pace**2 * averages.velocities / np.where(error != 0, error, np.inf)
        held = clear * _fraction(progress) * np.minimum(load, 1)
        integral = self.integral + present * rates * (1 - held) * drive / np.sqrt(averages.presence)
        integral = _netted(np.maximum(integral, lowest), averages, equality)
        # All are scaled alike, so that rows in conflict keep their balance.
        integral /= max(1.0, (abs(integral) * self.slopes).max() / (CEILING * force))
        applied = np.maximum(integral + PROPORTIONAL * np.sqrt(RATE * rates) * drive, lowest)
        return Multipliers(integral, applied, swings, self.slopes, self.probed)

    def overload(self, force: float) -> float:
        """The largest multiplier against RESTRAINT of its units, or 1 if none is beyond that."""
        return max(1.0, float((abs(self.integral) * self.slopes).max(initial=0)) / (RESTRAINT * (force or 1.0)))

    def to_probe(self, values: Array, equality: Array, step: int) -> int | None:
        """The slot whose gradient is worth a backward pass on a batch with these values.

        Only a violated row is: where it is satisfied it may be flat, and would get a unit that is far too large.
        """
        pressing = np.isfinite(values) & (equality | (values > 0))
        if not pressing.any():
            return None
        slot = int(np.where(pressing, self.probed, np.inf).argmin())
        return slot if self.probed[slot] == 0 or step % PROBE_INTERVAL == 0 else None

    def with_slope(self, slot: int, slope: float, block: slice, step: int) -> Multipliers:
        """The rows of its `block` that have not been measured yet are taken to be as steep as the steepest."""
        slopes, probed = self.slopes.copy(), self.probed.copy()
        if slope > 0:
            slopes[block] = np.where(probed[block] > 0, slopes[block], np.maximum(slopes[block], slope))
            slopes[slot] = max(slope, self.slopes[slot] if probed[slot] else 0)
        probed[slot] = step
        return self._replace(slopes=slopes, probed=probed)


def _fraction(values: Array) -> Array:
    return np.asarray(np.minimum(np.maximum(values, 0), 1))


def _netted(integral: Array, averages: Averages, equality: Array) -> Array:
    """The two sides of a band cancel, and noise or their margins would raise both without end."""
    if np.count_nonzero(integral) < 2:
        return integral
    first, second = averages.mirrors()
    common = np.minimum(integral[first], integral[second]) * ~(equality[first] | equality[second])
    integral[first] -= common
    integral[second] = np.where(common > 0, (integral[second] - common).clip(min=0), integral[second])
    return integral
