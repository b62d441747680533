"""The normal step by products: Gauss-Newton on the violation."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.arrays import largest, norm
from ...linalg.hinge import segment_minimum
from ...linalg.krylov import Operator
from ...problem.problem import Point

OVERSHOOT = 0.1  # inequalities aim this share of the violation inside, so that curvature cannot undo the step


class Normal(NamedTuple):
    step: Tensor
    remaining: float  # the share of the violation that the linearisation keeps
    passes: int


def normal_step(
    point: Point, values: Tensor, weights: Tensor, precondition: Operator, *, forcing: float, iterations: int
) -> Normal:
    """Lower ½‖weights x violation of (values + Js)‖² by preconditioned nonlinear conjugate gradients.

    Each line search is exact over all breakpoints, so any number of rows can change sides in one iteration.
    It stops once the violation is `forcing` times what it was.
    """
    layout, split = point.layout, point.layout.equalities
    linear = weights * values
    first = remaining = norm(layout.violations(linear))
    margin = OVERSHOOT * largest(linear[split:].clamp(min=0))
    step, direction, previous, energy, passes = torch.zeros_like(point.x), None, None, 1.0, 0
    while passes < 2 * iterations and remaining > forcing * first:
        aimed = torch.cat([linear[:split], linear[split:] + margin])
        gradient = point.gradient(weights * layout.violations(aimed), objective=False)
        blocked = point.parameters.blocked(point.x, gradient)
        descent = precondition(gradient) if blocked is None else precondition(gradient * ~blocked) * ~blocked
        energy, old_energy = float(gradient @ descent), energy
        if not 0 < energy < math.inf:
            break
        turn = 0.0 if previous is None else max(0.0, (energy - float(previous @ descent)) / old_energy)
        direction, previous = -descent if direction is None else turn * direction - descent, gradient
        rates = weights * point.push(direction)
        slope, curvature = float(aimed[:split] @ rates[:split]), float(rates[:split] @ rates[:split])
        stride = segment_minimum(slope, curvature, aimed[split:], rates[split:], math.inf)
        passes += 2
        if not 0 < stride < torch.finfo(step.dtype).max:
            break
        step, linear = step.add_(direction, alpha=stride), linear + stride * rates
        remaining = norm(layout.violations(linear))
    return Normal(step, remaining / first if first else 0.0, passes)
