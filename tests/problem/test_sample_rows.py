"""Rows of a Jacobian that are read from a network's graph must equal those that are pulled one by one."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.func import grad, hessian, jvp, vmap
from torch.nn import functional as F

from torch_trustnlp.audit.origin import note_layers
from torch_trustnlp.closure.ledger import Ledger
from torch_trustnlp.closure.ranks import Ranks
from torch_trustnlp.problem.parameters import Parameters
from torch_trustnlp.problem.problem import Problem
from torch_trustnlp.problem.sample_rows import agrees, find_samples, sample_rows, turns


def network():
    return nn.Sequential(nn.Linear(4, 24), nn.Tanh(), nn.Linear(24, 12), nn.Tanh(), nn.Linear(12, 4)).double()


def evaluated(tensors, rows):
    parameters = Parameters([{"params": list(tensors), "lr": 1.0, "lower": None, "upper": None}])
    problem = Problem(lambda: (torch.zeros(()), None, rows()), parameters, Ranks(None, parameters.device), 2**30)
    problem.begin_step(Ledger())
    return problem.evaluate(problem.loaded)


def slopes(model, x):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(model(x).sum(), x, create_graph=True)[0]


def unrolled(model, x):
    states = [x]
    for _ in range(3):
        states.append(states[-1] + 0.3 * model(states[-1]))
    return torch.stack(states[1:])[..., 0]


@pytest.mark.parametrize(
    "rows",
    [
        lambda m, x: m(x),
        lambda m, x: slopes(m, x).T,
        lambda m, x: slopes(m, x.T.contiguous().T),
        unrolled,
        lambda m, x: (x @ m[0].weight.T + m[0].bias).tanh()[:, :2],
        lambda m, x: m[:3](x)[:, :4] * m[4].bias,
        lambda m, x: m(x) - m(-x)[:, :1],
    ],
)
def test_rows_of_single_samples_are_found_and_taken_together(rows):
    model, x = network(), torch.randn(30, 4, dtype=torch.float64)
    point = evaluated(model.parameters(), lambda: rows(model, x))
    vector, index = point.outputs.constraints, np.arange(point.layout.size)
    samples, before = find_samples(point, vector), point.counts.gradients
    found = sample_rows(point, vector, index, samples)
    assert point.counts.gradients - before == point.layout.size // 30
    matrix = torch.stack([found.combined(unit) for unit in torch.eye(len(index)).double()])
    torch.testing.assert_close(matrix, point.jacobian[1:])


def normalised(model, x):
    if not hasattr(model[2], "parametrizations"):
        nn.utils.parametrizations.weight_norm(model[2])
    return slopes(model, x)


def standardised(hidden):
    return (hidden - hidden.mean(1, keepdim=True)) / hidden.std(1, keepdim=True)


# Each takes the network, 24 further parameters and the batch.
FORMS = {
    "hessians under vmap": lambda m, p, x: vmap(hessian(lambda row: m(row)[0]))(x).diagonal(0, 1, 2).sum(1),
    "a system under vmap": lambda m, p, x: vmap(torch.func.jacrev(m))(x)[:, :, 0],
    "gradients under vmap": lambda m, p, x: vmap(grad(lambda row: m(row)[0]))(x),
    "forward mode": lambda m, p, x: jvp(m, (x,), (torch.ones_like(x),))[1],
    "a quadrature": lambda m, p, x: m(x)[:, 0] - m(x[:5, :1, None] * x)[..., 1].mean(0),
    "weight normalisation": lambda m, p, x: normalised(m, x),
    "factorised weights": lambda m, p, x: slopes(lambda y: m[1:](F.linear(y, p.exp()[:, None] * m[0].weight)), x),
    "slices of a vector": lambda m, p, x: m(F.linear(x, p[:16].view(4, 4), p[20:])),
    "a weight in two forms": lambda m, p, x: m(x) + m[:2](x) @ m[0].weight.sin(),
    "einsum": lambda m, p, x: slopes(
        lambda y: m(torch.einsum("bij,jki->bk", y.view(-1, 2, 2), p[:16].view(2, 4, 2))), x
    ),
    "a slope for each neuron": lambda m, p, x: slopes(lambda y: m[1:](p * m[0](y)), x),
    "a layer norm by hand": lambda m, p, x: slopes(lambda y: m[1:](standardised(m[0](y)) / p - p.square()), x),
    "gains on a grid": lambda m, p, x: m[1:](p * m[0](x.view(5, 6, 4)))[..., 0],
    "gains on chosen rows": lambda m, p, x: (p * m[0](x)[torch.arange(29, 0, -2)]).sum(1),
    "a library of terms": lambda m, p, x: m[:2](x) @ p,
    "a gain beside a push": lambda m, p, x: F.prelu(m[1:](p * m[0](x)), m[4].bias),
    "scaled inputs to a fixed matrix": lambda m, p, x: m((x * m[4].bias) @ m[0].weight.detach()[:4]),
    "flat rows": lambda m, p, x: m(x)[:, 0] * (torch.arange(30).to(x) < 10),
}


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize("stride", [1, 3])
def test_other_ways_to_write_a_network(name, stride, device):
    model, x = network().to(device), torch.randn(30, 4, dtype=torch.float64).to(device)
    further = nn.Parameter(1 + torch.rand(24, dtype=torch.float64).to(device))
    FORMS[name](model, further, x)
    point = evaluated([*model.parameters(), further], lambda: FORMS[name](model, further, x))
    vector, index = point.outputs.constraints, np.arange(0, point.layout.size, stride)
    samples = find_samples(point, vector)
    found, expected = sample_rows(point, vector, index, samples[index]), point.jacobian[1:][index]
    found.fold(x.new_ones(len(index)), None, matrix := torch.zeros_like(expected))
    assert turns(samples).max() < 4
    assert agrees(point, vector, index, found)
    torch.testing.assert_close(matrix, expected)
    torch.testing.assert_close(found.times(point.x), expected @ point.x)


def test_complex_weights_are_pushed():
    model, x = network(), torch.randn(30, 4).double()
    point = evaluated(model.parameters(), lambda: (model(x).cdouble() @ (1j * model[4].bias[:, None]).exp()).real)
    vector, index = point.outputs.constraints, np.arange(30)
    assert agrees(point, vector, index, sample_rows(point, vector, index, find_samples(point, vector)))


def test_gains_whose_rows_mix_fail_the_check():
    model, gains, x = network(), nn.Parameter(torch.ones(24, dtype=torch.float64)), torch.randn(30, 4).double()
    point = evaluated([*model.parameters(), gains], lambda: model(x)[:, 0] + (gains * x.repeat(1, 6)).sum(1).cumsum(0))
    vector, index = point.outputs.constraints, np.arange(30)
    assert not agrees(point, vector, index, sample_rows(point, vector, index, find_samples(point, vector)))


@pytest.mark.parametrize(
    ("rows", "layered"),
    [
        (lambda p, x: (x @ p[:16].view(4, 4)).tanh() @ p[16:].view(4, 2), True),
        (lambda p, x: p[:16].view(4, 4) @ x[:4] + p[16:].view(4, 2).tanh() @ x[:2], False),
    ],
)
def test_slices_of_one_vector_make_a_network_only_if_they_are_stacked(rows, layered):
    flat, x = nn.Parameter(torch.randn(24)), torch.randn(30, 4)
    note_layers(point := evaluated([flat], lambda: rows(flat, x)))
    assert point.layered == layered
