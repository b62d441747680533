"""A point's derivatives as matrices on the host: dense, or sparse where there is a pattern."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..linalg.arrays import EPS, Array, to_device, to_host
from ..linalg.matrices import Matrix, entries, magnitudes, row_indices, row_maxima, symmetric, with_entries
from .problem import Point, nearby_point
from .sparsity import Pattern, differentiate

RANK_CUTOFF = {True: 1e-10, False: 1e-5}  # for rows of unit length, keyed by: were they computed in float64?


class Matrices:
    """Values and first derivatives at a point, in the user's units."""

    jacobian: Matrix

    def __init__(self, point: Point, pattern: Pattern | None, multipliers: Array) -> None:
        """With a pattern, the products that give the Jacobian also give the Hessian for these multipliers."""
        self.x, self.constraints = to_host(point.x), to_host(point.constraints)
        self.equalities, self.pattern = point.layout.equalities, pattern
        if pattern is None:
            rows = to_host(point.jacobian)
            self.gradient, self.jacobian = rows[0], rows[1:]
        else:
            self.gradient = to_host(point.gradient())
            self._hessian = multipliers, self._differentiate(point, pattern, multipliers, objective=True)
        self.finite = bool(np.isfinite(self.gradient).all() and np.isfinite(entries(self.jacobian)).all())
        bounds, infinite = point.parameters.bounds, np.full(len(self.x), np.inf)
        self.lower, self.upper = (-infinite, infinite) if bounds is None else (to_host(bounds[0]), to_host(bounds[1]))
        self.cutoff = RANK_CUTOFF[point.eps <= EPS]

    @staticmethod
    def at(point: Point, pattern: Pattern | None, multipliers: Array) -> Matrices:
        key = "dense" if pattern is None else "sparse"
        if key not in point.memo:
            point.memo[key] = Matrices(point, pattern, multipliers)
        local: Matrices = point.memo[key]
        return local

    def hessian(self, point: Point, multipliers: Array, *, objective: bool = True) -> Matrix:
        """Of f + y'c, or of y'c alone. It may widen `pattern` and `jacobian`, so take it before building a model.

        One second derivative that does not exist, such as a norm's at 0, spreads NaN over entries that do. Those are
        taken from a point nearby. What is still not finite counts as zero: the theory only needs H bounded.
        """
        if self.pattern is None:
            weights = to_device(multipliers, point.constraints)
            hessian = to_host(point.hessian_matrix(weights, objective=objective))
            if np.isnan(hessian).any() and (other := nearby_point(point)).finite:
                hessian = np.where(
                    np.isnan(hessian), to_host(other.hessian_matrix(weights, objective=objective)), hessian
                )
            return symmetric(hessian)
        known, hessian = self._hessian
        if not (objective and np.array_equal(known, multipliers) and hessian.nnz == self.pattern.starts[len(self.x)]):
            hessian = self._differentiate(point, self.pattern, multipliers, objective=objective)
        values = hessian.data
        if np.isnan(values).any() and (other := nearby_point(point)).finite:
            substitute = differentiate(other, self.pattern, multipliers, objective=objective).hessian
            values = np.where(np.isnan(values), substitute[row_indices(hessian), hessian.indices], values)
        return with_entries(hessian, np.where(np.isfinite(values), values, 0))

    @cached_property
    def slopes(self) -> Array:
        """The largest entry of each constraint's gradient."""
        return row_maxima(magnitudes(self.jacobian))

    def _differentiate(self, point: Point, pattern: Pattern, multipliers: Array, *, objective: bool) -> Matrix:
        hessian, self.jacobian, self.pattern = differentiate(point, pattern, multipliers, objective=objective)
        return hessian
