"""Telling rows that each belong to one sample of the batch from rows that are means over it."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ...closure.graph import children, walk
from ...closure.outputs import Block
from ...problem.problem import Point
from ...problem.residuals import samples_behind
from ...torch_internals import output_shapes

PROBES = 3  # rows that are followed back; a group's mean passes for a sample by a chance of 2 in the batch size
FEWEST = 4  # rows or samples: among fewer, a position proves nothing
PARTNERS = 2  # a row may compare its sample with one other
TRANSPARENT = ("TBackward", "ToCopyBackward")  # what lies between a weight and its layer


def is_per_sample(point: Point, block: Block) -> bool:
    """Whether the rows are declared to be so, or row i is found to depend on sample i."""
    tensor, ranks = point.outputs.tensors[point.layout.blocks.index(block)], point.problem.ranks
    if block.local or ranks.any(samples_behind(point, tensor) is not None):
        return True
    point.load()
    return ranks.any(bool(follows_samples(tensor, point.constraints[block.rows])))


def follows_samples(tensor: Tensor, values: Tensor, *, of_data: bool = False) -> Tensor:
    """Pull single rows back to the last layers. The largest are taken, since a clamp leaves others no gradient.

    `of_data` leaves out products of parameters alone, such as W'W. The answer stays on the device.
    """
    layers = [edge for edge in _last_layers(tensor) if not of_data or _takes_data(edge.node)]
    if len(values) < FEWEST or not layers:
        return values.new_zeros((), dtype=torch.bool)
    follows = values.isfinite().all().repeat(len(layers))
    for row in values.topk(PROBES).indices:
        unit = (torch.arange(len(values), device=row.device) == row).to(tensor).view(tensor.shape)
        pulled = torch.autograd.grad(tensor, layers, unit, retain_graph=True, allow_unused=True)
        follows &= torch.stack([_is_own(row, len(values), part) for part in pulled])
    return follows.any()


def _is_own(row: Tensor, rows: int, gradient: Tensor | None) -> Tensor:
    """The rows may run through the samples once, several at a time, or again and again."""
    if gradient is None or (size := len(gradient)) < FEWEST:
        return row.new_zeros((), dtype=torch.bool)
    touched = gradient.to_dense().reshape(size, -1).ne(0).any(1).to(row.device)
    return (touched.sum() <= PARTNERS) & touched[torch.stack([row % size, row * size // rows])].any()


def _last_layers(tensor: Tensor) -> list[GradientEdge]:
    """The outputs, with an axis for samples and one for features, of the nearest operations on parameters."""

    def onward(node: Any) -> list[Any]:
        return [] if _is_layer(node) else [child for child in children(node) if child and not _is_parameter(child)]

    return [GradientEdge(node, 0) for node in walk([tensor], onward) if _is_layer(node)]


def _is_layer(node: Any) -> bool:
    has_samples = node.name().startswith("MvBackward") or len(output_shapes(node)[0]) > 1
    return has_samples and any(child and _is_parameter(child) for child in children(node))


def _is_parameter(node: Any) -> bool:
    while node.name().startswith(TRANSPARENT):
        node = node.next_functions[0][0]
    return hasattr(node, "variable")


def _takes_data(node: Any) -> bool:
    return any(child is None or not _is_parameter(child) for child in children(node))
