"""Steps 2b and 3: the tangential step, which lowers the Lagrangian's model and identifies the active set."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...linalg.arrays import Array, largest, norm
from ...linalg.ball import solve_ball
from ...linalg.hinge import Quadratic, minimise_hinged
from ...linalg.spaces import RowSpace, nonnegative_least_squares
from .rows import DenseRows

FIRST_PENALTY = 1e4  # rho, against the model's own curvature
PENALTY_ROUNDS, PENALTY_GROWTH = 6, 10  # multiplier updates on the model alone; rho grows in each but the last
EXACT = 1e-9  # relative error below which a subproblem's KKT conditions count as met


class Tangential(NamedTuple):
    step: Array  # normal plus tangential
    active: Array  # a mask over the rows of G


def tangential_step(model: DenseRows, hessian: Array, normal: Array, radius: float, guess: Array) -> Tangential:
    """Minimise ∇f's + ½ s'Hs over ‖s‖ <= radius, keeping As and each row's violation as the normal step left them.

    `guess` marks the rows of G that are expected to be active. When it is right, one ball solve suffices.
    """
    basis = model.equality_space.null
    start = normal @ basis
    fixed = normal - basis @ start
    inner_radius = np.sqrt(max(radius**2 - fixed @ fixed, 0))
    allowed = np.maximum(model.g + model.G @ normal, 0)
    rows, offsets = model.G @ basis / model.lengths[:, None], (model.g + model.G @ fixed - allowed) / model.lengths
    lengths = np.linalg.norm(rows, axis=1)
    relevant = (offsets + inner_radius * lengths >= 0) & (lengths > model.local.cutoff)
    reduced = _Reduced(
        Quadratic(basis.T @ hessian @ basis, (model.gradient + hessian @ fixed) @ basis),
        rows[relevant] / lengths[relevant, None],
        offsets[relevant] / lengths[relevant],
        inner_radius,
        start,
        model.local.cutoff,
    )
    point, pressing = reduced.solve(guess[relevant])
    active = np.zeros(len(model.g), dtype=bool)
    active[relevant] = pressing
    return Tangential(fixed + basis @ point, active)


@dataclass(frozen=True)
class _Reduced:
    """Minimise a quadratic subject to offsets + rows t <= 0 and ‖t‖ <= radius. `start` is feasible."""

    quadratic: Quadratic
    rows: Array
    offsets: Array
    radius: float
    start: Array
    cutoff: float

    def solve(self, guess: Array) -> tuple[Array, Array]:
        if len(self.rows) == 0:
            return solve_ball(self.quadratic.hessian, self.quadratic.gradient, self.radius).step, guess
        if (exact := self._on_face(guess)) is not None:
            return exact
        # The paper's penalty ½ rho ‖W(g + Gs)‖², with W following the step and a shift by the multipliers.
        scale = max(norm(self.quadratic.hessian), norm(self.quadratic.gradient) / self.radius)
        if scale == 0:
            return self.start, np.zeros_like(guess)
        point, multipliers, penalty = self.start, np.zeros(len(self.rows)), FIRST_PENALTY * scale
        for round_ in range(PENALTY_ROUNDS):
            root = np.sqrt(penalty)
            shifted = root * self.offsets + multipliers / root
            point = minimise_hinged(self.quadratic, root * self.rows, shifted, self.radius, point)
            updated = np.maximum(multipliers + penalty * (self.offsets + self.rows @ point), 0)
            error, multipliers = largest(updated - multipliers) / penalty, updated
            if not np.array_equal(guess, guess := multipliers > 0) and (exact := self._on_face(guess)) is not None:
                return exact
            if error <= EXACT * norm(point):
                break
            penalty *= PENALTY_GROWTH if round_ < PENALTY_ROUNDS - 2 else 1
        return point, multipliers > 0

    def _on_face(self, active: Array) -> tuple[Array, Array] | None:
        """The minimiser with these rows as equalities, if it is a KKT point of the whole and no worse than `start`."""
        hessian, gradient, rows = self.quadratic.hessian, self.quadratic.gradient, self.rows[active]
        face = RowSpace(rows, self.cutoff)
        anchor = face.solve(-self.offsets[active])
        if (room := self.radius**2 - anchor @ anchor) <= 0:
            return None
        free = face.null
        inner, shift = solve_ball(free.T @ hessian @ free, (gradient + hessian @ anchor) @ free, np.sqrt(room))
        point = anchor + free @ inner
        values = self.offsets + self.rows @ point
        if values.max() > EXACT * norm(point) or largest(values[active]) > EXACT * norm(point):
            return None
        if self.quadratic(point) > self.quadratic(self.start) + EXACT * abs(self.quadratic(self.start)):
            return None
        slope = gradient + hessian @ point + shift * point
        slope -= free @ (slope @ free)
        multipliers = face.solve_transposed(-slope)
        if face.rank < len(rows) and multipliers.min() < 0:
            multipliers = nonnegative_least_squares(rows.T, -slope)
        if norm(slope + np.maximum(multipliers, 0) @ rows) > EXACT * norm(slope):
            return None
        return point, active
