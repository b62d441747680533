"""A matrix whose rows are sums of a few outer products, as the gradients of single samples are in a layer.

Kept as factors, it takes the memory of the layers' activations, and a product with it costs about one pass.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import torch
from torch import Tensor


class Piece(NamedTuple):
    """From column `start` on, row i holds left[i]' right[i], flattened."""

    start: int
    left: Tensor  # (rows, terms, height)
    right: Tensor  # (rows, terms, width)

    @staticmethod
    def dense(start: int, rows: Tensor) -> Piece:
        return Piece(start, rows.new_ones(len(rows), 1, 1), rows[:, None])

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.left.shape[2] * self.right.shape[2])


class Chain(Protocol):
    """A linear map from a matrix's own columns to `width` further ones."""

    width: int

    def push(self, direction: Tensor) -> Tensor: ...

    def pull(self, rows: Tensor) -> Tensor:
        """The transpose times each row."""


class OuterRows(NamedTuple):
    """The columns that no piece covers are zero. Pieces do not overlap, and those beyond `width` are the chain's."""

    pieces: list[Piece]
    height: int
    width: int
    chain: Chain | None = None

    @staticmethod
    def dense(rows: Tensor) -> OuterRows:
        return OuterRows([Piece.dense(0, rows)], *rows.shape)

    def times(self, vector: Tensor) -> Tensor:
        result = vector.new_zeros(self.height)
        vector = vector if self.chain is None else torch.cat([vector, self.chain.push(vector)])
        for piece in self.pieces:
            _, left, right = piece
            result += (right @ vector[piece.columns].view(left.shape[2], -1).T).mul_(left).sum((1, 2))
        return result

    def combined(self, shares: Tensor) -> Tensor:
        """The transpose times a vector."""
        result = shares.new_zeros(self._all_columns)
        for piece in self.pieces:
            _, left, right = piece
            result[piece.columns] = ((left * shares[:, None, None]).flatten(0, 1).T @ right.flatten(0, 1)).flatten()
        return self._chained(result[None])[0]

    def fold(self, shares: Tensor, groups: Tensor | None, out: Tensor) -> None:
        """Write the rows times their `shares` to `out`, which is zero; or their sums, if `groups` lists the terms.

        `shares` has the shape of `groups`.
        """
        whole = out if self.chain is None else out.new_zeros(len(out), self._all_columns)
        for piece in self.pieces:
            left, right = (side[:, None] if groups is None else side[groups] for side in (piece.left, piece.right))
            left = left * shares.view(*left.shape[:2], 1, 1)
            whole[:, piece.columns] = torch.bmm(left.flatten(1, 2).mT, right.flatten(1, 2)).flatten(1)
        if whole is not out:
            out.copy_(self._chained(whole))

    @property
    def _all_columns(self) -> int:
        return self.width + (0 if self.chain is None else self.chain.width)

    def _chained(self, rows: Tensor) -> Tensor:
        return rows if self.chain is None else self.chain.pull(rows[:, self.width :]).add_(rows[:, : self.width])
