"""Convex problems built around a chosen KKT point, which is then the only solution."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_trustnlp import minimize


def planted(seed, variables, equalities, active, inactive, bounded):
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    solution, root = normal(variables), normal(variables, variables) / variables**0.5
    A, G = normal(equalities, variables), normal(active + inactive, variables)
    lam, mu = normal(equalities), torch.cat([normal(active).abs() + 0.1, torch.zeros(inactive)])
    slack = torch.cat([torch.zeros(active), normal(inactive).abs() + 0.1])
    nu = torch.cat([normal(bounded).abs() + 0.1, torch.zeros(variables - bounded)])
    lower = torch.where(nu > 0, solution, solution - 5)
    bend, slope = normal(active + inactive).abs() / variables, nu - lam @ A - mu @ G

    def fun(x):
        d = x - solution
        f = slope @ d + (root @ d).square().sum() / 2 + d.square().sum() / 2 + d.pow(4).sum() / 10
        return f, A @ d, G @ d + bend * (d @ d) - slack

    return fun, solution + 2 * normal(variables), lower, (solution, lam, mu, nu)


def check(matrix_free, *sizes):
    fun, start, lower, expected = planted(*sizes)
    result = minimize(fun, start, lower=lower, matrix_free=matrix_free, max_iter=3000)
    assert result.success, result.message
    found = result.x, result.eq_multipliers, result.ineq_multipliers, result.lower_multipliers
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


counts = st.integers(0, 4)


@given(st.integers(0, 10**6), counts, counts, counts, st.integers(0, 12), counts)
@settings(max_examples=60)
def test_dense(seed, spare, equalities, active, inactive, bounded):
    check(False, seed, max(1, spare + equalities + active + bounded), equalities, active, inactive, bounded)


@given(st.integers(0, 10**6), st.integers(20, 60), counts, counts, st.integers(0, 40), counts)
@settings(max_examples=12)
def test_matrix_free(seed, variables, equalities, active, inactive, bounded):
    check(True, seed, variables, equalities, active, inactive, bounded)


@pytest.mark.parametrize("sizes", [(1, 400, 30, 30, 2000, 50), (2, 12, 2, 3, 3000, 1)])
def test_many_rows_on_the_automatic_path(sizes):
    check(None, *sizes)
