"""Reading the gradients that the loop's own backward pass leaves in the parameters.

No graph is pulled through twice, and no gradient is exchanged here. So whatever works in the loop works for a probe:
compiled graphs, checkpointing, DistributedDataParallel and sharded parameters.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from ..solvers.stochastic.tracking import SUMS, gradient_sums
from ..torch_internals import queue_callback

Gradients = list[Tensor | None]  # one for each parameter


def after_backward(callback: Callable[[], None]) -> None:
    """From a hook, call back once the pass has ended and the ranks have averaged it, but before any clipping.

    Their own callbacks are queued during the pass, so this one is queued from another, behind them.
    """
    queue_callback(lambda: queue_callback(callback))


def is_sharded(tensor: Tensor | None) -> bool:
    return hasattr(tensor, "full_tensor")


def are_cleared(parameters: Sequence[Tensor]) -> bool:
    """Sharded parameters do not show it: while they accumulate, their gradients are elsewhere."""
    return all(parameter.grad is None and not is_sharded(parameter) for parameter in parameters)


@torch.no_grad()
def scaled(parameters: Sequence[Tensor], factor: Tensor) -> Gradients:
    return [None if p.grad is None else p.grad * _beside(factor, p.grad) for p in parameters]


@torch.no_grad()
def add_scaled(parameters: Sequence[Tensor], gradients: Gradients, factor: Tensor) -> None:
    """This overwrites `gradients`."""
    for parameter, gradient in zip(parameters, gradients, strict=True):
        if gradient is not None:
            gradient.mul_(_beside(factor, gradient))
            parameter.grad = gradient if parameter.grad is None else parameter.grad.add_(gradient)


@torch.no_grad()
def sums(loss: Gradients, row: Gradients, like: Tensor, factor: Tensor | None = None) -> Tensor:
    """The `gradient_sums` of the loss's gradients and `factor` times a row's, on the device of `like`."""
    total = like.new_zeros(SUMS)
    for first, second in zip(loss, row, strict=False):  # a group may have been added between them
        a, b = (None if part is None else _magnitudes(part).to(like) for part in (first, second))
        if (either := a if b is None else b) is not None:
            b = torch.zeros_like(either) if b is None else b if factor is None else b.mul_(factor.abs())
            total = total + gradient_sums(torch.zeros_like(b) if a is None else a, b)
    return total


def _magnitudes(gradient: Tensor) -> Tensor:
    """As a new, dense vector. A sharded gradient is gathered, one parameter at a time."""
    whole: Tensor = cast(Any, gradient).full_tensor() if is_sharded(gradient) else gradient.to_dense()
    return whole.abs().flatten()


def _beside(number: Tensor, tensor: Tensor) -> Tensor:
    return number.to(tensor.device)
