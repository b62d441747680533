"""The sums of squares in a loss, read from its graph.

Huber's loss, and the root or logarithm of a sum, are concave in the squares. The tangent is a weighted sum of them that
lies above the loss, so whatever lowers that sum lowers the loss (iteratively reweighted least squares).
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..closure.graph import VIEWS, children, walk
from ..torch_internals import output_shapes, saved_by

LINEAR = re.compile("(Add|Sum|Mean|Stack|Cat|Clone|ToCopy|View|UnsafeView|Reshape(Alias)?|Squeeze|Unsqueeze)Backward")
CONCAVE = re.compile("(Sqrt|Log|Log2|Log10|Log1P)Backward")
MEAN = 1  # torch's number for reduction="mean"


class Square(NamedTuple):
    """A node whose output changes as `scale` x the squares of `residuals` do, or as the sum of those."""

    node: Any
    residuals: Tensor
    scale: Tensor | float = 1.0


class Squares(NamedTuple):
    terms: list[Square]
    alone: bool  # whether the loss has no other term

    def weights(self, output: Tensor, cotangent: Tensor | None = None) -> list[Tensor]:
        """Of each residual in ½ Σ weight x residual². The pass ends at the squares, so it costs next to nothing."""
        edges: Any = [GradientEdge(term.node, 0) for term in self.terms]
        slopes = zip(self.terms, torch.autograd.grad(output, edges, cotangent, retain_graph=True), strict=True)
        return [(2 * t.scale * slope).clamp(min=0).expand(t.residuals.shape).reshape(-1) for t, slope in slopes]


def find_squares(loss: Tensor, absolute: Callable[[], bool] = bool) -> Squares:
    """Those that reach the loss through sums, constant factors and concave functions. Weight decay is none.

    `absolute` is asked whether absolute values count, if there are any.
    """
    ends = (node for node in walk([loss], lambda node: children(node) * _leads_on(node)) if not _leads_on(node))
    found = [_of_absolute(node) if node.name() == "AbsBackward0" and absolute() else _square(node) for node in ends]
    terms = [_real(term) for term in found if term and _is_computed(term.residuals)]
    return Squares(terms, len(terms) == len(found))


def _leads_on(node: Any) -> bool:
    if (name := node.name()).startswith("MulBackward"):
        return sum(child is not None for child in children(node)) == 1
    if name in ("DivBackward0", "DivBackward1", "SubBackward0"):
        return not any(children(node)[1:])
    if CONCAVE.match(name) or (name == "PowBackward0" and 0 < saved_by(node, "exponent").real <= 1):
        return math.prod(output_shapes(node)[0]) == 1  # a root at each point is an area or a length, and no misfit
    return bool(LINEAR.match(name))


def _square(node: Any) -> Square | None:
    name, edges = node.name(), node.next_functions
    if name in ("MseLossBackward0", "HuberLossBackward0", "SmoothL1LossBackward0"):
        return _of_loss(node)
    if name in ("MulBackward0", "DotBackward0") and edges[0] == edges[1]:
        return None if (base := saved_by(node, "self")).is_complex() else Square(node, base)
    if _is_length(node):
        return Square(node, saved_by(node, "self"), (0.5 / saved_by(node, "result").detach()).nan_to_num(0, 0, 0))
    if name != "PowBackward0" or saved_by(node, "exponent") != 2 or (base := saved_by(node, "self")).is_complex():
        return None
    below = edges[0][0]
    return Square(node, saved_by(below, "self") if _is_length(below) or below.name() == "AbsBackward0" else base)


def _of_loss(node: Any) -> Square | None:
    name, residuals = node.name(), saved_by(node, "self") - saved_by(node, "target")
    share = 1 / max(1, residuals.numel()) if saved_by(node, "reduction") == MEAN else 1.0
    if name == "MseLossBackward0":
        return Square(node, residuals, share)
    if not (knee := saved_by(node, "delta" if name == "HuberLossBackward0" else "beta")):
        return None
    slope = knee if name == "HuberLossBackward0" else 1.0  # of its straight part
    return Square(node, residuals, share * slope / 2 / residuals.detach().abs().clamp(min=knee))


def _of_absolute(node: Any) -> Square:
    """The tangent's weight has no bound at 0, so residuals below the mean are all weighed alike."""
    sizes = (residuals := saved_by(node, "self")).detach().abs()
    return Square(node, residuals, (0.5 / sizes.clamp(min=sizes.mean())).nan_to_num(0, 0, 0))


def _is_length(node: Any) -> bool:
    is_norm = node.name() == "LinalgVectorNormBackward0" and saved_by(node, "ord") == 2
    return bool(is_norm and saved_by(node, "result").dim() == 0)


def _is_computed(residuals: Tensor) -> bool:
    """Whether they are more than parameters, sliced or joined."""
    names = (node.name() for node in walk([residuals]) if not hasattr(node, "variable"))
    return any(not (VIEWS.match(name) or name.startswith(("Cat", "Stack"))) for name in names)


def _real(term: Square) -> Square:
    """The parts of complex residuals go in front, where their weights can be broadcast."""
    values = term.residuals
    return term._replace(residuals=torch.stack([values.real, values.imag])) if values.is_complex() else term
