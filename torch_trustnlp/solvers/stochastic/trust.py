"""The ratio test on mini-batches, which finds the length of the steps.

A step is tested on the batch that made it. At a well-tuned learning rate, curvature there undoes a tenth to a half
of the decrease that the gradient predicts, on networks of most kinds. So the radius is steered to a quarter.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ...linalg.arrays import EPS

UNDONE = 0.25  # the share of the predicted decrease that curvature may undo: 1 - η₂
SEARCH = 4.0  # the most that a test changes the radius. From a ratio of 1 - UNDONE this still descends
WEIGHT = 0.3  # of a test against the earlier ones, once the search is over, and its power in the radius
ARRIVAL = 15  # steps in which a search for feasibility aims to end: just over the lag of the momentum


class RatioTest(NamedTuple):
    """One step, on its own batch."""

    batch: int
    used: float  # the share of the radius that it took
    pace: float  # and of the longest step that the schedule has allowed
    predicted: float  # the change in the Lagrangian, to first order
    undone: float  # the second-order term
    remedied: float  # the change in the violated rows against their violation; infinite if there is none
    loss_rose: bool


class Trust(NamedTuple):
    """What the tests have shown. Sums are taken as if each step had used the whole of the present radius."""

    predicted: float = 0.0
    undone: float = 0.0
    ratio: float = 1.0  # of the last test
    tested: int = 0  # the batch on which it was taken
    searching: bool = True  # the radius is far from its size, so every step is tested
    restoring: bool = False  # the run left a minimum of the loss for a violated row, and has not yet reached it
    has_edge: bool = False  # a trial was not finite: the closure has a domain, so every step is tested from then on

    def after(self, test: RatioTest) -> tuple[Trust, float]:
        """With one more test, and the factor for the radius.

        The radius does not shrink for curvature that the schedule has already made room for. Nor may the loss's
        curvature hold back a restoration, whose multipliers grow only as the loss does: its steps are normal steps.
        """
        weight = 1.0 if self.searching else WEIGHT
        predicted = self.predicted + weight * (abs(test.predicted) - self.predicted)
        undone = self.undone + weight * (abs(test.undone) / test.used - self.undone)
        room = UNDONE * predicted / undone if undone else math.inf
        wanted, ratio = room if room > 1 else min(1.0, room / test.pace), 1 - UNDONE * test.used / (room + EPS)
        needed = test.used / (ARRIVAL * test.remedied + EPS)
        restoring = needed > 0 and (self.restoring or (self.searching and test.loss_rose and needed > 1 > room))
        if restoring and needed > wanted:
            wanted, ratio = needed, 1.0
        factor = min(SEARCH, max(1 / SEARCH, wanted**weight))
        searching = wanted > (math.sqrt(SEARCH) if self.searching else SEARCH**2)
        return Trust(predicted, undone * factor, ratio, test.batch, searching, restoring, self.has_edge), factor
