"""The subproblems of a mid-size problem, in a box: interior solves on one sparse or dense KKT factorisation.

An active-set solve changes a few rows for each factorisation. An interior one settles thousands in about ten, and the
active set is then read from it (Byrd, Hribar and Nocedal, 1999). A box adds only diagonal terms to its matrix.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...linalg.arrays import Array, largest, norm
from ...linalg.faces import RIGID, solve_on_faces
from ...linalg.interior import QuadraticProgram, Solution, solve_program
from ...linalg.matrices import Matrix, nonzeros
from ...linalg.saddle import DenseSaddle, Saddle
from .model import Guess, Solved, Subproblems

ACCURACY = 1e-2  # the share of a subproblem's decrease that may be left
ROOM = 0.99  # of the normal step's gain is kept, so that the tangential step has an interior to move in
SHORTEST = 0.1  # the least share of a step that still stands for the solution in a smaller region
PROJECTION_ACCURACY = 1e-8  # that of the KKT test, which uses its multipliers


class FactoredSubproblems(Subproblems):
    """`Solved.active` marks the inequalities, and after them the variables on a bound, by position."""

    def length(self, step: Array) -> float:
        return largest(step)

    def newton_step(self, hessian: Matrix, radius: float, guess: Guess) -> Solved | None:
        program, solution = self._program(hessian, self.gradient, self.values, radius), None
        if guess.near:
            solution = solve_on_faces(program, self._saddle, guess.multipliers, *self._face(guess, radius))
        solution = solution or self._solve(program, guess.multipliers)
        return self._solved(solution, radius)._replace(met=True) if solution.feasible and solution.solved else None

    def shortened(self, solved: Solved, radius: float) -> Solved | None:
        """Only a purely tangential step: a shorter normal one would leave the linearised rows unmet."""
        if self.violation(self.values) or not SHORTEST * self.length(solved.step) < radius:
            return None
        return solved._replace(step=solved.step * (radius / self.length(solved.step)), met=False)

    def normal_step(self, radius: float, curvature: Matrix | None = None) -> Array:
        origin, violations = np.zeros(len(self.free)), self.violations(self.values)
        if not (size := largest(violations)) > 0:
            return origin
        hessian = self._no_curvature if curvature is None else curvature / size
        step = self._solve(self._program(hessian, origin, self.values, radius, softness=size), violations / size).step
        reached = self.violation(self.values + self.jacobian @ step) ** 2 + size * step @ (hessian @ step)
        return step if reached < violations @ violations else origin

    def tangential_step(self, hessian: Matrix, normal: Array, radius: float, guess: Guess) -> Solved:
        """The solve starts from the normal step, and gives a little of its gain back to have an interior to move in."""
        start = ROOM * normal
        reached = self.values + self.jacobian @ start
        gain = self.violation(self.values) - self.violation(reached)
        values = reached - self.violations(reached)
        values[self.local.equalities :] -= (1 - ROOM) * gain / np.sqrt(len(values) or 1)
        program = self._program(hessian, self.gradient + hessian @ start, values, radius, start=start)
        solution = self._solve(program, guess.multipliers)
        solved = self._solved(solution, radius)
        if solution.feasible and solution.solved:
            return solved._replace(step=start + solved.step)
        lower = solution.feasible and solved.step @ (program.gradient + hessian @ solved.step / 2) < 0
        return Solved(start + solved.step if lower else normal, solved.active)

    def multipliers(self, gradient: Array, solved: Solved | None) -> Array:
        """Least squares ignores signs and trusts the active set, so the subproblem's own may fit better."""
        multipliers = self._project(-gradient, np.zeros(len(self.values)), solved)[1]
        multipliers[self.local.equalities :] = multipliers[self.local.equalities :].clip(min=0)
        if solved is None or solved.multipliers is None:
            return multipliers
        return min(multipliers, solved.multipliers, key=lambda each: self._residual(gradient, each, solved.step))

    def correction(self, miss: Array, solved: Solved) -> Array:
        return self._project(np.zeros(len(self.free)), -miss, solved)[0]

    @cached_property
    def _saddle(self) -> Saddle:
        return DenseSaddle() if self.local.pattern is None else self.local.pattern.saddle

    @cached_property
    def _loose_box(self) -> tuple[Array, Array]:
        """Without the bounds of variables that an equality of their own puts within them, such as boundary values.

        Such a variable is often put on its bound, which would leave no interior and no unique multipliers.
        """
        rows, columns, entries = nonzeros(self.jacobian, self.local.equalities)
        alone = np.bincount(rows)[rows] == 1
        columns, moves = columns[alone], -self.values[rows[alone]] / entries[alone]
        lower, upper = self.box[0].copy(), self.box[1].copy()
        pinned = columns[(lower[columns] - self.local.cutoff <= moves) & (moves <= upper[columns] + self.local.cutoff)]
        lower[pinned], upper[pinned] = -np.inf, np.inf
        return lower, upper

    @cached_property
    def _no_curvature(self) -> Matrix:
        pattern = self.local.pattern
        return np.zeros((len(self.free),) * 2) if pattern is None else pattern.split(0 * pattern.matrix.data)[0]

    def _program(
        self,
        hessian: Matrix,
        gradient: Array,
        values: Array,
        radius: float,
        *,
        softness: float = 0.0,
        start: Array | float = 0.0,
    ) -> QuadraticProgram:
        box = self.box if softness else self._loose_box
        lower, upper = box[0].clip(min=-radius) - start, box[1].clip(max=radius) - start
        return QuadraticProgram(hessian, gradient, self.jacobian, values, self.local.equalities, lower, upper, softness)

    def _face(self, guess: Guess, radius: float) -> tuple[Array, Array]:
        """The last step's active set as a program has it, and the sides of its box that are the region's."""
        (lower, upper), count = self._loose_box, len(self.values) - self.local.equalities
        rows, held = np.split(np.isin(np.arange(count + len(lower)), guess.active), [count])
        walls = np.concatenate([np.zeros(count, dtype=bool), lower <= -radius, upper >= radius])
        return np.concatenate([rows, held & (-lower <= upper), held & (-lower > upper)]) & ~walls, walls

    def _solve(self, program: QuadraticProgram, multipliers: Array) -> Solution:
        return solve_program(program, self._saddle, multipliers, ACCURACY, self.check)

    def _solved(self, solution: Solution, radius: float) -> Solved:
        rows, lower, upper = np.split(solution.active, [-2 * len(self.free), -len(self.free)])
        held = (lower & (self._loose_box[0] > -radius)) | (upper & (self._loose_box[1] < radius))
        return Solved(solution.step, np.flatnonzero(np.append(rows, held)), solution.multipliers)

    def _residual(self, gradient: Array, multipliers: Array, step: Array) -> float:
        """Of stationarity and complementarity, at the end of a step."""
        slope, split = gradient + multipliers @ self.jacobian, self.local.equalities
        room = np.where(slope > 0, step - self._loose_box[0], self._loose_box[1] - step).clip(max=1)
        slack = (self.values + self.jacobian @ step)[split:].clip(max=0)
        return norm(slope * room) + norm(multipliers[split:] * slack)

    def _project(self, force: Array, change: Array, solved: Solved | None) -> tuple[Array, Array]:
        """The s nearest to `force` with Js = `change` on the active rows and none on held variables, and its y."""
        split, count = self.local.equalities, len(self.values)
        active = np.arange(count + len(force)) < split
        if solved is not None:
            active[split + solved.active] = True
        self._saddle.load(self._no_curvature, self.jacobian)
        if not self._saddle.factorise(1 + RIGID * active[count:], RIGID * ~active[:count]):
            return np.zeros(len(force)), np.zeros(count)
        solution = self._saddle.solve(np.append(force, change * active[:count]), PROJECTION_ACCURACY)
        return solution[: len(force)], solution[len(force) :] * active[:count]
