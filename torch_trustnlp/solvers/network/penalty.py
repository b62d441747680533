"""Step 7 on a network: the penalty, which plays the part of the radius.

A low penalty lets the tangential step cut across the curved feasible set, which is fast, and the normal steps then
give some of its gain back. So the penalty follows that share.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...linalg.arrays import TINY, Array, norm, upload
from ...problem.problem import Point
from ...problem.weights import is_differential

# Against what the objective may gain. From far outside, a low penalty would let the objective settle in a region
# that suits only itself. One that only shrinks the weights would switch a network off for good, before the rows
# have left the plateau on which it starts.
FIRST, FIRST_FAR, FIRST_NORM = 0.05, 4.0, 100.0
INWARDS = 0.99  # the net share of an objective's gradient that pulls towards 0: all of a norm's, little of a loss's
# What it may gain is about its value, as for any loss. A constant term could spoil that, so the guess stays within
# these multiples of the linear gain, which is far too high on a steep start and too low on a plateau.
LEAST_STAKES, MOST_STAKES = 0.02, 5.0
FAR = 0.5  # the length of the Cauchy step on the violation, from which on a start is far outside
UNTRAINED = 0.02  # a distance: from nearer, a step that switched the network off would end farther, and be rejected
DATA_FIRST = 10.0  # boundary values outweigh an equation by this much: it only carries them inwards
LOSS = 0.05  # the share of the tangential step's gain that feasibility should cost
LAG = 0.3  # what the new multipliers take back counts this much: they are needed anyway
HORIZON = 10  # the most updates of the multipliers to which that is extrapolated
LARGEST_CHANGE = 4.0  # in one step, as for a radius. It may fall by the square, since the gain falls fast at first
FAST = 0.3  # residuals that shrink to this share in one step need no higher penalty


class Account(NamedTuple):
    """What a step did to the merit function."""

    gain: float  # of the tangential step
    last_gain: float  # of its last round, under the present multipliers
    loss: float  # of the normal steps; infinite if they failed
    noise: float
    ratio: float  # of the merit test
    gained: bool  # whether the step, even if it is rejected, got anywhere
    gap: float = 0.0  # between objective and merit function at its end: rows are off their limits despite a multiplier


def next_penalty(penalty: float, residuals: Array, previous: Array | None, account: Account, length: float) -> float:
    """After a step of this `length`, given its and the last one's residuals as distances.

    Residuals that do not persist from one round to the next are the jitter of an unfinished minimisation. It holds
    about as much of the gain under any penalty, so it is a reason neither for a higher one nor against a lower one.
    Those that persist shrink by about the same share in each update of the multipliers, so what these have yet to take
    back is a geometric series.

    Penalties too low to be felt all act alike, so it neither falls through those while the rows are slack, nor climbs
    through them once one binds.
    """
    now = norm(residuals)
    if previous is None or not (before := norm(previous)):
        before, persisting, updates = now, now, 1.0
    else:
        persisting = max(0.0, float(residuals @ previous)) / before
        updates = 1 / max(1 / HORIZON, 1 - persisting / before)
    gain = max(account.gain, account.noise, TINY)
    lag = LAG * updates * penalty * persisting**2 / (account.last_gain or TINY)
    lost = (account.loss - penalty * now**2) / gain  # the penalty's own part is no reason for more
    least, most = max(lag, lost), max(lag, (account.loss + account.gap) / gain)
    if least > LOSS and not (persisting <= FAST * before and lost <= FAST):
        noticed = felt(min(account.loss, gain), now)  # a normal step that leaps may lose any amount
        return max(penalty * min(math.sqrt(least / LOSS), LARGEST_CHANGE), noticed)
    if most < LOSS and account.gain > account.noise and account.ratio >= 0:  # a rejection never widens the region
        return max(penalty * max(math.sqrt(most / LOSS), LARGEST_CHANGE**-2), min(penalty, felt(gain, length)))
    return penalty


def felt(stake: float, distance: float) -> float:
    """The least penalty under which a violation by this distance costs a share of what is at stake."""
    return LOSS * stake / distance / distance if distance else 0.0


def balanced(point: Point, trace: Tensor) -> float | None:
    """The penalty under which the rows that count bend the model as much as squares with this `trace` do.

    Otherwise the stiffer of the two leads into a trivial fit (Wang, Yu and Perdikaris, 2022).
    """
    split, share = point.layout.equalities, DATA_FIRST if is_differential(point) else 1.0
    penalty = share * float(trace) / max(1, split + int(np.count_nonzero(point.host_constraints[split:] > 0)))
    return penalty if 0 < penalty < math.inf else None


def first_penalty(point: Point, gradient: Tensor, sizes: Array) -> float:
    """For a loss with no squares to balance the rows against."""
    distance = norm((violations := point.host_violations) / sizes)
    linear = norm(gradient) * max(1.0, norm(point.x)) or abs(point.objective) or 1.0
    stakes = min(max(abs(point.objective), LEAST_STAKES * linear), MOST_STAKES * linear)
    if distance > UNTRAINED and point.layered and _is_norm(point.x, gradient):
        return FIRST_NORM * stakes / distance**2
    pull = norm(point.gradient(upload(violations / sizes**2, point.constraints), objective=False)) if distance else 0.0
    return (FIRST_FAR if distance**2 > FAR * pull else FIRST) * stakes / max(1.0, distance**2)


def _is_norm(x: Tensor, gradient: Tensor) -> bool:
    """Weights at 0, as in a new adapter, count against it: a loss on data may pull on those alone."""
    return bool(x.sign() @ gradient > INWARDS * gradient.abs().sum())
