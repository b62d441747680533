"""Inputs that are very deep, very wide or very dear to factorise, and wrappers that would lose work in silence."""

import sys
import types
import warnings

import numpy as np
import pytest
import torch
from scipy import sparse
from torch.overrides import TorchFunctionMode

from torch_trustnlp import TrustRegionNLP, minimize
from torch_trustnlp.closure.nesting import DEEPEST, MOST_BLOCKS
from torch_trustnlp.linalg.fill import factor_fits
from torch_trustnlp.linalg.saddle import SparseSaddle


def nested(leaf, depth):
    return leaf if depth == 0 else {"in": nested(leaf, depth - 1)}


def test_nests_that_are_too_deep_or_contain_themselves():
    loop = []
    loop += [loop, loop]
    for bad in (nested(torch.ones(1), DEEPEST + 1), loop):
        with pytest.raises(ValueError, match="x0 is nested"):
            minimize(lambda x: x, bad)
        with pytest.raises(ValueError, match="g is nested"):
            minimize(lambda x, bad=bad: (x @ x, None, bad), [1.0])
    assert minimize(lambda x: (x @ x, None, nested(1 - x, DEEPEST)), [3.0]).x.item() == pytest.approx(1)


def test_too_many_blocks():
    with pytest.raises(ValueError, match="one tensor"):
        minimize(lambda x: (x @ x, [x] * (MOST_BLOCKS + 1), None), [1.0])


def test_messages_quote_a_few_of_many_names():
    with pytest.raises(ValueError, match="and 492 more") as caught:
        minimize(lambda x: x, {f"leaf {i}": 1.0 for i in range(500)}, lower={"other": 0})
    assert len(str(caught.value)) < 300
    with pytest.raises(ValueError, match=r"g\[40\] of shape \(1,\) to g\[40\] of shape \(2,\)") as caught:
        minimize(lambda x: (x @ x, None, [x[: 1 + (i == 40 and bool(x[0] != 1))] - 3 for i in range(60)]), [1.0, 1.0])
    assert len(str(caught.value)) < 400


def test_leaves_are_not_compared_in_pairs(monkeypatch):
    hashes = []
    monkeypatch.setattr(torch.Tensor, "__hash__", lambda self: hashes.append(None) or id(self))
    x0 = dict.fromkeys(range(200), 2.0)
    result = minimize(lambda x: torch.stack(list(x.values())).sum(), x0, lower={199: 3}, matrix_free=True, max_iter=0)
    assert result.x[199] >= 3
    assert len(hashes) < 40 * len(x0)


def test_a_whole_model_output():
    with pytest.raises(TypeError, match=r"\['loss'\]"):
        minimize(lambda x: {"loss": x @ x, "logits": x}, [1.0])


def test_accumulation_by_a_wrapper_that_skips_steps(monkeypatch):
    class AcceleratedOptimizer:
        def __init__(self, count):
            self.gradient_state = types.SimpleNamespace(num_steps=count)

        def step(self, closure):
            return TrustRegionNLP([x]).step(closure)

    monkeypatch.setitem(sys.modules, "accelerate", types.ModuleType("accelerate"))
    x = torch.ones(1, requires_grad=True)
    assert AcceleratedOptimizer(1).step(lambda: x @ x) == 1
    with pytest.raises(ValueError, match=r"gradient_accumulation_steps=3.*around"):
        AcceleratedOptimizer(3).step(lambda: x @ x)


def test_a_device_without_float64():
    class Single(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if function is torch.Tensor.double or (function is torch.empty and kwargs["dtype"] is torch.float64):
                raise TypeError("cannot convert")
            return function(*args, **(kwargs or {}))

    with Single(), pytest.raises(TypeError, match="has no float64"):
        minimize(lambda x: x @ x, torch.ones(1))


def test_problems_that_are_solved_in_turn_are_not_taken_for_batches():
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    optimizer = TrustRegionNLP([x])
    with warnings.catch_warnings(action="error"):
        for target in range(5, 30, 5):
            optimizer.solve(lambda target=target: (x - target).cosh().sum(), max_iter=2)
    assert optimizer.result.iterations == 10


def graph_of(first, second):
    half = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(len(first) + 1,) * 2)
    return (half + half.T).tocsr()


def test_the_bound_on_fill_in_passes_trees_and_stars_and_refuses_expanders():
    nodes, random = np.arange(1, 4000), np.random.default_rng(0)
    for parents in (nodes - 1, nodes // 2, 0 * nodes):
        assert factor_fits(graph_of(nodes, parents), 4e4, 1e6)
    expander = sum(graph_of(nodes, random.permutation(nodes)) for _ in range(3))
    assert not factor_fits(expander, 4e5, np.inf)
    assert not factor_fits(expander, np.inf, 1e8)
    assert factor_fits(expander, 4000**2, 4000**3)


def test_factors_beyond_the_memory_budget_are_not_made():
    size = 3000
    partners, a = torch.stack([torch.randperm(size) for _ in range(2)]), torch.randn(size, dtype=torch.float64)

    def coupled(x):
        return (x - a).square().sum() + (x - x[partners]).square().sum()

    assert minimize(coupled, 0 * a, max_iter=0).route == "sparse"
    result = minimize(coupled, 0 * a, memory_budget=2**20)
    assert (result.route, result.success) == ("matrix-free", True)


def test_a_zero_pivot_in_a_later_factorisation_is_noticed():
    hessian, jacobian = sparse.csr_array(np.eye(1)), sparse.csr_array(np.ones((2, 1)))
    saddle = SparseSaddle(hessian, jacobian)
    saddle.load(hessian, jacobian)
    assert saddle.factorise(np.ones(1), np.ones(2))
    saddle._matrix.data[saddle._of_jacobian] = 0
    assert not saddle._factorise(np.ones(1), np.zeros(2))


def test_the_totals_of_a_table_share_their_pulls():
    side = 70
    table = torch.rand(side, side, dtype=torch.float64)

    def balanced(x):
        return (x - table).square().sum(), [x.sum(0), x.sum(1)], None

    result = minimize(balanced, table)
    assert (result.route, result.success) == ("sparse", True)
    torch.testing.assert_close(result.x, table - table.mean(0) - table.mean(1, keepdim=True) + table.mean())
    assert result.gradients < 2 * side * 2


def test_no_row_of_a_table_is_left_to_cost_a_product_for_each_cell():
    """At this size hashing takes most totals for long rows, and a few for short ones."""
    table = torch.rand(33, 33, dtype=torch.float64)
    optimizer = TrustRegionNLP([x := table.clone().requires_grad_()])
    optimizer.solve(lambda: ((x - table).square().sum(), [x.sum(0), x.sum(1)], None), max_iter=0)
    assert optimizer.state_dict()["run"]["state"]["pattern"]["colours"]["value"].max() == 0
