"""A Kronecker-factored metric, learnt from samples of the gradient or of its changes.

The Hessian of a layer is close to a Kronecker product of one matrix for its inputs and one for its outputs.
Gradients inherit that form, so an inverse power of their covariance, taken one side at a time,
removes much of a network's ill-conditioning (Gupta, Koren and Singer, 2018). It costs no pass through the model.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import repeat

import numpy as np
import torch
from torch import Tensor

from . import covariance
from .arrays import moved_together, upload

# Each is a share of the mean variance, and limits the stretch of directions that the samples have not shown.
TENSOR_DAMPING, DIAGONAL_DAMPING = 1e-3, 0.03
DIAGONAL_SHARE = 3  # a layer's output sums the steps of many weights, but the step of only one bias or gate

Factors = tuple[Tensor, ...]  # for the rows and the columns of a matrix, or one for a vector


@dataclass(frozen=True)
class Whitening:
    """Per block: running covariances of its rows and columns, and their inverse powers. At first the identity."""

    shapes: list[tuple[int, ...]]  # a vector is a matrix of one row, unless its factor is to be diagonal
    covariances: tuple[Factors, ...] = ()
    roots: tuple[Factors, ...] = ()
    biased: tuple[int, ...] = ()  # the blocks whose last column is a tensor of its own, which follows the others

    @staticmethod
    def for_tensors(tensors: Sequence[Tensor], *, diagonal: bool = False) -> Whitening:
        """One block for each. `diagonal` is for vectors."""
        row = () if diagonal else (1,)
        return Whitening(
            [(len(t), t.numel() // len(t)) if t.squeeze().dim() > 1 else (*row, t.numel()) for t in tensors]
        )

    @staticmethod
    def for_layers(tensors: Sequence[Tensor]) -> Whitening:
        """A bias joins the matrix before it. It is the weight of a constant input, which the others correlate with."""
        shapes: list[tuple[int, ...]] = []
        biased = []
        own = Whitening.for_tensors(tensors).shapes
        for before, tensor, shape in zip([None, *tensors], tensors, own, strict=False):
            if before is not None and before.dim() > 1 and tensor.shape == before.shape[:1]:
                shapes[-1] = len(before), before.numel() // len(before) + 1
                biased.append(len(shapes) - 1)
            else:
                shapes.append(shape)
        return Whitening(shapes, biased=tuple(biased))

    def __call__(self, vectors: Tensor) -> Tensor:
        """Apply it to each row of a matrix, which may be overwritten."""
        if not self.roots:
            return vectors
        images = torch.cat([image.flatten(1) for image in map(_times, self.roots, self._parts(vectors))], 1)
        return images.index_select(1, self._orders(vectors)[1]) if self.biased else images

    def apply_(self, vector: Tensor) -> Tensor:
        """To one vector, in place. Each block must be one tensor."""
        for roots, part in zip(self.roots, self._parts(vector), strict=False):
            if (image := _times(roots, part, overwrite=True)) is not part:
                part.copy_(image)
        return vector

    def sampled(self, samples: Tensor, forgetting: float, *, coupled: bool = False) -> Whitening:
        """With each row of `samples`. Each leaves that share of the weight of those before.

        A few directions of one side make up most of a sample, and would hide the spectrum of the other side. So each
        side that is `coupled` sees the samples under the other's root. A layer's inputs are then worth following
        however many they are, since they correlate far more than its outputs.
        """
        left, size = forgetting ** len(samples), samples.shape[1]
        room = math.inf if coupled else size

        def added(parts: Tensor, old: Factors, roots: Factors) -> Factors:
            if parts.dim() == 2:
                return (covariance.accumulated(old[0] if old else torch.zeros_like(parts[0]), parts.T, left),)
            sides = [_rows(parts), _columns(parts)] if parts.shape[1] > 1 else [_columns(parts)]
            old = old or (covariance.empty(parts[0], size), covariance.empty(parts[0].T, room))[-len(sides) :]
            images: list[Tensor | None] = [None] * len(sides)
            if coupled and len(roots) == 2:
                whitened = covariance.from_right(parts.clone(), roots[1]), covariance.from_left(roots[0], parts)
                for_rows, for_columns = _as_large(torch.stack(whitened), parts)
                images = [_rows(for_rows), _columns(for_columns)]
            return tuple(map(covariance.accumulated, old, sides, repeat(left), images))

        known = self.covariances or repeat(()), self.roots or repeat(())
        return replace(self, covariances=tuple(map(added, self._parts(samples), *known)))

    def factorised(self, power: float, damping: float, share: float = 1.0) -> Whitening:
        """Each side is normalised on its own; the first then takes the tensor's overall scale.

        A side whose whole spectrum the samples show gets only a `share` of the damping.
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
            dampings = [share * own if covariance.is_resolved(c, math.prod(shape)) else own for c in factors]
            return tuple(map(covariance.inverse_root, factors, (scale, 1), dampings, repeat(power)))

        found = list(map(roots, self.shapes, covariances, scales))
        return replace(self, roots=moved_together(found, self.covariances[0][0].device))

    def _parts(self, vectors: Tensor) -> list[Tensor]:
        """Views, unless some blocks are made of two tensors."""
        vectors = vectors.index_select(-1, self._orders(vectors)[0]) if self.biased else vectors
        parts, batch = vectors.split_with_sizes(list(map(math.prod, self.shapes)), -1), vectors.shape[:-1]
        return [part.view(*batch, *shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def _orders(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return _joining_orders(tuple(self.shapes), self.biased, like.device)


@lru_cache(maxsize=4)
def _joining_orders(
    shapes: tuple[tuple[int, ...], ...], biased: tuple[int, ...], device: torch.device
) -> tuple[Tensor, Tensor]:
    """The permutation that puts each bias behind its row of weights, and its inverse: one kernel for all layers."""
    sizes = list(map(math.prod, shapes))
    blocks = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    for position in biased:
        entries, height = blocks[position], shapes[position][0]
        blocks[position] = np.column_stack([entries[:-height].reshape(height, -1), entries[-height:]]).ravel()
    order, like = np.concatenate(blocks), torch.empty(0, dtype=torch.long, device=device)
    return upload(order, like), upload(order.argsort(), like)


def _rows(parts: Tensor) -> Tensor:
    return parts.transpose(0, 1).flatten(1)


def _columns(parts: Tensor) -> Tensor:
    return parts.flatten(0, 1).T


def _as_large(images: Tensor, parts: Tensor) -> Tensor:
    """Scaled so that each sample adds as much to a trace as it would without the other side's root."""
    ratios = parts.square().sum((-2, -1), keepdim=True) / (images * parts).sum((-2, -1), keepdim=True)
    return images.mul_(ratios.nan_to_num_(0, 0, 0))


def _times(roots: Factors, parts: Tensor, *, overwrite: bool = False) -> Tensor:
    *left, right = roots
    return covariance.from_right(covariance.from_left(left[0], parts, overwrite=overwrite) if left else parts, right)
