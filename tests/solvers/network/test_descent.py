"""What a quasi-Newton move does after a rejected trial."""

from unittest.mock import patch

import numpy as np
import pytest
import torch

from tests.support.evaluator import evaluator
from torch_trustnlp.linalg.kronecker import Whitening
from torch_trustnlp.linalg.secants import Secants
from torch_trustnlp.solvers.network.descent import descend
from torch_trustnlp.solvers.network.merit import PointMerit
from torch_trustnlp.solvers.network.metric import Metric
from torch_trustnlp.solvers.network.models import QuasiNewton
from torch_trustnlp.solvers.shared.merit import Merit


def one_move(stiffness, *, scaled=True, layered=True):
    """The steps that were tried, the gradients taken, and the gain, where the model misses a valley's `stiffness`."""
    start, visited = torch.tensor([1, 1 / stiffness], dtype=torch.float64), []

    def valley(x):
        visited.append(x.detach() - start)
        return (x[0] ** 2 + stiffness * x[1] ** 2) / 2, None, x[0] - 100

    problem, metric = evaluator(valley, start), Metric(Secants.empty(4, start), Whitening([(2,)]))
    if scaled:
        metric.secants.add(*start.new_tensor([[1, 0], [1, 0]]), 1.0)
    point, merit = problem.evaluate(start), PointMerit(Merit(np.zeros(1), 1.0, 0), np.zeros(1))
    with patch.object(type(point), "layered", layered):
        moved = descend(point, merit, QuasiNewton, metric, 1.5, 1, lambda _: False, point)
    return torch.stack(visited[1:]), problem.ledger.counts.gradients, moved.gain


def test_a_near_miss_turns_the_next_trial_along_the_valley():
    steps, gradients, gain = one_move(10)
    assert (len(steps), gradients) == (2, 3)
    assert gain > 2 / 11  # the most on the line of the first trial


@pytest.mark.parametrize(
    ("stiffness", "scaled", "layered"),
    [(40, True, True), (10, False, True), (10, True, False)],
    ids=["far miss", "no curvature yet", "no network"],
)
def test_other_rejections_only_shorten_the_step_and_take_no_gradient(stiffness, scaled, layered):
    steps, gradients, _ = one_move(stiffness, scaled=scaled, layered=layered)
    assert steps[1].tolist() == pytest.approx((0.35 * steps[0]).tolist())
    assert gradients <= len(steps)
