"""Step 2a: the normal step, which lowers the linearised violation."""

from __future__ import annotations

import numpy as np

from ...linalg.arrays import Array, norm
from ...linalg.hinge import LeastSquares, Quadratic, minimise_hinged
from .rows import DenseRows

BOUND_WEIGHT = 1e3  # against the violated rows: heavy enough that clipping afterwards changes little


def normal_step(model: DenseRows, radius: float, curvature: Array | None = None) -> Array:
    """Minimise ‖h + As‖² + ‖[g + Gs]₊‖² within the bounds and ‖s‖ <= radius.

    With `curvature`, the constraints' Hessians weighted by their violations, the model is of second order.
    The step never raises the model.
    """
    origin = np.zeros(len(model.free))
    violated = model.violations(model.values) != 0
    if not violated.any():
        return origin
    if curvature is None and (newton := _newton_step(model, radius)) is not None:
        return newton
    weights = np.ones(len(model.g))
    stiffness = 0.0 if curvature is None else np.sqrt(norm(curvature))
    weights[model.inequalities :] = BOUND_WEIGHT * (norm(model.jacobian[violated]) + stiffness)
    reachable = model.g + radius * model.lengths > 0
    rows, offsets = (weights[:, None] * model.G)[reachable], (weights * model.g)[reachable]
    if curvature is None:
        step = minimise_hinged(LeastSquares(model.A, model.h), rows, offsets, radius, origin).clip(*model.box)
        return step if model.violation(model.values + model.jacobian @ step) < model.violation(model.values) else origin
    smooth = Quadratic(curvature + model.A.T @ model.A, model.h @ model.A)
    return minimise_hinged(smooth, rows, offsets, radius, origin).clip(*model.box)


def _newton_step(model: DenseRows, radius: float) -> Array | None:
    """The usual case near a solution, from the factors that the tangential step needs anyway."""
    if not 0 < len(model.h) == model.equality_space.rank:
        return None
    step = model.equality_space.solve(-model.h)
    return step if norm(step) <= radius and (model.g + model.G @ step <= 0).all() else None
