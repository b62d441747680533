"""What ends a call of `solve` other than a verdict."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import NamedTuple

from ..closure.ranks import Ranks
from ..options import require_number
from ..result import Record, Status

Callback = Callable[[Record], object]

DEFAULT_MAX_ITER = 10_000  # so that a run which cannot end by itself still returns


class Limits(NamedTuple):
    max_iter: int | None
    max_time: float | None
    steps: float
    deadline: float

    @staticmethod
    def checked(max_iter: int | None, max_time: float | None, callback: Callback | None) -> Limits:
        """The time counts from now."""
        steps = math.inf if max_iter is None else require_number("max_iter", max_iter, 0)
        seconds = math.inf if max_time in (None, math.inf) else require_number("max_time", max_time, 0)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of one record, not {callback!r}")
        return Limits(max_iter, max_time, steps, time.perf_counter() + seconds)

    def reached(self, taken: int, stop: bool, ranks: Ranks) -> Status | None:
        """The same answer on every rank."""
        if ranks.any(stop):
            return Status.STOPPED
        if taken >= self.steps:
            return Status.MAX_ITER
        return Status.MAX_TIME if ranks.any(time.perf_counter() >= self.deadline) else None

    def reason(self, status: Status) -> str:
        return {
            Status.STOPPED: "The callback stopped the run",
            Status.MAX_ITER: f"The limit max_iter={self.max_iter} was reached",
            Status.MAX_TIME: f"The limit max_time={self.max_time} s was reached",
        }[status]
