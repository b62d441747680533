"""Step 4: least-squares multipliers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...linalg.arrays import Array
from ...linalg.spaces import nonnegative_least_squares
from .rows import DenseRows


class LeastSquaresFit(NamedTuple):
    equalities: Array
    inequalities: Array  # one per row of G, bounds included

    def general(self, model: DenseRows) -> Array:
        """Those of h and g, without the bounds."""
        return np.concatenate([self.equalities, self.inequalities[: model.inequalities]])


def least_squares_multipliers(
    model: DenseRows, gradient: Array, active: Array, slack: Array | None = None
) -> LeastSquaresFit:
    """Solve (2.9) for μ >= 0 on the `active` rows, then minimise ‖gradient + G'μ + A'λ‖ for λ.

    With `slack`, each row's distance from its boundary, μ x slack joins the residual, as in (1.6).
    """
    basis, lengths = model.equality_space.null, model.lengths[active]
    matrix, target = (model.G[active] @ basis / lengths[:, None]).T, -gradient @ basis
    matrix[:, np.linalg.norm(matrix, axis=0) <= model.local.cutoff] = 0  # rows that the equalities already imply
    if slack is not None:
        apart = np.diag(slack[active])[slack[active] > 0]
        matrix, target = np.concatenate([matrix, apart]), np.concatenate([target, np.zeros(len(apart))])
    inequalities = np.zeros(len(model.g))
    inequalities[active] = nonnegative_least_squares(matrix, target) / lengths
    return LeastSquaresFit(model.equality_space.solve_transposed(-gradient - inequalities @ model.G), inequalities)
