"""A quadratic program in a box, by a primal-dual interior method with Mehrotra's corrector.

    minimise g's + ½ s'Hs + ‖v‖² / (2 softness)   subject to   c + Js = v or <= v,   lower <= s <= upper

With softness 0 the rows are hard. H may be indefinite: the Newton matrix is then shifted until its inertia is right,
and the result is a local minimiser. The program is solved only as accurately as its own decrease warrants.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .arrays import EPS, Array, largest, norm
from .matrices import Matrix
from .saddle import Saddle

ITERATIONS = 80  # a bound on one step's time: a solve takes about ten
# The correction of inertia, against the largest entry of H (Wächter and Biegler, 2006, section 3.1).
FIRST_SHIFT, SHIFT_GROWTH, SHIFT_DECAY = 1e-4, 8.0, 3.0
LEAST_SHIFT, LARGEST_SHIFT = 1e-10, 1e16
WIDEST_MARGIN, NARROWEST_MARGIN = 0.01, 1e-4  # of the way to the boundary, which a stride leaves (the same, (8))
RELAXATION = 1e-3  # of a usual slack, for a row on its boundary. More misleads rows such as second differences
REFINED = 1e-4  # the relative residual of a Newton system
NOTHING = 1e-10  # the share of the squared violation that soft rows may keep in any case
STUCK = 3.0  # strides in sum that do not halve the rows' residual: the rows conflict, to working precision
MET = 1e-3  # of the first violation: the next step removes the rest
LOST = 1e-7  # of a step or of a sum, to the regularised factorisation


class Attempt(NamedTuple):
    """A start with this many times the usual forces, given up after so many strides in a row below `stride`."""

    boost: float
    stride: float
    patience: int


# Multipliers far above the gradient, as second differences have, block a path that starts below them.
ATTEMPTS = (Attempt(1.0, 0.2, 3), Attempt(1e4, 0.1, 5))


class QuadraticProgram(NamedTuple):
    """Entries of J and of the box should be of size 1. Equalities come first among the rows."""

    hessian: Matrix
    gradient: Array
    jacobian: Matrix
    values: Array
    equalities: int
    lower: Array
    upper: Array
    softness: float = 0.0


class Solution(NamedTuple):
    step: Array
    multipliers: Array
    active: Array  # marks the inequalities, the lower bounds and the upper ones, in that order
    feasible: bool
    solved: bool  # if not, the multipliers may be anything


def solve_program(
    program: QuadraticProgram, saddle: Saddle, multipliers: Array, accuracy: float, check: Callable[[], None]
) -> Solution:
    """Start at s = 0 with these multipliers, and stop once at most the share `accuracy` of the decrease is left.

    `check` is called once an iteration and may raise.
    """
    saddle.load(program.hessian, program.jacobian)
    for attempt in ATTEMPTS:
        path, blocked = _Path(program, saddle, multipliers, attempt.boost), 0
        for _ in range(ITERATIONS):
            check()
            stride = path.advance() if path.factorise() else 0.0
            if path.is_solved(accuracy) or path.is_inconsistent():
                return path.solution()
            blocked = blocked + 1 if stride < attempt.stride else 0
            if blocked >= attempt.patience or not stride:
                break
        else:
            break
        if path.feasible and path.shift:
            break
    return path.solution()


class _Direction(NamedTuple):
    step: Array
    multipliers: Array
    slacks: Array
    forces: Array


class _Path:
    """The iterate. `slacks` and `forces` hold the inequalities, then the lower bounds, then the upper ones."""

    def __init__(self, program: QuadraticProgram, saddle: Saddle, multipliers: Array, boost: float) -> None:
        self.program, self.saddle, self.shift = program, saddle, 0.0
        split, size = program.equalities, len(program.gradient)
        count = len(program.values) - split
        self._rows, self._low, self._high = slice(count), slice(count, count + size), slice(count + size, None)
        self.step, self.multipliers = np.zeros(size), multipliers.copy()
        slope, bends = program.gradient + saddle.transposed @ multipliers, abs(program.hessian.diagonal())
        rows = program.softness * multipliers[split:] - program.values[split:]
        slacks = np.concatenate([rows, -program.lower, program.upper])
        forces = np.concatenate([multipliers[split:], slope, -slope]).clip(min=0)
        violations = np.concatenate([program.values[:split], program.values[split:].clip(min=0)])
        self._violation, self._bend = norm(violations), largest(bends) or 1.0
        # The start is as near to the boundary as the given multipliers are to optimal, and no nearer.
        moves = np.minimum(np.where(slope > 0, -program.lower, program.upper), abs(slope) / (bends + EPS * EPS))
        move = max(largest(moves), largest(violations), EPS)
        force = max(largest(program.gradient), largest(slope)) or move * self._bend
        barrier = max(largest(moves * slope), largest(multipliers * program.values), force * move**2, EPS**2)
        excess = slacks / move - forces * move / barrier
        larger = (abs(excess) + np.sqrt(excess**2 + 4)) / 2
        self.slacks = move * np.where(excess > 0, larger, 1 / larger)
        tight = np.maximum(abs(rows), RELAXATION * move)
        self.slacks[self._rows] = np.minimum(self.slacks[self._rows], tight)
        self.forces = boost * barrier / self.slacks
        self._previous = self.slacks, self.forces
        self._mark, self._stuck = np.inf, 0.0
        self._measure()

    def factorise(self) -> bool:
        split, stiffness = self.program.equalities, self.forces / self.slacks
        primal, dual = (
            stiffness[self._low] + stiffness[self._high],
            np.full(len(self.multipliers), self.program.softness),
        )
        dual[split:] += 1 / stiffness[self._rows]
        self.shift = self.shift / SHIFT_DECAY if self.shift > LEAST_SHIFT * self._bend else 0.0
        while not self.saddle.factorise(primal + self.shift, dual):
            self.shift = self.shift * SHIFT_GROWTH or FIRST_SHIFT * self._bend
            if self.shift > LARGEST_SHIFT * self._bend:
                return False
        return True

    def advance(self) -> float:
        """One predictor-corrector step. Returns the share of it that was taken."""
        products = self.slacks * self.forces
        affine = self._direction(-products, 1.0)
        primal, dual = self._reaches(affine)
        left = float((self.slacks + primal * affine.slacks) @ (self.forces + dual * affine.forces) / products.sum())
        aim = min(1.0, left) ** 3 * products.mean()
        change = aim - products - min(primal, dual) * affine.slacks * affine.forces
        direction = self._direction(change, REFINED)
        primal, dual = self._reaches(direction, 2.0)
        if not np.isfinite(norm(direction.step) + norm(direction.multipliers)):
            return 0.0
        primal, dual = (
            min(1.0, (1 - min(WIDEST_MARGIN, max(left, NARROWEST_MARGIN))) * reach) for reach in (primal, dual)
        )
        self._previous, before = (self.slacks, self.forces), self.value if self.feasible else np.inf
        self.step, self.slacks = self.step + primal * direction.step, self.slacks + primal * direction.slacks
        self.multipliers = self.multipliers + dual * direction.multipliers
        self.forces = self.forces + dual * direction.forces
        self._measure()
        self._gain = abs(before - self.value)
        if (residual := norm(self._equalities) + norm(self._inequalities)) < 0.5 * self._mark:
            self._mark, self._stuck = residual, 0.0
        else:
            self._stuck += primal
        return primal

    def solution(self) -> Solution:
        """On the way to a solution an active row's slack shrinks, and an inactive one's force (Tapia's indicator)."""
        active = self.slacks / self._previous[0] < self.forces / self._previous[1]
        step = self.step.clip(self.program.lower, self.program.upper)
        return Solution(step, self.multipliers, active, self.feasible, self.is_solved(1.0, 1.0))

    def is_inconsistent(self) -> bool:
        """Farkas: the multipliers' combination of hard rows is positive all over the box."""
        program = self.program
        least = np.minimum(self._pull * program.lower, self._pull * program.upper).sum()
        margin = 10 * LOST * abs(self.multipliers) @ abs(program.values)
        proved = bool(self.multipliers @ program.values + least > margin)
        return not (program.softness or self.feasible) and (proved or self._stuck > STUCK)

    def is_solved(self, accuracy: float, finest: float = REFINED) -> bool:
        program, gap = self.program, float(self.slacks @ self.forces)
        if program.softness:
            first, model = self._violation**2 / (2 * program.softness), self.value
            model += self._left**2 / (2 * program.softness)
            if 0 <= model <= NOTHING * first:
                return True
            stakes = min(first - model, abs(model)) + math.sqrt(EPS) * first
        else:
            stakes = abs(self.value) + abs(self.step @ self._bent) / 2
            accuracy = min(accuracy, max(largest(self.step), finest))
        # Along negative curvature the path crawls from face to face, so there it ends when it has slowed down.
        error = gap + (self._gain if self.shift else abs(self._stationarity) @ abs(self.step))
        lost = gap <= EPS**1.25 * len(self.slacks) * max(largest(program.gradient), EPS)
        return (self.feasible and error <= accuracy * stakes) or lost

    def _measure(self) -> None:
        program, split = self.program, self.program.equalities
        self.multipliers[split:] = self.forces[self._rows]
        self._bent, self._pull = program.hessian @ self.step, self.saddle.transposed @ self.multipliers
        self.value = float(self.step @ (program.gradient + self._bent / 2))
        self._stationarity = program.gradient + self._bent + self._pull
        self._stationarity += self.forces[self._high] - self.forces[self._low]
        rows = program.values + program.jacobian @ self.step
        if program.softness:
            self._left = float(np.hypot(norm(rows[:split]), norm(rows[split:].clip(min=0))))
            rows -= program.softness * self.multipliers
        self._equalities = rows[:split]
        self._inequalities = np.concatenate([rows[split:], program.lower - self.step, self.step - program.upper])
        infeasibility = norm(self._equalities) + norm(self._inequalities.clip(min=0))
        self.feasible = infeasibility <= MET * self._violation + LOST * norm(self.step) + EPS
        self._inequalities += self.slacks
        self._gain = np.inf

    def _direction(self, change: Array, accuracy: float) -> _Direction:
        """The Newton step that alters each product of slack and force by `change`."""
        size, split, rows = len(self.step), self.program.equalities, self._rows
        excess = self._inequalities
        push = (change + self.forces * excess) / self.slacks
        top = push[self._low] - push[self._high] - self._stationarity
        bottom = -(excess[rows] + change[rows] / self.forces[rows])
        solution = self.saddle.solve(np.concatenate([top, -self._equalities, bottom]), accuracy)
        step, multipliers = solution[:size], solution[size:]
        slacks = np.concatenate([bottom, step, -step]) - excess
        slacks[rows] = (change[rows] - self.slacks[rows] * multipliers[split:]) / self.forces[rows]
        return _Direction(step, multipliers, slacks, (change - self.forces * slacks) / self.slacks)

    def _reaches(self, direction: _Direction, limit: float = 1.0) -> tuple[float, float]:
        """How far along a direction the slacks stay positive, and how far the forces do."""
        falls = (direction.slacks / self.slacks).min(), (direction.forces / self.forces).min()
        return 1 / max(1 / limit, -float(falls[0])), 1 / max(1 / limit, -float(falls[1]))
