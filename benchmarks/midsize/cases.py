"""The mid-size problems in PyTorch and in CasADi, and one run's time and memory."""

import resource
import sys
import time
from types import SimpleNamespace

import casadi
import numpy as np
import torch

from torch_trustnlp import minimize

from .compare import Case
from .problems import PROBLEMS

BUILDERS = {build.__name__: build for build in PROBLEMS}
ELEMENTWISE = "sqrt", "exp", "log", "sin", "cos"
TORCH = SimpleNamespace(
    **{name: getattr(torch, name) for name in (*ELEMENTWISE, "sum", "cat")},
    const=lambda values: torch.as_tensor(values, dtype=torch.float64),
    take=lambda x, index: x[torch.as_tensor(index)],
    times=lambda matrix, x: torch.as_tensor(matrix) @ x,
)
CASADI = SimpleNamespace(
    **{name: getattr(casadi, name) for name in ELEMENTWISE},
    sum=casadi.sum1,
    cat=casadi.vcat,
    const=casadi.DM,
    take=lambda x, index: x[index.tolist()],
    times=lambda matrix, x: casadi.sparsify(casadi.DM(matrix)) @ x,
)


def case(name: str, scale: int) -> Case:
    problem = BUILDERS[name](scale)

    def expressions() -> dict:
        x = casadi.MX.sym("x", len(problem.x0))
        f, h, g = problem.fun(x, CASADI)
        return {"x": x, "f": f, "h": casadi.vcat(h), "g": casadi.vcat(g)}

    def fun(x: torch.Tensor) -> tuple:
        f, h, g = problem.fun(x, TORCH)
        return f, h or None, g or None

    return Case(name, fun, expressions, problem.x0, problem.lower, problem.upper, problem.dense)


def growth(name: str, scale: int) -> str:
    """In a process of its own. Memory is the rise of its peak resident size."""
    torch.set_num_threads(1)
    minimize(lambda x: (x @ x, x.diff() - 1, None), np.zeros(300))
    problem = case(name, scale)
    before, start = _peak_kilobytes(), time.perf_counter()
    result = minimize(problem.fun, problem.x0, lower=problem.lower, upper=problem.upper)
    seconds, memory = time.perf_counter() - start, _peak_kilobytes() - before
    figures = f"{result.status.name} in {result.iterations} steps, {seconds:.2f} s, {memory / 1e3:.0f} MB"
    return f"{name} at scale {scale}, {len(problem.x0):,} variables: {figures}"


def _peak_kilobytes() -> int:
    """A spawned process would inherit its parent's peak, so this one must come from a fork server."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // (1024 if sys.platform == "darwin" else 1)
