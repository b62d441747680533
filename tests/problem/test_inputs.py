"""Problems as people write them: partial functions, complex numbers, infinite limits and named parts."""

import math
from collections import namedtuple

import numpy as np
import pytest
import torch
from torch import nn

from tests.support.setups import FULL_BATCH, ROUTES, every_route
from tests.support.tap import Tap
from torch_trustnlp import Status, TrustNLPWarning, TrustRegionNLP, mean_square, minimize
from torch_trustnlp.problem import clock

full_batch = pytest.mark.parametrize("options", FULL_BATCH.values(), ids=FULL_BATCH)


def t(*values):
    return torch.tensor(values, dtype=torch.float64)


def asserted(v):
    assert v > 0, "the variance must be positive"
    return v.log()


LOGARITHMS = {
    "cholesky": lambda v: 2 * torch.linalg.cholesky(v.view(1, 1)).log().sum(),
    "distribution": lambda v: torch.distributions.Exponential(v, validate_args=True).log_prob(t(0)).sum(),
    "math": lambda v: v.log() + 0 * math.log(v.item()),
    "cross entropy": lambda v: -nn.functional.binary_cross_entropy(v / 9, torch.ones_like(v)),
    "assertion": asserted,
}


@full_batch
@pytest.mark.parametrize("name", LOGARITHMS)
def test_a_trial_point_that_raises_is_rejected(name, options):
    tried = []
    result = minimize(lambda v: tried.append(v.item()) or 8 * v[0] - LOGARITHMS[name](v[0]), t(0.9), **options)
    assert min(tried) <= 0
    assert result.success, result.message
    assert result.x.item() == pytest.approx(1 / 8, abs=1e-6)
    with pytest.raises((RuntimeError, ValueError, AssertionError), match=r"positive|constraint|domain|between"):
        minimize(lambda v: LOGARITHMS[name](v[0]), t(-1), **options)


@full_batch
def test_so_is_one_whose_backward_pass_raises(options):
    tried = []

    def fun(x):
        def refuse(gradient):
            tried.append(x.item())
            raise torch.linalg.LinAlgError("the matrix is singular")

        return ((Tap.apply(x, refuse) if x > 0.45 else x) - 0.4).square().add(0.01).sqrt().sum()

    result = minimize(fun, [-0.4], **options)
    assert tried
    assert result.success, result.message
    assert result.x.item() == pytest.approx(0.4)


@every_route
@pytest.mark.parametrize(
    ("mistake", "error"),
    [
        (lambda x: x @ torch.ones(3).double(), RuntimeError),
        (lambda x: x[5], IndexError),
        (lambda x: x.norme(), AttributeError),
        (lambda x: nn.functional.cross_entropy(x[None], torch.zeros(2).long()), ValueError),
    ],
)
def test_a_mistake_in_the_program_surfaces_at_a_trial_point(mistake, error, options):
    with pytest.raises(error):
        minimize(lambda x: x @ x if x[0] == 1 else mistake(x), [1.0, 1.0], max_iter=3, **options)


@pytest.mark.parametrize("matrix_free", [False, True])
def test_a_stall_quotes_the_last_error(matrix_free):
    def fun(x):
        if x < 1:
            raise ValueError("no steady state below 1")
        return x.sum()

    result = minimize(fun, [2.0], matrix_free=matrix_free)
    assert (result.status, result.x.item()) == (Status.STALLED, pytest.approx(1))
    assert "ValueError: no steady state below 1" in result.message


@pytest.mark.parametrize(
    "options",
    [*FULL_BATCH.values(), {"hessian": "gauss-newton"}, {"matrix_free": True, "hessian": "gauss-newton"}],
    ids=str,
)
def test_complex_pairs_at_odd_positions(options):
    def fun(v):
        z = torch.view_as_complex(v["pairs"])
        loss = mean_square(v["shift"]) + mean_square(torch.view_as_real(z - (3 + 4j)))
        return loss, [v["shift"] - 1, (z * z.conj()).real - 1], torch.view_as_real(z * z) - 5

    result = minimize(fun, {"shift": [0.5], "pairs": torch.ones(2, 2).double()}, tol=1e-7, **options)
    assert result.success, result.message
    assert result.x["pairs"].flatten().tolist() == pytest.approx([0.6, 0.8, 0.6, 0.8], abs=1e-5)


@every_route
def test_an_infinite_limit_never_binds(options):
    def fun(x):
        return (x - t(2, 0.5, -0.5)).square().sum(), None, {"up": x - t(1, math.inf, 9), "down": -math.inf - x}

    result = minimize(fun, t(0.9, 0.3, -0.3), max_iter=200, **options)
    assert result.success or "stochastic" in options, result.message
    assert result.x.tolist() == pytest.approx([1, 0.5, -0.5], abs=1e-6 if result.success else 0.05)
    assert [result.ineq_multipliers["up"][1], *result.ineq_multipliers["down"]] == [0] * 4


@full_batch
def test_a_limit_may_become_finite_between_steps(options):
    x = t(0).requires_grad_()
    optimizer = TrustRegionNLP([x], **options)
    for limit, answer in [(math.inf, 20), (1, 1), (math.inf, 20)]:
        assert optimizer.solve(lambda limit=limit: ((x - 20).square().sum(), None, x - limit)).success
        assert x.item() == pytest.approx(answer)


@pytest.mark.parametrize(("h", "g"), [(-math.inf, 0), (0, math.inf)])
def test_an_infinite_row_that_can_never_hold_is_refused(h, g):
    with pytest.raises(ValueError, match="inf at the starting point"):
        minimize(lambda x: (x @ x, x + h, x + g), [1.0])


Pair = namedtuple("Pair", "scale rows")


def test_a_nest_comes_back_in_its_own_form():
    start = {"a": 0, "b": Pair(torch.ones(()), [np.zeros(2), (3.0, 0.0, 1.0)])}

    def fun(v):
        return (v["a"] - 1) ** 2 + (v["b"].scale - 2) ** 2 + sum((row + 1) @ (row + 1) for row in v["b"].rows)

    result = minimize(fun, start, lower={"b": {"rows": [[0, -9], -0.5]}}, upper=1.5)
    a, (scale, (first, second)) = result.x.values()
    assert torch.cat([a[None], scale[None], first, second]).tolist() == pytest.approx(
        [1, 1.5, 0, -1, *[-0.5] * 3], abs=1e-3
    )
    assert (a.dtype, type(result.x["b"]), start["b"].scale) == (torch.float32, Pair, 1)
    assert result.upper_multipliers["b"].scale.item() == pytest.approx(1, abs=1e-3)
    assert result.lower_multipliers["b"].rows[0].tolist() == pytest.approx([2, 0], abs=1e-3)


@pytest.mark.parametrize(
    ("x0", "shape"),
    [(1, ()), ((1, 2), (2,)), ([[1, 2], [3, 4]], (2, 2)), ([np.ones(3)] * 2, (2, 3)), ([torch.tensor(1.0), 2], (2,))],
)
def test_a_list_of_numbers_is_one_tensor(x0, shape):
    x = minimize(lambda x: x.square().sum(), x0, max_iter=0).x
    assert (x.shape, x.dtype) == (shape, torch.float64)


@pytest.mark.parametrize(
    ("x0", "bounds", "message"),
    [
        ({}, {}, "x0 holds no numbers"),
        ({"a": "1"}, {}, r"x0\['a'\] must be a tensor"),
        ({"a": [1.0, None]}, {}, r"x0\['a'\]\[1\] must be a tensor"),
        ([torch.ones(2), torch.ones(2).long()], {}, r"x0\[1\] has dtype torch.int64"),
        ({"a": 1}, {"lower": {"b": 0}}, "lower has the key 'b'"),
        ({"a": 1}, {"upper": [0]}, "form of x0"),
        ({"a": 1, "b": 1}, {"lower": {"b": 2}, "upper": 1}, r"x0\['b'\] needs lower <= upper"),
    ],
)
def test_a_bad_nest_is_refused_by_name(x0, bounds, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(lambda x: 0, x0, **bounds)


def clamped(table):
    with torch.no_grad():
        table.weight.clamp_(max=0.1)


def replaced(table):
    table.weight.data = table.weight.data.clamp(max=0.1)


@every_route
@pytest.mark.parametrize("meddle", [lambda table: table(torch.arange(2)), clamped, replaced])
def test_a_closure_that_changes_its_parameters_is_named(meddle, options):
    table = nn.Embedding.from_pretrained(torch.full((2, 2), 0.05), freeze=False, max_norm=0.1)

    def closure():
        meddle(table)
        return (table.weight - 2).square().sum()

    with pytest.raises(TrustNLPWarning, match="in place"):
        TrustRegionNLP(table.parameters(), **options).solve(closure, max_iter=40)


@pytest.mark.parametrize("size", [2, 130], ids=["small", "large"])
@pytest.mark.parametrize(
    "options", [*ROUTES.values(), {"hessian": "gauss-newton"}, {"hessian": "quasi-newton"}], ids=str
)
def test_float32_beside_float64(size, options):
    def fun(v):
        return mean_square(v[0] - 0.4) + mean_square(v[1]), v[0] - v[1] - 0.2, None

    start = torch.full((size,), 0.2), torch.zeros(size, dtype=torch.float64)
    result = minimize(fun, start, lower=-0.7, max_iter=100, **options)
    assert result.success or "stochastic" in options, result.message
    assert [part.dtype for part in result.x] == [torch.float32, torch.float64]
    assert torch.cat(result.x).tolist() == pytest.approx(
        [0.3] * size + [0.1] * size, abs=1e-3 if result.success else 0.05
    )


@every_route
@pytest.mark.parametrize("steps_before", [0, 2])
def test_a_step_that_outlasts_max_time_is_given_up(steps_before, options, monkeypatch):
    def run(interrupted):
        x = t(3, -2, 1).requires_grad_()
        optimizer = TrustRegionNLP([x], **options)

        def closure():
            return x.cosh().sum(), x @ x - 1, None

        for _ in range(steps_before):
            optimizer.step(closure)
        if interrupted:
            before = x.tolist()
            with monkeypatch.context() as patch:
                patch.setattr(clock, "GRACE", 0.0)
                result = optimizer.solve(closure, max_time=0)
            assert (result.status, result.iterations, x.tolist()) == (Status.MAX_TIME, steps_before, before)
            assert result.objective == closure()[0].item() or "stochastic" in options
            assert "max_time" in str(result)
            optimizer.load_state_dict(optimizer.state_dict())
        optimizer.solve(closure, max_iter=2)
        return x

    assert torch.equal(run(True), run(False))
