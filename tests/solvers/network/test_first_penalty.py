"""The first penalty on a network."""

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
