"""Large problems on the matrix-free route, with solutions in closed form."""

import gc

import pytest
import torch

from torch_trustnlp import TrustRegionNLP, minimize

DTYPES = pytest.mark.parametrize(("dtype", "accuracy"), [(torch.float64, 1e-6), (torch.float32, 2e-3)])


def solved(*arguments, **options):
    result = minimize(*arguments, matrix_free=True, **options)
    assert result.matrix_free
    assert result.success, result.message
    return result


@DTYPES
def test_nearest_point_on_a_sphere(dtype, accuracy, device):
    a = torch.randn(20_000, dtype=dtype, device=device) / 30
    result = solved(lambda x: ((x - a).square().sum(), x @ x - 1, None), torch.zeros_like(a))
    assert (result.x - a / a.norm()).norm() < accuracy
    assert result.eq_multipliers.item() == pytest.approx(a.norm().item() - 1, rel=accuracy)


@DTYPES
def test_projection_on_the_simplex(dtype, accuracy, device):
    a = torch.randn(3000, dtype=dtype, device=device)
    result = solved(lambda x: ((x - a).square().sum() / 2, x.sum() - 1, None), torch.zeros_like(a), lower=0.0)
    threshold = ((a.sort(descending=True).values.cumsum(0) - 1) / torch.arange(1, 3001, device=device)).max()
    torch.testing.assert_close(result.x, (a - threshold).clamp(min=0), atol=accuracy, rtol=0)
    torch.testing.assert_close(result.lower_multipliers, (threshold - a).clamp(min=0), atol=accuracy, rtol=0)


@DTYPES
def test_tens_of_thousands_of_inequalities_change_sides_together(dtype, accuracy, device):
    a = torch.randn(20_000, dtype=dtype, device=device)
    result = solved(lambda x: ((x - a).square().sum() / 2, None, x.square() - 1), -a.clamp(-2, 2))
    torch.testing.assert_close(result.x, a.clamp(-1, 1), atol=accuracy, rtol=0)
    assert result.gradients < 2000  # far fewer than there are active rows


@DTYPES
def test_thousands_of_dependent_equalities(dtype, accuracy, device):
    a = torch.randn(100, 50, dtype=dtype, device=device) / 10
    identity = torch.eye(50, dtype=dtype, device=device)
    result = solved(lambda w: ((w - a).square().sum(), w.T @ w - identity, None), a)
    left, _, right = torch.linalg.svd(a, full_matrices=False)
    torch.testing.assert_close(result.x, left @ right, atol=accuracy, rtol=0)


def test_ill_conditioned_objective_with_rows_in_mixed_units():
    weights, a = torch.logspace(0, 3, 1000, dtype=torch.float64), torch.randn(1000, dtype=torch.float64)
    A, units = torch.randn(30, 1000, dtype=torch.float64), torch.logspace(-4, 4, 30, dtype=torch.float64)
    result = solved(lambda x: (weights @ (x - a).square() / 2, units * (A @ x), None), torch.zeros_like(a))
    multipliers = torch.linalg.solve(A / weights @ A.T, A @ a)
    torch.testing.assert_close(result.x, a - multipliers @ A / weights, atol=1e-5, rtol=0)
    torch.testing.assert_close(result.eq_multipliers * units, multipliers, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("kind", ["equality", "inequality"])
def test_a_new_optimizer_stays_near_a_solution_that_it_starts_at(kind):
    a = 3 * torch.randn(40, 50, dtype=torch.float64)
    solution = a / a.norm(dim=1, keepdim=True)

    def fun(x):
        rows = x.square().sum(1) - 1
        return (x - a).square().sum(), *((rows, None) if kind == "equality" else (None, rows))

    result = solved(fun, solution + 1e-4 * torch.randn_like(a))
    assert max(record.violation for record in result.history) < 1e-2
    torch.testing.assert_close(result.x, solution, atol=1e-6, rtol=0)


def test_auto_hands_over_to_exact_curvature_when_progress_is_slow():
    def chain(x):
        return 1 + 1e4 * (x[1:] - x[:-1]).square().sum() + (x[0] - 1) ** 2 + (x[-1] + 1) ** 2

    result = solved(chain, torch.zeros(600, dtype=torch.float64))
    assert result.history[0].hessian == "quasi-newton"
    assert "exact" in {record.hessian for record in result.history}


def test_a_quasi_newton_move_costs_about_one_evaluation_and_one_gradient():
    weights = torch.logspace(0, 4, 5000, dtype=torch.float64)
    result = minimize(
        lambda x: (weights @ x.square(), None, 1 - x[:100].mean()), weights**0, matrix_free=True, max_iter=8
    )
    assert result.gradients + result.jacobian_products < 1.5 * result.evaluations < 30 * result.iterations


def test_a_hundred_active_rows_cost_fewer_than_four_passes_for_each_point_tried():
    weights = torch.logspace(0, 4, 5000, dtype=torch.float64)
    result = solved(lambda x: (weights @ x.square(), None, 1 - x[:100]), weights**0, max_iter=50)
    assert result.evaluations + result.gradients + result.jacobian_products < 4 * result.evaluations


@pytest.mark.parametrize("hessian", ["quasi-newton", "exact"])
@pytest.mark.parametrize("limit", [100, 20])
def test_max_vectors(limit, hessian):
    size, counts = 50_003, []
    x, a = torch.zeros(size, requires_grad=True), torch.randn(size)

    def count():
        storages = {
            t.untyped_storage().data_ptr(): t.untyped_storage().nbytes()
            for t in gc.get_objects()
            if type(t) is torch.Tensor
        }
        return sum(nbytes / (4 * size) for nbytes in storages.values() if nbytes % size == 0)

    def closure():
        if optimizer.result.iterations == 2 and len(counts) < 6:
            counts.append(count())
        return (x - a).cosh().sum() + 30 * (x[1:] - x[:-1]).square().sum(), None, x @ x - 100

    gc.collect()
    optimizer, baseline = TrustRegionNLP([x], max_vectors=limit, hessian=hessian, matrix_free=True), count()
    optimizer.solve(closure, max_iter=3)
    assert limit / 2 < max(counts) - baseline <= limit + 6 * (limit < 30)
