"""The notes that declarations leave for the optimizer during a call of the closure.

The declarations return ordinary tensors with ordinary graphs. Gradients never depend on the notes, so no later
operation on such a tensor can make them wrong.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from ..torch_internals import in_transform, next_node_number
from .ranks import Ranks
from .smoothing import Smoothing


class Samples(NamedTuple):
    """A call of `per_sample`."""

    output: Tensor
    function: Callable[..., Tensor]
    tensors: tuple[Tensor, ...]


class DeclaredSquare(NamedTuple):
    """A call of `mean_square`."""

    output: Tensor  # the caller has a copy, which `loss += ...` may turn into something else
    residuals: Tensor
    copied: object  # that copy's node in the graph


@dataclass
class Trace:
    """The notes from one call of the closure."""

    parameters: list[Tensor]
    ranks: Ranks
    samples: list[Samples] = field(default_factory=list)
    squares: list[DeclaredSquare] = field(default_factory=list)
    proxied: bool = False  # whether some values do not follow their derivatives
    chunked: bool = False
    plain: bool = False  # whether fused attention and recurrent kernels were off
    smoothing: Smoothing | None = None  # if the closure's kinks were rounded
    first_node: int = field(default_factory=next_node_number)  # of those that this call records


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
    return None if _IN_CHUNK.get() or in_transform() else _TRACE.get()
