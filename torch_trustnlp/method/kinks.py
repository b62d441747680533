"""Minima on kinks (abs, max, relu), where no gradient vanishes: bundle steps, and a certificate of their own.

The certificate is that of Curtis, Mitchell and Overton (2017): the shortest vector in the convex hull of the
Lagrangian's gradients at points around x. It also passes at a maximum such as that of -|x|, so none of those points
may be better than x either.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from ..linalg.arrays import Array, largest, to_device, to_host
from ..local.cuts import Cuts, Proposal, Sample, proximal_step, shortest_combination
from ..local.derivatives import Local
from ..local.model import shares
from ..options import Options
from ..problem.problem import Point
from ..result import Status
from .balance import FORMER, Extremes
from .iteration import EvaluatedStep, Method, Step
from .merit import NOISE
from .radius import UnchangedRule
from .termination import Assessment, Scales, Tolerances, kkt_test, stalled

REACH = {True: 1e-6, False: 1e-3}  # of the certificate's samples, against each variable's size; by: float64?
SERIOUS = 0.05  # the share of the predicted decrease that moves the centre
FIRST_RADIUS, LARGEST_PENALTY = 1e-2, 1e8
TRIALS = 10  # per variable, for one step or one certificate
FAILURES = 6  # certificates that may fail in a run


@dataclass(kw_only=True)
class KinkState:
    """Variables are in units of `widths`, and each function in units of its gradient where the run stalled."""

    route: str  # that the run came by
    curvature: str
    radius: float = FIRST_RADIUS  # about the length of a step along a gradient of size 1
    penalty: float = 10.0
    multipliers: Array
    widths: Array
    units: Array
    former: Array  # the objective's largest gradient entries so far
    cuts: Cuts | None = None
    failures: int = 0


class Kinks(Method):
    state: KinkState
    radius_rule = UnchangedRule()

    def __init__(self, options: Options, state: KinkState) -> None:
        self.options, self.state = options, state
        self._better: Point | None = None

    @staticmethod
    def start(point: Point, route: str, curvature: str, multipliers: Array, extremes: Extremes) -> KinkState:
        local = Local.at(point, None, multipliers)
        extremes = extremes.including(point.x, to_device(local.gradient, point.x))
        widths, former = to_host(extremes.x), to_host(extremes.gradient)
        widths = np.where(widths > REACH[True] * largest(widths), widths, largest(widths) or 1.0)
        sizes = abs(np.vstack([np.maximum(abs(local.gradient), FORMER * former), local.jacobian]) * widths).max(1)
        units = 1 / np.where(sizes > 0, sizes, 1)
        penalty = 10 * max(1.0, float(abs(multipliers) @ (units[0] / units[1:])))
        return KinkState(
            route=route,
            curvature=curvature,
            penalty=penalty,
            multipliers=multipliers,
            widths=widths,
            units=units,
            former=former,
        )

    def adapt(self, point: Point) -> None:
        self.state = replace(self.state, radius=FIRST_RADIUS, cuts=None, failures=0)

    def assess(self, point: Point) -> Assessment:
        """One gradient says nothing here, so only `recover` gives a verdict."""
        return replace(self._test(point, None, Tolerances.at(point, self.options)), verdict=None)

    def propose(self, point: Point) -> Step | None:
        if (better := self._better) is not None:
            self._better = None
            return self._step(point, better, 1.0)
        state, centre = self.state, self._sample(point)
        if centre is None or point.parameters.lr == 0:
            return None
        curvature, level = self._curvature(point), self._merit(point)
        noise = NOISE * point.eps * (abs(centre.values[0]) + largest(centre.gradients[0] * centre.x) + 1)
        for _ in range(TRIALS * len(centre.x) + 50):
            proposal, cuts = self._solve(point, centre, curvature, np.zeros(len(centre.values)))
            predicted = level - centre.values[0] - proposal.value
            if not predicted > noise:
                return None
            trial = self._evaluate(point, centre.x + proposal.step)
            if (sample := self._sample(trial)) is None:
                state.radius /= 4
                continue
            new = Cuts.of(sample, np.arange(len(sample.values)))
            new = new.only(kinked := new.across_kinks(centre))
            ratio = (level - self._merit(trial)) / predicted
            if ratio < SERIOUS and len(sample.values) > 1:  # a second-order correction, for the smooth rows
                miss = (sample.values - centre.values - centre.gradients @ proposal.step) * ~kinked
                other = self._evaluate(
                    point, centre.x + self._solve(point, centre, curvature, np.append(0, miss[1:]))[0].step
                )
                if (better_ratio := (level - self._merit(other)) / predicted) >= SERIOUS and self._sample(other):
                    trial, ratio = other, better_ratio
            state.cuts = cuts.joined(new)
            if ratio >= SERIOUS:
                state.radius = min(1.0, state.radius * (2 if ratio > 0.5 else 1))
                return self._step(point, trial, ratio)
            state.radius *= 0.9 if kinked.any() else 0.25
        return None

    def recover(self, point: Point) -> Assessment | None:
        state, tolerances = self.state, Tolerances.at(point, self.options).relaxed()
        assessment = self._test(point, None, tolerances)
        if assessment.feasible and not point.parameters.has_zero_lr:
            assessment = self._certify(point, tolerances)
            if assessment.verdict:
                return assessment
        state.failures, state.radius = state.failures + 1, FIRST_RADIUS
        if state.failures > FAILURES or point.parameters.has_zero_lr:
            return stalled(replace(assessment, verdict=None), point, tolerances)
        state.penalty *= 1 if assessment.feasible else 10
        return None

    def _certify(self, point: Point, tolerances: Tolerances) -> Assessment:
        """Sample along the shortest vector until it vanishes (Wolfe, 1975), or a better point turns up."""
        state, centre, reach = self.state, self._sample(point), REACH[tolerances.double]
        assert centre is not None
        near = np.append(0, 1 + np.flatnonzero(centre.values[1:] >= -reach))
        cuts, level, (lower, upper) = Cuts.of(centre, near), self._merit(point), self._box(point)
        walls = np.concatenate([-np.eye(len(lower))[lower >= -reach], np.eye(len(upper))[upper <= reach]])
        known = [] if state.cuts is None else list(np.unique(state.cuts.x, axis=0) - centre.x)
        axes, random = np.eye(len(lower)), np.random.default_rng(0).normal(size=(4, len(lower)))
        directions = [*known, *axes, *-axes, *random, *-random]
        for _ in range(TRIALS * len(lower) + 50):
            for direction in directions:
                nearby = self._evaluate(point, centre.x + reach * direction / (largest(direction) or 1.0))
                if (sample := self._sample(nearby)) is None:
                    continue
                if self._merit(nearby) < level - max(
                    100 * reach * tolerances.optimality, NOISE * point.eps * (abs(level) + 1)
                ):
                    self._better, state.cuts = nearby, None
                    return replace(self._test(point, None, tolerances), verdict=None)
                cuts = cuts.joined(Cuts.of(sample, near))
            own = cuts.functions == 0
            rows = np.concatenate([cuts.gradients[~own], walls])
            terms = np.maximum(abs(cuts.gradients[own]).max(0), FORMER * state.former * state.widths * state.units[0])
            terms += abs(self._model_multipliers(point)) @ abs(centre.gradients[1:])
            terms = np.where(terms > 0, terms, 1)
            residual, weights = shortest_combination(cuts.gradients[own], rows, terms)
            self._keep_multipliers(point, cuts.functions[~own], weights[: len(rows) - len(walls)])
            if largest(residual / terms) <= tolerances.optimality:
                break
            directions = [-residual / terms**2]
        state.cuts = cuts.only(cuts.across_kinks(centre))
        forces = residual - weights[len(rows) - len(walls) :] @ walls
        assessment = self._test(point, forces / (state.widths * state.units[0]), tolerances)
        assessment = replace(assessment, optimality=largest(residual / terms), verdict=None)
        if assessment.optimality > tolerances.optimality or not self._is_kink(point, state.cuts):
            return assessment
        return assessment.ending(
            Status.CONVERGED,
            f"The point is a minimum on a kink: a convex combination of the Lagrangian's gradients within a relative "
            f"distance of {reach:.0e} vanishes, with {assessment.figures} <= {tolerances.optimality:.0e}, and no "
            "point sampled there is better.",
        )

    def _is_kink(self, point: Point, cuts: Cuts) -> bool:
        """Whether some gradient jumps around x, while the values do not. `cuts` are those across kinks."""
        if not len(cuts.functions):
            return False
        x, values = to_host(point.x) / self.state.widths, self._values(point)
        rises = abs(cuts.values - values[cuts.functions])
        function, offset = cuts.functions[rises.argmax()], cuts.x[rises.argmax()] - x
        nearer = self._values(self._evaluate(point, x + offset / 10))[function]
        return bool(abs(nearer - values[function]) <= rises.max() / 2 + NOISE * point.eps * (abs(values[function]) + 1))

    def _solve(self, point: Point, centre: Sample, curvature: Array, shifts: Array) -> tuple[Proposal, Cuts]:
        """The step, with a penalty above the multipliers, and the cuts that are worth keeping."""
        state = self.state
        cuts = Cuts.of(centre, np.arange(len(centre.values)))
        if state.cuts is not None:
            cuts = cuts.joined(state.cuts.only(state.cuts.across_kinks(centre)))
        lower = np.linalg.cholesky(curvature + np.eye(len(curvature)) / state.radius)
        factor = (shares(point) > 0)[:, None] * solve_triangular(lower, np.eye(len(lower)), lower=True).T
        levels, rows = cuts.levels(centre) + shifts[cuts.functions], cuts.functions > 0
        proposal = proximal_step(cuts.functions, levels, cuts.gradients, factor, self._box(point), state.penalty)
        self._keep_multipliers(point, cuts.functions[rows], proposal.weights[rows])
        recent = np.arange(len(levels)) >= len(levels) - 2 * len(curvature) - 10
        return proposal, cuts.only((proposal.weights > 0) | recent)

    def _step(self, point: Point, trial: Point, ratio: float) -> EvaluatedStep:
        state = self.state
        pressure = float(abs(self._model_multipliers(point)).sum())
        state.penalty = min(LARGEST_PENALTY, max(state.penalty, 2 * pressure))
        return EvaluatedStep(trial.x, largest(to_host(trial.x - point.x) / state.widths), trial, ratio, lambda p: p)

    def _sample(self, point: Point) -> Sample | None:
        if not (point.finite and (local := Local.at(point, None, self.state.multipliers)).finite):
            return None
        gradients = self._two_sided(np.vstack([local.gradient, local.jacobian]) * self.state.units[:, None], point)
        return Sample(local.x / self.state.widths, self._values(point), gradients * self.state.widths)

    def _values(self, point: Point) -> Array:
        return self._two_sided(np.append(point.objective, point.host_constraints) * self.state.units, point)

    @staticmethod
    def _two_sided(rows: Array, point: Point) -> Array:
        return np.concatenate([rows, -rows[1 : 1 + point.layout.equalities]])

    def _merit(self, point: Point) -> float:
        """An exact penalty function, which has kinks anyway."""
        values = self._values(point)
        return float(values[0] + self.state.penalty * values[1:].max(initial=0)) if point.finite else math.inf

    def _model_multipliers(self, point: Point) -> Array:
        state = self.state
        return np.pad(state.multipliers * state.units[0] / state.units[1:], (0, point.layout.equalities))

    def _keep_multipliers(self, point: Point, functions: Array, weights: Array) -> None:
        state, size, split = self.state, point.layout.size, point.layout.equalities
        sums = np.bincount(functions, weights, 1 + size + split)[1:]
        state.multipliers = (sums[:size] - np.pad(sums[size:], (0, size - split))) * state.units[1:] / state.units[0]

    def _curvature(self, point: Point) -> Array:
        """The convex part of the Hessian on this side of all kinks."""
        state = self.state
        if state.curvature == "quasi-newton":
            return np.zeros((len(state.widths),) * 2)
        hessian = Local.at(point, None, state.multipliers).hessian(point, state.multipliers)
        values, vectors = np.linalg.eigh(state.units[0] * state.widths[:, None] * hessian * state.widths)
        return np.asarray(vectors * values.clip(0, 1 / point.eps**0.5) @ vectors.T)

    def _box(self, point: Point) -> tuple[Array, Array]:
        local = Local.at(point, None, self.state.multipliers)
        return (local.lower - local.x) / self.state.widths, (local.upper - local.x) / self.state.widths

    def _evaluate(self, point: Point, x: Array) -> Point:
        return point.problem.evaluate(point.parameters.project(to_device(x * self.state.widths, point.x)))

    def _test(self, point: Point, gradient: Array | None, tolerances: Tolerances) -> Assessment:
        state, like = self.state, point.constraints
        local = Local.at(point, None, state.multipliers)
        gradient = local.gradient + state.multipliers @ local.jacobian if gradient is None else gradient
        sizes = np.maximum(local.slopes, 1 / (state.units[1:] * largest(state.widths)))
        rows = to_device(np.stack([sizes, abs(local.jacobian) @ abs(local.x), 1 / state.units[1:]]), like)
        scales = Scales(largest(local.gradient), FORMER * largest(state.former), 0.0, *rows)
        return kkt_test(point, to_device(gradient, like), to_device(state.multipliers, like), scales, tolerances)


def is_on_kink(point: Point, multipliers: Array) -> bool:
    """Whether the Lagrangian's gradient jumps right here, where autograd has picked one of its sides, or zero."""
    weights, reach = to_device(multipliers, point.constraints), REACH[point.eps < 1e-10]
    own, sizes = point.gradient(weights), point.x.abs().clamp(min=largest(point.x) * reach or 1.0)
    for sign in (1, -1):
        step = sign * reach * sizes * point.parameters.noise(0).sign()
        trials = (point.problem.evaluate(point.parameters.project(point.x + share * step)) for share in (1, 0.1))
        far, near = (largest(trial.gradient(weights) - own) if trial.finite else 0.0 for trial in trials)
        if near > 0.5 * far > NOISE**2 * point.eps * largest(point.gradient()):
            return True
    return False
