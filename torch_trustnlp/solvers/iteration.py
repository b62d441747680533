"""One iteration of Algorithm 2.1. Every solver runs through `iterate`."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..kkt.conditions import Assessment
from ..problem.problem import Point
from .interface import Solver, Step
from .radius import ACCEPTABLE

MAX_REJECTIONS = 60  # in a row: they shrink any radius by more than float64 resolves


class Outcome(NamedTuple):
    """Where an iteration ended. Without a `step` it ended where it began, with a verdict."""

    point: Point
    assessment: Assessment
    step: Step | None = None
    ratio: float = math.nan
    rejected: int = 0


def iterate(solver: Solver, point: Point) -> Outcome:
    """Take one accepted step from a point that has no verdict yet, or find that there is none to take."""
    state, rule = solver.state, solver.radius_rule
    rejected = in_a_row = 0
    while True:
        step = solver.propose(point) if in_a_row < MAX_REJECTIONS else None
        if step is None:
            if (final := solver.recover(point)) is not None:
                return Outcome(point, final, rejected=rejected)
            in_a_row = 0
            continue
        trial, ratio = _test(step, point)
        radius = state.radius
        if ratio >= ACCEPTABLE:
            state.radius = rule.after_acceptance(radius, step.length, ratio)
            if (successor := step.accept(trial)) is not None:
                return Outcome(successor, solver.assess(successor), step, ratio, rejected)
        if ratio >= ACCEPTABLE or not trial.finite:
            solver.failed(point, trial.x)
        state.radius = rule.after_rejection(radius, step.length)
        rejected, in_a_row = rejected + 1, in_a_row + 1
        del trial  # its graph is as large as the model's


def _test(step: Step, point: Point) -> tuple[Point, float]:
    """Evaluate a step, and its corrections for as long as they raise the ratio."""
    trial = step.evaluate(point)
    ratio = step.ratio(trial)
    while trial.finite and (x := step.corrected(trial, ratio)) is not None:
        candidate = point.problem.evaluate(x)
        if not (better := step.ratio(candidate)) > ratio:
            break
        trial, ratio = candidate, better
    return trial, ratio
