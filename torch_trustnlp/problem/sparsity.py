"""Exact sparse Hessians and Jacobians of a closure that declares nothing, from products alone.

One pass through the gradient's graph gives Hv and Jv together, so the two are treated as one matrix [H; J].
Its pattern is found by hashing the columns into buckets: an entry shows in one bucket of every hashing. Columns that
share no row then share a product (Curtis, Powell and Reid, 1974). Full rows of J are pulled instead, and those
that share no column share a pull. Full rows of H are read from their columns.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..linalg.arrays import Array, irregular, to_device, to_host
from ..linalg.fill import factor_fits
from ..linalg.matrices import Matrix, greedy_colours, magnitudes, row_indices, with_entries
from ..linalg.saddle import SparseSaddle
from .problem import Point

BUCKETS = (32, 128, 512)  # tried in turn, until few rows fill half of them
FULL_ROWS = 8  # per bucket: each costs one product at every step
HASHINGS = 4  # about as many as locate all entries, so fewer rows than they take products are pulled one by one
SAMPLED_COLUMNS = 4  # whose one product tells a network from a sparse problem
SHAKE = 0.03  # the relative distance of the point where zeros of the start, such as that of xy at 0, do not show
SPURIOUS = 0.1  # false entries per row at which hashing ends; each may cost a colour
FACTOR_BYTES = 16  # for an entry of the factor with its index
MOST_OPERATIONS = 2e10  # in a band's factorisation. The real one takes a few times fewer: seconds, ten times a step
SLACK = 1e4  # roundings that the check allows, relative to the terms of a row


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where [H; J] may be nonzero, in compressed rows. H's part is symmetric and has the whole diagonal."""

    starts: Array
    columns: Array
    colours: Array
    full_rows: Array
    noise: float = 0.0  # the relative error in products that has proved to be no missed entry

    @cached_property
    def matrix(self) -> Matrix:
        shape = len(self.starts) - 1, len(self.colours)
        return sparse.csr_array((np.ones(len(self.columns)), self.columns, self.starts), shape=shape)

    @cached_property
    def saddle(self) -> SparseSaddle:
        return SparseSaddle(*self.split(self.matrix.data))

    @cached_property
    def pulled(self) -> tuple[Array, Array]:
        """The full rows of J, and a colour for each."""
        rows = self.full_rows[self.full_rows >= len(self.colours)]
        return rows, greedy_colours(self.matrix[rows].T, rows[:0]) if len(rows) else rows

    @cached_property
    def sources(self) -> Array:
        """Each entry's place among the coloured products, which are followed by the coloured pulls."""
        (height, size), rows, columns = self.matrix.shape, row_indices(self.matrix), self.columns.astype(np.int64)
        rank = np.full(height, -1)
        rank[self.pulled[0]] = self.pulled[1]
        full = np.isin(rows, self.full_rows)
        # Both triangles of H come from one place, which makes it exactly symmetric.
        mirrored = (rows < size) & np.where(full == np.isin(columns, self.full_rows), rows < columns, full)
        sources = np.where(
            mirrored, self.colours[rows % size] * height + columns, self.colours[columns] * height + rows
        )
        pulled = (self.colours.max() + 1) * height + rank[rows] * size + columns
        return np.asarray(np.where(full & (rows >= size), pulled, sources))

    def split(self, entries: Array) -> tuple[Matrix, Matrix]:
        """H and J."""
        size, cut = len(self.colours), self.starts[len(self.colours)]
        hessian = entries[:cut], self.columns[:cut], self.starts[: size + 1]
        jacobian = entries[cut:], self.columns[cut:], self.starts[size:] - cut
        return sparse.csr_array(hessian, (size, size)), sparse.csr_array(jacobian, (len(self.starts) - 1 - size, size))


class Derivatives(NamedTuple):
    hessian: Matrix
    jacobian: Matrix
    pattern: Pattern


class NotSparseError(Exception):
    """The derivatives have filled in beyond what a pattern can hold."""


class _Products:
    """Products with [H; J] at a point, for the Lagrangian with these multipliers."""

    def __init__(self, point: Point, multipliers: Tensor, *, objective: bool = True) -> None:
        self.point, self.size, self.height = point, len(point.x), len(point.x) + point.layout.size
        self._product = point.hessian_and_push(multipliers, objective=objective)

    def __call__(self, vectors: Tensor) -> Array:
        return np.concatenate([to_host(part) for part in self._groups(vectors)])

    def grouped(self, groups: Array, count: int, weights: Array) -> Iterator[Tensor]:
        """One product for each group of columns, a few at a time."""
        x = self.point.x
        members, scales = torch.as_tensor(groups, device=x.device), to_device(weights, x)
        for labels in torch.arange(count, device=x.device).split(self.point.derivatives.batch_size(self.height)):
            yield from self._groups((members == labels[:, None]) * scales)

    def _groups(self, vectors: Tensor) -> Iterator[Tensor]:
        self.point.counts.hessian_products += len(vectors)
        yield self.point.derivatives.each(self._product, vectors, batch=self.point.batchable)


class _Pulls:
    """Products with the transpose of some rows of [H; J], all of them in J."""

    def __init__(self, point: Point, rows: Array) -> None:
        self.point, self.size = point, len(rows)
        self._index = torch.as_tensor(rows - len(point.x), device=point.x.device)

    def grouped(self, groups: Array, count: int, weights: Array) -> Iterator[Tensor]:
        """One pull for each group of rows, a few at a time."""
        point, output = self.point, self.point.outputs.constraints
        members, scales = torch.as_tensor(groups, device=output.device), to_device(weights, output)
        derivatives = point.derivatives
        derivatives.ledger.counts.gradients += count
        for labels in torch.arange(count, device=output.device).split(derivatives.batch_size(len(output))):
            mixes = scales.new_zeros(len(labels), len(output))
            mixes[:, self._index] = (members == labels[:, None]) * scales
            yield derivatives.each(lambda mix: derivatives.pull([output], [mix]), mixes, batch=point.batchable)

    def entries(self, random: np.random.Generator) -> tuple[Array, Array]:
        """Their rows and columns. Many rows that seldom meet, such as a table's totals, are hashed as columns are."""
        if self.size > HASHINGS * (buckets := BUCKETS[0]):
            order = random.permutation(self.size)
            hits = _hits(self, order % buckets, buckets, random)
            if hits.sum(0).max() <= buckets // HASHINGS:
                return _decode(self, hits, order, random)[::-1]
        rows, columns = np.nonzero(_hits(self, np.arange(self.size), self.size, random))
        return rows, columns


def find_pattern(point: Point) -> Pattern | None:
    """The pattern near a point; None if its factors would fill in, or, after one product, if there is no sparsity."""
    random, parameters = np.random.default_rng(0), point.parameters
    multipliers = irregular(point.layout.size, point.constraints) + 1
    sample = torch.zeros_like(point.x)
    sample[random.choice(len(sample), SAMPLED_COLUMNS).tolist()] = 1
    filled = int(point.hessian(multipliers)(sample).count_nonzero())
    if filled > min(len(sample) / 2, SAMPLED_COLUMNS * BUCKETS[-1] / 4):
        return None
    shake = SHAKE * point.x.abs().clamp(min=1) * parameters.noise(0).tanh()
    for scale in (1.0, 1e-3):
        x = point.x + scale * shake  # reflected at bounds, where projected neighbours would be equal again
        nearby = point.problem.evaluate(parameters.move_inside(2 * parameters.project(x) - x, from_boundary=True))
        if nearby.finite:
            return _detect(_Products(nearby, multipliers), None)
    return _detect(_Products(point, multipliers), None)


def differentiate(point: Point, pattern: Pattern, multipliers: Array, *, objective: bool = True) -> Derivatives:
    """H and J, checked against a product that they were not built from. A pattern that fails is repaired."""
    products = _Products(point, to_device(multipliers, point.constraints), objective=objective)
    probe = irregular(len(point.x), point.x) + 1
    expected, vector = products(probe[None])[0], to_host(probe)
    while True:
        matrix = with_entries(pattern.matrix, _entries(products, pattern))
        terms = magnitudes(matrix) @ vector + abs(expected)
        errors = np.nan_to_num(abs(matrix @ vector - expected) / terms, nan=0.0)  # NaN is for the caller to judge
        errors[: products.size] -= math.sqrt(point.eps)  # second derivatives cancel, and H decides no verdict
        if (error := float(errors.max())) <= max(min(SLACK * point.eps, 1e-4), pattern.noise):
            break
        repaired = _detect(products, pattern)
        if repaired is None:
            raise NotSparseError
        if len(repaired.columns) == len(pattern.columns):
            pattern = Pattern(
                pattern.starts, pattern.columns, pattern.colours, pattern.full_rows, min(1e-2, 10 * error)
            )
            break
        pattern = repaired
    return Derivatives(*pattern.split(matrix.data), pattern)


def _entries(products: _Products, pattern: Pattern) -> Array:
    coloured = products.grouped(pattern.colours, int(pattern.colours.max()) + 1, np.ones(products.size))
    parts, (rows, colours) = list(map(to_host, coloured)), pattern.pulled
    if len(rows):
        parts += map(to_host, _Pulls(products.point, rows).grouped(colours, int(colours.max()) + 1, np.ones(len(rows))))
    return np.asarray(np.concatenate([part.ravel() for part in parts])[pattern.sources])


def _detect(products: _Products, known: Pattern | None) -> Pattern | None:
    """The entries that show in these products, together with the `known` ones."""
    size, height = products.size, products.height
    budget = products.point.problem.derivatives.memory_budget
    random = np.random.default_rng(0 if known is None else len(known.columns))
    for buckets in BUCKETS:
        order = random.permutation(size)
        hits = _hits(products, order % buckets, buckets, random)
        full = hits.sum(0) > buckets // 2
        if np.count_nonzero(full) <= min(FULL_ROWS * buckets, size / 4, budget / (32 * height)):
            break
        if 8 * buckets > size:
            return None
    else:
        return None
    hits[:, full] = False
    parts = [_decode(products, hits, order, random)]
    if known is not None:
        parts.append((row_indices(known.matrix), known.columns))
        full[known.full_rows] = True
    full_rows = np.flatnonzero(full)
    of_jacobian = full_rows[full_rows >= size]
    if len(of_jacobian):
        rows, columns = _Pulls(products.point, of_jacobian).entries(random)
        parts.append((of_jacobian[rows], columns))
    of_hessian = full_rows[full_rows < size]
    parts.append((np.repeat(of_hessian, len(of_hessian)), np.tile(of_hessian, len(of_hessian))))
    rows, columns = (np.concatenate(part) for part in zip(*parts, strict=True))
    mirrored, diagonal = rows < size, np.arange(size)
    index = np.concatenate([rows, columns[mirrored], diagonal]), np.concatenate([columns, rows[mirrored], diagonal])
    matrix = sparse.csr_array((np.ones(len(index[0]), dtype=bool), index), shape=(height, size))
    pattern = _coloured(matrix, full, 0.0)
    # A few false entries are left. Each would tie two distant variables together, and fill the factors in.
    matrix = with_entries(pattern.matrix, 1.0 * (_entries(products, pattern) != 0)) + sparse.eye_array(height, size)
    matrix = (matrix if known is None else matrix + known.matrix).tocsr()
    hessian, jacobian = matrix[:size], matrix[size:]
    graph = sparse.block_array([[hessian, jacobian.T], [jacobian, None]], format="csr")
    if not factor_fits(graph, budget / FACTOR_BYTES, MOST_OPERATIONS):
        return None
    # Hashing lets the odd long row of J pass for short. A pull for each costs less than a colour for each entry.
    long = (np.diff(matrix.indptr) > buckets // 2) & ~full & (np.arange(height) >= size)
    return _coloured(matrix, full | (long & (long.sum() <= buckets // 4)), known.noise if known else 0.0)


def _coloured(matrix: Matrix, full: Array, noise: float) -> Pattern:
    colours = greedy_colours(matrix[np.flatnonzero(~full)].tocsc(), np.flatnonzero(full[: matrix.shape[1]]))
    return Pattern(matrix.indptr, matrix.indices, colours, np.flatnonzero(full), noise)


def _hits(products: _Products | _Pulls, groups: Array, buckets: int, random: np.random.Generator) -> Array:
    """Per bucket and row: whether an entry shows. Random weights keep entries from cancelling."""
    parts = products.grouped(groups, buckets, random.uniform(1, 2, products.size))
    return np.concatenate([(part != 0).cpu().numpy() for part in parts])


def _decode(
    products: _Products | _Pulls, hits: Array, order: Array, random: np.random.Generator
) -> tuple[Array, Array]:
    """Rows and columns of the entries, from the first hashing, `order` modulo the number of buckets.

    A candidate is a row with a residue of `order`. Each round multiplies the modulus, which splits every candidate,
    and hashes the new residues, which removes most of the false ones.
    """
    modulus = buckets = len(hits)
    rows, residues = np.nonzero(hits.T)
    shown = max(1, len(rows))
    passing = float(hits.sum(0) @ hits.sum(0)) / (shown * buckets)  # the chance that a false candidate survives
    branches, false = max(2, min(buckets, round(0.9 / max(passing, 1e-9)))), 0.0
    while len(rows) and (modulus < products.size or false > SPURIOUS):
        split = min(branches, math.ceil(products.size / modulus))
        table = random.integers(buckets, size=(modulus, split), dtype=np.int32)  # by the old residue and the branch
        hits = _hits(products, table[order % modulus, order // modulus % split], buckets, random)
        places = table[residues] + (buckets * rows)[:, None]
        kept, branch = np.nonzero(hits.T.ravel().take(places))
        rows, residues = rows[kept], residues[kept] + modulus * branch
        rows, residues = rows[residues < products.size], residues[residues < products.size]
        modulus, false = modulus * split, (split * (1 + false) - 1) * min(passing, 0.6)
    return rows, np.argsort(order)[residues]
