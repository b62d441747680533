"""The time limit of `solve`, as the loops inside a step see it."""

from __future__ import annotations

import math
import time

GRACE = 0.5  # seconds: a step shorter than this is always finished, since giving it up saves nothing


class OutOfTimeError(Exception):
    """The step is given up. It is no RuntimeError, so no fallback takes it for a failed operation."""


class Clock:
    """Times one step. `deadline` is a reading of `time.perf_counter`."""

    def __init__(self, deadline: float = math.inf) -> None:
        self._started = time.perf_counter()
        self._limit = max(deadline, self._started + GRACE)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def check(self) -> None:
        if time.perf_counter() > self._limit:
            raise OutOfTimeError
