"""The normal step by products: Gauss-Newton on the violation, which brings an iterate back to feasibility."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.arrays import largest, norm
from ...linalg.hinge import segment_minimum
from ...linalg.krylov import Operator
from ...problem.problem import Point

import os
O = lambda k, d: type(d)(os.environ.get(k, d))

MAX_CORRECTIONS = 8
INNER_ITERATIONS = O("INNER", 12)
OVERSHOOT = O("OVER", 0.2)  # inequalities aim this share of the violation inside, so that curvature cannot undo the step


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


def restore(
    point: Point, weights: Tensor, limits: Tensor, precondition: Operator, affordable: Callable[[Point], bool]
) -> tuple[Point, int]:
    """Repeat normal steps until the violation is within `limits`, while they work and are `affordable`.

    Returns the last such point, and the passes through the model that were spent.
    """
    passes, forcing = 0, 0.03
    for _ in range(MAX_CORRECTIONS):
        violations = point.layout.violations(point.constraints)
        if (violations.abs() <= limits / 2).all():
            break
        normal = normal_step(point, point.constraints, weights, precondition, forcing=forcing, iterations=INNER_ITERATIONS)
        passes += normal.passes + 2
        if normal.remaining > 0.7:
            break
        trial = point.problem.evaluate(point.parameters.project(point.x + normal.step))
        share = norm(weights * point.layout.violations(trial.constraints)) / norm(weights * violations)
        if O("V", 0): print("    restore", normal.passes, f"{normal.remaining:.2g} {share:.2g} f {trial.objective:.6g} v {trial.violation:.1e}", affordable(trial))
        if not (trial.finite and share < 0.7 and affordable(trial)):
            break
        point, forcing = trial, max(1e-3, min(forcing, share / 10))
    return point, passes
