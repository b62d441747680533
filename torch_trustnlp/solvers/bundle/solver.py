"""Proximal bundle steps on an exact penalty function (Kiwiel, 1985), which lead along kinks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...kkt.conditions import FORMER, Assessment, Tolerances
from ...kkt.entrywise import Extremes
from ...kkt.verdicts import stalled
from ...linalg.arrays import EPS, Array, largest, to_device, to_host
from ...problem.matrices import Matrices
from ...problem.problem import Point
from ..interface import EvaluatedStep, Solver, Step
from ..radius import UnchangedRule
from ..shared.merit import NOISE, reduction_ratio
from ..subproblems.model import shares
from .certificate import certify
from .cutting_planes import PiecewiseModel, Planes, Proposal, Sample, Surroundings, proximal_step
from .state import FIRST_RADIUS, LARGEST_RADIUS, REACH, RESOLUTION, SPARE, TRIALS, BundleState, Scaled

SERIOUS, GOOD = 0.05, 0.5  # the shares of the predicted decrease that move the centre, and that widen the region
TAKEN_BACK = 0.3  # of that decrease, by a null step's planes. With less, nearly the same trial would come again
GROW, SHRINK = 2.0, 0.25  # of the radius (Nocedal and Wright, Algorithm 4.1)
DRAW = 0.9  # after a plane that lies further below the centre than the predicted decrease, and so says little there
PENALTY_STEP, LARGEST_PENALTY = 10.0, 1e8  # against the multipliers; beyond the latter the objective is rounding
MEMORY = 2  # idle planes that are kept, per variable
FAILURES = 6  # certificates that may fail in a run


class BundleSolver(Solver):
    state: BundleState
    radius_rule = UnchangedRule()
    _better: Point | None = None  # that a certificate has come upon

    @property
    def _scaled(self) -> Scaled:
        return Scaled(self.state)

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
        return replace(self._scaled.test(point, None, Tolerances.at(point, self.options)), verdict=None)

    def propose(self, point: Point) -> Step | None:
        if (better := self._better) is not None:
            self._better = None
            return self._step(point, better, 1.0)
        if (centre := self._scaled.sample(point)) is None or point.parameters.lr == 0:
            return None
        noise = NOISE * point.eps * (abs(centre.values[0]) + largest(centre.gradients[0] * centre.x) + 1)
        planes, old = Planes.of(centre, np.arange(len(centre.values))), self.state.planes
        planes = planes if old is None else planes.joined(old.only(old.informative(centre)))
        return self._serious_step(point, Surroundings(centre, *self._scaled.curvatures(point), noise), planes)

    def _serious_step(self, point: Point, around: Surroundings, planes: Planes) -> Step | None:
        """Null steps add planes at one centre, until a trial is good enough to become the next."""
        state, scaled, centre, noise = self.state, self._scaled, around.centre, around.noise
        model, level = around.model(planes), scaled.merit(point)
        guess = model.levels >= np.sort(model.levels)[-len(centre.x) :][0]
        for nulls in range(TRIALS * (len(centre.x) + SPARE)):
            proposal = self._solve(point, around, model, guess)
            predicted, guess = level - centre.values[0] - proposal.value, proposal.weights > 0
            if predicted <= noise and not largest(proposal.step) > RESOLUTION * REACH[point.eps <= EPS]:
                state.planes = planes.only(guess)  # the sides that the certificate will need
                return None
            if (sample := scaled.sample(trial := scaled.evaluate(point, centre.x + proposal.step))) is None:
                state.radius *= SHRINK
                continue
            new = Planes.of(sample, np.arange(len(sample.values)))
            new = new.only(kept := new.informative(centre))
            ratio = reduction_ratio(level - scaled.merit(trial), predicted, noise)
            if ratio < SERIOUS and not kept.all():
                miss = (sample.values - centre.values - centre.gradients @ proposal.step) * ~kept
                other = self._corrected(point, around, model, miss, guess)
                better = reduction_ratio(level - scaled.merit(other), predicted, noise)
                trial, ratio = (other, better) if better >= SERIOUS and scaled.sample(other) else (trial, ratio)
            useful = _worth_keeping(guess, centre)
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

    def _corrected(self, point: Point, around: Surroundings, model: PiecewiseModel, miss: Array, guess: Array) -> Point:
        """A second-order correction, for what the model has missed of the smooth rows."""
        shifted = model._replace(levels=model.levels + miss[model.functions])
        return self._scaled.evaluate(point, around.centre.x + self._solve(point, around, shifted, guess).step)

    def recover(self, point: Point) -> Assessment | None:
        state, tolerances = self.state, Tolerances.at(point, self.options).relaxed()
        assessment = self._scaled.test(point, None, tolerances)
        if assessment.feasible and not point.parameters.has_zero_lr:
            assessment, self._better = certify(self._scaled, point, tolerances)
            if assessment.verdict:
                return assessment
            if assessment.optimality <= tolerances.optimality and self._better is None:  # a smooth minimum, or a jump
                return stalled(assessment, point, tolerances)
        state.failures, state.radius = state.failures + 1, LARGEST_RADIUS
        if state.failures > FAILURES or point.parameters.has_zero_lr:
            return stalled(replace(assessment, verdict=None), point, tolerances)
        state.penalty *= 1 if assessment.feasible else PENALTY_STEP
        return None

    def _solve(self, point: Point, around: Surroundings, model: PiecewiseModel, guess: Array) -> Proposal:
        state, (values, vectors), rows = self.state, around.curvature, model.functions > 0
        factor = (shares(point) > 0)[:, None] * vectors / np.sqrt(values + 1 / state.radius)
        proposal = proximal_step(model, factor, self._scaled.box(point), state.penalty, guess, point.problem.check_time)
        self._scaled.keep_multipliers(point, model.functions[rows], proposal.weights[rows])
        return proposal

    def _step(self, point: Point, trial: Point, ratio: float) -> EvaluatedStep:
        state = self.state
        pressure = float(abs(self._scaled.model_multipliers(point)).sum())
        state.penalty = min(LARGEST_PENALTY, max(state.penalty, 2 * pressure))
        return EvaluatedStep(trial.x, largest(to_host(trial.x - point.x) / state.widths), trial, ratio, lambda p: p)


def _worth_keeping(active: Array, centre: Sample) -> Array:
    """Marks the planes that are active, recent or the centre's own."""
    ages = np.arange(len(active))[::-1]
    return np.asarray(active | (ages < MEMORY * (len(centre.x) + SPARE)) | (ages >= len(ages) - len(centre.values)))
