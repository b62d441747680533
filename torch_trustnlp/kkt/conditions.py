"""Step 1: the KKT test, with the scales and the tolerances that it rests on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.arrays import EPS, peak
from ..options import Options
from ..problem.problem import Point
from ..result import Status

# About the square root of the rounding error, which is how well values can locate a minimum.
OPTIMALITY = {True: 1e-8, False: 1e-4}  # keyed by: is everything float64?
FEASIBILITY = {True: 1e-9, False: 5e-6}  # rows converge faster than that; for float32, forty roundings
# Where no step can make further progress, default tolerances give way by these factors.
LAST_RESORT_OPTIMALITY = {True: 100.0, False: 10.0}
LAST_RESORT_FEASIBILITY = {True: 10.0, False: 2.0}
ROUNDING = 4.0  # units in the last place of x: no point can be placed more finely
COARSEST = {True: 5e-8, False: 1e-3}  # but a point so far out that rounding exceeds this distance proves nothing
OWN_UNITS = 1e3  # times the feasibility tolerance: the share of its own terms by which a row may be violated
ON_BOUND = 1e-4  # an entry this near to a bound is reported with that bound's multiplier
FARTHEST_POWER = 0.4  # x counts in the rounding only up to eps to this power: a run that diverges must not pass
SINGULAR = 1e5  # curvature that has grown this much marks a singularity, and excuses no gradient as rounding
WILD = 1e3  # a multiplier that pulls this much harder than the objective comes from near dependence
NEAR = 1e-2  # rows within this relative distance of their boundary may carry a multiplier in the KKT test
DEGENERATE = {True: 1e-6, False: 1e-3}  # active gradients that cancel this well leave no finite multipliers
STATIONARY = 1e-3  # the share of the violation that a step of unit length could remove, to first order
FORMER = 0.01  # the share of its former size that a gradient is still compared with: two more digits cost a step


class Verdict(NamedTuple):
    status: Status
    message: str


@dataclass(frozen=True)
class Assessment:
    """A point's figures in the user's units. `bound_forces` is positive at lower bounds, negative at upper ones."""

    x: Tensor
    objective: float
    constraints: Tensor
    multipliers: Tensor
    bound_forces: Tensor | None
    violation: float
    optimality: float
    feasible: bool
    verdict: Verdict | None = None

    def ending(self, status: Status, message: str) -> Assessment:
        return replace(self, verdict=Verdict(status, message))

    @property
    def converged(self) -> bool:
        return self.verdict is not None and self.verdict.status is Status.CONVERGED

    @property
    def figures(self) -> str:
        return f"violation {self.violation:.1e} and optimality {self.optimality:.1e}"


class Scales(NamedTuple):
    """What "small" means at a point, so that the test does not depend on units."""

    gradient: float  # the largest entry of the objective's gradient
    reference: float  # its size away from a solution
    gradient_shift: float  # how far the Lagrangian's gradient moves when x changes by its own size
    sizes: Tensor  # of each constraint's gradient
    constraint_shifts: Tensor  # how far each constraint moves when x changes by its own size
    reaches: Tensor  # and when it changes by the largest size that it has had


@dataclass(frozen=True)
class Tolerances:
    options: Options
    eps: float
    last_resort: bool = False

    @staticmethod
    def at(point: Point, options: Options) -> Tolerances:
        return Tolerances(options, min(point.eps, torch.finfo(torch.float32).eps))

    @property
    def double(self) -> bool:
        return self.eps <= torch.finfo(torch.float64).eps

    @property
    def optimality(self) -> float:
        return self.options.tol or OPTIMALITY[self.double] * LAST_RESORT_OPTIMALITY[self.double] ** self.last_resort

    def relaxed(self) -> Tolerances:
        return replace(self, last_resort=True)

    def gradient_scale(self, scales: Scales) -> float:
        """The objective's gradient. Where that vanishes: its former size up to 1, or the size of its rounding."""
        rounding = ROUNDING * self.eps * scales.gradient_shift / max(OPTIMALITY[self.double], self.options.tol or 0.0)
        return max(scales.gradient, min(1.0, max(scales.reference, FORMER * scales.gradient_shift)), rounding) or 1.0

    def limits(self, scales: Scales) -> Tensor:
        """The violation that each row may have: less for rows in small units, more where rounding demands it."""
        if self.options.feasibility_tol is not None:
            return torch.full_like(scales.sizes, self.options.feasibility_tol)
        floor = ROUNDING * (self.eps if self.last_resort else EPS) * scales.sizes  # for rows whose variables are all 0
        own = torch.maximum(OWN_UNITS * FEASIBILITY[self.double] * scales.reaches, floor)
        limits = torch.minimum(FEASIBILITY[self.double] * scales.sizes.clamp(max=1), own)
        rounding = (ROUNDING * self.eps * scales.constraint_shifts).clamp(max=COARSEST[self.double] * scales.sizes)
        limits = torch.maximum(limits, rounding)
        return limits * LAST_RESORT_FEASIBILITY[self.double] if self.last_resort else limits


def room_for(point: Point, gradient: Tensor) -> Tensor | None:
    """How far each entry can move against the gradient before a bound stops it. None without bounds."""
    bounds = point.parameters.bounds
    return None if bounds is None else torch.where(gradient > 0, point.x - bounds[0], bounds[1] - point.x).clamp(min=0)


def kkt_test(point: Point, gradient: Tensor, multipliers: Tensor, scales: Scales, tolerances: Tolerances) -> Assessment:
    """Conditions (1.3)-(1.7), given the Lagrangian's gradient at multipliers of the right sign."""
    room = room_for(point, gradient)
    forces = None if room is None else gradient * (room <= ON_BOUND)
    stationarity = peak(gradient if room is None else gradient * room.clamp(max=1))
    limits, inequalities = tolerances.limits(scales), slice(point.layout.equalities, None)
    slack = (-point.constraints - limits).clamp(min=0)
    # A row counts as a unit of distance away at most, so that a far one with a tiny multiplier does no harm.
    complementarity = peak((multipliers * torch.minimum(slack, scales.sizes))[inequalities])
    within = (point.layout.violations(point.constraints).abs() <= limits).all()
    *residuals, feasible = map(float, point.fetch(stationarity, complementarity, within))
    assessment = Assessment(
        x=point.x,
        objective=point.objective,
        constraints=point.constraints,
        multipliers=multipliers,
        bound_forces=forces,
        violation=point.violation,
        optimality=max(residuals) / tolerances.gradient_scale(scales),
        feasible=bool(feasible),
    )
    if not (assessment.feasible and assessment.optimality <= tolerances.optimality):
        return assessment
    message = f"The KKT conditions hold with {assessment.figures} <= {tolerances.optimality:.0e}."
    if tolerances.last_resort:
        message += " Rounding allows no further progress."
    return assessment.ending(Status.CONVERGED, message)
