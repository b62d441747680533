"""Inputs that are very deep or very wide, and wrappers that would lose work in silence."""

import sys
import types
import warnings

import pytest
import torch
from torch.overrides import TorchFunctionMode

from torch_trustnlp import TrustRegionNLP, minimize
from torch_trustnlp.closure.nesting import DEEPEST, MOST_BLOCKS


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
