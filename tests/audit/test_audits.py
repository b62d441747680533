"""Closures whose graph or values do not tell the truth."""

import pytest
import torch
from torch import nn

from tests.support.setups import every_route
from torch_trustnlp import Status, TrustNLPWarning, TrustRegionNLP, minimize


def test_a_closure_that_drifts_gets_no_success():
    calls = []

    def drifting(x):
        calls.append(None)
        return (x - 1).square().sum() - 1e-3 * len(calls)

    with pytest.warns(TrustNLPWarning, match="keeps state"):
        result = minimize(drifting, [0.0, 0.0])
    assert result.status is Status.STALLED
    assert "different values" in result.message


def test_a_schedule_inside_the_closure_is_named_before_any_verdict():
    weight = [1.0]

    def scheduled(x):
        weight[0] *= 0.9
        return (x - 5).pow(4).sum() + weight[0] * x @ x

    with pytest.warns(TrustNLPWarning, match="keeps state"):
        assert minimize(scheduled, [0.0, 0.0], max_iter=6).status is Status.MAX_ITER


@pytest.mark.parametrize("owner", ["parameter", "module"])
def test_a_hook_is_refused_only_if_it_changes_gradients(owner):
    def solve(change):
        model, x = nn.Linear(2, 1).double(), torch.randn(9, 2, dtype=torch.float64)
        if owner == "parameter":
            model.weight.register_hook(change)
        else:
            model.register_full_backward_pre_hook(lambda _, gradients: (change(gradients[0]),))
        x.requires_grad_()
        return TrustRegionNLP(model.parameters()).solve(lambda: (model(x) - 4).square().mean())

    assert solve(lambda gradient: gradient).objective < 1e-12
    with pytest.raises(ValueError, match="hook"):
        solve(lambda gradient: gradient.clamp(-1e-3, 1e-3))


def test_a_hook_on_a_tensor_of_the_closure_is_refused_only_if_it_changes_gradients():
    def hooked(x, hook):
        (inner := 2 * x).register_hook(hook)
        return (inner - 4).square().sum() + x @ x

    assert minimize(lambda x: hooked(x, lambda _: None), [0.0]).x.item() == pytest.approx(1.6)
    with pytest.raises(ValueError, match="hook"):
        minimize(lambda x: hooked(x, lambda gradient: gradient.clamp(-0.1, 0.1)), [0.0])


def test_the_operation_behind_a_nan_gradient_is_named():
    def guarded(x):
        return (x + 2).square().sum(), None, {"root": torch.where(x > 0, x.sqrt(), 0) - 5}

    with pytest.raises(ValueError, match=r"g\['root'\] is NaN.*Sqrt"):
        minimize(guarded, [-1.0])
    result = minimize(guarded, [1.0], matrix_free=False)
    assert result.status is Status.STALLED
    assert "g['root'] is NaN" in result.message
    assert "Sqrt" in result.message


@every_route
@pytest.mark.parametrize("stale", ["all", "loss", "constraint"])
def test_a_forward_pass_outside_the_closure_is_named(stale, options):
    model, inputs = nn.Linear(3, 1), torch.randn(5, 3)
    outside = model(inputs)

    def closure():
        first, second = (outside if stale in ("all", part) else model(inputs) for part in ("loss", "constraint"))
        return first.square().mean() + model.bias @ model.bias, second.mean() - 1, None

    with pytest.raises(ValueError, match="inside the closure"):
        TrustRegionNLP(model.parameters(), **options).step(closure)


def test_so_is_one_that_has_no_graph_left_or_comes_later():
    model, inputs = nn.Linear(3, 1), torch.randn(5, 3)
    spent = model(inputs).square().mean()
    spent.backward()
    with pytest.raises(ValueError, match="inside the closure"):
        TrustRegionNLP(model.parameters(), lower=-9).step(lambda: spent)
    with pytest.raises(TrustNLPWarning, match="inside the closure"):
        TrustRegionNLP(model.parameters()).step(spent.detach)
    optimizer = TrustRegionNLP(model.parameters(), stochastic=True)
    optimizer.solve(lambda: model(inputs).square().mean(), max_iter=4)
    late = model(inputs).square().mean()
    with pytest.raises(ValueError, match="inside the closure"):
        optimizer.step(lambda: late)


def test_views_made_outside_the_closure_are_fine():
    x = torch.zeros(2, 2, dtype=torch.float64, requires_grad=True)
    column, corner = x.T[0], x.view(-1)[-1]
    assert TrustRegionNLP([x]).solve(lambda: (column - 1).square().sum() + (corner - 2) ** 2).success
    assert x.flatten().tolist() == pytest.approx([1, 0, 1, 2])
