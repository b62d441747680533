"""The scalars that are differentiated: sums of a batch's loss and rows."""

from __future__ import annotations

import torch
from torch import Tensor

from ..closure.outputs import Outputs
from ..linalg.arrays import Array, upload
from ..solvers.stochastic.missing import contain_missing_rows


def weighted(outputs: Outputs, weights: Array, *, with_loss: bool, distributed: bool) -> Tensor:
    """A new tensor, in which rows that are not finite count for nothing.

    What has no weight is left out, which spares its backward pass and keeps the loss's gradient exact. Between ranks
    it stays in, times zero: they exchange a parameter's gradient only if every one of them has reached it.
    """
    loss, rows = outputs.loss * float(with_loss), outputs.constraints
    if with_loss and not (weights.any() or distributed):
        return loss
    if not (rows.is_cpu and rows.isfinite().all()):
        contain_missing_rows(rows)
        rows = rows.nan_to_num(0, 0, 0)
    rows = rows.to(torch.promote_types(rows.dtype, torch.float32))
    total = (upload(weights, rows) * rows).sum()
    return total + loss if with_loss or distributed or not total.requires_grad else total


def with_gradient(value: Tensor, source: Tensor) -> Tensor:
    """`value`, with the gradient of `source`."""
    return value.detach() + (source - source.detach())
