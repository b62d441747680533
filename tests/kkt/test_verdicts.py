"""Inputs that invite a false verdict: saddles and plateaus of the violation, derivatives that do not exist,
and solutions at the limit of rounding."""

import math
from itertools import product

import numpy as np
import pytest
import torch
from scipy import optimize
from torch import nn

from torch_trustnlp import Status, TrustRegionNLP, minimize

ROUTES = pytest.mark.parametrize("matrix_free", [None, True])


def zeros(*shape):
    return torch.zeros(shape, dtype=torch.float64)


def test_a_flat_string_that_must_bulge_takes_its_first_mode():
    """The violation falls only along smooth shapes, which no random probe has."""
    size = 120

    def string(v):
        rises, bulge = v["slope"] - size * v["height"].diff(), v["height"].square().sum() / size
        return v["slope"].square().mean(), [rises, v["height"][[0, -1]], bulge - 0.1], None

    result = minimize(string, {"height": zeros(size + 1), "slope": zeros(size)})
    assert result.success, result.message
    assert result.objective == pytest.approx(0.1 * (2 * size * math.sin(math.pi / (2 * size))) ** 2)


@ROUTES
@pytest.mark.parametrize("kind", ["equality", "inequality"])
def test_a_saturated_row_beside_one_that_holds(kind, matrix_free):
    def saturated(x):
        row = (60 + x[0] + x[1]).tanh() - 0.5
        return x @ x, *(([row, x[0] - x[1]], None) if kind == "equality" else (x[0] - x[1], row))

    result = minimize(saturated, zeros(2), matrix_free=matrix_free)
    assert result.success, result.message
    assert result.x.tolist() == pytest.approx([(math.atanh(0.5) - 60) / 2] * 2)


@ROUTES
def test_a_confident_softmax_is_turned_by_the_least_change(matrix_free):
    def turned(x):
        return x @ x, None, 0.5 - torch.stack([70 + x[0], 2 * x[1]]).softmax(0)[1]

    result = minimize(turned, zeros(2), matrix_free=matrix_free)
    assert result.success, result.message
    assert result.x.tolist() == pytest.approx([-14, 28])


def test_a_straight_chain_that_must_grow_longer_does_not_crawl_along_its_line():
    links, end = 52, torch.tensor([1.0, 0.0], dtype=torch.float64)

    def chain(joints):
        lengths = links**2 * joints.diff(dim=0).square().sum(1)
        return links**3 * joints.diff(n=2, dim=0).square().sum(), [lengths - 1.5, joints[0], joints[-1] - end], None

    result = minimize(chain, torch.linspace(0, 1, links + 1).double().outer(end), max_iter=300)
    assert (result.route, result.success) == ("sparse", True)
    assert result.x[:, 1].abs().max() > 0.1


@ROUTES
def test_a_network_of_zeros_learns_exclusive_or(matrix_free):
    """No term of the violation below the fourth order leads down from there."""
    x = torch.tensor([[-1.0, -1], [-1, 1], [1, -1], [1, 1]])

    def fit(v):
        return v.square().sum(), (x @ v[:2] + v[2]).tanh() @ v[3] - x.prod(1), None

    result = minimize(fit, torch.zeros(4, 20), matrix_free=matrix_free, max_iter=60, restore_best=True)
    assert result.violation < 1e-4, result.message


@pytest.mark.parametrize(
    ("route", "seed"), [*product(["dense", "matrix-free"], range(6)), *product(["sparse"], range(3))]
)
def test_infeasible_is_said_only_where_another_search_finds_no_way_down(route, seed):
    """Even rows through a random point, from the origin, where all of their gradients vanish."""
    random, copies = torch.Generator().manual_seed(seed), 26 if route == "sparse" else 1
    forms, planted = (torch.randn(shape, generator=random).double() for shape in ((3, 2, 4), (4, 1)))

    def rows(x):
        own, wanted = ((forms @ v).prod(1) ** (1 + seed % 2) for v in (x.view(4, -1), planted))
        return (own.tanh() - (wanted / 9).tanh()).flatten()

    start = zeros(4 * copies)
    result = minimize(lambda x: (x @ x, rows(x), None), start, matrix_free=route == "matrix-free", max_iter=25)
    assert result.route == route
    assert result.violation < rows(start).abs().max()
    if result.status is Status.INFEASIBLE:
        beside = result.x.numpy() + 1e-3 * np.random.default_rng(seed).normal(size=len(start))
        found = optimize.least_squares(lambda x: rows(torch.from_numpy(x)).numpy(), beside)
        assert np.linalg.norm(found.fun) > 0.5 * rows(result.x).norm()


def test_a_second_derivative_that_is_nan_spoils_no_others():
    def stiff(x):
        return (x[0] * x[1:]).norm() ** 3 + (x[1] - 1) ** 2 + 1e4 * (x[2] - x[1]) ** 2

    result = minimize(stiff, zeros(3), max_iter=15)
    assert result.success
    assert result.x.tolist() == pytest.approx([0, 1, 1], abs=1e-5)


def test_weights_that_span_twenty_digits():
    costs = torch.arange(10, dtype=torch.float64) * 5
    result = minimize(lambda p: (p @ (costs + p.log()), p.sum() - 1, None), zeros(10) + 0.1, lower=0.0, max_iter=60)
    assert result.success
    torch.testing.assert_close(result.x, (-costs).softmax(0), atol=1e-9, rtol=1e-6)


def test_a_closure_that_rounds_far_more_than_its_dtype():
    """The small variance is added to the large one before it is used, and loses half of its digits."""

    def deviance(v):
        small, large = (v[0] + v[1]) - v[0], v[0]
        return small.log() + 1e-6 / small + large.log() + 3 / large

    result = minimize(deviance, [1.0, 1.0])
    assert result.success, result.message
    assert result.x.tolist() == pytest.approx([3, 1e-6], rel=1e-4)


def test_the_objective_has_no_unit_even_where_it_starts_at_its_minimum():
    def tracking(v, unit):
        x, u = v["state"], v["control"]
        return unit * x.square().mean(), [x.diff() - (u[1:] + u[:-1]) / 100, x[0] - 0.5], None

    start = {"state": zeros(101), "control": zeros(101)}
    results = [
        minimize(lambda v, unit=unit: tracking(v, unit), start, lower={"control": -1}, max_iter=40)
        for unit in (1.0, 2.0**-30)
    ]
    assert all(result.success for result in results)
    assert results[1].objective * 2**30 == pytest.approx(results[0].objective, rel=1e-7)


def test_a_lazy_layer_needs_a_forward_pass_first():
    model, x = nn.LazyLinear(1).double(), torch.randn(5, 2, dtype=torch.float64)
    with pytest.raises(ValueError, match=r"lazy layer.*forward pass"):
        TrustRegionNLP(model.parameters())
    model(x)
    assert TrustRegionNLP(model.parameters()).solve(lambda: (model(x) - 1).square().mean()).objective < 1e-12
