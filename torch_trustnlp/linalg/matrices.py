"""The few operations that NumPy's dense and SciPy's sparse matrices spell differently."""

from __future__ import annotations

from typing import Any

import numpy as np

from .arrays import Array

Matrix = Any  # an Array or a csr_array. Sparse ones keep their stored zeros, so that a pattern never changes


def with_entries(matrix: Matrix, entries: Array) -> Matrix:
    """A sparse matrix with the same pattern, which the constructor would take longer to check than to multiply by."""
    other = object.__new__(type(matrix))
    vars(other).update(vars(matrix))
    other.data = entries
    return other


def row_indices(matrix: Matrix) -> Array:
    """The row of each stored entry of a sparse matrix."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def nonzeros(matrix: Matrix, height: int) -> tuple[Array, Array, Array]:
    """The rows, columns and values of the nonzero entries in the first rows."""
    if isinstance(matrix, np.ndarray):
        rows, columns = np.nonzero(matrix[:height])
        return rows, columns, matrix[rows, columns]
    kept = np.flatnonzero(matrix.data[: matrix.indptr[height]])
    return row_indices(matrix)[kept], matrix.indices[kept], matrix.data[kept]


def scaled(matrix: Matrix, rows: Array, columns: Array) -> Matrix:
    """diag(rows) x matrix x diag(columns)."""
    if isinstance(matrix, np.ndarray):
        return rows[:, None] * matrix * columns
    return with_entries(matrix, np.repeat(rows, np.diff(matrix.indptr)) * matrix.data * columns[matrix.indices])


def magnitudes(matrix: Matrix) -> Matrix:
    return abs(matrix) if isinstance(matrix, np.ndarray) else with_entries(matrix, abs(matrix.data))


def squares(matrix: Matrix) -> Matrix:
    return matrix**2 if isinstance(matrix, np.ndarray) else with_entries(matrix, matrix.data**2)


def row_maxima(matrix: Matrix) -> Array:
    """Of a matrix with no negative entry."""
    if isinstance(matrix, np.ndarray):
        return np.asarray(matrix.max(1, initial=0))
    matrix = matrix.tocsr()
    maxima, filled = np.zeros(matrix.shape[0]), np.diff(matrix.indptr) > 0
    maxima[filled] = np.maximum.reduceat(matrix.data, matrix.indptr[:-1][filled])
    return maxima


def entries(matrix: Matrix) -> Array:
    return np.asarray(matrix if isinstance(matrix, np.ndarray) else matrix.data)


def symmetric(matrix: Array) -> Array:
    """Entries that do not exist, such as that of x^1.5 at 0, count as zero: the theory only needs H bounded."""
    matrix = np.where(np.isfinite(matrix), matrix, 0)
    return np.asarray((matrix + matrix.T) / 2)


def greedy_colours(by_columns: Matrix, alone: Array) -> Array:
    """Greedy colours, such that no two columns of one colour share a row. Those in `alone` get their own."""
    starts, rows = by_columns.indptr.tolist(), by_columns.indices.tolist()
    taken, colours = [0] * by_columns.shape[0], []  # per row, its colours as the bits of an integer
    skipped = set(alone.tolist())
    for column in range(by_columns.shape[1]):
        mine, used = [] if column in skipped else rows[starts[column] : starts[column + 1]], 0
        for row in mine:
            used |= taken[row]
        bit = ~used & (used + 1)
        for row in mine:
            taken[row] |= bit
        colours.append(bit.bit_length() - 1)
    result = np.array(colours)
    result[alone] = result.max() + 1 + np.arange(len(alone))
    return result
