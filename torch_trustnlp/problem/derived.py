"""The chain rule from weights that a closure computes, as weight normalisation does, to their parameters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..closure.graph import count_elements, walk
from ..torch_internals import output_shapes
from .problem import Point


class DerivedWeights:
    """Their entries in one vector. Products run through their own part of the graph, which no batch enters."""

    def __init__(self, point: Point, weights: Sequence[GradientEdge], excluded: Sequence[int]) -> None:
        """The parameters at the `excluded` positions count as constants."""
        self._point, self._weights, self._excluded = point, list(weights), excluded
        self._shapes = [output_shapes(weight.node)[weight.output_nr] for weight in weights]
        self.sizes = list(map(math.prod, self._shapes))
        self.width = sum(self.sizes)
        self._elements = count_elements(walk(weight.node for weight in weights))

    def pull(self, rows: Tensor) -> Tensor:
        """Gradients by the weights, one a row, as gradients by the parameters."""
        return self._point.derivatives.each(
            lambda row: self._pulled(row).detach(), rows, batch=True, elements=self._elements
        )

    def push(self, direction: Tensor) -> Tensor:
        """The change of the weights along a direction of the parameters."""
        self._point.load()
        dummy, pulled = self._linear
        if not pulled.requires_grad:
            return torch.zeros_like(dummy)
        return torch.autograd.grad(pulled, dummy, direction, retain_graph=True, materialize_grads=True)[0]

    @cached_property
    def _linear(self) -> tuple[Tensor, Tensor]:
        dummy = self._point.x.new_zeros(self.width, requires_grad=True)
        return dummy, self._pulled(dummy)

    def _pulled(self, gradient: Tensor) -> Tensor:
        parts = [part.view(shape) for part, shape in zip(gradient.split(self.sizes), self._shapes, strict=True)]
        found = self._point.derivatives.chain(self._weights, parts)
        return self._point.parameters.flatten([None if i in self._excluded else part for i, part in enumerate(found)])
