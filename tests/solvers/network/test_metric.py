"""The quasi-Newton metric of a network, and the first penalty."""

import pytest
import torch
from torch import nn

from torch_trustnlp import TrustRegionNLP
from torch_trustnlp.linalg.covariance import FULL_SIDE
from torch_trustnlp.linalg.kronecker import Whitening, with_biases
from torch_trustnlp.linalg.secants import Secants
from torch_trustnlp.solvers.network.metric import Metric


@pytest.mark.parametrize(
    ("shapes", "blocks"),
    [
        ([(3, 2), (3,), (1, 3), (1,)], [(3, 3), (1, 4)]),
        ([(4, 2, 3, 3), (4,), (4,), ()], [(4, 19), (1, 4), (1, 1)]),
        ([(3,), (3, 2), (2,)], [(1, 3), (3, 2), (1, 2)]),
        ([(2, FULL_SIDE), (2,)], [(2, FULL_SIDE), (1, 2)]),
    ],
)
def test_only_a_bias_joins_the_weight_before_it(shapes, blocks):
    tensors = [torch.zeros(shape) for shape in shapes]
    whitening, order = with_biases(tensors)
    assert whitening.shapes == blocks
    if len(blocks) == len(shapes):
        assert order is None
    else:
        assert sorted(order.tolist()) == list(range(sum(t.numel() for t in tensors)))


def test_a_joined_bias_conditions_a_layer_whose_inputs_are_not_centred():
    layer, inputs = nn.Linear(5, 3).double(), 1 + 0.5 * torch.randn(200, 5, dtype=torch.float64)
    tensors, parameters = list(layer.parameters()), type("Plain", (), {"relative_lr": None})
    jacobian = torch.func.jacrev(lambda x: (inputs @ x[:15].view(3, 5).T + x[15:]).flatten())(torch.zeros(18).double())
    hessian, steps = jacobian.T @ jacobian, torch.randn(100, 18, dtype=torch.float64)

    def condition(whitening, order):
        metric = Metric(Secants.empty(10, steps[0]), whitening, order=order)
        for step in steps:
            assert metric.learn(step, hessian @ step, 1e-16)
        metric.forget()
        inverse = metric.solve(torch.eye(18).double(), parameters, None)
        torch.testing.assert_close(inverse, inverse.T)
        values = torch.linalg.eigvals(inverse @ hessian).real
        assert values.min() > 0
        return values.max() / values.min()

    assert condition(*with_biases(tensors)) < condition(Whitening.for_tensors(tensors), None) / 2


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
