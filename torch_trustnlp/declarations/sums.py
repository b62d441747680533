"""Sums over all the data, whether it is cut into chunks, spread over ranks, or both."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ..closure.randomness import RandomState
from ..closure.trace import Trace, current_trace, in_chunk
from ..torch_internals import tree_flatten, tree_unflatten

Chunk = TypeVar("Chunk")
Sums = TypeVar("Sums")


def data_sum(fn: Callable[[Chunk], Sums], chunks: Iterable[Chunk]) -> Sums:
    """The sum of `fn(chunk)` over all chunks, and over all ranks when the optimizer has a process group.

    `fn` returns a tensor, or a tuple, list or dict of tensors and numbers, in the same shapes for each chunk.
    `chunks` can be iterated again and again, like a list or a DataLoader. Inside a closure only one chunk's
    graph exists at a time: each derivative takes another pass over the chunks. Outside a closure this is the
    plain sum over this process's chunks.
    """
    if isinstance(chunks, Iterator):
        raise TypeError("data_sum passes over its chunks many times: give a list or a DataLoader, not an iterator")
    trace = current_trace()
    source = _Source(fn, chunks, trace)
    if trace is None or (isinstance(chunks, list | tuple) and len(chunks) == 1):
        total = sum(map(source.values, chunks))
    else:
        trace.chunked = True
        total = _Total.apply(source, *trace.parameters)  # type: ignore[no-untyped-call]
    if not source.templates:
        raise ValueError("data_sum got no chunks")
    assert isinstance(total, Tensor)
    return cast(Sums, source.restore(total if trace is None else trace.ranks.sum(total)))


class _Source:
    """`fn` as a map from a chunk to one flat vector, repeatable in later passes."""

    def __init__(self, fn: Callable[[Any], Any], chunks: Iterable[Any], trace: Trace | None) -> None:
        self._fn, self._chunks = fn, chunks
        self.parameters = [] if trace is None else trace.parameters
        device = torch.device("cpu") if trace is None else trace.parameters[0].device
        self._random = RandomState(device)
        self._autocast = device.type, torch.get_autocast_dtype(device.type), torch.is_autocast_enabled(device.type)
        self.templates: list[tuple[torch.Size, torch.dtype]] = []
        self._tree: Any = None

    def values(self, chunk: Any) -> Tensor:
        """In float64, so that neither long sums nor counts lose digits."""
        with in_chunk():
            leaves, tree = tree_flatten(self._fn(chunk))
        like = next((leaf for leaf in leaves if isinstance(leaf, Tensor) and leaf.is_floating_point()), None)
        if like is None:
            raise TypeError("the function given to data_sum must return at least one floating-point tensor")
        tensors = [leaf if isinstance(leaf, Tensor) else like.new_tensor(leaf) for leaf in leaves]
        templates = [(t.shape, t.dtype if t.is_floating_point() else like.dtype) for t in tensors]
        if self.templates and (templates != self.templates or tree != self._tree):
            before, now = ([tuple(shape) for shape, _ in t] for t in (self.templates, templates))
            raise ValueError(f"data_sum got shapes {before} from one chunk and {now} from another: sum over the rows")
        self.templates, self._tree = templates, tree
        # A product gets a cotangent of its own: view_as_real cannot take a slice that begins at an odd position.
        return torch.cat([t.reshape(-1).to(like.device, torch.float64) * 1 for t in tensors])

    def restore(self, total: Tensor) -> Any:
        parts = total.split([shape.numel() for shape, _ in self.templates])
        leaves = [part.view(shape).to(dtype) for part, (shape, dtype) in zip(parts, self.templates, strict=True)]
        return tree_unflatten(leaves, self._tree)

    def accumulate(self, term: Callable[[Tensor], Sequence[Tensor]], *, replay: bool = True) -> tuple[Tensor, ...]:
        """Sum `term(values)` over the chunks, under the randomness and autocast of the first pass."""

        def one(chunk: Any) -> list[Tensor]:
            with torch.autocast(*self._autocast) if self._autocast[2] else nullcontext():
                values = self.values(chunk)
            return [part.detach() for part in term(values)]

        totals: list[Tensor] = []
        with self._random.replay() if replay else nullcontext(), torch.enable_grad():
            for parts in map(one, self._chunks):
                totals = [a + b for a, b in zip(totals, parts, strict=True)] if totals else parts
        if not totals:
            raise ValueError("data_sum got no chunks; they must come again each time they are iterated")
        return tuple(totals)


def _gradients(scalar: Tensor, inputs: Sequence[Tensor], *, create_graph: bool = False) -> Sequence[Tensor]:
    if not scalar.requires_grad:
        return [torch.zeros_like(tensor) for tensor in inputs]
    # The graph is retained because `fn` may use tensors that the closure computed outside it.
    parts = torch.autograd.grad(scalar, inputs, retain_graph=True, create_graph=create_graph, materialize_grads=True)
    return [part.to_dense() for part in parts]


class _Total(torch.autograd.Function):
    """The sum, as a function of the parameters."""

    @staticmethod
    def forward(ctx: Any, source: _Source, *parameters: Tensor) -> Tensor:
        ctx.source = source
        return source.accumulate(lambda values: [values], replay=False)[0]

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        return None, *_Pullback.apply(ctx.source, cotangent, *ctx.source.parameters)  # type: ignore[no-untyped-call]


class _Pullback(torch.autograd.Function):
    """The sum's vector-Jacobian product. Its own backward pass gives Jacobian and Hessian products."""

    @staticmethod
    def forward(ctx: Any, source: _Source, cotangent: Tensor, *parameters: Tensor) -> tuple[Tensor, ...]:
        weights = cotangent.detach()
        ctx.source, ctx.weights = source, weights
        return source.accumulate(lambda values: _gradients(values @ weights, source.parameters))

    @staticmethod
    def backward(ctx: Any, *directions: Tensor) -> tuple[Tensor | None, ...]:
        source, weights = ctx.source, ctx.weights.clone().requires_grad_()

        def term(values: Tensor) -> Sequence[Tensor]:
            gradients = _gradients(values @ weights, source.parameters, create_graph=True)
            slope = torch.stack([(g * d).sum() for g, d in zip(gradients, directions, strict=True)]).sum()
            return _gradients(slope, [weights, *source.parameters])

        return None, *source.accumulate(term)
