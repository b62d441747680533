"""The derivative of `argmin`: against differences and closed forms, and where there is none."""

import math
from contextlib import nullcontext

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad

from tests.argmin_layer.test_argmin import ball, discs, double, randn
from torch_trustnlp import TrustNLPWarning, argmin
from torch_trustnlp.argmin_layer import routes, single


def test_gradcheck_with_active_rows_and_bounds(device):
    def layer(targets, lower, upper, shared):
        def fun(x, target):
            f = (x - target).square().sum() + shared[0] * x[0] * x[3] * x[4]
            return f, x[0] + x[1].sin() - shared[1] * x[4], [x @ x - 4 * shared[2], x[0] - 9]

        return argmin(fun, torch.zeros_like(targets), targets, lower=lower, upper=upper, tol=1e-11)

    targets = double([[2, 1, -3, 4, 2], [0.3, 0.1, 0.2, 0.1, 0.4]])
    given = targets, double([-5, -5, -0.5, -5, -5]), double([[5, 5, 5, 0.7, 5], [5, 5, 5, 5, 0.2]]), double([0.3, 1, 1])
    given = [value.to(device).requires_grad_() for value in given]
    found = layer(*given)
    assert min(found.ineq_multipliers[0][0], found.lower_multipliers[0, 2], found.upper_multipliers[0, 3]) > 0.1

    def outputs(*values):
        found = layer(*values)
        return torch.cat([found.x, found.objective[:, None]], 1)

    # Fast mode takes one random direction in each argument, so that the test needs few solves.
    assert torch.autograd.gradcheck(outputs, given, fast_mode=True, atol=1e-7, rtol=1e-5, check_undefined_grad=False)


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-7), (torch.float32, 1e-3)])
def test_a_modules_parameters_get_the_gradient_of_the_closed_form(dtype, error):
    model, data = nn.Linear(4, 3).to(dtype), 4 * torch.randn(16, 4, dtype=dtype)
    weights, lengths = torch.randn(16, 3, dtype=dtype), model(data).norm(dim=1).detach()
    radii = lengths * torch.tensor([0.5, 2.0]).repeat(8)
    found = argmin(lambda x, row, radius: ball(x, model(row), radius), torch.zeros_like(weights), data, radii)
    exact = model(data) * (radii / model(data).norm(dim=1)).clamp(max=1)[:, None]
    ours, theirs = (torch.autograd.grad((x * weights).sum(), list(model.parameters())) for x in (found.x, exact))
    torch.testing.assert_close(ours, theirs, atol=error, rtol=error)


@pytest.mark.parametrize("centres", [[[1, 0], [5, 0], [math.nan, 0]], [[5, 0], [math.nan, 0]]])
def test_failed_instances_add_nothing_even_to_shared_parameters(centres):
    centres, scale = double(centres).requires_grad_(), double(1.5).requires_grad_()
    with pytest.warns(TrustNLPWarning, match="zero gradient"):
        found = argmin(lambda x, centre: discs(x, scale * centre), torch.zeros_like(centres), centres)
    (found.x.sum() + found.objective.square().sum()).backward()
    assert not centres.grad[-2:].any()
    assert bool(centres.grad[0].any()) == (len(centres) == 3)
    torch.testing.assert_close(scale.grad, centres.grad[0, 0] * centres.detach()[0, 0] / 1.5)


def test_degenerate_points():
    """A row that is there twice, a bound that touches without force, and a variable that nothing depends on."""

    def fun(x, p):
        return (x[0] - 2) ** 2 + (x[1] - p[1]) ** 2, None, [x[0] - p[0], 2 * (x[0] - p[0])]

    p = double([[1, 0]]).requires_grad_()
    found = argmin(fun, double([[0, 1, 7]]), p, lower=double([-math.inf, 0, -math.inf]))
    doubled, touching = torch.autograd.grad(found.x.sum(), p)[0][0].tolist()
    assert doubled == pytest.approx(1)
    assert min(abs(touching), abs(touching - 1)) < 1e-6


def test_the_active_set_does_not_depend_on_each_variables_unit():
    prices, targets = torch.logspace(-4, 4, 6).double(), randn(64, 6).requires_grad_()
    found = argmin(lambda x, p: (prices @ (x - p) ** 2, None, x - 0.5), torch.zeros_like(targets), targets, lower=0)
    inside = (targets > 0) & (targets < 0.5)
    torch.testing.assert_close(torch.autograd.grad(found.x.sum(), targets)[0], inside.double())


def test_an_entropy_whose_solution_spans_many_orders_of_magnitude():
    scores, weights = (6 * randn(64, 10)).requires_grad_(), randn(10)
    found = argmin(lambda x, p: (x @ (x.log() - p), x.sum() - 1, None), torch.zeros_like(scores), scores, lower=0)
    ours, exact = ((x, torch.autograd.grad((x @ weights).sum(), scores)) for x in (found.x, scores.softmax(1)))
    torch.testing.assert_close(ours, exact, atol=1e-6, rtol=0)


def test_a_tie_has_no_gradient_along_it():
    costs = double([[1, 1, 2], [0, 0, 0], [1, 2, 3]]).requires_grad_()
    total = double(1).requires_grad_()
    found = argmin(lambda x, cost: (cost @ x, x.sum() - total, None), torch.zeros_like(costs), costs, lower=0)
    of_costs, of_total = torch.autograd.grad(found.x[:, 0].sum(), [costs, total])
    assert of_costs.abs().max() < 1e-6
    assert of_total.item() == pytest.approx(1 / 2 + 1 / 3 + 1, abs=1e-4)


def test_a_solution_without_second_derivatives_gets_zero_and_a_warning():
    p = double([0, 1]).requires_grad_()
    with pytest.warns(TrustNLPWarning, match=r"no true second derivatives \(at 0\)"):
        found = argmin(lambda x, p: x**1.5 - p * x, double([0, 1]), p, lower=0, upper=double([0, 9]))
    assert found.success.all()
    torch.testing.assert_close(torch.autograd.grad(found.x.sum(), p)[0], double([0, 8 / 9]))


def test_a_solution_on_a_kink_gets_zero_and_a_warning():
    p = double([0.2, 3]).requires_grad_()
    with pytest.warns(TrustNLPWarning, match=r"1 CONVERGED on a kink.*\(at 0\)"):
        found = argmin(lambda x, p: (x - p) ** 2 + x.abs(), double([1, 1]), p)
    torch.testing.assert_close(found.x, double([0, 2.5]), atol=1e-6, rtol=0)
    torch.testing.assert_close(torch.autograd.grad(found.x.sum(), p)[0], double([0, 1]))


@pytest.mark.parametrize("faulty", [False, True])
def test_a_hand_written_backward_pass_is_checked(faulty):
    class Square(torch.autograd.Function):
        generate_vmap_rule = True
        forward = staticmethod(lambda x: x * x)
        setup_context = staticmethod(lambda ctx, inputs, _: ctx.save_for_backward(*inputs))

        @staticmethod
        def backward(ctx, cotangent):
            return 2 * cotangent * (ctx.saved_tensors[0].detach() if faulty else ctx.saved_tensors[0])

    p = double([1]).requires_grad_()
    with pytest.warns(TrustNLPWarning, match="no true second") if faulty else nullcontext():
        found = argmin(lambda x, p: (x - p) ** 2 + Square.apply(x) / 4, double([0]), p)
    assert torch.autograd.grad(found.x.sum(), p)[0].item() == pytest.approx(0 if faulty else 0.8)


def test_the_graph_does_not_grow_with_the_iterations():
    def saved(start):
        kept, target = [], double([[3, 4]]).requires_grad_()
        found = argmin(lambda x, target: (x - target).cosh().sum(), start, target)
        stack = [found.x.grad_fn]
        while stack:
            if (node := stack.pop()) is not None and node not in kept:
                kept.append(node)
                stack += [child for child, _ in node.next_functions]
        return int(found.iterations), len(kept)

    near, far = saved(double([[3, 4.1]])), saved(double([[-9, 15]]))
    assert far[0] > 2 * near[0]
    assert far[1] == near[1]


def test_second_derivatives_are_refused():
    target = double([[3, 4]]).requires_grad_()
    found = argmin(ball, torch.zeros(1, 2).double(), target, double([1]))
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(found.x.sum(), target, create_graph=True)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")  # torch's own, when it loads its forward rules
@pytest.mark.parametrize("closed_over", [False, True])
def test_forward_mode_is_refused(closed_over):
    with forward_ad.dual_level():
        dual, plain = forward_ad.make_dual(randn(1, 2), randn(1, 2)), randn(1, 2)
        shared, own = (dual, plain) if closed_over else (plain, dual)
        with pytest.raises(RuntimeError, match="no forward-mode"):
            argmin(lambda x, p: (x - p - shared).square().sum(), plain, own)


def test_inside_a_compiled_model():
    def model(p):
        return argmin(lambda x, p: (x - p).square().sum(), torch.zeros_like(p), 2 * p, lower=0).x.sum()

    p = double([[1, -1]]).requires_grad_()
    torch.compile(model, backend="eager")(p).backward()
    torch.testing.assert_close(p.grad, double([[2, 0]]))


def chain(x, target):
    return (x - target).square().sum() + x[1:] @ x[:-1].sin() / 4, x.sum() - 1, x.diff() - 0.5


def test_one_large_problem_takes_the_sparse_route_and_has_the_same_derivative(monkeypatch):
    results, structures, find = [], [], routes.sparse_structure
    solve = single.minimize
    monkeypatch.setattr(single, "minimize", lambda *a, **k: results.append(solve(*a, **k)) or results[-1])
    monkeypatch.setattr(routes, "sparse_structure", lambda *a: structures.append(find(*a)) or structures[-1])
    target, cap, weights = randn(1, 260).requires_grad_(), double(0.6).requires_grad_(), randn(260)

    def gradients(count):
        found = argmin(chain, torch.zeros(count, 260).double(), target.expand(count, -1), upper=cap, tol=1e-11)
        assert min(found.ineq_multipliers.max(), found.upper_multipliers.max()) > 0.1
        return torch.autograd.grad(found.x[0] @ weights + found.objective[0], [target, cap])

    torch.testing.assert_close(gradients(1), gradients(2), atol=1e-6, rtol=1e-6)
    assert [result.route for result in results] == ["sparse"]
    assert structures[0] is not None


def test_one_large_dense_problem_needs_room_for_its_derivative():
    target = randn(1, 101).requires_grad_()
    problem = lambda x, target: (x - target).square().sum() + x.sum() ** 2, torch.zeros(1, 101).double(), target
    argmin(*problem).x.sum().backward()
    torch.testing.assert_close(target.grad, torch.full_like(target, 1 / 102))
    with pytest.raises(ValueError, match=r"not sparse.*memory_budget"):
        argmin(*problem, memory_budget=10**5)
