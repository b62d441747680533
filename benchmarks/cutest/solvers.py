"""Each solver on one PyTorch function. The peers get exact derivatives, taken the way that ours are and cached."""

import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import casadi
import numpy as np
import torch
from scipy import optimize

from torch_trustnlp import minimize

from .tapes import Problem

MAX_ITER = 1000


class Answer(NamedTuple):
    x: np.ndarray
    iterations: int
    success: bool
    seconds: float


class Oracle:
    """[f, h, g] with its Jacobian and the Lagrangian's Hessian, from one kept graph per point."""

    def __init__(self, fun: Callable, problem: Problem) -> None:
        self.fun, self.key, self.device = fun, None, problem.x0.device
        self.start, self.lower, self.upper = (part.cpu().numpy() for part in (problem.x0, problem.lower, problem.upper))
        self.equalities, self.inequalities = len(problem.tape["h"]), len(problem.tape["g"])
        self.row_lower = np.r_[np.zeros(self.equalities), np.full(self.inequalities, -np.inf)]

    def values(self, x: np.ndarray) -> np.ndarray:
        if x.tobytes() != self.key:
            self.key, self.x, self.rows = x.tobytes(), torch.tensor(x, device=self.device, requires_grad=True), None
            self.outputs = torch.cat([part.reshape(-1) for part in self.fun(self.x)])
        return self.outputs.detach().cpu().numpy()

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        self.values(x)
        self.rows = self._pull_all(self.outputs) if self.rows is None else self.rows
        return self.rows

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        self.values(x)
        (gradient,) = torch.autograd.grad(self.outputs, self.x, self.x.new_tensor(weights), create_graph=True)
        return self._pull_all(gradient) if gradient.requires_grad else np.zeros((len(x), len(x)))

    def _pull_all(self, vector: torch.Tensor) -> np.ndarray:
        def pull(unit: torch.Tensor) -> torch.Tensor:
            return torch.autograd.grad(vector, self.x, unit, retain_graph=True, materialize_grads=True)[0]

        return torch.func.vmap(pull)(torch.eye(len(vector)).to(vector)).detach().cpu().numpy()


def trust_nlp(fun: Callable, problem: Problem, seconds: float, **options: object) -> Answer:
    start = time.perf_counter()
    result = minimize(
        fun, problem.x0, lower=problem.lower, upper=problem.upper, max_iter=MAX_ITER, max_time=seconds, **options
    )
    return Answer(result.x.cpu().numpy(), result.iterations, result.success, time.perf_counter() - start)


def trust_constr(fun: Callable, problem: Problem, seconds: float) -> Answer:
    oracle, start = Oracle(fun, problem), time.perf_counter()
    objective_only = np.eye(1 + len(oracle.row_lower))[0]
    rows = optimize.NonlinearConstraint(
        lambda x: oracle.values(x)[1:],
        oracle.row_lower,
        0,
        jac=lambda x: oracle.jacobian(x)[1:],
        hess=lambda x, y: oracle.hessian(x, np.r_[0, y]),
    )
    bounded = np.isfinite([oracle.lower, oracle.upper]).any()

    def converged(state: optimize.OptimizeResult) -> bool:
        """Its own gtol test leaves out the barrier parameter, and so stops well short of a solution."""
        return max(state.optimality, state.constr_violation, state.get("barrier_parameter", 0)) < 1e-8

    with warnings.catch_warnings(action="ignore"):
        result = optimize.minimize(
            lambda x: oracle.values(x)[0],
            oracle.start,
            jac=lambda x: oracle.jacobian(x)[0],
            hess=lambda x: oracle.hessian(x, objective_only),
            method="trust-constr",
            bounds=optimize.Bounds(oracle.lower, oracle.upper) if bounded else None,
            constraints=[rows] * bool(len(oracle.row_lower)),
            callback=lambda intermediate_result: (
                converged(intermediate_result) or time.perf_counter() - start > seconds
            ),
            options={"maxiter": MAX_ITER, "gtol": 0},
        )
    return Answer(result.x, result.nit, result.success or converged(result), time.perf_counter() - start)


class _Function(casadi.Callback):
    def __init__(self, name: str, inputs: list[int], outputs: list[casadi.Sparsity], evaluate: Callable) -> None:
        super().__init__()
        self.inputs, self.outputs, self.evaluate = inputs, outputs, evaluate
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self.inputs)

    def get_n_out(self) -> int:
        return len(self.outputs)

    def get_sparsity_in(self, index: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(self.inputs[index])

    def get_sparsity_out(self, index: int) -> casadi.Sparsity:
        return self.outputs[index]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: list, results: list) -> int:
        """Raw buffers, so that IPOPT pays for no conversions."""
        values = self.evaluate(*(np.zeros(0) if a is None else np.frombuffer(a) for a in arguments))
        for result, value in zip(results, values, strict=True):
            if result is not None:
                np.frombuffer(result)[:] = np.ravel(value, order="F")
        return 0


def ipopt(fun: Callable, problem: Problem, seconds: float) -> Answer:
    """Building the solver is not timed."""
    oracle, dense = Oracle(fun, problem), casadi.Sparsity.dense
    n, m = len(oracle.start), len(oracle.row_lower)
    triangle = np.tril_indices(n)  # row by row, which is the upper one column by column
    objective = _Function("f", [n], [dense(1)], lambda x: [oracle.values(x)[0]])
    rows = _Function("g", [n], [dense(m)], lambda x: [oracle.values(x)[1:]])
    options = {
        "grad_f": _Function(
            "grad_f", [n, 0], [dense(1), dense(n)], lambda x, _: (oracle.values(x)[0], oracle.jacobian(x)[0])
        ),
        "jac_g": _Function(
            "jac_g", [n, 0], [dense(m), dense(m, n)], lambda x, _: (oracle.values(x)[1:], oracle.jacobian(x)[1:])
        ),
        "hess_lag": _Function(
            "hess_lag",
            [n, 0, 1, m],
            [casadi.Sparsity.upper(n)],
            lambda x, _, weight, y: [oracle.hessian(x, np.r_[weight, y])[triangle]],
        ),
        "ipopt": {"print_level": 0, "sb": "yes", "max_iter": MAX_ITER, "max_wall_time": seconds},
        **dict.fromkeys(["print_time", "calc_lam_p", "show_eval_warnings"], False),
        "no_nlp_grad": True,
    }
    x = casadi.MX.sym("x", n)
    solver = casadi.nlpsol("ipopt", "ipopt", {"x": x, "f": objective(x), "g": rows(x)}, options)
    start = time.perf_counter()
    end = solver(x0=oracle.start, lbx=oracle.lower, ubx=oracle.upper, lbg=oracle.row_lower, ubg=0)["x"]
    seconds, stats = time.perf_counter() - start, solver.stats()
    return Answer(end.full().ravel(), stats["iter_count"], stats["success"], seconds)
