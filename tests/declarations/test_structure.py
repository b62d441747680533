"""per_sample and mean_square."""

import numpy as np
import pytest
import torch
from torch import nn

from tests.support.setups import Fit
from torch_trustnlp import TrustRegionNLP, mean_square, minimize, per_sample
from torch_trustnlp.closure.ranks import Ranks
from torch_trustnlp.problem.parameters import Parameters
from torch_trustnlp.problem.problem import Problem
from torch_trustnlp.problem.residuals import Residuals, jacobian_rows


@pytest.fixture
def model():
    return nn.Sequential(nn.Linear(2, 5), nn.Tanh(), nn.Linear(5, 2)).double()


@pytest.fixture
def inputs():
    return torch.randn(9, 2, dtype=torch.float64)


def evaluate(model, closure):
    parameters = Parameters(TrustRegionNLP(model.parameters()).param_groups)
    problem = Problem(closure, parameters, Ranks(None, parameters.device), 2**30)
    problem.begin_step(problem.ledger)
    return problem.evaluate(parameters.read())


def test_values_and_gradients_outside_the_optimizer(model, inputs):
    declared = mean_square(per_sample(lambda a, b: model(a) * b, inputs, inputs))
    ordinary = (model(inputs) * inputs).square().mean()
    assert type(declared) is torch.Tensor
    torch.testing.assert_close(declared, ordinary)
    torch.testing.assert_close(*(torch.autograd.grad(loss, model[0].weight) for loss in (declared, ordinary)))


FAST = {
    "as is": lambda model, x: per_sample(model, x),
    "input gradient": lambda model, x: per_sample(torch.func.grad(lambda row: model(row)[0]), x),
    "elementwise": lambda model, x: 3 * (per_sample(model, x) - x).sin(),
    "reshaped": lambda model, x: -per_sample(model, x).flatten(),
}
GENERAL = {
    "rows mixed": lambda model, x: per_sample(model, x).flip(0),
    "centred": lambda model, x: (y := per_sample(model, x)) - y.mean(),
    "two calls": lambda model, x: per_sample(model, x) * per_sample(model, 2 * x),
    "captured": lambda model, x: per_sample(lambda row, k=model[0].bias.sum().exp(): k * model(row), x),  # noqa: B008
    "trained input": lambda model, x: per_sample(model, model(x)),
    "changed in place": lambda model, x: per_sample(lambda row: model(row) + 1, x).mul_(2),
}


@pytest.mark.parametrize("name", [*FAST, *GENERAL])
def test_rows_are_right_whatever_is_done_with_them(name, model, inputs):
    point = evaluate(model, lambda: (model[0].bias.sum(), {**FAST, **GENERAL}[name](model, inputs), None))
    (tensor,), index = point.outputs.tensors, np.array([0, 3, 4, 17])
    rows = jacobian_rows(point, tensor, index)
    assert point.problem.ledger.support.per_sample_rows == (name in FAST)
    torch.testing.assert_close(rows, point.jacobian[1:][index])


LOSSES = {  # of three squares and an undeclared term, with the number of residuals that the loss increases with
    "alone": (lambda a, b, c, decay: a(), 9),
    "sums and multiples": (lambda a, b, c, decay: 2 * a() + b() / 7 - c() + 0.3 * decay(), 12),
    "added in place": (lambda a, b, c, decay: a().add_(10 * b()), 12),
    "decay added in place": (lambda a, b, c, decay: a().add_(decay()), 9),
    "scaled in place": (lambda a, b, c, decay: a().mul_(3), 9),
}


@pytest.mark.parametrize("name", LOSSES)
def test_gauss_newton_matrix_however_the_loss_is_put_together(name, inputs):
    model, (combine, count) = nn.Linear(2, 1).double(), LOSSES[name]
    squares = (
        lambda: mean_square(model(inputs) - 1),
        lambda: mean_square(model(inputs[:3])),
        lambda: mean_square(model.bias),
    )
    point = evaluate(model, lambda: combine(*squares, lambda: model.weight.square().sum()))
    residuals, v = Residuals(point), torch.randn(3, dtype=torch.float64)
    assert residuals.count == count
    exact = point.hessian(point.constraints)(v)  # the model is linear, so Gauss-Newton is exact
    torch.testing.assert_close(residuals.product()(v) + residuals.remainder(point.constraints)(v), exact)


@pytest.mark.parametrize(
    "mode", ["dense gauss-newton", "gauss-newton", "gauss-newton products", "quasi-newton", "exact"]
)
def test_every_curvature_reaches_a_point_that_the_dense_method_accepts(mode, device):
    fit = Fit(mode, width=2, device=device, tol=1e-6)
    result = fit.optimizer.solve(fit.closure, max_iter=3000)
    assert result.success, result.message
    polished = TrustRegionNLP(fit.model.parameters(), lower=-3.0, upper=3.0).solve(fit.closure)
    assert polished.objective == pytest.approx(result.objective, abs=1e-7)


@pytest.mark.parametrize("wrap", [torch.sqrt, torch.log1p, lambda loss: loss * loss + loss])
@pytest.mark.parametrize("matrix_free", [False, True])
def test_other_operations_on_a_mean_square(wrap, matrix_free):
    targets = torch.tensor([1.0, 2.0, 6.0], dtype=torch.float64)

    def fun(x):
        return wrap(mean_square(per_sample(lambda target: x.sum() - target, targets))), x[0] - 2 * x[1], None

    result = minimize(fun, [0.0, 0.0], hessian="gauss-newton", matrix_free=matrix_free)
    assert result.success, result.message
    assert result.x.tolist() == pytest.approx([2, 1], abs=1e-6)


def test_a_boundary_value_problem_is_solved_to_high_accuracy():
    model = nn.Sequential(nn.Linear(1, 14), nn.Tanh(), nn.Linear(14, 14), nn.Tanh(), nn.Linear(14, 1)).double()
    grid = torch.linspace(0, 1, 60, dtype=torch.float64)

    def u(t):
        return model(2 * t[None] - 1)[0]

    def closure():
        residuals = per_sample(lambda t: torch.func.grad(torch.func.grad(u))(t) + 25 * u(t), grid)
        return mean_square(residuals), per_sample(lambda t: u(t) - (5 * t).sin(), grid[[0, -1]]), None

    TrustRegionNLP(model.parameters()).solve(closure, max_iter=20)
    assert (per_sample(u, grid) - (5 * grid).sin()).abs().max() < 1e-5
