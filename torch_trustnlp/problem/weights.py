"""Where a graph applies the same weights to every sample of a batch."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..closure.graph import children, walk
from ..torch_internals import has_complex_output, output_shapes, saved_by, unreduced_gradient
from .problem import Point

PRODUCTS = {"MmBackward0": "self", "AddmmBackward0": "mat1", "BmmBackward0": "self"}  # with the first factor's name
TRANSPOSES = {"TBackward0", "TransposeBackward0", "PermuteBackward0"}  # of t(), mT and T
LAYERS = {*PRODUCTS, "ConvolutionBackward0"}  # what lies behind one of these is taken for data
BROADCASTS = re.compile("(Add|Sub|Mul|Div|Addcmul|Lerp|Expand)Backward")
ACTIVATIONS = re.compile("(Tanh|Sigmoid|Relu|LeakyRelu|Gelu|Silu|Elu|Softplus|Mish|Sin)Backward")
PUSHED = 8  # entries of parameters outside the products: each costs two or three passes


class Use(NamedTuple):
    """An operation whose gradient by a weight is a sum over the rows of a batch, each an outer product."""

    node: Any
    weight: GradientEdge  # a parameter, or a tensor that is computed from parameters alone
    saved: str | None = None  # the node's name for the inputs. None for a bias or a gain, whose input is 1
    transposed: bool = False  # whether the weight has a row for each output
    argument: int | None = None  # the weight's place, if it is broadcast over the batch

    @property
    def parameter(self) -> Tensor | None:
        return getattr(self.weight.node, "variable", None)

    @property
    def shape(self) -> tuple[int, ...]:
        return _shape(self.weight)

    def inputs(self) -> Tensor:
        """One row for each of the batch. Under activation checkpointing this runs a part of the model."""
        return self._by_rows(saved_by(self.node, str(self.saved)).detach()).flatten(0, -2)

    def errors(self, gradient: Tensor, least: int) -> Tensor:
        """The other factor of each row, from the `gradient` by the node's output. A batch has at `least` so many."""
        if self.argument is None:
            return gradient[:, None] if gradient.dim() == 1 else self._by_rows(gradient).flatten(0, -2)
        terms = unreduced_gradient(self.node, gradient, self.argument)
        shape, split = (*[1] * (terms.dim() - len(self.shape)), *self.shape), 1
        while math.prod(terms.shape[:split]) < least and shape[split : split + 1] == (1,):
            split += 1
        return terms.sum_to_size(*terms.shape[:split], *shape[split:]).reshape(-1, math.prod(shape))

    def _by_rows(self, matrix: Tensor) -> Tensor:
        return matrix.mT if self.saved == "mat2" else matrix


def find_uses(point: Point, vector: Tensor, *, broadcasts: bool = False) -> tuple[list[Use], list[int]]:
    """The products and biases that `vector` depends on, and the positions of parameters that enter it otherwise."""
    positions: dict[Any, int] = {p: i for i, p in enumerate(point.parameters.tensors)}
    uses: list[Use] = []

    def onward(node: Any) -> list[Any]:
        found = dict(_in_layer(node, positions))
        found = dict(_in_broadcast(node, positions)) if broadcasts and not found else found
        found = {} if found and has_complex_output(node) else found
        uses.extend(found.values())
        return [child for place, child in enumerate(children(node)) if place not in found]

    reached = {positions.get(getattr(node, "variable", None), -1) for node in walk([vector], onward)}
    return uses, sorted(reached - {-1})


def cheapest_uses(point: Point, vector: Tensor) -> tuple[list[Use], list[int]]:
    """Broadcasts count only if they are too many to push, since a push is right however the rows mix."""
    uses, others = find_uses(point, vector)
    if sum(point.parameters.sizes[position] for position in others) <= PUSHED:
        return uses, others
    return find_uses(point, vector, broadcasts=True)


def has_layers(point: Point) -> bool:
    """Whether the graph is a network's, be it written with modules or not.

    A product with a matrix of variables is not enough. It takes a bias in the same call, or a second matrix and an
    activation. Matrices that are computed from the variables count only if one takes the output of another layer.
    """
    positions = {p: i for i, p in enumerate(point.parameters.tensors)}
    nodes = list(walk([point.outputs.loss, *point.outputs.tensors]))
    weights, deep = set(), False
    for node in nodes:
        found = dict(_in_layer(node, positions))
        uses = [use for use in found.values() if use.parameter is not None]
        inputs = [child for place, child in enumerate(children(node)) if place not in found]
        deep = deep or (any(use.saved and use.parameter is None for use in found.values()) and _has_layer(inputs))
        if {use.saved for use in uses} == {"mat1", None}:
            return True
        if node.name() == "ConvolutionBackward0" and getattr(node.next_functions[1][0], "variable", None) in positions:
            weights.add(node.next_functions[1][0])
        weights |= {use.weight.node for use in uses if use.saved}
    return (deep or len(weights) > 1) and any(ACTIVATIONS.match(node.name()) for node in nodes)


def is_differential(point: Point, value: Tensor | None = None) -> bool:
    """Whether the loss or a `value` holds derivatives by a network's inputs, which use a weight the other way round."""
    uses = find_uses(point, point.outputs.loss if value is None else value)[0]
    ways = {(use.weight, use.transposed) for use in uses if use.saved}
    return len(ways) > len({weight for weight, _ in ways})


def _in_layer(node: Any, positions: dict[Any, int]) -> Iterator[tuple[int, Use]]:
    """The uses in a matrix product or in the sum that follows one, each with its place among the arguments."""
    name, biases = node.name(), 0
    if name in PRODUCTS and math.prod(output_shapes(node)[0][:-2]) == 1:
        biases, (*_, first, second) = len(node.next_functions) - 2, _edges(node)
        factors = {
            biases + 1: _untransposed(Use(node, second, PRODUCTS[name], False)),
            biases: _untransposed(Use(node, first, "mat2", True)),
        }
        plain = [(place, use) for place, use in factors.items() if use.parameter in positions]
        yield from plain or [(place, use) for place, use in factors.items() if _is_shared(use.weight, positions)][:1]
    elif name == "AddBackward0" and any(child and child.name() in PRODUCTS for child in children(node)):
        biases = 2
    for place, edge in enumerate(_edges(node)[:biases] if biases else ()):
        shape = _shape(edge) if edge.node else ()
        if list(output_shapes(node)[0][1:]) == [math.prod(shape)] == list(shape[-1:]) and _is_shared(edge, positions):
            yield place, Use(node, edge)


def _in_broadcast(node: Any, positions: dict[Any, int]) -> Iterator[tuple[int, Use]]:
    edges = _edges(node)
    if node.name() == "MvBackward0" and _is_shared(edges[1], positions):
        yield 1, Use(node, edges[1], "self")
    elif BROADCASTS.match(node.name()) and (whole := output_shapes(node)[0]) and whole[0] > 1:
        for place, edge in enumerate(edges):
            if edge.node and (len(shape := _shape(edge)) < len(whole) or shape[0] == 1) and _is_shared(edge, positions):
                yield place, Use(node, edge, argument=place)


def _untransposed(use: Use) -> Use:
    """With the weight as it was before views that swap its two sides, or change nothing."""
    while use.weight.node is not None and (name := use.weight.node.name()) in {*TRANSPOSES, "AliasBackward0"}:
        before, swaps = _edges(use.weight.node)[0], name in TRANSPOSES
        if swaps and _shape(before)[::-1][:2] != use.shape[-2:]:
            break
        use = use._replace(weight=before, transposed=use.transposed != swaps)
    return use


def _edges(node: Any) -> list[GradientEdge]:
    return [GradientEdge(*edge) for edge in node.next_functions]


def _is_shared(edge: GradientEdge, positions: dict[Any, int]) -> bool:
    """Whether a tensor comes from parameters with no layer in between, as a normalised weight does.

    One that is larger than those has a batch in it, as inputs times a learnt scale do.
    """
    if edge.node is None or _has_layer([edge.node]):
        return False
    sources = (getattr(node, "variable", None) for node in walk([edge.node]))
    return 0 < math.prod(_shape(edge)) <= sum(p.numel() for p in sources if p is not None and p in positions)


def _has_layer(nodes: list[Any]) -> bool:
    return any(node.name() in LAYERS for node in walk(nodes, nearest_first=True))


def _shape(edge: GradientEdge) -> tuple[int, ...]:
    return tuple(output_shapes(edge.node)[edge.output_nr])
