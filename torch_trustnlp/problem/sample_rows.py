"""Rows of a Jacobian, hundreds from one backward pass, where each belongs to one sample and nothing declares it.

A weight's gradient is a sum over its matrix products, and each product's is a sum over samples of input times output
gradient (Goodfellow, 2015). The graph holds the inputs, and one pass gives the output gradients. So rows that belong
to different samples can share a pass. That covers input derivatives and unrolled loops too, which are just more
products. Which sample a row belongs to is measured, and every use is checked against an ordinary pull.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..closure.graph import children, walk
from ..linalg.arrays import Array, irregular, to_host, upload
from ..linalg.outer import OuterRows, Piece
from ..torch_internals import output_shapes, saved_by
from .problem import Point

PRODUCTS = {"MmBackward0": "self", "AddmmBackward0": "mat1"}  # with the name of the first factor
TRANSPOSES = {"TBackward0", "TransposeBackward0", "PermuteBackward0"}  # of t(), mT and T
ACTIVATIONS = re.compile("(Tanh|Sigmoid|Relu|LeakyRelu|Gelu|Silu|Elu|Softplus|Mish|Sin)Backward")
PUSHED = 8  # entries of parameters outside the products: each costs two or three passes
WHOLE = 0.1  # a measured sample number lies this near to an integer, in all but this share of the rows
DRAWS = 3  # one may nearly cancel in some row


class Output(NamedTuple):
    """Of a matrix product in the graph. Its rows are the samples, or its columns if it is `flipped`."""

    node: Any
    flipped: bool


class Use(NamedTuple):
    """An output that is inputs x weight, or inputs x weight', or that gains a bias."""

    output: Output
    position: int  # of the parameter
    saved: str | None  # the node's name for the inputs; None for a bias
    transposed: bool

    def inputs(self) -> Tensor:
        """One row for each sample. Under activation checkpointing this runs a part of the model."""
        inputs: Tensor = saved_by(self.output.node, str(self.saved)).detach()
        return inputs.T if self.output.flipped else inputs


def find_uses(point: Point, vector: Tensor) -> tuple[list[Use], list[int]]:
    """All matrix products with a parameter that `vector` depends on, and the parameters that enter it otherwise."""
    positions: dict[Any, int] = {p: i for i, p in enumerate(point.parameters.tensors)}
    nodes = list(walk([vector]))
    uses = [use for node in nodes for use in _uses(node, positions)]
    reached = {positions.get(getattr(node, "variable", None), -1) for node in nodes}
    return uses, sorted(reached - {-1, *(use.position for use in uses)})


def has_layers(point: Point) -> bool:
    """Whether the graph is a network's, be it written with modules or not.

    A product with a matrix of variables is not enough. It takes a bias in the same call, or a second matrix and an
    activation.
    """
    if all(p.dim() < 2 for p in point.parameters.tensors):
        return False
    positions = {p: i for i, p in enumerate(point.parameters.tensors)}
    nodes = list(walk([point.outputs.loss, *point.outputs.tensors]))
    weights = set()
    for node in nodes:
        uses = list(_uses(node, positions))
        if {use.saved for use in uses} == {"mat1", None}:
            return True
        if node.name() == "ConvolutionBackward0" and getattr(node.next_functions[1][0], "variable", None) in positions:
            weights.add(positions[node.next_functions[1][0].variable])
        weights |= {use.position for use in uses if use.saved}
    return len(weights) > 1 and any(ACTIVATIONS.match(node.name()) for node in nodes)


def is_differential(point: Point) -> bool:
    """Whether the loss holds derivatives by a network's inputs, which use a weight the other way round."""
    ways = {(use.position, use.transposed) for use in find_uses(point, point.outputs.loss)[0] if use.saved}
    return len(ways) > len({position for position, _ in ways})


def _uses(node: Any, positions: dict[Any, int]) -> Iterator[Use]:
    name, biases = node.name(), []
    if name in PRODUCTS:
        *biases, first, second = children(node)
        for operand, saved, flipped in ((second, PRODUCTS[name], False), (first, "mat2", True)):
            weight, transposed = operand, flipped
            while weight is not None and weight.name() in TRANSPOSES:
                weight, transposed = weight.next_functions[0][0], not transposed
            if (position := positions.get(getattr(weight, "variable", None))) is not None:
                yield Use(Output(node, flipped), position, saved, transposed)
    elif name == "AddBackward0" and any(child and child.name() in PRODUCTS for child in children(node)):
        biases = children(node)
    for bias in (getattr(child, "variable", None) for child in biases):
        if bias is None or bias not in positions:
            continue
        if list(output_shapes(node)[0][1:]) == [bias.numel()] == list(bias.shape[-1:]):
            yield Use(Output(node, False), positions[bias], None, False)


def _output_gradients(point: Point, vector: Tensor, uses: list[Use], cotangent: Tensor) -> dict[Output, Tensor]:
    """One row for each sample. They can be differentiated by a `cotangent` that requires it."""
    outputs = list(dict.fromkeys(use.output for use in uses))
    edges: Any = [GradientEdge(output.node, 0) for output in outputs]
    found = torch.autograd.grad(
        vector, edges, cotangent, retain_graph=True, create_graph=cotangent.requires_grad, allow_unused=True
    )
    return {key: g.T if key.flipped else g for key, g in zip(outputs, found, strict=True) if g is not None}


def _each_turn(point: Point, vector: Tensor, uses: list[Use], cotangents: Tensor) -> dict[Output, Tensor]:
    """The output gradients for each row of `cotangents`, stacked."""
    point.counts.gradients += len(cotangents)
    if len(cotangents) == 1:
        return {output: found[None] for output, found in _output_gradients(point, vector, uses, cotangents[0]).items()}
    shapes: dict[Output, torch.Size] = {}

    def flat(cotangent: Tensor) -> Tensor:
        found = _output_gradients(point, vector, uses, cotangent)
        shapes.update({output: gradients.shape for output, gradients in found.items()})
        return torch.cat([cotangent[:0], *(gradients.flatten() for gradients in found.values())])

    batch = point.batches(len(cotangents))
    parts = point.derivatives.each(flat, cotangents, batch=batch).split([shape.numel() for shape in shapes.values()], 1)
    return {output: part.unflatten(1, shape) for (output, shape), part in zip(shapes.items(), parts, strict=False)}


def find_samples(point: Point, vector: Tensor) -> Array | None:
    """The sample that each row belongs to; None if rows mix samples.

    A random change to every product's output moves each row. The same change times the sample's number moves a row
    that depends on one sample by exactly that factor.
    """
    if not (uses := find_uses(point, vector)[0]):
        return None
    dummy = torch.zeros_like(vector, requires_grad=True)
    point.counts.gradients += 1
    gradients = [g for g in _output_gradients(point, vector, uses, dummy).values() if g.requires_grad]
    if not gradients:
        return None
    numbers = [torch.arange(len(g), dtype=g.dtype, device=g.device)[:, None] for g in gradients]
    cross, square = vector.new_zeros(2, len(vector), dtype=torch.float64)
    for draw in range(DRAWS):
        changes = [irregular(g.numel() + draw, g)[draw:].view(g.shape) - 0.5 for g in gradients]
        (plain,) = torch.autograd.grad(gradients, dummy, changes, retain_graph=True)
        weighted = [change * number for change, number in zip(changes, numbers, strict=True)]
        cross += plain.double() * torch.autograd.grad(gradients, dummy, weighted, retain_graph=True)[0]
        square += plain.double() ** 2
    samples = to_host((cross / square).nan_to_num(0, 0, 0))
    rounded = samples.round().clip(0, max(map(len, gradients)) - 1)
    return rounded.astype(np.int64) if np.mean(abs(samples - rounded) < WHOLE) > 1 - WHOLE else None


def turns(samples: Array) -> Array:
    """For each entry, how many earlier ones have the same sample. Rows of one turn share a pass."""
    order = samples.argsort(kind="stable")
    result = np.empty_like(order)
    result[order] = np.arange(len(order)) - np.searchsorted(samples[order], samples[order])
    return result


def sample_rows(point: Point, vector: Tensor, index: Array, samples: Array) -> OuterRows:
    """The rows `index` of the Jacobian of `vector`, given the sample of each. The caller checks them.

    A few parameters outside the products, such as an equation's unknown coefficients, take a push each.
    """
    (uses, others), parameters, turn = find_uses(point, vector), point.parameters, turns(samples)
    rows, owners, passes = torch.from_numpy(np.stack([index, samples, turn])).to(point.x.device, non_blocking=True)
    cotangents = vector.new_zeros(int(turn.max()) + 1, len(vector))
    cotangents[passes, rows] = 1
    pulled = _each_turn(point, vector, uses, cotangents)
    in_order = np.array_equal(samples, np.arange(len(samples)))

    def own(batch: Tensor) -> Tensor:
        """Each row's sample in its pass. A sample beyond a smaller batch gets zeros."""
        if (count := batch.shape[1]) == len(samples) and in_order:
            return batch[0]
        layer = passes if len(batch) > 1 else 0
        if samples.max() < count:
            return batch[layer, owners]
        return batch[layer, owners.clamp(max=count - 1)].mul_(owners.lt(count)[:, None])

    outputs = {output: own(batch) for output, batch in pulled.items()}
    factors: dict[int, list[tuple[Tensor, Tensor]]] = defaultdict(list)
    for use in uses:
        if (gradients := outputs.get(use.output)) is not None:
            inputs = own(use.inputs()[None]) if use.saved else gradients.new_ones(len(index), 1)
            factors[use.position].append((gradients, inputs) if use.transposed else (inputs, gradients))
    starts = [0, *accumulate(parameters.sizes)]
    pieces = [
        Piece(starts[position], *(torch.stack(side, 1).to(parameters.dtype) for side in zip(*pairs, strict=True)))
        for position, pairs in factors.items()
    ]
    if 0 < sum(parameters.sizes[position] for position in others) <= PUSHED and point.second_order:
        push = point.derivatives.pusher(vector)
        for position in others:
            entries = torch.arange(starts[position], starts[position + 1], device=point.x.device)
            point.counts.jacobian_products += len(entries)
            columns = point.derivatives.stack(push, entries, point.x, batch=False)
            pieces.append(Piece.dense(starts[position], columns.T[rows].to(parameters.dtype)))
    return OuterRows(pieces, len(index), parameters.size)


def agrees(point: Point, vector: Tensor, index: Array, rows: OuterRows) -> bool:
    """Compare an irregular combination of the rows with the same combination pulled through the graph."""
    mix = irregular(len(index), point.x)
    cotangent = mix.new_zeros(len(vector)).index_copy_(0, upload(index, mix.new_empty(0, dtype=torch.long)), mix)
    point.counts.gradients += 1
    expected = point.derivatives.pull([vector], [cotangent])
    return not (rows.combined(mix) - expected).norm() > point.eps**0.4 * expected.norm()
