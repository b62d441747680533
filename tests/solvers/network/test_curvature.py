"""How `hessian="auto"` takes turns between curvatures."""

import itertools
import math

import torch

from tests.support.setups import Fit
from torch_trustnlp import mean_square, minimize, per_sample
from torch_trustnlp.solvers.network import progress


def test_auto_tries_exact_products_before_it_gives_gauss_newton_up():
    fit = Fit("dense", width=80, lower=None, upper=None)
    history = fit.optimizer.solve(fit.closure, max_iter=150).history
    turns = [name for name, _ in itertools.groupby(record.hessian for record in history)]
    assert turns[:2] == ["gauss-newton", "exact"]
    assert "quasi-newton" not in turns


def test_off_a_network_gauss_newton_gets_another_turn_after_exact_products(monkeypatch):
    """A sum of exponentials is slow to fit, and here any short stretch counts as slow."""
    monkeypatch.setattr(progress, "LEAST_STRETCH", 5)
    monkeypatch.setattr(progress, "SLOW", math.inf)
    times, rates = torch.linspace(0, 3, 40, dtype=torch.float64), torch.arange(1.0, 7.0, dtype=torch.float64)

    def misfit(x):
        return mean_square(per_sample(lambda t: (x[0] * (-x[1] * t).exp()).sum() - (3 * t).cos(), times))

    history = minimize(misfit, torch.stack([rates**0, rates]), matrix_free=True, max_iter=40).history
    turns = [name for name, _ in itertools.groupby(record.hessian for record in history)]
    assert turns[:3] == ["gauss-newton", "exact", "gauss-newton"]
    assert "quasi-newton" not in turns
