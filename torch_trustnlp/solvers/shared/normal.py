"""The normal step by products, for rows that are too many to store: Gauss-Newton on the violation."""

from __future__ import annotations

import math
from functools import partial

import torch
from torch import Tensor

from ...linalg.arrays import norm
from ...linalg.hinge import segment_minimum
from ...linalg.krylov import Operator
from ...problem.problem import Point, free_variables

FORCING = 0.01  # the share of the violation that the linearisation may keep
ITERATIONS = 20  # two passes each: about the cost of the tangential step before them
LONGEST = 2.0  # times the stride that suits the rows which are violated now


def conjugate_normal_step(
    point: Point,
    values: Tensor,
    weights: Tensor,
    metric: Operator | None = None,
    iterations: int = ITERATIONS,
    forcing: float = FORCING,
) -> Tensor:
    """Lower ½‖weights x violation of (values + Js)‖² by nonlinear conjugate gradients (Polak and Ribière).

    Each line search is exact over all breakpoints, so any number of rows can change sides in one iteration.
    `metric` applies the inverse of a metric to a gradient, which it leaves as it is.
    """
    layout, split = point.layout, point.layout.equalities
    metric = metric or partial(diagonal_metric, point, point.parameters.relative_lr)
    linear = weights * values
    goal = forcing * norm(layout.violations(linear))
    step, direction, previous, energy = torch.zeros_like(point.x), None, None, 1.0
    for _ in range(iterations):
        point.problem.check_time()
        gradient = point.gradient(weights * layout.violations(linear), objective=False)
        descent = metric(gradient)
        energy, old_energy = float(gradient @ descent), energy
        if not 0 < energy < math.inf:
            break
        turn = 0.0 if previous is None else max(0.0, (energy - float(previous @ descent)) / old_energy)
        direction, previous = -descent if direction is None else turn * direction - descent, gradient
        rates = (weights * point.push(direction)).nan_to_num(0, 0, 0)  # a batch may lack some rows
        slope, curvature = float(linear[:split] @ rates[:split]), float(rates[:split] @ rates[:split])
        # Once all rows hold the model is flat, and rounding could carry the search any distance.
        pressing = rates[split:] * (linear[split:] > 0)
        limit = LONGEST * energy / ((curvature + float(pressing @ pressing)) or math.inf)
        stride = segment_minimum(slope, curvature, linear[split:], rates[split:], limit)
        if not 0 < stride < torch.finfo(step.dtype).max:
            break
        step, linear = step.add_(direction, alpha=stride), linear + stride * rates
        if norm(layout.violations(linear)) <= goal:
            break
    return step


def diagonal_metric(point: Point, scales: Tensor | None, gradient: Tensor) -> Tensor:
    """The default. Whitening spreads the spectrum of many rows too far for a few iterations."""
    descent = gradient if (free := free_variables(point, gradient)) is None else gradient * free
    return descent if scales is None else descent * scales * scales
