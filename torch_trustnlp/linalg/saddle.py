"""Factorisations of the saddle-point matrix [H + diag(primal), J'; J, -diag(dual)], sparse and dense.

Neither pivots, so both factorise with a small regularisation on each block, which also covers dependent rows
(Vanderbei, Symmetric quasi-definite matrices, 1995). GMRES on the true matrix then takes it out again.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import qdldl
import torch
from scipy import sparse
from scipy.linalg import lapack

from .arrays import Array, norm
from .matrices import Matrix, row_indices, squares

PRIMAL_FLOOR, DUAL_FLOOR = 1e-10, 1e-12  # against entries of size 1. Below these, rounding spoils the pivots' signs
REFINEMENTS, GAINED = 12, 0.9  # they end as soon as one leaves more than this share of the error


class Saddle(ABC):
    """Holds one factorisation at a time."""

    def load(self, hessian: Matrix, jacobian: Matrix) -> None:
        self.hessian, self.jacobian, self.transposed = hessian, jacobian, jacobian.T
        self._squares, self._bends = squares(jacobian), abs(hessian.diagonal())

    def factorise(self, primal: Array, dual: Array) -> bool:
        """Whether the matrix has the inertia of a strict minimum. Only then may it be solved with."""
        self._primal, self._dual = primal, dual
        schur = self._squares @ (1 / (1 + primal + self._bends))
        return self._factorise(
            primal + PRIMAL_FLOOR, np.where(dual > 0, dual, DUAL_FLOOR * np.where(schur > 0, schur, 1))
        )

    def solve(self, target: Array, accuracy: float = 1.0) -> Array:
        """The solution, refined until the residual is `accuracy` times the target or stops falling."""
        solution = self._solve(target)
        if accuracy >= 1:
            return solution
        # Rows are weighed by their diagonal, or a few heavy barrier terms would hide the error in all others.
        weights = 1 / np.sqrt(1 + abs(np.concatenate([self._primal, self._dual])))
        residual, goal = weights * (target - self._times(solution)), accuracy * norm(weights * target)
        pairs: list[tuple[Array, Array]] = []
        error = norm(residual)
        while error > goal and len(pairs) < REFINEMENTS:
            direction = self._solve(residual / weights)
            image = weights * self._times(direction)
            for old_direction, old_image in pairs:
                overlap = image @ old_image
                direction, image = direction - overlap * old_direction, image - overlap * old_image
            if not (length := norm(image)) > 0:
                break
            direction, image = direction / length, image / length
            stride = residual @ image
            residual, error, before = residual - stride * image, norm(residual - stride * image), error
            if not error < GAINED * before:  # what is left is rounding, or lies outside the range of dependent rows
                break
            solution = solution + stride * direction
            pairs.append((direction, image))
        return solution

    def _times(self, vector: Array) -> Array:
        step, multipliers = vector[: len(self._primal)], vector[len(self._primal) :]
        top = self.hessian @ step + self._primal * step + self.transposed @ multipliers
        return np.concatenate([top, self.jacobian @ step - self._dual * multipliers])

    @abstractmethod
    def _factorise(self, primal: Array, dual: Array) -> bool: ...

    @abstractmethod
    def _solve(self, target: Array) -> Array: ...


class SparseSaddle(Saddle):
    """LDL' by QDLDL. The ordering and the symbolic analysis are done once, for the two patterns."""

    def __init__(self, hessian: Matrix, jacobian: Matrix) -> None:
        """The Hessian's pattern is symmetric and has the whole diagonal."""
        (rows, columns), self._solver = jacobian.shape, None
        self._below = hessian.indices <= row_indices(hessian)
        # The lower triangle by rows is the upper one by columns. Each row of J gains its diagonal entry at its end.
        counts = np.bincount(row_indices(hessian)[self._below], minlength=columns)
        starts = np.concatenate([[0], np.cumsum(np.concatenate([counts, np.diff(jacobian.indptr) + 1]))])
        self._diagonal = starts[1:] - 1
        self._of_jacobian = starts[columns] + np.arange(jacobian.nnz) + row_indices(jacobian)
        indices = np.empty(starts[-1], dtype=np.int64)
        indices[: starts[columns]], indices[self._of_jacobian] = hessian.indices[self._below], jacobian.indices
        indices[self._diagonal] = np.arange(rows + columns)
        self._matrix = sparse.csc_matrix((np.zeros(len(indices)), indices, starts), shape=(rows + columns,) * 2)

    def load(self, hessian: Matrix, jacobian: Matrix) -> None:
        super().load(hessian, jacobian)
        entries, lower = self._matrix.data, hessian.data[self._below]
        entries[: len(lower)], entries[self._of_jacobian] = lower, jacobian.data
        self._curvatures = entries[self._diagonal[: hessian.shape[0]]]

    def _factorise(self, primal: Array, dual: Array) -> bool:
        self._matrix.data[self._diagonal] = np.concatenate([self._curvatures + primal, -dual])
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._matrix, upper=True)
            else:
                self._solver.update(self._matrix, upper=True)
        except RuntimeError:  # a pivot of exactly zero
            return False
        # `update` stops at such a pivot without a word, so they are read even where the matrix is quasi-definite.
        solver: Any = self._solver
        pivots = solver.factors()[1]
        return bool(np.count_nonzero(pivots > 0) == len(primal) and np.count_nonzero(pivots < 0) == len(dual))

    def _solve(self, target: Array) -> Array:
        solver: Any = self._solver
        return np.asarray(solver.solve(target))


class DenseSaddle(Saddle):
    """One Cholesky factorisation of H + diag(primal) + J' diag(dual)⁻¹ J. It is torch's, which has the threads."""

    def _factorise(self, primal: Array, dual: Array) -> bool:
        self._softness = dual
        rows = torch.from_numpy(self.jacobian / np.sqrt(dual)[:, None])
        matrix = torch.addmm(torch.from_numpy(self.hessian), rows.T, rows)
        matrix.diagonal().add_(torch.from_numpy(primal))
        factor, failed = torch.linalg.cholesky_ex(matrix)
        self._factor = factor.numpy()
        return not failed

    def _solve(self, target: Array) -> Array:
        top, bottom = np.split(target, [len(self._factor)])
        step = lapack.dpotrs(self._factor, top + self.transposed @ (bottom / self._softness), lower=True)[0]
        return np.concatenate([step, (self.jacobian @ step - bottom) / self._softness])
