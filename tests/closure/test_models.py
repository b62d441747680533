"""Models as people write them. Each result is checked against derivatives taken without the optimizer."""

import random
import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd.function import once_differentiable
from torch.nn.utils import parametrizations
from torch.utils.checkpoint import checkpoint

from tests.support.setups import flat
from torch_trustnlp import Status, TrustNLPWarning, TrustRegionNLP, minimize
from torch_trustnlp.closure.ranks import Ranks
from torch_trustnlp.problem.parameters import Parameters
from torch_trustnlp.problem.problem import Problem


def mlp(*middle):
    return nn.Sequential(nn.Linear(3, 3), *middle, nn.Tanh(), nn.Linear(3, 1)).double()


def data(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def input_gradient():
    model, inputs = mlp(), data(8, 3)

    def forward():
        points = inputs.clone().requires_grad_()
        return torch.autograd.grad(model(points).sum(), points, create_graph=True)[0]

    return model, forward


def plain(model, *shape):
    inputs = data(*shape)
    return model.double(), lambda: model(inputs)


def recurrent(kind):
    model, inputs = kind(2, 2).double(), data(4, 3, 2)
    return model, lambda: model(inputs)[0]


def checkpointed():
    model, inputs = mlp(nn.BatchNorm1d(3)), data(8, 3)
    return model, lambda: checkpoint(model, inputs, use_reentrant=False)


def compiled():
    model, inputs = mlp(), data(8, 3)
    wrapper = torch.compile(model, backend="aot_eager")
    return model, lambda: wrapper(inputs)


def tied():
    layer = nn.Linear(3, 3)
    return plain(nn.Sequential(layer, nn.Tanh(), layer), 8, 3)


def odd_parameters():
    model, inputs = mlp(), data(8, 3)
    model[0].weight = nn.Parameter(data(3, 3).T)
    model.unused, model.empty = nn.Parameter(data(2)), nn.Parameter(data(0))
    model[0].bias.requires_grad_(False)
    return model, lambda: model(inputs)


def weight_normalised():
    layer = parametrizations.weight_norm(nn.Linear(3, 3))
    with torch.no_grad():  # the same function; shorter directions would be drawn into their singularity at zero
        layer.parametrizations.weight.original1.mul_(4)
    return plain(mlp(layer), 8, 3)


def sparse_embedding():
    model, tokens = nn.Embedding(6, 2, sparse=True).double(), torch.tensor([0, 2, 2, 5])
    return model, lambda: model(tokens).tanh()


MODELS = {
    "input gradient": input_gradient,
    "batch norm": lambda: plain(mlp(nn.BatchNorm1d(3)), 8, 3),
    "convolution": lambda: plain(nn.Sequential(nn.Conv2d(1, 2, 2), nn.GELU(), nn.AvgPool2d(2)), 3, 1, 3, 3),
    "attention": lambda: plain(nn.TransformerEncoderLayer(4, 2, 2, 0.0, "gelu", batch_first=True), 2, 3, 4),
    "lstm": lambda: recurrent(nn.LSTM),
    "gru": lambda: recurrent(nn.GRU),
    "checkpointing": checkpointed,
    "compile": compiled,
    "orthogonal parametrization": lambda: plain(mlp(parametrizations.orthogonal(nn.Linear(3, 3))), 8, 3),
    "weight norm": weight_normalised,
    "tied": tied,
    "frozen, unused, empty, strided": odd_parameters,
    "sparse gradient": sparse_embedding,
}


def closure_of(forward):
    def closure():
        outputs = forward().reshape(-1)
        return (outputs - 0.3).square().mean() + outputs.sin().mean(), outputs[0] - 0.1, outputs[1:3] + 0.05

    return closure


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore:.*no batching rule")
def test_derivatives_match_finite_differences(name):
    model, forward = MODELS[name]()
    parameters = Parameters(TrustRegionNLP(model.parameters()).param_groups)
    problem = Problem(closure_of(forward), parameters, Ranks(None, parameters.device), 2**30)
    problem.begin_step(problem.ledger)
    x, v, y, t = parameters.read(), parameters.noise(1), data(3), 1e-6
    with problem.effects.step():
        point, ahead, behind = (problem.evaluate(x + shift * v) for shift in (0, t, -t))
        slopes = torch.cat([(ahead.loss - behind.loss)[None], ahead.constraints - behind.constraints]) / (2 * t)
        torch.testing.assert_close(point.jacobian @ v, slopes, atol=1e-6, rtol=1e-5)
        torch.testing.assert_close(point.gradient(y), point.jacobian[0] + y @ point.jacobian[1:])
        if name not in ("sparse gradient", "weight norm"):  # for these the optimizer falls back
            bend = (ahead.gradient(y) - behind.gradient(y)) / (2 * t)
            torch.testing.assert_close(point.push(v), slopes[1:], atol=1e-6, rtol=1e-5)
            torch.testing.assert_close(point.hessian(y)(v), bend, atol=1e-5, rtol=1e-5)
            torch.testing.assert_close(point.hessian_matrix(y) @ v, bend, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("matrix_free", [False, True])
@pytest.mark.filterwarnings("ignore:.*no batching rule", "ignore:.*no second derivative")
def test_training_reaches_a_kkt_point(name, matrix_free):
    model, forward = MODELS[name]()
    trainable, untouched = [p for p in model.parameters() if p.requires_grad and p.numel()], flat(model)
    anchors = {p: p.detach().clone() for p in trainable if p is not getattr(model, "unused", None)}

    def closure():
        loss, h, g = closure_of(forward)()
        return loss + 0.1 * sum((p - anchor).square().sum() for p, anchor in anchors.items()), h, g

    result = TrustRegionNLP(model.parameters(), matrix_free=matrix_free, tol=1e-5).solve(closure, max_iter=600)
    assert result.success, result.message
    with torch.compiler.set_stance("force_eager"):
        loss, h, g = closure()
    gradients = torch.autograd.grad(
        loss + result.eq_multipliers * h + result.ineq_multipliers @ g, trainable, allow_unused=True
    )
    assert max(gradient.to_dense().abs().max() for gradient in gradients if gradient is not None) < 1e-4
    assert max(h.abs(), g.max()) < 1e-8
    if hasattr(model, "unused"):
        assert torch.equal(model.unused, untouched[:2])


@pytest.mark.parametrize("options", [{}, {"matrix_free": True}, {"stochastic": True}])
@pytest.mark.parametrize("solve", [False, True])
def test_batch_norm_advances_once_a_step(options, solve):
    model, inputs = mlp(nn.BatchNorm1d(3)), 3 * data(8, 3)
    closure, optimizer = closure_of(lambda: model(inputs)), TrustRegionNLP(model.parameters(), **options)
    expected = 0.1 * model[0](inputs).detach().mean(0)
    optimizer.step(closure)
    torch.testing.assert_close(model[1].running_mean, expected)
    if solve:
        optimizer.solve(closure, max_iter=5)
    else:
        for _ in range(5):
            optimizer.step(closure)
    assert model[1].num_batches_tracked == 6


@pytest.mark.parametrize(
    "draw", [lambda: torch.rand(()).item(), random.random, np.random.rand], ids=["torch", "python", "numpy"]
)
@pytest.mark.filterwarnings("ignore:.*stochastic=True")
@pytest.mark.parametrize("stochastic", [False, True])
def test_randomness_is_fixed_within_a_step_and_fresh_in_the_next(draw, stochastic):
    x, draws = torch.ones(2, requires_grad=True), []
    optimizer = TrustRegionNLP([x], stochastic=stochastic)

    def closure():
        draws[-1].append(draw())
        return (x - draws[-1][-1]).square().sum()

    for _ in range(4):
        draws.append([])
        optimizer.step(closure)
    assert all(len(step) > 1 and len(set(step)) == 1 for step in draws)
    assert len({step[0] for step in draws}) == 4


def test_buffers_that_cannot_be_copied_back_are_left_alone():
    model, inputs = mlp(nn.LazyBatchNorm1d(affine=False)), data(8, 3)
    model.register_buffer("expanded", torch.ones(1).expand(3))
    assert TrustRegionNLP(model.parameters()).solve(closure_of(lambda: model(inputs)), max_iter=2).iterations == 2


def test_dropout_trains_on_the_full_batch_path_with_one_warning():
    model, inputs = mlp(nn.Dropout(0.1)), data(64, 3)
    optimizer = TrustRegionNLP(model.parameters(), matrix_free=True)
    with pytest.warns(TrustNLPWarning, match="stochastic=True") as caught:
        result = optimizer.solve(lambda: (model(inputs) - inputs[:, :1]).square().mean(), max_iter=30)
    assert len(caught) == 1
    assert result.objective < inputs[:, 0].var() / 2


@pytest.mark.parametrize("matrix_free", [False, True])
def test_mixed_precision_parameters(matrix_free):
    a, b = torch.zeros(2, requires_grad=True), torch.zeros(2, dtype=torch.float64, requires_grad=True)
    optimizer = TrustRegionNLP([a, b], matrix_free=matrix_free)
    assert optimizer.solve(lambda: (a @ a + b @ b, a.sum() + b.sum() - 1.2, None)).success
    assert (a.dtype, b.dtype) == (torch.float32, torch.float64)
    assert a.tolist() + b.tolist() == pytest.approx([0.3] * 4, abs=1e-4)


@pytest.mark.parametrize(("width", "loss"), [(8, 0.005), (64, 1e-6)])
def test_relu_keeps_making_progress(width, loss):
    model, inputs = nn.Sequential(nn.Linear(2, width), nn.ReLU(), nn.Linear(width, 1)), torch.randn(64, 2)
    targets = inputs.norm(dim=1, keepdim=True)

    def closure():
        return (model(inputs) - targets).square().mean(), model(torch.zeros(2)), None

    result = TrustRegionNLP(model.parameters()).solve(closure, max_iter=150, restore_best=True)
    f, h, _ = closure()
    assert max(result.objective, f) < loss
    assert max(result.violation, h.abs()) < 1e-5
    assert result.success or width == 8, result.message  # eight units end on a kink, after a hundred steps or so
    assert not result.success or result.optimality <= 1e-3


@pytest.mark.parametrize("outside", [False, True])
@pytest.mark.parametrize("options", [{}, {"matrix_free": True}, {"stochastic": True}])
def test_autocast(outside, options):
    model, inputs = mlp().float(), torch.randn(64, 3)
    optimizer = TrustRegionNLP(model.parameters(), **options)

    def closure():
        with torch.autocast("cpu", torch.bfloat16):
            outputs = model(inputs).float()
        return (outputs - inputs[:, :1].tanh()).square().mean(), None, outputs.mean() + 0.1

    with torch.autocast("cpu", torch.bfloat16, enabled=outside):
        optimizer.solve(closure, max_iter=10 if "matrix_free" in options else 120)
    loss, _, g = closure()
    assert loss < 0.05
    assert g < 0.02


class OnceDifferentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.cosh()

    @staticmethod
    @once_differentiable
    def backward(ctx, grad):
        return grad * ctx.saved_tensors[0].sinh()


class ThroughNumPy(OnceDifferentiable):
    @staticmethod
    def backward(ctx, grad):
        return torch.from_numpy(grad.detach().numpy() * np.sinh(ctx.saved_tensors[0].detach().numpy()))


class NotBatchable(OnceDifferentiable):
    @staticmethod
    def backward(ctx, grad):
        grad.sum().item()
        return grad * ctx.saved_tensors[0].sinh()


@pytest.mark.parametrize(
    ("operation", "reason", "options"),
    [
        *[
            (operation, "no second derivative", options)
            for operation in (
                OnceDifferentiable.apply,
                ThroughNumPy.apply,
                lambda x: nn.functional.embedding_bag(torch.arange(3)[:, None], x[:, None])[:, 0].cosh(),
            )
            for options in ({}, {"matrix_free": True, "hessian": "exact"})
        ],
        (NotBatchable.apply, "no batching rule", {}),
    ],
)
def test_fallbacks_say_so_once_and_still_solve(operation, reason, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = minimize(lambda x: (-x.sum(), None, [operation(x).sum() - 6, x - 9]), [0.5, 2.0, 1.0], **options)
    assert result.status is Status.CONVERGED, result.message
    assert result.x.tolist() == pytest.approx([np.arccosh(2)] * 3, abs=1e-6)
    messages = [str(w.message) for w in caught]
    assert sum(reason in message for message in messages) == 1
    assert len(messages) == len(set(messages))
    assert (result.hessian == "quasi-newton") == (reason == "no second derivative")
