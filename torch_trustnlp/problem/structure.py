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

    output: Tensor  # the caller has a copy, which `loss += ...` may turn into something else
    residuals: Tensor
    copied: object  # that copy's node in the graph


class Proxy(NamedTuple):
    """A call of `with_proxy`. One that ran on a chunk or on a sample leaves no tensors."""

    output: Tensor | None = None
    values: Tensor | None = None  # the proxy's own, detached


@dataclass
class Trace:
    """The notes from one call of the closure."""

    parameters: Parameters
    ranks: Ranks
    samples: list[Samples] = field(default_factory=list)
    squares: list[Square] = field(default_factory=list)
    proxied: list[Proxy] = field(default_factory=list)  # if any, some values do not follow their derivatives
    chunked: bool = False
    plain: bool = False  # whether fused attention and recurrent kernels were off


_TRACE: ContextVar[Trace | None] = ContextVar("torch_trustnlp_trace", default=None)
_IN_CHUNK: ContextVar[bool] = ContextVar("torch_trustnlp_in_chunk", default=False)


@contextmanager
def tracing(trace: Trace | None) -> Iterator[None]:
    outer_trace, outer_chunk = _TRACE.set(trace), _IN_CHUNK.set(False)
    try:
        yield
    finally:
        _IN_CHUNK.reset(outer_chunk)
        _TRACE.reset(outer_trace)


@contextmanager
def in_chunk() -> Iterator[None]:
    """One chunk of a `data_sum`. A note on its tensors would keep its graph alive."""
    token = _IN_CHUNK.set(True)
    try:
        yield
    finally:
        _IN_CHUNK.reset(token)


def enclosing_trace() -> Trace | None:
    """The trace of the running closure, for notes that hold no tensors."""
    return _TRACE.get()


def current_trace() -> Trace | None:
    """The same for notes that do. There is none in a chunk or a torch.func transform, whose tensors must not escape."""
    return None if _IN_CHUNK.get() or torch._C._are_functorch_transforms_active() else _TRACE.get()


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
    trace.squares.append(Square(output, residuals, copy.grad_fn))
    return copy
