"""Damped least-squares solves with a stored Jacobian, through the smaller of its two Gram matrices."""

from __future__ import annotations

from collections.abc import Callable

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

    def solver(self, damping: Tensor | float) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        """The solve for each row of a matrix, and a flag on the device: rounding left the damped matrix indefinite."""
        matrix = self._lower.clone()
        matrix.diagonal().add_(damping)
        cholesky, failed = torch.linalg.cholesky_ex(matrix)  # reads the lower triangle only

        def divide(rows: Tensor) -> Tensor:
            half = torch.linalg.solve_triangular(cholesky, rows.T, upper=False)
            return torch.linalg.solve_triangular(cholesky.T, half, upper=True).T  # type: ignore[no-any-return]

        def solve(rows: Tensor) -> Tensor:
            b = rows.double()
            solution = (b - divide(b @ self._factor.T) @ self._factor) / damping if self._wide else divide(b)
            return solution.to(rows.dtype)

        return solve, failed
