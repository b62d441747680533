"""A piecewise linear model of functions with kinks, from a bundle of cutting planes at nearby points.

Everything is in model units. Function 0 is the objective; an equality appears as two inequalities.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...linalg.arrays import Array
from ...linalg.maxima import HARD, Maxima, minimise_maxima

SMOOTH = 10.0  # a gradient that changes by less than this times the relative distance shows no kink


class Sample(NamedTuple):
    """All functions at one point."""

    x: Array
    values: Array
    gradients: Array


class Planes(NamedTuple):
    """Each entry is one function's linearisation at one point."""

    functions: Array
    x: Array
    values: Array
    gradients: Array

    @staticmethod
    def of(sample: Sample, chosen: Array) -> Planes:
        places = np.tile(sample.x, (len(chosen), 1))
        return Planes(chosen, places, sample.values[chosen], sample.gradients[chosen])

    def joined(self, other: Planes) -> Planes:
        return Planes(*map(np.concatenate, zip(self, other, strict=True)))

    def only(self, kept: Array) -> Planes:
        return Planes(*(part[kept] for part in self))

    def across_kinks(self, centre: Sample) -> Array:
        """Marks the planes that differ from the centre's by more than curvature would explain."""
        own = centre.gradients[self.functions]
        jumps, sizes = (np.linalg.norm(part, axis=1) for part in (self.gradients - own, abs(self.gradients) + abs(own)))
        return np.asarray(jumps > sizes * np.minimum(0.5, SMOOTH * abs(self.x - centre.x).max(1, initial=0) + 1e-9))

    def informative(self, centre: Sample) -> Array:
        """Marks the objective's planes, and those of rows with a kink. A smooth row's would only hide its curvature."""
        return np.asarray((self.functions == 0) | self.across_kinks(centre))

    def carried(self, centre: Sample, hessian: Array, noise: float) -> Planes:
        """With the objective's planes moved to the centre along its curvature (Lukšan and Vlček, 1998).

        A plane then stands for a smooth piece of the function, and not for one of that piece's tangents. Where it would
        come to lie above the function, the curvature does not reach that far, and the plane stays as it is.
        """
        ways = centre.x - self.x
        turns = ways @ hessian
        bends = (turns * ways).sum(1) / 2
        reached = self.values + (self.gradients * ways).sum(1) + bends
        fits = (self.functions == 0) & (bends > 0) & (reached <= centre.values[0] + noise)
        places, gradients = np.where(fits[:, None], centre.x, self.x), self.gradients + fits[:, None] * turns
        return Planes(self.functions, places, np.where(fits, reached, self.values), gradients)

    def doubts(self, centre: Sample, noise: float) -> Array:
        """How far each plane may be wrong at the centre, by the most that its function is seen to bend down.

        That is nothing for a convex function. Otherwise a far plane that happens to meet the centre would hold it
        there (Hare and Sagastizábal, 2010).
        """
        ways, doubts = self.x - centre.x, np.zeros(len(self.values))
        squares = (ways**2).sum(1)
        for function in np.flatnonzero(np.bincount(self.functions) > 1):
            own = self.functions == function
            places, values, reached = ways[own], self.values[own], self.gradients[own] @ ways[own].T
            excess = (values - reached.diagonal())[:, None] + reached - values - noise
            apart = squares[own, None] + squares[own] - 2 * places @ places.T
            doubts[own] = squares[own] * (excess / apart)[apart > 0].max(initial=0)
        return doubts

    def levels(self, centre: Sample) -> Array:
        """Each plane's value at the centre. One that lies above its function is mirrored below it (Kiwiel, 1985)."""
        own, reached = centre.values[self.functions], self.values + (self.gradients * (centre.x - self.x)).sum(1)
        return np.asarray(own - abs(own - reached))


class PiecewiseModel(NamedTuple):
    """The planes as linear functions of the step from the centre. The objective's value there counts as 0."""

    functions: Array
    levels: Array
    gradients: Array

    def value(self, step: Array, penalty: float) -> float:
        """The largest of the objective's planes, plus penalty x the largest violation of the others."""
        values, rows = self.levels + self.gradients @ step, self.functions > 0
        return float(values[~rows].max() + penalty * values[rows].max(initial=0))


class Surroundings(NamedTuple):
    """What is known at the centre."""

    centre: Sample
    curvature: tuple[Array, Array]  # of the subproblem, as eigenvalues and eigenvectors
    own: Array  # the objective's Hessian
    noise: float  # in the values

    def model(self, planes: Planes) -> PiecewiseModel:
        centre, carried = self.centre, planes.carried(self.centre, self.own, self.noise)
        levels = np.minimum(carried.levels(centre), centre.values[planes.functions] - planes.doubts(centre, self.noise))
        return PiecewiseModel(planes.functions, levels - centre.values[0] * (planes.functions == 0), carried.gradients)


class Proposal(NamedTuple):
    step: Array
    weights: Array  # of the planes. Those of the objective sum to 1
    value: float  # of the model of f + penalty x the largest violation


def proximal_step(
    model: PiecewiseModel,
    factor: Array,
    box: tuple[Array, Array],
    penalty: float,
    guess: Array,
    check: Callable[[], None],
) -> Proposal:
    """Minimise the largest objective plane + penalty x the largest violation of the others + ½‖factor⁻¹ s‖², in a box.

    `guess` marks the planes that are likely to be active.
    """
    walls, gaps = np.concatenate([-factor, factor]), np.concatenate([box[0], -box[1]])
    walls, gaps = walls[real := np.isfinite(gaps) & walls.any(1)], gaps[real]
    rows = np.concatenate([model.gradients @ factor, np.zeros((1, len(factor))), walls])  # no violation is below 0
    groups = np.concatenate([model.functions.clip(max=1), [1], np.full(len(gaps), HARD)])
    problem = Maxima(rows, np.concatenate([model.levels, [0], gaps]), groups, np.array([1, penalty]))
    move, weights = minimise_maxima(problem, np.concatenate([guess, [True], gaps == 0]), check)
    step = (factor @ move).clip(*box)
    return Proposal(step, weights[: len(guess)], model.value(step, penalty))


def shortest_combination(
    rows: Array, convex: Array, guess: Array, check: Callable[[], None], enough: float
) -> tuple[Array, Array]:
    """The shortest sum of a convex combination of the rows marked `convex` and a nonnegative one of the others.

    Returns the sum and the weights. The other arguments are those of `minimise_maxima`.
    """
    problem = Maxima(rows, np.zeros(len(rows)), np.where(convex, 0, HARD), np.ones(1))
    weights = minimise_maxima(problem, guess, check, enough)[1]
    return weights @ rows, weights
