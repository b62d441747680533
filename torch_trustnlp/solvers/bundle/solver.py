"""Minima on kinks (abs, max, relu), where no gradient vanishes: bundle steps, and a certificate of their own.

The certificate is that of Curtis, Mitchell and Overton (2017): the shortest vector in the convex hull of the
Lagrangian's gradients at points around x. It also passes at a maximum such as that of -|x|, so none of those points
may be better than x either.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ...kkt.conditions import FORMER, Assessment, Scales, Tolerances, kkt_test
from ...kkt.entrywise import Extremes
from ...kkt.verdicts import stalled
from ...linalg.arrays import EPS, Array, largest, norm, to_device, to_host
from ...problem.matrices import Matrices
from ...problem.problem import Point
from ...result import Status
from ..interface import EvaluatedStep, Solver, Step
from ..shared.merit import NOISE, reduction_ratio
from ..shared.radius import UnchangedRule
from ..subproblems.model import shares
from .cutting_planes import PiecewiseModel, Planes, Proposal, Sample, Surroundings, proximal_step, shortest_combination

REACH = {True: 1e-6, False: 1e-3}  # of the certificate's samples, against each variable's size; by: float64?
RESOLUTION = 0.01  # of that reach: a shorter step that gains only rounding cannot change the certificate
SERIOUS, GOOD = 0.05, 0.5  # the shares of the predicted decrease that move the centre, and that widen the region
TAKEN_BACK = 0.3  # of that decrease, by a null step's planes. With less, nearly the same trial would come again
GROW, SHRINK = 2.0, 0.25  # of the radius (Nocedal and Wright, Algorithm 4.1)
DRAW = 0.9  # after a plane that lies further below the centre than the predicted decrease, and so says little there
FIRST_RADIUS, LARGEST_RADIUS = 1e-2, 1e3  # the latter leaves Newton's step all but whole
PENALTY_STEP, LARGEST_PENALTY = 10.0, 1e8  # against the multipliers; beyond the latter the objective is rounding
MEMORY = 2  # idle planes that are kept, per variable
TRIALS = 10  # per variable, for one step or one certificate
IDLE, SHORTER = 2, 1 - 1e-6  # samples in a row that leave the certificate's vector as long, after which none will help
STEEPEST = 1e3  # times the gradient where the run stalled: a side of a kink that is steeper must prove to be straight
FAILURES = 6  # certificates that may fail in a run
SPARE = 5  # variables that are added to those two counts, for the smallest problems
RANDOM_SAMPLES = 4  # random directions of a certificate, beside the axes
NEARER = 0.1  # this much closer, a smooth change is a tenth as large, and a jump the same


@dataclass(kw_only=True)
class BundleState:
    """Variables are in units of `widths`, and each function in units of its gradient where the run stalled."""

    route: str  # that the run came by
    curvature: str
    radius: float = FIRST_RADIUS  # about the length of a step along a gradient of size 1
    penalty: float
    multipliers: Array
    widths: Array
    units: Array
    former: Array  # the objective's largest gradient entries so far
    planes: Planes | None = None
    failures: int = 0


class BundleSolver(Solver):
    state: BundleState
    radius_rule = UnchangedRule()
    _better: Point | None = None  # that a certificate has come upon

    @staticmethod
    def start(point: Point, route: str, curvature: str, multipliers: Array, extremes: Extremes) -> BundleState:
        local = Matrices.at(point, None, multipliers)
        extremes = extremes.including(point.x, to_device(local.gradient, point.x))
        widths, former = to_host(extremes.x), to_host(extremes.gradient)
        widths = np.where(widths > REACH[True] * largest(widths), widths, largest(widths) or 1.0)
        sizes = abs(np.vstack([np.maximum(abs(local.gradient), FORMER * former), local.jacobian]) * widths).max(1)
        units = 1 / np.where(sizes > 0, sizes, 1)
        penalty = PENALTY_STEP * max(1.0, float(abs(multipliers) @ (units[0] / units[1:])))
        return BundleState(
            route=route,
            curvature=curvature,
            penalty=penalty,
            multipliers=multipliers,
            widths=widths,
            units=units,
            former=former,
        )

    def adapt(self, point: Point) -> None:
        self.state = replace(self.state, radius=FIRST_RADIUS, planes=None, failures=0)

    def assess(self, point: Point) -> Assessment:
        """One gradient says nothing here, so only `recover` gives a verdict."""
        return replace(self._test(point, None, Tolerances.at(point, self.options)), verdict=None)

    def propose(self, point: Point) -> Step | None:
        """Null steps add planes at one centre, until a trial is good enough to become the next."""
        if (better := self._better) is not None:
            self._better = None
            return self._step(point, better, 1.0)
        state, centre = self.state, self._sample(point)
        if centre is None or point.parameters.lr == 0:
            return None
        noise = NOISE * point.eps * (abs(centre.values[0]) + largest(centre.gradients[0] * centre.x) + 1)
        around, level = Surroundings(centre, *self._curvatures(point), noise), self._merit(point)
        resolution = RESOLUTION * REACH[Tolerances.at(point, self.options).double]
        planes = Planes.of(centre, np.arange(len(centre.values)))
        planes = planes if state.planes is None else planes.joined(state.planes.only(state.planes.informative(centre)))
        model = around.model(planes)
        guess = model.levels >= np.sort(model.levels)[-len(centre.x) :][0]
        for nulls in range(TRIALS * (len(centre.x) + SPARE)):
            proposal = self._solve(point, around, model, guess)
            predicted, guess = level - centre.values[0] - proposal.value, proposal.weights > 0
            if predicted <= noise and not largest(proposal.step) > resolution:
                state.planes = planes.only(guess)  # the sides that the certificate will need
                return None
            trial = self._evaluate(point, centre.x + proposal.step)
            if (sample := self._sample(trial)) is None:
                state.radius *= SHRINK
                continue
            new = Planes.of(sample, np.arange(len(sample.values)))
            new = new.only(kept := new.informative(centre))
            ratio = reduction_ratio(level - self._merit(trial), predicted, noise)
            if ratio < SERIOUS and not kept.all():  # a second-order correction, for the smooth rows
                miss = (sample.values - centre.values - centre.gradients @ proposal.step) * ~kept
                shifted = model._replace(levels=model.levels + miss[model.functions])
                other = self._evaluate(point, centre.x + self._solve(point, around, shifted, guess).step)
                better_ratio = reduction_ratio(level - self._merit(other), predicted, noise)
                if better_ratio >= SERIOUS and self._sample(other):
                    trial, ratio = other, better_ratio
            ages = np.arange(len(guess))[::-1]
            useful = guess | (ages < MEMORY * (len(centre.x) + SPARE)) | (ages >= len(ages) - len(centre.values))
            state.planes = planes = planes.only(useful).joined(new)
            if ratio >= SERIOUS:
                # Values cannot judge a step whose gain is rounding. It is taken, and the next one is shorter.
                change = SHRINK if predicted <= noise else GROW if ratio > GOOD or not nulls else 1
                state.radius = min(LARGEST_RADIUS, change * state.radius)
                return self._step(point, trial, ratio)
            model, guess = around.model(planes), np.append(guess[useful], np.zeros(len(new.values), dtype=bool))
            futile = model.value(proposal.step, state.penalty) < proposal.value + TAKEN_BACK * max(predicted, noise)
            state.radius *= SHRINK if futile else DRAW if -model.levels[-len(new.values)] > predicted else 1
        return None

    def recover(self, point: Point) -> Assessment | None:
        state, tolerances = self.state, Tolerances.at(point, self.options).relaxed()
        assessment = self._test(point, None, tolerances)
        if assessment.feasible and not point.parameters.has_zero_lr:
            assessment = self._certify(point, tolerances)
            if assessment.verdict:
                return assessment
            if assessment.optimality <= tolerances.optimality and self._better is None:  # a smooth minimum, or a jump
                return stalled(assessment, point, tolerances)
        state.failures, state.radius = state.failures + 1, LARGEST_RADIUS
        if state.failures > FAILURES or point.parameters.has_zero_lr:
            return stalled(replace(assessment, verdict=None), point, tolerances)
        state.penalty *= 1 if assessment.feasible else PENALTY_STEP
        return None

    def _certify(self, point: Point, tolerances: Tolerances) -> Assessment:
        """Sample along the shortest vector until it vanishes (Wolfe, 1975), or a better point turns up.

        The bundle's own sides come first, and from close by, where curvature adds next to nothing to their gradients.
        """
        state, centre, reach = self.state, self._sample(point), REACH[tolerances.double]
        assert centre is not None
        near = np.append(0, 1 + np.flatnonzero(centre.values[1:] >= -reach))
        planes, level, (lower, upper) = Planes.of(centre, near), self._merit(point), self._box(point)
        axes, random = np.eye(len(lower)), np.random.default_rng(0).normal(size=(RANDOM_SAMPLES, len(lower)))
        walls = np.concatenate([-axes[lower >= -reach], axes[upper <= reach]])
        known = _of_unit_size(axes[:0] if state.planes is None else np.unique(state.planes.x, axis=0) - centre.x)
        bar = level - max(reach / RESOLUTION * tolerances.optimality, NOISE * point.eps * (abs(level) + 1))
        least_terms = FORMER * state.former * state.widths * state.units[0]
        directions = np.concatenate([RESOLUTION * known, _of_unit_size(random), -_of_unit_size(random)])
        probes, lengths = [*axes, *-axes], [math.inf] * IDLE
        weights = np.ones(len(walls) + (1 + len(known)) * len(near))
        for _ in range(TRIALS * (len(lower) + SPARE)):
            for index, direction in enumerate([*directions, *probes]):
                nearby = self._evaluate(point, centre.x + reach * direction)
                if self._merit(nearby) < bar and self._sample(nearby):
                    self._better, state.planes = nearby, None
                    return replace(self._test(point, None, tolerances), verdict=None)
                if index < len(directions) and (sample := self._sample(nearby)):
                    planes = planes.joined(Planes.of(sample, near))
            own = planes.functions == 0
            terms = np.maximum(abs(planes.gradients[own]).max(0), least_terms)
            terms += abs(self._model_multipliers(point)) @ abs(centre.gradients[1:])
            terms = np.where(terms > 0, terms, 1)
            rows, convex = np.concatenate([walls, planes.gradients]) / terms, np.pad(own, (len(walls), 0))
            guess, enough = np.pad(weights > 0, (0, len(rows)))[: len(rows)], tolerances.optimality / 2
            residual, weights = shortest_combination(rows, convex, guess, point.problem.check_time, enough)
            self._keep_multipliers(point, planes.functions[~own], weights[len(walls) :][~own])
            lengths.append(norm(residual))
            if largest(residual) <= tolerances.optimality or lengths[-1] >= SHORTER * lengths[-1 - IDLE]:
                break
            directions, probes = _of_unit_size(-residual[None] / terms), []
        state.planes = planes.only(planes.across_kinks(centre))
        forces = residual * terms - weights[: len(walls)] @ walls
        assessment = self._test(point, forces / (state.widths * state.units[0]), tolerances)
        assessment = replace(assessment, optimality=largest(residual), verdict=None)
        if assessment.optimality > tolerances.optimality or not self._is_kink(point, state.planes):
            return assessment
        return assessment.ending(
            Status.CONVERGED,
            f"The point is a minimum on a kink: a convex combination of the Lagrangian's gradients within a relative "
            f"distance of {reach:.0e} vanishes, with {assessment.figures} <= {tolerances.optimality:.0e}, and no "
            "point sampled there is better.",
        )

    def _is_kink(self, point: Point, planes: Planes) -> bool:
        """Whether some gradient jumps around x, while the values do not. `planes` are those across kinks."""
        if not len(planes.functions):
            return False
        x, values = to_host(point.x) / self.state.widths, self._values(point)
        rises = abs(planes.values - values[planes.functions])
        function, offset = planes.functions[top := rises.argmax()], planes.x[top] - x
        if rises[top] > max(STEEPEST * abs(offset).sum(), 2 * abs(planes.gradients[top] @ offset)):
            return False  # a cliff, as beside the pole of x / |x|: even the slope on its far side does not explain it
        nearer = self._values(self._evaluate(point, x + NEARER * offset))[function]
        return bool(abs(nearer - values[function]) <= rises.max() / 2 + NOISE * point.eps * (abs(values[function]) + 1))

    def _solve(self, point: Point, around: Surroundings, model: PiecewiseModel, guess: Array) -> Proposal:
        state, (values, vectors), rows = self.state, around.curvature, model.functions > 0
        factor = (shares(point) > 0)[:, None] * vectors / np.sqrt(values + 1 / state.radius)
        proposal = proximal_step(model, factor, self._box(point), state.penalty, guess, point.problem.check_time)
        self._keep_multipliers(point, model.functions[rows], proposal.weights[rows])
        return proposal

    def _step(self, point: Point, trial: Point, ratio: float) -> EvaluatedStep:
        state = self.state
        pressure = float(abs(self._model_multipliers(point)).sum())
        state.penalty = min(LARGEST_PENALTY, max(state.penalty, 2 * pressure))
        return EvaluatedStep(trial.x, largest(to_host(trial.x - point.x) / state.widths), trial, ratio, lambda p: p)

    def _sample(self, point: Point) -> Sample | None:
        if not (point.finite and (local := Matrices.at(point, None, self.state.multipliers)).finite):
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

    def _curvatures(self, point: Point) -> tuple[tuple[Array, Array], Array]:
        """On this side of all kinks: the convex part of the Lagrangian's Hessian, and the Hessian that carries planes.

        That is the objective's own, until a failed certificate suggests that its pieces do not share one.
        """
        state, size = self.state, len(self.state.widths)
        own = np.zeros((size, size))
        if state.curvature == "quasi-newton":
            return (np.zeros(size), np.eye(size)), own
        local, units = (
            Matrices.at(point, None, state.multipliers),
            state.units[0] * np.outer(state.widths, state.widths),
        )
        hessian = units * local.hessian(point, state.multipliers)
        if not state.failures:
            own = units * local.hessian(point, 0 * state.multipliers) if state.multipliers.any() else hessian
        values, vectors = np.linalg.eigh(hessian)
        return (values.clip(0, 1 / point.eps**0.5), vectors), own

    def _box(self, point: Point) -> tuple[Array, Array]:
        local = Matrices.at(point, None, self.state.multipliers)
        return (local.lower - local.x) / self.state.widths, (local.upper - local.x) / self.state.widths

    def _evaluate(self, point: Point, x: Array) -> Point:
        return point.problem.evaluate(point.parameters.project(to_device(x * self.state.widths, point.x)))

    def _test(self, point: Point, gradient: Array | None, tolerances: Tolerances) -> Assessment:
        state, like = self.state, point.constraints
        local = Matrices.at(point, None, state.multipliers)
        gradient = local.gradient + state.multipliers @ local.jacobian if gradient is None else gradient
        sizes = np.maximum(local.slopes, 1 / (state.units[1:] * largest(state.widths)))
        rows = to_device(np.stack([sizes, abs(local.jacobian) @ abs(local.x), 1 / state.units[1:]]), like)
        scales = Scales(largest(local.gradient), FORMER * largest(state.former), 0.0, *rows)
        return kkt_test(point, to_device(gradient, like), to_device(state.multipliers, like), scales, tolerances)


def _of_unit_size(directions: Array) -> Array:
    """Each row over its largest entry, without the rows of zeros."""
    directions = directions[directions.any(1)]
    return np.asarray(directions / abs(directions).max(1, keepdims=True))


def is_on_kink(point: Point, multipliers: Array, reaches: Tensor | None = None) -> bool:
    """Whether the Lagrangian's gradient jumps within a tenth of each variable's reach.

    By default that is right here, where autograd has picked one of the kink's sides, or zero.
    """
    weights, reach = to_device(multipliers, point.constraints), REACH[point.eps <= EPS]
    if reaches is None:
        reaches = reach * point.x.abs().clamp(min=largest(point.x) * reach or 1.0)
    own = point.gradient(weights)
    for sign in (1, -1):
        step = sign * reaches * point.parameters.noise(0).sign()
        trials = (point.problem.evaluate(point.parameters.project(point.x + share * step)) for share in (1, NEARER))
        far, near = (largest(trial.gradient(weights) - own) if trial.finite else 0.0 for trial in trials)
        if near > 0.5 * far > NOISE**2 * point.eps * largest(point.gradient()):
            return True
    return False
