"""What one walk over an autograd graph tells: its size, what it reaches and whether it has hand-written parts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

DOUBTFUL = {"WeightNormInterfaceBackward0"}  # torch's own second derivative of this leaves out a term


class Survey(NamedTuple):
    elements: int  # in all intermediate tensors: a measure of the memory of one backward pass
    connected: list[bool]  # per output: whether any parameter feeds it
    custom: bool  # whether an operation takes part whose second derivative may be wrong silently


def survey(outputs: Sequence[Tensor], parameters: Sequence[Tensor]) -> Survey:
    wanted = set(parameters)
    reaches: dict[Any, bool] = {}
    elements, custom = 0, False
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
            custom |= isinstance(node, torch.autograd.function.BackwardCFunction) or node.name() in DOUBTFUL
            if node.name() == "CheckpointFunctionBackward":
                raise RuntimeError(
                    "reentrant activation checkpointing hides parameters from torch.autograd.grad: "
                    "pass use_reentrant=False to torch.utils.checkpoint.checkpoint"
                )
    return Survey(elements, [t in wanted or reaches.get(t.grad_fn, False) for t in outputs], custom)
