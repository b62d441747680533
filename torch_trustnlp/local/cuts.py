"""A piecewise linear model of functions with kinks, from their gradients at nearby points (a bundle).

Everything is in model units. Function 0 is the objective; an equality appears as two inequalities.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Array, largest, norm
from ..linalg.spaces import nonnegative_least_squares

SMOOTH = 10.0  # a gradient that changes by less than this times the relative distance shows no kink


class Sample(NamedTuple):
    """All functions at one point."""

    x: Array
    values: Array
    gradients: Array


class Cuts(NamedTuple):
    """Each entry is one function's linearisation at one point."""

    functions: Array
    x: Array
    values: Array
    gradients: Array

    @staticmethod
    def of(sample: Sample, chosen: Array) -> Cuts:
        places = np.tile(sample.x, (len(chosen), 1))
        return Cuts(chosen, places, sample.values[chosen], sample.gradients[chosen])

    def joined(self, other: Cuts) -> Cuts:
        return Cuts(*map(np.concatenate, zip(self, other, strict=True)))

    def only(self, kept: Array) -> Cuts:
        return Cuts(*(part[kept] for part in self))

    def across_kinks(self, centre: Sample) -> Array:
        """Marks the cuts that differ from the centre's by more than curvature would explain."""
        own = centre.gradients[self.functions]
        jumps, sizes = (np.linalg.norm(part, axis=1) for part in (self.gradients - own, abs(self.gradients) + abs(own)))
        return np.asarray(jumps > sizes * np.minimum(0.5, SMOOTH * abs(self.x - centre.x).max(1, initial=0) + 1e-9))

    def levels(self, centre: Sample) -> Array:
        """Each cut's value at the centre. One that lies above its function is mirrored below it (Kiwiel, 1985)."""
        own, reached = centre.values[self.functions], self.values + (self.gradients * (centre.x - self.x)).sum(1)
        return np.asarray(own - abs(own - reached))


class Proposal(NamedTuple):
    step: Array
    weights: Array  # of the cuts. Those of the objective sum to 1
    value: float  # of the model of f + penalty x the largest violation


def proximal_step(
    functions: Array, levels: Array, gradients: Array, factor: Array, box: tuple[Array, Array], penalty: float
) -> Proposal:
    """Minimise the largest objective cut + penalty x the largest violation of the others + ½‖factor⁻¹ s‖², in a box.

    The two maxima become variables with a slight curvature, which leaves a least-distance problem for NNLS.
    """
    size, objective = len(factor), functions == 0
    levels = levels - levels[objective].max() * objective
    rows = gradients @ factor
    scale = max(largest(rows[objective]), np.sqrt(penalty * levels.max()), 1e-150)
    soft = 100 * scale * np.array([1.0, 1 / penalty])  # the units of the two variables, which start at -soft² x cost
    shifts = soft**2 * np.array([1.0, penalty])
    sides = np.c_[objective, ~objective] * 1.0
    bounds = np.concatenate([-factor, factor]), np.concatenate([box[0], -box[1]])
    near = bounds[1] > -1e3 * scale * np.linalg.norm(bounds[0], axis=1)
    matrix = np.block(
        [[rows, -sides * soft], [np.zeros(size), 0, -soft[1]], [bounds[0][near], np.zeros((near.sum(), 2))]]
    )
    offsets = np.concatenate([levels + sides @ shifts, shifts[1:], bounds[1][near]])
    lengths = np.linalg.norm(matrix, axis=1)
    # Lawson and Hanson, chapter 23: the shortest u with offsets + matrix u <= 0.
    system, target = np.vstack([matrix.T, offsets / (100 * scale)]) / lengths, np.append(np.zeros(size + 2), 1)
    weights = (nonnegative_least_squares(system, target) / lengths)[: len(matrix)]
    weights /= weights[: len(rows)][objective].sum() or 1.0
    step = (-factor @ (weights @ matrix[:, :size])).clip(*box)
    reached = levels + gradients @ step
    return Proposal(step, weights[: len(rows)], reached[objective].max() + penalty * reached[~objective].max(initial=0))


def shortest_combination(objective: Array, others: Array, terms: Array) -> tuple[Array, Array]:
    """The shortest sum of a convex combination of rows of `objective` and a nonnegative one of `others`.

    Each entry counts against its `terms`. Returns the sum and the weights of `others`.
    """
    rows = np.concatenate([objective, others]) / terms
    lengths = np.append(np.ones(len(objective)), np.linalg.norm(rows[len(objective) :], axis=1).clip(min=1e-300))
    system = np.vstack([rows.T / lengths, np.arange(len(rows)) < len(objective)])
    weights = nonnegative_least_squares(system, np.append(np.zeros(len(terms)), 1)) / lengths
    weights /= norm(weights[: len(objective)].sum()) or 1.0
    return weights @ rows * terms, weights[len(objective) :]
