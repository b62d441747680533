"""The sums of squares in a loss, read from its graph."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

LINEAR = re.compile("(Add|Sum|Mean|Stack|Cat|Clone|ToCopy|View|UnsafeView|Reshape(Alias)?|Squeeze|Unsqueeze)Backward")
MEAN = 1  # torch's number for reduction="mean"


class Square(NamedTuple):
    """A node whose output is `scale` x the squares of `residuals`, or the sum of those."""

    node: Any
    residuals: Tensor
    scale: float = 1.0


class Squares(NamedTuple):
    terms: list[Square]
    alone: bool  # whether the loss has no other term

    def weights(self, loss: Tensor) -> list[Tensor]:
        """Of each residual in ½ Σ weight x residual². The pass ends at the squares, so it costs next to nothing."""
        edges: Any = [GradientEdge(term.node, 0) for term in self.terms]
        slopes = zip(self.terms, torch.autograd.grad(loss, edges, retain_graph=True), strict=True)
        return [(2 * t.scale * slope).clamp(min=0).expand(t.residuals.shape).reshape(-1) for t, slope in slopes]


def find_squares(loss: Tensor) -> Squares:
    """The squares that reach the loss through sums and constant factors alone. Weight decay is not among them."""
    terms, alone, seen = [], True, set()
    stack: list[Any] = [loss.grad_fn]
    while stack:
        if (node := stack.pop()) is None or node in seen:
            continue
        seen.add(node)
        children = [child for child, _ in node.next_functions]
        if _is_linear(node.name(), children):
            stack += children
        elif (term := _square(node)) is not None and term.residuals.grad_fn and term.residuals.is_floating_point():
            terms.append(term)
        else:
            alone = False
    return Squares(terms, alone)


def _is_linear(name: str, children: list[Any]) -> bool:
    if name.startswith("MulBackward"):
        return sum(child is not None for child in children) == 1
    if name in ("DivBackward0", "DivBackward1"):
        return not any(children[1:])
    return bool(LINEAR.match(name))


def _square(node: Any) -> Square | None:
    name, edges = node.name(), node.next_functions
    if name == "MseLossBackward0":
        residuals = node._saved_self - node._saved_target
        return Square(node, residuals, 1 / max(1, residuals.numel()) if node._saved_reduction == MEAN else 1.0)
    if name in ("MulBackward0", "DotBackward0") and edges[0] == edges[1]:
        return Square(node, node._saved_self)
    if name != "PowBackward0" or node._saved_exponent != 2:
        return None
    base, below = node._saved_self, edges[0][0]
    is_length = below.name() == "LinalgVectorNormBackward0" and below._saved_ord == 2 and base.dim() == 0
    return Square(node, below._saved_self if is_length or below.name() == "AbsBackward0" else base)
