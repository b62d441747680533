"""Levenberg-Marquardt steps on the residuals and the active constraints together."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from ...linalg.arrays import EPS, norm, to_host_together, upload
from ...linalg.damped import Damped
from ...linalg.outer import OuterRows
from ...linalg.sketch import Sketch
from ...problem.problem import Point
from ...problem.residuals import Residuals
from ..shared.merit import NOISE
from .jacobians import Jacobians, largest_sketch
from .metric import Metric
from .models import Direction, Inverse, MeritModel, Penalties, QuasiNewton

LEAST_SKETCH = 256  # rows: fewer are factorised in less time than their products take
RESOLUTION = 1.5  # eps to this power, of the trace, is the least damping. At 2 the Jacobian's rounding would count
RETRY = 10  # times a damping that left the matrix indefinite, as in Marquardt's method
REAIM = 3  # the largest change of the damping from one move to the next, about that of the radius


def gauss_newton(
    source: Jacobians, point: Point, penalties: Penalties, gradient: Tensor, free: Tensor | None, metric: Metric
) -> MeritModel:
    """The model at a point, or the quasi-Newton one if its rows cannot be had."""
    residuals = Residuals(point, penalties.slopes)
    if (blocks := source.blocks(point, residuals, penalties.stiffness)) is None:
        return QuasiNewton(point, penalties, gradient, free, metric)
    return GaussNewton(point, penalties, gradient, free, metric, residuals, blocks)


@dataclass
class GaussNewton(MeritModel):
    """½‖r + Js‖² for residuals and penalties together, plus one number for the curvature of the rest of the loss.

    The damping that puts the step on the boundary is predicted from the last step, so a trial costs one
    Cholesky factorisation.
    """

    residuals: Residuals
    blocks: list[OuterRows]
    _solve: Damped | None = None  # by the sketch, under the last direction's damping
    _trials: list[tuple[Tensor, Tensor]] = field(default_factory=list)  # of that direction: steps and their changes

    @cached_property
    def _sketch(self) -> Sketch:
        point, stiffness = self.point, self.penalties.stiffness
        roots = torch.cat([self.residuals.weights, upload(stiffness[stiffness != 0], point.x)]).sqrt()
        size = len(roots) if len(point.x) <= LEAST_SKETCH else max(LEAST_SKETCH, self.metric.sketch)
        size += sum(block.height for block in self.blocks if block.height <= size)  # these stay whole
        blocks, self.blocks = self.blocks, []  # the sketch keeps them only if it needs them
        return Sketch(blocks, roots, self._columns, min(size, largest_sketch(point)))

    @cached_property
    def _columns(self) -> Tensor | None:
        """Each variable's share of the region, 0 if it is held."""
        relative = self.point.parameters.relative_lr
        if self.free is None:
            return relative
        return self.free.to(self.gradient.dtype) if relative is None else relative * self.free

    @cached_property
    def _rest(self) -> Tensor:
        """The mean curvature of the loss's other terms, from one random direction. It is exact for weight decay."""
        if (residuals := Residuals(self.point)).alone:
            return self.point.constraints.new_zeros(())
        direction = self.point.parameters.noise(0)
        bent = self.point.counted(residuals.remainder(torch.zeros_like(self.point.constraints)))(direction)
        return (direction @ bent / (direction @ direction)).nan_to_num(0, 0, 0).clamp(min=0).double()

    @cached_property
    def _noise(self) -> Tensor:
        """Each residual is rounded as if x were, which moves their squares by far more than the sum's own rounding.

        A ratio test that took this for a poor model would shrink the region, and the gain with it, for good.
        """
        residuals, slopes = self.residuals, torch.linalg.vector_norm(self._of_loss, dim=0)
        typical = (residuals.weights * residuals.vector.detach().square()).mean().sqrt()
        return torch.nan_to_num(NOISE * self.point.eps * (slopes * self.point.x).norm() * typical, 0, 0, 0)

    @property
    def _of_loss(self) -> Tensor:
        """The sketch's rows for the loss's squares."""
        return self._sketch.gram.jacobian[: sum(map(len, self._sketch.parts[: self.residuals.of_rows.start]))]

    def direction(self, radius: float) -> Direction | None:
        sketch, parameters, metric = self._sketch, self.point.parameters, self.metric
        least = torch.maximum(min(EPS, self.point.eps**RESOLUTION) * sketch.gram.trace, self._rest * self.point.eps)
        tried = least.clamp(min=(metric.damping or norm(self.gradient)) / (radius * parameters.lr))
        while True:  # the factorisation's verdict comes to the host with the step's figures, in one wait
            solve, indefinite = sketch.gram.solver(tried + self._rest)
            scaled, image = sketch.solve(-self._scaled(self.gradient), tried + self._rest, solve)
            vector = self._scaled(scaled)
            figures = parameters.length(vector), self.gradient @ vector, image, vector.norm(), sketch.wanted_size(solve)
            length, slope, bent, plain, size, rest, noise, damping, failed = map(
                float, to_host_together(*figures, self._rest, self._noise, tried, indefinite)
            )
            if not math.isfinite(damping):
                return None
            if not failed:
                break
            tried = RETRY * tried
        self._solve, self._trials, metric.sketch = solve, [], int(size) if math.isfinite(size) else 0
        # Aim the next damping at the boundary, but never move it far on the evidence of one step.
        metric.damping = damping * parameters.lr * min(max(length, radius / REAIM), REAIM * radius)
        return Direction(vector, -(bent**2 + rest * plain**2) / slope, noise=noise) if slope < 0 else None

    def inverse(self) -> Inverse:
        if (solve := self._solve) is None:
            return super().inverse()
        columns = self._columns

        def apply(vectors: Tensor, free: Tensor | None) -> Tensor:
            shares = columns if free is None else free if columns is None else columns * free
            return solve(vectors) if shares is None else solve(vectors * shares) * shares

        return Inverse(apply, self.free)

    def correction(self, trial: Point) -> Tensor | None:
        """Cancel what the linear model missed of the residuals, with the sketch and the factorisation at hand."""
        if self._solve is None or (residuals := self.residuals.at(trial)) is None:
            return None
        point, rows, step = self.point, self._sketch.gram.jacobian, trial.x - self.point.x
        constraints = upload((trial.host_constraints - point.host_constraints)[self.penalties.stiffness != 0], step)
        change = torch.cat([residuals - self.residuals.vector.detach(), constraints]).to(step.dtype)
        step = step if self._columns is None else torch.where(self._columns > 0, step / self._columns, 0)
        self._trials.append((step, self._sketch.folded(change)))
        step, change = self._mixed_trials(self._solve.damping)
        return -self._scaled(self._solve.fit(change - rows @ step))

    def _mixed_trials(self, damping: Tensor | float) -> tuple[Tensor, Tensor]:
        """The weighted mean of the trials that comes nearest to what the model promised (Anderson's acceleration).

        Corrections that each start from the last trial alone diverge at much shorter steps.
        """
        if len(self._trials) == 1:
            return self._trials[0]
        steps, changes = (torch.stack(side) for side in zip(*self._trials, strict=True))
        promised = self._sketch.gram.jacobian @ steps[0]
        errors = torch.cat([changes - promised, damping**0.5 * (steps - steps[0])], 1).double()
        gram = errors @ errors.T
        gram.diagonal().mul_(1 + math.sqrt(EPS))
        shares = torch.linalg.solve_ex(gram, torch.ones_like(gram[0]))[0]
        shares = (shares / shares.sum()).to(steps.dtype)
        return shares @ steps, shares @ changes

    def trace(self) -> Tensor:
        return torch.square(torch.linalg.vector_norm(self._of_loss))

    def _scaled(self, vector: Tensor) -> Tensor:
        return vector if self._columns is None else self._columns * vector
