"""The torch.optim contract, and the shapes that go in and come out."""

import warnings

import pytest
import torch

import torch_trustnlp
from tests.support.classics import rosenbrock
from tests.support.setups import MODES, Fit
from torch_trustnlp import Status, TrustNLPWarning, TrustRegionNLP, minimize

both_paths = pytest.mark.parametrize("matrix_free", [False, True])


def variable(*values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def test_public_names():
    assert set(torch_trustnlp.__all__) == {
        *("TrustRegionNLP", "minimize", "Result", "Record", "Status", "TrustNLPWarning"),
        *("per_sample", "mean_square", "data_sum", "rank_local", "with_proxy", "plot"),
        *("argmin", "Solutions", "for_all", "upper_bound", "WorstPoint"),
    }


@pytest.mark.parametrize("mode", MODES)
def test_step_returns_the_detached_loss_where_it_began(mode, device):
    fit = Fit(mode, device=device)
    before = fit.closure()[0].detach()
    with torch.no_grad():
        loss = fit.optimizer.step(fit.closure)
    assert torch.equal(loss, before)
    assert not loss.requires_grad
    assert fit.optimizer.result.objective == fit.closure()[0].item()
    assert all(p.grad is None for p in fit.model.parameters())


@pytest.mark.parametrize("mode", MODES)
def test_solve_takes_the_same_steps_with_fewer_evaluations(mode, steps_for):
    steps = steps_for(mode, 14)
    stepped, solved = Fit(mode).steps(steps), Fit(mode)
    result = solved.optimizer.solve(solved.closure, max_iter=steps)
    assert torch.equal(stepped.x, solved.x)
    assert result.evaluations < stepped.optimizer.result.evaluations or mode == "stochastic"


def test_multipliers_come_back_in_the_structure_that_went_in():
    x = torch.zeros(2, 3, dtype=torch.float64)
    target = torch.arange(1.0, 7).view(2, 3)

    def fun(x):
        h = {"corner": x[0, 0], "pair": (x[0, 1:2], None), "none": x[0, :0]}
        return (x - target).square().sum() / 2, h, [x[1:, :2], x[0, 2] - 9]

    result = minimize(fun, x, upper=torch.tensor([9.0, 9.0, 4.0]))
    double = torch.tensor([[1.0, 2, 3], [4, 5, 6]], dtype=torch.float64)
    expected = {"corner": double[0, 0], "pair": (double[0, 1:2], None), "none": double[0, :0]}
    torch.testing.assert_close(result.eq_multipliers, expected)
    torch.testing.assert_close(result.ineq_multipliers, [double[1:, :2], 0 * double[0, 0]])
    torch.testing.assert_close(result.upper_multipliers, 2.0 * (double == 6).double())
    assert isinstance(result.eq_multipliers["pair"], tuple)
    assert result.x.shape == result.lower_multipliers.shape == x.shape
    assert not x.any()


def test_unconstrained_results_have_no_multipliers():
    result = minimize(rosenbrock, [0, 0])
    assert (result.eq_multipliers, result.ineq_multipliers, result.violation) == (None, None, 0)
    assert result.x.dtype == torch.float64


@both_paths
def test_groups_have_their_own_bounds(matrix_free):
    a, frozen, b = variable(5, 5), torch.ones(3), variable(-5)
    groups = [{"params": [a, frozen], "lower": 1.0}, {"params": []}, {"params": [b], "upper": torch.tensor([-2.0])}]
    result = TrustRegionNLP(groups, matrix_free=matrix_free).solve(lambda: a @ a + b @ b)
    assert (a.tolist(), b.tolist()) == ([1, 1], [-2])
    assert [m.tolist() for m in result.lower_multipliers] == [[2, 2], [0, 0, 0], [0]]
    assert result.upper_multipliers[2].item() == 4


def test_float32_bounds_are_rounded_inward():
    result = minimize(lambda x: x[0] - x[1], torch.tensor([5.0, -5.0]), lower=0.7, upper=1.1)
    assert 0.7 <= result.x[0].item() < 0.700001
    assert 1.099999 < result.x[1].item() <= 1.1


@pytest.mark.parametrize("options", [{}, {"matrix_free": True}, {"method": "paper"}, {"stochastic": True}])
def test_lr_scales_each_groups_share(options):
    def first_step(*lrs):
        a, b = variable(0), variable(0)
        TrustRegionNLP([{"params": [a], "lr": lrs[0]}, {"params": [b], "lr": lrs[1]}], **options).step(
            lambda: (a + b).sum()
        )
        return abs(a.item()), abs(b.item())

    full = first_step(1, 1)
    assert first_step(0.1, 0.1) == pytest.approx((full[0] / 10, full[1] / 10))
    uneven = first_step(1, 0.01)
    assert 0 < uneven[1] <= uneven[0] / 99
    assert first_step(1, 0)[1] == 0


@both_paths
def test_a_warm_up_from_zero_lr_is_neither_success_nor_the_end(matrix_free):
    x = variable(-1.2, 1)
    optimizer = TrustRegionNLP([x], matrix_free=matrix_free)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda epoch: min(1, epoch / 5))
    optimizer.step(lambda: rosenbrock(x))
    assert "lr = 0" in optimizer.result.message
    assert x.tolist() == [-1.2, 1]
    for _ in range(80):
        scheduler.step()
        optimizer.step(lambda: rosenbrock(x))
    assert optimizer.result.success


def test_a_callback_may_change_lr_and_parameters():
    x = variable(-1.2, 1)
    optimizer = TrustRegionNLP([x])

    def interfere(record):
        with torch.no_grad():
            x.fill_(1)

    result = optimizer.solve(lambda: rosenbrock(x), callback=interfere)
    assert (result.success, result.iterations) == (True, 1)


@both_paths
def test_add_param_group_mid_run(matrix_free):
    a, b = variable(3), variable(3)
    optimizer = TrustRegionNLP([a], matrix_free=matrix_free)

    def closure():
        return a @ a + b @ b, a + b - 2, None

    optimizer.solve(closure)
    assert (a.item(), b.item()) == pytest.approx((-1, 3))
    optimizer.add_param_group({"params": [b], "lower": 1.5})
    assert optimizer.solve(closure).success
    assert (a.item(), b.item()) == pytest.approx((0.5, 1.5))


def test_hooks_run_once_a_step_in_solve_too():
    fit, calls = Fit("dense"), []
    fit.optimizer.register_step_pre_hook(lambda *_: calls.append("pre"))
    fit.optimizer.register_step_post_hook(lambda optimizer, *_: calls.append(optimizer.result.iterations))
    fit.steps(1).optimizer.solve(fit.closure, max_iter=2)
    assert calls == ["pre", 1, "pre", 2, "pre", 3]


@both_paths
@pytest.mark.parametrize("change", ["target", "slope only", "units", "parameters", "shape", "bound"])
def test_step_assumes_nothing_after_convergence(change, matrix_free):
    x = variable(0, 0)
    optimizer = TrustRegionNLP([x], matrix_free=matrix_free)
    assert optimizer.solve(lambda: ((x - 1).square().sum(), None, x[0] - 0.5)).success
    here = x.detach().clone()
    closure, expected = {
        "target": (lambda: ((x + 4).square().sum(), None, x[0] - 0.5), [-4, -4]),
        "slope only": (lambda: ((x - 1).square().sum() + 2 * (x[1] - here[1]), None, x[0] - 0.5), [0.5, 0]),
        "units": (lambda: (1e-12 * (x - 3).square().sum(), None, x[0] - 0.5), [0.5, 3]),
        "shape": (lambda: ((x - 1).square().sum(), None, x + 1), [-1, -1]),
    }.get(change, (lambda: ((x - 1).square().sum(), None, x[0] - 0.5), [0.5, 1]))
    if change == "parameters":
        x.data.fill_(-30)
    if change == "bound":
        optimizer.param_groups[0]["upper"], expected = 0.0, [0, 0]
    for _ in range(150):
        optimizer.step(closure)
        if optimizer.result.success:
            break
    assert optimizer.result.success, optimizer.result.message
    assert x.tolist() == pytest.approx(expected, abs=1e-6)


def test_steps_after_convergence_stay_put():
    x = variable(0, 0)
    optimizer = TrustRegionNLP([x])
    result, end = optimizer.solve(lambda: rosenbrock(x)), x.tolist()
    optimizer.step(lambda: rosenbrock(x))
    after = optimizer.result
    assert (after.status, after.iterations, x.tolist()) == (Status.CONVERGED, result.iterations, end)
    assert after.evaluations == result.evaluations + 1


def test_a_closure_that_changes_on_each_step_is_pointed_out_once():
    x = variable(0, 0)
    optimizer = TrustRegionNLP([x])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for target in torch.randn(12, 2):
            optimizer.step(lambda target=target: (x - target).square().sum())
    assert [w.category for w in caught] == [TrustNLPWarning]
    assert "stochastic=True" in str(caught[0].message)


def test_extra_values_are_detached_and_kept():
    x = variable(3)
    optimizer = TrustRegionNLP([x])
    optimizer.step(lambda: (x @ x, None, None, {"double": 2 * x, "note": "text"}))
    (extra,) = optimizer.result.extras
    assert (extra["double"].item(), extra["double"].requires_grad, extra["note"]) == (6, False, "text")


def test_a_graph_from_before_the_step_is_known_to_be_stale():
    x = variable(3)
    old = x.square().sum()
    TrustRegionNLP([x]).step(lambda: x @ x)
    with pytest.raises(RuntimeError, match="inplace"):
        old.backward()
