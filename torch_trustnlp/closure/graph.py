"""The walk over an autograd graph, and what it tells of size, reach, kinks and hand-written parts."""

from __future__ import annotations

import math
import re
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..torch_internals import output_shapes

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


def children(node: Any) -> list[Any]:
    """With None for each argument that needs no gradient."""
    return [child for child, _ in node.next_functions]


def walk(
    roots: Iterable[Any], onward: Callable[[Any], Iterable[Any]] = children, *, nearest_first: bool = False
) -> Iterator[Any]:
    """Each node once, from tensors or nodes. `onward` gives the nodes that the walk goes on to from one."""
    waiting = deque(root.grad_fn if isinstance(root, Tensor) else root for root in roots)
    take = waiting.popleft if nearest_first else waiting.pop
    seen: set[Any] = {None}
    while waiting:
        if (node := take()) not in seen:
            seen.add(node)
            yield node
            waiting.extend(onward(node))


def survey(outputs: Sequence[Tensor], parameters: Sequence[Tensor]) -> Survey:
    wanted, nodes, parents = set(parameters), list(walk(outputs)), defaultdict(list)
    if "CheckpointFunctionBackward" in (names := {node.name() for node in nodes}):
        raise RuntimeError(
            "reentrant activation checkpointing hides parameters from torch.autograd.grad: "
            "pass use_reentrant=False to torch.utils.checkpoint.checkpoint"
        )
    for node in nodes:
        for child in children(node):
            parents[child].append(node)
    live = set(walk((node for node in nodes if getattr(node, "variable", None) in wanted), parents.__getitem__))
    computed = [node for node in live if not (hasattr(node, "variable") or VIEWS.match(node.name()))]
    return Survey(
        elements=count_elements(nodes),
        connected=[output in wanted or output.grad_fn in live for output in outputs],
        custom=any(map(is_doubtful, nodes)),
        complex_pairs=not PAIR_VIEWS.isdisjoint(names),
        kinks=any(KINKS.match(node.name()) for node in computed),
        computed=computed,
    )


def count_elements(nodes: Iterable[Any]) -> int:
    return sum(math.prod(shape) for node in nodes for shape in output_shapes(node))


def is_doubtful(node: Any) -> bool:
    return isinstance(node, torch.autograd.function.BackwardCFunction) or node.name() in DOUBTFUL


def first_to_fail(outputs: Sequence[Tensor], pull: Callable[[], object]) -> str | None:
    """The operation whose backward pass, in `pull`, is the first to give NaN or infinity."""
    failed: list[str] = []

    def watch(name: str, results: tuple[Tensor | None, ...], _: object) -> None:
        if not all(part is None or part.to_dense().isfinite().all() for part in results):
            failed.append(name.partition("Backward")[0])

    with ExitStack() as hooks:
        for node in walk(outputs):
            hooks.enter_context(node.register_hook(partial(watch, node.name())))
        pull()
    return failed[0] if failed else None


def has_fused_kernel(outputs: Sequence[Tensor]) -> bool:
    """Whether fused attention or cuDNN's recurrent kernel lies behind them. Neither has a second derivative."""
    return any(FUSED.match(node.name()) for node in walk(outputs))


def align_pairs(outputs: Sequence[Tensor]) -> None:
    """Give each `view_as_real` behind `outputs` a copy of its cotangent. A node is visited once in its life.

    Its backward pass views the cotangent as complex numbers, which fails for a slice of a flat vector that begins
    at an odd position.
    """

    def is_new(node: Any) -> bool:
        return node is not None and bool(node.next_functions) and __name__ not in node.metadata

    for node in walk(filter(is_new, (t.grad_fn for t in outputs)), lambda node: filter(is_new, children(node))):
        node.metadata[__name__] = True
        if node.name() == "ViewAsRealBackward0":
            node.register_prehook(_copied)


def _copied(cotangents: tuple[Tensor | None, ...]) -> tuple[Tensor | None, ...]:
    return tuple(None if u is None else u.clone(memory_format=torch.contiguous_format) for u in cotangents)
