"""The sums of squares in a loss, read from its graph."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..closure.graph import children, walk
from ..torch_internals import saved_by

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
    ends = (node for node in walk([loss], lambda node: children(node) * _is_linear(node)) if not _is_linear(node))
    found = list(map(_square, ends))
    terms = [term for term in found if term and term.residuals.grad_fn and term.residuals.is_floating_point()]
    return Squares(terms, len(terms) == len(found))


def _is_linear(node: Any) -> bool:
    if (name := node.name()).startswith("MulBackward"):
        return sum(child is not None for child in children(node)) == 1
    if name in ("DivBackward0", "DivBackward1"):
        return not any(children(node)[1:])
    return bool(LINEAR.match(name))


def _square(node: Any) -> Square | None:
    name, edges = node.name(), node.next_functions
    if name == "MseLossBackward0":
        residuals = saved_by(node, "self") - saved_by(node, "target")
        return Square(node, residuals, 1 / max(1, residuals.numel()) if saved_by(node, "reduction") == MEAN else 1.0)
    if name in ("MulBackward0", "DotBackward0") and edges[0] == edges[1]:
        return Square(node, saved_by(node, "self"))
    if name != "PowBackward0" or saved_by(node, "exponent") != 2:
        return None
    base, below = saved_by(node, "self"), edges[0][0]
    is_length = below.name() == "LinalgVectorNormBackward0" and saved_by(below, "ord") == 2 and base.dim() == 0
    return Square(node, saved_by(below, "self") if is_length or below.name() == "AbsBackward0" else base)
