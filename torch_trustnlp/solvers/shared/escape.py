"""The way off a saddle, a maximum or a plateau of the violation, where its gradient shows none."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, product

import torch
from torch import Tensor

from ...closure.ledger import Ledger
from ...kkt.probes import probed
from ...linalg.arrays import largest, norm
from ...linalg.krylov import negative_curvature
from ...problem.problem import Point
from ..interface import EvaluatedStep, Landing
from .merit import NOISE
from .normal import conjugate_normal_step, diagonal_metric

RANDOM_PROBES = 6  # for points where the curvature vanishes too, such as xyz = 1 at the origin
PROBE_LENGTHS = (1.0, 0.1, 0.01)  # relative to max(1, |x|)
RAY_POINTS, RAY_GROWTH = 24, 3.0  # they reach 1e9 times the size of x, or find a nearer edge to three digits or more
SHAKE = 1e-2  # of each variable's unit: a saddle repels from there at once, and a true minimum draws back
DISLODGED, SEARCHED = "dislodged", "searched"  # in the ledger
SEARCHES = 3  # that may succeed in a run, which the objective could otherwise draw back to one saddle for ever
SEARCH_STARTS = (0.1, 1.0)  # relative to max(1, |x|): beside a saddle of high order the slope is too small to follow
SEARCH_STEPS, SLOW = 30, 0.99  # a step that leaves this share of the violation is a search's last
LEAP_LENGTHS, LEAP_ITERATIONS = (*PROBE_LENGTHS, 0.001), 100  # shares of a Gauss-Newton step, and its products
BACKTRACKS = tuple(RAY_GROWTH**count for count in range(8))  # down to the shortest of those


def jump(point: Point, trial: Point, land: Landing) -> EvaluatedStep:
    """A step that needs no merit test."""
    return EvaluatedStep(
        trial.x, point.parameters.norm(trial.x - point.x), trial, 1.0 if trial.finite else -math.inf, land
    )


def escape(point: Point, weights: Tensor, hints: Iterable[Tensor], land: Landing) -> EvaluatedStep | None:
    """Probe along `hints`, random directions, a plateau and Jacobi's for a point with a smaller weighted violation."""
    near = (_moved(point, step) for step in _probes(point, hints))
    far = (_moved(point, step) for step in _leaps(point, weights))
    trial = _first_lower(point, weights, chain(near, _across_plateau(point, weights), far))
    return None if trial is None else jump(point, trial, land)


def curvature_hints(point: Point, weights: Tensor) -> list[Tensor]:
    """A direction in which the violation bends down, if products find one."""
    if not point.second_order:
        return []
    violations = _violations(point)
    product = point.hessian(weights**2 * violations, weights**2 * (violations != 0), objective=False)
    direction = negative_curvature(product, point.parameters.noise(0), LEAP_ITERATIONS, point.problem.ranks.dot)
    return [] if direction is None else [direction]


def dislodge(point: Point, weights: Tensor, units: Tensor, land: Landing) -> EvaluatedStep | None:
    """Once in a run, a jump that may raise the violation, for the method to go on from.

    Violated rows that have no slope, such as saturated ones, are given one, whatever that does to the others.
    Otherwise x is shaken. Steps keep every symmetry that a start shares with the problem, and the best symmetric
    point is often a saddle from which only a curved path leads down, or a point where the rows are degenerate.
    """
    if not may_dislodge(ledger := point.problem.ledger):
        return None
    ledger.attempts.note(DISLODGED)
    flat = weights * _flat_rows(point)
    if flat.any() and (trial := _first_lower(point, flat, _across_plateau(point, flat))) is not None:
        return jump(point, trial, land)
    return jump(point, _shaken(point, SHAKE * torch.maximum(units, point.x.abs()), 0), land)


def search(point: Point, weights: Tensor, land: Landing) -> EvaluatedStep | None:
    """The last resort: descend the violation alone from random points around x, and jump if that ends lower."""
    ledger, sizes = point.problem.ledger, point.x.abs().clamp(min=1)
    if ledger.attempts.tried.count(SEARCHED) == SEARCHES:
        return None
    starts = (_shaken(point, length * sizes, seed) for seed, length in enumerate(SEARCH_STARTS, 1))
    if (
        trial := _first_lower(point, weights, (_descended(start, weights) for start in starts if start.finite))
    ) is None:
        return None
    ledger.attempts.note(SEARCHED)
    return jump(point, trial, land)


def may_dislodge(ledger: Ledger) -> bool:
    return DISLODGED not in ledger.attempts


def forget_jumps(ledger: Ledger) -> None:
    """For a changed closure, which may have a saddle of its own."""
    ledger.attempts.keep(lambda name: name not in (DISLODGED, SEARCHED))


def _moved(point: Point, step: Tensor) -> Point:
    parameters = point.parameters
    movable = 1 if parameters.relative_lr is None else parameters.relative_lr > 0
    return point.problem.evaluate(parameters.project(point.x + step * movable))


def _shaken(point: Point, sizes: Tensor, seed: int) -> Point:
    """At most half of the way to a bound, on which the closure may be singular."""
    shake, bounds = sizes * point.parameters.noise(seed).tanh(), point.parameters.bounds
    return _moved(point, shake if bounds is None else shake.clamp((bounds[0] - point.x) / 2, (bounds[1] - point.x) / 2))


def _descended(point: Point, weights: Tensor) -> Point:
    """Gauss-Newton steps on the violation, each cut back until it gains."""
    for _ in range(SEARCH_STEPS):
        step, before = conjugate_normal_step(point, point.constraints, weights), norm(weights * _violations(point))
        if not (step.any() and step.isfinite().all()):
            break
        trials = (_moved(point, step / divisor) for divisor in BACKTRACKS)
        if (lower := _first_lower(point, weights, trials)) is None:
            break
        if norm(weights * _violations(point := lower)) > SLOW * before:
            break
    return point


def _violations(point: Point) -> Tensor:
    return point.layout.violations(point.constraints)


def _resolution(point: Point) -> float:
    """The share of a violation by which it must change to count."""
    return NOISE * math.sqrt(point.eps)


def _first_lower(point: Point, weights: Tensor, trials: Iterable[Point]) -> Point | None:
    target = norm(weights * _violations(point)) * (1 - _resolution(point))
    return next((trial for trial in trials if trial.finite and norm(weights * _violations(trial)) < target), None)


def _flat_rows(point: Point) -> Tensor:
    """Marks the violated rows that a short step to either side leaves as they are."""
    own, step = _violations(point), PROBE_LENGTHS[-1] * point.x.abs().clamp(min=1) * point.parameters.noise(0)
    changes = torch.maximum(*((_violations(_moved(point, sign * step)) - own).abs() for sign in (1, -1)))
    return changes < _resolution(point) * own.abs()


def _across_plateau(point: Point, weights: Tensor) -> Iterator[Point]:
    """Points along rays, ever further out while the violation stays as it is, and then by bisection to the edge.

    The first ray follows the gradient, whose direction is often right long after its size has become useless.
    """
    own, sizes = weights * _violations(point), point.x.abs().clamp(min=1)
    slope = point.gradient(weights * own, objective=False).nan_to_num(0, 0, 0)
    random = (sizes * point.parameters.noise(seed) for seed in range(RANDOM_PROBES))
    for direction in chain([slope / largest(slope)] if slope.any() else [], random):
        for sign in (-1, 1):
            inside, outside, length = 0.0, math.inf, PROBE_LENGTHS[-1]
            for _ in range(RAY_POINTS):
                yield (trial := _moved(point, sign * length * direction))
                level = trial.finite and norm(weights * _violations(trial) - own) <= _resolution(point) * norm(own)
                inside, outside = (length, outside) if level else (inside, length)
                if not inside:
                    break
                length = min(RAY_GROWTH * inside, (inside + outside) / 2)


def _probes(point: Point, hints: Iterable[Tensor]) -> Iterator[Tensor]:
    for direction in chain(hints, map(point.parameters.noise, range(RANDOM_PROBES))):
        for length, sign in product(PROBE_LENGTHS, (1, -1)):
            for size in sorted({largest(direction), norm(direction)} - {0.0}):
                yield sign * length / size * point.x.abs().clamp(min=1) * direction


def _leaps(point: Point, weights: Tensor) -> Iterator[Tensor]:
    """Gauss-Newton steps with each column of J scaled to length 1. They do not depend on the variables' units.

    A slope that is small only because its variable is in large units must not pass for a minimum.
    """
    violations = point.layout.violations(point.constraints)
    columns = probed(lambda mix: point.gradient(mix, objective=False), weights * (violations != 0), RANDOM_PROBES)
    scales = (1 / columns).nan_to_num(0, 0, 0).to(point.x.dtype)
    for iterations in (1, LEAP_ITERATIONS):
        step = conjugate_normal_step(
            point, point.constraints, weights, partial(diagonal_metric, point, scales), iterations
        )
        yield from (length * step for length in LEAP_LENGTHS if step.any() and step.isfinite().all())
