"""The sizes of a large problem's gradients, from a few products instead of a row for each constraint."""

from __future__ import annotations

import torch
from torch import Tensor

from ...linalg.arrays import largest, norm
from ...problem.problem import Point
from ..termination import Scales

PROBES = 4  # E (Jv)² is the squared length of each row; four draws give it within a factor of two or so
SPREAD = 4.0  # rows within this factor of their block's median share its size, which removes that noise


def row_lengths(point: Point) -> Tensor:
    """An estimate of the length of each constraint's gradient."""
    if not point.layout.size:
        return point.constraints
    return torch.stack([point.push(point.parameters.noise(seed)) for seed in range(PROBES)]).square().mean(0).sqrt()


def row_sizes(point: Point, lengths: Tensor) -> Tensor:
    """Positive units for the rows. A gradient may vanish by accident, so a row's value counts too."""
    sizes = torch.maximum(lengths.nan_to_num(0, 0, 0), 1e-2 * point.constraints.abs() / max(1.0, norm(point.x)))
    for block in point.layout.blocks:
        rows = sizes[block.rows]
        typical = torch.where(rows > 0, rows, torch.nan).nanmedian().nan_to_num(1.0) if len(rows) else rows
        rows.copy_(torch.where(rows > 0, typical.clamp(rows / SPREAD, rows * SPREAD), typical))
    return sizes


def measured(point: Point, old: Scales) -> Scales:
    """`old` with the objective's gradient and the constraints' rounding measured at this point."""
    shifts = old.constraint_shifts
    if point.layout.size:
        # |J||x| is out of reach of products. These two bound it below, for entries of one sign and of mixed signs.
        mixed = point.x * point.parameters.noise(0).sign()
        shifts = (point.push(point.x).abs() + point.push(mixed).abs()).nan_to_num(0, 0, 0)
    return old._replace(gradient=largest(point.gradient()), constraint_shifts=shifts)
