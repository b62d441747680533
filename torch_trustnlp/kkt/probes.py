"""The sizes of a large problem's derivatives, from a few products instead of a row for each constraint."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

from ..audit.finiteness import undifferentiable_start
from ..audit.origin import audit_flat_rows
from ..linalg.arrays import norm, normal_like
from ..problem.problem import Point
from .conditions import NEAR

PROBES = 4  # E (Jv)² is the squared length of each row; four draws give it within a factor of two or so
MORE_PROBES = 16  # where the rows of a block are in units that differ by more than that noise
MIXED_UNITS = 0.8  # the standard deviation of log(length) in such a block; noise alone gives 0.4
SPREAD, MORE_SPREAD = 4.0, 1.2  # rows this close to their block's median differ by the probes' noise, and share it


def probed(product: Callable[[Tensor], Tensor], sizes: Tensor, draws: int = 2) -> Tensor:
    """About |M| sizes, for the matrix M behind `product`: the length of each row of M diag(sizes)."""
    squares = (product(sizes * normal_like(sizes, seed)).double().square() for seed in range(draws))
    return (reduce(torch.add, squares) / draws).sqrt().nan_to_num(0, 0, 0)


def rates(point: Point) -> Callable[[Tensor], Tensor]:
    """Jv. A few rows are pulled, which costs less than pushes and needs no second derivative."""
    if point.layout.size > PROBES:
        return point.push
    rows = point.rows(point.outputs.constraints)
    return lambda vector: (rows @ vector).to(point.constraints.dtype)


def reaches(push: Callable[[Tensor], Tensor], sizes: Tensor) -> Tensor:
    """About |J| sizes. Terms of one sign add up, which random signs would miss."""
    return probed(push, sizes) + push(sizes).abs().nan_to_num(0, 0, 0)


def row_sizes(point: Point, push: Callable[[Tensor], Tensor]) -> Tensor:
    """Positive units for the rows at a start. A gradient may vanish by accident, so a row's value counts too."""
    if not point.layout.size:
        return point.constraints
    if not point.gradient(torch.ones_like(point.constraints), objective=False).isfinite().all():
        raise undifferentiable_start(point)
    lengths = probed(push, torch.ones_like(point.x), PROBES)
    if any(_is_mixed(lengths[block.rows]) for block in point.layout.blocks):
        lengths = _closer(point, push, lengths)
    audit_flat_rows(point, lengths == 0)
    sizes = torch.maximum(lengths, NEAR * point.constraints.abs() / max(1.0, norm(point.x)))
    for block in point.layout.blocks:
        rows = sizes[block.rows]
        typical = torch.where(rows > 0, rows, torch.nan).nanmedian().nan_to_num(1.0) if len(rows) else rows
        spread = MORE_SPREAD if _is_mixed(rows) else SPREAD
        rows.copy_(torch.where(rows > 0, typical.clamp(rows / spread, rows * spread), typical))
    return sizes


def _closer(point: Point, push: Callable[[Tensor], Tensor], lengths: Tensor) -> Tensor:
    """The `lengths` of the first probes, with the further ones."""
    derivatives, squares = point.derivatives, PROBES * lengths.square()
    batch = point.second_order and point.batches(MORE_PROBES)
    size = derivatives.batch_size(len(point.x)) if batch else 1
    for first in range(PROBES, MORE_PROBES, size):
        probes = torch.stack([normal_like(point.x, seed) for seed in range(first, min(first + size, MORE_PROBES))])
        squares += derivatives.each(push, probes, batch=batch).double().square().sum(0)
    return (squares / MORE_PROBES).sqrt().nan_to_num(0, 0, 0)


def _is_mixed(lengths: Tensor) -> bool:
    logs = lengths[lengths > 0].log()
    return len(logs) > 1 and float(logs.std()) > MIXED_UNITS
