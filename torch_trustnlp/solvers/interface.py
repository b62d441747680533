"""What the loop asks of a solver: a state, a verdict on a point, and trial steps."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from ..kkt.conditions import Assessment
from ..linalg.arrays import Array
from ..options import Options
from ..problem.problem import Point
from .radius import FollowingRule, RadiusRule

Landing = Callable[[Point], Point | None]  # does what `Step.accept` promises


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
        """Update the solver's state and return the next iterate; None if the trial's derivatives are not finite."""


@dataclass(eq=False)
class EvaluatedStep(Step):
    """A step whose trial point was evaluated, and judged, on the way to it."""

    reached: Point
    quality: float
    land: Landing

    def evaluate(self, point: Point) -> Point:
        return self.reached

    def ratio(self, trial: Point) -> float:
        return self.quality

    def accept(self, trial: Point) -> Point | None:
        return self.land(trial)


class State(Protocol):
    """What a solver carries between steps. Fields are replaced, never changed in place."""

    radius: float
    penalty: float
    curvature: str

    @property
    def route(self) -> str: ...


class Solver(ABC):
    """Supplies the steps of one iteration. It works on a copy of the state, which is kept only if all goes well."""

    state: State
    radius_rule: RadiusRule = FollowingRule()

    def __init__(self, options: Options, state: Any) -> None:
        self.options, self.state = options, state

    @property
    def uses_hessian(self) -> bool:
        """Whether it stores the exact Hessian, in which `for_all` then includes the drift of its points."""
        return False

    @abstractmethod
    def adapt(self, point: Point) -> None:
        """The closure or the parameters have changed since the last step: drop what no longer holds."""

    def exchange(self, point: Point, rows: Array) -> None:
        """A search of `for_all` has moved the points behind the marked rows. Multipliers and curvature still hold."""
        self.adapt(point)

    def mended(self, point: Point, *, asked: bool) -> Point | None:
        """After an exchange: a feasible point nearby, if one is `asked` for or the solver would end here."""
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
