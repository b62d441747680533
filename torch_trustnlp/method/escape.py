"""The way off a saddle, a maximum or a plateau of the violation, where its gradient shows none."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import chain, product

from torch import Tensor

from ..linalg.arrays import largest, norm
from ..problem.problem import Point
from .iteration import Step

RANDOM_PROBES = 6  # for points where the curvature vanishes too, such as xyz = 1 at the origin
PROBE_LENGTHS = (1.0, 0.1, 0.01)  # relative to max(1, |x|)


@dataclass(eq=False)
class Jump(Step):
    """A step that was found by trial and is known to lower the violation."""

    land: Callable[[Point], Point | None]

    def ratio(self, trial: Point) -> float:
        return 1.0 if trial.finite else -math.inf

    def accept(self, trial: Point) -> Point | None:
        return self.land(trial)


def escape(
    point: Point, weights: Tensor, hints: Iterable[Tensor], land: Callable[[Point], Point | None]
) -> Jump | None:
    """Probe along `hints` and some random directions for a point with a smaller weighted violation."""
    parameters = point.parameters
    reach = point.x.abs().clamp(min=1) * (1 if parameters.relative_lr is None else parameters.relative_lr > 0)
    target = norm(weights * point.layout.violations(point.constraints)) * (1 - 10 * math.sqrt(point.eps))
    for direction in chain(hints, map(parameters.noise, range(RANDOM_PROBES))):
        for length, sign in product(PROBE_LENGTHS, (1, -1)):
            for size in {largest(direction), norm(direction)} - {0.0}:
                x = parameters.project(point.x + sign * length / size * reach * direction)
                trial = point.problem.evaluate(x)
                if trial.finite and norm(weights * point.layout.violations(trial.constraints)) < target:
                    return Jump(x, parameters.norm(x - point.x), land)
    return None
