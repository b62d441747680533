"""How the penalty follows a step's account, and the normal steps whose cost it answers."""

import numpy as np
import pytest
import torch

from torch_trustnlp.solvers.network.penalty import Account, factor
from torch_trustnlp.solvers.network.rows import StoredRows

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


@pytest.mark.parametrize("error", [1e-5, 1e-4])
def test_dependent_rows_get_a_step_from_a_metric_with_errors_of_its_own(error):
    matrix = torch.randn(40, 3, dtype=torch.float64) @ torch.randn(3, 50, dtype=torch.float64)
    falls = matrix @ torch.randn(50, dtype=torch.float64)
    rows = StoredRows(np.arange(40), matrix.clone(), np.ones(40), 0, None)
    rows.measure(lambda vectors: vectors + error * torch.randn_like(vectors) * (len(vectors) > 1))
    step = rows.step(falls.numpy(), np.zeros(40), 1e-14)
    assert (falls + matrix @ step).max() < 0.01 * falls.max()
