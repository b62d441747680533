"""What the mini-batch step guarantees about its multipliers, its rows and its cost."""

from functools import partial
from statistics import median

import numpy as np
import pytest
import torch
from torch import nn

from tests.support.files import FIXTURES
from tests.support.setups import Fit
from torch_trustnlp import TrustNLPWarning, TrustRegionNLP, data_sum, with_proxy
from torch_trustnlp.solvers.stochastic.averages import Averages


def train(parameters, closure, steps, *, annealed=True, **options):
    optimizer = TrustRegionNLP(parameters, stochastic=True, **options)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps) if annealed else None
    for _ in range(steps):
        optimizer.step(closure())
        if scheduler:
            scheduler.step()
    return optimizer


def test_a_hundred_groups_that_most_batches_lack_are_held_on_average():
    """Each group has its own offset, whose solution is the lesser of its target and the cap."""
    group = torch.arange(4000) % 100
    targets = torch.linspace(-0.3, 0.7, 100)
    shifts = 0.1 * torch.randn(40, 100)
    shifts, offsets = (shifts - shifts.mean(0)).flatten(), torch.zeros(100, requires_grad=True)

    def closure(rows):
        outputs, members = offsets[group[rows]] + shifts[rows], nn.functional.one_hot(group[rows], 100).float()
        return (outputs - targets[group[rows]]).square().mean(), None, outputs @ members / members.sum(0) - 0.2

    result = train([offsets], lambda: partial(closure, torch.randint(4000, (48,))), 1000).result
    error = offsets.detach() - targets.clamp(max=0.2)
    assert error.abs().max() < 0.06
    assert error[60:].mean().abs() < 0.015  # holding each batch's rows instead would end 0.1 or more inside
    prices = 2 * (targets - 0.2).clamp(min=0) / 100
    assert (result.ineq_multipliers - prices).norm() < 0.25 * prices.norm()


def test_conflicting_rows_leave_bounded_multipliers_and_are_forgotten():
    x, limits = torch.zeros(2, requires_grad=True), torch.tensor([-1.0, -1.0, -1.0])
    normals = torch.tensor([[1.0, 0.0], [-1.0, 1.0], [-1.0, -1.0]])
    optimizer = TrustRegionNLP([x], stochastic=True)

    def steps(count):
        for _ in range(count):
            optimizer.step(lambda: ((x - 0.5).square().sum(), None, normals @ x - limits + 0.01 * torch.randn(3)))
        return optimizer.result

    with pytest.warns(TrustNLPWarning, match="of g stays violated by about .* may be infeasible"):
        result = steps(450)
    assert 0.9 < result.violation < 2.5  # the least is 1, at x = 0
    assert max(record.max_multiplier for record in result.history) < 1e3
    limits += 3
    assert steps(550).ineq_multipliers.max() < 1


def test_a_slow_row_is_not_pressed_harder_while_it_is_on_its_way():
    """The gates must travel far. A multiplier that wound up meanwhile would close the useful half too."""
    logits, worth = torch.ones(40, requires_grad=True), torch.linspace(0, 1, 40)

    def closure():
        gates = logits.sigmoid()
        return -((worth + 0.3 * torch.randn(40)) * gates).mean(), None, gates.mean() - 0.3

    result = train([logits], lambda: closure, 600).result
    assert 0.25 < logits.sigmoid().mean() < 0.305
    assert (logits[-6:] > 0).all()
    assert max(record.max_multiplier for record in result.history) < 2  # the price is 0.7


def test_the_first_steps_are_too_short_to_harm_a_model_of_any_size():
    for size in (1e-3, 1e3):
        x = torch.full((50,), size, requires_grad=True)
        TrustRegionNLP([x], stochastic=True).step(lambda x=x: x @ torch.randn(50))
        assert 0 < (x / size - 1).abs().max() < 1e-3


@pytest.mark.parametrize("size", [1e-4, 1.0, 1e4])
def test_the_ratio_test_finds_the_length_of_the_steps(size):
    """The minimum is a twentieth of the parameters' size away, whatever that size is."""
    start = size * torch.randn(30, dtype=torch.float64)
    x, target = start.clone().requires_grad_(), start + size * torch.randn(30) / 20
    train([x], lambda: partial(lambda noise: (x - target + noise).square().sum(), size * torch.randn(30) / 50), 100)
    assert (x - target).norm() < 0.15 * (start - target).norm()


def test_weight_decay_is_decoupled_and_by_group():
    x, decayed, kept = (torch.ones(3, requires_grad=True) for _ in range(3))
    groups = [{"params": [x, kept], "weight_decay": 0.0}, {"params": [decayed]}]

    def closure(noise):
        return (x - noise).square().sum() + 0 * (decayed + kept).sum()

    train(groups, lambda: partial(closure, torch.randn(3)), 100, weight_decay=0.5)
    assert kept.tolist() == [1, 1, 1]
    assert 0 < decayed.min() == decayed.max() < 0.5


def test_a_row_with_a_proxy_ends_further_inside(sweep):
    def end(mark, seed):
        torch.manual_seed(seed)
        x = torch.zeros(1, requires_grad=True)

        def closure(noise):
            return (x - 1).square().sum(), None, mark(x + noise)

        train([x], lambda: partial(closure, 0.3 * torch.randn(1)), 800)
        return x.item()

    seeds = range(3 if sweep else 1)
    plain = median(end(lambda row: row, seed) for seed in seeds)
    counted = median(end(lambda row: with_proxy(row, row), seed) for seed in seeds)
    assert -0.08 < counted < plain - 0.01


@pytest.mark.parametrize("chunked", [False, True])
def test_a_counted_rate_is_held_and_reported(chunked):
    inputs = torch.randn(4000, 2)
    labels, model = (inputs[:, 0] + 0.5 * torch.randn(4000) > 0).float(), nn.Linear(2, 1)

    def sums(rows):
        logits = model(inputs[rows])[:, 0]
        loss = nn.functional.binary_cross_entropy_with_logits(logits, labels[rows], reduction="sum")
        return loss, with_proxy((logits > 0).sum(), logits.sigmoid().sum())

    def closure(rows):
        loss, approved = data_sum(sums, rows.split(256)) if chunked else sums(rows)
        return loss / len(rows), None, approved / len(rows) - 0.2

    result = train(model.parameters(), lambda: partial(closure, torch.randint(4000, (512,))), 400).result
    logits = model(inputs)
    assert 0.185 < (logits > 0).float().mean() <= 0.2
    assert logits.sigmoid().mean() > 0.25
    assert result.violation < 0.015


@pytest.mark.parametrize(
    ("rows", "per_sample"),
    [
        (lambda out, group: out[:, 0], True),
        (lambda out, group: out, True),
        (lambda out, group: torch.cat([out[:, 0], -out[:, 0]]), True),
        (lambda out, group: out.relu().flatten(), True),
        (lambda out, group: out[:, 0] - out.roll(5, 0)[:, 0], True),
        (lambda out, group: out.mean(0), False),
        (lambda out, group: out[:, 0] @ group / group.sum(0), False),
        (lambda out, group: out[:, 0] @ group / group.sum(0).clamp(min=1), False),
        (lambda out, group: out[:, 0].view(8, -1).mean(1), False),
    ],
)
def test_rows_of_single_samples_are_told_from_means_whatever_their_number(rows, per_sample):
    model = nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, 5))
    inputs, group = torch.randn(32, 3), nn.functional.one_hot(torch.randint(32, (32,)), 32).float()
    optimizer = TrustRegionNLP(model.parameters(), stochastic=True)
    optimizer.step(lambda: ((out := model(inputs)).square().mean(), None, rows(out, group)))
    assert optimizer._run.state.tracking.tracked.untracked == (("g",) if per_sample else ())


def test_only_the_two_sides_of_a_band_are_mirrors():
    averages = Averages.zeros(5)
    for a, b in torch.randn(30, 2).tolist():
        averages = averages.observed(np.array([a - 1, b, -a - 2, b + 1, 0]), np.ones(5, bool))
    assert [sorted(pair) for pair in zip(*averages.mirrors(), strict=True)] == [[0, 2]]


def test_a_late_step_takes_about_one_backward_pass():
    x = torch.zeros(20, requires_grad=True)

    def closure():
        noisy = x + torch.randn(20)
        return (noisy - 1).square().sum(), None, noisy.view(2, 10).mean(1)

    optimizer = train([x], lambda: closure, 200, annealed=False)
    early, late = optimizer.result, optimizer.solve(closure, max_iter=200)
    assert early.gradients < 1.3 * 200  # with the search for the radius
    assert early.evaluations < 1.2 * 200
    assert late.gradients - early.gradients < 1.1 * 200


def test_an_untested_step_out_of_the_domain_is_taken_back():
    x = torch.ones(1, requires_grad=True)
    result = train([x], lambda: lambda: (x - 1e-5 * x.log()).sum(), 150, annealed=False).result
    assert result.iterations == 150
    assert 0 < x < 0.01


def test_version_1_goes_on_from_its_multipliers():
    saved = torch.load(FIXTURES / "checkpoints_v1.pt", weights_only=True)["stochastic"]
    fit = Fit("dense")
    fit.model.load_state_dict(saved["model"])
    fit.inputs, fit.targets = saved["inputs"], saved["targets"]
    fit.optimizer.load_state_dict(saved["optimizer"])
    before, after = fit.optimizer.result, fit.steps(1).optimizer.result
    assert before.ineq_multipliers["cap"].min() > 1
    torch.testing.assert_close(after.eq_multipliers, before.eq_multipliers, rtol=0.1, atol=0)
    torch.testing.assert_close(after.ineq_multipliers, before.ineq_multipliers, rtol=0.1, atol=0)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(fit.optimizer, 300)
    for _ in range(300):
        result = fit.steps(1).optimizer.result
        scheduler.step()
    assert result.history[:13] == before.history
    assert result.objective < before.objective
    assert result.violation < 0.1


def test_a_step_is_repeated_exactly_after_a_resume_with_missing_groups():
    inputs, groups = torch.randn(80, 16, 3), nn.functional.one_hot(torch.randint(12, (80, 16)), 12).float()

    def run(*stretches):
        w, saved = torch.ones(3, requires_grad=True), None
        for stretch in stretches:
            optimizer = TrustRegionNLP([w], stochastic=True)
            if saved:
                optimizer.load_state_dict(saved)
            for x, members in zip(inputs[stretch], groups[stretch], strict=True):
                optimizer.step(lambda x=x, m=members: (w @ w, None, 5 - (x @ w).square() @ m / m.sum(0)))
            saved = optimizer.state_dict()
        assert optimizer.result.ineq_multipliers.any()
        return w

    assert torch.equal(run(slice(80)), run(slice(45), slice(45, 80)))
