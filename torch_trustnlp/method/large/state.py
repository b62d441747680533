"""What the matrix-free method carries between steps."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ...linalg.kronecker import Whitening
from ...linalg.secants import Secants
from ..merit import Merit
from ..termination import Scales


class Window(NamedTuple):
    """The steps since the multipliers were last updated."""

    steps: int = 0
    decrease: float = 0.0


@dataclass(kw_only=True)
class MatrixFreeState:
    curvature: str
    radius: float
    penalty: float  # for constraints in units of distance: row i has penalty / sizes[i]²
    multipliers: Tensor
    sizes: Tensor
    scales: Scales
    first_objective: float
    violation_cap: float
    secants: Secants
    whitening: Whitening
    window: Window = Window()
    total_decrease: float = 0.0
    damping: float = 0.0  # of the last Gauss-Newton step, times its length
    # Normal steps are paid for out of these two accounts.
    merit_credit: float = 0.0
    pass_credit: float = 0.0
    # Watching for a run that has stopped getting anywhere.
    least_violation: float = math.inf
    stagnant_windows: int = 0
    least_error: float = math.inf
    idle_steps: int = 0
    recoveries: int = 0
    smooth: bool = True  # until exact curvature has failed where the quasi-Newton model did not

    def merit(self, equalities: int) -> Merit[Tensor]:
        return Merit(self.multipliers, self.penalty / self.sizes.square(), equalities)
