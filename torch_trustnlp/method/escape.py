"""The way off a saddle, a maximum or a plateau of the violation, where its gradient shows none."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, product

from torch import Tensor

from ..linalg.arrays import largest, norm
from ..local.products.normal import normal_step
from ..local.products.scales import probed
from ..problem.problem import Point
from .iteration import EvaluatedStep

RANDOM_PROBES = 6  # for points where the curvature vanishes too, such as xyz = 1 at the origin
PROBE_LENGTHS = (1.0, 0.1, 0.01)  # relative to max(1, |x|)
LEAP_LENGTHS, LEAP_ITERATIONS = (1.0, 0.1, 0.01, 0.001), 100


def jump(point: Point, trial: Point, land: Callable[[Point], Point | None]) -> EvaluatedStep:
    """A step that needs no merit test."""
    return EvaluatedStep(
        trial.x, point.parameters.norm(trial.x - point.x), trial, 1.0 if trial.finite else -math.inf, land
    )


def escape(
    point: Point, weights: Tensor, hints: Iterable[Tensor], land: Callable[[Point], Point | None]
) -> EvaluatedStep | None:
    """Probe along `hints`, random directions and Jacobi's for a point with a smaller weighted violation."""
    parameters = point.parameters
    movable = 1 if parameters.relative_lr is None else parameters.relative_lr > 0
    target = norm(weights * point.layout.violations(point.constraints)) * (1 - 10 * math.sqrt(point.eps))
    for step in chain(_probes(point, hints), _leaps(point, weights)):
        trial = point.problem.evaluate(parameters.project(point.x + step * movable))
        if trial.finite and norm(weights * point.layout.violations(trial.constraints)) < target:
            return jump(point, trial, land)
    return None


def _probes(point: Point, hints: Iterable[Tensor]) -> Iterator[Tensor]:
    for direction in chain(hints, map(point.parameters.noise, range(RANDOM_PROBES))):
        for length, sign in product(PROBE_LENGTHS, (1, -1)):
            for size in sorted({largest(direction), norm(direction)} - {0.0}):
                yield sign * length / size * point.x.abs().clamp(min=1) * direction


def _leaps(point: Point, weights: Tensor) -> Iterator[Tensor]:
    """Gauss-Newton steps with each column of J scaled to length 1. They do not depend on the variables' units.

    A slope that is small only because its variable is in large units must not pass for a minimum.
    """
    violations = point.layout.violations(point.constraints)
    columns = probed(lambda mix: point.gradient(mix, objective=False), weights * (violations != 0), RANDOM_PROBES)
    scales = (1 / columns).nan_to_num(0, 0, 0).to(point.x.dtype)
    for iterations in (1, LEAP_ITERATIONS):
        step = normal_step(point, point.constraints, weights, iterations, scales)
        yield from (length * step for length in LEAP_LENGTHS if step.any() and step.isfinite().all())
