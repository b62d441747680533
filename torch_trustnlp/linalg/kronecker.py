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

from . import covariance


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
        parts = [
            covariance.from_right(covariance.from_left(left, matrix), right).flatten(-2)
            for matrix, (left, right) in zip(self._matrices(vectors), self.roots, strict=True)
        ]
        return torch.cat(parts, -1)

    def updated(self, sample: Tensor, weight: float) -> Whitening:
        def add(old: Tensor | None, matrix: Tensor) -> Tensor:
            old = covariance.empty(matrix, len(sample)) if old is None else old
            return covariance.accumulated(old, matrix, weight, self.forgetting)

        pairs = zip(self._matrices(sample), self.covariances or [(None, None)] * len(self.shapes), strict=True)
        covariances = tuple((add(left, matrix), add(right, matrix.T)) for matrix, (left, right) in pairs)
        grown = replace(self, samples=self.samples + 1, covariances=covariances)
        return grown if grown.samples % self.refresh else replace(grown, roots=grown._roots())

    def _matrices(self, vector: Tensor) -> Iterator[Tensor]:
        parts = vector.split([height * width for height, width in self.shapes], -1)
        return (part.unflatten(-1, shape) for part, shape in zip(parts, self.shapes, strict=True))

    def _roots(self) -> tuple[tuple[Tensor, Tensor], ...]:
        """Each side is normalised on its own; the left one then takes the tensor's overall scale."""
        traces = torch.stack([covariance.diagonal(left).sum() for left, _ in self.covariances])
        sizes = traces.new_tensor([height * width for height, width in self.shapes])
        variances = (traces / sizes / (traces.sum() / sizes.sum())).nan_to_num(1.0)
        scales = (variances + covariance.DAMPING**2).rsqrt()
        return tuple(
            (covariance.inverse_root(left, scale), covariance.inverse_root(right))
            for scale, (left, right) in zip(scales, self.covariances, strict=True)
        )
