"""A verdict does not depend on the units of any variable, row or term. A run may fail, but never misreports."""

import math

import pytest
import torch

from torch_trustnlp import Status, minimize

ROUTES = pytest.mark.parametrize("matrix_free", [False, True])


def vector(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype)


@ROUTES
@pytest.mark.parametrize(("dtype", "price"), [(torch.float32, 1e5), (torch.float32, 1e12), (torch.float64, 1e10)])
@pytest.mark.parametrize("holder", ["bound", "inequality", "equality"])
def test_a_large_gradient_that_is_held_hides_no_other(holder, dtype, price, matrix_free):
    def fun(v):
        return (
            (v[0] - 2) ** 2 + price * v[1],
            v[1] if holder == "equality" else None,
            -v[1] if holder == "inequality" else None,
        )

    lower = 0.0 if holder == "bound" else None
    result = minimize(fun, vector(5, 0, dtype=dtype), lower=lower, matrix_free=matrix_free, max_iter=60)
    assert result.success or (matrix_free and holder != "bound") or price > 1e10
    assert not result.success or result.x[0].item() == pytest.approx(2, abs=1e-2)


@ROUTES
def test_a_steep_term_hides_no_gentle_one_in_the_same_entries(matrix_free):
    def fun(v):
        return 1e10 * (v[0] + v[1]) + (v[0] - v[1] - 2) ** 2, None, -v[0] - v[1]

    result = minimize(fun, vector(3, -3), matrix_free=matrix_free, max_iter=60)
    assert result.success or matrix_free
    assert not result.success or result.x.tolist() == pytest.approx([1, -1], abs=1e-3)


def test_a_circuit_in_si_units():
    """A resistor in series with a coil, and a capacitor across both."""
    truth, omega = vector(8.0, 2e-6, 3e-9), torch.logspace(6, 8, 30, dtype=torch.float64)

    def impedance(v):
        return 1 / (1 / torch.complex(v[0].expand(30), omega * v[1]) + 1j * omega * v[2])

    def misfit(v):
        return (impedance(v).abs().log() - impedance(truth).abs().log()).square().sum()

    result = minimize(misfit, vector(5.0, 1.5e-6, 2e-9), lower=vector(0.1, 1e-8, 1e-11), upper=vector(100, 1e-3, 1e-6))
    assert result.success
    torch.testing.assert_close(result.x, truth, rtol=1e-5, atol=0)


def planted(seed, dtype):
    """A strictly convex problem with a known solution, in random units that span 20 orders of magnitude.

    Its two halves share no variable, so each may be a term in units of its own.
    """
    random = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(*shape, generator=random, dtype=torch.float64)

    def units(*shape, used):
        return 10 ** ((20 * torch.rand(*shape, generator=random, dtype=torch.float64) - 10) * used)

    solution, start, rows = 1 + normal(2, 4).abs(), 1 + normal(2, 4).abs(), normal(2, 3, 4)
    prices = 1 + normal(2, 3).abs() * vector(1, 1, 0) - vector(0, 0, 1)  # the last row is inactive
    slope = -(prices[:, :, None] * rows).sum(1) + vector(0, 0, 0, 1)  # the last variable is on its bound
    lower = torch.where(vector(0, 0, 0, 1) > 0, solution, -torch.inf)
    kinds = 1 + seed % 7
    by_variable, by_row, by_term = (
        units(2, 4, used=kinds & 1),
        units(2, 3, used=kinds >> 1 & 1),
        units(2, used=kinds >> 2),
    )

    def fun(x):
        d = x / by_variable.to(dtype) - solution.to(dtype)
        terms = (slope.to(dtype) * d + d.square() + d**4 / 10).sum(1)
        values = (rows.to(dtype) @ d[:, :, None])[..., 0]
        g = values[:, 1:] + d.square().sum(1, keepdim=True) / 4 - vector(0, 1, dtype=dtype)
        return by_term.to(dtype) @ terms, by_row[:, 0].to(dtype) * values[:, 0], by_row[:, 1:].to(dtype) * g

    return (
        fun,
        (start * by_variable).to(dtype),
        (lower * by_variable).to(dtype),
        lambda x: (x / by_variable - solution).abs().max(),
    )


@pytest.mark.parametrize(("matrix_free", "share"), [(False, 0.75), (True, 0.4)])
@pytest.mark.parametrize(("dtype", "accuracy"), [(torch.float64, 1e-3), (torch.float32, 3e-2)])
def test_no_wrong_verdict_in_any_units(dtype, accuracy, matrix_free, share, sweep):
    """Units of rows alone never prevent a success. Those of variables may, above all in matrix-free steps."""
    seeds = 7 if matrix_free else 42 if sweep else 21
    successes, budget = 0, math.inf if sweep else 600
    for seed in range(seeds):
        fun, start, lower, error = planted(seed, dtype)
        limits = {"max_iter": 30 if matrix_free else 60, "callback": lambda record: record.evaluations > budget}
        result = minimize(fun, start, lower=lower, matrix_free=matrix_free, **limits)
        assert result.status not in (Status.INFEASIBLE, Status.UNBOUNDED), seed
        assert not result.success or error(result.x) < accuracy, seed
        assert result.success or seed % 7 != 1, seed
        successes += result.success
    assert successes >= share * seeds


@ROUTES
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_a_row_in_a_variable_of_extreme_units_is_met(unit, matrix_free):
    result = minimize(
        lambda v: ((v[0] - 1) ** 2, v[1] / unit - 1, None), vector(0, 0), matrix_free=matrix_free, max_iter=200
    )
    assert result.success, result.message
    assert result.x.tolist() == pytest.approx([1, unit], rel=1e-4, abs=0)


@ROUTES
def test_a_tiny_violation_counts_where_the_variables_are_tiny(matrix_free):
    result = minimize(lambda v: (v @ v, None, 1e-12 - v[0]), vector(0, 0), matrix_free=matrix_free, max_iter=60)
    assert not result.success or result.x[0].item() == pytest.approx(1e-12, rel=1e-3, abs=0)
    assert result.success or matrix_free
