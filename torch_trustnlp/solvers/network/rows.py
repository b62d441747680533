"""The normal step of a network from the gradients of the few rows that matter."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...linalg.arrays import TINY, Array, to_host, upload
from ...linalg.spaces import complementary
from ...problem.problem import Point
from ...problem.sample_rows import agrees, sample_rows

CUTS, CUT_ENTRIES = 32, 2**23  # earlier gradients that are kept, while all rows together have so many entries
WIDE = 2**22  # entries that may be copied to float64


def gradients(point: Point, index: Array, samples: Array | None) -> Tensor | None:
    """These rows of the Jacobian. None if they were taken by `samples` and fail the check against one pull."""
    constraints = point.outputs.constraints
    if samples is None:
        return point.rows(constraints, upload(index, point.x.new_empty(0, dtype=torch.long)))
    if not agrees(point, constraints, index, rows := sample_rows(point, constraints, index, samples[index])):
        return None
    rows.fold(point.x.new_ones(len(index)), None, matrix := point.x.new_zeros(len(index), len(point.x)))
    return matrix


class StoredRows:
    """The shortest step in a metric that changes some rows by given amounts.

    Earlier gradients of inequalities stay on as cuts that the step must not undo. A row with a kink, such as a
    spectral norm, is then lowered on all of its pieces at once.
    """

    def __init__(self, index: Array, rows: Tensor, sizes: Array, equalities: int, cuts: Tensor | None) -> None:
        """`index` is sorted and begins with all equalities. In units of their `sizes`, one damping suits all rows."""
        self.index, self._sizes, self._equalities = index, sizes, equalities
        rows = rows.div_(upload(sizes, rows)[:, None])
        self._rows = rows if cuts is None else torch.cat([rows, cuts])
        self._pressed = np.arange(len(self._rows)) >= len(index)

    def cuts(self, beside: int, room: int) -> Tensor | None:
        """The gradients that steps have pressed on, as many as fit `beside` so many new rows."""
        spare = min(CUTS, min(room, CUT_ENTRIES // self._rows.shape[1]) - beside)
        kept = np.flatnonzero(self._pressed)[: max(0, spare)]
        return self._rows[upload(kept, self._rows.new_empty(0, dtype=torch.long))] if len(kept) else None

    def lacks(self, index: Array) -> bool:
        return not np.isin(index, self.index).all()

    def measure(self, solve: Callable[[Tensor], Tensor]) -> None:
        """Choose the metric, by what applies its inverse to each row of a matrix."""
        self._solve, images = solve, solve(self._rows)
        wide = self._equalities > 1 and self._rows.numel() <= WIDE  # equalities are often nearly dependent
        gram = to_host(images.double() @ self._rows.double().T if wide else images @ self._rows.T)
        # Dependent rows leave the definiteness to rounding. The metric's is far above eps, and shows as asymmetry.
        self._gram = (gram + gram.T) / 2 + np.diag(2 * np.linalg.norm(gram - gram.T, axis=1))

    def steepness(self, values: Array) -> Array:
        """Each row's slope over that of the worst, up to 1. A flat row would need a leap to get as far inside."""
        slopes = np.sqrt(self._gram.diagonal()[: len(self.index)].clip(min=TINY))
        return np.asarray(np.minimum(1, slopes / slopes[np.argmax(values[self.index] / self._sizes)]))

    def step(self, falls: Array, multipliers: Array, damping: float) -> Tensor | None:
        """Lower the rows by `falls`; inequalities by at least that, unless their `multipliers` would turn negative."""
        diagonal = self._gram.diagonal()
        gram = self._gram + np.diag(damping * (diagonal + diagonal.mean()))
        cuts = 0, len(gram) - len(falls)
        falls, multipliers = np.pad(falls / self._sizes, cuts), np.pad(multipliers * self._sizes, cuts)
        if (total := complementary(gram, falls + gram @ multipliers, self._equalities)) is None:
            return None
        self._pressed[self._equalities :] |= (total > multipliers)[self._equalities :]
        return self._solve(upload(multipliers - total, self._rows)[None] @ self._rows)[0]
