"""Networks that solve equations, written with `torch.autograd.grad` and nothing declared."""

import copy

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from torch_trustnlp import TrustRegionNLP, mean_square, per_sample
from torch_trustnlp.linalg.damped import Gram
from torch_trustnlp.linalg.outer import OuterRows, Piece
from torch_trustnlp.linalg.sketch import Sketch
from torch_trustnlp.problem.squares import find_squares


def slope(values, points):
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


class Heat:
    """u_t = u_xx / 4 on the unit square, with 36 initial and boundary values."""

    def __init__(self, dtype=torch.float64):
        torch.manual_seed(0)
        self.model = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1))
        self.model.to(dtype)
        self.inside, line = torch.rand(400, 2, dtype=dtype), torch.linspace(0, 1, 12, dtype=dtype)
        self.rim = torch.cat([torch.stack(p, 1) for p in ((line, 0 * line), (0 * line, line), (0 * line + 1, line))])
        self.diffusion, self.fresh = 0.25, torch.rand(500, 2, dtype=dtype)

    def miss(self, points):
        return self.model(points)[:, 0] - (2 * points[:, 0] + 1).sin() * (-points[:, 1]).exp()

    def residuals(self):
        points = self.inside.clone().requires_grad_()
        first = slope(self.model(points), points)
        return first[:, 1] - self.diffusion * slope(first[:, 0], points)[:, 0]

    def __call__(self):
        return self.residuals().square().mean(), self.miss(self.rim), None

    def error(self):
        return self.miss(self.fresh).abs().max().item()


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-5), (torch.float32, 2e-4)])
def test_an_equation_is_solved_with_nothing_declared_and_the_records_are_true(dtype, error):
    heat = Heat(dtype)
    optimizer = TrustRegionNLP(heat.model.parameters())
    for _ in range(8):
        optimizer.step(heat)
        (f, h, _), result = heat(), optimizer.result
        assert (result.objective, result.violation) == pytest.approx((f.item(), h.abs().max().item()), rel=1e-3)
    assert result.history[0].hessian == "gauss-newton"
    assert heat.error() < error


def test_an_unknown_coefficient_is_found():
    heat = Heat()
    heat.diffusion = nn.Parameter(torch.ones((), dtype=torch.float64))

    def closure():
        f, h, _ = heat()
        return f + heat.miss(heat.fresh[:20]).square().mean(), h, None

    result = TrustRegionNLP([*heat.model.parameters(), heat.diffusion]).solve(closure, max_iter=8)
    assert result.hessian == "gauss-newton"
    assert heat.diffusion.item() == pytest.approx(0.25, rel=1e-4)


def test_points_may_be_redrawn_now_and_then():
    heat = Heat()
    optimizer = TrustRegionNLP(heat.model.parameters())
    for _ in range(4):
        heat.inside = torch.rand_like(heat.inside)
        optimizer.solve(heat, max_iter=2)
    assert heat.error() < 1e-5


def test_a_fit_resumes_from_its_checkpoint_bit_for_bit():
    heat = Heat()
    optimizer = TrustRegionNLP(heat.model.parameters())
    optimizer.solve(heat, max_iter=3)
    twin = copy.deepcopy(heat)
    resumed = TrustRegionNLP(twin.model.parameters())
    resumed.load_state_dict(optimizer.state_dict())
    optimizer.step(heat)
    resumed.step(twin)
    assert all(map(torch.equal, heat.model.parameters(), twin.model.parameters()))


def test_declared_rows_stand_in_where_the_layers_do_not_give_them():
    model = nn.Sequential(nn.Linear(2, 16), nn.LayerNorm(16), nn.Tanh(), nn.Linear(16, 1)).double()
    x = torch.rand(300, 2, dtype=torch.float64)
    optimizer = TrustRegionNLP(model.parameters(), matrix_free=True)
    result = optimizer.solve(lambda: mean_square(per_sample(lambda row: model(row)[0] - row.prod(), x)), max_iter=4)
    assert result.hessian == "gauss-newton"
    assert result.objective < 1e-6


@pytest.mark.parametrize("layer", [F.linear, lambda x, weight, bias: x @ weight.T + bias])
def test_a_network_without_modules_takes_the_same_steps(layer):
    heat, plain = Heat(), Heat()
    tensors = list(plain.model.parameters())
    plain.model = lambda x: layer(layer(layer(x, *tensors[:2]).tanh(), *tensors[2:4]).tanh(), *tensors[4:])
    expected = TrustRegionNLP(heat.model.parameters()).solve(heat, max_iter=1)
    result = TrustRegionNLP(tensors).solve(plain, max_iter=1)
    assert (result.route, result.hessian) == ("matrix-free", "gauss-newton")
    assert result.objective == pytest.approx(expected.objective, rel=1e-4)


def test_residuals_that_mix_their_points_get_quasi_newton_moves():
    heat = Heat()

    def closure():
        return heat.residuals().cumsum(0).square().mean(), heat.miss(heat.rim), None

    before = closure()[0].item()
    result = TrustRegionNLP(heat.model.parameters()).solve(closure, max_iter=3)
    assert result.hessian == "quasi-newton"
    assert result.objective < before


@pytest.mark.parametrize(
    "loss",
    [
        lambda r: torch.mean(r**2),
        lambda r: (r * r).sum() / 3,
        lambda r: F.mse_loss(r, torch.ones_like(r)),
        lambda r: r.norm() ** 2,
        lambda r: r[:2].abs().pow(2).mean() + 5 * r[2:].square().sum(),
        lambda r: (torch.arange(6.0) * r.square()).mean(),
    ],
)
def test_the_squares_that_are_found_add_up_to_the_loss(loss):
    value = loss(torch.randn(6, requires_grad=True).sin())
    found = find_squares(value)
    pairs = zip(found.weights(value), found.terms, strict=True)
    assert found.alone
    torch.testing.assert_close(sum(weights @ term.residuals.square() / 2 for weights, term in pairs), value)
    assert not find_squares(value + value.sqrt()).alone


def test_a_sketch_gives_nearly_the_decrease_of_the_whole_jacobian():
    torch.manual_seed(0)
    fading = torch.logspace(0, -6, 20, dtype=torch.float64)
    left, right = fading * torch.randn(2, 1000, 2, 20, dtype=torch.float64)
    whole, roots = (left.mT @ right).flatten(1), torch.rand(1000, dtype=torch.float64)
    sketch = Sketch([OuterRows([Piece(0, left, right)], 1000, 400)], roots, None, 250)
    damping, gradient = torch.tensor(1e-2).double(), whole.T @ torch.randn_like(roots)
    step, image = sketch.solve(gradient, damping, sketch.gram.solver(damping)[0])
    whole = roots[:, None] * whole
    best = torch.linalg.solve(whole.T @ whole + damping * torch.eye(400), gradient)
    assert len(sketch.gram.jacobian) == 250
    torch.testing.assert_close(image, (whole @ step).norm())
    assert gradient @ step > 0.95 * gradient @ best


def test_a_fit_keeps_its_digits_under_a_tiny_damping():
    rows, targets = torch.randn(20, 60, dtype=torch.float64), torch.randn(20, dtype=torch.float64)
    torch.testing.assert_close(rows @ Gram(rows).solver(1e-14)[0].fit(targets), targets, rtol=0, atol=1e-10)


def test_the_rows_do_not_wait_while_noisy_labels_are_fitted():
    """The loss has no equation in it, and would go on falling for as long as the network can learn the noise."""
    model = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1)).double()
    sites, known = (2 * torch.rand(count, 2, dtype=torch.float64) - 1 for count in (300, 12))
    labels = sites.prod(1) + 0.05 * torch.randn(300)

    def closure():
        return (model(sites)[:, 0] - labels).square().mean(), model(known)[:, 0] - known.prod(1), None

    result = TrustRegionNLP(model.parameters()).solve(closure, max_iter=4)
    assert result.hessian == "gauss-newton"
    assert result.violation < 1e-5
