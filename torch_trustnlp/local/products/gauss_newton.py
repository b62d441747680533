"""Levenberg-Marquardt steps from a stored Jacobian of the residuals and the active constraints."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...linalg.arrays import EPS, Array, norm, to_host_together, upload
from ...linalg.gram import Gram
from ...linalg.krylov import Operator
from ...problem.problem import Point
from ...problem.residuals import Residuals, jacobian_rows, samples_behind
from .models import Direction, Inverse, Model

FEW_ROWS = 64  # this many rows may be pulled one by one for about the price of a factorisation
WORTHWHILE_FLOPS = 2e11  # per Gram matrix; beyond this hundreds of quasi-Newton steps are cheaper
PROBES = 8  # of the trace. One direction often carries most of it, so fewer may be off by a factor of ten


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


def curvature_trace(point: Point) -> float:
    """About the trace of the loss's Gauss-Newton matrix; 0 if it has none that is finite."""
    if not (residuals := Residuals(point)).count:
        return 0.0
    product, probes = residuals.product(), map(point.parameters.noise, range(PROBES))
    point.problem.ledger.hessian_products += PROBES
    return float(torch.stack([probe @ product(probe) for probe in probes]).mean().nan_to_num(0, 0, 0))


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
    def _active(self) -> Array:
        return np.flatnonzero(self.penalties.stiffness)

    @cached_property
    def _roots(self) -> Tensor:
        return torch.cat([self._residuals.weights, upload(self.penalties.stiffness[self._active], self.point.x)]).sqrt()

    @cached_property
    def _gram(self) -> Gram:
        point = self.point
        parts = [jacobian_rows(point, t, torch.arange(t.numel(), device=t.device)) for t in self._residuals.tensors]
        for block, tensor in zip(point.layout.blocks, point.outputs.tensors, strict=True):
            index = np.flatnonzero(self.penalties.stiffness[block.rows])
            parts.append(jacobian_rows(point, tensor, upload(index, point.x.new_empty(0, dtype=torch.long))))
        jacobian = torch.cat(parts).mul_(self._roots[:, None])
        del parts
        return Gram(jacobian if self._columns is None else jacobian.mul_(self._columns))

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
        direction = self.point.parameters.noise(0)
        self.point.problem.ledger.hessian_products += 1
        bent = self._residuals.remainder(torch.zeros_like(self.point.constraints))(direction)
        return (direction @ bent / (direction @ direction)).nan_to_num(0, 0, 0).clamp(min=0).double()

    def direction(self, radius: float) -> Direction | None:
        gram, parameters, metric = self._gram, self.point.parameters, self.metric
        least = torch.maximum(EPS * gram.trace, self._rest * self.point.eps)
        tried = least.clamp(min=(metric.damping or norm(self.gradient)) / (radius * parameters.lr))
        while True:  # the factorisation's verdict comes to the host with the step's figures, in one wait
            solve, indefinite = self._solver(tried)
            vector = -solve(self.gradient[None])[0]
            figures = parameters.length(vector), self.gradient @ vector, self._times(vector).norm(), vector.norm()
            length, slope, image, plain, rest, damping, failed = map(
                float, to_host_together(*figures, self._rest, tried, indefinite)
            )
            if not math.isfinite(damping):
                return None
            if not failed:
                break
            tried = 10 * tried
        self._solve = solve
        # Aim the next damping at the boundary, but never move it far on the evidence of one step.
        metric.damping = damping * parameters.lr * min(max(length, radius / 3), 3 * radius)
        return Direction(vector, -(image**2 + rest * plain**2) / slope) if slope < 0 else None

    def _solver(self, damping: Tensor) -> tuple[Operator, Tensor]:
        (solve, indefinite), columns = self._gram.solver(damping + self._rest), self._columns
        return solve if columns is None else lambda rows: columns * solve(columns * rows), indefinite

    def inverse(self) -> Inverse:
        if (solve := self._solve) is None:
            return super().inverse()
        return Inverse(
            lambda vectors, free: solve(vectors) if free is None else solve(vectors * free) * free, self.free
        )

    def correction(self, trial: Point) -> Tensor | None:
        """Cancel what the linear model missed of every residual, with the factorisation at hand."""
        if self._solve is None or len(trial.trace.squares) != len(self.point.trace.squares):
            return None
        residuals = (self._residuals.at(trial) - self._residuals.vector).detach()
        constraints = upload((trial.host_constraints - self.point.host_constraints)[self._active], trial.x)
        miss = self._roots * torch.cat([residuals, constraints]).to(trial.x.dtype) - self._times(trial.x - self.point.x)
        return -self._solve(self._unscaled(miss[None] @ self._gram.jacobian))[0]

    def _times(self, direction: Tensor) -> Tensor:
        return self._gram.jacobian @ self._unscaled(direction)

    def _unscaled(self, vector: Tensor) -> Tensor:
        return vector if self._columns is None else torch.where(self._columns > 0, vector / self._columns, 0)
