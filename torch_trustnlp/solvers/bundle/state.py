"""The bundle solver's state, and the problem as it sees it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...kkt.conditions import FORMER, Assessment, Scales, Tolerances, kkt_test
from ...linalg.arrays import Array, largest, to_device
from ...problem.matrices import Matrices
from ...problem.problem import Point
from .cutting_planes import Planes, Sample

FIRST_RADIUS, LARGEST_RADIUS = 1e-2, 1e3  # the latter leaves Newton's step all but whole
REACH = {True: 1e-6, False: 1e-3}  # of the certificate's samples, against each variable's size; by: float64?
RESOLUTION = 0.01  # of that reach: a shorter step that gains only rounding cannot change the certificate
TRIALS = 10  # per variable, for one step or one certificate
SPARE = 5  # variables that are added to such counts, for the smallest problems


@dataclass(kw_only=True)
class BundleState:
    """Variables are in units of `widths`, and each function in units of its gradient where the run stalled."""

    route: str  # that the run came by
    curvature: str
    radius: float = FIRST_RADIUS  # about the length of a step along a gradient of size 1
    penalty: float
    multipliers: Array
    widths: Array
    units: Array
    former: Array  # the objective's largest gradient entries so far
    planes: Planes | None = None
    failures: int = 0


@dataclass
class Scaled:
    """Function 0 is the objective, and an equality appears as two inequalities."""

    state: BundleState

    def sample(self, point: Point) -> Sample | None:
        if not (point.finite and (local := Matrices.at(point, None, self.state.multipliers)).finite):
            return None
        gradients = self._two_sided(np.vstack([local.gradient, local.jacobian]) * self.state.units[:, None], point)
        return Sample(local.x / self.state.widths, self.values(point), gradients * self.state.widths)

    def values(self, point: Point) -> Array:
        return self._two_sided(np.append(point.objective, point.host_constraints) * self.state.units, point)

    @staticmethod
    def _two_sided(rows: Array, point: Point) -> Array:
        return np.concatenate([rows, -rows[1 : 1 + point.layout.equalities]])

    def merit(self, point: Point) -> float:
        """An exact penalty function, which has kinks anyway."""
        values = self.values(point)
        return float(values[0] + self.state.penalty * values[1:].max(initial=0)) if point.finite else math.inf

    def model_multipliers(self, point: Point) -> Array:
        state = self.state
        return np.pad(state.multipliers * state.units[0] / state.units[1:], (0, point.layout.equalities))

    def keep_multipliers(self, point: Point, functions: Array, weights: Array) -> None:
        state, size, split = self.state, point.layout.size, point.layout.equalities
        sums = np.bincount(functions, weights, 1 + size + split)[1:]
        state.multipliers = (sums[:size] - np.pad(sums[size:], (0, size - split))) * state.units[1:] / state.units[0]

    def curvatures(self, point: Point) -> tuple[tuple[Array, Array], Array]:
        """On this side of all kinks: the convex part of the Lagrangian's Hessian, and the Hessian that carries planes.

        That is the objective's own, until a failed certificate suggests that its pieces do not share one.
        """
        state, size = self.state, len(self.state.widths)
        own = np.zeros((size, size))
        if state.curvature == "quasi-newton":
            return (np.zeros(size), np.eye(size)), own
        local, units = (
            Matrices.at(point, None, state.multipliers),
            state.units[0] * np.outer(state.widths, state.widths),
        )
        hessian = units * local.hessian(point, state.multipliers)
        if not state.failures:
            own = units * local.hessian(point, 0 * state.multipliers) if state.multipliers.any() else hessian
        values, vectors = np.linalg.eigh(hessian)
        return (values.clip(0, 1 / point.eps**0.5), vectors), own

    def box(self, point: Point) -> tuple[Array, Array]:
        local = Matrices.at(point, None, self.state.multipliers)
        return (local.lower - local.x) / self.state.widths, (local.upper - local.x) / self.state.widths

    def evaluate(self, point: Point, x: Array) -> Point:
        return point.problem.evaluate(point.parameters.project(to_device(x * self.state.widths, point.x)))

    def test(self, point: Point, gradient: Array | None, tolerances: Tolerances) -> Assessment:
        state, like = self.state, point.constraints
        local = Matrices.at(point, None, state.multipliers)
        gradient = local.gradient + state.multipliers @ local.jacobian if gradient is None else gradient
        sizes = np.maximum(local.slopes, 1 / (state.units[1:] * largest(state.widths)))
        rows = to_device(np.stack([sizes, abs(local.jacobian) @ abs(local.x), 1 / state.units[1:]]), like)
        scales = Scales(largest(local.gradient), FORMER * largest(state.former), 0.0, *rows)
        return kkt_test(point, to_device(gradient, like), to_device(state.multipliers, like), scales, tolerances)
