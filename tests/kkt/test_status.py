import pytest
import torch

from tests.support.classics import CLASSICS, rosenbrock, s
from torch_trustnlp import Status, TrustRegionNLP, minimize

both_paths = pytest.mark.parametrize("matrix_free", [False, True])


def start(*values):
    return torch.tensor(values, dtype=torch.float64)


def test_running():
    x = start(-1.2, 1).requires_grad_()
    optimizer = TrustRegionNLP([x])
    assert (optimizer.result.status, optimizer.result.iterations) == (Status.RUNNING, 0)
    optimizer.step(lambda: rosenbrock(x))
    result = optimizer.result
    assert (result.status, result.success, result.iterations) == (Status.RUNNING, False, 1)
    assert result.objective == rosenbrock(x).item()


@both_paths
def test_converged_meets_the_given_tolerances(matrix_free):
    loose = minimize(**CLASSICS["lens"].arguments(), tol=1e-2, feasibility_tol=1e-2, matrix_free=matrix_free)
    tight = minimize(**CLASSICS["lens"].arguments(), tol=1e-11, feasibility_tol=1e-12, matrix_free=matrix_free)
    assert loose.success
    assert tight.success
    assert loose.iterations < tight.iterations
    assert tight.optimality <= 1e-11
    assert tight.violation <= 1e-12


@both_paths
def test_infeasible_names_the_constraints_in_conflict(matrix_free):
    def fun(x):
        return x @ x, None, {"ceiling": x[0] - 1, "harmless": x[1] - 50, "floor": 3 - x[0]}

    result = minimize(fun, start(0, 1), matrix_free=matrix_free)
    assert (result.status, result.success) == (Status.INFEASIBLE, False)
    assert "g['ceiling']" in result.message
    assert "g['floor']" in result.message
    assert "harmless" not in result.message
    assert result.violation == pytest.approx(1, abs=0.9)


@both_paths
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("fun", "bounds", "culprit"),
    [
        (lambda x: (x.sum(), x @ x + 1, None), {}, "h = 1"),
        (lambda x: (x.sum(), x[0] - 3, x @ x - 1), {}, "g = "),
        (lambda x: (x @ x, s(x.sum() - 1, x.sum() - 2), None), {}, "h[1]"),
        (lambda x: (x @ x, x.sum() - 5, None), {"upper": 1.0}, "bounds on 2"),
        (lambda x: (x @ x, None, x.new_ones(1)), {}, "g[0] = 1"),
    ],
)
def test_infeasible(fun, bounds, culprit, dtype, matrix_free):
    result = minimize(fun, start(0.5, -0.2).to(dtype), **bounds, matrix_free=matrix_free, max_iter=2000)
    assert result.status is Status.INFEASIBLE, result.message
    assert culprit in result.message


@both_paths
@pytest.mark.parametrize(
    "constraint",
    [lambda x: x @ x - 1, lambda x: x[0] * x[1] - 1, lambda x: x.prod() - 1, lambda x: x[0] ** 2 - x[1:] @ x[1:] - 1],
    ids=["maximum", "saddle", "third order", "narrow saddle"],
)
def test_a_stationary_violation_that_is_no_minimum_is_escaped(constraint, matrix_free):
    result = minimize(lambda x: (x @ x, constraint(x), None), start(0, 0, 0), matrix_free=matrix_free)
    assert result.success, result.message
    assert abs(constraint(result.x)) < 1e-8


@pytest.mark.parametrize(
    ("fun", "solution"),
    [
        (lambda x: (-x[0], None, s(x[1] - (1 - x[0]) ** 3, -x[1])), [1, 0]),
        (lambda x: (x[0] + x[1] ** 2, x[0] ** 2, None), [0, 0]),
        (lambda x: (x[0] + x[1], None, x @ x), [0, 0]),
        (lambda x: (x[1], None, s((x[0] - 1) ** 2 + x[1] ** 2 - 1, (x[0] + 1) ** 2 + x[1] ** 2 - 1)), [0, 0]),
    ],
    ids=["cusp", "squared equality", "single point", "touching discs"],
)
def test_fritz_john(fun, solution):
    result = minimize(fun, start(0.5, 0.1))
    assert (result.status, result.success) == (Status.FRITZ_JOHN, False), result.message
    assert result.x.tolist() == pytest.approx(solution, abs=2e-8 ** (1 / 3))  # how far two rows may miss a cusp
    assert result.violation < 1e-8


def test_a_gradient_that_only_shrinks_on_the_way_is_no_fritz_john_point():
    result = minimize(lambda x: ((x - 3).square().sum(), None, x.exp().sum() - 2), start(25, 20))
    assert result.success, result.message
    assert result.x.tolist() == pytest.approx([0, 0], abs=1e-6)


@both_paths
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "fun", [lambda x: (-x.sum(), x[0] - x[1], None), lambda x: -(x @ x), lambda x: (x[0], None, x[0] - x[1])]
)
def test_unbounded(fun, dtype, matrix_free):
    result = minimize(fun, start(1, 2).to(dtype), matrix_free=matrix_free)
    assert (result.status, result.success) == (Status.UNBOUNDED, False), result.message


@pytest.mark.parametrize("matrix_free", [False, True, None])
def test_a_collapsed_radius_is_stalled(matrix_free):
    result = minimize(lambda x: ((x - 0.3).square() - 3 * x.detach()).sum(), start(1.0, 2.7), matrix_free=matrix_free)
    assert (result.status, result.success) == (Status.STALLED, False)
    assert "partly detached" in result.message


@both_paths
def test_huge_curvature_at_a_singularity_is_no_success(matrix_free):
    result = minimize(
        lambda x: x[0] / x.norm() + (x - 1).square().sum() / 10,
        start(-0.1, -0.05),
        tol=1e-5,
        matrix_free=matrix_free,
        max_iter=300,
    )
    x = result.x.requires_grad_()
    (gradient,) = torch.autograd.grad(x[0] / x.norm() + (x - 1).square().sum() / 10, x)
    assert result.success == (gradient.abs().max() < 1e-4)


@both_paths
def test_an_unreachable_tolerance_is_no_success(matrix_free):
    result = minimize(lambda x: (x.exp() - 3 * x + x.sin()).sum(), start(1, 2, 3), tol=1e-30, matrix_free=matrix_free)
    assert result.status is Status.STALLED or result.optimality == 0


@pytest.mark.parametrize("limit", [0, 3])
def test_max_iter(limit):
    result = minimize(rosenbrock, start(-1.2, 1), max_iter=limit)
    assert (result.status, result.iterations, len(result.history)) == (Status.MAX_ITER, limit, limit)
    assert result.objective == rosenbrock(result.x).item()
    assert f"max_iter={limit}" in result.message


def test_max_time():
    result = minimize(rosenbrock, start(-1.2, 1), max_time=0)
    assert (result.status, result.iterations) == (Status.MAX_TIME, 1)


def test_stopped():
    records = []
    result = minimize(rosenbrock, start(-1.2, 1), callback=lambda record: records.append(record) or len(records) == 2)
    assert (result.status, result.iterations, result.history) == (Status.STOPPED, 2, tuple(records))
    assert records[-1].objective == rosenbrock(result.x).item()
