"""The matrix H of a small problem: exact, Gauss-Newton or quasi-Newton."""

from __future__ import annotations

import numpy as np

from ...linalg.arrays import Array, norm, to_device, to_host
from ...problem.problem import Point
from ...problem.residuals import Residuals

SR1_SKIP = 1e-8  # Nocedal and Wright, (6.26): an update with a smaller denominator would blow up


def exact_hessian(point: Point, multipliers: Array, *, objective: bool = True) -> Array:
    return _symmetric(to_host(point.hessian_matrix(to_device(multipliers, point.constraints), objective=objective)))


def gauss_newton_hessian(point: Point, multipliers: Array) -> Array:
    """J'WJ for the `mean_square` terms, and the exact Hessian of everything else in the Lagrangian."""
    residuals = Residuals(point)
    if not residuals.count:
        return exact_hessian(point, multipliers)
    jacobian, weights = to_host(point.rows(residuals.vector)), to_host(residuals.weights)
    rest = point.matrix(residuals.remainder(to_device(multipliers, point.constraints)))
    return _symmetric(jacobian.T * weights @ jacobian + to_host(rest))


def secant_update(hessian: Array | None, step: Array, change: Array) -> Array | None:
    """The symmetric rank-one update, which unlike BFGS can learn that a Lagrangian is indefinite."""
    if norm(step) == 0:
        return hessian
    if hessian is None:
        hessian = abs(step @ change) / (step @ step) * np.eye(len(step))
    miss = change - hessian @ step
    if not abs(miss @ step) > SR1_SKIP * norm(miss) * norm(step):
        return hessian
    return _symmetric(hessian + np.outer(miss, miss) / (miss @ step))


def _symmetric(matrix: Array) -> Array:
    """Entries that do not exist, such as that of x^1.5 at 0, count as zero: the theory only needs H bounded."""
    matrix = np.where(np.isfinite(matrix), matrix, 0)
    return np.asarray((matrix + matrix.T) / 2)
