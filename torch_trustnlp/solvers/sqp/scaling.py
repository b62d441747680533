"""The units of the model, in which the trust region is a ball or a cube."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...kkt.matrices import MatrixTest, positive_sizes
from ...linalg.arrays import Array, largest
from ...linalg.matrices import Matrix, magnitudes, row_maxima, scaled
from ...problem.matrices import Matrices
from ...problem.problem import Point
from ..subproblems.model import Units, shares

SPARE = 100.0  # a variable's unit is reduced only where that is this far off
NARROWEST = 1e-3  # of its unit: a variable on its bound must still be able to leave it
STIFFEST = 1e3  # in model units: the region then still holds any step that the curvature allows


class Scaling(NamedTuple):
    floors: Array | float  # the variables' least units
    weights: Array  # the constraints' units

    @staticmethod
    def at(local: Matrices, objective: float) -> Scaling:
        floors = _floors(local, objective)
        return Scaling(floors, _row_weights(local, floors))

    def reweighted(self, local: Matrices, rows: Array | bool = True) -> Scaling:
        return self._replace(weights=np.where(rows, _row_weights(local, self.floors), self.weights))

    def units(self, point: Point, local: Matrices, kkt: MatrixTest, *, interior: bool = False) -> Units:
        """Functions in units of their gradients, and each variable in units of its own size.

        An `interior` model also narrows the region near bounds, so that variables approach them slowly. That avoids
        local minima of the violation where a product has been switched off by one factor reaching zero.
        """
        widths = np.maximum(self.floors, abs(local.x))
        if interior:
            widths = np.minimum(local.x - local.lower, local.upper - local.x).clip(NARROWEST * widths, widths)
        slope = kkt.reference or largest(kkt.extremes.gradient) or 1.0  # the start may be the objective's minimum
        return Units(1 / slope, self.weights, widths * shares(point) * (local.lower < local.upper))


def narrowed(units: Units, local: Matrices, hessian: Matrix, singular: Array | None) -> Units:
    """Variables that nothing depends on stay exactly where they are. Those near a `singular` bound move less, since
    curvature grows without limit there, and would drown that of all others."""
    used = abs(local.gradient) + magnitudes(local.jacobian).sum(0) + magnitudes(hessian).sum(0) > 0
    widths = units.widths * used
    if singular is not None:
        stiffness = abs(hessian.diagonal()) * units.objective * widths**2 * singular
        widths = widths / np.sqrt((stiffness / STIFFEST).clip(min=1))
    return units._replace(widths=widths)


def _floors(local: Matrices, objective: float) -> Array:
    """Each variable's least unit: 1, unless the start shows that far less of it changes some function entirely."""
    slopes, x = magnitudes(local.jacobian), abs(local.x)
    terms = abs(local.constraints) + slopes @ x
    by_rows = row_maxima(scaled(slopes, np.where(terms > 0, 1 / terms, 0), np.ones(len(x))).T)
    by_objective = abs(local.gradient) / ((abs(objective) + abs(local.gradient) @ x) or math.inf)
    floors = SPARE * np.minimum(1 / (np.maximum(by_rows, by_objective) * (x > 0)), local.upper - local.lower)
    return np.where(floors > 0, floors.clip(max=1), 1)


def _row_weights(local: Matrices, floors: Array | float) -> Array:
    slopes = scaled(magnitudes(local.jacobian), np.ones(len(local.constraints)), np.maximum(floors, abs(local.x)))
    return 1 / positive_sizes(row_maxima(slopes), local.constraints)
