"""The trust region's shape on mini-batches: the inverse root of the gradients' covariance, one tensor at a time.

A matrix gets a Kronecker product of one factor for its rows and one for its columns. A vector gets a diagonal: its
entries are often gates or scales that saturate, and a full factor would push some of them against their gradient.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg import covariance
from ...linalg.arrays import moved_together

FORGETTING = 0.92  # per sample: a dozen samples fill a factor without outliving the gradients that they describe
# Each is a share of the mean variance, and limits the stretch of directions that the samples have not shown.
MATRIX_DAMPING, VECTOR_DAMPING, TENSOR_DAMPING = 0.1, 0.03, 1e-3
VECTOR_SHARE = 3  # a layer's output sums the steps of many weights, but the step of only one bias or gate

Factors = tuple[Tensor, ...]  # two for a matrix, one for a vector


class Metric(NamedTuple):
    """The identity, until it has been `factorised`."""

    shapes: list[tuple[int, ...]]
    covariances: tuple[Factors, ...] = ()
    roots: tuple[Factors, ...] = ()

    @staticmethod
    def for_tensors(tensors: Sequence[Tensor]) -> Metric:
        return Metric([(len(t), t.numel() // len(t)) if t.squeeze().dim() > 1 else (t.numel(),) for t in tensors])

    def times(self, vector: Tensor) -> Tensor:
        """In place."""
        for roots, part in zip(self.roots, self._parts(vector), strict=False):
            if len(roots) == 1:
                part.mul_(roots[0])
            else:
                part.copy_(covariance.from_right(covariance.from_left(roots[0], part, overwrite=True), roots[1]))
        return vector

    def sampled(self, gradient: Tensor) -> Metric:
        parts = list(self._parts(gradient))
        old = self.covariances or [_empty(part, len(gradient)) for part in parts]
        return self._replace(covariances=tuple(map(_accumulated, old, parts)))

    def factorised(self) -> Metric:
        """Each factor is normalised on its own; the first then takes its tensor's overall scale."""
        if not self.covariances:
            return self
        covariances = moved_together(self.covariances, torch.device("cpu"))  # one wait, in place of one for each
        totals = torch.stack([covariance.diagonal(factors[0]).sum() for factors in covariances])
        sizes = totals.new_tensor(self._sizes)
        scales = ((totals / sizes * (sizes.sum() / totals.sum())).nan_to_num(1.0) + TENSOR_DAMPING).rsqrt()
        return self._replace(
            roots=moved_together(list(map(_roots, covariances, scales)), self.covariances[0][0].device)
        )

    @property
    def _sizes(self) -> list[int]:
        return [shape[0] * shape[1] if len(shape) == 2 else shape[0] for shape in self.shapes]

    def _parts(self, vector: Tensor) -> Iterator[Tensor]:
        for part, shape in zip(vector.split_with_sizes(self._sizes), self.shapes, strict=True):
            yield part.view(shape) if len(shape) == 2 else part


def _empty(part: Tensor, room: int) -> Factors:
    if part.dim() == 1:
        return (torch.zeros_like(part),)
    return covariance.empty(part, room), covariance.empty(part.T, room)


def _accumulated(old: Factors, part: Tensor) -> Factors:
    if part.dim() == 1:
        return ((FORGETTING * old[0]).addcmul_(part, part),)
    return covariance.accumulated(old[0], part, 1, FORGETTING), covariance.accumulated(old[1], part.T, 1, FORGETTING)


def _roots(factors: Factors, scale: Tensor) -> Factors:
    if len(factors) == 1:
        return (covariance.inverse_root(factors[0], VECTOR_SHARE * scale, VECTOR_DAMPING),)
    left, right = factors
    return covariance.inverse_root(left, scale, MATRIX_DAMPING), covariance.inverse_root(right, 1, MATRIX_DAMPING)
