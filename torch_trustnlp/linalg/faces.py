"""A quadratic program near its solution, by the primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002).

Once the active set is nearly known, one or two factorisations do the work of an interior solve's ten. The method has
no guarantee, so it gives up as soon as it does not close in.
"""

from __future__ import annotations

import numpy as np

from .arrays import Array, largest, norm
from .interior import QuadraticProgram, Solution
from .saddle import Saddle

RIGID = 1e20  # the weight of a variable that is held, and the softness of a row that is ignored
ACCURACY = 1e-8  # of a solve: that of the KKT test, which its step is meant to pass
SLACK = 1e-6  # of the step: how far it may cross a row that is not held
ROUNDING = 1e-11  # of the largest force. A wrong sign does not shrink with the step, and would block the KKT test
SHRINKING = 0.5  # the share of its wrong guesses that each face may leave


def solve_on_faces(
    program: QuadraticProgram, saddle: Saddle, multipliers: Array, active: Array, walls: Array
) -> Solution | None:
    """Start from these `multipliers` and `active` rows, as in a `Solution`. None if the step meets one of the `walls`.

    Each solve is for the change in the multipliers, so that its error shrinks with the step.
    """
    saddle.load(program.hessian, program.jacobian)
    split, size, wrong = program.equalities, len(program.gradient), np.inf
    while True:
        inequalities, low, high = np.split(active, [-2 * size, -size])
        rows, held = np.append(np.ones(split, dtype=bool), inequalities), low | high
        if not saddle.factorise(RIGID * held, RIGID * ~rows):
            return None
        step = np.where(low, program.lower, np.where(high, program.upper, 0))
        multipliers, values = multipliers * rows, program.values + program.jacobian @ step
        slope = program.gradient + program.hessian @ step + saddle.transposed @ multipliers
        solution = saddle.solve(-np.append(slope * ~held, values * rows), ACCURACY)
        step, multipliers = step + solution[:size] * ~held, multipliers + solution[size:] * rows
        reached = program.values + program.jacobian @ step
        pulls = program.gradient + program.hessian @ step + saddle.transposed @ multipliers
        excess = np.concatenate([reached[split:], program.lower - step, step - program.upper])
        forces = np.concatenate([multipliers[split:], pulls, -pulls])
        changes = np.where(active, forces < -ROUNDING * largest(forces * active), excess > SLACK * largest(step))
        if not norm(reached * rows) <= SLACK * (norm(values * rows) + norm(step)) or (changes & walls).any():
            return None
        if not changes.any():
            multipliers[split:] = multipliers[split:].clip(min=0)
            return Solution(step.clip(program.lower, program.upper), multipliers, active, feasible=True, solved=True)
        if np.count_nonzero(changes) > SHRINKING * wrong:
            return None
        active, wrong = active ^ changes, float(np.count_nonzero(changes))
