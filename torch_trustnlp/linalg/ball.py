"""Exact minimisation of a quadratic in a ball (Conn, Gould and Toint, Trust-Region Methods, section 7.3)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .arrays import EPS, SOLVE_ERRORS, Array, norm

SECULAR_ITERATIONS = 50  # Newton's method on the secular equation needs about five
BOUNDARY_TOLERANCE = 1e-12  # Newton's method doubles the digits, so these cost one more iteration than six


class BallSolution(NamedTuple):
    """A global minimiser: (H + shift I) step = -gradient, with H + shift I positive semidefinite."""

    step: Array
    shift: float


def solve_ball(hessian: Array, gradient: Array, radius: float) -> BallSolution:
    """Minimise g's + ½ s'Hs over ‖s‖ <= radius, for any symmetric H. Flat directions are left alone."""
    if len(gradient) == 0 or radius <= 0:
        return BallSolution(np.zeros(len(gradient)), 0.0)
    # Cholesky is faster than eigh, and unlike it loses nothing to badly scaled variables.
    factor, step, failed = lapack.dposv(hessian, -gradient)
    if not failed and norm(step) <= radius and (factor.diagonal() ** 2 > SOLVE_ERRORS * EPS * hessian.diagonal()).all():
        return BallSolution(step, 0.0)
    values, vectors = np.linalg.eigh(hessian)
    values[abs(values) <= len(values) * EPS * max(-values[0], values[-1])] = 0
    step, shift = _solve_diagonal(values, gradient @ vectors, radius)
    return BallSolution(vectors @ step, shift)


def least_squares_ball(matrix: Array, offset: Array, radius: float) -> Array:
    """The shortest minimiser of ‖offset + matrix s‖ over ‖s‖ <= radius. The matrix may have any rank."""
    if matrix.size == 0 or radius <= 0:
        return np.zeros(matrix.shape[1])
    left, singular, right = np.linalg.svd(matrix, full_matrices=False)
    kept = np.flatnonzero(singular > max(matrix.shape) * EPS * singular[0])[::-1]
    if len(kept) == 0:
        return np.zeros(matrix.shape[1])
    step = _solve_diagonal(singular[kept] ** 2, singular[kept] * (offset @ left)[kept], radius).step
    return np.asarray(step @ right[kept])


def _solve_diagonal(values: Array, gradient: Array, radius: float) -> BallSolution:
    """The same problem in the eigenbasis, with eigenvalues in ascending order."""
    floor = max(0.0, -float(values[0]))
    values = values + floor
    flat = values == 0
    if norm(gradient[flat]) <= SOLVE_ERRORS * EPS * norm(gradient):
        gradient, values = np.where(flat, 0, gradient), np.where(flat, 1, values)
        step = -gradient / values
        if (length := norm(step)) <= radius:
            if floor > 0:  # the hard case: no slope along the most negative curvature
                step[0] = np.sqrt(radius**2 - length**2)
            return BallSolution(step, floor)
    # This shift is too small, and from there Newton's method on 1/‖s‖ rises monotonically to the root.
    shift = max(float((abs(gradient) / radius - values).max()), np.finfo(float).tiny)
    for _ in range(SECULAR_ITERATIONS):
        step = -gradient / (values + shift)
        length = norm(step)
        if length <= radius * (1 + BOUNDARY_TOLERANCE):
            break
        shift += (length / radius - 1) / float((step / length) ** 2 @ (1 / (values + shift)))
    return BallSolution(step * min(1.0, radius / length), floor + shift)
