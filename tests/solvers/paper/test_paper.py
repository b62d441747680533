"""Algorithm 2.1 as printed: iterations worked out by hand, and the lemmas of section 5."""

import numpy as np
import pytest
import torch

from tests.support.classics import CLASSICS
from torch_trustnlp import Status, TrustRegionNLP, minimize
from torch_trustnlp.solvers.paper.step import PaperStep


def one_step(fun, *start):
    x = torch.tensor(start, dtype=torch.float64, requires_grad=True)
    optimizer = TrustRegionNLP([x], method="paper")
    optimizer.step(lambda: fun(x))
    return x.tolist(), optimizer.result, optimizer._run.state


def test_normal_and_tangential_step():
    # min ½(x² + (y - 3)²) with x = 2, from 0. The normal step stops at 0.8 of the radius 1, which leaves 0.6
    # for y. The model is exact, so the ratio is 1 and the radius doubles. λ = -x. With q(s) - q(0) = -1.3 and
    # Δλ(h + As) = 0.96, Pred = 0.34 + 2.56 r exceeds 1.28 r, so r stays 1.
    x, result, state = one_step(lambda x: ((x[0] ** 2 + (x[1] - 3) ** 2) / 2, x[0] - 2, None), 0, 0)
    assert x == pytest.approx([0.8, 0.6])
    assert result.eq_multipliers.item() == pytest.approx(-0.8)
    assert (result.history[0].ratio, state.radius, state.penalty) == pytest.approx((1, 2, 1))


def test_penalty_update():
    # min 5x² with x = 2, from 0: s = 0.8, q(s) - q(0) = 3.2, Δλ(h + As) = 9.6, Npred = 2.56. By (2.7) r = 10.1.
    x, result, state = one_step(lambda x: (5 * x[0] ** 2, x[0] - 2, None), 0)
    assert (x[0], result.eq_multipliers.item(), state.penalty) == pytest.approx((0.8, -8, 10.1))


def test_violated_inequality_enters_the_model():
    # min ½x² with 1 - x <= 0, from -1: W = 1, and μ = 0 by (2.9). B = 2 and the slope is -3, so s = 1 on the
    # boundary. μ stays 0, and Tpred = Pred = Ared = 2.
    # Step 7 compares Tpred / 2 = 1 with 2 min(2, 1), and doubles rho.
    x, result, state = one_step(lambda x: (x[0] ** 2 / 2, None, 1 - x[0]), -1)
    assert (x[0], result.ineq_multipliers.item(), result.history[0].ratio) == pytest.approx((0, 0, 1))
    assert (state.rho, state.sigma) == (2, 0.5)


def test_satisfied_inequality_is_ignored():
    # g = x - 0.5 has W = 0 at the start, so the step goes to the unconstrained minimum 0.9. There μ = 0,
    # Pred = 0.81 and Ared = 0.81 - ½ 0.4². With no violation at the start, Step 7 leaves rho alone.
    x, result, state = one_step(lambda x: ((x[0] - 0.9) ** 2, None, x[0] - 0.5), 0)
    assert (x[0], result.history[0].ratio, state.rho) == pytest.approx((0.9, 0.73 / 0.81, 1))


def test_rejection_halves_the_step():
    # min -x + 2x⁴ from 0: the model is linear. s = 1 raises f; s = 0.5 has Ared / Pred = 0.375 / 0.5.
    x, result, _ = one_step(lambda x: -x[0] + 2 * x[0] ** 4, 0)
    assert (x[0], result.history[0].rejected, result.history[0].ratio) == pytest.approx((0.5, 1, 0.75))


def test_a_middling_ratio_keeps_the_radius():
    _, result, state = one_step(lambda x: -x[0] + x[0] ** 4 / 2, 0)
    assert (result.history[0].ratio, state.radius) == pytest.approx((0.5, 1))


SOLVED = ["rosenbrock", "line", "linear on a circle", "nearest on a sphere", "two planes", "hyperbola", "inactive"]


@pytest.mark.parametrize("name", SOLVED)
def test_first_stopping_test(name, device):
    result = minimize(**CLASSICS[name].arguments(device), method="paper")
    assert result.success, result.message
    assert result.x.tolist() == pytest.approx(CLASSICS[name].x, abs=1e-6)


def test_second_stopping_test_is_no_success():
    result = minimize(lambda x: (x - 0.3).maximum(2 * (0.3 - x)).sum(), [1.0], method="paper")
    assert result.status is Status.STALLED


def test_first_stopping_test_at_an_infeasible_point_is_no_success():
    result = minimize(lambda x: (x @ x, None, torch.cat([x + 1, 1 - x])), [0.0], method="paper")
    assert result.status is Status.INFEASIBLE


@pytest.mark.parametrize("name", ["plane and cylinder", "both kinds", "maratos", "lens", "least eigenvector"])
def test_lemmas_hold_on_every_trial(name, monkeypatch):
    checked, original = [], PaperStep.ratio

    def ratio(step, trial):
        value, state, model = original(step, trial), step.state, step.here.model
        normal, tangential, A, h, Z = step.normal, step.tangential, model.A, model.h, model.equality_space.null
        slack = 1e-9 * state.radius
        assert np.linalg.norm(normal) <= 0.8 * state.radius + slack
        assert np.linalg.norm(normal + tangential) <= state.radius + slack
        assert abs(normal @ tangential) <= slack * state.radius
        assert np.linalg.norm(A @ tangential) <= slack * np.linalg.norm(A)

        active = model.G[step.here.W]
        B = step.H + state.rho * active.T @ active
        slope = step.here.lagrangian_gradient + state.rho * step.here.violation_gradient + B @ normal
        decrease = -slope @ tangential - tangential @ B @ tangential / 2
        assert decrease >= cauchy(slope @ Z, Z.T @ B @ Z, step.inner_radius) - 1e-12
        assert step.normal_decrease / 2 >= cauchy(h @ A, A.T @ A, 0.8 * state.radius) - 1e-12
        if step.normal_decrease > 0:  # (5.3)
            assert step.predicted >= state.penalty / 2 * step.normal_decrease - 1e-12
        checked.append(step)
        return value

    monkeypatch.setattr(PaperStep, "ratio", ratio)
    minimize(**CLASSICS[name].arguments(), method="paper", max_iter=25)
    assert len(checked) >= 3


def cauchy(gradient, hessian, radius):
    """The decrease of Lemmas 5.2 and 5.4."""
    length = np.linalg.norm(gradient)
    return length / 2 * min(radius, length / (np.linalg.norm(hessian) + 1e-300))
