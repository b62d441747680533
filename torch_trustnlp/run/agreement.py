"""Ranks on unlike hardware round differently. Each takes its own decisions, so they must be kept on one path.

Every evaluation is at the first rank's point, which keeps rounding from growing within a step. What is left is
handled here: a state that differs at the end of a step, and a decision that fell within rounding of its threshold.
"""

from __future__ import annotations

import io
from dataclasses import replace

import torch
from torch import Tensor

from ..closure.ranks import Ranks
from ..problem.parameters import Parameters
from ..problem.problem import Problem
from ..result import Status
from .schema import SCHEMA
from .state import HISTORY, Run

ATTEMPTS = 12  # at one step. A close decision falls alike on two ranks in about every second one


def ends_alike(run: Run, problem: Problem) -> bool:
    """Whether a step has left all ranks with the same point, verdict and figures."""
    if problem.ranks.size == 1:
        return True
    current, state = run.current, run.state
    assert current is not None
    figures: list[float] = [run.iterations, list(Status).index(current.verdict.status) if current.verdict else -1]
    figures += [current.optimality, *((state.radius, state.penalty) if state else ())]
    return problem.ranks.agree(problem.loaded, torch.tensor(figures, dtype=torch.float64, device="cpu"), last=True)


def rejoined(before: Run, after: Run, problem: Problem, seconds: float) -> Run:
    """The first rank's run after a step, and its parameters. The layout and the ledger are each rank's own."""
    ranks, after = problem.ranks, after.settled()
    news = after.history[-1:] if after.iterations > before.iterations else ()
    first = _from_first(replace(after, history=news), ranks)
    problem.load(ranks.first(problem.loaded))
    history = (*before.settled().history, *(replace(record, seconds=seconds) for record in first.history))
    return replace(first, layout=after.layout, ledger=after.ledger, history=history[-HISTORY:])


def nudged(run: Run, origin: Tensor, parameters: Parameters, attempt: int) -> Run:
    """Change the last place of the parameters that are free to move, so that the step is rounded anew."""
    x = origin * (1 + parameters.eps * parameters.noise(attempt).sign())
    if parameters.bounds is not None:
        x = torch.where((origin <= parameters.bounds[0]) | (origin >= parameters.bounds[1]), origin, x)
    if parameters.has_zero_lr:
        x = origin if parameters.relative_lr is None else torch.where(parameters.relative_lr > 0, x, origin)
    parameters.write(x := parameters.project(x))
    if run.current is None or run.signature != parameters.signature or not run.current.x.equal(origin):
        return run
    return replace(run, current=replace(run.current, x=x))


def _from_first(run: Run, ranks: Ranks) -> Run:
    file = io.BytesIO()
    if ranks.rank == 0:
        torch.save(SCHEMA.encode(run), file)
    data = torch.zeros(ranks.gather(file.tell())[0], dtype=torch.uint8, device="cpu")
    data.numpy()[: file.tell()] = memoryview(file.getvalue())
    file = io.BytesIO(ranks.sum(data.to(ranks.device)).cpu().numpy().tobytes())
    first: Run = SCHEMA.decode(torch.load(file, map_location="cpu", weights_only=True), ranks.device)
    return first
