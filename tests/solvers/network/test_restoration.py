"""Normal steps on their own, from points that make them go wrong."""

import numpy as np
import pytest
import torch

from tests.support.evaluator import evaluator
from torch_trustnlp.solvers.network.restoration import Restoration
from torch_trustnlp.solvers.network.rows import StoredRows


def restored(rows, start, multipliers=(0.0, 0.0)):
    """The end of the normal steps on two inequalities, and the evaluations that they took."""
    start, limits = torch.tensor(start, dtype=torch.float64), np.full(2, 1e-8)
    problem = evaluator(lambda x: (-x[0], None, torch.stack(rows(*x))), start)
    normal = Restoration(np.ones(2), limits, limits, samples=None, room=8, extent=1.0)
    end = normal.restore(problem.evaluate(start), None, np.array(multipliers), too_dear=lambda _: False)
    assert normal.holds(end)
    return end.x.tolist(), problem.ledger.counts.evaluations - 1


def test_a_convex_row_ends_inside_after_a_round_that_fell_short():
    """Newton's method would approach 0 from outside, and take seven rounds."""
    (x, _), evaluations = restored(lambda x, y: (x.expm1(), y - 100), [3.0, 0.0])
    assert -2 < x < 0
    assert evaluations <= 4


@pytest.mark.parametrize("slope", [1e-3, 1e-6])
def test_a_flat_row_does_not_leap_to_get_as_far_inside_as_a_steep_one(slope):
    (_, y), _ = restored(lambda x, y: (x.expm1(), slope * y), [3.0, 0.0])
    assert -3 < y <= 0


def test_a_row_with_a_multiplier_is_taken_up_to_its_boundary():
    (x, _), evaluations = restored(lambda x, y: (x - 1, y - 100), [0.0, 0.0], multipliers=(5.0, 0.0))
    assert (x, evaluations) == (pytest.approx(1), 1)


def test_a_feasible_point_is_kept_if_the_way_to_the_boundary_ends_far_beyond_it():
    end = restored(lambda x, y: (x**2 + x / 100 - 1, y - 100), [0.0, 0.0], multipliers=(1e5, 0.0))
    assert end == ([0, 0], 1)


@pytest.mark.parametrize("error", [1e-5, 1e-4])
def test_dependent_rows_get_a_step_from_a_metric_with_errors_of_its_own(error):
    matrix = torch.randn(40, 3, dtype=torch.float64) @ torch.randn(3, 50, dtype=torch.float64)
    falls = matrix @ torch.randn(50, dtype=torch.float64)
    rows = StoredRows(np.arange(40), matrix.clone(), np.ones(40), 0, None)
    rows.measure(lambda vectors: vectors + error * torch.randn_like(vectors) * (len(vectors) > 1))
    step = rows.step(falls.numpy(), np.zeros(40), 1e-14)
    assert (falls + matrix @ step).max() < 0.01 * falls.max()
