"""One iteration of Algorithm 2.1. Every method, size and curvature model runs through `iterate`."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from torch import Tensor

from ..linalg.arrays import Array
from ..problem.problem import Point
from .radius import ACCEPTABLE, FollowingRule, RadiusRule
from .termination import Assessment

MAX_REJECTIONS = 60  # in a row: they shrink any radius by more than float64 resolves


@dataclass(eq=False)
class Step(ABC):
    """A trial point x, with the model that proposed it. `length` is in the trust region's norm."""

    x: Tensor
    length: float

    def evaluate(self, point: Point) -> Point:
        """The trial point of a step from `point`."""
        return point.problem.evaluate(self.x)

    @abstractmethod
    def ratio(self, trial: Point) -> float:
        """Ared / Pred, or -inf where the trial's values are not finite."""

    def corrected(self, trial: Point, ratio: float) -> Tensor | None:
        """A second-order correction of the trial point, if one is worth an evaluation."""
        return None

    @abstractmethod
    def accept(self, trial: Point) -> Point | None:
        """Update the method's state and return the next iterate; None if the trial's derivatives are not finite."""


@dataclass(eq=False)
class EvaluatedStep(Step):
    """A step whose trial point was evaluated, and judged, on the way to it."""

    reached: Point
    quality: float
    land: Callable[[Point], Point | None]

    def evaluate(self, point: Point) -> Point:
        return self.reached

    def ratio(self, trial: Point) -> float:
        return self.quality

    def accept(self, trial: Point) -> Point | None:
        return self.land(trial)


class State(Protocol):
    """What a method carries between steps. Fields are replaced, never changed in place."""

    radius: float
    penalty: float
    curvature: str

    @property
    def route(self) -> str: ...


class Method(ABC):
    """Supplies the steps of one iteration. It works on a copy of the state, which is kept only if all goes well."""

    state: State
    radius_rule: RadiusRule = FollowingRule()

    @abstractmethod
    def adapt(self, point: Point) -> None:
        """The closure or the parameters have changed since the last step: drop what no longer holds."""

    def exchange(self, point: Point, rows: Array) -> None:
        """A search of `for_all` has moved the points behind the marked rows. Multipliers and curvature still hold."""
        self.adapt(point)

    def mended(self, point: Point, *, asked: bool) -> Point | None:
        """After an exchange: a feasible point nearby, if one is `asked` for or the method would end here."""
        return None

    @abstractmethod
    def assess(self, point: Point) -> Assessment:
        """Step 1: multipliers, the KKT figures, and a verdict if the run ends here."""

    @abstractmethod
    def propose(self, point: Point) -> Step | None:
        """Step 2: a trial step within `state.radius`, or None if the model has nothing to offer."""

    def failed(self, point: Point, x: Tensor) -> None:  # noqa: B027
        """The values or the derivatives at the trial point x were not finite."""

    @abstractmethod
    def recover(self, point: Point) -> Assessment | None:
        """With no step left, either change the model and return None, or give the final verdict."""


class Outcome(NamedTuple):
    """Where an iteration ended. Without a `step` it ended where it began, with a verdict."""

    point: Point
    assessment: Assessment
    step: Step | None = None
    ratio: float = math.nan
    rejected: int = 0


def iterate(method: Method, point: Point) -> Outcome:
    """Take one accepted step from a point that has no verdict yet, or find that there is none to take."""
    state, rule = method.state, method.radius_rule
    rejected = in_a_row = 0
    while True:
        step = method.propose(point) if in_a_row < MAX_REJECTIONS else None
        if step is None:
            if (final := method.recover(point)) is not None:
                return Outcome(point, final, rejected=rejected)
            in_a_row = 0
            continue
        trial, ratio = _test(step, point)
        radius = state.radius
        if ratio >= ACCEPTABLE:
            state.radius = rule.after_acceptance(radius, step.length, ratio)
            if (successor := step.accept(trial)) is not None:
                return Outcome(successor, method.assess(successor), step, ratio, rejected)
        if ratio >= ACCEPTABLE or not trial.finite:
            method.failed(point, trial.x)
        state.radius = rule.after_rejection(radius, step.length)
        rejected, in_a_row = rejected + 1, in_a_row + 1
        del trial  # its graph is as large as the model's


def _test(step: Step, point: Point) -> tuple[Point, float]:
    """Evaluate a step, and its corrections for as long as they raise the ratio."""
    trial = step.evaluate(point)
    ratio = step.ratio(trial)
    while trial.finite and (x := step.corrected(trial, ratio)) is not None:
        candidate = point.problem.evaluate(x)
        if not (better := step.ratio(candidate)) > ratio:
            break
        trial, ratio = candidate, better
    return trial, ratio
