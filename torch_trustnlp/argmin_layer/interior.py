"""A primal-dual interior method that takes one step on every unfinished instance at once.

The host waits once in an iteration, to learn which instances have ended, need a shift, or change their phase.
"""

from __future__ import annotations

import time
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import torch
from torch import Tensor

from ..kkt.conditions import STATIONARY, Tolerances
from ..linalg.arrays import Array
from ..result import Status
from .barrier import Barrier, PrimalDual
from .batch import marked, top, total
from .derivatives import Expansion, Graph, Plain, survey
from .program import Instances, Program
from .search import search
from .solutions import CODES, FlatSolutions
from .state import Running, begin, distance, first_point, switched
from .step import InteriorStep, equations, predictor_corrector
from .verdicts import Assessments, assess, violation_is_stationary

TROUBLES = 5  # more bad steps than good ones: the linearised rows are then out of reach, and restoration begins
IDLE_STEPS = 5  # in a row, after which an instance has stalled
GOING = -1  # in place of a status's code


class Budget(NamedTuple):
    tolerances: Tolerances
    iterations: int
    deadline: float  # a reading of time.perf_counter


class Flags(NamedTuple):
    """All that the host learns in an iteration."""

    ended: Array
    stuck: Array
    switching: Array
    indefinite: Array
    misjudged: Array  # by the survey of the derivatives


class Interior:
    def __init__(self, program: Program, instances: Instances, start: FlatSolutions, limits: Budget) -> None:
        """`start` has the status of a success, and multipliers, for each instance that starts warm."""
        self.program, self.limits, self.instances, self.start = program, limits, instances, start
        self.barrier = Barrier(instances, program.layout.equalities, program.layout.size)
        self.structure = survey(program, first_point(start, instances), instances)
        self.outcome = FlatSolutions.untouched(start.x, program.layout.size)

    def solve(self) -> FlatSolutions:
        at = self._expand(first_point(self.start, self.instances), self.start.multipliers, self.instances, None)[0]
        run = begin(self.barrier, self.instances, self.start, at)
        for iteration in count():
            at, misjudged = self._expand(run.point.x, self.barrier.multipliers(run.point), run.instances, at)
            run = run.informed_by(at)
            assessment, linear = self._assess(run, at, self.limits.tolerances), equations(self.barrier, run, at)
            factor, indefinite = linear.system.factorise()
            status, stuck, switching = self._verdicts(run, at, assessment, indefinite, iteration)
            flags = Flags(*torch.cat([status != GOING, stuck, switching, indefinite, misjudged], 1).cpu().numpy().T)
            if flags.misjudged.any():
                self.structure = Plain()
                continue
            if flags.indefinite.any():
                chosen = marked(flags.indefinite, factor)
                factor.mT.index_copy_(0, chosen, linear.system.take(chosen).convexify(linear.metric[chosen]).mT)
            newton = PrimalDual(self.barrier, run.signs, run.point, at, linear.misfit, linear.system, factor)
            step = predictor_corrector(newton, run, linear.error, indefinite)
            if flags.ended.any():
                self._retire(run, at, step, assessment, status, flags, iteration)
                if flags.ended.all():
                    break
                left, flags = marked(~flags.ended, factor), Flags(*(flag[~flags.ended] for flag in flags))
                run, at, step = run.take(left), at.take(left), step.take(left)
            before, run = run, search(self.program, self.barrier, run, at, step)
            if flags.switching.any():  # these give up their step, and start their other phase
                run = self._switch(before, run, at, marked(flags.switching, factor))
        return self.outcome

    def _expand(
        self, x: Tensor, multipliers: Tensor, instances: Instances, earlier: Expansion | None
    ) -> tuple[Expansion, Tensor]:
        graph = Graph(self.program, self.program.representable(x, instances), multipliers, instances.inputs)
        at, misjudged = self.structure.expand(graph, earlier)
        # A norm has no curvature at 0, which is a common start. A step can do without it.
        return replace(at, hessian=replace(at.hessian, entries=at.hessian.entries.nan_to_num(0, 0, 0))), misjudged

    def _assess(self, run: Running, at: Expansion, tolerances: Tolerances) -> Assessments:
        multipliers, left = self.barrier.multipliers(run.point), top(run.point.gaps * run.point.duals)
        return assess(self.program, run.instances, at, multipliers, run.history, run.last_step, left, tolerances)

    def _verdicts(
        self, run: Running, at: Expansion, assessment: Assessments, indefinite: Tensor, iteration: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Each instance's status, whether it can get no further, and whether it begins or ends restoration."""
        control, violations = run.control, self.program.violations(at.rows)
        remaining = distance(violations, run.units)
        restored = control.restoring & (assessment.feasible | (remaining <= control.goal))
        blocked = ~control.restoring & ~assessment.feasible & (control.troubles >= TROUBLES)
        least = violation_is_stationary(violations, run.instances, at, run.units.rows) & ~indefinite
        least &= control.restoring & ~restored
        finite = (at.objective + total(at.residual) + total(at.rows)).abs() < torch.inf
        stuck = (control.idle >= IDLE_STEPS) & ~blocked & finite
        status = torch.full_like(stuck, self._limit(iteration), dtype=torch.int64)
        for holds, verdict in (
            (stuck | least, Status.STALLED),
            (least & (remaining > STATIONARY), Status.INFEASIBLE),  # a smaller violation may be poor conditioning
            (assessment.unbounded, Status.UNBOUNDED),
            (assessment.converged, Status.CONVERGED),
            (~finite, Status.STALLED),
        ):
            status.masked_fill_(holds, CODES[verdict])
        return status, stuck, restored | blocked

    def _limit(self, iteration: int) -> int:
        if iteration >= self.limits.iterations:
            return CODES[Status.MAX_ITER]
        return CODES[Status.MAX_TIME] if time.perf_counter() >= self.limits.deadline else GOING

    def _retire(
        self,
        run: Running,
        at: Expansion,
        step: InteriorStep,
        assessment: Assessments,
        status: Tensor,
        flags: Flags,
        iteration: int,
    ) -> None:
        if flags.stuck.any():  # where no step can make progress, the default tolerances give way
            relaxed = self._assess(run, at, self.limits.tolerances.relaxed())
            rescued = relaxed.converged & (status == CODES[Status.STALLED])
            assessment = relaxed.where(rescued, assessment)
            status = status.masked_fill(rescued, CODES[Status.CONVERGED])
        held = self.barrier.on_x(step.closing, run.signs.abs(), at.x.shape[1]) > 0
        forces = assessment.residual * (held | (run.instances.lower == run.instances.upper))
        figures = at.objective, assessment.violation, assessment.optimality, status, torch.full_like(status, iteration)
        ended = marked(flags.ended, at.x)
        outcome = FlatSolutions(at.x, assessment.multipliers, forces, self.barrier.on_rows(step.closing), *figures)
        self.outcome.put(run.places[ended], outcome.take(ended))

    def _switch(self, before: Running, after: Running, at: Expansion, chosen: Tensor) -> Running:
        rows = at.rows[chosen]
        point, control = switched(self.barrier, before.take(chosen), rows, self.program.violations(rows))
        return replace(after, point=after.point.merged(chosen, point), control=after.control.merged(chosen, control))
