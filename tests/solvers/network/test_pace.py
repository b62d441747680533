"""The first penalty on a network, and the length of its steps."""

import pytest
import torch
from torch import nn

from torch_trustnlp import TrustRegionNLP


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_weight_decay_alone_does_not_switch_the_network_off(unit):
    model, x = nn.Sequential(nn.Linear(6, 40), nn.Tanh(), nn.Linear(40, 1)), torch.randn(60, 6)
    signs = (x[:, 0] * x[:, 1]).sign()

    def closure():
        return unit * sum(p.square().sum() for p in model.parameters()), None, 1 - signs * model(x)[:, 0]

    result = TrustRegionNLP(model.parameters()).solve(closure, max_iter=5, callback=lambda r: r.violation <= 1e-5)
    assert result.violation <= 1e-5
    assert not any(record.rejected for record in result.history)


def test_dear_normal_steps_do_not_follow_after_only_a_few_moves():
    """A step's moves show as evaluations. Its normal steps pull 36 rows in each of their rounds."""
    model, x = nn.Sequential(nn.Linear(10, 16), nn.Tanh(), nn.Linear(16, 6), nn.Linear(6, 10)), torch.randn(100, 10)

    def closure():
        codes = model[:3](x)
        return (model[3](codes) - x).cosh().log().sum(1).mean(), codes.T @ codes / len(x) - torch.eye(6), None

    history = TrustRegionNLP(model.parameters()).solve(closure, max_iter=8).history
    counts = [record.evaluations for record in history if record.violation <= 1e-5]
    assert counts[1] - counts[0] >= 45
