"""One problem for torch_trustnlp at its defaults and for IPOPT.

Solved means: a claimed success, a violation of at most 1e-6 as measured here, and an objective no worse than IPOPT's,
from the same start or from our answer. IPOPT's time includes CasADi's set-up.
"""

import math
import time
from collections.abc import Callable
from statistics import geometric_mean
from typing import NamedTuple

import casadi
import numpy as np
import torch

from torch_trustnlp import minimize


class Case(NamedTuple):
    name: str
    fun: Callable  # of a tensor: f, and h and g as tensors or lists of them
    expressions: Callable[[], dict]  # x, f, h and g in CasADi
    x0: np.ndarray
    lower: np.ndarray | float
    upper: np.ndarray | float
    dense: bool = False  # CasADi is slow on a dense Hessian, so IPOPT then uses L-BFGS and its time is left out


class Outcome(NamedTuple):
    name: str
    solved: bool
    steps: int
    seconds: float
    their_objective: float
    their_steps: int
    their_seconds: float
    dense: bool


def ipopt(case: Case, warm: np.ndarray | None = None) -> tuple[float, int, float]:
    """The objective (NaN on failure), iterations and seconds."""
    start, parts = time.perf_counter(), case.expressions()
    settings = {"print_level": 0, "sb": "yes", "max_wall_time": 120.0, "bound_relax_factor": 0.0}
    if case.dense:
        settings |= {"hessian_approximation": "limited-memory", "tol": 1e-6}
    if warm is not None:
        settings |= {"mu_init": 1e-7, "bound_push": 1e-8, "bound_frac": 1e-8}
    program = {"x": parts["x"], "f": parts["f"], "g": casadi.vertcat(parts["h"], parts["g"])}
    solver = casadi.nlpsol("ipopt", "ipopt", program, {"ipopt": settings, "print_time": False})
    floor = np.r_[np.zeros(parts["h"].numel()), np.full(parts["g"].numel(), -np.inf)]
    found = solver(x0=case.x0 if warm is None else warm, lbx=case.lower, ubx=case.upper, lbg=floor, ubg=0)
    stats = solver.stats()
    return float(found["f"]) if stats["success"] else math.nan, stats["iter_count"], time.perf_counter() - start


def compare(case: Case, seconds: float, *, quiet: bool = False) -> Outcome:
    theirs, their_steps, their_seconds = ipopt(case)
    x0, lower, upper = (torch.as_tensor(part, dtype=torch.float64) for part in (case.x0, case.lower, case.upper))
    start = time.perf_counter()
    result = minimize(case.fun, x0, lower=lower, upper=upper, max_time=seconds)
    spent, x = time.perf_counter() - start, result.x
    f, h, g = case.fun(x)
    h, g = ([part] if isinstance(part, torch.Tensor) else part or [] for part in (h, g))
    violation = max(0.0, *(v.max().item() for v in (*map(abs, h), *g, lower - x, x - upper) if v.numel()))

    def no_worse(reference: float) -> bool:
        return f.item() <= reference + 1e-5 * max(1, abs(reference))

    solved = result.success and violation <= 1e-6 and (no_worse(theirs) or no_worse(ipopt(case, x.cpu().numpy())[0]))
    if not quiet:
        print(
            f"{case.name:14}{len(x):7} variables  {'solved' if solved else 'MISSED'} {result.status.name:10} "
            f"{result.route:11} f {f.item():<13.7g} violation {violation:.0e} {result.iterations:4} steps "
            f"{spent:5.2f} s | IPOPT f {theirs:<13.7g} {their_steps:4} steps {their_seconds:5.2f} s",
            flush=True,
        )
    return Outcome(case.name, solved, result.iterations, spent, theirs, their_steps, their_seconds, case.dense)


def summary(outcomes: list[Outcome]) -> str:
    theirs = [each for each in outcomes if not math.isnan(each.their_objective)]
    both = [each for each in theirs if each.solved and not each.dense]
    seconds = geometric_mean([each.seconds / each.their_seconds for each in both] or [math.nan])
    steps = geometric_mean([(each.steps + 1) / (each.their_steps + 1) for each in both] or [math.nan])
    return (
        f"solved {sum(each.solved for each in outcomes)} of {len(outcomes)} (IPOPT {len(theirs)}); on the "
        f"{len(both)} sparse ones that both solve, {seconds:.2f} x its time and {steps:.2f} x its steps"
    )
