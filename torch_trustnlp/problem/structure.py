"""Structure that a closure declares.

The declarations return ordinary tensors with ordinary graphs, and only leave a note for the optimizer.
Gradients never depend on the notes, so no later operation on such a tensor can make them wrong.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from .parameters import Parameters
from .ranks import Ranks


class Samples(NamedTuple):
    """A call of `per_sample`."""

    output: Tensor
    function: Callable[..., Tensor]
    tensors: tuple[Tensor, ...]


class Square(NamedTuple):
    """A call of `mean_square`."""

    output: Tensor
    residuals: Tensor


@dataclass
class Trace:
    """The notes from one call of the closure."""

    parameters: Parameters
    ranks: Ranks
    samples: list[Samples] = field(default_factory=list)
    squares: list[Square] = field(default_factory=list)
    chunked: bool = False


_TRACE: ContextVar[Trace | None] = ContextVar("torch_trustnlp_trace", default=None)


@contextmanager
def tracing(trace: Trace | None) -> Iterator[None]:
    token = _TRACE.set(trace)
    try:
        yield
    finally:
        _TRACE.reset(token)


def current_trace() -> Trace | None:
    """The trace of the running closure. Under a torch.func transform there is none: its tensors must not escape."""
    return None if torch._C._are_functorch_transforms_active() else _TRACE.get()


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
    if (trace := current_trace()) is not None and output.requires_grad:
        trace.squares.append(Square(output, residuals))
    return output
