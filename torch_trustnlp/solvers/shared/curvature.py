"""Dense stand-ins for the Hessian: Gauss-Newton and quasi-Newton."""

from __future__ import annotations

import numpy as np

from ...linalg.arrays import Array, norm, to_device, to_host
from ...linalg.matrices import symmetric
from ...problem.problem import Point
from ...problem.residuals import Residuals

SR1_SKIP = 1e-8  # Nocedal and Wright, (6.26): an update with a smaller denominator would blow up


def gauss_newton_hessian(point: Point, multipliers: Array) -> Array | None:
    """J'WJ for the `mean_square` terms, and the exact Hessian of everything else. None without such terms."""
    residuals = Residuals(point)
    if not residuals.count:
        return None
    jacobian, weights = to_host(point.rows(residuals.vector)), to_host(residuals.weights)
    rest = point.matrix(residuals.remainder(to_device(multipliers, point.constraints)))
    return symmetric(jacobian.T * weights @ jacobian + to_host(rest))


def secant_update(hessian: Array | None, step: Array, change: Array) -> Array | None:
    """The symmetric rank-one update, which unlike BFGS can learn that a Lagrangian is indefinite."""
    if norm(step) == 0:
        return hessian
    if hessian is None:
        hessian = abs(step @ change) / (step @ step) * np.eye(len(step))
    miss = change - hessian @ step
    if not abs(miss @ step) > SR1_SKIP * norm(miss) * norm(step):
        return hessian
    return symmetric(hessian + np.outer(miss, miss) / (miss @ step))
