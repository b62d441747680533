"""The sizes of a large problem's gradients, from a few products instead of a row for each constraint."""

from __future__ import annotations

import torch
from torch import Tensor

from ...linalg.arrays import largest, norm
from ...problem.problem import Point
from ..termination import Scales

PROBES = 4  # E (Jv)² is the squared length of each row; four draws give it within a factor of two or so
MORE_PROBES = 16  # where the rows of a block are in units that differ by more than that noise
MIXED_UNITS = 0.8  # the standard deviation of log(length) in such a block; noise alone gives 0.4


def row_lengths(point: Point) -> Tensor:
    """An estimate of the length of each constraint's gradient."""
    if not point.layout.size:
        return point.constraints
    squares = torch.stack([point.push(point.parameters.noise(seed)) for seed in range(PROBES)]).square().sum(0)
    if not any(_is_mixed(squares[block.rows].sqrt()) for block in point.layout.blocks):
        return (squares / PROBES).sqrt()
    for seed in range(PROBES, MORE_PROBES):
        squares += point.push(point.parameters.noise(seed)).square()
    return (squares / MORE_PROBES).sqrt()


def _is_mixed(lengths: Tensor) -> bool:
    logs = lengths[lengths > 0].log()
    return len(logs) > 1 and float(logs.std()) > MIXED_UNITS


def row_sizes(point: Point, lengths: Tensor) -> Tensor:
    """Positive units for the rows. A gradient may vanish by accident, so a row's value counts too."""
    sizes = torch.maximum(lengths.nan_to_num(0, 0, 0), 1e-2 * point.constraints.abs() / max(1.0, norm(point.x)))
    for block in point.layout.blocks:
        rows = sizes[block.rows]
        typical = torch.where(rows > 0, rows, torch.nan).nanmedian().nan_to_num(1.0) if len(rows) else rows
        spread = 1.2 if _is_mixed(rows) else 4.0  # rows this close to the median differ by noise, and share its size
        rows.copy_(torch.where(rows > 0, typical.clamp(rows / spread, rows * spread), typical))
    return sizes


def measured(point: Point, old: Scales, multipliers: Tensor | None) -> Scales:
    """`old` with the objective's gradient and the rounding measured here; that of the gradient only given multipliers.

    |J||x| and |H||x| are out of reach of products. x with random signs bounds them below, and so does x itself.
    """
    mixed, shifts, gradient_shift = point.x * point.parameters.noise(0).sign(), old.constraint_shifts, 0.0
    gradient = largest(point.gradient())
    if point.layout.size:
        shifts = (point.push(point.x).abs() + point.push(mixed).abs()).nan_to_num(0, 0, 0)
    # Huge multipliers inflate the Hessian; that must not pass for rounding and loosen the KKT test.
    if multipliers is not None and largest(multipliers * old.sizes) <= 1e3 * max(gradient, old.reference):
        far = point.eps**-0.4
        gradient_shift = largest(point.hessian(multipliers)(mixed.clamp(-far, far)).nan_to_num(0, 0, 0))
    return old._replace(gradient=gradient, gradient_shift=gradient_shift, constraint_shifts=shifts)
