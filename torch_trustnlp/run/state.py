"""What is carried from one step to the next."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from torch import Tensor

from ..closure.ledger import Ledger
from ..closure.outputs import Layout
from ..kkt.conditions import Assessment
from ..linalg.arrays import largest, peak, to_host_together
from ..regions.kept import Kept
from ..result import Record, WorstPoint
from ..solvers.interface import State
from ..solvers.iteration import Outcome

HISTORY = 1000  # records kept, so that a run of any length holds the same memory
UNSETTLED = 64  # records that may be incomplete, when nobody reads them


@dataclass(frozen=True)
class Run:
    """Everything that outlives a step. A step builds a new one, so a failed step leaves the old one whole.

    A record's largest multiplier is not worth a wait for the device. Those of the last records stay there, in
    `unsettled`, until the history is read through `settled`.
    """

    signature: list[list[int]] = field(default_factory=list)
    layout: Layout | None = None
    state: State | None = None
    ledger: Ledger = field(default_factory=Ledger)
    current: Assessment | None = None
    best: Assessment | None = None
    iterations: int = 0
    changes: int = 0
    fingerprint: tuple[float, ...] = ()
    history: tuple[Record, ...] = ()
    unsettled: tuple[Tensor, ...] = ()
    regions: tuple[Kept, ...] = ()
    worst_at_best: tuple[WorstPoint, ...] = ()

    def recorded(self, outcome: Outcome, seconds: float) -> Run:
        """With the record of an accepted step."""
        assert self.state is not None
        assert outcome.step is not None
        assessment, multipliers = outcome.assessment, outcome.assessment.multipliers
        at_hand = multipliers.is_cpu and not self.unsettled
        record = Record(
            iteration=self.iterations + 1,
            objective=assessment.objective,
            violation=assessment.violation,
            optimality=assessment.optimality,
            radius=float(self.state.radius),
            step_norm=outcome.step.length,
            ratio=float(outcome.ratio),
            rejected=outcome.rejected,
            penalty=float(self.state.penalty),
            max_multiplier=largest(multipliers.detach().numpy()) if at_hand else 0.0,
            hessian=self.state.curvature,
            evaluations=self.ledger.counts.evaluations,
            seconds=seconds,
        )
        history = self.history[1 - HISTORY :] + (record,)  # noqa: RUF005  (unpacking copies twice)
        unsettled = () if at_hand else (*self.unsettled, peak(multipliers))
        run = replace(self, iterations=record.iteration, history=history, unsettled=unsettled)
        return run.settled() if len(unsettled) >= UNSETTLED else run

    def of_rank(self, rank: int, ranks: int) -> Run:
        """For a run that another rank may have saved. All hold every row, and differ only in which are their own."""
        if self.layout is None:
            return self
        blocks = tuple(block.of_rank(rank, ranks) for block in self.layout.blocks)
        return replace(self, layout=replace(self.layout, blocks=blocks))

    def settled(self) -> Run:
        """With a complete history."""
        if not (count := len(self.unsettled)):
            return self
        pairs = zip(self.history[-count:], to_host_together(*self.unsettled), strict=True)
        records = [replace(record, max_multiplier=float(value)) for record, value in pairs]
        return replace(self, history=(*self.history[:-count], *records), unsettled=())
