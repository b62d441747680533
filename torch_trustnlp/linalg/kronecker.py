"""A Kronecker-factored guess at the inverse Hessian, learnt from changes in the gradient.

The Hessian of a layer is close to a Kronecker product of one matrix for its inputs and one for its outputs.
Gradient changes inherit that form, so the inverse square root of their covariance, taken one side at a time,
removes much of a network's ill-conditioning. It costs no pass through the model.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

FULL_SIDE = 128  # a longer side gets a diagonal factor: a full one would cost as much as the layer itself
DAMPING = 0.03  # of the mean eigenvalue: it limits the stretch of directions that have not been seen


@dataclass(frozen=True)
class Whitening:
    """Per tensor, seen as a matrix: running covariances of its rows and columns, and their inverse roots."""

    shapes: list[tuple[int, int]]
    forgetting: float = 0.95
    refresh: int = 5  # samples between factorisations
    samples: int = 0
    covariances: tuple[tuple[Tensor, Tensor], ...] = ()
    roots: tuple[tuple[Tensor, Tensor], ...] = ()

    @staticmethod
    def for_tensors(tensors: Sequence[Tensor]) -> Whitening:
        heights = [len(t) if t.dim() > 1 else 1 for t in tensors]
        return Whitening([(height, t.numel() // height) for height, t in zip(heights, tensors, strict=True)])

    def __call__(self, vectors: Tensor) -> Tensor:
        """Apply it to a vector, or to each row of a matrix."""
        if not self.roots:
            return vectors
        parts = []
        for matrix, (left, right) in zip(self._matrices(vectors), self.roots, strict=True):
            matrix = left @ matrix if left.dim() == 2 else left[:, None] * matrix
            parts.append((matrix @ right if right.dim() == 2 else matrix.mul_(right)).flatten(-2))
        return torch.cat(parts, -1)

    def updated(self, sample: Tensor, weight: float) -> Whitening:
        old = self.covariances or [(None, None)] * len(self.shapes)
        covariances = tuple(
            (_accumulate(left, matrix, weight, self.forgetting), _accumulate(right, matrix.T, weight, self.forgetting))
            for matrix, (left, right) in zip(self._matrices(sample), old, strict=True)
        )
        grown = replace(self, samples=self.samples + 1, covariances=covariances)
        return grown if grown.samples % self.refresh else replace(grown, roots=grown._roots())

    def _matrices(self, vector: Tensor) -> Iterator[Tensor]:
        parts = vector.split([height * width for height, width in self.shapes], -1)
        return (part.unflatten(-1, shape) for part, shape in zip(parts, self.shapes, strict=True))

    def _roots(self) -> tuple[tuple[Tensor, Tensor], ...]:
        """Each side is normalised on its own; the left one then takes the tensor's overall scale."""
        traces = torch.stack([_diagonal(left).sum() for left, _ in self.covariances])
        sizes = traces.new_tensor([height * width for height, width in self.shapes])
        variances = (traces / sizes / (traces.sum() / sizes.sum())).nan_to_num(1.0)
        scales = (variances + DAMPING**2).rsqrt()
        return tuple(
            (scale * _inverse_root(left), _inverse_root(right))
            for scale, (left, right) in zip(scales, self.covariances, strict=True)
        )


def _accumulate(old: Tensor | None, matrix: Tensor, weight: float, forgetting: float) -> Tensor:
    if 1 < len(matrix) <= FULL_SIDE:
        if old is None:
            return weight * matrix @ matrix.T
        return torch.addmm(old, matrix, matrix.T, beta=forgetting, alpha=weight)
    new = weight * matrix.square().sum(1)
    return new if old is None else new.add_(old, alpha=forgetting)


def _diagonal(covariance: Tensor) -> Tensor:
    return covariance.diagonal() if covariance.dim() == 2 else covariance


def _inverse_root(covariance: Tensor) -> Tensor:
    relative = (covariance / _diagonal(covariance).mean()).nan_to_num(0, 0, 0)
    if covariance.dim() == 1:
        return (relative + DAMPING).rsqrt()
    relative = relative.double()  # float32 eigh can fail to converge on matrices of low rank
    relative.diagonal().add_(DAMPING)
    values, vectors = torch.linalg.eigh(relative)
    return (vectors * values.rsqrt() @ vectors.T).to(covariance.dtype)  # type: ignore[no-any-return]
