"""What one walk over an autograd graph tells: its size, what it reaches and whether it has hand-written parts."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

DOUBTFUL = {"WeightNormInterfaceBackward0"}  # torch's own second derivative of this leaves out a term
KINKS = re.compile(
    "(Abs|Relu|LeakyRelu|Prelu|Threshold|Hard[a-z]+|Clamp(Min|Max)?|F?[Mm](ax|in)(imum)?|Am(ax|in)|Aminmax|Where|Sort|Topk"
    "|Median|Norm|LinalgVectorNorm|Softshrink|MaxPool.*|Cumm(ax|in)|Cdist|Hypot"
    "|LinalgEigh?|LinalgSvd)(Kernel)?Backward"
)
FUSED = re.compile(".*AttentionBackward|ScaledDotProduct|(Cudnn|Miopen)Rnn")
PAIR_VIEWS = {"ViewAsRealBackward0", "ViewAsComplexBackward0"}
# Their results share the parameter's memory, so they follow its values wherever they were made.
VIEWS = re.compile(
    "(Alias|AsStrided|Conj|Diagonal|Expand|Permute|ReshapeAlias|Select|Slice|Split|SplitWithSizes|Squeeze|T|Transpose"
    "|Unbind|Unfold|UnsafeView|Unsqueeze|View|ViewAsComplex|ViewAsReal)Backward"
)


class Survey(NamedTuple):
    elements: int  # in all intermediate tensors: a measure of the memory of one backward pass
    connected: list[bool]  # per output: whether any parameter feeds it
    custom: bool  # whether an operation takes part whose second derivative may be wrong silently
    complex_pairs: bool  # whether pairs of real numbers are viewed as complex ones, or the reverse
    kinks: bool  # whether an operation takes part that has one
    computed: list[Any]  # the nodes that compute new values from the parameters


def survey(outputs: Sequence[Tensor], parameters: Sequence[Tensor]) -> Survey:
    wanted = set(parameters)
    reaches: dict[Any, bool] = {}
    elements, custom, pairs = 0, False, False
    stack: list[tuple[Any, list[Any] | None]] = [(t.grad_fn, None) for t in outputs if t.grad_fn is not None]
    while stack:
        node, children = stack.pop()
        if children is not None:
            reaches[node] = getattr(node, "variable", None) in wanted or any(reaches[child] for child in children)
        elif node not in reaches:
            reaches[node] = False
            children = [child for child, _ in node.next_functions if child is not None]
            stack += [(node, children), *((child, None) for child in children)]
            elements += sum(math.prod(output.shape) for output in getattr(node, "_input_metadata", ()))
            name = node.name()
            custom |= isinstance(node, torch.autograd.function.BackwardCFunction) or name in DOUBTFUL
            pairs |= name in PAIR_VIEWS
            if name == "CheckpointFunctionBackward":
                raise RuntimeError(
                    "reentrant activation checkpointing hides parameters from torch.autograd.grad: "
                    "pass use_reentrant=False to torch.utils.checkpoint.checkpoint"
                )
    connected = [t in wanted or reaches.get(t.grad_fn, False) for t in outputs]
    computed = [n for n, live in reaches.items() if live and not (hasattr(n, "variable") or VIEWS.match(n.name()))]
    return Survey(elements, connected, custom, pairs, any(KINKS.match(n.name()) for n in computed), computed)


def first_to_fail(outputs: Sequence[Tensor], pull: Callable[[], object]) -> str | None:
    """The operation whose backward pass, in `pull`, is the first to give NaN or infinity."""
    failed: list[str] = []

    def watch(name: str, results: tuple[Tensor | None, ...], _: object) -> None:
        if not all(part is None or part.to_dense().isfinite().all() for part in results):
            failed.append(name.partition("Backward")[0])

    with ExitStack() as hooks:
        for node in _nodes(outputs):
            hooks.enter_context(node.register_hook(partial(watch, node.name())))
        pull()
    return failed[0] if failed else None


def _nodes(outputs: Sequence[Tensor]) -> Iterator[Any]:
    seen: set[Any] = set()
    stack: list[Any] = [output.grad_fn for output in outputs]
    while stack:
        if (node := stack.pop()) is not None and node not in seen:
            yield node
            seen.add(node)
            stack += [child for child, _ in node.next_functions]


def has_fused_kernel(outputs: Sequence[Tensor]) -> bool:
    """Whether fused attention or cuDNN's recurrent kernel lies behind them. Neither has a second derivative."""
    return any(FUSED.match(node.name()) for node in _nodes(outputs))


def align_pairs(outputs: Sequence[Tensor]) -> None:
    """Give each `view_as_real` behind `outputs` a copy of its cotangent. A node is visited once in its life.

    Its backward pass views the cotangent as complex numbers, which fails for a slice of a flat vector that begins
    at an odd position.
    """
    stack: list[Any] = [output.grad_fn for output in outputs]
    while stack:
        node = stack.pop()
        if node is not None and node.next_functions and __name__ not in node.metadata:
            node.metadata[__name__] = True
            if node.name() == "ViewAsRealBackward0":
                node.register_prehook(_copied)
            stack += [child for child, _ in node.next_functions]


def _copied(cotangents: tuple[Tensor | None, ...]) -> tuple[Tensor | None, ...]:
    return tuple(None if u is None else u.clone(memory_format=torch.contiguous_format) for u in cotangents)
