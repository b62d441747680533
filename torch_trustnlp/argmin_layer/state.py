"""What each instance carries from one iteration to the next, and how it starts: cold, warm, or in a new phase."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..kkt.conditions import NEAR
from ..problem.parameters import INTERIOR_MARGIN
from ..result import Status
from .barrier import Barrier, Variables
from .batch import Batched, positive, top, total
from .derivatives import Expansion
from .matrices import picked
from .program import Instances
from .solutions import CODES, FlatSolutions
from .verdicts import History

COLD = 0.1  # the first barrier weight against the objective's unit, and the least slack against its row's
WARM = 1e-3  # the share of those that a warm start gets: enough room for the active set to change
FIRST_RADIUS = 10.0  # against the widths of x
RESTORING = 1e6  # how much harder than the objective the violation pulls in restoration
RESTORED = 0.1  # the share of its first violation at which restoration ends
MEMORY = 0.5  # the most that a unit falls in one step


@dataclass(frozen=True)
class InstanceUnits(Batched):
    """How much the objective and each row change when x moves by its own size, or by 1."""

    objective: Tensor
    rows: Tensor

    @staticmethod
    def at(at: Expansion) -> InstanceUnits:
        widths = widths_of(at.x)
        # At a stationary point the curvature tells the unit.
        objective = top((at.gradient.abs() + NEAR * at.hessian.diagonal().abs() * widths) * widths)
        return InstanceUnits(positive(objective), positive(_row_units(at)))

    def following(self, at: Expansion) -> InstanceUnits:
        """Those of a later point. They fall only gradually, since gradients vanish at some points and solutions."""
        objective = top(at.gradient.abs() * widths_of(at.x))
        return InstanceUnits(objective.maximum(MEMORY * self.objective), _row_units(at).maximum(MEMORY * self.rows))


def _row_units(at: Expansion) -> Tensor:
    """A row's value counts too, because its gradient may vanish by accident."""
    return at.jacobian.magnitudes.times(widths_of(at.x)).maximum(at.rows.abs())


def widths_of(x: Tensor) -> Tensor:
    return x.abs().clamp(min=1)


def pull_at(at: Expansion, most: Tensor) -> Tensor:
    """The objective's unit at this very point. The curvature stands in for a gradient that vanishes, up to `most`."""
    widths = widths_of(at.x)
    bend = top(at.hessian.diagonal().abs() * widths.square())
    return positive(top(at.gradient.abs() * widths).maximum(bend.minimum(most)), most)


def distance(violations: Tensor, units: InstanceUnits) -> Tensor:
    """The length of the violation, in the rows' units."""
    return total((violations / units.rows).square()).sqrt()


@dataclass(frozen=True)
class Control(Batched):
    """The safeguards' settings. In restoration the penalty is fixed, and `goal` is positive."""

    weight: Tensor  # μ, of the barrier
    radius: Tensor
    penalty: Tensor
    goal: Tensor  # the violation at which restoration ends
    troubles: Tensor  # steps that were cut short or had huge multipliers, less the others
    idle: Tensor  # steps in a row that did not move x

    @property
    def restoring(self) -> Tensor:
        return self.goal > 0

    @staticmethod
    def start(weight: Tensor, penalty: Tensor, goal: Tensor) -> Control:
        zero = torch.zeros_like(weight)
        return Control(weight, zero + FIRST_RADIUS, penalty, goal, zero, zero)


@dataclass(frozen=True)
class Running(Batched):
    """The unfinished instances."""

    places: Tensor  # in the batch
    instances: Instances
    signs: Tensor  # of the bounds' gaps
    units: InstanceUnits
    history: History
    point: Variables
    control: Control
    last_step: Tensor

    def informed_by(self, at: Expansion) -> Running:
        """Restoration keeps its units, so that it minimizes one function."""
        units = self.units.where(self.control.restoring, self.units.following(at))
        return replace(self, units=units, history=self.history.including(at))


def inside(x: Tensor, instances: Instances, share: Tensor | float = 1.0) -> Tensor:
    """x, moved off its bounds."""
    x = x.clamp(instances.lower, instances.upper)
    margin = share * INTERIOR_MARGIN * widths_of(x).minimum(instances.upper - instances.lower)
    return x.clamp(instances.lower + margin, instances.upper - margin)


def first_point(start: FlatSolutions, instances: Instances) -> Tensor:
    return inside(start.x, instances, _coldness(start))


def _coldness(start: FlatSolutions) -> Tensor:
    return torch.ones_like(start.objective).masked_fill(start.status == CODES[Status.CONVERGED], WARM)


def begin(barrier: Barrier, instances: Instances, start: FlatSolutions, at: Expansion) -> Running:
    """`at` is the expansion at the `first_point`. A cold start's multipliers are zero."""
    x, units, signs = first_point(start, instances), InstanceUnits.at(at), barrier.bounds(instances)[1]
    point, control = _optimising(barrier, instances, x, at.rows, units, _coldness(start))
    known = torch.cat([start.multipliers[:, barrier.equalities :], signs * picked(start.forces, barrier.columns)], 1)
    point = replace(point, prices=start.multipliers[:, : barrier.equalities], duals=point.duals.maximum(known))
    places, unsettled = torch.arange(len(x), device=x.device), torch.full_like(x, torch.inf)
    return Running(places, instances, signs, units, History.start(at), point, control, unsettled)


def switched(barrier: Barrier, run: Running, rows: Tensor, violations: Tensor) -> tuple[Variables, Control]:
    """The start of restoration, or of optimisation for those that were in it."""
    violation, leaving = distance(violations, run.units), run.control.restoring
    start = barrier, run.instances, inside(run.point.x, run.instances, violation.clamp(WARM, 1)), rows, run.units
    after, before = _optimising(*start, 1.0), _restoring(*start, violation)
    return after[0].where(leaving, before[0]), after[1].where(leaving, before[1])


def _optimising(
    barrier: Barrier, instances: Instances, x: Tensor, rows: Tensor, units: InstanceUnits, coldness: Tensor | float
) -> tuple[Variables, Control]:
    """A start that knows nothing of the multipliers."""
    weight = COLD * coldness * coldness * units.objective
    slacks = (-rows).maximum(COLD * coldness * units.rows)[:, barrier.equalities :]
    return _centred(barrier, instances, x, slacks, weight), Control.start(weight, units.objective, 0 * weight)


def _restoring(
    barrier: Barrier, instances: Instances, x: Tensor, rows: Tensor, units: InstanceUnits, violation: Tensor
) -> tuple[Variables, Control]:
    """A start on the barrier problem with a heavy quadratic penalty in place of the constraints."""
    penalty, cut = RESTORING * units.objective / violation, barrier.equalities
    goal, softness = RESTORED * violation, units.rows.square() / penalty
    weight = penalty * goal.square()
    # The slack s at which the penalty's pull (g + s) / softness equals the barrier's weight / s.
    g, product = rows[:, cut:], weight * softness[:, cut:]
    larger = (g.abs() + (g.square() + 4 * product).sqrt()) / 2
    point = _centred(barrier, instances, x, larger.where(g < 0, product / larger), weight)
    return replace(point, prices=(rows / softness)[:, :cut]), Control.start(weight, penalty, goal)


def _centred(barrier: Barrier, instances: Instances, x: Tensor, slacks: Tensor, weight: Tensor) -> Variables:
    """The point at which each gap times its dual is the barrier's weight."""
    bounds, signs = barrier.bounds(instances)
    gaps = torch.cat([slacks, positive(signs * (picked(x, barrier.columns) - bounds))], 1)
    return Variables(x, gaps, x.new_zeros(len(x), barrier.equalities), weight / gaps)
