"""Which method an instance gets, and which matrices its derivative is taken from."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..linalg.arrays import DOUBLE_BYTES, Array
from ..options import require_number
from ..result import Status
from ..run.limits import DEFAULT_MAX_ITER
from ..solvers.selection import ALWAYS_DENSE, DENSE_COPIES
from .batch import indices, total
from .conditions import Conditions
from .derivatives import Graph, Known, Plain, Structure
from .interior import Budget, Interior
from .program import Instances, Program
from .sensitivity import differentiable, matches_differences
from .single import solve_alone, sparse_structure
from .solutions import CODES, FlatSolutions

LARGE = 400  # variables, beyond which a dense factorisation costs more than a whole step of `minimize`
PATIENCE = 100  # iterations in the batch: several times the usual number, and the most that one may cost all others


class Group(NamedTuple):
    """Instances that were solved together, or one that was solved alone, which has no `structure`."""

    places: Array
    structure: Structure | None
    smooth: bool  # whether a success implies second derivatives: `minimize` also succeeds on kinks


class Tied(NamedTuple):
    """x and the objective of some instances, with their derivatives."""

    places: Array
    x: Tensor
    objective: Tensor


def is_large(instances: Instances) -> bool:
    """Whether they are better solved one by one."""
    count, size = instances.lower.shape
    return size > (LARGE if count > 1 else ALWAYS_DENSE)


def most_steps(max_iter: object, instances: Instances) -> int:
    if isinstance(max_iter, str) and max_iter == "auto":
        return DEFAULT_MAX_ITER if is_large(instances) else PATIENCE
    return sys.maxsize if max_iter is None else int(require_number("max_iter", max_iter, 0))


def solve(
    program: Program, instances: Instances, outcome: FlatSolutions, places: Array, limits: Budget
) -> Iterator[Group]:
    """Overwrite the start in `outcome` for these instances, a group at a time."""
    size, alone = outcome.x.shape[1], is_large(instances)
    at_once = 1 if alone else max(1, limits.tolerances.options.memory_budget // _dense_bytes(program, size))
    for part in np.array_split(places, math.ceil(len(places) / at_once)) if len(places) else []:
        index = indices(part, outcome.x)
        own, start = instances.take(index), outcome.take(index)
        if alone:
            outcome.put(index, solve_alone(program, own, start.x, limits))
            yield Group(part, None, smooth=False)
        else:
            method = Interior(program, own, start, limits._replace(iterations=min(limits.iterations, PATIENCE)))
            found = method.solve()
            handed = _hand_over(program, own, start.x, found, limits)
            outcome.put(index, found)
            yield Group(part[~handed], method.structure, smooth=True)
            yield Group(part[handed], Plain(), smooth=False)


def _dense_bytes(program: Program, size: int) -> int:
    return DOUBLE_BYTES * DENSE_COPIES * size * (size + program.layout.size)


def _hand_over(program: Program, instances: Instances, starts: Tensor, outcome: FlatSolutions, limits: Budget) -> Array:
    """Give the full method the instances that the batch has left undecided, from their start. Returns which."""
    undecided = (outcome.status == CODES[Status.STALLED]) | (outcome.status == CODES[Status.MAX_ITER])
    left = ((limits.iterations - outcome.iterations) * undecided)[:, 0].cpu().numpy()
    for place in np.flatnonzero(left):
        if time.perf_counter() >= limits.deadline:
            break
        index, steps = indices(np.array([place]), starts), int(left[place])
        try:
            found = solve_alone(program, instances.take(index), starts[index], limits._replace(iterations=steps))
        except ValueError:  # it refuses a start without values or derivatives, and the batch's verdict stands
            continue
        # Cut short on its way from the start, it may be much further from a solution than the batch was.
        cut = (found.status == CODES[Status.MAX_ITER]) | (found.status == CODES[Status.MAX_TIME])
        spent = found.iterations + (limits.iterations - steps)
        outcome.put(index, replace(outcome.take(index).where(cut, found), status=found.status, iterations=spent))
    return left > 0


def tie(program: Program, instances: Instances, outcome: FlatSolutions, group: Group, budget: int) -> Tied | None:
    """The solutions of `group` with their graph, except those that have no derivative.

    The graph holds these instances alone. A zero cotangent would not keep another's NaN out of shared parameters.
    """
    if not len(group.places):
        return None
    index = indices(group.places, outcome.x)
    own, solution = instances.take(index), outcome.take(index)
    x, multipliers = solution.x, solution.multipliers
    structure = group.structure or sparse_structure(program, own.detached(), x, multipliers, budget)
    if structure is None and (needed := _dense_bytes(program, x.shape[1])) > budget:
        raise ValueError(
            f"the derivatives of fun are not sparse, so that of argmin needs {needed:,} bytes, and memory_budget is "
            f"{budget:,}. Raise it, or call argmin under torch.no_grad()"
        )
    graph = Graph(program, x, multipliers, own.inputs)
    at, wrong = (structure or Plain()).expand(graph)
    conditions = Conditions(program, own.detached(), at, solution, sparse=isinstance(structure, Known))
    sound = conditions.sound & (total(at.residual) + total(at.hessian.entries) + total(at.jacobian.entries)).isfinite()
    if not group.smooth:
        sound &= matches_differences(program, own.detached(), at, multipliers)
    misjudged, kept = torch.cat([wrong, sound | wrong], 1).cpu().numpy().T
    if misjudged.any() or not kept.all():
        rest = Group(group.places[kept], Plain() if misjudged.any() else group.structure, group.smooth)
        return tie(program, instances, outcome, rest, budget)
    return Tied(group.places, *differentiable(graph, conditions, own))
