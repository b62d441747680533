"""A running covariance of a matrix's rows, and its damped inverse root, in one of three forms.

The shape tells the form: a square matrix in full, a vector for the diagonal alone, or a tall matrix whose first
column is the diagonal and whose others are a factor F of the leading directions.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
import torch
from scipy.linalg.lapack import dpotrf, dtrtri, spotrf, strtri
from torch import Tensor

from .arrays import MAPPED_BYTES, Array, irregular
from .spaces import nonnegative_least_squares

FULL_SIDE = 129  # 128 inputs and a bias: beyond this a full matrix would cost as much as the layer itself
RANK = 16  # a layer's inputs and errors lie mostly in a few directions; following more gains little
POLE_RANGE = 35  # of eigenvalues for each pole. They then match a power more closely than a covariance is known
FILLED = 4  # a side with at most so many entries for each column of a sample is filled by the recent samples


def empty(matrix: Tensor, room: float) -> Tensor:
    """The zero covariance, in the best form that suits a model of `room` parameters."""
    side, others = matrix.shape
    if 1 < side <= FULL_SIDE:
        return matrix.new_zeros(side, side)
    if min(side, others) > 1 and 4 * RANK * side <= room:
        return matrix.new_zeros(side, 1 + RANK)
    return matrix.new_zeros(side)


def accumulated(old: Tensor, matrix: Tensor, forgetting: float, weighted: Tensor | None = None) -> Tensor:
    """forgetting x old + MWM', where `weighted` is MW for a positive definite W. By default W is the identity."""
    other = matrix if weighted is None else weighted
    if _is_full(old):
        return torch.addmm(old, matrix, other.T, beta=forgetting)
    variances = _row_products(matrix, other).add_(diagonal(old), alpha=forgetting)
    if old.dim() == 1:
        return variances
    return torch.cat([variances[:, None], _leading(old[:, 1:], matrix, other, forgetting)], 1)


def diagonal(covariance: Tensor) -> Tensor:
    if covariance.dim() == 1:
        return covariance
    return covariance.diagonal() if _is_full(covariance) else covariance[:, 0]


def is_resolved(covariance: Tensor, entries: int) -> bool:
    """Whether its small eigenvalues mean something, where each sample has so many `entries`."""
    return _is_full(covariance) and len(covariance) ** 2 <= FILLED * entries


def inverse_root(covariance: Tensor, scale: float, damping: float, power: float) -> Tensor:
    """Of the covariance over its mean eigenvalue, times `scale`, on the host. A tall [d, V] is diag(d) - VV'."""
    if _is_full(covariance):
        return torch.from_numpy(scale * _rational_root(covariance.numpy(), damping, power))
    mean = diagonal(covariance).mean()
    relative = (covariance / mean).nan_to_num(0, 0, 0)
    if covariance.dim() == 1:
        return scale * (relative + damping) ** -power
    relative = relative.double()  # float32 eigh can fail to converge on matrices of low rank
    # With D the rest of the diagonal and G = F / √D, this is (I + GG')^-power between two halves of D^-power.
    factor = relative[:, 1:] * mean.sqrt().nan_to_num(0, 0, 0)
    entries = ((relative[:, :1] - factor.square().sum(1, keepdim=True)).clamp(min=0) + damping).rsqrt()
    values, vectors = torch.linalg.eigh((factor * entries).T @ (factor * entries))
    values, scales = values.clamp(min=1e-12), scale * entries ** (2 * power)
    directions = scales.sqrt() * (factor * entries) @ vectors * (-(-power * values.log1p()).expm1() / values).sqrt()
    return torch.cat([scales, directions], 1).to(covariance.dtype)


def from_left(root: Tensor, matrices: Tensor, *, overwrite: bool = False) -> Tensor:
    if _is_full(root):
        return root @ matrices if matrices.dim() == 2 else root.expand(len(matrices), -1, -1).bmm(matrices)
    leading = None if root.dim() == 1 else (matrices.mT @ root[:, 1:]).mT
    scaled = torch.mul(diagonal(root)[:, None], matrices, out=matrices if overwrite else None)
    return scaled if leading is None else _less(scaled, root[:, 1:], leading)


def from_right(matrices: Tensor, root: Tensor) -> Tensor:
    """This may overwrite `matrices`."""
    if _is_full(root):
        return matrices @ root
    if root.dim() == 1:
        return matrices.mul_(root)
    leading = matrices @ root[:, 1:]
    return _less(matrices.mul_(root[:, 0].contiguous()), leading, root[:, 1:].T)


def _rational_root(covariance: Array, damping: float, power: float) -> Array:
    """A weighted sum of shifted inverses. Their Cholesky factors take a third of the time of the eigenvectors."""
    size, mean = len(covariance), float(covariance.trace()) / len(covariance)
    relative = covariance / mean if 0 < mean < np.inf and np.isfinite(covariance).all() else np.zeros_like(covariance)
    factorise, invert = (spotrf, strtri) if relative.dtype == np.float32 else (dpotrf, dtrtri)
    identity, halves = np.eye(size, dtype=relative.dtype), []
    for shift, weight in _poles(damping, power):
        upper, failed = factorise((relative + shift * identity).T / weight, overwrite_a=True)
        if not failed:  # rounding may outweigh a shift
            halves.append(invert(upper, overwrite_c=True)[0].T)
    stacked: Array = np.concatenate(halves or [identity])
    return stacked.T @ stacked


@cache
def _poles(damping: float, power: float) -> list[tuple[float, float]]:
    """Shifts s and weights w for which Σ w / (λ + s) is nearest to (λ + damping)^-power, in relative terms."""
    count = math.ceil(math.log(FULL_SIDE / damping, POLE_RANGE))
    shifts, damped = np.geomspace(1.3 * damping, FULL_SIDE / 2, count), np.geomspace(damping, FULL_SIDE)[:, None]
    weights = nonnegative_least_squares(damped**power / (damped - damping + shifts), np.ones(len(damped)))
    return [(float(shift), float(weight)) for shift, weight in zip(shifts, weights, strict=True) if weight > 0]


def _row_products(matrix: Tensor, other: Tensor) -> Tensor:
    """A very large matrix is taken in slices, so that the products stay in memory that is reused."""
    if not matrix.is_cpu or matrix.nbytes < MAPPED_BYTES:
        return (matrix * other).sum(1)
    count = 8 * matrix.nbytes // MAPPED_BYTES
    return torch.cat([(a * b).sum(1) for a, b in zip(matrix.chunk(count), other.chunk(count), strict=True)])


def _less(matrices: Tensor, left: Tensor, right: Tensor) -> Tensor:
    return matrices.addmm_(left, right, alpha=-1) if matrices.dim() == 2 else matrices.sub_(left @ right)


def _is_full(covariance: Tensor) -> bool:
    return covariance.dim() == 2 and covariance.shape[0] == covariance.shape[1]


def _leading(factor: Tensor, matrix: Tensor, weighted: Tensor, forgetting: float) -> Tensor:
    """One step of subspace iteration on C = forgetting x FF' + MWM', as a Nyström factor: FF' <= C."""
    eps, tiny = torch.finfo(factor.dtype).eps, torch.finfo(factor.dtype).tiny
    filler = irregular(factor.numel(), factor).view(factor.shape) - 0.5  # gives directions where F has none yet
    basis = torch.linalg.qr(factor + (eps * factor.abs().max() + tiny**0.25) * filler).Q
    image = torch.addmm(factor @ (factor.T @ basis), matrix, weighted.T @ basis, beta=forgetting)
    core = basis.T @ image
    core.diagonal().add_(100 * eps * core.trace() + tiny)
    lower = torch.linalg.cholesky_ex(core).L
    new: Tensor = torch.linalg.solve_triangular(lower.T, image, upper=True, left=False)
    return new.nan_to_num(0, 0, 0)
