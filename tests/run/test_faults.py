"""Faults lose nothing."""

import gc
from functools import cache

import pytest
import torch
from torch import nn

from tests.support.classics import CLASSICS
from tests.support.setups import MODES, Fit, assert_identical
from torch_trustnlp import Status, TrustRegionNLP, minimize
from torch_trustnlp.run.state import HISTORY


@pytest.mark.parametrize("options", [{}, {"matrix_free": True}, {"matrix_free": True, "hessian": "exact"}])
@pytest.mark.parametrize("where", ["loss", "constraint", "slope"])
@pytest.mark.parametrize("poison", [torch.nan, torch.inf, -torch.inf])
def test_a_trial_that_is_not_finite_is_rejected(where, poison, options):
    hits = []

    def fun(x):
        y, g = x.clone(), x - 5
        loss = (y - 0.4).square().add(0.01).sqrt().sum()
        if x[0] > 0.45:
            hits.append(x.item())
            if where == "slope":
                y.register_hook(lambda gradient: gradient * poison)
            return loss + (poison if where == "loss" else 0), None, g + (poison if where == "constraint" else 0)
        return loss, None, g

    result = minimize(fun, [-0.4], **options)
    assert hits
    assert result.success, result.message
    assert result.x.item() == pytest.approx(0.4)


def test_a_mini_batch_step_into_nan_is_rejected():
    x = torch.tensor([1e-3], requires_grad=True)
    optimizer = TrustRegionNLP([x], stochastic=True)
    for _ in range(30):
        optimizer.step(lambda: (x - 1e-5 * x.log()).sum())
        assert x > 0


def test_a_hessian_that_is_infinite_on_a_bound():
    result = minimize(lambda x: x[0] ** 1.5 + x[0] + (x[1] - 1) ** 2, [1.0, 3.0], lower=0.0)
    assert result.success
    assert result.x.tolist() == pytest.approx([0, 1])


@cache
def undisturbed(mode, steps):
    return Fit(mode).steps(steps).x


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("error", [KeyboardInterrupt, torch.OutOfMemoryError])
@pytest.mark.parametrize("in_backward", [False, True])
def test_a_run_goes_on_after_an_exception_as_if_nothing_had_happened(mode, error, in_backward, sweep):
    fit, budget, failures = Fit(mode), [0], 0
    steps = 11 if sweep or mode == "stochastic" else 3  # on mini-batches the first steps differ from the rest

    def tick(*_):
        budget[0] -= 1
        if budget[0] == 0:
            raise error

    def faulty():
        loss, h, g = fit.closure()
        loss.register_hook(tick) if in_backward else tick()
        return loss, h, g

    for step in range(steps):
        for budget[0] in (1, 2, 3, 5) if step in (0, steps - 2) else (2,):
            x, state = fit.x, fit.optimizer.state_dict()
            try:
                fit.optimizer.step(faulty)
                break
            except error:
                failures += 1
                assert torch.equal(fit.x, x)
                assert_identical(fit.optimizer.state_dict(), state)
        else:
            fit.steps(1)
    assert failures >= 3
    assert torch.equal(fit.x, undisturbed(mode, steps))


def test_an_exception_restores_buffers_and_randomness():
    model, inputs, calls = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2), nn.Dropout()), torch.randn(6, 2), []
    state = torch.get_rng_state()

    def closure():
        calls.append(model(inputs).square().sum())
        return calls[-1] if len(calls) < 2 else 1 / 0

    with pytest.raises(ZeroDivisionError):
        TrustRegionNLP(model.parameters()).step(closure)
    assert model[1].num_batches_tracked == 0
    assert torch.equal(torch.get_rng_state(), state)
    assert not nn.modules.module._global_forward_pre_hooks


def test_an_exception_in_the_callback_keeps_the_step():
    fit = Fit("dense")
    with pytest.raises(ZeroDivisionError):
        fit.optimizer.solve(fit.closure, callback=lambda record: 1 / (record.iteration - 2) > 5)
    assert fit.optimizer.result.iterations == 2
    assert torch.equal(fit.x, Fit("dense").steps(2).x)


def test_a_run_that_ends_on_a_limit_hands_back_its_best_feasible_point():
    fit, last = Fit("dense", feasibility_tol=1e-2), Fit("dense", feasibility_tol=1e-2)
    violations = []
    limit = last.optimizer.solve(
        last.closure, callback=lambda r: violations.append(r.violation) or min(violations) < 1e-2 < r.violation
    ).iterations
    result = fit.optimizer.solve(fit.closure, max_iter=limit, restore_best=True)
    loss, h, g = fit.closure()
    assert (result.status, result.objective) == (Status.MAX_ITER, loss.item())
    assert max(h["mean"].abs(), g["cap"].max()) <= 1e-2
    assert result.objective <= min(record.objective for record in result.history if record.violation <= 1e-2)
    assert last.optimizer.restore_best()
    assert torch.equal(last.x, fit.x)


def test_there_is_no_best_point_before_a_feasible_one():
    arguments = CLASSICS["lens"].arguments()
    assert torch.equal(minimize(**arguments, max_iter=1, restore_best=True).x, minimize(**arguments, max_iter=1).x)
    assert not Fit("dense").optimizer.restore_best()


def live_tensors():
    return [item for item in gc.get_objects() if type(item) is torch.Tensor]


@pytest.mark.parametrize("mode", MODES)
def test_no_graph_outlives_a_step_even_without_the_garbage_collector(mode):
    fit = Fit(mode).steps(1)
    gc.collect()
    gc.disable()
    try:
        before, graphs = sum(t.grad_fn is not None for t in live_tensors()), []
        fit.steps(2)
        graphs.append(sum(t.grad_fn is not None for t in live_tensors()))
        fit.optimizer.solve(fit.closure, max_iter=10)
        graphs.append(sum(t.grad_fn is not None for t in live_tensors()))
    finally:
        gc.enable()
    assert graphs == [before, before]


def test_a_run_holds_no_more_once_its_history_is_full():
    x = torch.ones(2, requires_grad=True)
    optimizer, counts = TrustRegionNLP([x], stochastic=True), []
    for steps in (HISTORY + 24, 1024):
        result = optimizer.solve(lambda: (x - torch.randn(2)).square().sum(), max_iter=steps)
        gc.collect()
        counts.append((len(result.history), len(live_tensors()), len(gc.get_objects())))
    assert result.iterations == result.history[-1].iteration == HISTORY + 1048
    assert counts[0][:2] == counts[1][:2]
    assert counts[1][0] == HISTORY
    assert counts[1][2] - counts[0][2] < 200
