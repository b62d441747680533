"""What is noticed about a closure, or parameters, that change between steps."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..audit.origin import audit
from ..audit.repeatability import same_values
from ..kkt.conditions import Assessment
from ..linalg.arrays import norm
from ..problem.problem import Point
from .state import Run

CHANGES_BEFORE_WARNING = 3  # steps in a row; one change is just a new phase of training
JITTER = 16.0  # how many times its rounding error a gradient may differ, as sums in another order do on a GPU


def reconcile(run: Run, point: Point) -> tuple[Run, bool]:
    """Fit the run to a new evaluation, and say whether that differs from where the last step ended."""
    signature, last = point.parameters.signature, run.current
    fits = run.layout is not None and run.layout.matches(point.layout)
    moved, other = True, False
    if last is not None and signature == run.signature:
        moved, change = point.compare(last.x, last.constraints)
        moved = point.problem.ranks.any(moved)
        other = not moved and not (fits and same_values(point, last.objective, change))
    changes = run.changes + 1 if other else 0
    if changes == CHANGES_BEFORE_WARNING:
        point.problem.warn_once(
            "changing closure",
            "the closure gives other values at the same parameters on every step, so each step treats it as a new "
            "problem. That is right if the constraints must hold for each one, as a limit on a policy's change must. "
            "For mini-batches or dropout there is stochastic=True, under which they hold only on average.",
        )
    if changes != run.changes or moved or other:
        run = replace(run, changes=changes, best=None if moved or other else run.best)
    if run.state is not None and fits and signature == run.signature:
        if other and changes == 1:
            audit(point)
        return run, moved or other
    audit(point)
    return replace(run, layout=point.layout, signature=signature, state=None, current=unassessed(point)), False


def fingerprint(point: Point) -> tuple[float, ...]:
    """What a verdict rests on besides the values: it stands only while the gradients, lr and bounds are the same."""
    return _marks(point, _mixed_gradient(point))


def rests_on(point: Point, marks: tuple[float, ...]) -> bool:
    """Whether `marks` is this point's fingerprint, but for the last bits of the gradients."""
    gradient = _mixed_gradient(point)
    now = _marks(point, gradient)
    if now[:2] + now[3:] != marks[:2] + marks[3:]:
        return False
    change = abs(now[2] - marks[2])  # about the length of the change in the gradient
    # Near a minimum the terms of a gradient cancel and its size says little of its error, which a second pull shows.
    return change <= JITTER * point.parameters.eps * norm(gradient) or change <= JITTER * norm(
        _mixed_gradient(point) - gradient
    )


def _mixed_gradient(point: Point) -> Tensor:
    return point.gradient(point.constraints.cos())


def _marks(point: Point, gradient: Tensor) -> tuple[float, ...]:
    parameters, noise = point.parameters, point.parameters.noise(0)
    parts = [gradient, *(bound.atan() for bound in parameters.bounds or ())]
    projections = point.fetch(*(noise @ part for part in parts))
    return float(parameters.lr == 0), float(parameters.has_zero_lr), *map(float, projections)


def unassessed(point: Point) -> Assessment:
    """What is known of a point from its values alone."""
    return Assessment(
        x=point.x,
        objective=point.objective,
        constraints=point.constraints,
        multipliers=torch.zeros_like(point.constraints),
        bound_forces=None,
        violation=point.violation,
        optimality=math.nan,
        feasible=False,
    )
