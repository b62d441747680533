"""Damped least-squares solves with a stored Jacobian, through the smaller of its two Gram matrices."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

PANEL = 256  # rows of the Gram matrix per product: torch has no symmetric one, and half of a full one is waste


class Gram:
    """Solves (J'J + damping I) s = b, for any number of dampings."""

    def __init__(self, jacobian: Tensor) -> None:
        self.jacobian = jacobian
        self._wide = jacobian.shape[0] < jacobian.shape[1]
        factor = (jacobian if self._wide else jacobian.T).double()
        self._lower = factor.new_zeros(len(factor), len(factor))
        for start in range(0, len(factor), PANEL):
            stop = start + PANEL
            self._lower[start:stop, :stop] = factor[start:stop] @ factor[:stop].T
        self._factor = factor
        self.trace = self._lower.diagonal().sum()

    def solver(self, damping: Tensor | float) -> tuple[Damped, Tensor]:
        """The solver, and a flag on the device: rounding left the damped matrix indefinite."""
        matrix = self._lower.clone()
        matrix.diagonal().add_(damping)
        cholesky, failed = torch.linalg.cholesky_ex(matrix)  # reads the lower triangle only
        return Damped(self._factor, self._wide, cholesky, damping), failed


class Damped(NamedTuple):
    """(J'J + damping I)⁻¹, for each row of a matrix. `factor` is J if that is `wide`, or else J'."""

    factor: Tensor
    wide: bool
    cholesky: Tensor
    damping: Tensor | float

    def __call__(self, rows: Tensor) -> Tensor:
        b = rows.double()
        solution = (b - self._divide(b @ self.factor.T) @ self.factor) / self.damping if self.wide else self._divide(b)
        return solution.to(rows.dtype)

    def fit(self, targets: Tensor) -> Tensor:
        """The s with the least ‖Js - targets‖² + damping ‖s‖². Unlike a call on J' targets, it cancels no digits."""
        b = targets.double()[None]
        return (self._divide(b) @ self.factor if self.wide else self._divide(b @ self.factor.T))[0].to(targets.dtype)

    def _divide(self, rows: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self.cholesky, rows.T, upper=False)
        return torch.linalg.solve_triangular(self.cholesky.T, half, upper=True).T  # type: ignore[no-any-return]
