"""`TrustRegionNLP.around`: its multipliers, its state and its refusals."""

import copy
import gc
import pickle
from functools import partial

import matplotlib
import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import optim
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from tests.support import simulated_device
from tests.support.capped import Capped
from tests.support.files import FIXTURES, through_a_file
from tests.support.setups import Fit, assert_identical
from torch_trustnlp import Status, TrustNLPWarning, TrustRegionNLP, plot, with_proxy

matplotlib.use("Agg")

both_ways = pytest.mark.parametrize("way", ["by_closure", "by_loop"])


def annealed(optimizer, draw, steps):
    scheduler = optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.step(draw())
        scheduler.step()
    return optimizer.result


@pytest.mark.parametrize(
    ("kind", "way"),
    [(partial(optim.AdamW, fused=True), "by_loop"), (optim.SGD, "by_closure"), (optim.RMSprop, "by_loop")],
)
def test_other_optimizers_reach_the_constrained_minimum(kind, way):
    Capped(kind).train(way).assert_solved()


@pytest.mark.skipif(not hasattr(optim, "Muon"), reason="needs a newer torch")
def test_muon_finds_the_nearest_matrix_of_a_given_trace():
    weight, target = torch.zeros(4, 4, requires_grad=True), torch.randn(4, 4)

    def closure(noise):
        return (weight - target + noise).square().sum(), weight.trace() - 3, None

    optimizer = TrustRegionNLP.around(optim.Muon([weight], 0.05, weight_decay=0, momentum=0.9))
    annealed(optimizer, lambda: partial(closure, 0.2 * torch.randn(4, 4)), 400)
    torch.testing.assert_close(weight, target + (3 - target.trace()) / 4 * torch.eye(4), atol=0.1, rtol=0)


def test_an_optimizer_that_calls_the_closure_itself_finds_one_lagrangian():
    """L-BFGS minimises it in each step, so x tells the row's weight, which is 1 at the solution."""
    x, sums = torch.full((2,), 2.0, dtype=torch.float64, requires_grad=True), []
    optimizer = TrustRegionNLP.around(optim.LBFGS([x], line_search_fn="strong_wolfe"))
    for noise in 0.5 * torch.randn(150):
        optimizer.step(lambda noise=noise: ((x - 1).square().sum(), None, x.sum() - 1 + noise))
        sums.append(x.sum().item())
    assert sum(sums[50:]) / 100 == pytest.approx(1, abs=0.2)
    assert optimizer.result.ineq_multipliers.item() == pytest.approx(1, abs=0.3)


@both_ways
def test_no_bit_changes_while_nothing_binds(way):
    wrapped, plain = Capped(cap=50.0), Capped(cap=50.0)
    plain.optimizer = plain.inner
    plain.train(lambda rows: (plain.inner.zero_grad(), plain.terms(rows)[0].backward(), plain.inner.step()), 40)
    assert torch.equal(wrapped.train(way, 40).x, plain.x)
    assert wrapped.optimizer.param_groups is wrapped.inner.param_groups


@both_ways
def test_units_do_not_matter(way):
    def end(loss_unit, row_unit):
        run = Capped(partial(optim.Adam, eps=1e-40), dtype=torch.float64)
        terms = run.terms
        run.terms = lambda rows: (loss_unit * (parts := terms(rows))[0], None, row_unit * parts[2]["mean"])
        return run.train(way, 60).x

    torch.testing.assert_close(end(2.0**30, 2.0**-25), end(1, 1), atol=1e-6, rtol=0)


@pytest.mark.parametrize("kind", [optim.Adam, optim.SGD, None], ids=["Adam", "SGD", "stochastic"])
def test_a_loss_that_starts_at_its_minimum(kind):
    """The nearest point to the start whose mean is 1 higher."""
    start = torch.randn(20)
    x = start.clone().requires_grad_()
    optimizer = TrustRegionNLP.around(kind([x], 0.1)) if kind else TrustRegionNLP([x], stochastic=True)

    def closure(noise):
        return (x - start).square().sum(), None, 1 - (x - start).mean() + noise

    result = annealed(optimizer, lambda: partial(closure, 0.05 * torch.randn(())), 300)
    torch.testing.assert_close(x, start + 1, atol=0.05, rtol=0)
    assert result.ineq_multipliers.item() == pytest.approx(40, rel=0.2)


@both_ways
def test_many_rows_that_start_at_the_minimum_of_the_loss(way):
    """Few of them get a probe before the loss has begun to pull."""
    x, goals = torch.zeros(12, requires_grad=True), torch.linspace(0.5, 1, 12)
    run = Capped()
    run.optimizer = TrustRegionNLP.around(optim.Adam([x], 0.03))
    run.terms = lambda _: (x @ x, None, goals - x + 0.02 * torch.randn(12))
    run.train(way)
    torch.testing.assert_close(x, goals, atol=0.05, rtol=0)


def test_a_row_without_noise_comes_to_rest():
    x, target = torch.zeros(10, requires_grad=True), torch.full((10,), 0.4**0.5)

    def closure(noise):
        return (x - target + noise).square().sum(), x @ x - 1, None

    optimizer = TrustRegionNLP.around(optim.Adam([x], 0.05))
    result = annealed(optimizer, lambda: partial(closure, 0.3 * torch.randn(10)), 400)
    assert abs(x @ x - 1) < 0.005
    assert result.eq_multipliers.item() == pytest.approx(1, rel=0.2)


def test_counted_rows_that_most_batches_lack():
    """Each of 30 groups has a threshold, and may have at most 30% of its members above it."""
    thresholds = torch.zeros(30, requires_grad=True)

    def closure(scores, members):
        margins = scores - members @ thresholds
        shares = with_proxy(margins > 0, margins.sigmoid()) @ members / members.sum(0)
        return (thresholds + 0.5).square().sum(), None, shares - 0.3

    def draw():
        present = torch.randperm(30)[:10].repeat(64)
        return partial(closure, torch.randn(640), torch.eye(30)[present])

    annealed(TrustRegionNLP.around(optim.Adam([thresholds], 0.02)), draw, 800)
    shares = torch.special.ndtr(-thresholds)
    assert shares.max() < 0.35
    assert 0.26 < shares.mean() < 0.305


def test_a_row_that_cannot_be_met_is_named_and_not_wound_up():
    x = torch.ones(3, requires_grad=True)
    optimizer = TrustRegionNLP.around(optim.Adam([x], 0.05))

    def closure():
        return (x - 1).square().sum(), None, {"never": x @ x + 1 + 0.1 * torch.randn(())}

    with pytest.warns(TrustNLPWarning, match=r"never.* stays violated by about"):
        early = optimizer.solve(closure, max_iter=500)
    late = optimizer.solve(closure, max_iter=200)
    assert late.ineq_multipliers["never"] < 2 * early.ineq_multipliers["never"] < 1e3
    assert "may be infeasible" in late.message


@both_ways
def test_bounds_hold_after_every_step(way):
    run = Capped(lower=-0.3, upper=0.3)
    assert run.train(way, 30).x.abs().max().item() == pytest.approx(0.3)


def test_solve_reports_shows_and_plots(capsys):
    run = Capped(cap=-1.0)
    result = run.optimizer.solve(run.terms, callback=lambda record: record.iteration == 20, progress=True)
    assert (result.status, result.iterations, result.route, result.success) == (Status.STOPPED, 20, "around", False)
    assert result.ineq_multipliers["mean"] > 0
    assert "violation" in "".join(capsys.readouterr())
    assert "Learning rate" in [axes.get_title() for axes in plot(result).axes]


@both_ways
@pytest.mark.parametrize("pause", [1, 2, 3, 17])
def test_a_resumed_run_equals_an_uninterrupted_one(way, pause, device):
    """The first pauses fall within a probe."""
    whole, first, second = (Capped(cap=-1.0, lr=lr, device=device) for lr in (0.03, 0.03, 1.0))
    for rows in whole.batches[:pause]:
        getattr(whole, way)(rows), getattr(first, way)(rows)
    second.model.load_state_dict(first.model.state_dict())
    second.optimizer.load_state_dict(through_a_file(first.optimizer.state_dict(), map_location="cpu"))
    for rows in whole.batches[pause:25]:
        getattr(whole, way)(rows), getattr(second, way)(rows)
    assert torch.equal(second.x, whole.x)
    assert_identical(second.optimizer.result.ineq_multipliers, whole.optimizer.result.ineq_multipliers)


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_distributed_checkpoint_resumes_into_a_fresh_optimizer(tmp_path):
    def state_of(run):
        return dict(
            zip(["model_state_dict", "optim_state_dict"], get_state_dict(run.model, run.optimizer), strict=True)
        )

    first, second = Capped(cap=-1.0), Capped(cap=-1.0)
    first.optimizer.solve(first.terms, max_iter=9)
    dcp.save(state_of(first), checkpoint_id=tmp_path)
    dcp.load(loaded := state_of(second), checkpoint_id=tmp_path)
    set_state_dict(second.model, second.optimizer, **loaded)
    assert torch.equal(second.train("by_loop", 9).x, first.train("by_loop", 9).x)
    assert second.optimizer.result.iterations == 18


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_copies_go_on_alike(duplicate):
    original = Capped(cap=-1.0)
    original.optimizer.solve(original.terms, max_iter=9)
    twin = duplicate(original)
    assert torch.equal(original.train("by_loop", 9).x, twin.train("by_loop", 9).x)


def test_version_3_opens_whole_and_goes_on():
    saved, run = torch.load(FIXTURES / "checkpoints_v3.pt", weights_only=True)["around"], Capped(cap=-1.0)
    run.model.load_state_dict(saved["model"])
    run.optimizer.load_state_dict(saved["optimizer"])
    assert run.optimizer.result.ineq_multipliers["mean"] == saved["multiplier"] > 0
    assert len(run.train("by_loop", 5).optimizer.result.history) == 25


def test_the_inner_optimizers_checkpoint_loads_and_a_foreign_one_is_named():
    first, second = Capped().train("by_loop", 5), Capped()
    second.optimizer.load_state_dict(first.inner.state_dict())
    assert_identical(second.inner.state_dict(), first.inner.state_dict())
    with pytest.raises(ValueError, match="of TrustRegionNLP itself"):
        second.optimizer.load_state_dict(Fit("dense").optimizer.state_dict())
    with pytest.raises(ValueError, match=r"of TrustRegionNLP\.around"):
        Fit("dense").optimizer.load_state_dict(first.optimizer.state_dict())


@both_ways
def test_at_most_two_more_vectors_are_held(way):
    x, size = torch.zeros(4099, requires_grad=True), 4099
    optimizer, most = TrustRegionNLP.around(optim.SGD([x], 0.1)), 0

    def held():
        return len({id(t) for t in gc.get_objects() if type(t) is torch.Tensor and t.shape == (size,)})

    def terms():
        nonlocal most
        most = max(most, held())
        return x @ x - x.sum(), None, torch.stack([x.sum() + 1, x[0] + 1])

    for _ in range(4):
        if way == "by_closure":
            optimizer.step(terms)
        else:
            optimizer.zero_grad(), optimizer.lagrangian(*terms()).backward(), optimizer.step()
    assert 2 <= most <= 2 + 2  # x and its gradient are the others


@both_ways
def test_a_step_waits_for_the_host_once(way, device):
    if device.type != simulated_device.NAME:
        pytest.skip("only the simulated device counts its work")
    run, waits = Capped(partial(optim.SGD, momentum=0.9), cap=-1.0, device=device), []
    for rows in run.batches[:40]:
        with simulated_device.count() as spent:
            getattr(run, way)(rows)
        waits.append(spent.waits)
    assert max(waits) == 1
    assert run.optimizer.result.ineq_multipliers["mean"] > 0


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda run: (run.terms()[0].backward(), run.optimizer.step()), "lagrangian was not called"),
        (lambda run: (run.optimizer.lagrangian(*run.terms()), run.optimizer.step()), "was not differentiated"),
        (lambda run: run.optimizer.step(lambda: run.terms()[0].detach()), "has no gradient"),
        (lambda run: run.optimizer.step(lambda: ((f := run.terms()[0]).backward(), f)[1]), "already used"),
        (lambda run: TrustRegionNLP.around(run.model.parameters()), "an unconstrained optimizer"),
        (lambda run: TrustRegionNLP.around(run.optimizer), "an unconstrained optimizer"),
        (lambda run: TrustRegionNLP.around(run.inner, lower=1.0, upper=0.0), "lower"),
    ],
)
def test_misuse_is_named_and_moves_nothing(misuse, message):
    run = Capped()
    start = run.x
    with pytest.raises((RuntimeError, TypeError, ValueError), match=message):
        misuse(run)
    assert torch.equal(run.x, start)
    run.by_loop(run.batches[0])
    assert not torch.equal(run.x, start)


def test_rows_of_single_samples_are_named_unless_the_samples_stay():
    def closure(run, rows):
        outputs = run.model(run.inputs[rows])[:, 0]
        return outputs.square().mean(), None, outputs - 1

    fixed, drawn = Capped(lr=0.001), Capped(lr=0.001)
    fixed.train(lambda _: fixed.optimizer.step(partial(closure, fixed, slice(16))), 15)
    with pytest.warns(TrustNLPWarning, match="a row for each sample"):
        drawn.train(lambda rows: drawn.optimizer.step(partial(closure, drawn, rows)), 15)
    with pytest.raises(ValueError, match="had 16 rows and now has 9"):
        fixed.optimizer.step(partial(closure, fixed, slice(9)))
