"""An independent check of a solver's answer.

Solved: each violation is at most 1e-6, and either the KKT residual is at most 1e-5 or the objective is within
1e-6 of the best that a peer reached. Violations are divided by max(1, largest entry of the constraint's
gradient), the residual by max(1, largest entry of the objective's gradient).
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import nnls

from .tapes import Problem

FEASIBLE = 1e-6


def is_solved(objective: float, violation: float, residual: float, best: float) -> bool:
    return violation <= FEASIBLE and (residual <= 1e-5 or objective <= best + 1e-6 * max(1, abs(best)))


def residuals(problem: Problem, x: torch.Tensor) -> tuple[float, float, float]:
    """The objective, the scaled violation and the scaled KKT residual at x."""
    f, h, g = (v.detach().numpy() for v in problem(x))
    if not np.isfinite(np.r_[f, h, g, x.numpy()]).all():
        return math.inf, math.inf, math.inf
    rows = torch.func.jacrev(lambda x: torch.cat([v.reshape(-1) for v in problem(x)]))(x).numpy()
    rows, eye, m = np.nan_to_num(rows, posinf=0, neginf=0), np.eye(len(x)), len(h)
    gradient, jacobian = rows[0], np.vstack([rows[1:], -eye, eye])
    scale = np.maximum(1, np.abs(jacobian).max(1))
    c = np.r_[h, g, (problem.lower - x).numpy(), (x - problem.upper).numpy()] / scale
    jacobian = jacobian / scale[:, None]
    violation = max(np.abs(c[:m]).max(initial=0), c[m:].max(initial=0))
    near = m + np.flatnonzero(c[m:] > -1e-2)
    stationarity = np.c_[jacobian[:m].T, -jacobian[:m].T, jacobian[near].T]
    complementarity = np.c_[np.zeros((len(near), 2 * m)), np.diag(np.minimum(c[near], 0))]
    system, target = np.vstack([stationarity, complementarity]), np.r_[-gradient, np.zeros(len(near))]
    columns = system.shape[1]
    residual = nnls(system, target, maxiter=50 * columns)[1] if columns else np.linalg.norm(target)
    return float(f), float(violation), float(residual / max(1, np.abs(gradient).max()))


def rescaled(problem: Problem, seed: int) -> Callable:
    """The same problem in other units: the objective and each constraint times 1e-2 to 1e2."""
    generator = torch.Generator().manual_seed(seed)
    units = [10 ** (4 * torch.rand(v.shape, generator=generator).double() - 2) for v in problem(problem.x0)]
    return lambda x: tuple(v * unit for v, unit in zip(problem(x), units, strict=True))
