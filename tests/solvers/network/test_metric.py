"""When a network's Kronecker factors are refreshed, and what they learn from."""

import pytest
import torch

from torch_trustnlp.linalg.kronecker import Whitening
from torch_trustnlp.linalg.secants import Secants
from torch_trustnlp.solvers.network.metric import Metric

EPS = torch.finfo(torch.float64).eps


def metric_of_a_layer(outputs=3, inputs=4):
    tensors = [torch.zeros(outputs, inputs, dtype=torch.float64), torch.zeros(outputs, dtype=torch.float64)]
    return Metric(Secants.empty(19, torch.cat([t.flatten() for t in tensors])), Whitening.for_layers(tensors))


def refreshes(*, eager):
    """The moves after which the factors have changed."""
    metric, found = metric_of_a_layer(), []
    for move, step in enumerate(torch.randn(100, 15, dtype=torch.float64), 1):
        before = metric.whitening.roots
        assert metric.learn(step, step * torch.linspace(1, 3, 15), EPS, eager=eager)
        found += [move] * (metric.whitening.roots is not before)
    return found


def test_quasi_newton_moves_refresh_the_factors_ever_less_often():
    assert refreshes(eager=True) == [*range(1, 17), *range(18, 33, 2), *range(36, 65, 4), *range(72, 101, 8)]


def test_moves_with_a_model_of_their_own_refresh_them_at_the_slowest_pace():
    assert refreshes(eager=False) == list(range(8, 101, 8))


def test_a_stiff_start_leaves_no_more_trace_in_the_factors_than_a_mild_one():
    steps, images = torch.randn(24, 15, dtype=torch.float64), []
    for stiffness in (1.0, 1e6):
        metric = metric_of_a_layer()
        for move, step in enumerate(steps):
            metric.learn(step, step * torch.linspace(1, 3, 15) * (stiffness if move < 5 else 1), EPS, eager=True)
        images.append(metric.whitening(steps.clone()))
    torch.testing.assert_close(*images)


@pytest.mark.parametrize("inputs", [50, 400])
def test_the_direction_that_a_layers_inputs_share_is_damped_however_many_they_are(inputs):
    """No diagonal could do that, and a model of this size has little room beside the layer itself."""
    metric, shared = metric_of_a_layer(4, inputs), torch.randn(inputs, dtype=torch.float64)

    def as_vector(weight):
        return torch.cat([weight.flatten(), weight.new_zeros(4)])

    for noise in torch.randn(32, 4, inputs, dtype=torch.float64):
        change = as_vector(torch.randn(4, 1) * shared + 0.1 * noise)
        metric.learn(change, change, EPS, eager=True)
    probes = torch.stack([as_vector(row.expand(4, -1) / row.norm()) for row in (shared, torch.randn_like(shared))])
    along, across = torch.linalg.vecdot(metric.whitening(probes.clone()), probes)
    assert 0 < along < across / 10


@pytest.mark.parametrize(("outputs", "moves", "share"), [(4, 24, 1), (4, 48, 1 / 4), (4, 400, 1 / 64), (2, 400, 1)])
def test_a_flat_direction_is_stretched_further_in_time_if_the_samples_could_have_shown_it(outputs, moves, share):
    metric = metric_of_a_layer(outputs, 11)
    for weight in torch.randn(moves, outputs, 11, dtype=torch.float64):
        change = torch.cat([weight.flatten(), weight.new_zeros(outputs)])
        metric.learn(change, change, EPS, eager=True)
    assert metric.whitening.roots[0][1][-1, -1] == pytest.approx((0.02 * share) ** (-2 / 3), rel=0.2)
