"""The KKT test and the diagnosis of a large problem, with scales from a few products in place of matrices."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..audit.finiteness import undifferentiable_start
from ..linalg.arrays import Array, largest, norm, peak, to_host, to_host_together
from ..options import Options
from ..problem.problem import Point
from .conditions import FARTHEST_POWER, SINGULAR, STATIONARY, WILD, Assessment, Scales, Tolerances, kkt_test, room_for
from .entrywise import EntrywiseTest, Extremes, settling
from .probes import probed, rates, reaches, row_sizes
from .verdicts import unbounded

FLAT = 100.0  # times the size of x: the distance that `row_sizes` gives a violated row with no slope
FALLEN = 1e6  # just below the least UNBOUNDED_FALL, so that the scales are measured in time for that verdict


@dataclass(frozen=True)
class ProductTest:
    """The scales of the start, or of the last point that was measured."""

    scales: Scales
    extremes: Extremes
    first_objective: float
    shifts: Array  # those of the constraints, on the host
    extent: float  # the length of x where they were measured

    @staticmethod
    def start(point: Point) -> tuple[ProductTest, Tensor]:
        """And the objective's gradient."""
        gradient = point.gradient()
        if not math.isfinite(size := largest(gradient)):
            raise undifferentiable_start(point)
        push = rates(point)
        sizes, shifts = row_sizes(point, push), reaches(push, point.x)
        point.release_pushes()
        scales = Scales(size, size, 0.0, sizes, shifts, torch.full_like(sizes, math.inf))
        extremes = Extremes(point.x.abs(), gradient.abs())
        return ProductTest(scales, extremes, point.objective, to_host(shifts), norm(point.x)), gradient

    def tightened(self, point: Point, gradient: Tensor) -> ProductTest:
        """For another closure, with this gradient."""
        scales = self.scales._replace(reference=min(self.scales.reference, largest(gradient)), gradient_shift=0.0)
        return replace(self, scales=scales, extremes=Extremes(point.x.abs(), gradient.abs()))

    def measured(self, point: Point, multipliers: Array | Tensor, options: Options) -> ProductTest:
        """With the objective's gradient and the rounding of this very point."""
        bends = self._bends(point, torch.as_tensor(multipliers, device=point.x.device), options)(point.x)
        return replace(self, scales=self._with_gradient(point, point.gradient(), bends)).with_rounding_at(point)

    def with_rounding_at(self, point: Point) -> ProductTest:
        """The rows' rounding grows with x, and normal steps must not aim below it."""
        shifts = reaches(rates(point.recorded()), point.x)
        point.release_pushes()
        scales = self.scales._replace(constraint_shifts=shifts)
        return replace(self, scales=scales, shifts=to_host(shifts), extent=norm(point.x))

    def is_short(self, x: Tensor, step: Tensor, tolerances: Tolerances) -> Tensor:
        """The answer stays on the device."""
        return (step.abs() <= settling(tolerances) * torch.maximum(self.extremes.x, x.abs())).all()

    def test(
        self, point: Point, gradient: Tensor, multipliers: Tensor, tolerances: Tolerances, *, settled: bool
    ) -> tuple[Assessment, Scales]:
        """A success rests on scales from this very point. Those that were used come with the assessment."""
        scales = self.scales
        if tolerances.last_resort and not scales.gradient_shift:
            scales = scales._replace(gradient_shift=scales.reference)
        assessment = kkt_test(point, gradient, multipliers, scales, tolerances)
        if not math.isfinite(assessment.optimality) and not point.gradient(multipliers.sign()).isfinite().all():
            raise undifferentiable_start(point)
        if not assessment.verdict and assessment.feasible and scales.gradient == 0:  # a constant objective
            plain = kkt_test(point, gradient := point.gradient(), multipliers := 0 * multipliers, scales, tolerances)
            assessment = plain if plain.verdict else assessment
        own = point.gradient() if assessment.verdict else None
        if own is not None and point.layered and not tolerances.last_resort:  # one pass, before a dozen
            scales = scales._replace(gradient=largest(own))
            assessment = kkt_test(point, gradient, multipliers, scales, tolerances)
        fallen = self.first_objective - point.objective > FALLEN * (abs(self.first_objective) + scales.reference) > 0
        if own is not None and assessment.verdict:
            push, bends = rates(point), self._bends(point, multipliers, tolerances.options)
            if not tolerances.last_resort:
                scales = self._with_gradient(point, own, bends(point.x))
                scales = scales._replace(constraint_shifts=reaches(push, point.x))
            extremes = self.extremes.including(point.x, own)
            scales = scales._replace(reaches=reaches(push, extremes.x))
            assessment = kkt_test(point, gradient, multipliers, scales, tolerances)
            if assessment.verdict:
                slopes = own.abs() + probed(lambda mix: point.gradient(mix, objective=False), multipliers)
                balance = EntrywiseTest(
                    point, point.gradient, slopes, bends(extremes.x), extremes, self.first_objective
                )
                assessment = balance.confirm(assessment, scales, tolerances, settled=settled or tolerances.last_resort)
        elif fallen and not tolerances.last_resort:
            scales = self.measured(point, multipliers, tolerances.options).scales
        return unbounded(assessment, point, self.first_objective, scales, tolerances), scales

    def with_gradient_of(self, scales: Scales) -> ProductTest:
        """A gradient that was far larger at the start would make each later point pay for a closer look."""
        return replace(
            self, scales=self.scales._replace(gradient=scales.gradient, gradient_shift=scales.gradient_shift)
        )

    def violation_is_stationary(self, point: Point, weights: Tensor) -> bool:
        """To first order. That may be poor conditioning, which `escape` rules out."""
        distances = point.layout.violations(point.constraints) * weights
        gradient, distance = point.gradient(distances * weights, objective=False), norm(distances)
        room, extent = room_for(point, gradient), max(1.0, norm(point.x))
        slope = norm(gradient if room is None else gradient * (room > 0))
        return slope <= STATIONARY * distance * min(FLAT, distance / extent + 1 / FLAT)

    def _with_gradient(self, point: Point, gradient: Tensor, bends: Tensor) -> Scales:
        size, shift = map(float, to_host_together(peak(gradient), peak(bends)))
        if point.objective != self.first_objective:  # a run that began at the solution has no gradient to compare with
            shift = min(shift, SINGULAR * self.scales.reference)
        return self.scales._replace(gradient=size, gradient_shift=shift)

    def _bends(self, point: Point, multipliers: Tensor, options: Options) -> Callable[[Tensor], Tensor]:
        """About |H| times given sizes. Huge multipliers inflate the Hessian; that must not pass for rounding."""
        if not largest(multipliers * self.scales.sizes) <= WILD * max(self.scales.gradient, self.scales.reference):
            return torch.zeros_like
        if options.hessian != "quasi-newton" and point.second_order:
            product, most = point.hessian(multipliers), math.inf
        else:
            product, most = _differences(point, multipliers), SINGULAR**0.5 * self.scales.reference
        return lambda sizes: probed(product, sizes.abs().clamp(max=point.eps**-FARTHEST_POWER)).clamp(max=most)


def _differences(point: Point, multipliers: Tensor) -> Callable[[Tensor], Tensor]:
    """Hessian products from two gradients."""
    gradient, share = point.gradient(multipliers), math.sqrt(point.eps)

    def difference(direction: Tensor) -> Tensor:
        nearby = point.problem.evaluate(point.parameters.project(point.x + share * direction))
        return (nearby.gradient(multipliers) - gradient) / share

    return difference
