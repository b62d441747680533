"""Which solver takes a problem, and when another takes over."""

import pytest
import torch

from tests.support.setups import Fit
from torch_trustnlp import TrustNLPWarning, minimize


def test_a_forced_route_that_cannot_fit_is_refused_with_the_sizes():
    with pytest.raises(ValueError, match=r"20,000 parameters.*memory_budget is 1,073,741,824"):
        minimize(lambda x: x.sum().exp(), torch.zeros(20_000), matrix_free=False)


def test_factors_beyond_the_memory_budget_are_not_made():
    size = 3000
    partners, a = torch.stack([torch.randperm(size) for _ in range(2)]), torch.randn(size, dtype=torch.float64)

    def coupled(x):
        return (x - a).square().sum() + (x - x[partners]).square().sum()

    assert minimize(coupled, 0 * a, max_iter=0).route == "sparse"
    result = minimize(coupled, 0 * a, memory_budget=2**20)
    assert (result.route, result.success) == ("matrix-free", True)


def test_auto_follows_sizes_and_declarations():
    def first(fit, closure=None):
        fit.optimizer.step(closure or fit.closure)
        return fit.optimizer.result.matrix_free, fit.optimizer.result.hessian

    assert first(Fit("dense")) == (False, "exact")
    assert first(Fit("dense", width=80)) == (True, "gauss-newton")
    assert first(Fit("dense", width=80, memory_budget=10**4)) == (True, "quasi-newton")
    fit = Fit("dense", width=80)
    assert first(fit, lambda: fit.model(fit.inputs).square().mean()) == (True, "quasi-newton")


def test_gauss_newton_without_residuals_says_so():
    with pytest.warns(TrustNLPWarning, match="mean_square"):
        result = minimize(lambda x: x @ x, [1.0], hessian="gauss-newton")
    assert (result.success, result.hessian) == (True, "exact")
