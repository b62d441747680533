"""Functions that are not smooth at their solution: on a kink, or beside a bound where they are singular."""

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from tests.support.setups import assert_identical
from torch_trustnlp import TrustRegionNLP, minimize

ROUTES = pytest.mark.parametrize("matrix_free", [None, False, True])


def vector(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype)


def shrunk(x):
    return (x - vector(3, 0.2, -0.1, dtype=x.dtype)).square().sum() / 2 + x.abs().sum(), None, x[0] - 1.5


@ROUTES
@pytest.mark.parametrize(("dtype", "accuracy"), [(torch.float64, 1e-5), (torch.float32, 5e-3)])
def test_a_minimum_on_a_kink(dtype, accuracy, matrix_free):
    result = minimize(shrunk, vector(1, 1, 1, dtype=dtype), matrix_free=matrix_free)
    assert result.success
    assert "kink" in result.message
    assert result.x.tolist() == pytest.approx([1.5, 0, 0], abs=accuracy)
    assert result.ineq_multipliers.item() == pytest.approx(0.5, abs=10 * accuracy)


@ROUTES
def test_a_limit_on_a_sum_of_absolute_values(matrix_free):
    held, gain = torch.full((5,), 0.2, dtype=torch.float64), vector(0.1, 0.2, 0.3, 0.4, 0.5)

    def turnover(w):
        return 0.1 * w @ w - gain @ w, w.sum() - 1, (w - held).abs().sum() - 0.2

    result = minimize(turnover, held, lower=0.0, matrix_free=matrix_free)
    assert result.success
    assert result.x.tolist() == pytest.approx([0.1, 0.2, 0.2, 0.2, 0.3], abs=1e-5)


def test_a_lasso_with_many_zeros():
    a = torch.randn(30, dtype=torch.float64)
    result = minimize(lambda x: (x - a).square().sum() / 2 + x.abs().sum(), torch.ones_like(a))
    assert result.success
    torch.testing.assert_close(result.x, torch.nn.functional.softshrink(a, 1), atol=1e-5, rtol=0)


@pytest.mark.parametrize("size", [8, 15, 40])
def test_a_lasso_takes_a_few_evaluations_for_each_variable(size):
    a, weights = torch.randn(size, dtype=torch.float64), 0.5 + torch.rand(size, dtype=torch.float64)
    result = minimize(lambda x: (x - a).square().sum() / 2 + weights @ x.abs(), torch.randn_like(a))
    assert result.success
    assert result.evaluations < 100 + 20 * size
    torch.testing.assert_close(result.x, a.sign() * (a.abs() - weights).relu(), atol=1e-5, rtol=0)


@pytest.mark.parametrize("second", [-0.05, -0.06])
def test_a_pole_is_no_kink(second):
    """Within 1e-14 of it the slope of 0.2 is lost among terms of 1 / |x|, and autograd may return a gradient of 0."""
    result = minimize(lambda x: x[0] / x.norm() + (x - 1).square().sum() / 10, [-0.1, second], tol=1e-5, max_iter=160)
    assert result.x.norm() < 1e-4
    assert not result.success or result.x.norm() < 1e-14
    assert "minimum on a kink" not in result.message


def test_hundreds_of_absolute_values_at_once():
    x, noise = torch.randn(400, 12, dtype=torch.float64), torch.randn(400, dtype=torch.float64)
    dual = linprog(-noise.numpy(), A_eq=x.T.numpy(), b_eq=[0] * 12, bounds=(-1, 1))
    result = minimize(lambda w: (x @ (w - 1) - noise).abs().sum(), 0 * x[0], max_iter=150)
    assert result.success
    assert result.objective == pytest.approx(-dual.fun, rel=1e-8)


def test_a_largest_eigenvalue_that_is_repeated_at_the_solution():
    """The problem is convex and symmetric in the entries of d, so it is solved at d = 0, where three meet."""
    result = minimize(lambda d: (torch.linalg.eigvalsh(d.diag() - 1)[-1], d.sum(), None), vector(1, -2, 0.5, 3))
    assert result.success
    assert result.x.tolist() == pytest.approx([0] * 4, abs=1e-5)


def test_singular_values_that_meet_at_the_solution():
    left, right = torch.linalg.qr(torch.randn(2, 3, 3, dtype=torch.float64)).Q
    a = left * vector(3, 2.5, 0.5) @ right
    result = minimize(lambda m: (m - a).square().sum() / 2 + 2 * torch.linalg.svdvals(m)[0], a)
    assert result.success
    torch.testing.assert_close(result.x, left * vector(1.75, 1.75, 0.5) @ right, atol=1e-5, rtol=0)


def test_a_kink_on_the_way_to_a_smooth_minimum():
    result = minimize(lambda x: 500 * (x[1] - x[0]).relu() + (x[0] - 4) ** 2 + 9 * (x[1] - 3) ** 2, vector(-9, -9.5))
    assert result.success
    assert result.x.tolist() == pytest.approx([4, 3], abs=1e-6)


@pytest.mark.parametrize("kind", ["max", "sum"])
def test_piecewise_linear_fits_agree_with_a_linear_program(kind):
    A, b = torch.randn(25, 4, dtype=torch.float64), torch.randn(25, dtype=torch.float64)
    slack = np.ones((25, 1)) if kind == "max" else np.eye(25)
    cost, rows = np.r_[np.zeros(4), np.ones(slack.shape[1])], np.block([[A.numpy(), -slack], [-A.numpy(), -slack]])
    expected = linprog(cost, rows, np.r_[b, -b], bounds=(None, None)).fun
    result = minimize(lambda x: getattr((A @ x - b).abs(), kind)(), torch.zeros(4, dtype=torch.float64))
    assert result.success
    assert result.objective == pytest.approx(expected, rel=1e-6)


def test_a_kink_on_a_curved_equality():
    a = vector(2, 0.1, -1.5)
    result = minimize(lambda x: (x.abs().sum() / 2 - a @ x, x @ x - 1, None), vector(0.5, 0.5, 0.5))
    assert result.success
    torch.testing.assert_close(result.x, torch.nn.functional.normalize(vector(1.5, 0, -1), dim=0), atol=1e-5, rtol=0)


@ROUTES
@pytest.mark.parametrize(
    ("fun", "least"),
    [
        (lambda x: x @ x - x.abs().sum(), -0.5),  # a maximum, where autograd's gradient is zero
        (lambda x: x @ x - x[0].relu() + x[1].abs(), -0.25),
        (lambda x: 5 * (x[0] - x[1]).abs() + (x.sum() - 2) ** 2, 0.0),  # no single variable can go down
    ],
)
def test_a_kink_that_is_no_minimum_is_left(fun, least, matrix_free):
    result = minimize(fun, vector(0, 0), matrix_free=matrix_free)
    assert result.success
    assert result.objective == pytest.approx(least, abs=1e-5)


def test_bundle_steps_resume_from_a_checkpoint():
    def run(interrupt):
        x = vector(1, 1, 1).requires_grad_()
        optimizer, kinds = TrustRegionNLP([x], matrix_free=False), set()
        while not optimizer.result.success:
            optimizer.step(lambda: shrunk(x))
            saved = optimizer.state_dict()
            kinds.add(saved["run"]["state"]["kind"])
            if interrupt:
                optimizer = TrustRegionNLP([x])
                optimizer.load_state_dict(saved)
        assert "kinks" in kinds
        return x.detach(), saved

    assert_identical(run(False), run(True))


@pytest.mark.parametrize(("size", "moment", "matrix_free"), [(20, 40, None), (20, 45, True), (400, 40, None)])
def test_maximum_entropy_beside_the_bound_at_zero(size, moment, matrix_free):
    """Matrix-free steps get the milder case: they are not reliable once some p is below about 1e-8."""
    k = torch.linspace(0, 19, size, dtype=torch.float64)

    def negative_entropy(p):
        return (p * p.log()).sum(), [p.sum() - 1, p @ k - 6, p @ k**2 - moment], None

    result = minimize(negative_entropy, torch.full_like(k, 1 / size), lower=0.0, matrix_free=matrix_free, max_iter=999)
    assert result.success, result.message
    one, first, second = result.eq_multipliers
    torch.testing.assert_close(result.x, (-1 - one - first * k - second * k**2).exp(), atol=1e-6, rtol=0)
    assert (size, moment) != (20, 40) or result.objective == pytest.approx(-2.1115621, abs=1e-5)


@ROUTES
def test_square_roots_beside_their_bound(matrix_free):
    """The second solution is on the bound, where the slope is infinite."""
    weights = vector(1, 0.1, 0.01, 0.001)
    result = minimize(
        lambda x: (-weights @ x.sqrt(), x.sum() - 1, None), weights * 0 + 0.25, lower=0.0, matrix_free=matrix_free
    )
    assert result.success
    torch.testing.assert_close(result.x, weights**2 / weights.square().sum(), atol=1e-6, rtol=0)
    result = minimize(lambda x: x[0].sqrt() + (x[1] - 1) ** 2, vector(1, 0), lower=0.0, matrix_free=matrix_free)
    assert result.success
    assert result.x.tolist() == pytest.approx([0, 1], abs=1e-5)
