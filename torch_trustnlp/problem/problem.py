"""The closure as a function of a flat vector, and one evaluation of it with its derivatives."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..linalg.arrays import largest
from .clock import Clock
from .derivatives import Differentiator, Ledger, Product
from .effects import Effects
from .outputs import Layout, Outputs, parse
from .parameters import Parameters
from .ranks import Ranks
from .structure import Trace, tracing

Closure = Callable[[], object]


def _gained_gradient(parameter: Tensor, old: Tensor | None, version: int | None) -> bool:
    new = parameter.grad
    return new is not None and (new is not old or (new._version != version and bool(new.to_dense().any())))


class Problem:
    """Evaluates the closure at flat vectors, and knows which of them the parameters hold."""

    effects: Effects  # of the current step

    def __init__(self, closure: Closure, parameters: Parameters, ranks: Ranks, memory_budget: int) -> None:
        self.closure, self.parameters, self.ranks = closure, parameters, ranks
        self.derivatives = Differentiator(parameters, ranks, Ledger(), memory_budget)
        self.layout: Layout | None = None
        self.loaded = parameters.read()

    @property
    def ledger(self) -> Ledger:
        return self.derivatives.ledger

    def begin_step(self, ledger: Ledger, *, draw: bool = True) -> None:
        self.derivatives.ledger, self.effects = ledger, Effects(self.parameters.device, draw=draw)
        self.derivatives.clock = Clock()

    def check_time(self) -> None:
        """Give up the step, by OutOfTimeError, if it is a long one and `solve` has run out of time."""
        self.derivatives.clock.check()

    def load(self, x: Tensor) -> None:
        if x is not self.loaded:
            self.parameters.write(x)
            self.loaded = x

    def evaluate(self, x: Tensor) -> Point:
        self.check_time()
        self.load(x)
        trace = Trace(self.parameters, self.ranks)
        before = [(p, p.grad, None if p.grad is None else p.grad._version) for p in self.parameters.tensors]
        with self.effects.call(), tracing(trace):
            returned = self.closure()
        if any(_gained_gradient(*mark) for mark in before):
            raise RuntimeError(
                "the closure called backward(). Unlike LBFGS, this optimizer takes its own derivatives: "
                "remove zero_grad() and backward(), and only return (loss, h, g)"
            )
        self.ledger.evaluations += 1
        outputs = parse(returned, self.ranks, self.parameters.device)
        if self.layout is None:
            self.layout = outputs.layout
        elif not self.layout.matches(outputs.layout):
            raise ValueError(
                f"the constraints changed between calls of the closure, from {self.layout.description} to "
                f"{outputs.layout.description}. Keep their shapes fixed: select no rows by the parameters' values, "
                "and draw a mini-batch outside the closure (with stochastic=True)"
            )
        return Point(self, x, outputs, trace)


class Point:
    """The closure's values at x, with the graph behind them. Constraint-sized vectors are float64."""

    def __init__(self, problem: Problem, x: Tensor, outputs: Outputs, trace: Trace) -> None:
        self.problem, self.x, self.outputs, self.trace = problem, x, outputs, trace
        self.parameters, self.layout = problem.parameters, outputs.layout
        self.loss = outputs.loss.detach().clone()  # a copy, because the closure may return a parameter itself
        self.objective = float(self.loss)
        self.constraints = outputs.constraints.detach().to(torch.float64, copy=True)
        self.memo: dict[str, Any] = {}  # a method's work at this point, for the next step to reuse

    @cached_property
    def finite(self) -> bool:
        return math.isfinite(self.objective) and math.isfinite(largest(self.constraints))

    @cached_property
    def violation(self) -> float:
        return largest(self.layout.violations(self.constraints))

    @cached_property
    def eps(self) -> float:
        """The relative rounding error to expect in the values."""
        tensors = (self.outputs.loss, *self.outputs.tensors)
        return max([self.parameters.eps, *(torch.finfo(t.dtype).eps for t in tensors if t.requires_grad)])

    @property
    def derivatives(self) -> Differentiator:
        """The graph refers to the parameters' storage, so x must be loaded before each use of it."""
        self.problem.load(self.x)
        return self.problem.derivatives

    @property
    def batchable(self) -> bool:
        """Whether products may be batched by vmap. Data passes and collectives may not."""
        return not self.trace.chunked and self.problem.ranks.size == 1

    def gradient(self, multipliers: Tensor | None = None, *, objective: bool = True) -> Tensor:
        """The gradient of f + y'c, or of only one of the two terms."""
        self.problem.ledger.gradients += 1
        return self.derivatives.pull(*self._lagrangian(multipliers, objective))

    def push(self, direction: Tensor) -> Tensor:
        """The constraints' Jacobian times a direction."""
        self.problem.ledger.jacobian_products += 1
        if not self.problem.ledger.second_order:
            return self._difference(direction)
        self.problem.load(self.x)
        return self._pusher(direction).double()

    def hessian(self, multipliers: Tensor, stiffness: Tensor | None = None, *, objective: bool = True) -> Product:
        """Products with the Hessian of f + y'c, plus J' diag(stiffness) J at no extra pass."""
        if stiffness is not None:
            multipliers = multipliers + stiffness * (self.outputs.constraints - self.constraints)
        self.problem.ledger.gradients += 1
        product = self.derivatives.hessian(*self._lagrangian(multipliers, objective))

        def counted(direction: Tensor) -> Tensor:
            self.derivatives.ledger.hessian_products += 1
            return product(direction)

        return counted

    def hessian_and_push(self, multipliers: Tensor, *, objective: bool = True) -> Product:
        """Products Hv with the Hessian of f + y'c, each followed by Jv, from one backward pass.

        The result has the wider of the dtypes of x and of the multipliers. A batched call counts once.
        """
        self.problem.ledger.gradients += 1
        outputs, cotangents = self._lagrangian(None, objective)
        product = self.derivatives.hessian_and_pusher([*outputs, self.outputs.constraints], [*cotangents, multipliers])

        def counted(direction: Tensor) -> Tensor:
            self.derivatives.ledger.hessian_products += 1
            return product(direction)

        return counted

    def hessian_matrix(self, multipliers: Tensor, *, objective: bool = True) -> Tensor:
        self.problem.ledger.gradients += 1
        return self.matrix(self.derivatives.hessian(*self._lagrangian(multipliers, objective)))

    def matrix(self, hessian: Product) -> Tensor:
        self.problem.ledger.hessian_products += len(self.x)
        return self._stack(hessian, self.x)

    def rows(self, output: Tensor, index: Tensor | None = None) -> Tensor:
        """The Jacobian of a vector in this point's graph, or some of its rows, by the cheaper of pulls and pushes."""
        derivatives, count = self.derivatives, len(output if index is None else index)
        if count == 0:
            return self.x.new_zeros(0, len(self.x))
        if count > 3 * len(self.x) and derivatives.ledger.second_order:  # a push costs more, and needs a pull first
            derivatives.ledger.jacobian_products += len(self.x)
            jacobian = self._stack(derivatives.pusher(output), self.x).T.to(self.x.dtype)
            return jacobian if index is None else jacobian[index]
        derivatives.ledger.gradients += count
        return self._stack(lambda unit: derivatives.pull([output], [unit]), output, index)

    @cached_property
    def jacobian(self) -> Tensor:
        """The gradient of f above those of all constraints. For small problems."""
        return self.rows(torch.cat([self.outputs.loss[None], self.outputs.constraints]))

    @cached_property
    def _pusher(self) -> Product:
        self.problem.ledger.gradients += 1
        return self.derivatives.pusher(self.outputs.constraints)

    def _stack(self, product: Product, like: Tensor, index: Tensor | None = None) -> Tensor:
        return self.derivatives.stack(product, index, like, batch=self.batchable)

    def _lagrangian(self, multipliers: Tensor | None, objective: bool) -> tuple[list[Tensor], list[Tensor]]:
        outputs, cotangents = ([self.outputs.loss], [torch.ones_like(self.loss)]) if objective else ([], [])
        if multipliers is not None and self.layout.size:
            return [*outputs, self.outputs.constraints], [*cotangents, multipliers]
        return outputs, cotangents

    def _difference(self, direction: Tensor) -> Tensor:
        """A forward difference in place of `push`. Only search directions and scales are built on it."""
        length = math.sqrt(self.eps) * max(1.0, largest(self.x)) / (largest(direction) or 1.0)
        nearby = self.problem.evaluate(self.parameters.project(self.x + length * direction))
        return (nearby.constraints - self.constraints) / length
