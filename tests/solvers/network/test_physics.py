"""Networks that solve equations, written with `torch.autograd.grad` and nothing declared."""

import copy

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from torch_trustnlp import Status, TrustRegionNLP, mean_square, per_sample
from torch_trustnlp.linalg.damped import Gram
from torch_trustnlp.linalg.outer import OuterRows, Piece
from torch_trustnlp.linalg.sketch import Sketch
from torch_trustnlp.problem.squares import find_squares
from torch_trustnlp.solvers.network.gauss_newton import GaussNewton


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


@pytest.mark.filterwarnings("ignore:an operation in the closure has no second derivative")
@pytest.mark.parametrize("form", ["torch.func", "weight_norm", "root", "absolute"])
def test_other_usual_forms_get_gauss_newton_moves(form):
    heat = Heat()
    if form == "weight_norm":
        nn.utils.parametrizations.weight_norm(heat.model[2])

    def residual(point):
        first = torch.func.grad(lambda p: heat.model(p)[0])
        return first(point)[1] - heat.diffusion * torch.func.jacfwd(first)(point)[0, 0]

    def closure():
        residuals = torch.func.vmap(residual)(heat.inside) if form == "torch.func" else heat.residuals()
        loss = (residuals.abs() if form == "absolute" else residuals.square()).mean()
        return loss.sqrt() if form == "root" else loss, heat.miss(heat.rim), None

    assert TrustRegionNLP(heat.model.parameters()).solve(closure, max_iter=6).hessian == "gauss-newton"
    assert heat.error() < 1e-4


@pytest.mark.parametrize("limited", ["boundary", "equation"])
def test_a_limit_on_a_mean_square_is_met_with_a_good_fit(limited):
    heat = Heat()

    def closure():
        errors = heat.residuals().square().mean(), heat.miss(heat.rim).square().mean()
        loss, row = errors if limited == "boundary" else errors[::-1]
        return loss, None, row - 1e-6

    result = TrustRegionNLP(heat.model.parameters()).solve(closure, max_iter=15)
    assert result.history[0].hessian == "gauss-newton"
    assert result.violation < 1e-6
    assert result.objective < 1e-6
    assert heat.error() < 1e-2


def test_a_constraints_squares_that_mix_their_points_are_left_out_of_the_model():
    heat = Heat()

    def closure():
        return *heat()[:2], heat.model(heat.inside).cumsum(0).square().mean() - 1e9

    assert TrustRegionNLP(heat.model.parameters()).solve(closure, max_iter=6).hessian == "gauss-newton"
    assert heat.error() < 1e-4


@pytest.mark.filterwarnings("ignore::torch_trustnlp.TrustNLPWarning")
@pytest.mark.parametrize("wrap", [torch.autograd.function.once_differentiable, torch.no_grad()])
def test_weights_from_a_backward_pass_that_cannot_be_differentiated_get_quasi_newton_moves(wrap):
    class Doubled(torch.autograd.Function):
        forward = staticmethod(lambda ctx, weight: 2 * weight)
        backward = staticmethod(wrap(lambda ctx, gradient: 2 * gradient))

    heat = Heat()
    layers = heat.model
    heat.model = lambda x: layers[3:](F.linear(layers[:2](x), Doubled.apply(layers[2].weight), layers[2].bias))
    result = TrustRegionNLP(layers.parameters()).solve(heat, max_iter=4)
    assert result.hessian == "quasi-newton"
    assert heat.error() < 0.1


def test_a_fit_whose_rows_hold_is_not_given_up_for_tighter_ones():
    """Normal steps would aim at half the tolerance, which the noise in the values does not allow."""
    heat = Heat(torch.float32)
    heat.inside, noise = heat.inside[:100], 3e-5 * torch.randn(36).sign()

    def closure():
        return heat.residuals().square().mean(), heat.miss(heat.rim) + noise, None

    result = TrustRegionNLP(heat.model.parameters(), tol=1e-12, feasibility_tol=5e-5).solve(closure, max_iter=50)
    assert result.violation < 1e-4  # a step that gains may leave the tolerance
    assert result.objective < 30 * min(record.objective for record in result.history if record.violation <= 5e-5)


def test_the_ratio_test_knows_how_far_float32_rounds_a_fit(monkeypatch):
    """The residuals are differences of far larger terms, so their mean square has only a few digits."""
    heat, exact, directions, direction = Heat(torch.float32), Heat(), [], GaussNewton.direction
    monkeypatch.setattr(GaussNewton, "direction", lambda *given: directions.append(direction(*given)) or directions[-1])
    TrustRegionNLP(heat.model.parameters(), tol=1e-12).solve(heat, max_iter=8)
    exact.model, errors = copy.deepcopy(heat.model).double(), []
    for _ in range(20):
        heat.inside = torch.rand_like(heat.inside)
        exact.inside = heat.inside.double()
        errors.append(heat()[0].item() - exact()[0].item())
    jitter = torch.tensor(errors).square().mean().sqrt()
    assert jitter < directions[-1].noise < 100 * jitter


def test_conflicting_boundary_values_end_the_run_with_a_good_fit():
    """The corner at the origin is in two edges, which give it different values."""
    heat, conflict = Heat(torch.float32), torch.zeros(36)
    heat.inside, conflict[0], conflict[12] = heat.inside[:100], 0.1, -0.1

    def closure():
        return heat.residuals().square().mean(), heat.miss(heat.rim) + conflict, None

    result = TrustRegionNLP(heat.model.parameters()).solve(closure, max_iter=300)
    assert result.status in (Status.STALLED, Status.INFEASIBLE)
    assert "h[0]" in result.message or "h[12]" in result.message
    assert result.violation == pytest.approx(0.1, rel=0.01)
    assert heat.error() < 1e-3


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
    assert not find_squares(value + value.exp()).alone


@pytest.mark.parametrize(
    "loss",
    [
        lambda r: r.square().mean().sqrt(),
        lambda r: r.norm(),
        lambda r: r.square().mean().log10() + r[:2].square().sum() ** 0.5,
        lambda r: F.huber_loss(r, torch.zeros_like(r), delta=0.5),
        lambda r: F.smooth_l1_loss(r, torch.zeros_like(r), reduction="none", beta=0.5).sum(),
        lambda r: torch.view_as_complex(r.view(3, 2)).abs().square().mean(),
    ],
)
def test_reweighted_squares_touch_the_loss_and_lie_above_it(loss):
    def squares(x):
        terms = find_squares(loss(x.sin())).terms
        return sum(w @ term.residuals.flatten().square() / 2 for w, term in zip(weights, terms, strict=True))

    x, other = (torch.randn(6, dtype=torch.float64, requires_grad=True) for _ in range(2))
    found = find_squares(value := loss(x.sin()))
    weights = found.weights(value)
    assert found.alone
    torch.testing.assert_close(*(torch.autograd.grad(f, x) for f in (squares(x), value)))
    assert loss(other.sin()) - value <= squares(other) - squares(x) + 1e-12


def test_absolute_errors_on_labels_keep_quasi_newton_moves():
    heat = Heat()

    def closure():
        return heat.miss(heat.inside).abs().mean(), heat.miss(heat.rim), None

    assert TrustRegionNLP(heat.model.parameters()).solve(closure, max_iter=1).hessian == "quasi-newton"


def test_an_area_is_no_sum_of_squares():
    """Its minimum is not where they vanish, and reweighted steps would exploit the gaps between the points."""
    assert not find_squares((1 + torch.randn(6, requires_grad=True).sin().square()).sqrt().mean()).terms


def test_a_norm_of_joined_parameters_is_no_residual():
    first, second = torch.randn(2, 3, requires_grad=True), torch.randn(3, requires_grad=True)
    assert not find_squares(torch.cat([first.flatten(), second]).norm()).terms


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


def test_a_close_fit_is_damped_by_less_than_the_gram_matrix_resolves(monkeypatch):
    heat, shares, solver = Heat(), [], Gram.solver
    monkeypatch.setattr(Gram, "solver", lambda gram, d: shares.append(d / gram.trace) or solver(gram, d))
    TrustRegionNLP(heat.model.parameters()).solve(heat, max_iter=24)
    assert min(shares) < torch.finfo(torch.float64).eps / 2
    assert heat.error() < 1e-7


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
