"""Each mistake is refused with its cause, and leaves the parameters as they were."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from torch_trustnlp import Status, TrustRegionNLP, data_sum, minimize


def with_backward(x):
    x.grad = None
    loss = x @ x
    loss.backward()
    return loss


CLOSURES = {
    "backward": (with_backward, r"called backward\(\)"),
    "no return": (lambda x: None, "the loss is None"),
    "pair": (lambda x: (x @ x, x), r"\(loss, h, g\)"),
    "vector loss": (lambda x: x**2, r"scalar, not of shape \(2,\)"),
    "float loss": (lambda x: (x @ x).item(), "the loss is a Python float"),
    "detached loss": (lambda x: ((x @ x).detach(), x.sum() - 1, None), "the loss changes .* cut off"),
    "boolean": (lambda x: (x @ x, None, {"cap": x <= 1}), r"g\['cap'\] is boolean"),
    "integer": (lambda x: (x @ x, x.long(), None), "h has dtype torch.int64"),
    "complex": (lambda x: (x @ x, x * 1j, None), "h has dtype torch.complex"),
    "float": (lambda x: (x @ x, [x[0], 0.5], None), r"h\[1\] is a Python float"),
    "array": (lambda x: (x @ x, None, x.detach().numpy()), "g is a numpy ndarray"),
    "detach": (lambda x: (x @ x, None, {"cap": x.detach() - 9}), r"g\['cap'\] changes .* cut off"),
    "item": (lambda x: (x @ x, torch.tensor([x[0].item(), x[1].item()]), None), "h changes .*torch.stack"),
    "new leaf": (lambda x: (x @ x, x.detach().clone().requires_grad_(), None), "h changes .* cut off"),
    "one row detached": (lambda x: (x @ x, torch.stack([x[0], x[1].detach()]), None), r"h\[1\] changes .* cut off"),
    "shape changes": (lambda x: (x @ x, None, x[x > 0.99] - 9), r"from g of shape \(2,\) to g of shape"),
    "nan loss": (lambda x: (-x).sum().log(), "the loss is nan at the starting point"),
    "nan row": (lambda x: (x @ x, None, {"root": (x - 1.5).sqrt()}), r"g\['root'\]\[0\] is nan"),
    "infinite slope": (lambda x: (x @ x, {"root": (x[0] - 1).sqrt()}, None), r"gradient of constraint h\['root'\]"),
    "reentrant": (lambda x: checkpoint(torch.sin, x, use_reentrant=True).sum(), "use_reentrant=False"),
    "iterator": (lambda x: data_sum(lambda k: k * x.sum(), iter([1, 2])), "not an iterator"),
    "no chunks": (lambda x: data_sum(lambda k: k * x.sum(), []), "no chunks"),
    "ragged chunks": (lambda x: data_sum(lambda k: x[:k], [1, 2]).sum(), "sum over the rows"),
}


@pytest.mark.parametrize("name", CLOSURES)
@pytest.mark.parametrize("matrix_free", [False, True])
def test_closure(name, matrix_free):
    fun, message = CLOSURES[name]
    x = torch.tensor([1.0, 2.0], dtype=torch.float64, requires_grad=True)
    optimizer = TrustRegionNLP([x], matrix_free=matrix_free)
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        optimizer.step(lambda: fun(x))
    assert x.tolist() == [1, 2]
    assert optimizer.solve(lambda: x @ x).success


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 1e-3}, "unknown option 'tolerance'"),
        ({"hesian": "exact"}, "Did you mean 'hessian'"),
        ({"max_iter": 3}, r"argument of solve\(\)"),
        ({"method": "sqp"}, "method must be one of 'safeguarded', 'paper', not 'sqp'"),
        ({"hessian": "bfgs"}, "hessian must be one of"),
        ({"tol": 0}, "tol must be finite and above 0"),
        ({"feasibility_tol": float("nan")}, "feasibility_tol must be finite"),
        ({"tol": "1e-3"}, "tol must be a number"),
        ({"lr": -1}, "lr must be finite and at least 0"),
        ({"stochastic": "yes"}, "stochastic must be one of"),
        ({"max_vectors": 3}, "max_vectors must be finite and at least"),
        ({"method": "paper", "stochastic": True}, "excludes stochastic"),
        ({"stochastic": True, "hessian": "exact"}, "leave hessian"),
        ({"process_group": True}, "process_group must be a group"),
        ({"lower": 1, "upper": 0}, "lower <= upper .* not 1.0 and 0.0"),
        ({"lower": torch.tensor([0, 3.0]), "upper": 2}, "not 3.0 and 2.0"),
        ({"upper": float("nan")}, "lower <= upper"),
        ({"lower": float("inf")}, "lower <= upper"),
        ({"lower": torch.zeros(3)}, r"shape \(3,\), which does not broadcast"),
        ({"upper": "one"}, "upper of group 0 must be a number or a tensor"),
    ],
)
def test_option(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        TrustRegionNLP([torch.zeros(2, requires_grad=True)], **options)


@pytest.mark.parametrize("arguments", [{"max_iter": -1}, {"max_time": -1}, {"callback": 3}, {"progress": "yes"}])
def test_solve_argument(arguments):
    with pytest.raises((TypeError, ValueError), match=next(iter(arguments))):
        minimize(lambda x: x @ x, [1.0], **arguments)


@pytest.mark.parametrize(
    ("group", "message"),
    [
        ({"lower": 2, "upper": 1}, "group 1 needs lower <= upper"),
        ({"tol": 1e-3}, "whole optimizer"),
        ({"lowr": 0}, "'lower'"),
    ],
)
def test_a_refused_group_is_not_kept(group, message):
    optimizer = TrustRegionNLP([torch.zeros(1, requires_grad=True)])
    with pytest.raises(ValueError, match=message):
        optimizer.add_param_group({"params": [torch.zeros(1, requires_grad=True)], **group})
    assert len(optimizer.param_groups) == 1


@pytest.mark.parametrize(
    ("dtype", "remedy"), [(torch.bfloat16, "autocast"), (torch.float16, "autocast"), (torch.complex64, "view_as_real")]
)
def test_parameter_dtype(dtype, remedy):
    with pytest.raises(TypeError, match=remedy):
        TrustRegionNLP([torch.zeros(1, dtype=dtype, requires_grad=True)])


def test_integer_start():
    with pytest.raises(TypeError, match=r"x0 has dtype torch\.int64"):
        minimize(lambda x: x @ x, torch.tensor([1, 2]))


def test_no_closure_and_grad_scaler():
    model = nn.Linear(1, 1)
    optimizer, scaler = TrustRegionNLP(model.parameters()), torch.amp.GradScaler("cpu")
    with pytest.raises(TypeError, match="step needs a closure"):
        optimizer.step()
    scaler.scale(model.weight.sum()).backward()
    with pytest.raises(TypeError, match="GradScaler"):
        scaler.step(optimizer)


def test_nothing_to_optimize():
    x = torch.zeros(2)
    with pytest.raises(ValueError, match="requires_grad=False"):
        TrustRegionNLP([x]).step(x.sum)


def test_a_closure_that_ignores_the_parameters():
    mine, other = nn.Linear(2, 1), nn.Linear(2, 1)
    with pytest.raises(ValueError, match="none of the optimizer's parameters"):
        TrustRegionNLP(mine.parameters()).step(lambda: other.weight.square().sum())


def test_dense_steps_beyond_the_memory_budget_are_refused_with_the_sizes():
    with pytest.raises(ValueError, match=r"100,000 parameters and 0 constraints need .* memory_budget"):
        minimize(lambda x: x @ x, torch.ones(100_000), method="paper")


def test_a_batch_drawn_inside_the_closure_is_diagnosed():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="different values at the same parameters"):
        result = minimize(lambda x: (x - rng.normal()).square().sum() + rng.normal(), [5.0], max_iter=50)
    assert result.status is not Status.CONVERGED
