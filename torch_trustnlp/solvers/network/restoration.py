"""Step 2a on a network: normal steps, and corrections by forward passes alone, until the constraints hold."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...linalg.arrays import TINY, Array, norm, upload
from ...problem.problem import Point, free_variables
from ..shared.normal import conjugate_normal_step
from .models import Inverse
from .rows import StoredRows, gradients

ROUNDS = 60  # equalities along a curve are nearly dependent, and need this many from afar
# Times the damping: after a failure, for a short step, and for next to none.
CAUTION, HEAVY, HEAVIEST = 10, 1e2, 1e8
DETOUR = 1.5  # across a kink the violation may rise by this much, because the next round then has both sides
LEAST_DAMPING = 1e-14  # keeps the Gram matrix of dependent rows definite in float64
CORRECTIONS, MENDING = 5, 0.7  # in a round, for as long as each leaves at most this share
FAST = 0.3  # gradients are kept for as long as a round leaves at most this share of the violation
HOPELESS = 0.97  # a heavily damped round that leaves this share shows a point too far away
INSIDE = 3  # a round misses by about the share that the last one left. Inequalities aim inside by so many times that
PULLED_EQUALITIES, PULLED_INEQUALITIES = 128, 32  # the most that are worth storing
SAMPLED_EQUALITIES, SAMPLED_INEQUALITIES = 512, 128  # the same, where many rows share a pass
FEW_PULLS = 8  # cost less than half a round of moves
NEIGHBOURS = 4  # stored inequalities for each that is violated or has a multiplier
REPRESENTED = 16  # violated inequalities that one stored row may stand for: neighbouring samples move together


@dataclass
class _Search:
    """What one restoration carries from round to round."""

    inverse: Inverse | None  # the model's metric, until the plain one takes over
    rows: StoredRows | None = None
    taken_at: Point | None = None
    stale: bool = True  # whether the rows should be taken anew
    caution: float = 1.0  # scales the damping
    aim: float = 0.0  # how far inside, as a share of the worst violation

    @property
    def in_model(self) -> bool:
        return self.rows is not None and self.inverse is not None


@dataclass
class Restoration:
    """Rows are measured in units of `sizes`. A point `holds` within `bearable`, and is feasible within `limits`."""

    sizes: Array
    limits: Array
    bearable: Array
    samples: Array | None  # of each row, where rows can be taken per sample. None from the first failed check on
    room: int  # the most rows that may be stored
    extent: float  # the length of x

    def distance(self, point: Point) -> float:
        return norm(point.host_violations / self.sizes) if point.finite else math.inf

    def holds(self, point: Point) -> bool:
        return point.finite and bool((abs(point.host_violations) <= self.bearable).all())

    def is_cheap(self, point: Point) -> bool:
        """Whether the gradients of the rows that matter take only a few passes."""
        index = self._working_set(point, np.zeros(point.layout.size))
        return index is not None and (self.samples is not None or len(index) <= FEW_PULLS)

    def restore(
        self, point: Point, inverse: Inverse | None, multipliers: Array, too_dear: Callable[[Point], bool]
    ) -> Point:
        """The last of a series of ever more feasible points, by Levenberg-Marquardt steps in the model's metric.

        The first round also takes rows with a multiplier up to their boundary, where the objective is lower.
        Points that are left behind lose their graphs.
        """
        split, search = point.layout.equalities, _Search(inverse)
        pressing = np.where(np.arange(len(multipliers)) < split, 0, multipliers)
        for count in range(ROUNDS if split else ROUNDS // 2):
            if (abs(point.host_violations) <= self.limits / 2).all() and not pressing.any():
                break
            former, trial = point, self._trial(point, search, pressing)
            to_go = np.where(pressing > 0, point.host_constraints, point.host_violations) / self.sizes
            left = self.distance(trial) / (norm(to_go) or TINY)
            if search.in_model and count == 0 and too_dear(trial):
                self._measure(point, search, None)  # where a model is flat its steps may be very long
            elif trial is not point and left < (1 if split else DETOUR):
                point, search.stale, hopeless = trial, left > FAST, left > HOPELESS and search.caution > HEAVY
                search.caution, search.aim = search.caution / 2, min(1.0, INSIDE * left)
                if too_dear(point) or hopeless or (search.stale and self.holds(point)):
                    break
            elif not pressing.any() and (self.holds(point) or not self._try_otherwise(point, search)):
                break
            pressing = 0 * pressing
            if former is not point:
                former.release()
            del trial
        return point

    def _try_otherwise(self, point: Point, search: _Search) -> bool:
        """After a round that failed: new gradients, else the plain metric, else more damping. False if none is left."""
        split, inverse = point.layout.equalities, search.inverse
        if search.caution > (HEAVIEST if split else HEAVY):
            return False
        if search.taken_at is not point:
            search.stale = True
        elif search.in_model and inverse is not None and (not split or inverse.free is not None):
            self._measure(point, search, None)
        else:
            search.caution, search.aim = CAUTION * max(search.caution, 0 if split else 1), 0.0
        return True

    def _trial(self, point: Point, search: _Search, pressing: Array) -> Point:
        """The end of one normal step, or `point` if there is none."""
        values, distance, split = point.host_constraints, self.distance(point), point.layout.equalities
        margins = np.append(np.zeros(split), search.aim * self._worst(point) * self.sizes[split:])
        if (index := self._working_set(point, pressing)) is None:
            weights, search.taken_at = upload(1 / self.sizes, point.constraints), point
            step = conjugate_normal_step(point.recorded(), upload(values + margins, weights), weights)
            return _moved(point, self._bounded(step / math.sqrt(max(1.0, search.caution))))
        rows = search.rows
        if rows is None or (search.taken_at is not point and (search.stale or rows.lacks(index[values[index] > 0]))):
            cuts = None if rows is None else rows.cuts(len(index), self.room)
            rows = search.rows = None  # they are as large as the new ones
            rows = search.rows = self._stored(point.recorded(), index, cuts)
            search.taken_at = point
            self._measure(point, search, search.inverse)
        reach = min(1.0, distance / max(1.0, self.extent)) ** 2
        damping = max(point.eps, LEAST_DAMPING, search.caution * reach if split else (search.caution - 1) / HEAVY)
        falls = values[rows.index] + rows.steepness(values) * margins[rows.index]
        trial = _moved(point, self._bounded(rows.step(falls, pressing[rows.index], damping)))
        if split and trial is not point and self.distance(trial) > FAST * distance:
            return self._corrected(trial, rows, HEAVY * damping)
        return trial

    def _bounded(self, step: Tensor | None) -> Tensor | None:
        """The normal step's trust region is as large as x.

        A saturated row has next to no slope, and its linearisation would send x beyond any way back. Nor would the
        violation object, if the row is bounded as a rate is.
        """
        return None if step is None else step.mul_(torch.div(max(1.0, self.extent), step.norm()).clamp_(max=1))

    def _corrected(self, trial: Point, rows: StoredRows, damping: float) -> Point:
        """A long step along nearly dependent rows bends the others. Short steps with the same gradients mend those."""
        for _ in range(CORRECTIONS if trial.finite else 0):
            falls, before = trial.host_constraints[rows.index], self.distance(trial)
            trial = min(trial, _moved(trial, rows.step(falls, 0 * falls, damping)), key=self.distance)
            if self.distance(trial) > MENDING * before:
                break
        return trial

    def _worst(self, point: Point) -> float:
        return float((point.host_constraints / self.sizes)[point.layout.equalities :].max(initial=0))

    def _working_set(self, point: Point, multipliers: Array) -> Array | None:
        """All equalities, and the inequalities that are nearer to their boundary than the worst is beyond it."""
        split, distances = point.layout.equalities, point.host_constraints / self.sizes
        pulled = self.samples is None
        most = (PULLED_EQUALITIES, PULLED_INEQUALITIES) if pulled else (SAMPLED_EQUALITIES, SAMPLED_INEQUALITIES)
        room = min(most[1], self.room - split)
        if split > min(most[0], self.room) or np.count_nonzero(distances[split:] > 0) > REPRESENTED * room:
            return None
        pressed = np.count_nonzero((distances[split:] > 0) | (multipliers[split:] > 0))
        room = min(room, max(PULLED_INEQUALITIES, NEIGHBOURS * int(pressed)))
        near = split + np.flatnonzero((distances[split:] > -self._worst(point)) | (multipliers[split:] > 0))
        index = np.concatenate([np.arange(split), np.sort(near[np.argsort(-distances[near], kind="stable")[:room]])])
        return index if len(index) else None

    def _free(self, point: Point) -> Tensor | None:
        if point.parameters.bounds is None:
            return free_variables(point, point.x)
        pull = upload(point.host_violations / self.sizes**2, point.constraints)
        return free_variables(point, point.gradient(pull, objective=False))

    def _stored(self, point: Point, index: Array, cuts: Tensor | None) -> StoredRows:
        if (rows := gradients(point, index, self.samples)) is None:
            self.samples, rows = None, gradients(point, index, None)
        assert rows is not None
        return StoredRows(index, rows, self.sizes[index], point.layout.equalities, cuts)

    def _measure(self, point: Point, search: _Search, inverse: Inverse | None) -> None:
        """The model's metric and bounds disturb the objective least. The plain one takes the shortest steps."""
        free, shares, search.inverse = self._free(point), point.parameters.relative_lr, inverse
        assert search.rows is not None
        if inverse is not None:
            held = free if free is None or inverse.free is None else free & inverse.free
            search.rows.measure(lambda rows: inverse.solve(rows, held))
        else:
            weights = free if shares is None else shares**2 * (1 if free is None else free)
            search.rows.measure(lambda rows: rows if weights is None else rows * weights)


def _moved(point: Point, step: Tensor | None) -> Point:
    """`step` is overwritten."""
    if step is None:
        return point
    trial = point.problem.evaluate(point.parameters.project(step.add_(point.x)))
    short = None if trial.finite else point.parameters.short_of_bounds(point.x, trial.x)
    return trial if short is None else point.problem.evaluate(short)
