"""Which solver takes a problem, and when another takes over."""

import math

import pytest
import torch
from torch import nn

from tests.support.setups import Fit
from torch_trustnlp import TrustNLPWarning, TrustRegionNLP, minimize
from torch_trustnlp.solvers.network import progress, recovery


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


def test_hidden_layers_leave_exact_steps_sooner_than_a_linear_model():
    def route(*layers):
        model = nn.Sequential(*layers)
        x = torch.randn(30, layers[0].in_features)
        optimizer = TrustRegionNLP(model.parameters())
        optimizer.step(lambda: (model(x).cosh().mean(), None, 1 - model(x).mean()))
        return optimizer.result.route

    assert route(nn.Linear(150, 1)) == "dense"
    assert route(nn.Linear(2, 24), nn.Tanh(), nn.Linear(24, 1)) == "dense"
    assert route(nn.Linear(2, 25), nn.Tanh(), nn.Linear(25, 1)) == "matrix-free"


@pytest.mark.parametrize(("width", "route"), [(30, "dense"), (60, "matrix-free")])
def test_exact_steps_finish_a_small_network_that_has_stopped_improving(monkeypatch, width, route):
    monkeypatch.setattr(progress, "LEAST_STRETCH", 0)
    monkeypatch.setattr(progress, "SLOW", math.inf)
    monkeypatch.setattr(recovery, "may_switch", lambda *_: False)
    model, x = nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, 1)), torch.randn(300, 2)

    def closure():
        return (model(x)[:, 0] - (3 * x[:, 0]).sin() * x[:, 1]).cosh().mean(), None, model(x).mean() - 1

    optimizer = TrustRegionNLP(model.parameters())
    result = optimizer.solve(closure, max_iter=60, callback=lambda _: optimizer.result.route == "dense")
    assert result.iterations < 60
    assert result.route == route
