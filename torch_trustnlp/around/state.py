"""What a run around another optimizer carries from step to step, and its report."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..closure.ledger import Ledger
from ..closure.outputs import Layout
from ..kkt.conditions import Assessment, Verdict
from ..linalg.arrays import largest
from ..result import Record, Result, Status
from ..run.state import HISTORY, Run
from ..run.summary import summarise
from ..solvers.stochastic.tracking import Tracking
from .gradients import Gradients

ROUTE = "around"


@dataclass(frozen=True, kw_only=True)
class AroundState:
    tracking: Tracking = field(default_factory=Tracking.empty)
    ledger: Ledger = field(default_factory=Ledger)
    layout: Layout | None = None  # of the last batch
    objective: float = math.nan
    largest_lr: float = 0.0
    suspects: tuple[str, ...] = ()  # blocks with a row for each sample, which is right only if the samples stay
    history: tuple[Record, ...] = ()
    # A probe in progress.
    wants_loss: bool = True  # the loop's next gradient is to be the loss's, as its first one is anyway
    loss_gradient: Gradients | None = None
    slot: int | None = None  # the row whose gradient comes after the loss's, or whose `sums` are still on the device
    sums: Tensor | None = None

    def recorded(self, lr: float, seconds: float) -> AroundState:
        """With a step's record. The learning rate stands for the radius; what only the step knows is NaN."""
        record = Record(
            iteration=self.iterations + 1,
            objective=self.objective,
            violation=self.violation,
            optimality=math.nan,
            radius=lr,
            step_norm=math.nan,
            ratio=math.nan,
            rejected=0,
            penalty=0.0,
            max_multiplier=largest(self.tracking.multipliers.integral),
            hessian="",
            evaluations=self.ledger.counts.evaluations,
            seconds=seconds,
        )
        return replace(self, history=self.history[1 - HISTORY :] + (record,))  # noqa: RUF005  (unpacking copies twice)

    @property
    def iterations(self) -> int:
        return self.history[-1].iteration if self.history else 0

    @property
    def violation(self) -> float:
        values = self.tracking.averages.now
        return largest(np.where(self.tracking.tracked.equality, values, np.maximum(values, 0)))

    def result(
        self, tensors: Sequence[Tensor], stop: Verdict | None, seconds: float, extras: tuple[Any, ...]
    ) -> Result:
        if self.layout is None:
            return Result()
        tracking, layout = self.tracking, self.layout
        values, multipliers = (
            torch.from_numpy(tracking.tracked.by_row(layout, figures)).to(tensors[0].device, _widest(layout))
            for figures in (tracking.averages.now, tracking.multipliers.integral)
        )
        current = Assessment(values[:0], self.objective, values, multipliers, None, self.violation, math.nan, False)
        message = stop.message if stop else f"The last batches had a violation of {self.violation:.1e}."
        if complaint := tracking.complaint:
            message += f" The {complaint}"
        run = Run(layout=layout, ledger=self.ledger, current=current, iterations=self.iterations, history=self.history)
        result = summarise(run, tensors, Verdict(stop.status if stop else Status.RUNNING, message), seconds, extras)
        return replace(result, route=ROUTE, matrix_free=True, lower_multipliers=None, upper_multipliers=None)


def _widest(layout: Layout) -> torch.dtype:
    """Not every device has float64."""
    return torch.float64 if any(block.dtype is torch.float64 for block in layout.blocks) else torch.float32
