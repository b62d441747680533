"""Consecutive steps on one closure. They share evaluations, and each either completes or changes nothing."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

import numpy as np
import torch
from torch.distributed import ProcessGroup

from ..closure.caller import Closure
from ..closure.outputs import Layout
from ..closure.ranks import Ranks, RanksPartedError
from ..closure.wrappers import group_for, refuse_skipped_steps
from ..options import Options
from ..problem.clock import Clock
from ..problem.parameters import Parameters
from ..problem.problem import Point, Problem
from ..torch_internals import version_of
from .advance import Advance, advance
from .agreement import ATTEMPTS, ends_alike, nudged, rejoined
from .checkpoint import on_device
from .regions import keeper_for
from .state import Run

Work = Callable[[Run, Problem, Options, Point | None, Clock], Advance]


class Session:
    """The steps of one `solve`, or a single `step`. `parameters` gives the same object until the groups change."""

    def __init__(
        self, closure: Closure, parameters: Callable[[], Parameters], options: Options, group: ProcessGroup | None
    ) -> None:
        self.closure, self._current_parameters, self._options = closure, parameters, options
        self.deadline = math.inf  # a reading of time.perf_counter
        self._began = time.perf_counter()
        self._parameters = parameters()
        refuse_skipped_steps()
        self.ranks = Ranks(group_for(self._parameters.tensors, group), self._parameters.device)
        self._stepped = False
        self._known: Point | None = None
        self._layout: Layout | None = None
        self._versions: list[int] = []

    def step(self, run: Run, seconds: float, work: Work = advance) -> tuple[Advance, float]:
        """The step, and `seconds` plus its duration. After an exception the parameters are as they were."""
        # Ranks read different clocks, so none may give up a step on its own.
        clock = Clock(self.deadline if self.ranks.size == 1 else math.inf, seconds)
        known, parameters = self._reusable(run), self._parameters
        problem, run = self._problem(known), on_device(run, parameters.device)
        start, origin, attempt = run, problem.loaded, 1
        while True:
            try:
                return self._attempt(start, problem, known, clock, work), clock.seconds
            except BaseException as error:
                parameters.write(origin)
                if not isinstance(error, RanksPartedError) or attempt == ATTEMPTS:
                    raise
            start, known, problem = nudged(run, origin, parameters, attempt), None, self._problem(None)
            attempt += 1

    def close(self) -> None:
        """Release the graph, and let autograd know that graphs from before the steps are out of date."""
        self._known = None
        torch.autograd.graph.increment_version(self._parameters.tensors)

    def _problem(self, known: Point | None) -> Problem:
        budget = self._options.memory_budget
        problem = known.problem if known else Problem(self.closure, self._parameters, self.ranks, budget)
        problem.layout = self._layout
        return problem

    def _attempt(self, run: Run, problem: Problem, known: Point | None, clock: Clock, work: Work) -> Advance:
        time_left = 1 - (time.perf_counter() - self._began) / max(self.deadline - self._began, math.ulp(1))
        problem.caller.regions = keeper_for(run, problem, self._options, time_left)
        with self.ranks.together(), np.errstate(all="ignore"):  # overflow in a trial is a rejected step
            result = work(run, problem, self._options, known, clock)
            if not (alike := ends_alike(result.run, problem)):
                result = result._replace(run=rejoined(run, result.run, problem, clock.seconds))
        self._stepped = True
        if not self._options.stochastic:
            self._layout = problem.layout
            same_kernels = result.point.trace.plain == (result.run.ledger.kernels.choice != "fused")
            self._known = result.point if same_kernels and alike else None
        return result

    def _reusable(self, run: Run) -> Point | None:
        """The point at which the last step ended, unless a callback, a hook or the closure has changed anything."""
        known, self._known, versions = self._known, None, self._versions
        if self._stepped:
            self._parameters = self._current_parameters()
            self.ranks.device = self._parameters.device
        if self._options.stochastic:
            return None
        self._versions = [version_of(p) for p in self._parameters.tensors]
        valid = (
            known is not None
            and known.parameters is self._parameters
            and versions == self._versions
            and run.current is not None
            and run.ledger is known.problem.ledger
            and known.problem.effects.pure
        )
        return None if self._stepped and self.ranks.any(not valid) else known
