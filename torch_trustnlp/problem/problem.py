"""The closure as a function of a flat vector, and one evaluation of it with its derivatives."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..closure.caller import Caller, Closure
from ..closure.effects import Effects
from ..closure.graph import Survey, has_fused_kernel, survey
from ..closure.ledger import Counts, Ledger
from ..closure.outputs import Layout, Outputs
from ..closure.ranks import Ranks
from ..closure.smoothing import Smoothing
from ..closure.trace import Trace
from ..linalg.arrays import Array, largest, peak, to_host, to_host_together
from .derivatives import Differentiator, Product
from .parameters import Parameters

PROBE_LENGTH = 1e-3  # relative: long enough to show in float32, short enough to stay in one smooth piece

HOST_ROWS = 4096  # up to here, sending the rows to the host costs less than the launches that would sum them up
PUSH_COST = 3  # in pulls: it runs through the backward graph, which a pull must first record
BULKY, FEW = 2**19, 32  # elements of a graph, and products with it, for which a CPU is faster in a loop


class Problem:
    """Evaluates the closure at flat vectors, and knows which of them the parameters hold."""

    def __init__(self, closure: Closure, parameters: Parameters, ranks: Ranks, memory_budget: int) -> None:
        self.caller, self.parameters, self.ranks = Caller(closure, parameters.tensors, ranks), parameters, ranks
        _require_float64(parameters.device)
        self.derivatives = Differentiator(parameters, ranks, Ledger(), memory_budget)
        self.layout: Layout | None = None
        self.loaded = self._start = parameters.read()
        self._unlimited: Tensor | None = None  # the inequalities that were -inf at the start

    @property
    def ledger(self) -> Ledger:
        return self.derivatives.ledger

    @property
    def effects(self) -> Effects:
        return self.caller.effects

    def warn_once(self, topic: str, message: str) -> None:
        self.ledger.notices.warn_once(topic, message)

    def begin_step(self, ledger: Ledger, *, draw: bool = True) -> None:
        self.derivatives.begin_step(ledger)
        self.caller.begin_step(ledger, draw=draw)
        self._start = self.loaded

    def check_time(self) -> None:
        """Give up the step, by OutOfTimeError, if it is a long one and `solve` has run out of time."""
        self.derivatives.clock.check()

    def load(self, x: Tensor) -> None:
        if x is not self.loaded:
            self.parameters.write(x)
            self.loaded = x
        self.derivatives.at_trial = x is not self._start

    def evaluate_start(self, x: Tensor, earlier: tuple[Tensor, Tensor] | None = None) -> Point:
        """Where a step begins, and any exception surfaces. `earlier` is an x with its constraints, to `compare` with.

        An inequality that is -inf here has an infinite limit. The methods get a constant in its place.
        """
        self._start, self._unlimited = x, None
        point = self.evaluate(x)
        if earlier is not None:
            point.compare(*earlier)  # now, so that it shares the wait for the values
        if not point.finite and (rows := point.outputs.infinite_limits()).any():
            self._unlimited = rows
            return Point(self, x, point.outputs.without(rows), point.trace)
        return point

    def evaluate(self, x: Tensor, *, plain: bool = False, smoothing: Smoothing | None = None) -> Point:
        """At the first rank's x. At a trial outside the closure's domain the values are NaN, even if it raises."""
        self.check_time()
        self.load(x := x if self.ranks.agree(x) else self.ranks.first(x))
        trace = self.caller.new_trace(plain=plain, smoothing=smoothing)
        self.ledger.counts.evaluations += 1
        try:
            outputs = self.caller.call(trace, lambda: self.parameters.differ_from(x))
        except Exception as error:
            if self.layout is None or not self.derivatives.excuses(error):
                raise
            outputs = Outputs.undefined(self.layout, self.parameters.tensors[0])
        if self.layout is None:
            self.layout = outputs.layout
        elif not self.layout.matches(outputs.layout):
            raise ValueError(
                f"the constraints changed between calls of the closure, {self.layout.difference(outputs.layout)}. "
                "Keep their shapes fixed: select no rows by the parameters' values, "
                "and draw a mini-batch outside the closure (with stochastic=True)"
            )
        if self._unlimited is not None:
            outputs = outputs.without(self._unlimited)
        if smoothing is not None and smoothing.offsets is not None:
            outputs = outputs.shifted(smoothing.offsets)
        return Point(self, x, outputs, trace)


def _require_float64(device: torch.device) -> None:
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except TypeError as error:
        raise TypeError(
            f"the parameters are on {device}, which has no float64. The optimizer keeps constraints and multipliers "
            "in it, even for a float32 model: move the model to the CPU or to CUDA"
        ) from error


class Figures(NamedTuple):
    objective: float
    magnitude: float  # of the largest constraint
    violation: float


class Comparison(NamedTuple):
    """Against an earlier evaluation."""

    moved: bool
    change: float  # the largest in any constraint; infinite if their number differs


class Point:
    """The closure's values at x, with the graph behind them. Constraint-sized vectors are float64.

    The host learns all of a point's numbers in one transfer, when the first of them is asked for.
    """

    def __init__(self, problem: Problem, x: Tensor, outputs: Outputs, trace: Trace) -> None:
        self.problem, self.x, self.outputs, self.trace = problem, x, outputs, trace
        self.parameters, self.layout = problem.parameters, outputs.layout
        # A copy, because the closure may return a parameter itself.
        self._values = torch.cat([outputs.constraints.detach(), outputs.loss.detach()[None]]).double()
        self.constraints = self._values[:-1]
        self.memo: dict[str, Any] = {}  # a method's work at this point, for the next step to reuse
        self._figures: Figures | None = None
        self._host: Array | None = None
        self._released = False
        self._compared: tuple[Tensor, Comparison] | None = None

    @cached_property
    def loss(self) -> Tensor:
        return self._values[-1].to(self.outputs.loss.dtype, copy=True)

    @property
    def figures(self) -> Figures:
        if self._figures is None:
            self.fetch()
        assert self._figures is not None
        return self._figures

    @property
    def objective(self) -> float:
        return self.figures.objective

    @property
    def finite(self) -> bool:
        return math.isfinite(self.figures.objective) and math.isfinite(self.figures.magnitude)

    @property
    def violation(self) -> float:
        return self.figures.violation

    @property
    def host_constraints(self) -> Array:
        """The constraints on the host, not to be written to. Up to HOST_ROWS of them come with the figures."""
        if self._figures is None:
            self.fetch()
        if self._host is None:
            self._host = to_host(self.constraints)
        return self._host

    @property
    def host_violations(self) -> Array:
        values, split = self.host_constraints, self.layout.equalities
        return np.concatenate([values[:split], values[split:].clip(min=0)])

    def fetch(self, *tensors: Tensor) -> list[Array]:
        """`tensors` on the host. If the point's own figures are not there yet, they share the wait."""
        if self._figures is not None:
            return to_host_together(*tensors) if tensors else []
        if self.layout.size > HOST_ROWS:
            own = self._values[-1], peak(self.constraints), peak(self.layout.violations(self.constraints))
            arrays = to_host_together(*own, *tensors)
            self._figures = Figures(*map(float, arrays[:3]))
            return arrays[3:]
        values, *arrays = to_host_together(self._values, *tensors)
        self._host = values[:-1]
        magnitudes, equalities = np.abs(self._host), self.layout.equalities
        violation = self._host[equalities:].max(initial=magnitudes[:equalities].max(initial=0.0))
        self._figures = Figures(float(values[-1]), float(magnitudes.max(initial=0.0)), abs(float(violation)))
        return arrays

    def compare(self, x: Tensor, constraints: Tensor) -> Comparison:
        if self._compared is None or self._compared[0] is not constraints:
            if x.shape != self.x.shape or constraints.shape != self.constraints.shape:
                found = Comparison(x.shape != self.x.shape or not x.equal(self.x), math.inf)
            elif x.is_cpu:
                found = Comparison(not x.equal(self.x), largest(to_host(constraints) - self.host_constraints))
            else:
                moved, change = self.fetch((x != self.x).any(), peak(constraints - self.constraints))
                found = Comparison(bool(moved), float(change))
            self._compared = constraints, found
        return self._compared[1]

    @cached_property
    def eps(self) -> float:
        """The relative rounding error to expect in the values."""
        tensors = (self.outputs.loss, *self.outputs.tensors)
        return max([self.parameters.eps, *(torch.finfo(t.dtype).eps for t in tensors if t.requires_grad)])

    @property
    def derivatives(self) -> Differentiator:
        self.load()
        return self.problem.derivatives

    def load(self) -> None:
        """Before each use of the graph, which refers to the parameters' storage and may run the model again."""
        self.problem.load(self.x)
        self.problem.effects.use_kernels(plain=self.trace.plain)

    @property
    def counts(self) -> Counts:
        return self.problem.ledger.counts

    @property
    def second_order(self) -> bool:
        """Whether the closure can be differentiated twice."""
        return self.problem.ledger.support.second_order

    @property
    def layered(self) -> bool:
        """Whether the closure is a network."""
        return self.problem.ledger.graph.layered

    @property
    def batchable(self) -> bool:
        """Whether products may be batched by vmap. Data passes and collectives may not."""
        return not self.trace.chunked and self.problem.ranks.size == 1

    def batches(self, count: int) -> bool:
        """Whether to batch so many products. That saves launches, and copies activations that a loop would not."""
        pays = count > FEW or self.problem.ledger.graph.elements <= BULKY or self.x.device.type != "cpu"
        return self.batchable and pays

    def survey(self) -> Survey:
        """A walk over this rank's graph."""
        return survey([self.outputs.loss, *self.outputs.tensors], self.parameters.tensors)

    def has_kinks(self) -> bool:
        """Whether an operation that has one takes part, on any rank."""
        return self.problem.ranks.any(self.survey().kinks)

    def moved_to(self, x: Tensor) -> Point:
        """The same function, with its kinks rounded if they are here, at another x."""
        return self.problem.evaluate(x, smoothing=self.trace.smoothing)

    def release(self) -> None:
        """Let go of the graph, which is as large as the model's. The values stay."""
        self.eps, self._released = self.eps, True
        self.release_pushes()
        detached = self.outputs.loss.detach(), self.outputs.constraints.detach()
        regions = tuple(rows.detach() for rows in self.outputs.regions)
        self.outputs = replace(self.outputs, loss=detached[0], constraints=detached[1], tensors=(), regions=regions)
        trace = self.trace
        self.trace = Trace(trace.parameters, trace.ranks, plain=trace.plain, smoothing=trace.smoothing)

    def release_pushes(self) -> None:
        """Let go of the second graph that pushes run through. The next push records it again."""
        self.__dict__.pop("_pusher", None)

    def recorded(self) -> Point:
        """This point with a graph, which takes an evaluation if it was released."""
        if self._released:
            self._record(plain=False)
        return self

    def _record(self, *, plain: bool) -> None:
        again, self._released = self.problem.evaluate(self.x, plain=plain, smoothing=self.trace.smoothing), False
        self.outputs, self.trace = again.outputs, again.trace

    def _leave_fused_kernels(self) -> None:
        """Before a second derivative. Plain kernels draw other dropout masks, so a random closure keeps its graph."""
        if self.trace.plain:
            return
        ranks = self.problem.ranks
        fused = ranks.any(has_fused_kernel([self.outputs.loss, self.outputs.constraints]))
        if not (fused or ranks.any(self.trace.chunked)) or ranks.any(self.problem.effects.draws):
            return
        if fused:
            self._record(plain=True)
        self.trace.plain = True  # each pass over chunks runs the model anew

    def gradient(self, multipliers: Tensor | None = None, *, objective: bool = True) -> Tensor:
        """The gradient of f + y'c, or of only one of the two terms."""
        self.counts.gradients += 1
        return self.derivatives.pull(*self._lagrangian(multipliers, objective))

    def push(self, direction: Tensor) -> Tensor:
        """The constraints' Jacobian times a direction."""
        self.counts.jacobian_products += 1
        if not self.second_order:
            return self._difference(direction)
        self.load()
        return self._pusher(direction).double()

    def hessian(self, multipliers: Tensor, stiffness: Tensor | None = None, *, objective: bool = True) -> Product:
        """Products with the Hessian of f + y'c, plus J' diag(stiffness) J at no extra pass."""
        self._leave_fused_kernels()
        if stiffness is not None:
            multipliers = multipliers + stiffness * (self.outputs.constraints - self.outputs.constraints.detach())
        self.counts.gradients += 1
        return self.counted(self.derivatives.hessian(*self._lagrangian(multipliers, objective)))

    def hessian_and_push(self, multipliers: Tensor, *, objective: bool = True) -> Product:
        """Products Hv with the Hessian of f + y'c, each followed by Jv, from one backward pass.

        The result has the wider of the dtypes of x and of the multipliers. A batched call counts once.
        """
        self.counts.gradients += 1
        outputs, cotangents = self._lagrangian(None, objective)
        product = self.derivatives.hessian_and_pusher([*outputs, self.outputs.constraints], [*cotangents, multipliers])
        return self.counted(product)

    def counted(self, product: Product) -> Product:
        """A Hessian's product that first loads this point, and is counted."""

        def counted(direction: Tensor) -> Tensor:
            self.derivatives.ledger.counts.hessian_products += 1
            return product(direction)

        return counted

    def hessian_matrix(self, multipliers: Tensor, *, objective: bool = True) -> Tensor:
        self.counts.gradients += 1
        return self.matrix(self.derivatives.hessian(*self._lagrangian(multipliers, objective)))

    def matrix(self, hessian: Product) -> Tensor:
        self.counts.hessian_products += len(self.x)
        return self._stack(hessian, self.x)

    def rows(self, output: Tensor, index: Tensor | None = None) -> Tensor:
        """The Jacobian of a vector in this point's graph, or some of its rows, by the cheaper of pulls and pushes."""
        derivatives, count = self.derivatives, len(output if index is None else index)
        if count == 0:
            return self.x.new_zeros(0, len(self.x))
        if count > PUSH_COST * len(self.x) and self.second_order:
            self.counts.jacobian_products += len(self.x)
            jacobian = self._stack(derivatives.pusher(output), self.x).T.to(self.x.dtype)
            return jacobian if index is None else jacobian[index]
        self.counts.gradients += count
        batch = self.batches(count)
        return derivatives.stack(lambda unit: derivatives.pull([output], [unit]), index, output, batch=batch)

    @cached_property
    def jacobian(self) -> Tensor:
        """The gradient of f above those of all constraints. For small problems."""
        return self.rows(torch.cat([self.outputs.loss[None], self.outputs.constraints]))

    @cached_property
    def _pusher(self) -> Product:
        self._leave_fused_kernels()
        self.counts.gradients += 1
        return self.derivatives.pusher(self.outputs.constraints)

    def _stack(self, product: Product, like: Tensor) -> Tensor:
        return self.derivatives.stack(product, None, like, batch=self.batchable)

    def _lagrangian(self, multipliers: Tensor | None, objective: bool) -> tuple[list[Tensor], list[Tensor]]:
        outputs, cotangents = ([self.outputs.loss], [torch.ones_like(self.outputs.loss)]) if objective else ([], [])
        if multipliers is not None and self.layout.size:
            return [*outputs, self.outputs.constraints], [*cotangents, multipliers]
        return outputs, cotangents

    def _difference(self, direction: Tensor) -> Tensor:
        """A forward difference in place of `push`. Only search directions and scales are built on it."""
        length = math.sqrt(self.eps) * max(1.0, largest(self.x)) / (largest(direction) or 1.0)
        nearby = self.problem.evaluate(self.parameters.project(self.x + length * direction))
        return (nearby.constraints - self.constraints) / length


def nearby_point(point: Point, length: float = PROBE_LENGTH) -> Point:
    """A point in a random direction, reflected where that would leave the bounds."""
    step = length * point.x.abs().clamp(min=1) * point.parameters.noise(0)
    if (blocked := point.parameters.blocked(point.x, -step)) is not None:
        step = torch.where(blocked, -step, step)
    return point.problem.evaluate(point.parameters.project(point.x + step))


def free_variables(point: Point, gradient: Tensor) -> Tensor | None:
    """Those that neither a bound nor lr = 0 keeps from moving against `gradient`. None stands for all."""
    parameters = point.parameters
    blocked = parameters.blocked(point.x, gradient)
    if not parameters.has_zero_lr or parameters.relative_lr is None:
        return None if blocked is None else ~blocked
    return parameters.relative_lr > 0 if blocked is None else (parameters.relative_lr > 0) & ~blocked
