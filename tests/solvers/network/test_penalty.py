"""How the penalty follows a step's account."""

import numpy as np

from torch_trustnlp.solvers.network.penalty import Account, factor

CHEAP = Account(gain=1.0, last_gain=1.0, loss=0.0, noise=1e-9, ratio=1.0, gained=True)


def test_jitter_lets_the_penalty_fall_and_the_same_residual_raises_it_if_it_persists():
    residuals = np.array([1.0])
    assert factor(1.0, residuals, -residuals, CHEAP) == 1 / 16
    assert factor(1.0, residuals, residuals, CHEAP) > 1


def test_a_multiplier_that_holds_its_row_inside_stops_the_fall_of_the_penalty():
    """Under a tiny penalty neither the residuals nor the merit function show that such a multiplier is wrong."""
    residuals = np.array([-0.01])
    assert factor(1e-6, residuals, residuals, CHEAP) < 1
    assert factor(1e-6, residuals, residuals, CHEAP._replace(gap=10.0)) == 1
