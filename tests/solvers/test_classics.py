import pytest
import torch

from tests.support.classics import CLASSICS
from torch_trustnlp import Status, minimize


def assert_solves(result, problem, accuracy):
    assert result.status is Status.CONVERGED, result.message
    pairs = [
        (result.x * result.x.sum().sign() if problem.even else result.x, problem.x),
        (result.eq_multipliers, problem.eq),
        (result.ineq_multipliers, problem.ineq),
        (result.lower_multipliers, problem.at_lower),
        (result.upper_multipliers, problem.at_upper),
    ]
    for found, expected in pairs:
        if expected is not None:
            assert found.reshape(-1).tolist() == pytest.approx(expected, abs=accuracy, rel=accuracy)


@pytest.mark.parametrize("name", CLASSICS)
@pytest.mark.parametrize("matrix_free", [False, True])
@pytest.mark.parametrize(("dtype", "accuracy"), [(torch.float64, 1e-5), (torch.float32, 5e-3)])
def test_primal_and_dual_solution(name, matrix_free, dtype, accuracy, device):
    result = minimize(**CLASSICS[name].arguments(device, dtype), matrix_free=matrix_free, max_iter=1000)
    assert_solves(result, CLASSICS[name], accuracy)
    assert (result.matrix_free, result.x.dtype, result.x.device.type) == (matrix_free, dtype, device.type)


@pytest.mark.parametrize("name", CLASSICS)
@pytest.mark.parametrize(("matrix_free", "hessian"), [(False, "quasi-newton"), (True, "exact")])
def test_other_curvature(name, matrix_free, hessian, device):
    result = minimize(**CLASSICS[name].arguments(device), matrix_free=matrix_free, hessian=hessian, max_iter=1000)
    assert_solves(result, CLASSICS[name], 1e-5)
    assert result.hessian == hessian
    assert hessian == "exact" or result.hessian_products == 0


@pytest.mark.parametrize("name", ["linear on a circle", "parabola and line", "both kinds", "rosenbrock", "inactive"])
@pytest.mark.parametrize(("objective_unit", "row_unit"), [(1e-9, 1e7), (1e9, 1e-7), (1e-6, 1e-10), (1e8, 1e8)])
@pytest.mark.parametrize("matrix_free", [False, True])
@pytest.mark.parametrize(("dtype", "accuracy"), [(torch.float64, 1e-5), (torch.float32, 1e-2)])
def test_units_do_not_matter(name, objective_unit, row_unit, matrix_free, dtype, accuracy):
    problem = CLASSICS[name]

    def rescaled(x):
        values = problem.fun(x)
        f, h, g = values if isinstance(values, tuple) else (values, None, None)
        return objective_unit * f, *(None if rows is None else row_unit * rows for rows in (h, g))

    result = minimize(rescaled, torch.tensor(problem.start, dtype=dtype), matrix_free=matrix_free, max_iter=1000)
    assert result.success, result.message
    assert result.x.tolist() == pytest.approx(problem.x, abs=accuracy)


@pytest.mark.parametrize("name", [name for name, p in CLASSICS.items() if (p.lower, p.upper) != (None, None)])
@pytest.mark.parametrize("matrix_free", [False, True])
def test_closure_is_never_called_outside_the_bounds(name, matrix_free):
    arguments, seen = CLASSICS[name].arguments(), []
    minimize(
        **{**arguments, "fun": lambda x: seen.append(x.detach().clone()) or arguments["fun"](x)},
        matrix_free=matrix_free,
    )
    points = torch.stack(seen)
    assert torch.equal(points, points.clamp(arguments["lower"], arguments["upper"]))


@pytest.mark.parametrize("name", ["maratos", "lens", "simplex", "rosenbrock"])
@pytest.mark.parametrize("matrix_free", [False, True])
def test_a_solution_is_recognised_as_one(name, matrix_free):
    arguments = CLASSICS[name].arguments()
    first = minimize(**arguments)
    again = minimize(**{**arguments, "x0": first.x}, matrix_free=matrix_free)
    assert_solves(again, CLASSICS[name], 1e-5)
    assert matrix_free or again.iterations <= 1


def test_newton_converges_quadratically_on_the_maratos_example():
    assert minimize(**CLASSICS["maratos"].arguments()).iterations <= 5
