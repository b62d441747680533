"""The search of each `for_all` that follows a full-batch step, and what it does to the step's figures and verdict."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..kkt.conditions import Assessment
from ..linalg.arrays import Array
from ..problem.problem import Point
from ..regions.kept import Order
from ..regions.slots import Slots
from ..solvers.interface import EvaluatedStep, Solver
from ..solvers.iteration import Outcome, iterate

MOST_ROUNDS = 12  # of mending and searching again, in one step
NO_WORSE = 1.1  # a violation that rises by less leaves a failure the same failure


def searched(solver: Solver, outcome: Outcome, *, stay: bool = False) -> Outcome:
    """The outcome on new points. Only a thorough search lets a verdict stand, or a point count as feasible."""
    slots = outcome.point.problem.caller.regions
    if not (isinstance(slots, Slots) and outcome.point.outputs.regions):
        return outcome
    verify = outcome.point.problem.ranks.any(slots.verify)
    thorough, rounds = stay or outcome.assessment.verdict is not None, 0
    while True:
        outcome, rounds = _exchanged(solver, outcome, thorough=thorough), rounds + 1
        reached = outcome.assessment
        if reached.verdict and thorough:
            return outcome
        may_move = not (stay or reached.verdict) and rounds < MOST_ROUNDS
        if may_move and (further := _further(solver, outcome, verify=verify)) is not None:
            outcome, thorough = further, further.assessment.verdict is not None
        elif not thorough and (verify or reached.verdict):
            thorough = True
        else:
            return outcome._replace(assessment=replace(reached, feasible=thorough and reached.feasible))


def search(point: Point, orders: list[Order]) -> Point:
    """The same x on new points. The search runs inside the closure, whose variables its functions may share."""
    slots = point.problem.caller.regions
    assert isinstance(slots, Slots)
    slots.orders = orders
    try:
        return point.problem.evaluate_start(point.x)
    finally:
        slots.orders = ()


def _exchanged(solver: Solver, outcome: Outcome, *, thorough: bool) -> Outcome:
    point, old = outcome.point, outcome.assessment
    curved = solver.uses_hessian and point.batchable
    new = search(point, [Order(thorough, pull, curved) for pull in _multipliers(point, old.multipliers)])
    moved = new.host_constraints != point.host_constraints
    if not moved.any():
        return outcome._replace(point=new)
    solver.exchange(new, moved)
    assessment = solver.assess(new)
    if old.verdict and not assessment.verdict and outcome.step is None and _stands(old, assessment, point, new, moved):
        assessment = replace(old, constraints=new.constraints, violation=new.violation)
    return outcome._replace(point=new, assessment=assessment)


def _multipliers(point: Point, multipliers: Tensor) -> list[Tensor | None]:
    """Those of each region's slots, through whatever the closure has done with its rows."""
    point.recorded().load()
    constraints, regions = point.outputs.constraints, point.outputs.regions
    if not constraints.requires_grad:
        return [None] * len(regions)
    pulls = torch.autograd.grad(constraints, regions, multipliers.to(constraints), retain_graph=True, allow_unused=True)
    return [None if pull is None else pull.reshape(len(pull), -1) for pull in pulls]


def _stands(old: Assessment, assessment: Assessment, point: Point, new: Point, moved: Array) -> bool:
    """Whether a verdict that was given because no step was left is as true on the new points."""
    blocks = [block.rows for block in new.layout.blocks if moved[block.rows].any()]
    before, after = (np.array([p.host_constraints[rows].max(initial=0) for rows in blocks]) for p in (point, new))
    return assessment.feasible or bool((after <= (1 if old.feasible else NO_WORSE) * before).all())


def _further(solver: Solver, outcome: Outcome, *, verify: bool) -> Outcome | None:
    """Mend what the search has found, or take the step that a verdict has kept from being taken."""
    point = outcome.point
    if (mended := solver.mended(point, asked=verify)) is not None:
        length = point.parameters.norm(mended.x - point.x)
        step = outcome.step or EvaluatedStep(mended.x, length, mended, 1.0, lambda reached: reached)
        return outcome._replace(point=mended, assessment=solver.assess(mended), step=step)
    return iterate(solver, point.recorded()) if outcome.step is None else None
