"""What `argmin` returns, and the flat record that it is made from."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..result import Status
from .batch import Batched

# A status's code is its place here. Users store codes, so this only ever grows at its end.
STATUSES = (
    Status.CONVERGED,
    Status.INFEASIBLE,
    Status.FRITZ_JOHN,
    Status.UNBOUNDED,
    Status.STALLED,
    Status.MAX_ITER,
    Status.MAX_TIME,
)
CODES = {status: code for code, status in enumerate(STATUSES)}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Solutions:
    """The outcome of `argmin`. Every tensor has the batch axis first.

    Attributes:
        x: the solution, in the form of `x0`. It carries gradients.
        objective: f there. It carries gradients too.
        success: whether the instance passed the KKT test.
        status: an integer code, which `statuses` turns into a `Status`.
        violation: the largest of |h| and the positive part of g.
        optimality: the relative error of the KKT conditions.
        iterations: the steps that the instance took.
        eq_multipliers: the price of each equality, in the form of h.
        ineq_multipliers: the same of g. An inactive row's is tiny, not zero.
        lower_multipliers: the same of the lower bounds, in the form of `x0`.
        upper_multipliers: the same of the upper bounds.
    """

    x: Any
    objective: Tensor
    success: Tensor
    status: Tensor
    violation: Tensor
    optimality: Tensor
    iterations: Tensor
    eq_multipliers: Any
    ineq_multipliers: Any
    lower_multipliers: Any
    upper_multipliers: Any

    @property
    def statuses(self) -> list[Status]:
        """The `Status` that each code in `status` stands for."""
        return [STATUSES[code] for code in self.status.tolist()]

    def __repr__(self) -> str:
        return f"Solutions({', '.join(f'{n} {status.name}' for status, n in Counter(self.statuses).most_common())})"


@dataclass(frozen=True)
class FlatSolutions(Batched):
    """Where each instance ended. `forces` is positive at lower bounds, and negative at upper ones."""

    x: Tensor
    multipliers: Tensor
    forces: Tensor
    active: Tensor  # which rows of g bind
    objective: Tensor
    violation: Tensor
    optimality: Tensor
    status: Tensor
    iterations: Tensor

    @staticmethod
    def untouched(x: Tensor, rows: int, status: Status = Status.STALLED) -> FlatSolutions:
        """For instances on which no step can be taken."""
        objective, violation, optimality = (x.new_full((len(x), 1), math.nan) for _ in range(3))
        iterations = torch.zeros_like(objective, dtype=torch.int64)
        zeros = x.new_zeros(len(x), rows), torch.zeros_like(x), x.new_zeros(len(x), rows, dtype=torch.bool)
        return FlatSolutions(
            x.clone(), *zeros, objective, violation, optimality, iterations + CODES[status], iterations
        )
