"""The barrier problem: minimize f - μ Σ log(gaps) subject to h = 0 and g + s = 0, and its primal-dual Newton step.

The gaps are the slacks s, and then the distances of x from its bounds. Each has a positive dual. The notation is that
of Nocedal and Wright, Numerical Optimization, chapter 19.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .batch import Batched, indices, top
from .derivatives import Expansion
from .matrices import picked, summed
from .newton import System
from .program import Instances


@dataclass(frozen=True)
class Variables(Batched):
    """A primal-dual point, or a direction."""

    x: Tensor
    gaps: Tensor
    prices: Tensor  # the equalities' multipliers
    duals: Tensor


class Barrier:
    """Which gaps there are. A bound that only some instances have is a constant gap in the others."""

    def __init__(self, instances: Instances, equalities: int, rows: int) -> None:
        lower, upper = torch.stack([instances.lower, instances.upper]).isfinite().any(1).cpu().numpy()
        self.equalities, self.slacks = equalities, rows - equalities
        self.columns = indices(np.concatenate([np.flatnonzero(lower), np.flatnonzero(upper)]), instances.lower)
        self._sides = indices(np.repeat([1, -1], [lower.sum(), upper.sum()]), instances.lower).double()

    def bounds(self, instances: Instances) -> tuple[Tensor, Tensor]:
        """Each bound, and how its gap changes with x: by 1, by -1, or not at all if it is absent or pins x."""
        lower, upper = picked(instances.lower, self.columns), picked(instances.upper, self.columns)
        bounds = lower.where(self._sides > 0, upper)
        return bounds, self._sides * ((bounds.abs() < math.inf) & (lower < upper))

    def multipliers(self, point: Variables) -> Tensor:
        """Those of h and g."""
        return torch.cat([point.prices, point.duals[:, : self.slacks]], 1)

    def on_rows(self, values: Tensor) -> Tensor:
        """The slacks' part of a vector over the gaps, as one over the rows."""
        return torch.nn.functional.pad(values[..., : self.slacks], (self.equalities, 0))

    def on_x(self, values: Tensor, signs: Tensor, size: int) -> Tensor:
        """The bounds' part of a vector over the gaps, as one over x."""
        return summed(signs * values[:, self.slacks :], self.columns, size)


@dataclass(frozen=True)
class PrimalDual:
    """The factorised step equations at a point. `misfit` is what the rows' linearisation is to remove."""

    barrier: Barrier
    signs: Tensor
    point: Variables
    at: Expansion
    misfit: Tensor
    system: System
    factor: Tensor

    def direction(self, targets: Tensor) -> Variables:
        """Towards the point where each gap times its dual is its target."""
        barrier, gaps, duals, cut = self.barrier, self.point.gaps, self.point.duals, self.barrier.slacks
        upper = barrier.on_x(targets / gaps, self.signs, self.point.x.shape[1]) - self.at.residual
        recentred = targets / duals - gaps
        step, changes = self.system.solve(self.factor, upper, -self.misfit - barrier.on_rows(recentred))
        prices, of_slacks = changes[:, : barrier.equalities], changes[:, barrier.equalities :]
        moves, ratios = self.signs * picked(step, barrier.columns), gaps / duals
        return Variables(
            x=step,
            gaps=torch.cat([recentred[:, :cut] - ratios[:, :cut] * of_slacks, moves], 1),
            prices=prices,
            duals=torch.cat([of_slacks, (recentred[:, cut:] - moves) / ratios[:, cut:]], 1),
        )


def longest(values: Tensor, changes: Tensor, share: Tensor | float) -> Tensor:
    """The largest length up to 1 that uses up at most this share of any of the positive `values`."""
    return 1 / (top(-changes / values) / share).clamp(min=1)
