"""How far each instance goes along its direction: a search within its radius on an augmented Lagrangian.

    Φ = f - μ Σ log(gaps) + λᵀc + penalty / 2 ‖c‖²,   where c is h and g + s, in the rows' units.

As in the exact method, λ is the step's new multiplier on both sides of the test. In restoration it is zero.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..kkt.entrywise import NOISE_MARGIN
from ..problem.parameters import TO_BOUNDARY
from .barrier import Barrier, Variables, longest
from .batch import top, total
from .derivatives import Expansion
from .program import Program
from .state import FIRST_RADIUS, RESTORING, Running, widths_of
from .step import InteriorStep

TRIALS, BACKTRACK = 4, 0.4  # all lengths are tried in one call of fun, because a loop would wait for the host
ARMIJO = 1e-4  # the share of the slope that a step must realise
DOMINANCE = 4.0  # of the penalty's slope over the others, where those are uphill
DECAY = 0.25  # of the penalty in one step, where it is higher than needed
GROWTH = 3.0  # of the radius over an accepted step
NEAREST = 1e-6  # the least share of a gap that a step leaves: less would be lost in the error of a solve
SHRINK = 0.1  # the most that a slack falls to match its row, so that a curved row cannot pull x to the boundary
DUAL_SPREAD = 1e10  # how far a gap times its dual may stray from the weight, as in IPOPT
SHORT = 0.1  # the share of a step below which it counts as trouble
STILL = 0.75  # the power of eps below which a step is rounding


@dataclass(frozen=True)
class BarrierMerit:
    multipliers: Tensor
    stiffness: Tensor  # the penalty, over each row's squared unit
    weight: Tensor

    def rows(self, residuals: Tensor) -> Tensor:
        return residuals * self.multipliers.addcmul(self.stiffness, residuals, value=0.5)

    def slacks(self, slacks: Tensor, g: Tensor) -> Tensor:
        """Each slack, or the room that its row really has where that gives the lower merit."""
        rows = slice(self.multipliers.shape[1] - g.shape[-1], None)
        saved = BarrierMerit(self.multipliers[:, rows], self.stiffness[:, rows], self.weight).rows(g + slacks)
        ratios = (-g / slacks).clamp(min=SHRINK)
        return (-g).where((saved + self.weight * ratios.log() > 0) & (ratios > SHRINK), slacks)


def search(program: Program, barrier: Barrier, run: Running, at: Expansion, step: InteriorStep) -> Running:
    """The instances after their step, with the safeguards' next settings."""
    point, control, units, direction, weight = run.point, run.control, run.units, step.direction, step.weight
    residuals = at.rows + barrier.on_rows(point.gaps)
    rates = at.jacobian.times(direction.x) + barrier.on_rows(direction.gaps)
    multipliers = (barrier.multipliers(point) + barrier.multipliers(direction)) * ~control.restoring
    slope = total(at.gradient * direction.x) - weight * total(direction.gaps / point.gaps) + total(multipliers * rates)
    fall, pull = -total(residuals * rates / units.rows.square()), top(multipliers.abs() * units.rows)
    # The penalty makes the step a descent direction, and keeps a unit of violation dearer than what it could buy.
    needed = (DOMINANCE * slope / fall).where(fall > 0, 0.0).maximum(units.objective).maximum(pull)
    penalty = control.penalty.where(control.restoring, needed.maximum(DECAY * control.penalty))
    merit = BarrierMerit(multipliers, penalty / units.rows.square(), weight)

    share = 1 - (weight / units.objective).clamp(NEAREST, 1 - TO_BOUNDARY)
    reach = top(direction.x.abs() / widths_of(point.x))
    first = longest(point.gaps, direction.gaps, share).minimum((control.radius / reach).nan_to_num(1.0))
    lengths = first * (BACKTRACK ** torch.arange(TRIALS, dtype=first.dtype, device=first.device))[:, None, None]
    gaps, merits = _trials(program, barrier, run, direction, lengths, merit)
    change = merits - at.objective - total(merit.rows(residuals)) - _noise(program, run, at, merit, residuals)
    accepted = (change <= ARMIJO * lengths * (slope - penalty * fall).clamp(max=0)) & (change > -torch.inf)
    length, chosen = torch.where(accepted, lengths, 0.0).max(0)

    gaps, moved = gaps.gather(0, chosen.expand_as(point.gaps)[None])[0], length > 0
    duals, central = point.duals.addcmul(longest(point.duals, direction.duals, share), direction.duals), weight / gaps
    duals = duals.clamp(central / DUAL_SPREAD, central * DUAL_SPREAD)
    successor = Variables(point.x.addcmul(length, direction.x), gaps, point.prices + length * direction.prices, duals)
    recovered = (GROWTH * control.radius).clamp(max=FIRST_RADIUS).maximum(control.radius)
    radius = (GROWTH * length * reach).maximum(recovered * accepted[0])
    trouble = (length < SHORT) | (pull > RESTORING * units.objective)
    control = replace(
        control,
        weight=weight,
        radius=radius.where(moved, BACKTRACK * lengths[-1] * reach),
        penalty=penalty,
        troubles=(control.troubles + 2 * trouble - 1).clamp(min=0),
        idle=(control.idle + 1) * ~(length * reach > program.eps**STILL),
    )
    return replace(run, point=successor.where(moved, point), control=control, last_step=direction.x)


def _trials(
    program: Program, barrier: Barrier, run: Running, direction: Variables, lengths: Tensor, merit: BarrierMerit
) -> tuple[Tensor, Tensor]:
    """For each length: the gaps, and the merit less the barrier of the current point."""
    point = run.point
    x, gaps = point.x.addcmul(lengths, direction.x), point.gaps.addcmul(lengths, direction.gaps)
    inputs = tuple(value.expand(TRIALS, *value.shape).flatten(0, 1) for value in run.instances.inputs)
    values = program(program.representable(x, run.instances).flatten(0, 1), inputs)
    objective, rows = (value.detach().unflatten(0, (TRIALS, len(point.x))) for value in values)
    if barrier.slacks:
        gaps[..., : barrier.slacks] = merit.slacks(gaps[..., : barrier.slacks], rows[..., barrier.equalities :])
    terms = total(merit.rows(rows + barrier.on_rows(gaps))) - merit.weight * total((gaps / point.gaps).log())
    return gaps, objective + terms


def _noise(program: Program, run: Running, at: Expansion, merit: BarrierMerit, residuals: Tensor) -> Tensor:
    """The rounding error of the merit."""
    pulls = merit.multipliers.abs() + merit.stiffness * residuals.abs()
    of_objective = at.objective.abs() + total((at.gradient * at.x).abs()) + run.units.objective
    return NOISE_MARGIN * program.eps * (of_objective + total(pulls * at.jacobian.magnitudes.times(at.x.abs())))
