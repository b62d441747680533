"""The normal step for rows that belong to a single batch, and so can have no multipliers."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...linalg.arrays import norm
from ...linalg.hinge import segment_minimum
from ...linalg.krylov import Operator
from ...problem.problem import Point

SEARCHES = 3  # each costs two passes, and the next batch has other rows anyway
ENOUGH = 0.1  # the share of the violation that may be left to the next steps


def bent(step: Tensor, point: Point, rows: Tensor, metric: Operator) -> Tensor:
    """`step` plus a change that lowers the squared violation of the linearised `rows`, which are marked by 1.

    It takes conjugate directions in the metric, with an exact search along each.
    """
    layout, split = point.layout, point.layout.equalities
    linear = (rows * (point.constraints + point.push(step))).nan_to_num(0, 0, 0)
    goal = ENOUGH * norm(layout.violations(linear))
    direction, last_descent = torch.zeros_like(step), math.inf
    for _ in range(SEARCHES):
        if not norm(violations := layout.violations(linear)) > goal:
            break
        gradient = point.gradient(violations, objective=False)
        downhill = metric(-gradient)
        if not 0 < (descent := -float(gradient @ downhill)) < math.inf:
            break
        direction, last_descent = downhill + descent / last_descent * direction, descent
        change = (rows * point.push(direction)).nan_to_num(0, 0, 0)
        slope, curvature = (torch.stack([linear[:split], change[:split]]) @ change[:split]).tolist()
        length = segment_minimum(slope, curvature, linear[split:], change[split:], math.inf)
        if not 0 < length < torch.finfo(step.dtype).max:
            break
        step, linear = step + length * direction, linear + length * change
    return step
