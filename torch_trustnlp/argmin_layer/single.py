"""One instance by `minimize`: a large one, or one that the batch has given up."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..closure.ranks import Ranks
from ..functional import minimize
from ..linalg.arrays import to_device, to_host
from ..linalg.matrices import row_indices
from ..problem.parameters import Parameters
from ..problem.problem import Problem
from ..problem.sparsity import NotSparseError, differentiate, find_pattern
from ..torch_internals import tree_leaves
from .derivatives import Known
from .interior import Budget
from .matrices import SharedPattern, Sparse
from .program import Instances, Program
from .solutions import CODES, FlatSolutions


def solve_alone(program: Program, instance: Instances, x: Tensor, limits: Budget) -> FlatSolutions:
    """`instance` and x are batches of one."""
    options, inputs = limits.tolerances.options, [value[0] for value in instance.inputs]
    with torch.enable_grad():
        result = minimize(
            lambda x: program.fun(program.parts(x), *inputs),
            x[0].to(program.dtype),
            lower=instance.lower[0].to(program.dtype),
            upper=instance.upper[0].to(program.dtype),
            max_iter=limits.iterations,
            max_time=max(0.0, limits.deadline - time.perf_counter()),
            tol=options.tol,
            feasibility_tol=options.feasibility_tol,
            memory_budget=options.memory_budget,
        )
    if not result.evaluations:
        return FlatSolutions.untouched(x, program.layout.size, result.status)
    rows = [
        part.flatten() for part in tree_leaves([result.eq_multipliers, result.ineq_multipliers]) if part is not None
    ]
    multipliers = torch.cat([x.new_zeros(0), *rows])[None]
    forces = (result.lower_multipliers - result.upper_multipliers).double()[None]
    figures = x.new_tensor([result.objective, result.violation, result.optimality])
    counts = torch.tensor([CODES[result.status], result.iterations], device=x.device)
    columns = *figures[:, None, None], *counts[:, None, None]
    return FlatSolutions(result.x.double()[None], multipliers, forces, multipliers > 0, *columns)


@torch.enable_grad()
def sparse_structure(
    program: Program, instance: Instances, x: Tensor, multipliers: Tensor, budget: int
) -> Known | None:
    """H and J of a batch of one, by the sparse route's own means. None if they are not sparse."""
    variable, inputs = x[0].to(program.dtype, copy=True).requires_grad_(), [value[0] for value in instance.inputs]
    lower, upper = instance.lower[0].to(program.dtype), instance.upper[0].to(program.dtype)
    parameters = Parameters([{"params": [variable], "lr": 1.0, "lower": lower, "upper": upper}])
    problem = Problem(lambda: program.fun(program.parts(variable), *inputs), parameters, Ranks(None, x.device), budget)
    problem.begin_step(problem.ledger)
    start = problem.loaded
    if (pattern := find_pattern(problem.evaluate_start(start))) is None:
        return None
    try:
        with np.errstate(invalid="ignore"):  # its check divides 0 by 0 in an empty row
            hessian, jacobian, _ = differentiate(problem.evaluate_start(start), pattern, to_host(multipliers[0]))
    except NotSparseError:
        return None
    return Known(_on_device(hessian, x), _on_device(jacobian, x))


def _on_device(matrix: Any, like: Tensor) -> Sparse:
    height, width = matrix.shape
    pattern = SharedPattern(row_indices(matrix), matrix.indices, width, like)
    return Sparse(to_device(matrix.data, like)[None], height, width, pattern)
