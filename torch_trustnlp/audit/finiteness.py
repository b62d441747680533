"""Errors that name the value or the gradient which is NaN or infinite."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..closure.graph import first_to_fail
from ..problem.problem import PROBE_LENGTH, Point


def require_finite(point: Point, *, allow_missing_rows: bool) -> None:
    """Raise, naming the first value that is NaN or infinite."""
    if not math.isfinite(point.objective):
        name, value = "the loss", point.objective
    elif not allow_missing_rows and not point.finite:
        row = int((~point.constraints.isfinite()).nonzero()[0])
        name, value = f"constraint {point.layout.row_name(row)}", float(point.constraints[row])
    else:
        return
    cause = "Check the data and the initial values" if point.x.isfinite().all() else "So are some parameters"
    raise ValueError(f"{name} is {value} at the starting point, where it must be finite. {cause}")


def undifferentiable_start(point: Point) -> ValueError:
    """The error for a starting point with a gradient that is not finite."""
    return ValueError(f"{_nan_gradient(point, 'at the starting point')}, or start elsewhere")


def nan_gradient_ahead(point: Point, multipliers: Tensor) -> str | None:
    """What to tell a run that has stalled, if the gradient ceases to be finite just downhill of it."""
    slope, sizes = point.gradient(multipliers), point.x.abs().clamp(min=1)
    for length in (math.sqrt(point.eps), PROBE_LENGTH):
        x = point.x - length * sizes * slope.sign().nan_to_num(0)
        if (blocked := point.parameters.blocked(x, slope)) is not None:  # singular bounds are no fault
            x = torch.where(blocked, point.x, x)
        ahead = point.problem.evaluate(point.parameters.project(x))
        if ahead.finite and not ahead.gradient(torch.ones_like(multipliers)).isfinite().all():
            return _nan_gradient(ahead, "just beyond this point, where the values are finite")
    return None


def _nan_gradient(point: Point, place: str) -> str:
    name, ones = "the loss", torch.ones_like(point.constraints)
    if point.gradient().isfinite().all():
        name = "a constraint"
        if point.problem.ranks.size == 1:
            for block, tensor in zip(point.layout.blocks, point.outputs.tensors, strict=True):
                if not point.derivatives.pull([tensor], [torch.ones_like(tensor)]).isfinite().all():
                    name = f"constraint {block.name}"
                    break
    operation = first_to_fail([point.outputs.loss, point.outputs.constraints], lambda: point.gradient(ones))
    source = f", first in the backward pass of {operation}" if operation else ""
    return (
        f"the gradient of {name} is NaN or infinite {place}{source}. "
        "Look for sqrt, log, a division or a fractional power at 0, also in the unused branch of torch.where. "
        "Keep its argument away from there, for example by clamp"
    )
