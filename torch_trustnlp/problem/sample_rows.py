"""Rows of a Jacobian, hundreds from one backward pass, where each belongs to one sample and nothing declares it.

A weight's gradient is a sum over its uses, and each use's is a sum over a batch of input times output gradient
(Goodfellow, 2015). The graph holds the inputs, and one pass gives the output gradients. So rows that belong
to different samples can share a pass. That covers input derivatives and unrolled loops too, which are just more
uses. Which sample a row belongs to is measured, and the result is checked against an ordinary pull.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..closure.errors import lacks_second_derivative
from ..linalg.arrays import Array, irregular, to_host, to_host_together, upload
from ..linalg.outer import OuterRows, Piece
from .derived import DerivedWeights
from .problem import Point
from .weights import PUSHED, Use, cheapest_uses, find_uses

WHOLE = 0.1  # a measured sample number lies this near to an integer, in all but this share of the rows
DRAWS = 3  # one may nearly cancel in some row


def find_samples(point: Point, vector: Tensor) -> Array | None:
    """The sample that each row belongs to; None if rows mix samples.

    Larger batches may hold several rows for each sample, as under vmap or in a quadrature. The smallest then counts.
    """
    if not (uses := find_uses(point, vector)[0]):
        return None
    dummy = torch.zeros_like(vector, requires_grad=True)
    point.counts.gradients += 1
    try:
        found = {(use.node, use.saved == "mat2"): errors for use, errors in _errors(vector, uses, dummy).items()}
        if not (batches := [errors for errors in found.values() if errors.requires_grad]):
            return None
        least = min(map(len, batches))
        if (samples := _measured(batches, dummy)) is not None or max(map(len, batches)) == least:
            return samples
        return _measured([errors for errors in batches if len(errors) == least], dummy)
    except RuntimeError as error:
        if not lacks_second_derivative(error):
            raise
        return None


def _measured(batches: list[Tensor], dummy: Tensor) -> Array | None:
    """A random change to every product's output moves each row.

    The same change times the sample's number moves a row that depends on one sample by exactly that factor.
    """
    numbers = [torch.arange(len(g), dtype=g.dtype, device=g.device)[:, None] for g in batches]
    cross, square = dummy.new_zeros(2, len(dummy), dtype=torch.float64)
    for draw in range(DRAWS):
        changes = [irregular(g.numel() + draw, g)[draw:].view(g.shape) - 0.5 for g in batches]
        (plain,) = torch.autograd.grad(batches, dummy, changes, retain_graph=True)
        weighted = [change * number for change, number in zip(changes, numbers, strict=True)]
        cross += plain.double() * torch.autograd.grad(batches, dummy, weighted, retain_graph=True)[0]
        square += plain.double() ** 2
    samples, count = to_host(cross / square), max(map(len, batches))
    samples = np.where(np.isfinite(samples), samples, np.arange(len(samples)) % count)  # a flat row may be anyone's
    rounded = samples.round().clip(0, count - 1)
    return rounded.astype(np.int64) if np.mean(abs(samples - rounded) < WHOLE) > 1 - WHOLE else None


def turns(samples: Array) -> Array:
    """For each entry, how many earlier ones have the same sample. Rows of one turn share a pass."""
    order = samples.argsort(kind="stable")
    result = np.empty_like(order)
    result[order] = np.arange(len(order)) - np.searchsorted(samples[order], samples[order])
    return result


def sample_rows(point: Point, vector: Tensor, index: Array, samples: Array) -> OuterRows:
    """The rows `index` of the Jacobian of `vector`, given the sample of each. The caller checks them.

    A few parameters with no use of a known kind, such as an equation's unknown coefficients, take a push each.
    """
    (uses, others), parameters = cheapest_uses(point, vector), point.parameters
    starts = [0, *accumulate(parameters.sizes)]
    columns: dict[Any, int] = {p: starts[i] for i, p in enumerate(parameters.tensors) if i not in others}
    weights, derived = list(dict.fromkeys(use.weight for use in uses if use.parameter is None)), None
    if weights:
        derived = DerivedWeights(point, weights, others)
        columns.update(zip(weights, accumulate(derived.sizes, initial=parameters.size), strict=False))
    factors: dict[int, list[tuple[Tensor, Tensor]]] = defaultdict(list)
    for use, inputs, errors in _factors(point, vector, uses, index, samples):
        if (start := columns.get(use.weight if use.parameter is None else use.parameter)) is not None:
            factors[start].append((errors, inputs) if use.transposed else (inputs, errors))
    pieces = [
        Piece(start, *(torch.cat(side, 1).to(parameters.dtype) for side in zip(*pairs, strict=True)))
        for start, pairs in factors.items()
    ]
    if 0 < sum(parameters.sizes[position] for position in others) <= PUSHED and point.second_order:
        push, rows = point.derivatives.pusher(vector), upload(index, point.x.new_empty(0, dtype=torch.long))
        for position in others:
            entries = torch.arange(starts[position], starts[position + 1], device=point.x.device)
            point.counts.jacobian_products += len(entries)
            pushed = point.derivatives.stack(push, entries, point.x, batch=False)
            pieces.append(Piece.dense(starts[position], pushed.T[rows].to(parameters.dtype)))
    return OuterRows(pieces, len(index), parameters.size, derived)


def _factors(
    point: Point, vector: Tensor, uses: list[Use], index: Array, samples: Array
) -> Iterator[tuple[Use, Tensor, Tensor]]:
    """Each use's inputs and errors, in the shape (rows, terms, width)."""
    turn, inputs = turns(samples), {use: use.inputs() for use in uses if use.saved}
    rows, owners, passes = torch.from_numpy(np.stack([index, samples, turn])).to(point.x.device, non_blocking=True)
    cotangents = vector.new_zeros(int(turn.max()) + 1, len(vector))
    cotangents[passes, rows] = 1
    least, in_order = min(map(len, inputs.values()), default=1), np.array_equal(samples, np.arange(len(samples)))
    pulled = _each_turn(point, vector, uses, cotangents, least)

    def own(batch: Tensor) -> Tensor:
        """Each row's sample in its pass. A sample beyond a smaller batch gets zeros."""
        if (count := batch.shape[1]) == len(samples) and in_order:
            return batch[0, :, None]
        layer = passes if len(batch) > 1 else 0
        if samples.max() < count:
            return batch[layer, owners, None]
        return batch[layer, owners.clamp(max=count - 1), None].mul_(owners.lt(count)[:, None, None])

    tables: dict[Use, Tensor] = {}
    if unknown := [u for u, e in pulled.items() if u.argument is not None or _is_multiple(e.shape[1], least)]:
        numbers = torch.arange(len(index), dtype=vector.dtype, device=vector.device)
        numbered = _each_turn(point, vector, unknown, cotangents.index_put((passes, rows), numbers), least)
        tables = dict(zip(unknown, _tables([(pulled[u], numbered[u]) for u in unknown], turn, least), strict=True))
    for use, errors in pulled.items():
        if (table := tables.get(use)) is None:
            errors, batch = own(errors), own(inputs[use][None]) if use.saved else None
        else:
            errors = errors[passes[:, None], table].mul_(table.ge(0)[..., None])
            batch = inputs[use][table] if use.saved else None
        yield use, errors.new_ones(*errors.shape[:2], 1) if batch is None else batch, errors


def _is_multiple(count: int, least: int) -> bool:
    return count > least and count % least == 0


def _tables(pairs: list[tuple[Tensor, Tensor]], turn: Array, least: int) -> Iterator[Tensor]:
    """For each use, the places in its batch that each row depends on, filled up with -1.

    A pair has the errors from passes with cotangents of 1, and with the rows' numbers. Their ratio names the row.
    """
    sums = [
        torch.linalg.vecdot(plain.double(), other.double()) for plain, numbered in pairs for other in (plain, numbered)
    ]
    found = to_host_together(*sums)
    for squares, cross in zip(found[::2], found[1::2], strict=True):
        passes, places = np.unravel_index(np.argsort(-squares, None)[: np.count_nonzero(squares > 0)], squares.shape)
        rows = np.nan_to_num(cross[passes, places] / squares[passes, places]).round().clip(0, len(turn) - 1).astype(int)
        terms = turns(rows)  # the largest first, so that rounding displaces nothing that matters
        kept = (terms < squares.shape[1] / least) & (turn[rows] == passes)
        table = np.full((len(turn), terms[kept].max(initial=0) + 1), -1)
        table[rows[kept], terms[kept]] = places[kept]
        yield upload(table, sums[0].new_empty(0, dtype=torch.long))


def _errors(vector: Tensor, uses: list[Use], cotangent: Tensor, least: int = 1) -> dict[Use, Tensor]:
    """They can be differentiated by a `cotangent` that requires it."""
    nodes = list(dict.fromkeys(use.node for use in uses))
    edges: Any = [GradientEdge(node, 0) for node in nodes]
    found = torch.autograd.grad(
        vector, edges, cotangent, retain_graph=True, create_graph=cotangent.requires_grad, allow_unused=True
    )
    gradients = dict(zip(nodes, found, strict=True))
    return {use: use.errors(gradient, least) for use in uses if (gradient := gradients[use.node]) is not None}


def _each_turn(point: Point, vector: Tensor, uses: list[Use], cotangents: Tensor, least: int) -> dict[Use, Tensor]:
    """The errors for each row of `cotangents`, stacked."""
    point.counts.gradients += len(cotangents)
    if len(cotangents) == 1:
        return {use: found[None] for use, found in _errors(vector, uses, cotangents[0], least).items()}
    shapes: dict[Use, torch.Size] = {}

    def flat(cotangent: Tensor) -> Tensor:
        found = _errors(vector, uses, cotangent, least)
        shapes.update({use: errors.shape for use, errors in found.items()})
        return torch.cat([cotangent[:0], *(errors.flatten() for errors in found.values())])

    batch = point.batches(len(cotangents))
    parts = point.derivatives.each(flat, cotangents, batch=batch).split([shape.numel() for shape in shapes.values()], 1)
    return {use: part.unflatten(1, shape) for (use, shape), part in zip(shapes.items(), parts, strict=False)}


def agrees(point: Point, vector: Tensor, index: Array, rows: OuterRows) -> bool:
    """Compare an irregular combination of the rows with the same combination pulled through the graph."""
    mix = irregular(len(index), point.x)
    cotangent = mix.new_zeros(len(vector)).index_copy_(0, upload(index, mix.new_empty(0, dtype=torch.long)), mix)
    point.counts.gradients += 1
    expected = point.derivatives.pull([vector], [cotangent])
    if (rows.combined(mix) - expected).norm() > point.eps**0.4 * expected.norm():
        return False
    try:  # a chain is pushed by differentiating its pulls, which a hand-written backward pass may not allow
        return rows.chain is None or not abs(mix @ rows.times(expected) / (expected @ expected) - 1) > point.eps**0.4
    except RuntimeError as error:
        if not lacks_second_derivative(error):
            raise
        return False
