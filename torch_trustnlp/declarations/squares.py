"""Declarations that let the optimizer take Gauss-Newton steps. They return ordinary tensors."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..closure.trace import DeclaredSquare, Samples, current_trace


def per_sample(fn: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """`torch.func.vmap(fn)(*tensors)`: `fn` takes one row of each tensor and uses the model as usual.

    Inside a closure it also lets the optimizer build these rows of the Jacobian all at once, by per-sample
    gradients, and tells the mini-batch method that the rows belong to this batch alone.
    """
    output: Tensor = torch.func.vmap(fn)(*tensors)
    if (trace := current_trace()) is not None and isinstance(output, Tensor):
        trace.samples.append(Samples(output, fn, tensors))
    return output


def mean_square(residuals: Tensor) -> Tensor:
    """`residuals.square().mean()`. In the loss of a closure it also gives the optimizer Gauss-Newton curvature."""
    if not isinstance(residuals, Tensor):
        raise TypeError(f"mean_square takes a tensor of residuals, not {type(residuals).__name__}")
    output = residuals.square().mean()
    if (trace := current_trace()) is None or not output.requires_grad:
        return output
    copy = output.clone()
    trace.squares.append(DeclaredSquare(output, residuals, copy.grad_fn))
    return copy
