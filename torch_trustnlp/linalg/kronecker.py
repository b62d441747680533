"""A Kronecker-factored metric, learnt from samples of the gradient or of its changes.

The Hessian of a layer is close to a Kronecker product of one matrix for its inputs and one for its outputs.
Gradients inherit that form, so an inverse power of their covariance, taken one side at a time,
removes much of a network's ill-conditioning (Gupta, Koren and Singer, 2018). It costs no pass through the model.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import repeat

import torch
from torch import Tensor

from . import covariance
from .arrays import moved_together

# Each is a share of the mean variance, and limits the stretch of directions that the samples have not shown.
TENSOR_DAMPING, DIAGONAL_DAMPING = 1e-3, 0.03
DIAGONAL_SHARE = 3  # a layer's output sums the steps of many weights, but the step of only one bias or gate

Factors = tuple[Tensor, ...]  # for the rows and the columns of a matrix, or one for a vector


@dataclass(frozen=True)
class Whitening:
    """Per tensor: running covariances of its rows and columns, and their inverse powers. At first the identity."""

    shapes: list[tuple[int, ...]]  # a vector is a matrix of one row, unless its factor is to be diagonal
    covariances: tuple[Factors, ...] = ()
    roots: tuple[Factors, ...] = ()

    @staticmethod
    def for_tensors(tensors: Sequence[Tensor], *, diagonal: bool = False) -> Whitening:
        """`diagonal` is for vectors."""
        row = () if diagonal else (1,)
        return Whitening(
            [(len(t), t.numel() // len(t)) if t.squeeze().dim() > 1 else (*row, t.numel()) for t in tensors]
        )

    def __call__(self, vectors: Tensor) -> Tensor:
        """Apply it to each row of a matrix, which may be overwritten."""
        if not self.roots:
            return vectors
        return torch.cat([_times(*pair).flatten(1) for pair in zip(self.roots, self._parts(vectors), strict=True)], 1)

    def apply_(self, vector: Tensor) -> Tensor:
        """To one vector, in place."""
        for roots, part in zip(self.roots, self._parts(vector), strict=False):
            if (image := _times(roots, part, overwrite=True)) is not part:
                part.copy_(image)
        return vector

    def sampled(self, samples: Tensor, forgetting: float) -> Whitening:
        """With each row of `samples`. Each leaves that share of the weight of those before."""
        left, size = forgetting ** len(samples), samples.shape[1]

        def added(parts: Tensor, old: Factors) -> Factors:
            if parts.dim() == 2:
                return (covariance.accumulated(old[0] if old else torch.zeros_like(parts[0]), parts.T, 1, left),)
            sides = [parts.transpose(0, 1).flatten(1)] if parts.shape[1] > 1 else []
            sides.append(parts.flatten(0, 1).T)
            old = old or (covariance.empty(parts[0], size), covariance.empty(parts[0].T, size))[-len(sides) :]
            return tuple(covariance.accumulated(c, side, 1, left) for c, side in zip(old, sides, strict=True))

        return replace(self, covariances=tuple(map(added, self._parts(samples), self.covariances or repeat(()))))

    def factorised(self, power: float, damping: float) -> Whitening:
        """Each side is normalised on its own; the first then takes the tensor's overall scale.

        The factors are small, so they go to the host together, for one wait in place of one each.
        """
        if not self.covariances:
            return self
        covariances = moved_together(self.covariances, torch.device("cpu"))
        traces = torch.stack([covariance.diagonal(factors[0]).sum() for factors in covariances])
        sizes = traces.new_tensor(list(map(math.prod, self.shapes)))
        scales = ((traces / sizes / (traces.sum() / sizes.sum())).nan_to_num(1.0) + TENSOR_DAMPING).pow(-power).tolist()

        def roots(shape: tuple[int, ...], factors: Factors, scale: float) -> Factors:
            own, scale = (DIAGONAL_DAMPING, DIAGONAL_SHARE * scale) if len(shape) == 1 else (damping, scale)
            return tuple(covariance.inverse_root(c, 1 if i else scale, own, power) for i, c in enumerate(factors))

        found = list(map(roots, self.shapes, covariances, scales))
        return replace(self, roots=moved_together(found, self.covariances[0][0].device))

    def _parts(self, vectors: Tensor) -> Iterator[Tensor]:
        parts = vectors.split_with_sizes(list(map(math.prod, self.shapes)), -1)
        return (part.view(*vectors.shape[:-1], *shape) for part, shape in zip(parts, self.shapes, strict=True))


def _times(roots: Factors, parts: Tensor, *, overwrite: bool = False) -> Tensor:
    *left, right = roots
    return covariance.from_right(covariance.from_left(left[0], parts, overwrite=overwrite) if left else parts, right)
