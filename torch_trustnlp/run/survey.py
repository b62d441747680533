"""The thorough search with which `solve` ends at a limit. It changes the report, and nothing that later steps use."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from ..options import Options
from ..problem.clock import Clock
from ..problem.problem import Point, Problem
from ..regions.kept import Order
from ..regions.slots import Slots
from .advance import Advance
from .state import Run


class _UndoError(Exception):
    """A step that fails leaves the generators and the modules' buffers as they were."""


def needs_survey(run: Run, options: Options) -> bool:
    """On mini-batches another call of the closure might use up a batch."""
    return not options.stochastic and not all(kept.worst.thorough for kept in run.regions)


def survey(run: Run, problem: Problem, options: Options, known: Point | None, clock: Clock) -> Advance:
    slots, current = problem.caller.regions, run.current
    assert isinstance(slots, Slots)
    assert current is not None
    problem.begin_step(run.ledger.copy())
    slots.orders = [Order(thorough=True)] * len(run.regions)
    with suppress(_UndoError), problem.effects.step():
        point = problem.evaluate_start(problem.loaded)
        raise _UndoError
    regions = tuple(old._replace(worst=new.worst) for old, new in zip(run.regions, slots.kept, strict=False))
    current = replace(current, violation=max(current.violation, point.violation))
    return Advance(replace(run, regions=regions, current=current), point, point.loss, point.outputs.extras)
