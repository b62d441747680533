"""Whether a run on a network still gets anywhere. The KKT test alone would rarely end one."""

from __future__ import annotations

import math
from typing import NamedTuple

from ...kkt.conditions import Assessment
from ...options import Options

PATIENCE = 8  # attempts in a row that gain nothing
RECOVERIES = 4  # in a row that do not halve the KKT error
STRETCH, LEAST_STRETCH = 0.5, 300  # of the passes so far, and in passes: the work over which progress is judged
BETTER = 0.9  # an attempt that leaves this share of the least KKT error so far was not futile
INFEASIBLE = 1e30  # times the violation stands for the KKT error, so that any feasible point is better
SLOW = 2e-3  # of the objective, or of its whole fall if that is less


class Mark(NamedTuple):
    """The least figures at feasible points."""

    work: int = 0
    objective: float = math.inf
    optimality: float = math.inf


class Progress(NamedTuple):
    work: int = 0  # in passes through the model
    futile: int = 0  # attempts since the last that gained something
    best: Mark = Mark()
    reviewed_at: Mark = Mark()
    is_slow: bool = False
    recoveries: int = 0
    recovery_error: float = math.inf

    @property
    def is_stuck(self) -> bool:
        return self.is_slow or self.futile >= PATIENCE

    def after(self, work: int, *, gained: bool) -> Progress:
        return self._replace(work=self.work + work + 1, futile=0 if gained else self.futile + 1)

    def given_up(self) -> Progress:
        return self._replace(futile=PATIENCE)

    def reviewed(self, assessment: Assessment, first_objective: float, options: Options, *, final: bool) -> Progress:
        """A run is slow once a stretch of work has not lowered the objective.

        Where that is `final`, because no better curvature is left, a run goes on for as long as each stretch halves
        `optimality`. A `tol` that was asked for is pursued however slowly.
        """
        objective, optimality, old = assessment.objective, assessment.optimality, self.reviewed_at
        best = Mark(self.work, min(self.best.objective, objective), min(self.best.optimality, optimality))
        progress = self._replace(best=best, futile=0 if optimality < BETTER * self.best.optimality else self.futile)
        if self.work < old.work + max(LEAST_STRETCH, STRETCH * old.work) or options.tol is not None:
            return progress
        flat = old.objective - best.objective <= SLOW * min(abs(objective), abs(first_objective - objective))
        spared = final and best.optimality <= old.optimality / 2
        return progress._replace(reviewed_at=best, is_slow=flat and not spared)

    def recovered(self, assessment: Assessment) -> Progress | None:
        """The progress after a change of course; None if too many have been in vain."""
        error = assessment.optimality if assessment.feasible else INFEASIBLE * assessment.violation
        recoveries = 1 if error < self.recovery_error / 2 else self.recoveries + 1
        if recoveries > RECOVERIES:
            return None
        return self._replace(
            futile=0, is_slow=False, recoveries=recoveries, recovery_error=min(error, self.recovery_error)
        )
