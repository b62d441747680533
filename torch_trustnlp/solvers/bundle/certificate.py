"""The test of a minimum on a kink (abs, max, relu), where no gradient vanishes.

It is that of Curtis, Mitchell and Overton (2017): the shortest vector in the convex hull of the Lagrangian's gradients
at points around x. It also passes at a maximum such as that of -|x|, so none of those points may be better either.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from ...kkt.conditions import FORMER, Assessment, Tolerances
from ...kkt.verdicts import minimum_on_kink
from ...linalg.arrays import EPS, Array, largest, norm, to_device, to_host
from ...problem.problem import Point
from ..shared.merit import NOISE
from .cutting_planes import Planes, shortest_combination
from .state import REACH, RESOLUTION, SPARE, TRIALS, Scaled

IDLE, SHORTER = 2, 1 - 1e-6  # samples in a row that leave the certificate's vector as long, after which none will help
STEEPEST = 1e3  # times the gradient where the run stalled: a side of a kink that is steeper must prove to be straight
RANDOM_SAMPLES = 4  # random directions of a certificate, beside the axes
NEARER = 0.1  # this much closer, a smooth change is a tenth as large, and a jump the same


def certify(scaled: Scaled, point: Point, tolerances: Tolerances) -> tuple[Assessment, Point | None]:
    """Sample along the shortest vector until it vanishes (Wolfe, 1975), or a better point turns up.

    The bundle's own sides come first, and from close by, where curvature adds next to nothing to their gradients.
    """
    state, centre, reach = scaled.state, scaled.sample(point), REACH[tolerances.double]
    assert centre is not None
    near = np.append(0, 1 + np.flatnonzero(centre.values[1:] >= -reach))
    planes, level, (lower, upper) = Planes.of(centre, near), scaled.merit(point), scaled.box(point)
    axes, random = np.eye(len(lower)), np.random.default_rng(0).normal(size=(RANDOM_SAMPLES, len(lower)))
    walls = np.concatenate([-axes[lower >= -reach], axes[upper <= reach]])
    known = _of_unit_size(axes[:0] if state.planes is None else np.unique(state.planes.x, axis=0) - centre.x)
    bar = level - max(reach / RESOLUTION * tolerances.optimality, NOISE * point.eps * (abs(level) + 1))
    least_terms = FORMER * state.former * state.widths * state.units[0]
    directions = np.concatenate([RESOLUTION * known, _of_unit_size(random), -_of_unit_size(random)])
    probes, lengths = [*axes, *-axes], [math.inf] * IDLE
    weights = np.ones(len(walls) + (1 + len(known)) * len(near))
    for _ in range(TRIALS * (len(lower) + SPARE)):
        for index, direction in enumerate([*directions, *probes]):
            nearby = scaled.evaluate(point, centre.x + reach * direction)
            if scaled.merit(nearby) < bar and scaled.sample(nearby):
                state.planes = None
                return replace(scaled.test(point, None, tolerances), verdict=None), nearby
            if index < len(directions) and (sample := scaled.sample(nearby)):
                planes = planes.joined(Planes.of(sample, near))
        own = planes.functions == 0
        terms = np.maximum(abs(planes.gradients[own]).max(0), least_terms)
        terms += abs(scaled.model_multipliers(point)) @ abs(centre.gradients[1:])
        terms = np.where(terms > 0, terms, 1)
        rows, convex = np.concatenate([walls, planes.gradients]) / terms, np.pad(own, (len(walls), 0))
        guess, enough = np.pad(weights > 0, (0, len(rows)))[: len(rows)], tolerances.optimality / 2
        residual, weights = shortest_combination(rows, convex, guess, point.problem.check_time, enough)
        scaled.keep_multipliers(point, planes.functions[~own], weights[len(walls) :][~own])
        lengths.append(norm(residual))
        if largest(residual) <= tolerances.optimality or lengths[-1] >= SHORTER * lengths[-1 - IDLE]:
            break
        directions, probes = _of_unit_size(-residual[None] / terms), []
    state.planes = planes.only(planes.across_kinks(centre))
    forces = (residual * terms - weights[: len(walls)] @ walls) / (state.widths * state.units[0])
    assessment = replace(scaled.test(point, forces, tolerances), optimality=largest(residual), verdict=None)
    if assessment.optimality > tolerances.optimality or not _is_kink(scaled, point, state.planes):
        return assessment, None
    return minimum_on_kink(assessment, reach, tolerances), None


def _is_kink(scaled: Scaled, point: Point, planes: Planes) -> bool:
    """Whether some gradient jumps around x, while the values do not. `planes` are those across kinks."""
    if not len(planes.functions):
        return False
    x, values = to_host(point.x) / scaled.state.widths, scaled.values(point)
    rises = abs(planes.values - values[planes.functions])
    function, offset = planes.functions[top := rises.argmax()], planes.x[top] - x
    if rises[top] > max(STEEPEST * abs(offset).sum(), 2 * abs(planes.gradients[top] @ offset)):
        return False  # a cliff, as beside the pole of x / |x|: even the slope on its far side does not explain it
    nearer = scaled.values(scaled.evaluate(point, x + NEARER * offset))[function]
    return bool(abs(nearer - values[function]) <= rises.max() / 2 + NOISE * point.eps * (abs(values[function]) + 1))


def _of_unit_size(directions: Array) -> Array:
    """Each row over its largest entry, without the rows of zeros."""
    directions = directions[directions.any(1)]
    return np.asarray(directions / abs(directions).max(1, keepdims=True))


def is_on_kink(point: Point, multipliers: Array, reaches: Tensor | None = None) -> bool:
    """Whether the Lagrangian's gradient jumps within a tenth of each variable's reach.

    By default that is right here, where autograd has picked one of the kink's sides, or zero.
    """
    weights, reach = to_device(multipliers, point.constraints), REACH[point.eps <= EPS]
    if reaches is None:
        reaches = reach * point.x.abs().clamp(min=largest(point.x) * reach or 1.0)
    own = point.gradient(weights)
    for sign in (1, -1):
        step = sign * reaches * point.parameters.noise(0).sign()
        trials = (point.problem.evaluate(point.parameters.project(point.x + share * step)) for share in (1, NEARER))
        far, near = (largest(trial.gradient(weights) - own) if trial.finite else 0.0 for trial in trials)
        if near > 0.5 * far > NOISE**2 * point.eps * largest(point.gradient()):
            return True
    return False
