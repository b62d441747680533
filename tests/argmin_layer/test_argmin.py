"""`argmin` finds known solutions, and gives each instance a true verdict of its own."""

import math
import warnings
from types import SimpleNamespace

import pytest
import torch

from tests.support import simulated_device
from torch_trustnlp import Status, TrustNLPWarning, argmin, minimize
from torch_trustnlp.argmin_layer import derivatives, routes, verdicts
from torch_trustnlp.kkt.conditions import Scales, Tolerances
from torch_trustnlp.options import Options


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def ball(x, target, radius):
    return (x - target).square().sum(), None, x @ x - radius**2


def hs71(x, least):
    return x[0] * x[3] * x[:3].sum() + x[2], x @ x - 40, least - x[0] * x[1] * x[2] * x[3]


def discs(x, centre):
    return (x - 3).square().sum(), None, torch.stack([x @ x - 1, (x - centre).square().sum() - 1])


@pytest.fixture
def together(monkeypatch):
    """The batched method alone, with no help from the full one."""
    monkeypatch.setattr(routes, "solve_alone", lambda *_: pytest.fail("an instance was handed over"))


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-7), (torch.float32, 1e-3)])
def test_projections_and_their_multipliers(dtype, error, device, together):
    lengths = torch.tensor([0.2, 0.7, 1.5, 3.0, 40.0], dtype=dtype)
    targets = torch.nn.functional.normalize(torch.randn(5, 3, dtype=dtype)) * lengths[:, None]
    found = argmin(ball, *(t.to(device) for t in (torch.zeros_like(targets), targets, torch.ones_like(lengths))))
    assert found.statuses == [Status.CONVERGED] * 5
    assert (found.x.dtype, found.x.device.type, found.eq_multipliers) == (dtype, device.type, None)
    excess = (lengths - 1).clamp(min=0)
    torch.testing.assert_close(found.x.cpu(), targets / (1 + excess[:, None]), atol=error, rtol=0)
    torch.testing.assert_close(found.ineq_multipliers.cpu(), excess, atol=error, rtol=error)
    torch.testing.assert_close(found.objective.cpu(), excess**2, atol=error, rtol=error)


def test_a_nonconvex_program_agrees_with_minimize(together):
    least, start = double([25, 22, 30]), double([1, 5, 5, 1])
    found = argmin(hs71, start.expand(3, 4), least, lower=1, upper=5)
    assert found.objective[0].item() == pytest.approx(17.0140173, abs=1e-6)
    alone = minimize(lambda x: hs71(x, least[2]), start, lower=1, upper=5)
    for name in ("x", "eq_multipliers", "ineq_multipliers", "lower_multipliers", "upper_multipliers"):
        torch.testing.assert_close(getattr(found, name)[2], getattr(alone, name), atol=1e-6, rtol=0)


def test_safeguards_bring_home_a_start_from_which_newton_diverges(together):
    starts = double([[3, -20], [1e3, 2]])
    found = argmin(lambda x: (1 + x**2).sqrt().sum() + torch.cos(x[0] / 1e4), starts)
    assert found.success.all()
    assert found.x.abs().max() < 1e-6


def test_a_linear_objective_on_curved_equalities(together):
    """With no multipliers yet there is no curvature, and only the radius gives the first steps a direction."""
    costs, start = randn(6, 8), torch.linspace(0.2, 1, 8).double().expand(6, 8)
    found = argmin(lambda x, cost: (cost @ x, [x @ x - 1, x.sum()], None), start, costs)
    torch.testing.assert_close(found.x, -torch.nn.functional.normalize(costs - costs.mean(1, keepdim=True)))
    assert found.iterations.max() < 25


def test_restoration_passes_where_interior_steps_jam(together):
    """The example of Wächter and Biegler: no step that meets the linearised rows leaves x[0] < 0."""

    def fun(x):
        return x[0], torch.stack([x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5]), None

    found = argmin(fun, double([[-2, 1, 1]]), lower=double([-math.inf, 0, 0]))
    torch.testing.assert_close(found.x, double([[1, 0, 0.5]]), atol=1e-7, rtol=0)


def test_a_linear_program_with_dependent_rows(together):
    def fun(x, cost):
        return (cost * x).sum(), [x.sum(0) - 1, x.sum(1) - 1], None

    orders = torch.eye(3, dtype=torch.float64)[torch.tensor([[0, 1, 2], [2, 0, 1]])]
    found = argmin(fun, torch.zeros_like(orders), torch.rand(2, 3, 3).double() - 3 * orders, lower=0)
    torch.testing.assert_close(found.x, orders, atol=1e-7, rtol=0)


@pytest.mark.parametrize(("of_f", "of_g", "of_x"), [(1e8, 1e-6, 1), (1e-8, 1e6, 1), (1, 1, 1e4), (1, 1, 1e-4)])
def test_units_do_not_change_the_solution(of_f, of_g, of_x, together):
    units = double([of_x, 1])

    def fun(x, target):
        f, _, g = ball(x / units, target, 1)
        return of_f * f, None, of_g * g

    found = argmin(fun, double([[0.1, 0.2]] * 2) * units, double([[3, 4], [0.3, -0.4]]))
    assert found.success.all()
    torch.testing.assert_close(found.x / units, double([[0.6, 0.8], [0.3, -0.4]]), atol=1e-5, rtol=0)


def test_a_constant_objective_asks_only_for_feasibility(together):
    found = argmin(lambda x, r: (0 * r, x @ x - r, x[0] - x[1]), double([[2, 1], [1, 3]]), double([1, 4]))
    assert found.success.all()
    torch.testing.assert_close(found.x.square().sum(1), double([1, 4]))


def test_named_parts_bounds_of_each_instance_and_rows_without_a_limit(together):
    def fun(v, cap):
        return (v["a"] - 2).square().sum() + (v["b"] + 1) ** 2, None, {"cap": v["a"][0] - cap}

    start = {"a": torch.zeros(3, 2).double(), "b": torch.zeros(3).double()}
    lower, upper = {"b": double([-math.inf, 0.5, 3])}, {"a": double([9, 1]), "b": double([9, 9, 3])}
    found = argmin(fun, start, double([1.5, math.inf, 5]), lower=lower, upper=upper)
    torch.testing.assert_close(found.x["a"], double([[1.5, 1], [2, 1], [2, 1]]))
    torch.testing.assert_close(found.x["b"], double([-1, 0.5, 3]))
    torch.testing.assert_close(found.lower_multipliers["b"], double([0, 3, 8]))
    torch.testing.assert_close(found.ineq_multipliers["cap"], double([1, 0, 0]))


def test_bad_instances_get_their_verdicts_and_leave_the_others_alone(together):
    centres = double([[1, 0], [5, 0], [math.nan, 0], [0, 1], [0, 0.5]])
    lower = double([-9, -9, -9, -9, 10])[:, None]
    with pytest.warns(TrustNLPWarning, match=r"3 of 5.*INFEASIBLE \(at 1\).*cross.*at 4.*not finite.*at 2") as caught:
        found = argmin(discs, torch.zeros_like(centres), centres, lower=lower, upper=9)
    assert len(caught) == 1
    assert found.success.tolist() == [True, False, False, True, False]
    assert [found.statuses[k] for k in (1, 2, 4)] == [Status.INFEASIBLE, Status.STALLED, Status.INFEASIBLE]
    clean = argmin(discs, torch.zeros(2, 2).double(), centres[found.success], lower=-9, upper=9)
    torch.testing.assert_close(found.x[found.success], clean.x)
    assert found.x.isfinite().all()
    assert found.violation[1] > 1
    assert found.iterations.max() < 30


def test_an_unbounded_instance(together):
    with pytest.warns(TrustNLPWarning, match="UNBOUNDED"):
        found = argmin(lambda x, slope: (slope * x).sum(), double([[1], [1]]), double([1, -1]), lower=0)
    assert found.statuses == [Status.CONVERGED, Status.UNBOUNDED]


def test_an_instance_on_which_fun_raises(together):
    def fun(x, matrix):
        return x.sum() - 2 * torch.linalg.cholesky(matrix * x).diagonal().log().sum()

    with pytest.warns(TrustNLPWarning, match="1 of 2.*not finite at the start"):
        found = argmin(fun, double([[3], [3]]), double([[[-1]], [[1]]]))
    assert found.success.tolist() == [False, True]
    assert found.x[1].item() == pytest.approx(1)


@pytest.mark.parametrize("size", [2, routes.LARGE + 1])
def test_a_start_without_a_gradient_fails_alone(size):
    starts = double([[0], [1]]).expand(2, size)
    with pytest.warns(TrustNLPWarning, match=r"1 of 2.*its gradient not finite at the start \(at 0\)"):
        found = argmin(lambda x: (x - 2).square().sum() + (x[0] ** 2).sqrt(), starts)
    assert found.success.tolist() == [False, True]
    assert found.x[1, 0].item() == pytest.approx(1.5)


def test_the_full_method_takes_what_the_batch_leaves():
    """At 0 every gradient vanishes, and only a method that looks around gets away."""
    found = argmin(lambda x: (x @ x, x[0] ** 2 - 1, None), double([[0, 0], [3, 1]]))
    assert found.success.all()
    torch.testing.assert_close(found.x.abs(), double([[1, 0], [1, 0]]))


def test_limits_and_tolerances(together):
    problem = hs71, double([[1, 5, 5, 1]]), double([25])
    for limit, status, steps in (({"max_iter": 2}, Status.MAX_ITER, 2), ({"max_time": 0}, Status.MAX_TIME, 0)):
        with pytest.warns(TrustNLPWarning, match=status.name):
            found = argmin(*problem, lower=1, upper=5, **limit)
        assert (found.statuses, found.iterations.item()) == ([status], steps)
    loose, tight = (argmin(*problem, lower=1, upper=5, tol=tol, feasibility_tol=tol) for tol in (1e-1, 1e-11))
    assert loose.iterations < tight.iterations
    assert max(tight.violation, tight.optimality) <= 1e-11


def test_a_warm_start_saves_steps_and_lets_the_active_set_change(together):
    start, least = double([[1, 5, 5, 1]] * 3), double([25, 22, 30])
    first = argmin(hs71, start, least, lower=1, upper=5)
    changed = double([25.1, 22, 5])
    warm, cold = (argmin(hs71, start, changed, lower=1, upper=5, warm_start=earlier) for earlier in (first, None))
    torch.testing.assert_close(warm.x, cold.x, atol=1e-6, rtol=0)
    assert (2 * warm.iterations <= cold.iterations)[:2].all()


def test_a_small_memory_budget_splits_the_batch(monkeypatch):
    sizes, method, targets = [], routes.Interior, 3 * randn(5, 2)
    monkeypatch.setattr(routes, "Interior", lambda *given: sizes.append(len(given[2].x)) or method(*given))
    found = argmin(ball, torch.zeros_like(targets), targets, double([1] * 5), memory_budget=1200)
    assert sizes == [3, 2]
    torch.testing.assert_close(found.x, targets / targets.norm(dim=1, keepdim=True).clamp(min=1), atol=1e-6, rtol=0)


def test_passes_follow_the_structure_and_not_the_size(monkeypatch, together):
    passes, products = [], derivatives.Graph.products
    monkeypatch.setattr(derivatives.Graph, "products", lambda self, v: passes.append(len(v)) or products(self, v))
    rows = randn(10, 40)
    found = argmin(lambda x, b: (x.cosh().sum(), rows @ x - b, None), torch.zeros(3, 40).double(), randn(3, 10))
    assert found.success.all()
    assert (passes[0], set(passes[1:])) == (40, {2})


def test_a_variable_that_meets_all_others_costs_one_pass(monkeypatch, together):
    passes, products = [], derivatives.Graph.products
    monkeypatch.setattr(derivatives.Graph, "products", lambda self, v: passes.append(len(v)) or products(self, v))
    targets = randn(3, 30)
    found = argmin(lambda x, p: (x[1:] - p - x[0]).cosh().sum() + x[0] ** 2, torch.zeros(3, 31).double(), targets)
    torch.testing.assert_close(found.x[:, 1:], targets)
    assert set(passes[1:]) == {3}


def test_an_entry_that_the_survey_missed_is_found(together):
    coupling = torch.zeros(12, dtype=torch.float64)
    coupling[1] = 1.9  # between the instances that are surveyed

    def fun(x, c):
        return (x - 1).square().sum() + c * x[0] * x[1]

    found = argmin(fun, torch.zeros(12, 2).double(), coupling)
    torch.testing.assert_close(found.x[:, 0], 2 / (2 + coupling))
    assert found.iterations.max() < 6


def test_a_fun_that_vmap_cannot_take(together):
    def fun(x, target):
        return (x - target).square().sum() if target.sum() > 0 else (x + target).square().sum()

    targets = double([[1, 2], [-3, -4]]).requires_grad_()
    with pytest.warns(TrustNLPWarning, match="vmap cannot take fun.*control flow") as caught:
        found = argmin(fun, torch.zeros(2, 2).double(), targets)
    assert len(caught) == 1
    torch.testing.assert_close(found.x, targets.abs())
    torch.testing.assert_close(torch.autograd.grad(found.x.sum(), targets)[0], targets.sign())


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")])
def test_the_callers_modes(mode, together):
    with mode():
        targets = torch.tensor([[3.0, 4.0]])
        found = argmin(ball, torch.zeros(1, 2), targets, torch.ones(1), lower=-torch.ones(2))
    torch.testing.assert_close(found.x, targets / 5, atol=1e-4, rtol=0)
    assert not found.x.requires_grad


def test_one_wait_an_iteration(device):
    if device.type != simulated_device.NAME:
        pytest.skip("only the simulated device counts its work")
    centres, waits = double([[1, 0], [5, 0], [0, 1.9]]).to(device), []
    for steps in (1, 100):
        with simulated_device.count() as counted, warnings.catch_warnings(action="ignore"):
            found = argmin(discs, torch.zeros_like(centres), centres, upper=2.0, max_iter=steps)
        waits.append(counted.waits - int(found.iterations.max()))
    assert found.statuses == [Status.CONVERGED, Status.INFEASIBLE, Status.CONVERGED]
    assert waits[0] == waits[1]


@pytest.mark.parametrize("eps", [torch.finfo(dtype).eps for dtype in (torch.float32, torch.float64)])
def test_the_gradients_scale_is_that_of_every_other_solver(eps):
    figures, tolerances = 10 ** (6 * randn(3, 200)) * (torch.rand(3, 200) < 0.7), Tolerances(Options(), eps)
    expected = [tolerances.gradient_scale(Scales(*three, None, None, None)) for three in figures.T.tolist()]
    torch.testing.assert_close(verdicts.gradient_scale(*figures, tolerances), double(expected), atol=0, rtol=1e-12)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"fun": 3}, TypeError, "fun must be a function"),
        ({"fun": lambda x, p: x - p}, ValueError, "must be a scalar"),
        ({"fun": lambda x, p: (x @ x, x > p, None)}, TypeError, "boolean"),
        ({"fun": lambda x, p: x @ p[:2]}, RuntimeError, "size"),
        ({"fun": lambda x, p: (x @ x, None, x[p > 0])}, ValueError, "same shapes"),
        ({"fun": lambda x, p: x.detach() @ p}, ValueError, "depends on x"),
        ({"fun": lambda x, p: x @ torch.rand_like(p)}, ValueError, "random numbers"),
        ({"x0": torch.zeros(())}, ValueError, "batch axis"),
        ({"x0": torch.zeros(0, 3)}, ValueError, "no empty axis"),
        ({"x0": torch.zeros(2, 3).half()}, TypeError, "float32 or float64"),
        ({"x0": {"a": torch.zeros(2), "b": torch.zeros(3, 2)}}, ValueError, "must agree"),
        ({"x0": torch.zeros(3)}, ValueError, r"input 0 has shape \(2, 3\)"),
        ({"input": 1.0}, TypeError, "close over"),
        ({"lower": torch.zeros(2)}, ValueError, "does not broadcast"),
        ({"lower": "low"}, TypeError, "lower must be"),
        ({"lower": 1, "upper": 0}, ValueError, "lower = 1 and upper = 0"),
        ({"tol": -1}, ValueError, "tol"),
        ({"max_iter": "many"}, TypeError, "max_iter"),
        ({"warm_start": SimpleNamespace(x=0)}, TypeError, "earlier argmin"),
    ],
)
def test_misuse_is_named(change, error, message):
    given = {"fun": lambda x, p: (x - p) @ (x - p), "x0": torch.zeros(2, 3), "input": torch.ones(2, 3).tril(), **change}
    with pytest.raises(error, match=message):
        argmin(given.pop("fun"), given.pop("x0"), given.pop("input"), **given)


def test_a_warm_start_of_another_shape_is_refused():
    earlier = argmin(lambda x: x @ x, torch.ones(2, 3))
    with pytest.raises(ValueError, match="warm_start has 2 instances of 3 variables"):
        argmin(lambda x: x @ x, torch.ones(4, 3), warm_start=earlier)
