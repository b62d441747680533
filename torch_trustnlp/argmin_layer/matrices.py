"""One matrix for each instance, stored whole or as the entries of a pattern that all of them share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..linalg.arrays import Array
from .batch import Batched, indices


@dataclass(frozen=True)
class BatchMatrices(Batched, ABC):
    entries: Tensor  # a row for each instance, or a single row if they all have the same matrix
    height: int
    width: int

    def take(self, index: Tensor) -> Self:
        return self if len(self.entries) == 1 else replace(self, entries=self.entries.index_select(0, index))

    @cached_property
    def magnitudes(self) -> Self:
        return replace(self, entries=self.entries.abs())

    @abstractmethod
    def times(self, vectors: Tensor) -> Tensor: ...

    @abstractmethod
    def transposed_times(self, vectors: Tensor) -> Tensor: ...

    @abstractmethod
    def row_maxima(self) -> Tensor:
        """Of entries that are not negative."""

    @abstractmethod
    def diagonal(self) -> Tensor: ...

    @abstractmethod
    def gram(self, weights: Tensor) -> Tensor:
        """Mᵀ diag(weights) M, whole."""

    @abstractmethod
    def add_to(self, whole: Tensor) -> None: ...


@dataclass(frozen=True)
class Dense(BatchMatrices):
    @cached_property
    def whole(self) -> Tensor:
        return self.entries.view(len(self.entries), self.height, self.width)

    def times(self, vectors: Tensor) -> Tensor:
        return _products(vectors, self.whole.mT)

    def transposed_times(self, vectors: Tensor) -> Tensor:
        return _products(vectors, self.whole)

    def row_maxima(self) -> Tensor:
        return self.whole.amax(2)

    def diagonal(self) -> Tensor:
        return self.whole.diagonal(dim1=1, dim2=2)

    def gram(self, weights: Tensor) -> Tensor:
        if len(self.entries) == 1 and len(weights) > self.height:  # the rows' outer products are then the less to store
            outer = self.whole[0, :, :, None] * self.whole[0, :, None, :]
            return (weights @ outer.flatten(1)).view(-1, self.width, self.width)
        return self.whole.mT @ (weights[:, :, None] * self.whole)

    def add_to(self, whole: Tensor) -> None:
        whole += self.whole


def _products(vectors: Tensor, matrices: Tensor) -> Tensor:
    return vectors @ matrices[0] if len(matrices) == 1 else (vectors[:, None] @ matrices)[:, 0]


class SharedPattern:
    """The places of the entries, row by row."""

    def __init__(self, rows: Array, columns: Array, width: int, like: Tensor) -> None:
        self.host, self._width = (rows, columns), width
        self.rows, self.columns = indices(rows, like), indices(columns, like)
        self.places, self.on_diagonal = self.rows * width + self.columns, self.rows == self.columns

    @cached_property
    def pairs(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each two entries that share a row, and the place of their product in MᵀM."""
        rows, columns = self.host
        counts = np.bincount(rows)[rows]
        first = np.repeat(np.arange(len(rows)), counts)
        within = np.arange(len(first)) - np.repeat(np.cumsum(counts) - counts, counts)
        second = np.searchsorted(rows, rows[first]) + within
        places = columns[first] * self._width + columns[second]
        return indices(first, self.rows), indices(second, self.rows), indices(places, self.rows)


@dataclass(frozen=True)
class Sparse(BatchMatrices):
    pattern: SharedPattern

    def times(self, vectors: Tensor) -> Tensor:
        return summed(self.entries * picked(vectors, self.pattern.columns), self.pattern.rows, self.height)

    def transposed_times(self, vectors: Tensor) -> Tensor:
        return summed(self.entries * picked(vectors, self.pattern.rows), self.pattern.columns, self.width)

    def row_maxima(self) -> Tensor:
        zeros = self.entries.new_zeros(len(self.entries), self.height)
        return zeros.scatter_reduce_(1, self.pattern.rows.expand_as(self.entries), self.entries, "amax")

    def diagonal(self) -> Tensor:
        return summed(self.entries * self.pattern.on_diagonal, self.pattern.rows, self.height)

    def gram(self, weights: Tensor) -> Tensor:
        first, second, places = self.pattern.pairs
        terms = picked(self.entries * picked(weights, self.pattern.rows), first) * picked(self.entries, second)
        return summed(terms, places, self.width**2).view(-1, self.width, self.width)

    def add_to(self, whole: Tensor) -> None:
        entries = self.entries.expand(len(whole), -1)
        whole.view(len(whole), -1).scatter_add_(1, self.pattern.places.expand_as(entries), entries)


def picked(values: Tensor, places: Tensor) -> Tensor:
    """`values[:, places]`, by the faster kernel."""
    return torch.gather(values, 1, places.expand(len(values), -1))


def summed(terms: Tensor, places: Tensor, size: int) -> Tensor:
    """The transpose of `picked`."""
    return terms.new_zeros(len(terms), size).scatter_add_(1, places.expand_as(terms), terms)
