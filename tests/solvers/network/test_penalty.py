"""How the penalty follows a step's account."""

import numpy as np
import pytest
import torch
from torch import nn

from torch_trustnlp import TrustRegionNLP
from torch_trustnlp.solvers.network.penalty import Account, next_penalty

CHEAP = Account(gain=1.0, last_gain=1.0, loss=0.0, noise=1e-9, ratio=1.0, gained=True)
LONG = 1e6  # a step over which any of these penalties is felt


def test_jitter_lets_the_penalty_fall_and_the_same_residual_raises_it_if_it_persists():
    residuals = np.array([1.0])
    assert next_penalty(1.0, residuals, -residuals, CHEAP, LONG) == 1 / 16
    assert next_penalty(1.0, residuals, residuals, CHEAP, LONG) > 1


def test_residuals_that_shrink_slowly_raise_the_penalty_more_than_those_that_halve():
    """One more update takes back as much in both cases, but nine times as much is to follow in the first."""
    residuals = np.array([0.3])
    assert next_penalty(1.0, residuals, residuals / 0.9, CHEAP, LONG) == pytest.approx((10 * 0.3 * 0.09 / 0.05) ** 0.5)
    assert next_penalty(1.0, residuals, residuals / 0.5, CHEAP, LONG) == pytest.approx((2 * 0.3 * 0.09 / 0.05) ** 0.5)


def test_a_multiplier_that_holds_its_row_inside_stops_the_fall_of_the_penalty():
    """Under a tiny penalty neither the residuals nor the merit function show that such a multiplier is wrong."""
    residuals = np.array([-0.01])
    assert next_penalty(1e-6, residuals, residuals, CHEAP, LONG) < 1e-6
    assert next_penalty(1e-6, residuals, residuals, CHEAP._replace(gap=10.0), LONG) == 1e-6


@pytest.mark.parametrize(("penalty", "expected"), [(16.0, 1.0), (0.1, 0.0125), (0.001, 0.001)])
def test_the_penalty_falls_until_a_step_through_a_limit_would_cost_next_to_nothing(penalty, expected):
    slack = np.zeros(1)
    assert next_penalty(penalty, slack, slack, CHEAP, 2.0) == pytest.approx(expected)


@pytest.mark.parametrize("penalty", [1e-300, 1e-6])
def test_a_penalty_that_is_not_felt_rises_at_once_but_no_further(penalty):
    """A checkpoint of 0.1.0 may hold any penalty above 0."""
    residuals = np.array([2.0])
    assert next_penalty(penalty, residuals, None, CHEAP._replace(loss=0.8), 3.0) == pytest.approx(0.01)
    assert next_penalty(penalty, residuals, None, CHEAP._replace(loss=1e60), 3.0) == pytest.approx(0.0125)


@pytest.mark.parametrize("lr", [1.0, 1e-3])
def test_a_row_that_was_slack_for_long_soon_has_its_multiplier(lr):
    """The last bias moves the mean freely, so the multiplier is twice the distance of the cap from the labels' mean."""
    model = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1))
    x, y = torch.randn(300, 2), torch.randn(300, 1)
    optimizer = TrustRegionNLP(model.parameters(), lr=lr)

    def capped(cap):
        return lambda: (((out := model(x)) - y).square().mean(), None, out.mean() - y.mean() - cap)

    optimizer.solve(capped(9.0), max_iter=20)
    result = optimizer.solve(capped(-0.5), max_iter=12)
    assert result.violation < 1e-5
    assert result.ineq_multipliers.item() == pytest.approx(1.0, rel=0.1)
    assert sum(record.rejected for record in result.history[20:26]) <= 5
