"""The points of `for_all`, from a run to its step and back."""

from __future__ import annotations

from dataclasses import replace

from ..options import Options
from ..problem.problem import Point, Problem
from ..regions.keeper import Keeper
from ..regions.pool import Pool
from ..regions.slots import Slots
from .state import Run

VERIFIED = 16  # one step in so many: that then costs about as much as the quick searches between
CLOSING = 0.2  # the last share of a time limit, in which every step is verified because any may be the last


def keeper_for(run: Run, problem: Problem, options: Options, time_left: float) -> Keeper:
    """`time_left` is a share of the time limit."""
    parameters = problem.parameters
    if options.stochastic:
        return Pool(run.regions, parameters.tensors[0])
    slots = Slots(
        run.regions, parameters.tensors, problem.ranks, lambda: problem.effects.ran_layers(parameters.tensors)
    )
    slots.verify = time_left < CLOSING or (run.iterations + 1) % VERIFIED == 0
    return slots


def with_regions(run: Run, point: Point) -> Run:
    """At the end of a step, where `run.current` is that of `point`. A batch may leave the last regions out."""
    keeper = point.problem.caller.regions
    if not isinstance(keeper, Keeper) or not keeper.kept:
        return run
    regions = keeper.kept if isinstance(keeper, Pool) else keeper.kept[: len(point.outputs.regions)]
    worst = tuple(kept.worst for kept in regions) if run.best is run.current else run.worst_at_best
    return replace(run, regions=regions, worst_at_best=worst)
