"""Mid-size problems: exact steps from sparse factors, and from dense ones where those fill in."""

import math
import time

import pytest
import torch

from tests.support.setups import assert_identical
from torch_trustnlp import Status, TrustRegionNLP, minimize
from torch_trustnlp.linalg.saddle import SparseSaddle


def effort(x):
    half = len(x) // 2
    place, force, dt = x[:half], x[half : 2 * half], 1 / half
    bend = (place[2:] - 2 * place[1:-1] + place[:-2]) / dt**2 + place[1:-1].sin() - force[1:-1]
    return dt * x[half:].square().sum(), [bend, place[:2], place[-2:] - 1], None


def solved(*arguments, route="sparse", **options):
    result = minimize(*arguments, **options)
    assert (result.route, result.status) == (route, Status.CONVERGED), result.message
    assert f"({route}," in str(result)
    return result


@pytest.mark.parametrize("size", [200, 205, 4000])
def test_a_control_problem_takes_the_same_few_steps_at_any_size(size, device):
    result = solved(effort, torch.zeros(size, dtype=torch.float64, device=device))
    assert result.iterations <= 12
    assert result.hessian_products < 500
    assert not result.matrix_free


@pytest.mark.parametrize(("dtype", "accuracy"), [(torch.float64, 1e-7), (torch.float32, 2e-3)])
def test_thousands_of_bounds_and_inequalities_with_their_multipliers(dtype, accuracy):
    a = 2 * torch.randn(2, 1500, dtype=dtype)
    a = a + 0.1 * (a - a.clamp(-1, 1)).sign()
    upper = torch.tensor([[1.0], [math.inf]])
    result = solved(lambda x: ((x - a).square().sum() / 2, None, x[1].square() - 1), 0 * a, lower=-upper, upper=upper)
    close = {"atol": 100 * accuracy, "rtol": 0}
    torch.testing.assert_close(result.x, a.clamp(-1, 1), **close)
    torch.testing.assert_close(result.ineq_multipliers, (a[1].abs() - 1).clamp(min=0) / 2, **close)
    torch.testing.assert_close(result.upper_multipliers[0], (a[0] - 1).clamp(min=0), **close)


def test_duplicated_rows_and_an_indefinite_hessian():
    a = torch.randn(200, 2, dtype=torch.float64)

    def fun(x):
        rows = x.square().sum(1) - 1
        return -(a * x).sum() - 3 * x.square().sum(), [rows, 2 * rows], None

    result = solved(fun, torch.randn_like(a))
    torch.testing.assert_close(result.x, a / a.norm(dim=1, keepdim=True), atol=1e-6, rtol=0)


def test_infeasible_and_unbounded_problems_are_told():
    start = torch.randn(300, dtype=torch.float64)
    result = minimize(lambda x: (x @ x, x.diff(), {"low": x[0] + 1, "high": 1 - x[-1]}), start)
    assert (result.route, result.status) == ("sparse", Status.INFEASIBLE)
    result = minimize(lambda x: (x.sum(), x.diff(), None), start)
    assert (result.route, result.status) == ("sparse", Status.UNBOUNDED)


def test_a_dense_problem_of_mid_size_takes_exact_steps():
    A = torch.randn(320, 300, dtype=torch.float64) * torch.logspace(0, 2, 300)
    planted = torch.randn(300, dtype=torch.float64).clamp(min=0)
    slope = (planted == 0).double() + 0.5

    def fun(x):
        return (A @ (x - planted)).square().sum() + slope @ x, (x - planted).sum(), None

    result = solved(fun, torch.ones_like(planted), lower=0.0, route="dense")
    torch.testing.assert_close(result.x, planted, atol=1e-6, rtol=0)


def test_derivatives_that_fill_in_move_the_run_to_another_route():
    def fun(x):
        return (x - 3).square().sum() + (x.mean() - 1).relu() ** 3 * len(x)

    result = solved(fun, torch.zeros(250, dtype=torch.float64), route="dense")
    assert result.x.mean().item() == pytest.approx(1 + (math.sqrt(13) - 1) / 3)


def test_a_run_that_products_cannot_finish_goes_on_by_exact_steps(monkeypatch):
    monkeypatch.setattr("torch_trustnlp.solvers.selection.CHEAP_HESSIAN", 0)
    monkeypatch.setattr("torch_trustnlp.solvers.network.progress.PATIENCE", 0)
    A = torch.randn(210, 210, dtype=torch.float64)
    result = solved(lambda x: (A @ (x - 1)).square().sum(), torch.zeros(210, dtype=torch.float64), route="dense")
    torch.testing.assert_close(result.x, torch.ones_like(result.x), atol=1e-5, rtol=0)


def test_the_time_limit_is_looked_at_inside_a_step(monkeypatch):
    """The clock jumps an hour at the first factorisation of the first step's subproblem."""
    clock, factorise, calls = time.perf_counter, SparseSaddle.factorise, []
    monkeypatch.setattr(SparseSaddle, "factorise", lambda *given: calls.append(1) or factorise(*given))
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + 3600 * (len(calls) > 1))
    result = minimize(effort, torch.zeros(600, dtype=torch.float64), max_time=60)
    assert (result.status, result.iterations, len(calls)) == (Status.MAX_TIME, 0, 2)


def test_a_sparse_run_resumes_bit_for_bit(tmp_path):
    whole = minimize(effort, torch.zeros(300, dtype=torch.float64), lower=-5.0)
    x = torch.zeros(300, dtype=torch.float64, requires_grad=True)
    optimizer = TrustRegionNLP([x], lower=-5.0)
    while not optimizer.result.success:
        optimizer.step(lambda: effort(x))
        torch.save(optimizer.state_dict(), tmp_path / "run.pt")
        optimizer = TrustRegionNLP([x])
        optimizer.load_state_dict(torch.load(tmp_path / "run.pt", weights_only=True))
    assert_identical(x.detach(), whole.x)


def test_second_differences_with_huge_multipliers_are_no_fritz_john_point():
    """The concave majorant of a parabola's ends. Its multipliers are n² times the objective's gradient."""
    t = torch.linspace(0, 1, 3000, dtype=torch.float64)
    result = solved(lambda x: (x.mean() + (x - t * t).square().mean(), x[[0, -1]] - t[[0, -1]], x.diff(n=2)), t * t)
    torch.testing.assert_close(result.x, t, atol=1e-6, rtol=0)
