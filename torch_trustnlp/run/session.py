"""Consecutive steps on one closure. They share evaluations, and each either completes or changes nothing."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch.distributed import ProcessGroup

from ..options import Options
from ..problem.clock import Clock
from ..problem.outputs import Layout
from ..problem.parameters import Parameters
from ..problem.problem import Closure, Point, Problem
from ..problem.ranks import Ranks
from ..problem.wrappers import surrounding_group
from .advance import Advance, advance
from .checkpoint import on_device
from .state import Run

Work = Callable[[Run, Problem, Options, Point | None, Clock], Advance]


class Session:
    """The steps of one `solve`, or a single `step`. `parameters` gives the same object until the groups change."""

    def __init__(
        self, closure: Closure, parameters: Callable[[], Parameters], options: Options, group: ProcessGroup | None
    ) -> None:
        self.closure, self._current_parameters, self._options = closure, parameters, options
        self.deadline = math.inf  # a reading of time.perf_counter
        self._parameters = parameters()
        self.ranks = Ranks(group or surrounding_group(self._parameters.tensors), self._parameters.device)
        self._stepped = False
        self._known: Point | None = None
        self._layout: Layout | None = None
        self._versions: list[int] = []

    def step(self, run: Run, seconds: float, work: Work = advance) -> tuple[Advance, float]:
        """The step, and `seconds` plus its duration. After an exception the parameters are as they were."""
        # Ranks read different clocks, so none may give up a step on its own.
        clock = Clock(self.deadline if self.ranks.size == 1 else math.inf, seconds)
        known, parameters = self._reusable(run), self._parameters
        problem = known.problem if known else Problem(self.closure, parameters, self.ranks, self._options.memory_budget)
        problem.layout, origin = self._layout, problem.loaded
        try:
            with self.ranks.together(), np.errstate(all="ignore"):  # overflow in a trial is a rejected step
                result = work(on_device(run, parameters.device), problem, self._options, known, clock)
                drifted = not self.ranks.agree(problem.loaded)
                result = _rejoined(result) if drifted else result
        except BaseException:
            parameters.write(origin)
            raise
        self._stepped = True
        if not self._options.stochastic:
            self._layout = problem.layout
            same_kernels = (run.ledger.kernels == "fused") == (result.run.ledger.kernels == "fused")
            self._known = result.point if same_kernels and not drifted else None
        return result, clock.seconds

    def close(self) -> None:
        """Release the graph, and let autograd know that graphs from before the steps are out of date."""
        self._known = None
        torch.autograd.graph.increment_version(self._parameters.tensors)

    def _reusable(self, run: Run) -> Point | None:
        """The point at which the last step ended, unless a callback, a hook or the closure has changed anything."""
        known, self._known, versions = self._known, None, self._versions
        if self._stepped:
            self._parameters = self._current_parameters()
            self.ranks.device = self._parameters.device
        if self._options.stochastic:
            return None
        self._versions = [p._version for p in self._parameters.tensors]
        valid = (
            known is not None
            and known.parameters is self._parameters
            and versions == self._versions
            and run.current is not None
            and run.ledger is known.problem.ledger
            and known.problem.effects.pure
        )
        return None if self._stepped and self.ranks.any(not valid) else known


def _rejoined(result: Advance) -> Advance:
    """Rounding may differ between ranks, so all take the first one's parameters."""
    problem, run = result.point.problem, result.run
    assert run.current is not None
    problem.load(problem.ranks.first(problem.loaded))
    return result._replace(run=replace(run, current=replace(run.current, x=problem.loaded)))
