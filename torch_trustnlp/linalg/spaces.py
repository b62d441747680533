"""The null space and row space of a matrix of any rank, and quadratics over the nonnegative orthant."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import lsq_linear, nnls

from .arrays import Array, largest, norm

EXCHANGES = 20  # of whole sets of rows: they end within a few, or cycle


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


def complementary(matrix: Array, target: Array, unsigned: int) -> Array | None:
    """Minimise ½ y'My - target'y, with y >= 0 beyond the first `unsigned` entries. None unless M is positive definite.

    Exchanging all wrong signs at once nearly always ends within a few solves (Kunisch and Rendl, 2003).
    """
    if not (np.isfinite(matrix).all() and (scale := np.sqrt(matrix.diagonal().clip(min=0))).all()):
        return None
    matrix, target = matrix / scale / scale[:, None], target / scale
    always = np.arange(len(target)) < unsigned
    free = always | (target > 0)
    for _ in range(EXCHANGES):
        y = np.zeros(len(target))
        if free.any():
            _, y[free], failed = lapack.dposv(matrix[free][:, free], target[free])
            if failed:
                return None
        wanted = always | np.where(free, y > 0, target - matrix @ y > 1e-6 * largest(target))
        if np.array_equal(free, free := wanted):
            return np.asarray(y / scale)
    root, failed = lapack.dpotrf(matrix)
    if failed:
        return None
    both = nonnegative_least_squares(np.c_[root, -root[:, :unsigned]], lapack.dtrtrs(root, target, trans=1)[0])
    return np.asarray((both[: len(target)] - np.pad(both[len(target) :], (0, len(target) - unsigned))) / scale)
