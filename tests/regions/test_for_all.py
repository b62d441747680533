"""Constraints on a whole box: known solutions, audits, each way to train, and errors."""

import io

import pytest
import torch
from torch import nn

from tests.support.setups import assert_identical, flat
from torch_trustnlp import Status, TrustRegionNLP, for_all, minimize
from torch_trustnlp.regions import kept, search


def zeros(*shape, device="cpu"):
    return torch.zeros(shape, dtype=torch.float64, device=device)


@pytest.fixture
def brief(monkeypatch):
    """A smaller thorough search, for tests of everything but the search."""
    monkeypatch.setattr(kept, "THOROUGH", (search.Round(4096, 64, 30),))


def test_the_best_line_through_the_exponential(device, brief):
    def problem(x):
        def errors(points):
            error = points[:, 0].exp() - x[0] - x[1] * points[:, 0]
            return torch.stack([error, -error], 1) - x[2]

        return x[2], None, {"errors": for_all(errors, 0, 1)}

    result, slope = minimize(problem, zeros(3, device=device)), torch.tensor(1, dtype=torch.float64).expm1()
    assert result.success
    assert result.objective == pytest.approx((1 - slope + slope * slope.log()).item() / 2, abs=1e-9)
    assert result.ineq_multipliers["errors"].sum(0).tolist() == pytest.approx([0.5, 0.5])
    (worst,) = result.worst_points
    assert (worst.name, worst.thorough) == ("g['errors']", True)
    assert abs(worst.value) < 1e-8
    assert "not a proof" in result.message
    assert "g['errors']: the worst that a thorough search found" in str(result)


def test_a_drifting_peak_gives_newton_steps_their_curvature(brief):
    """The rows are linear and their envelope is an ellipsoid, which cutting planes would need hundreds of steps for."""
    axes = torch.linspace(1, 2, 12, dtype=torch.float64)

    def problem(x):
        return -axes @ x, None, for_all(lambda p: 2 * p @ (axes * x) - p.square().sum(1) - 3, -2, [2] * 12)

    result = minimize(problem, zeros(12), max_iter=20)
    assert result.success
    torch.testing.assert_close(result.x, 0.5 / axes)


def test_regions_made_in_a_loop_keep_their_own_functions_and_allow_arithmetic(brief):
    def problem(x):
        rows = [for_all(lambda p: (k * p).sin() * k, 0, 2) - x[k - 1] for k in (1, 2, 3)]  # noqa: B023
        return x.sum(), None, torch.cat(rows)

    result = minimize(problem, zeros(3))
    assert result.success
    assert result.x.tolist() == pytest.approx([1, 2, 3])
    assert [worst.name for worst in result.worst_points] == [f"for_all number {k}" for k in (1, 2, 3)]


def test_the_box_may_depend_on_the_variables(brief):
    result = minimize(lambda x: (-x[0], None, for_all(lambda p: p.square().sum(1) - 1, -x, x)), [0.1], lower=0)
    assert result.success
    assert result.x.item() == pytest.approx(1)


def test_a_region_that_cannot_hold_is_infeasible(brief):
    result = minimize(lambda x: (x @ x, None, for_all(lambda p: (p - x).square().sum(1) - 0.5, -1, 1)), [0.3])
    assert result.status is Status.INFEASIBLE
    assert result.worst_points[0].value == pytest.approx(result.violation)
    assert result.violation >= 0.5 - 1e-6


def test_a_success_needs_a_search_at_its_own_point():
    """The spike is below the rest at the start, and far too narrow for the searches between steps."""

    def problem(x):
        return -x[0], None, for_all(lambda p: x - 2 + 3 * x * (-((p - 0.61803) / 1e-5).square()).exp(), 0, 1)

    result = minimize(problem, [-1.0])
    assert result.success
    assert result.x.item() == pytest.approx(0.5)
    assert result.worst_points[0].point.item() == pytest.approx(0.61803)


def test_an_audit_finds_each_rows_highest_value_and_leaves_the_generator_alone():
    signs, state = torch.tensor([1.0, -1.0]).repeat(20), torch.get_rng_state()

    def rows(points):
        return torch.stack([points @ signs, -(points - 0.3).square().sum(1), (points[:, :8] > 0.5).sum(1).float()], 1)

    with torch.inference_mode():
        found = for_all(rows, -torch.ones(40), torch.ones(40))
    assert found.tolist() == pytest.approx([40, 0, 8], abs=1e-5)
    assert torch.get_rng_state().equal(state)


class Rising:
    """A network fits a wave, and must not fall anywhere."""

    def __init__(self, mode, device="cpu"):
        torch.manual_seed(0)
        self.mode, self.model = mode, nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1)).to(device)
        self.inputs = torch.linspace(-1, 1, 20, device=device)[:, None]
        if mode in ("around", "loop"):
            self.optimizer = TrustRegionNLP.around(torch.optim.Adam(self.model.parameters(), 0.03))
        else:
            options = {"stochastic": {"stochastic": True}, "network": {"matrix_free": True}, "dense": {}}
            self.optimizer = TrustRegionNLP(self.model.parameters(), **options[mode])

    def falls(self, points):
        return -torch.autograd.grad(self.model(points).sum(), points, create_graph=True)[0]

    def closure(self):
        loss = (self.model(self.inputs) - (3 * self.inputs).sin()).square().mean()
        decay = 1e-4 * sum(p.square().sum() for p in self.model.parameters())
        return loss + decay, None, {"falls": for_all(self.falls, self.inputs[0] - 1, self.inputs[-1] + 1)}

    def steps(self, count, scheduler=None):
        for _ in range(count):
            if self.mode == "loop":
                self.optimizer.zero_grad()
                self.optimizer.lagrangian(*self.closure()).backward()
            self.optimizer.step(None if self.mode == "loop" else self.closure)
            if scheduler:
                scheduler.step()
        return self

    def steepest(self):
        return self.falls(torch.linspace(-2, 2, 4001, device=self.inputs.device)[:, None].requires_grad_()).max().item()


def test_a_networks_report_is_true_at_a_limit_and_its_best_point_holds_everywhere(brief):
    fit = Rising("network")
    result = fit.optimizer.solve(fit.closure, max_iter=2)
    assert result.worst_points[0].thorough
    assert result.worst_points[0].value == pytest.approx(fit.steepest(), abs=1e-5)
    assert result.violation >= result.worst_points[0].value - 1e-6
    result = fit.optimizer.solve(fit.closure, max_iter=16, restore_best=True)
    assert max(fit.steepest(), result.worst_points[0].value) <= 1e-5
    assert result.objective < 0.1


@pytest.mark.parametrize("mode", ["stochastic", "around", "loop"])
def test_batches_hold_the_whole_box(mode, brief):
    fit = Rising(mode)
    fit.steps(300, torch.optim.lr_scheduler.CosineAnnealingLR(fit.optimizer, 300))
    assert fit.steepest() < 0.02  # the wave falls at a slope of 3
    assert fit.closure()[0] < 0.15  # the best line has 0.24
    (worst,) = fit.optimizer.result.worst_points
    assert (worst.name, worst.thorough) == ("g['falls']", False)


@pytest.mark.parametrize(
    ("mode", "steps"), [("dense", 2), ("network", 1), ("stochastic", 9), ("around", 9), ("loop", 9)]
)
def test_a_resumed_run_equals_an_uninterrupted_one(mode, steps, device, brief):
    whole, file = Rising(mode, device).steps(steps), io.BytesIO()
    torch.save([whole.model.state_dict(), whole.optimizer.state_dict()], file)
    whole.steps(steps)
    resumed, saved = Rising(mode, device), torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    resumed.model.load_state_dict(saved[0])
    resumed.optimizer.load_state_dict(saved[1])
    assert flat(resumed.steps(steps).model).equal(flat(whole.model))
    assert_identical(resumed.optimizer.result.worst_points, whole.optimizer.result.worst_points)


def test_the_search_at_a_limit_does_not_change_later_steps(brief):
    whole, parts = Rising("network"), Rising("network")
    whole.optimizer.solve(whole.closure, max_iter=2)
    for _ in range(2):
        parts.optimizer.solve(parts.closure, max_iter=1)
    assert flat(whole.model).equal(flat(parts.model))


def test_beside_a_training_loop_another_call_is_still_an_audit(brief):
    fit = Rising("loop").steps(2)
    assert for_all(lambda p: (-((p - 0.3) / 1e-3).square()).exp(), -2, 2).item() == pytest.approx(1)
    assert fit.steps(1).optimizer.result.worst_points[0].name == "g['falls']"


def test_a_new_closure_may_have_another_region(brief):
    x = zeros(1).requires_grad_()
    optimizer = TrustRegionNLP([x])
    for fn, upper, highest in [(torch.sin, [2], 1), (lambda p: 2 * p, [1, 3], 6), (lambda p: p.sum(1), [1, 3], 4)]:
        assert optimizer.solve(lambda: (x[0], None, for_all(fn, 0, upper) - x)).success  # noqa: B023
        assert x.item() == pytest.approx(highest)
    assert optimizer.solve(lambda: x @ x).worst_points == ()


@pytest.mark.parametrize(
    ("fn", "lower", "upper", "message"),
    [
        (torch.sin, [0, 2], [1, 1], "coordinate 1 .* from 2 to 1, so the box is empty"),
        (torch.sin, [], [], "box is empty"),
        (torch.sin, 0, torch.inf, "box is infinite"),
        (torch.sin, torch.nan, 1, "infinite or NaN"),
        (torch.sin, [0, 0], [1, 1, 1], "of one shape"),
        (lambda p: p - p.mean(0), 0, 1, "mixes points"),
        (lambda p: p.flip(0), 0, 1, "mixes points"),
        (nn.BatchNorm1d(1), 0, 1, "mixes points"),
        (torch.max, 0, 1, "mixes points"),
        (lambda p: p.T, [0] * 16, 1, "points on the first axis"),
        (lambda p: p > 0, 0, 1, "floating-point tensor"),
        (lambda p: -p.log(), 0, 1, r"is inf at the point \[0.0\]"),
        (torch.ones(3), 0, 1, "pass the function itself"),
    ],
)
def test_bad_input_is_named(fn, lower, upper, message):
    with pytest.raises((TypeError, ValueError), match=message):
        for_all(fn, lower, upper)


def test_it_is_refused_as_an_equality(brief):
    with pytest.raises(ValueError, match="belongs in g"):
        minimize(lambda x: (x @ x, for_all(lambda p: p - x, 0, 1), None), [0.0])


def test_a_search_between_two_calls_is_not_taken_for_an_unrepeatable_closure(monkeypatch, brief):
    monkeypatch.setattr("torch_trustnlp.run.advance.SUSPICIOUS_REJECTIONS", 0)
    result = minimize(lambda x: (x[0] + x[1] / 2, None, for_all(lambda t: t.tan() - x[0] - x[1] * t, 0, 1)), zeros(2))
    assert result.success
