"""Networks at default settings: feasible steps, rows taken per sample, and an ending."""

import pytest
import torch
from torch import nn

from torch_trustnlp import Status, TrustRegionNLP, mean_square, per_sample, with_proxy


def network(activation=nn.Tanh, outputs=1):
    return nn.Sequential(nn.Linear(4, 24), activation(), nn.Linear(24, 12), activation(), nn.Linear(12, outputs))


def decay(model):
    return 1e-3 * sum(p.square().sum() for p in model.parameters())


def slopes(model, x):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(model(x).sum(), x, create_graph=True)[0]


CONSTRAINTS = {
    "a mean": lambda model, x: (model(x).mean() - 0.5, None),
    "values at points": lambda model, x: (model(x[:36])[:, 0] - x[:36, 0].sin(), None),
    "group caps": lambda model, x: (None, model(x).view(4, -1).mean(1) + 0.2),
    "slopes at all samples": lambda model, x: (None, -slopes(model, x)[:, :2]),
    "spectral norms": lambda model, x: (None, [torch.linalg.matrix_norm(m.weight, 2) - 1 for m in model[::2]]),
    "orthogonality": lambda model, x: (model[2].weight @ model[2].weight.T - torch.eye(12), None),
}


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_every_step_from_the_first_feasible_one_ends_feasible(name):
    model, x = network(nn.ReLU if name == "spectral norms" else nn.Tanh), torch.randn(200, 4)
    y = x[:, 0].sin() - x[:, 1] * x[:, 2]
    optimizer, records = TrustRegionNLP(model.parameters()), []

    def closure():
        return (model(x)[:, 0] - y).square().mean() + decay(model), *CONSTRAINTS[name](model, x)

    for _ in range(8):
        optimizer.step(closure)
        f, h, g = closure()
        rows = h.abs() if g is None else torch.stack(g) if isinstance(g, list) else g
        result = optimizer.result
        assert (result.objective, result.violation) == pytest.approx((f.item(), max(0, rows.max().item())), abs=1e-6)
        records.append((result.violation <= 2e-5, result.objective))
    flags, objectives = zip(*records, strict=True)
    first = flags.index(True)
    assert result.route == "matrix-free"
    assert all(flags[first:])
    assert objectives[-1] < objectives[first]


@pytest.mark.parametrize("seed", [0, 4, 10, 15])
def test_rejections_near_the_feasible_set_do_not_let_the_penalty_collapse(seed):
    """Each attempt ends further out than it began. With a falling penalty the multipliers would never catch up."""
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(6, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1))
    x = torch.randn(512, 6)

    def closure():
        out, y = model(x)[:, 0], x[:, 0].sin() + x[:, 1] * x[:, 2] + 0.5
        caps = torch.cat([out.view(8, -1).mean(1) - 0.15, out.square().mean()[None] - 0.5])
        return (out - y).square().mean(), out.mean() - 0.1, caps

    optimizer = TrustRegionNLP(model.parameters(), lower=-0.2, upper=0.2)
    result = optimizer.solve(closure, max_iter=5, callback=lambda record: record.violation <= 1e-5)
    assert result.violation <= 1e-5
    assert result.evaluations < 300


def test_rows_that_only_look_per_sample_are_pulled_instead():
    """The gains are in no matrix product and too many to push, so the rows from layers fail their check."""
    model, gain, x = network(), nn.Parameter(torch.ones(100)), torch.randn(100, 4)
    optimizer = TrustRegionNLP([*model.parameters(), gain])

    def closure():
        out = gain * model(x)[:, 0]
        return (out - x[:, 0]).square().mean() + decay(model), None, out - 0.5

    assert optimizer.solve(closure, max_iter=4).violation <= 1e-5
    assert optimizer.state_dict()["run"]["state"]["samples"] is None


def test_a_relu_network_ends_by_itself_with_a_true_message():
    model, x = network(nn.ReLU), torch.randn(100, 4)

    def closure():
        out = model(x)[:, 0]
        return (out - x[:, 0].sin()).abs().mean() + 10 * decay(model), out.mean() - 0.5, None

    result = TrustRegionNLP(model.parameters()).solve(closure)
    assert result.status is Status.STALLED
    assert "feasible, and the objective has stopped improving" in result.message
    assert result.violation <= 1e-5
    earlier = [record.objective for record in result.history if record.evaluations <= 0.7 * result.evaluations]
    assert earlier[-1] - result.objective < 0.01 * result.objective


@pytest.mark.parametrize("recurrent", [False, True])
def test_one_equality_holds_within_thirty_steps(recurrent):
    model = nn.LSTM(8, 4) if recurrent else nn.Sequential(nn.Linear(8, 300), nn.Tanh(), nn.Linear(300, 1))
    x, y = torch.randn(32, 8), torch.randn(32)

    def closure():
        out = 3 * model(x)[0][:, 0] if recurrent else model(x)[:, 0]
        return (out - y).square().mean() + 10 * decay(model), out.mean() - 0.5, None

    result = TrustRegionNLP(model.parameters()).solve(closure, max_iter=30, callback=lambda r: r.violation <= 1e-5)
    assert result.violation <= 1e-5


def test_a_small_float32_network_ends_feasible():
    model = nn.Sequential(nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 1))
    model[0].weight.requires_grad_(False)
    x = torch.randn(9, 8)
    result = TrustRegionNLP(model.parameters()).solve(lambda: (model(x).square().mean(), model(x).mean() - 1, None))
    assert result.violation <= 1e-5
    assert result.objective == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("layered", [False, True])
def test_a_counted_rate_holds_on_the_full_batch(layered):
    model, x = network() if layered else nn.Linear(4, 1), torch.randn(1000, 4)
    labels = (x[:, 0] + 0.5 * torch.randn(1000) > 0).float()

    def closure():
        logits = model(x)[:, 0]
        loss = nn.functional.binary_cross_entropy_with_logits(logits, labels) + decay(model)
        return loss, None, with_proxy((logits > 0).float().mean(), logits.sigmoid().mean()) - 0.3

    result = TrustRegionNLP(model.parameters()).solve(closure, max_iter=10)
    assert 0.27 <= (model(x) > 0).float().mean() <= 0.3 + 1e-6
    assert result.violation <= 1e-6
    assert result.objective < 0.55  # a constant score that keeps the rate costs log(2)


def test_equalities_along_a_curve_are_met_although_nearly_dependent():
    model, line = network().double(), torch.linspace(-1, 1, 30, dtype=torch.float64)
    inside, rim = torch.randn(50, 4, dtype=torch.float64), torch.nn.functional.pad(line[:, None], (0, 3), value=1.0)

    def closure():
        return model(inside).square().mean(), model(rim)[:, 0] - (3 * line).sin(), None

    result = TrustRegionNLP(model.parameters()).solve(closure, max_iter=6, callback=lambda r: r.violation <= 1e-4)
    assert result.violation <= 1e-4


def test_a_few_rows_need_no_second_derivative():
    model, x = network(), torch.randn(50, 4)
    result = TrustRegionNLP(model.parameters()).solve(
        lambda: (model(x).square().mean() + decay(model), model(x).mean() - 1, None), max_iter=2
    )
    assert (result.jacobian_products, result.hessian_products) == (0, 0)


def test_rows_that_cannot_reach_float64s_tolerance_do_not_cost_the_objective():
    """Two rows are 2e-7 apart, and the objective pays dearly for the one weight that can close the gap."""
    model, x = network().double(), torch.randn(50, 4, dtype=torch.float64)

    def closure():
        out, bias = model(x)[:, 0], model[0].bias[0]
        h = [out.mean() - 0.5, out.mean() - 0.5 - 2e-7 + 1e-9 * bias]
        return (out - x[:, 0]).square().mean() + 10 * decay(model), h, None

    result = TrustRegionNLP(model.parameters()).solve(closure, max_iter=300)
    assert result.status is Status.STALLED
    assert "hold only to float32's tolerance" in result.message
    assert result.violation <= 1e-6
    assert result.objective <= 1.01 * min(record.objective for record in result.history if record.violation <= 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_an_equation_with_a_trivial_solution_does_not_drown_the_labels(seed):
    """u = 0 satisfies u_t = 30 u (1 - u), and a first penalty that is too high never lets go of it."""
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1)).double()
    sites, inside = torch.rand(200, 2).double(), torch.rand(40, 2).double()
    start = (-80 * (sites[:, 0] - 0.5) ** 2).exp()
    labels = start / (start + (1 - start) * (-30 * sites[:, 1]).exp())

    def u(point):
        return model(2 * point - 1)[0]

    def equation(point):
        slope, value = torch.func.grad_and_value(u)(point)
        return slope[1] - 30 * value * (1 - value)

    def closure():
        return mean_square(per_sample(u, sites) - labels), per_sample(equation, inside), None

    assert TrustRegionNLP(model.parameters()).solve(closure, max_iter=5).objective < 1e-4


def test_dear_normal_steps_do_not_follow_after_only_a_few_moves():
    """A step's moves show as evaluations. Its normal steps pull 36 rows in each of their rounds."""
    model, x = nn.Sequential(nn.Linear(10, 16), nn.Tanh(), nn.Linear(16, 6), nn.Linear(6, 10)), torch.randn(100, 10)

    def closure():
        codes = model[:3](x)
        return (model[3](codes) - x).cosh().log().sum(1).mean(), codes.T @ codes / len(x) - torch.eye(6), None

    history = TrustRegionNLP(model.parameters()).solve(closure, max_iter=8).history
    counts = [record.evaluations for record in history if record.violation <= 1e-5]
    assert counts[1] - counts[0] >= 45
