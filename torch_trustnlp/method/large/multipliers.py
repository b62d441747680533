"""The least-squares multipliers (2.9) by products, for a start that is already near a solution.

With zero multipliers the objective would pull such a point off its constraints, and the work that led to it
(mini-batch epochs, or an earlier run) would be lost.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...linalg.arrays import norm
from ...problem.problem import Point

NEAR = 0.02  # of ‖x‖: rows this close to their boundary may be active
ITERATIONS = 10
USEFUL = 0.97  # an iteration must leave at most this share of the gradient
BALANCED = 0.7  # multipliers that leave more of the objective's gradient than this do not hold the point


def balancing_multipliers(point: Point, sizes: Tensor) -> Tensor | None:
    """y that lowers ‖∇f + J'y‖ well below ‖∇f‖, with y >= 0 on inequalities and 0 on those far from active.

    None if the point is far from feasible, or the constraints are not what stops the objective there.
    The method is projected conjugate gradients, with rows in the units of `sizes`.
    """
    layout, reach = point.layout, NEAR * max(1.0, norm(point.x))
    equality = torch.arange(layout.size, device=sizes.device) < layout.equalities
    near = equality | (point.constraints > -reach * sizes)
    if not near.any() or norm(layout.violations(point.constraints) / sizes) > reach:
        return None

    def unbalanced(multipliers: Tensor) -> Tensor:
        gradient = point.gradient(multipliers)
        blocked = point.parameters.blocked(point.x, gradient)
        return gradient if blocked is None else gradient * ~blocked

    multipliers, direction, energy = torch.zeros_like(sizes), torch.zeros_like(sizes), math.inf
    residual = unbalanced(multipliers)
    first = norm(residual)
    for _ in range(ITERATIONS):
        descent = -point.push(residual) / sizes
        free = near & (equality | (multipliers > 0) | (descent > 0))
        energy, old_energy = norm(descent * free) ** 2, energy
        direction = (descent + energy / old_energy * direction) * free
        if not 0 < energy < math.inf or not (bend := norm(point.gradient(direction / sizes, objective=False))) > 0:
            break
        trial = multipliers + float(descent @ direction) / bend**2 * direction / sizes
        trial = torch.where(equality, trial, trial.clamp(min=0))
        if not norm(left := unbalanced(trial)) < USEFUL * norm(residual):
            break
        multipliers, residual = trial, left
    return multipliers if norm(residual) < BALANCED * first else None
