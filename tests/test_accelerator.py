"""Each route on each device, the simulated one included."""

import threading

import pytest
import torch
from torch import nn

from tests.support import simulated_device
from tests.support.setups import MODES, Fit, flat
from torch_trustnlp import TrustRegionNLP, data_sum, mean_square, minimize, per_sample

WAITS, PASSES = 4, 2.5  # for each evaluation


@pytest.fixture
def accelerator(device):
    if device.type == "cpu":
        pytest.skip("needs an accelerator")
    return device


@pytest.fixture
def simulated(device):
    if device.type != simulated_device.NAME:
        pytest.skip("only the simulated device counts its work")
    return device


@pytest.mark.parametrize("mode", MODES)
def test_a_mode_takes_the_steps_that_it_takes_on_the_host(mode, accelerator, steps_for):
    steps = max(2, steps_for(mode, 4))
    there, here = Fit(mode, device=accelerator).steps(steps), Fit(mode).steps(steps)
    if accelerator.type == simulated_device.NAME:  # a GPU draws other random probes
        torch.testing.assert_close(there.x.cpu(), here.x, atol=1e-6, rtol=0)
        prices = [[record.max_multiplier for record in fit.optimizer.result.history] for fit in (there, here)]
        assert prices[0] == pytest.approx(prices[1], abs=1e-6)
    assert there.closure()[0] < Fit(mode).closure()[0].item()
    assert there.optimizer.result.ineq_multipliers["cap"].device.type == accelerator.type


def test_a_long_chain_of_constraints(device):
    def smooth(x):
        return (x - target).square().sum(), x[::2] - x[1::2], x[:-2] - x[2:] - 1

    target = torch.linspace(0, 1, 240, dtype=torch.float64).to(device)
    result = minimize(smooth, torch.zeros_like(target), upper=2.0, tol=1e-6)
    assert result.success, result.message
    torch.testing.assert_close(result.x[::2], target.view(-1, 2).mean(1), atol=1e-4, rtol=0)


def test_chunks_infinite_limits_and_a_failed_trial(device):
    limits = torch.tensor([0.1, torch.inf], dtype=torch.float64, device=device)

    def fun(x):
        return (
            data_sum(lambda k: k * x.sum(), [1, 3]) - torch.linalg.cholesky(x.diag()).diag().log().sum(),
            None,
            x - limits,
        )

    result = minimize(fun, torch.full_like(limits, 0.9))
    assert result.success, result.message
    assert result.x.tolist() == pytest.approx([0.1, 1 / 8], abs=1e-6)


@pytest.mark.parametrize("mode", ["dense", "quasi-newton", "stochastic"])
def test_a_run_follows_its_model_to_a_device_and_back(mode, accelerator):
    fit = Fit(mode)
    for place in ("cpu", accelerator, "cpu"):
        fit.model.to(place)
        fit.inputs, fit.targets = fit.inputs.to(place), fit.targets.to(place)
        fit.steps(2)
    assert [record.iteration for record in fit.optimizer.result.history] == [1, 2, 3, 4, 5, 6]
    if accelerator.type == simulated_device.NAME:
        torch.testing.assert_close(fit.x, Fit(mode).steps(6).x, atol=1e-6, rtol=0)


def test_backward_passes_stay_on_the_calling_thread(accelerator):
    """On the device's own thread, the order of a second derivative's collectives would differ between ranks."""
    fit, threads = Fit("exact", device=accelerator), set()
    fit.model[0].weight.register_hook(lambda _: threads.add(threading.get_ident()))
    fit.steps(1)
    assert threads == {threading.get_ident()}
    fit.closure()[0].backward()
    assert len(threads) == 2


def test_an_lstm_needs_no_fallback(device):
    model, inputs = nn.LSTM(1, 2).to(device), torch.randn(3, 4, 1).to(device)
    optimizer, start = TrustRegionNLP(model.parameters()), flat(model)
    optimizer.step(lambda: (model(inputs)[0].square().sum(), None, model(inputs)[0][-1] - 0.1))
    assert optimizer.result.hessian == "exact"
    assert not torch.equal(flat(model), start)


def test_parameters_of_two_dtypes_are_each_written_in_their_own(device):
    start = {"a": torch.zeros(3, device=device), "b": torch.zeros(2, dtype=torch.float64, device=device)}
    result = minimize(lambda x: (x["a"] - 1).square().sum() + (x["b"] - 2).square().sum(), start)
    assert result.x["a"].tolist() + result.x["b"].tolist() == pytest.approx([1, 1, 1, 2, 2], abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"lower": -0.8, "upper": 0.8}, {"stochastic": True}], ids=str)
def test_waits_and_launches_stay_near_those_of_a_plain_pass(options, simulated, sweep):
    uncounted, counted = (5, 10) if sweep or "stochastic" in options else (2, 3)
    layers = [nn.Linear(16, 16) for _ in range(12)]
    for layer in layers:
        nn.init.orthogonal_(layer.weight)
    model = nn.Sequential(*(part for layer in layers for part in (layer, nn.Tanh()))).to(simulated)
    inputs, optimizer = torch.randn(64, 16).to(simulated), TrustRegionNLP(model.parameters(), **options)

    def closure():
        outputs = model(inputs)[:, 0]
        return (outputs - inputs[:, 0].sin()).square().mean(), None, outputs.view(4, -1).mean(1) + 0.1

    with simulated_device.count() as plain:
        torch.autograd.grad(sum(part.sum() for part in closure()[::2]), list(model.parameters()))
    for _ in range(uncounted):
        optimizer.step(closure)
    before = optimizer.result.evaluations
    with simulated_device.count() as spent:
        for _ in range(counted):
            optimizer.step(closure)
            assert optimizer.result.iterations  # as a loop that logs would read it
    evaluations = optimizer.result.evaluations - before
    assert spent.waits <= WAITS * evaluations
    assert spent.kernels <= PASSES * plain.kernels * evaluations


def test_a_gauss_newton_move_brings_its_figures_to_the_host_together(simulated):
    model, inputs = nn.Sequential(nn.Linear(8, 32), nn.Tanh(), nn.Linear(32, 1)).to(simulated), torch.randn(64, 8)
    inputs, optimizer = inputs.to(simulated), TrustRegionNLP(model.parameters(), hessian="gauss-newton")

    def closure():
        outputs = per_sample(lambda row: model(row)[0], inputs)
        return mean_square(outputs - inputs[:, 0].sin()), None, outputs.view(4, -1).mean(1) + 0.1

    optimizer.step(closure)
    before = optimizer.result.evaluations
    with simulated_device.count() as spent:
        for _ in range(3):
            optimizer.step(closure)
    assert optimizer.result.iterations == 4
    assert spent.waits <= WAITS * (optimizer.result.evaluations - before)
