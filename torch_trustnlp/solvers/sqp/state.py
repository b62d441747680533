"""What the SQP solver carries from step to step."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...kkt.conditions import WILD
from ...linalg.arrays import Array, largest
from ..shared.exact import ExactState
from .scaling import Scaling

PATIENCE = 10  # steps without progress before the solver changes course
RUNAWAY = 1e8  # growth of x at which an infeasible run is taken to be chasing the objective to infinity
# Multipliers diverge if, from LARGE times the objective's pull on, they grow by GROWTH in so many steps.
LARGE, GROWTH, DIVERGING_STEPS = 100.0, 1.2, 5


class LastStep(NamedTuple):
    active: Array  # keys of the rows that were active in it
    near: bool = False  # whether it ended inside the region


class Phases(NamedTuple):
    """Of feasibility restoration, in which the objective is left aside."""

    origin: Array | None  # the start, until a second attempt has been made from it
    violation_cap: float = math.inf  # outside them
    target: float = 0.0  # the violation at which the present one ends; 0 if there is none
    begun: int = 0  # in this attempt
    reweighted: bool = False

    def ran_away(self, x: Array) -> bool:
        return self.origin is not None and largest(x) > RUNAWAY * max(1.0, largest(self.origin))


class Stagnation(NamedTuple):
    violation: float = math.inf  # when it last fell noticeably
    steps: int = 0  # since then, that could not lower it, or whose gain was lost in rounding


class Divergence(NamedTuple):
    """Of the multipliers, which is how a Fritz John point shows."""

    size: float = math.inf
    growing: bool = False
    steps: int = 0

    def after(self, size: float, violation: float, *, near: bool) -> Divergence:
        """Only growth near feasibility counts: on the way there, gradients may shrink for harmless reasons."""
        growing = size > max(LARGE, GROWTH * self.size) and violation < 1 / LARGE
        return Divergence(size, growing, self.steps + (growing and near))

    def is_shown(self, size: float) -> bool:
        """Given the size of those that pass the KKT test."""
        return self.steps >= DIVERGING_STEPS and size > WILD


@dataclass(kw_only=True)
class SqpState(ExactState):
    scaling: Scaling
    last: LastStep
    restoration: Phases
    stagnation: Stagnation = field(default_factory=Stagnation)
    divergence: Divergence = field(default_factory=Divergence)

    def reset(self, radius: float = 1.0) -> None:
        """End any phase, and forget what the steps have learnt."""
        self.radius, self.penalty, self.multipliers = radius, 1.0, np.zeros_like(self.multipliers)
        self.restoration, self.stagnation = self.restoration._replace(target=0.0), Stagnation()
