"""Damped least-squares solves with a stored Jacobian, through the smaller of its two Gram matrices."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .arrays import EPS

PANEL = 256  # rows of the Gram matrix per product: torch has no symmetric one, and half of a full one is waste
MARGIN = 8  # over the rounding of a Gram matrix with a unit diagonal, which is EPS times the root of its order


class Gram:
    """Solves (J'J + damping I) s = b, for any number of dampings. In float64 they may be far below EPS x `trace`."""

    def __init__(self, jacobian: Tensor) -> None:
        self.jacobian = jacobian
        self._wide = jacobian.shape[0] < jacobian.shape[1]
        self._factor = (jacobian if self._wide else jacobian.T).double()
        self.trace = torch.linalg.vector_norm(self._factor).square()

    def solver(self, damping: Tensor | float) -> tuple[Damped, Tensor]:
        """The solver, and a flag on the device: rounding left the damped matrix indefinite.

        Each entry of J'J is rounded in proportion to its two columns. So each column is damped a little more, by its
        own square, and short ones are not drowned by the rounding of long ones.
        """
        if self._wide and self.jacobian.dtype == torch.float64 and damping < EPS * self.trace:
            basis, reduced = self._row_space
            within, failed = reduced.solver(damping)
            return _InRowSpace(damping, basis, within), failed
        matrix = self._lower.clone()
        matrix.diagonal().mul_(1 if self._wide else 1 + MARGIN * EPS * math.sqrt(len(matrix))).add_(damping)
        cholesky, failed = torch.linalg.cholesky_ex(matrix)  # reads the lower triangle only
        return (_ByRows if self._wide else _ByColumns)(damping, self._factor, cholesky), failed

    @cached_property
    def _lower(self) -> Tensor:
        factor = self._factor
        lower = factor.new_zeros(len(factor), len(factor))
        for start in range(0, len(factor), PANEL):
            stop = start + PANEL
            lower[start:stop, :stop] = factor[start:stop] @ factor[:stop].T
        return lower

    @cached_property
    def _row_space(self) -> tuple[Tensor, Gram]:
        """Q with orthonormal columns, and the Gram matrix of JQ, whose columns shrink as the singular values do.

        It costs about five times JJ', which loses all singular values below the root of EPS.
        """
        basis, triangle = torch.linalg.qr(self.jacobian.T)
        return basis, Gram(triangle.T)


@dataclass
class Damped(ABC):
    damping: Tensor | float

    @abstractmethod
    def __call__(self, rows: Tensor) -> Tensor:
        """(J'J + damping I)⁻¹ times each row of a matrix."""

    @abstractmethod
    def fit(self, targets: Tensor) -> Tensor:
        """The s with the least ‖Js - targets‖² + damping ‖s‖². Unlike a call on J' targets, it cancels no digits."""


@dataclass
class _ByColumns(Damped):
    transpose: Tensor
    cholesky: Tensor

    def __call__(self, rows: Tensor) -> Tensor:
        return _divided(rows.double(), self.cholesky).to(rows.dtype)

    def fit(self, targets: Tensor) -> Tensor:
        return self(targets.double()[None] @ self.transpose.T)[0].to(targets.dtype)


@dataclass
class _ByRows(Damped):
    jacobian: Tensor
    cholesky: Tensor

    def __call__(self, rows: Tensor) -> Tensor:
        b = rows.double()
        return ((b - _divided(b @ self.jacobian.T, self.cholesky) @ self.jacobian) / self.damping).to(rows.dtype)

    def fit(self, targets: Tensor) -> Tensor:
        return (_divided(targets.double()[None], self.cholesky) @ self.jacobian)[0].to(targets.dtype)


@dataclass
class _InRowSpace(Damped):
    basis: Tensor
    within: Damped

    def __call__(self, rows: Tensor) -> Tensor:
        """The rest is projected twice, since the division would blow up what rounding leaves of the row space."""
        rest = rows - (inside := rows @ self.basis) @ self.basis.T
        left = rest @ self.basis
        return (self.within(inside + left) - left / self.damping) @ self.basis.T + rest / self.damping

    def fit(self, targets: Tensor) -> Tensor:
        return self.basis @ self.within.fit(targets)


def _divided(rows: Tensor, cholesky: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(cholesky, rows.T, upper=False)
    return torch.linalg.solve_triangular(cholesky.T, half, upper=True).T  # type: ignore[no-any-return]
