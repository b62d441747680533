"""The time limit of `solve`, as the loops inside a step see it."""

from __future__ import annotations

import math
import time

GRACE = 0.5  # seconds: a step shorter than this is always finished, since giving it up saves nothing


class OutOfTimeError(Exception):
    """The step is given up. It is no RuntimeError, so no fallback takes it for a failed operation."""


class Clock:
    """Times one step. `deadline` is a reading of `time.perf_counter`, and `earlier` the seconds of earlier steps."""

    def __init__(self, deadline: float = math.inf, earlier: float = 0.0) -> None:
        now = time.perf_counter()
        self._started, self._limit = now - earlier, max(deadline, now + GRACE)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def check(self) -> None:
        if time.perf_counter() > self._limit:
            raise OutOfTimeError
