"""`argmin`: solve a batch of programs, and tie the solutions to what they depend on."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ..closure.backends import EAGER, FULL_PRECISION, PLAIN_ATTENTION, QUIET_BATCHING
from ..closure.graph import is_doubtful, walk
from ..kkt.conditions import Tolerances
from ..linalg.arrays import Array
from ..options import Options, require_number
from ..result import Status, TrustNLPWarning
from ..torch_internals import compiler_is_loaded, tree_map_only
from . import routes
from .arguments import checked_instances, checked_start, crossed_bounds, flat, refuse_tangents, warmed
from .batch import indices, total
from .derivatives import pull
from .interior import Budget
from .program import Instances, Program
from .routes import Group
from .solutions import CODES, STATUSES, FlatSolutions, Solutions
from .state import inside

NAMED = 5  # instances of each kind in a warning


def argmin(
    fun: Callable[..., object],
    x0: Any,
    *inputs: Tensor,
    lower: Any = None,
    upper: Any = None,
    warm_start: Solutions | None = None,
    tol: float | None = None,
    feasibility_tol: float | None = None,
    max_iter: int | Literal["auto"] | None = "auto",
    max_time: float | None = None,
    memory_budget: int = Options.memory_budget,
) -> Solutions:
    """Minimize `fun(x, *inputs)`, which returns f or `(f, h, g)` for one instance, for each instance of a batch.

    The result's `x` and `objective` are differentiable, once, with respect to the inputs, the bounds and any tensor
    that `fun` closes over. An instance that fails gets a zero gradient, and the call then gives one warning.

    Args:
        x0: the starts, with the batch axis first. It sets dtype and device, and may have named parts as in `minimize`.
        inputs: tensors with the batch axis first.
        lower, upper: bounds that broadcast to `x0`.
        warm_start: an earlier result. Its successes start from their solutions and multipliers, in place of `x0`.
        tol, feasibility_tol: as in `TrustRegionNLP`.
        max_iter: the most steps for any instance, or None. "auto" is 100, or that of `minimize` for a large problem.
        max_time: seconds after which no new step begins, or None.
        memory_budget: bytes for the matrices of one iteration. A batch that needs more is solved in parts.
    """
    if torch.compiler.is_compiling():  # the caller's graph breaks here, since the iterations depend on the values
        settings = {"warm_start": warm_start, "tol": tol, "feasibility_tol": feasibility_tol, "max_iter": max_iter}
        found: Solutions = torch.compiler.disable(argmin)(
            fun, x0, *inputs, lower=lower, upper=upper, max_time=max_time, memory_budget=memory_budget, **settings
        )
        return found
    if not callable(fun):
        raise TypeError(f"fun must be a function of x and the inputs that returns f or (f, h, g), not {fun!r:.60}")
    options = Options(tol=tol, feasibility_tol=feasibility_tol, memory_budget=memory_budget)
    seconds = math.inf if max_time in (None, math.inf) else require_number("max_time", max_time, 0)
    wanted, deadline = torch.is_grad_enabled(), time.perf_counter() + seconds
    with torch.inference_mode(False), torch.set_grad_enabled(wanted):
        nest = checked_start(x0)
        program, given = Program(fun, nest), checked_instances(nest, inputs, lower, upper)
        limits = Budget(Tolerances(options, program.eps), routes.most_steps(max_iter, given), deadline)
        with _settings(program.device):
            with torch.no_grad():
                outcome, usable, nodes = _start(program, given.detached(), warm_start)
                groups = list(routes.solve(program, given.detached(), outcome, np.flatnonzero(usable), limits))
            codes = outcome.status[:, 0].cpu().numpy()
            captured = [node.variable for node in nodes if hasattr(node, "variable")]
            sources = [value for value in (*captured, *given.inputs, given.lower, given.upper) if value.requires_grad]
            rough = np.zeros_like(usable)
            if wanted and sources:
                solved = codes == CODES[Status.CONVERGED]
                trusted = not any(map(is_doubtful, nodes))
                groups = [Group(g.places[solved[g.places]], g.structure, g.smooth and trusted) for g in groups]
                parts = [routes.tie(program, given, outcome, group, options.memory_budget) for group in groups]
                outcome, tied = _attached(outcome, [part for part in parts if part], sources)
                rough = solved & ~tied
        _warn(codes, usable, rough)
        return _solutions(program, outcome)


@contextmanager
def _settings(device: torch.device) -> Iterator[None]:
    """Those of a step of the optimizer. Nothing is compiled unless the compiler is loaded, which takes seconds."""
    with ExitStack() as stack:
        for switch in (FULL_PRECISION, PLAIN_ATTENTION, QUIET_BATCHING, *[EAGER] * compiler_is_loaded()):
            stack.enter_context(switch)
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        stack.enter_context(torch.autograd.set_multithreading_enabled(False))
        yield


def _start(program: Program, instances: Instances, earlier: object) -> tuple[FlatSolutions, Array, list[Any]]:
    """Each instance's start, whether `fun` has values and a gradient there, and its graph's nodes other than x."""
    crossed, x0 = crossed_bounds(instances), flat(program.nest.tensors, len(instances.lower))
    x = program.representable(inside(x0, instances), instances).requires_grad_()
    with torch.enable_grad():
        objective, rows = program(x, instances.inputs)
        values = objective + total(rows)
    refuse_tangents(values)
    (slopes,) = pull(values, [x], torch.ones_like(values))
    outcome = FlatSolutions.untouched(x0, program.layout.size)
    outcome.status.masked_fill_(crossed[:, None], CODES[Status.INFEASIBLE])
    usable = (values + total(slopes) + total(x))[:, 0].isfinite() & ~crossed
    if earlier is not None:
        outcome = warmed(outcome, earlier, program).where(usable[:, None], outcome)
    nodes, defined = list(walk([objective, rows])), usable.cpu().numpy()
    others = [node for node in nodes if getattr(node, "variable", None) is not x]
    if len(others) == len(nodes) and defined.any():
        raise ValueError("nothing that fun returns depends on x: compute it from x, without .detach() or no_grad")
    return outcome, defined, others


def _attached(outcome: FlatSolutions, parts: list[routes.Tied], sources: list[Tensor]) -> tuple[FlatSolutions, Array]:
    """The outcome with these graphs, and which instances have one."""
    # An empty slice gives each source a zero gradient, even if no instance was solved.
    zero = sum(source[None][:0].sum().real.to(outcome.x) for source in sources)
    x, objective, tied = outcome.x + zero, outcome.objective + zero, np.zeros(len(outcome.x), dtype=bool)
    if parts:
        places = np.concatenate([part.places for part in parts])
        index, tied[places] = indices(places, x), True
        x = x.index_copy(0, index, torch.cat([part.x for part in parts]))
        objective = objective.index_copy(0, index, torch.cat([part.objective for part in parts]))
    return replace(outcome, x=x, objective=objective), tied


def _warn(codes: Array, usable: Array, rough: Array) -> None:
    kinds = {status.name: usable & (codes == CODES[status]) for status in STATUSES if status is not Status.CONVERGED}
    kinds["INFEASIBLE, with bounds that cross or are NaN"] = ~usable & (codes == CODES[Status.INFEASIBLE])
    kinds["STALLED, with fun or its gradient not finite at the start"] = ~usable & (codes == CODES[Status.STALLED])
    kinds["CONVERGED on a kink or a saddle, or where fun has no true second derivatives"] = rough
    found = {kind: np.flatnonzero(members) for kind, members in kinds.items() if members.any()}
    if found:
        parts = [
            f"{len(places)} {kind} (at {', '.join(map(str, places[:NAMED]))}{', ...' * (len(places) > NAMED)})"
            for kind, places in found.items()
        ]
        count = sum(map(len, found.values()))
        message = f"argmin gives {count} of {len(codes)} instances a zero gradient: {'; '.join(parts)}. See `success`."
        warnings.warn(message, TrustNLPWarning, stacklevel=3)


def _solutions(program: Program, outcome: FlatSolutions) -> Solutions:
    def multipliers(number: int) -> Tensor:
        block = program.layout.blocks[number]
        return outcome.multipliers[:, block.rows].reshape(len(outcome.x), *block.shape).to(block.dtype)

    of_h, of_g = tree_map_only(int, multipliers, program.layout.trees)
    return Solutions(
        x=program.parts(outcome.x),
        objective=outcome.objective[:, 0].to(program.dtype),
        success=outcome.status[:, 0] == CODES[Status.CONVERGED],
        status=outcome.status[:, 0],
        violation=outcome.violation[:, 0].to(program.dtype),
        optimality=outcome.optimality[:, 0].to(program.dtype),
        iterations=outcome.iterations[:, 0],
        eq_multipliers=of_h,
        ineq_multipliers=of_g,
        lower_multipliers=program.parts(outcome.forces.clamp(min=0)),
        upper_multipliers=program.parts((-outcome.forces).clamp(min=0)),
    )
