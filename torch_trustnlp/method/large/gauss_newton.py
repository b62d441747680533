"""Levenberg-Marquardt steps from a stored Jacobian of the residuals and the active constraints."""

from __future__ import annotations

import math
from functools import cached_property

import torch
from torch import Tensor

from ...linalg.arrays import EPS, norm
from ...linalg.gram import Gram
from ...linalg.krylov import Operator, Ray
from ...problem.problem import Point
from ...problem.residuals import Residuals, jacobian_rows, samples_behind
from .models import Model

FEW_ROWS = 64  # this many rows may be pulled one by one for about the price of a factorisation
WORTHWHILE_FLOPS = 2e11  # per Gram matrix; beyond this hundreds of quasi-Newton steps are cheaper


def jacobian_fits(point: Point) -> bool:
    """Whether the Jacobian, its copies and its Gram matrices stay within the memory budget."""
    rows, columns = Residuals(point).count + point.layout.size, point.parameters.size
    needed = 8 * (3 * rows * columns + 3 * min(rows, columns) ** 2)
    whole = point.problem.ranks.size == 1 and not point.trace.chunked
    return whole and rows > point.layout.size and needed <= point.problem.derivatives.memory_budget


def jacobian_is_cheap(point: Point) -> bool:
    """Whether the loss is declared as least squares, and all but a few rows come from `per_sample`."""
    if not point.trace.squares or not point.problem.ledger.per_sample_rows or not jacobian_fits(point):
        return False
    tensors = [*Residuals(point).tensors, *point.outputs.tensors]
    rows, columns = sum(t.numel() for t in tensors), point.parameters.size
    undeclared = sum(t.numel() for t in tensors if samples_behind(point, t) is None)
    return undeclared <= FEW_ROWS and rows * columns * min(rows, columns) <= WORTHWHILE_FLOPS


def approximation(point: Point) -> str:
    """The curvature that `hessian="auto"` starts with, and returns to when exact products do not pay."""
    return "gauss-newton" if jacobian_is_cheap(point) else "quasi-newton"


class GaussNewton(Model):
    """½‖r + Js‖² for residuals and penalties together, plus one number for the curvature of the rest of the loss.

    The damping that puts the step on the boundary is predicted from the last step, so a trial costs one
    Cholesky factorisation.
    """

    _solve: Operator | None = None

    @cached_property
    def _residuals(self) -> Residuals:
        return Residuals(self.point)

    @cached_property
    def _active(self) -> Tensor:
        return self.point.constraints > self.merit.floor

    @cached_property
    def _roots(self) -> Tensor:
        penalties = (self.merit.penalties * self._active)[self._active]
        return torch.cat([self._residuals.weights, penalties.to(self.point.x.dtype)]).sqrt()

    @cached_property
    def _gram(self) -> Gram:
        point = self.point
        parts = [jacobian_rows(point, t, torch.arange(t.numel(), device=t.device)) for t in self._residuals.tensors]
        for block, tensor in zip(point.layout.blocks, point.outputs.tensors, strict=True):
            parts.append(jacobian_rows(point, tensor, self._active[block.rows].nonzero()[:, 0]))
        jacobian = torch.cat(parts).mul_(self._roots[:, None])
        del parts
        self.passes += FEW_ROWS
        return Gram(jacobian if self._columns is None else jacobian.mul_(self._columns))

    @cached_property
    def _columns(self) -> Tensor | None:
        """Each variable's share of the region, 0 if it is held."""
        relative = self.point.parameters.relative_lr
        if self.free is None:
            return relative
        return self.free.to(self.gradient.dtype) if relative is None else relative * self.free

    @cached_property
    def _rest(self) -> float:
        """The mean curvature of the loss's other terms, from one random direction. It is exact for weight decay."""
        direction = self.point.parameters.noise(0)
        self.point.problem.ledger.hessian_products += 1
        bent = self._residuals.remainder(torch.zeros_like(self.point.constraints))(direction)
        return max(0.0, float((direction @ bent / (direction @ direction)).nan_to_num(0, 0, 0)))

    def ray(self, radius: float) -> Ray | None:
        gram, parameters, state = self._gram, self.point.parameters, self.state
        if not math.isfinite(gram.trace):
            return None
        least = max(EPS * gram.trace, self._rest * self.point.eps)
        damping = max((state.damping or norm(self.gradient)) / (radius * parameters.lr), least)
        while (solve := gram.solver(damping + self._rest)) is None:
            damping *= 10
        columns = self._columns
        self._solve = solve if columns is None else lambda vector: columns * solve(columns * vector)
        direction = -self._solve(self.gradient)
        # Aim the next damping at the boundary, but never move it far on the evidence of one step.
        state.damping = damping * parameters.lr * min(max(parameters.norm(direction), radius / 3), 3 * radius)
        curvature = norm(self._times(direction)) ** 2 + self._rest * norm(direction) ** 2
        return Ray(direction, float(self.gradient @ direction), curvature)

    def correction(self, trial: Point) -> Tensor | None:
        """Cancel what the linear model missed of every residual, with the factorisation at hand."""
        if self._solve is None or len(trial.trace.squares) != len(self.point.trace.squares):
            return None
        residuals = (self._residuals.at(trial) - self._residuals.vector).detach()
        constraints = (trial.constraints - self.point.constraints)[self._active]
        miss = self._roots * torch.cat([residuals, constraints]).to(trial.x.dtype) - self._times(trial.x - self.point.x)
        return -self._solve(self._unscaled(miss @ self._gram.jacobian))

    def _times(self, direction: Tensor) -> Tensor:
        return self._gram.jacobian @ self._unscaled(direction)

    def _unscaled(self, vector: Tensor) -> Tensor:
        return vector if self._columns is None else torch.where(self._columns > 0, vector / self._columns, 0)
