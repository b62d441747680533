"""The first penalty on a network, and the other scales that its start sets."""

import pytest
import torch
from torch import nn

from torch_trustnlp import TrustRegionNLP
from torch_trustnlp.solvers.network import penalty, solver
from torch_trustnlp.solvers.network.solver import NetworkSolver
from torch_trustnlp.solvers.network.state import NetworkState


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_weight_decay_alone_does_not_switch_the_network_off(unit):
    model, x = nn.Sequential(nn.Linear(6, 40), nn.Tanh(), nn.Linear(40, 1)), torch.randn(60, 6)
    signs = (x[:, 0] * x[:, 1]).sign()

    def closure():
        return unit * sum(p.square().sum() for p in model.parameters()), None, 1 - signs * model(x)[:, 0]

    result = TrustRegionNLP(model.parameters()).solve(closure, max_iter=5, callback=lambda r: r.violation <= 1e-5)
    assert result.violation <= 1e-5
    assert not any(record.rejected for record in result.history)


def first_penalty(model, closure):
    optimizer = TrustRegionNLP(model.parameters(), matrix_free=True, hessian="quasi-newton", lr=0)
    optimizer.step(closure)
    return optimizer.state_dict()["run"]["state"]["penalty"]


def first_penalty_of(loss):
    torch.manual_seed(0)
    model, x = nn.Linear(6, 1), torch.randn(50, 6)
    return first_penalty(model, lambda: (loss(model(x).mean()), None, model.weight.sum() - 10))


def test_the_first_penalty_follows_the_size_of_the_loss_but_not_a_constant_in_it():
    def loss(value, slope):
        return lambda mean: value + slope * (mean - mean.detach())

    usual = first_penalty_of(loss(1, 1))
    assert first_penalty_of(loss(1, 10)) == pytest.approx(usual)
    assert first_penalty_of(loss(100, 100)) == pytest.approx(100 * usual)
    assert first_penalty_of(loss(1e9, 1)) == pytest.approx(first_penalty_of(loss(1e3, 1)))
    assert 0.01 * usual < first_penalty_of(loss(0, 1)) < usual


def test_the_sizes_of_equalities_follow_the_network_away_from_its_start():
    """At first the codes hardly vary, so their covariances seem far flatter than their means."""
    model, x = nn.Sequential(nn.Linear(6, 24), nn.Tanh(), nn.Linear(24, 4)), torch.randn(100, 6)
    with torch.no_grad():
        for parameter in model[2].parameters():
            parameter.mul_(0.02)

    def closure():
        codes = model(x)
        h = torch.cat([codes.mean(0), (codes.T @ codes / len(x) - torch.eye(4)).flatten()])
        return -(codes * x[:, :4].sin()).mean() + 1e-3 * sum(p.square().sum() for p in model.parameters()), h, None

    optimizer = TrustRegionNLP(model.parameters(), hessian="quasi-newton")
    optimizer.solve(closure, max_iter=3)
    sizes = optimizer.state_dict()["run"]["state"]["sizes"]["value"]
    assert sizes.max() < 8 * sizes.min()


def test_rows_that_are_saturated_at_the_start_do_not_drown_the_others():
    """By their slopes alone, the surest of these answers would weigh over 1,000 times as much as the least sure."""
    model, x = nn.Sequential(nn.Linear(6, 40), nn.Tanh(), nn.Linear(40, 1)), torch.randn(20, 6)
    leads = torch.linspace(3, 12, 20)

    def closure():
        logits = model(x)[:, 0]
        return logits.square().mean(), None, (logits + leads).sigmoid() - 0.5

    optimizer = TrustRegionNLP(model.parameters(), lr=0)
    optimizer.step(closure)
    sizes = optimizer.state_dict()["run"]["state"]["sizes"]["value"]
    assert sizes.max() < 4 * sizes.min()


def test_rows_that_saturate_on_the_way_do_not_drown_the_objective(monkeypatch):
    """They hold once they have no slope left, and their penalties would grow as its inverse square."""
    monkeypatch.setattr(NetworkState, "has_stale_sizes", lambda *_: True)
    model, x = nn.Sequential(nn.Linear(6, 40), nn.Tanh(), nn.Linear(40, 3)), torch.randn(20, 6)

    def closure():
        logits = model(x)
        return (logits - 12).square().mean(), logits.sigmoid().mean(0) - 1, None

    def least_size(lr):
        optimizer = TrustRegionNLP(model.parameters(), hessian="quasi-newton", lr=lr)
        optimizer.step(closure)
        return optimizer.state_dict()["run"]["state"]["sizes"]["value"].min()

    first, later = least_size(0), least_size(1)
    assert model(x).min() > 8
    assert later >= first


@pytest.mark.parametrize("seed", range(4))
def test_a_floor_on_confidence_lets_the_loss_choose_the_answers(seed):
    """Any answer meets the floor, and one that is sure and wrong has no slope left to mend it."""
    torch.manual_seed(seed)
    model, labels = nn.Sequential(nn.Linear(30, 32), nn.Tanh(), nn.Linear(32, 10)), torch.arange(200) % 10
    x = 0.15 * torch.randn(10, 30)[labels] + 0.1 * torch.randn(200, 30) + 0.7

    def closure():
        logits = model(x)
        loss = nn.functional.cross_entropy(logits, labels) + sum(p.square().sum() for p in model.parameters()) / 2000
        return loss, None, 0.97 - logits.softmax(1).amax(1).mean()

    result = TrustRegionNLP(model.parameters()).solve(closure, max_iter=6)
    assert result.violation <= 1e-5
    assert model(x).argmax(1).eq(labels).sum() > 190


@pytest.mark.parametrize(("floor", "shares"), [(5.0, [0.25, 0.5, 1.0]), (-5.0, [1.0])], ids=["far outside", "inside"])
def test_only_rows_that_outweigh_the_objective_are_warmed_up_and_only_at_first(monkeypatch, floor, shares):
    model, x = nn.Sequential(nn.Linear(6, 40), nn.Tanh(), nn.Linear(40, 1)), torch.randn(50, 6)
    descend, rounds = solver.descend, []

    def recorded(start, merit, build, metric, radius, moves, *rest):
        rounds.append((merit.rows.penalties[0], moves))
        return descend(start, merit, build, metric, radius, moves, *rest)

    def closure():
        return (model(x)[:, 0] - x[:, 0]).square().mean(), None, floor - model(x[:1]).sum()

    monkeypatch.setattr(solver, "descend", recorded)
    TrustRegionNLP(model.parameters()).solve(closure, max_iter=2)
    penalties, moves = zip(*rounds[: len(shares)], strict=True)
    assert [each / penalties[-1] for each in penalties] == pytest.approx(shares)
    assert sum(moves) == 15
    assert {count for _, count in rounds[len(shares) :]} == {15}


def test_a_steep_start_does_not_make_later_points_look_optimal():
    model, x = nn.Sequential(nn.Linear(6, 40), nn.Tanh(), nn.Linear(40, 1)), torch.randn(200, 6)
    offset = nn.Parameter(torch.tensor(1.0))

    def closure():
        loss = (model(x)[:, 0] - x[:, 0] * x[:, 1]).cosh().mean() + (12 * offset).cosh()
        return loss, None, model(x).mean() - 1

    result = TrustRegionNLP([offset, *model.parameters()]).solve(closure, max_iter=6)
    assert result.optimality > 1e-4
    assert result.hessian_products <= 4  # one closer look


def smallest_fit(norm, depth, rows):
    """A deep network starts on a plateau of its error, where the least pull of the norm is enough to switch it off."""
    layers = [part for width in (2, *[16] * (depth - 1)) for part in (nn.Linear(width, 16), nn.Tanh())]
    model, x = nn.Sequential(*layers, nn.Linear(16, 1)), 2 * torch.rand(100, 2) - 1
    wanted = (3 * x[:, 0]).sin() * x[:, 1] + 0.5
    return model, lambda: (sum(map(norm, model.parameters())) / 100, None, rows(model(x)[:, 0] - wanted))


@pytest.mark.parametrize("norm", [lambda p: p.square().sum(), lambda p: p.abs().sum()], ids=["squares", "magnitudes"])
@pytest.mark.parametrize("depth", [2, 3])
@pytest.mark.parametrize(
    "rows", [lambda e: e.square().mean() - 0.01, lambda e: torch.cat([e, -e]) - 0.2], ids=["mean", "each"]
)
def test_the_smallest_network_that_fits_learns_before_it_shrinks(norm, depth, rows):
    model, closure = smallest_fit(norm, depth, rows)
    first = closure()[0].item()
    result = TrustRegionNLP(model.parameters()).solve(closure, max_iter=6, callback=lambda r: r.violation <= 1e-5)
    assert result.violation <= 1e-5
    assert min(record.objective for record in result.history) > first / 10


def test_a_second_attempt_from_the_start_rounds_the_kinks_again():
    """No weights give three inputs that are alike three different outputs."""
    model, x = nn.Sequential(nn.Linear(2, 40), nn.ReLU(), nn.Linear(40, 1)), torch.ones(3, 2)
    optimizer, widths = TrustRegionNLP(model.parameters(), matrix_free=True), []

    def restarted(_):
        state = optimizer.state_dict()["run"]["state"]
        widths.append(state["width"])
        return state["origin"] is None

    def closure():
        return model(x).square().mean(), model(x)[:, 0] - torch.arange(3.0), None

    optimizer.solve(closure, max_iter=60, callback=restarted)
    assert widths[-2] < widths[0] < widths[-1]


@pytest.mark.parametrize(("inputs", "hidden"), [(12, 24), (400, 300)], ids=["small", "over 100,000 parameters"])
def test_a_step_in_which_a_regulariser_switches_the_network_off_is_rejected(inputs, hidden):
    """Sparse codes. From codes that are all 0 no gradient leads to the rows."""
    encoder = nn.Sequential(nn.Linear(inputs, hidden), nn.Tanh(), nn.Linear(hidden, 8), nn.ReLU())
    model, x = nn.Sequential(encoder, nn.Linear(8, inputs)), torch.randn(40, 3) @ torch.randn(3, inputs) / 4 + 1

    def closure():
        codes = encoder(x)
        return codes.mean(), None, (model[1](codes) - x).square().mean() - x.var(0).mean() / 4

    result = TrustRegionNLP(model.parameters()).solve(closure, max_iter=15, callback=lambda r: r.violation <= 1e-5)
    assert result.history[0].rejected
    assert result.violation <= 1e-5


def test_a_fit_under_a_row_that_cannot_be_met_is_taken_for_a_collapse_only_once(monkeypatch):
    """No penalty stops the loss from falling here, so every attempt would be rejected."""
    model, x = nn.Sequential(nn.Linear(6, 40), nn.Tanh(), nn.Linear(40, 1)), torch.randn(50, 6)
    apart, judge, verdicts = nn.Parameter(torch.tensor(0.0)), NetworkSolver._is_switched_off, []

    def recorded(*arguments):
        verdicts.append(judge(*arguments))
        return verdicts[-1]

    monkeypatch.setattr(NetworkSolver, "_is_switched_off", recorded)
    optimizer = TrustRegionNLP([apart, *model.parameters()], matrix_free=True)
    result = optimizer.solve(lambda: ((model(x)[:, 0] - x[:, 0]).square().mean(), None, apart**2 + 1))
    assert result.status.name == "INFEASIBLE"
    assert optimizer.state_dict()["run"]["state"]["origin"] is None  # the run began a second time
    assert verdicts == [True]


def test_a_new_adapter_under_weight_decay_is_not_taken_for_a_norm(monkeypatch):
    """Its second matrix is 0, so the first feels nothing but the decay."""
    model, x = nn.Sequential(nn.Linear(6, 4, bias=False), nn.Linear(4, 1, bias=False)), torch.randn(50, 6)
    nn.init.zeros_(model[1].weight)

    def closure():
        loss = (model(x)[:, 0] - x[:, 0]).square().mean() + sum(p.square().sum() for p in model.parameters()) / 100
        return loss, None, 0.1 - model(x[:1]).sum()

    usual = first_penalty(model, closure)
    monkeypatch.setattr(penalty, "INWARDS", -1)
    assert first_penalty(model, closure) > 10 * usual


def test_a_norm_gets_the_usual_penalty_from_a_start_that_all_but_holds():
    """As where an earlier run ended. One that grew as the violation shrank would take many steps to fall again."""
    model, x = nn.Sequential(nn.Linear(6, 40), nn.Tanh(), nn.Linear(40, 1)), torch.randn(50, 6)
    start = model(x).mean().item()

    def first(violation):
        def closure():
            return sum(p.square().sum() for p in model.parameters()), None, model(x).mean() - start + violation

        return first_penalty(model, closure)

    assert first(1e-4) == pytest.approx(first(-1e-4))
    assert first(1.0) > 100 * first(1e-4)
