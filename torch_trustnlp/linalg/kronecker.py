"""A Kronecker-factored guess at the inverse Hessian, learnt from changes in the gradient.

The Hessian of a layer is close to a Kronecker product of one matrix for its inputs and one for its outputs.
Gradient changes inherit that form, so an inverse power of their covariance, taken one side at a time,
removes much of a network's ill-conditioning. It costs no pass through the model.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from . import covariance
from .arrays import moved_together

FORGETTING = 0.95  # per sample
DAMPING = 0.02  # of the mean eigenvalue
TENSOR_DAMPING = 1e-3  # of the mean variance, for a whole tensor's scale

Factors = tuple[Tensor, ...]  # for the rows and the columns of a matrix, or one for a vector


@dataclass(frozen=True)
class Whitening:
    """Per tensor, seen as a matrix: running covariances of its rows and columns, and their inverse powers."""

    shapes: list[tuple[int, int]]
    covariances: tuple[Factors, ...] = ()
    roots: tuple[Factors, ...] = ()

    @staticmethod
    def for_tensors(tensors: Sequence[Tensor]) -> Whitening:
        heights = [len(t) if t.squeeze().dim() > 1 else 1 for t in tensors]
        return Whitening([(height, t.numel() // height) for height, t in zip(heights, tensors, strict=True)])

    def __call__(self, vectors: Tensor) -> Tensor:
        """Apply it to each row of a matrix, which may be overwritten."""
        if not self.roots:
            return vectors
        parts = [
            covariance.from_right(covariance.from_left(left[0], matrices) if left else matrices, right).flatten(1)
            for matrices, (*left, right) in zip(self._matrices(vectors), self.roots, strict=True)
        ]
        return torch.cat(parts, 1)

    def sampled(self, changes: Tensor) -> Whitening:
        """With each row of `changes` as one more sample."""
        forgetting, size = FORGETTING ** len(changes), changes.shape[1]

        def added(matrices: Tensor, old: Factors) -> Factors:
            sides = [matrices.transpose(0, 1).flatten(1)] if matrices.shape[1] > 1 else []
            sides.append(matrices.flatten(0, 1).T)
            old = old or (covariance.empty(matrices[0], size), covariance.empty(matrices[0].T, size))[-len(sides) :]
            return tuple(covariance.accumulated(c, side, 1, forgetting) for c, side in zip(old, sides, strict=True))

        covariances = map(added, self._matrices(changes), self.covariances or [()] * len(self.shapes))
        return replace(self, covariances=tuple(covariances))

    def factorised(self, power: float) -> Whitening:
        """Each side is normalised on its own; the first then takes the tensor's overall scale.

        The factors are small, so they go to the host together, for one wait in place of one each.
        """
        device = self.covariances[0][0].device
        covariances = moved_together(self.covariances, torch.device("cpu"))
        traces = torch.stack([covariance.diagonal(factors[0]).sum() for factors in covariances])
        sizes = traces.new_tensor([height * width for height, width in self.shapes])
        scales = ((traces / sizes / (traces.sum() / sizes.sum())).nan_to_num(1.0) + TENSOR_DAMPING).pow(-power).tolist()
        roots = [
            tuple(covariance.inverse_root(c, 1 if i else scale, DAMPING, power) for i, c in enumerate(factors))
            for scale, factors in zip(scales, covariances, strict=True)
        ]
        return replace(self, roots=moved_together(roots, device))

    def _matrices(self, vectors: Tensor) -> Iterator[Tensor]:
        parts = vectors.split([height * width for height, width in self.shapes], 1)
        return (part.unflatten(1, shape) for part, shape in zip(parts, self.shapes, strict=True))
