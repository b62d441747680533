"""Consecutive steps on one closure. They share evaluations, and each either completes or changes nothing."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch.distributed import ProcessGroup

from ..options import Options
from ..problem.clock import Clock
from ..problem.parameters import Group, Parameters
from ..problem.problem import Closure, Point, Problem
from ..problem.ranks import Ranks
from .advance import Advance, Run, advance, examine


class Session:
    """The steps of one `solve`, or a single `step`."""

    def __init__(self, closure: Closure, groups: list[Group], options: Options, group: ProcessGroup | None) -> None:
        self.closure, self._groups, self._options = closure, groups, options
        self.deadline = math.inf  # a reading of time.perf_counter
        self._parameters = Parameters(groups)
        self.ranks = Ranks(group, self._parameters.device)
        self._marks = self._mark()
        self._known: Point | None = None
        self._layout: Any = None

    def step(self, run: Run, seconds: float) -> tuple[Advance, float]:
        """The step, and `seconds` plus its duration. After an exception the parameters are as they were."""
        return self._do(lambda problem, known, clock: advance(run, problem, self._options, known, clock), run, seconds)

    def examine(self, run: Run, seconds: float) -> tuple[Advance, float]:
        """As `step`, without moving."""
        return self._do(lambda problem, _, clock: examine(run, problem, self._options, clock), run, seconds)

    def _do(
        self, work: Callable[[Problem, Point | None, Clock], Advance], run: Run, seconds: float
    ) -> tuple[Advance, float]:
        known, self._known = self._known, None
        if self.ranks.any((marks := self._mark()) != self._marks):  # a callback or a hook has stepped in
            self._parameters, self._marks, known = Parameters(self._groups), marks, None
        problem = (
            known.problem if known else Problem(self.closure, self._parameters, self.ranks, self._options.memory_budget)
        )
        problem.layout = None if self._options.stochastic else self._layout
        # Ranks read different clocks, so none may give up a step on its own.
        origin, clock = problem.loaded, Clock(self.deadline if self.ranks.size == 1 else math.inf)
        try:
            with self.ranks.together(), np.errstate(all="ignore"):  # overflow in a trial is a rejected step
                result = work(problem, known, clock)
                reusable = not self.ranks.any(self._options.stochastic or not problem.effects.pure)
        except BaseException:
            self._parameters.write(origin)
            raise
        self._known, self._layout = (result.point if reusable else None), problem.layout
        seconds += clock.seconds
        if result.run.iterations > run.iterations:
            history = (*result.run.history[:-1], replace(result.run.history[-1], seconds=seconds))
            result = result._replace(run=replace(result.run, history=history))
        return result, seconds

    def close(self) -> None:
        """Release the graph, and let autograd know that graphs from before the steps are out of date."""
        self._known = None
        torch.autograd.graph.increment_version(self._parameters.tensors)

    def _mark(self) -> list[object]:
        return [
            (
                float(group["lr"]),
                id(group["lower"]),
                id(group["upper"]),
                [(p._version, p.requires_grad) for p in group["params"]],
            )
            for group in self._groups
        ]
