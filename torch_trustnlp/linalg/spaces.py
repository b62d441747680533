"""The null space and row space of a matrix of any rank, and least squares over the nonnegative orthant."""

from __future__ import annotations

import numpy as np
from scipy.optimize import lsq_linear, nnls

from .arrays import Array, norm


class RowSpace:
    """Projections for a matrix A. Rows are equilibrated first, so their units do not decide the rank."""

    def __init__(self, matrix: Array, cutoff: float) -> None:
        """Singular values below `cutoff`, against rows of unit length, count as zero."""
        lengths = np.linalg.norm(matrix, axis=1)
        self._scale = 1 / np.where(lengths > 0, lengths, 1)
        rows, columns = matrix.shape
        if matrix.size:
            left, singular, right = np.linalg.svd(matrix * self._scale[:, None], full_matrices=rows < columns)
        else:
            left, singular, right = np.zeros((rows, 0)), np.zeros(0), np.eye(columns)
        self.rank = int((singular > cutoff).sum())
        self.null: Array = right[self.rank :].T  # orthonormal columns
        self._range, self._left = right[: self.rank], left[:, : self.rank] / singular[: self.rank]

    def solve(self, target: Array) -> Array:
        """The shortest s that brings As nearest to `target`."""
        return np.asarray((target * self._scale) @ self._left @ self._range)

    def solve_transposed(self, target: Array) -> Array:
        """A y that brings A'y nearest to `target`; dependent rows share the load."""
        return np.asarray(self._left @ (self._range @ target) * self._scale)


def nonnegative_least_squares(matrix: Array, target: Array) -> Array:
    """Minimise ‖matrix y - target‖ over y >= 0."""
    scale = norm(target)
    if matrix.size == 0 or not 0 < scale < np.inf:
        return np.zeros(matrix.shape[1])
    try:
        return np.asarray(scale * nnls(matrix, target / scale, maxiter=30 * matrix.shape[1])[0])
    except RuntimeError:  # degenerate columns can make the active-set method cycle
        return np.asarray(scale * lsq_linear(matrix, target / scale, bounds=(0, np.inf)).x)
