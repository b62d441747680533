"""The saddle-point system [H + diag(primal), Jᵀ; J, -diag(dual)] of each instance, by one Cholesky factorisation.

No row is quite rigid: `dual` is positive. So the multipliers can be eliminated, dependent rows need no care, and the
factorisation of H + diag(primal) + Jᵀ diag(dual)⁻¹ J succeeds exactly when the system has the inertia of a minimum.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .batch import Batched, top
from .matrices import BatchMatrices

# A row's softness against its diagonal entry of the Schur complement. It is the relative error of a solve, and
# rounding adds one of eps / SOFTNESS, so the sum is least near the square root of eps.
SOFTNESS = 1e-9
PINNED = 1e30  # a stiffness, against the usual one, under which nothing moves
SHIFT_RANGE = 1e-4  # the least shift that is tried, against one that is sure to be enough
ROUNDING_SHIFT = 1e-3  # one that is enough where only rounding, of about eps / SOFTNESS, has spoilt the matrix
BISECTIONS = 4  # which narrow that range to less than a factor of two
MARGIN = 1.3  # on the shift that they find: a matrix that is barely definite gives a step of any length


@dataclass(frozen=True)
class System(Batched):
    hessian: BatchMatrices
    jacobian: BatchMatrices
    primal: Tensor
    dual: Tensor

    def condensed(self) -> Tensor:
        matrix = self.jacobian.gram(1 / self.dual)
        self.hessian.add_to(matrix)
        matrix.diagonal(dim1=1, dim2=2).add_(self.primal)
        return matrix

    def factorise(self) -> tuple[Tensor, Tensor]:
        """The factors, and the instances that have none."""
        return _cholesky(self.condensed())

    def convexify(self, metric: Tensor) -> Tensor:
        """The factors with about the least multiple of diag(`metric`) added that makes them exist.

        Gershgorin's theorem gives one that is enough. A fixed number of bisections lowers it, with no wait.
        """
        matrix, widths = self.condensed(), metric.rsqrt()
        diagonal = matrix.diagonal(dim1=1, dim2=2)
        unshifted = diagonal.clone()

        def attempt(shift: Tensor) -> tuple[Tensor, Tensor]:
            diagonal.copy_(unshifted + shift * metric)
            return _cholesky(matrix)

        excess = self.hessian.magnitudes.times(widths) * widths - 2 * self.hessian.diagonal().clamp(min=0) / metric
        enough = top(excess).clamp(min=ROUNDING_SHIFT)
        short = SHIFT_RANGE * enough
        for _ in range(BISECTIONS):
            middle = (short * enough).sqrt()
            failed = attempt(middle)[1]
            short, enough = middle.where(failed, short), enough.where(failed, middle)
        return attempt(MARGIN * enough)[0]

    def solve(self, factor: Tensor, upper: Tensor, lower: Tensor) -> tuple[Tensor, Tensor]:
        """Both parts of the solution, for both parts of the right side."""
        target = (upper + self.jacobian.transposed_times(lower / self.dual))[:, :, None]
        half = torch.linalg.solve_triangular(factor.mT, target, upper=False)
        step = torch.linalg.solve_triangular(factor, half, upper=True)[:, :, 0]
        return step, (self.jacobian.times(step) - lower) / self.dual


def softness(jacobian: BatchMatrices, stiffness: Tensor) -> Tensor:
    """For rows with these magnitudes of entries, on variables with about this curvature."""
    return SOFTNESS * jacobian.times(stiffness.rsqrt()).square()


def _cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    factor, info = torch.linalg.cholesky_ex(matrix.mT, upper=True)  # by columns, which LAPACK takes without a shuffle
    return factor, info[:, None] != 0
