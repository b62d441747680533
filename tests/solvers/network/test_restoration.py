"""Normal steps on their own, from points that make them go wrong."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F

from tests.support.evaluator import evaluator
from torch_trustnlp import TrustRegionNLP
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
    end = restored(lambda x, y: ((100 * x) ** 2 + x - 1, y - 100), [0.0, 0.0], multipliers=(1e5, 0.0))
    assert end == ([0, 0], 1)


@pytest.mark.parametrize("error", [1e-5, 1e-4])
def test_dependent_rows_get_a_step_from_a_metric_with_errors_of_its_own(error):
    matrix = torch.randn(40, 3, dtype=torch.float64) @ torch.randn(3, 50, dtype=torch.float64)
    falls = matrix @ torch.randn(50, dtype=torch.float64)
    rows = StoredRows(np.arange(40), matrix.clone(), np.ones(40), 0, None)
    rows.measure(lambda vectors: vectors + error * torch.randn_like(vectors) * (len(vectors) > 1))
    step = rows.step(falls.numpy(), np.zeros(40), 1e-14)
    assert (falls + matrix @ step).max() < 0.01 * falls.max()


@pytest.mark.parametrize("seed", [3, 5, 6])
def test_a_quota_on_a_confident_classifier_does_not_send_the_weights_far_away(seed):
    """The first moves separate the classes. That leaves the rate no slope, and unbounded steps a loss over 1e5."""
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1))
    x = torch.randn(200, 4)

    def closure():
        logits, decay = model(x)[:, 0], 1e-4 * sum(p.square().sum() for p in model.parameters())
        loss = F.binary_cross_entropy_with_logits(logits, (x[:, 0] + x[:, 1] > 0).float())
        return loss + decay, None, (5 * logits).sigmoid().mean() - 0.3

    result = TrustRegionNLP(model.parameters()).solve(closure, max_iter=8)
    assert result.violation <= 1e-5
    assert result.objective < 1


def test_a_flat_row_is_approached_in_steps_no_longer_than_x():
    """Its linearisation puts the boundary 5,000 away."""
    (x, _), _ = restored(lambda x, y: (x.sigmoid() - 0.5, y - 100), [9.2, 0.0])
    assert -2 < x <= 1e-7
