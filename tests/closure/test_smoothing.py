"""The closure with rounded kinks: near to the true one, smooth, and of the same form."""

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad, gradcheck, gradgradcheck
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

from torch_trustnlp.closure.smoothing import Smoothing

OTHER = torch.linspace(-1, 1, 5, dtype=torch.float64)


def in_place(operation):
    """The caller goes on with the argument, not with the result."""

    def apply(x):
        operation(copy := x * 1)
        return copy

    return apply


ROUNDED = {
    "relu": F.relu,
    "torch.relu": torch.relu,
    "relu method": lambda x: x.relu(),
    "relu_": in_place(torch.relu_),
    "ReLU in place": in_place(nn.ReLU(inplace=True)),
    "LeakyReLU": nn.LeakyReLU(0.2),
    "LeakyReLU in place": in_place(nn.LeakyReLU(0.2, inplace=True)),
    "hinge": lambda x: x.clamp(min=0),
    "hinge, then in place": lambda x: torch.clamp_min(x, 0.0).mul_(2),
    "abs": abs,
    "l1_loss": lambda x: F.l1_loss(x, OTHER.expand_as(x)),
    "summed L1Loss": lambda x: nn.L1Loss(reduction="sum")(x, OTHER.expand_as(x)),
    "L1Loss by entry": lambda x: nn.L1Loss(reduction="none")(OTHER.expand_as(x), x),
    "maximum": lambda x: torch.maximum(OTHER, x),
    "minimum": lambda x: x.minimum(OTHER),
    "max of two": lambda x: torch.max(x, -0.5 * x),
    "max": lambda x: x.max(),
    "min": torch.min,
    "max with places": lambda x: x.max(dim=0).values,
    "min with places": lambda x: (found := torch.min(x, 1, True))[0] + x.gather(1, found.indices).detach() * 0,
    "amax": lambda x: x.amax(0),
    "amin": lambda x: torch.amin(x, dim=(0,), keepdim=True),
    "spectral norm": lambda x: torch.linalg.norm(x, 2),
    "spectral norms": lambda x: torch.linalg.matrix_norm(torch.stack([x, 2 * x]), ord=2),
}
EXACT = {
    "a guard": lambda x: x.clamp(min=1e-8),
    "two limits": lambda x: x.clamp(0, 1),
    "NumPy's keyword": lambda x: x.amax(axis=1),
    "a keyword for the tensor": lambda x: torch.abs(input=x),
    "Frobenius norm": torch.linalg.matrix_norm,
    "norms of rows": lambda x: torch.linalg.norm(x, 2, dim=1),
    "a vector's norm": lambda x: torch.linalg.norm(x[0], 2),
    "a constant": lambda x: x + OTHER.relu(),
    "complex": lambda x: torch.complex(x, x).abs(),
    "nothing": lambda x: x[:0].relu(),
    "without a graph": torch.no_grad()(torch.relu),
    "torch.func": torch.func.vmap(torch.relu),
    "a checkpoint": lambda x: checkpoint(torch.relu, x, use_reentrant=False),
}


@pytest.fixture
def x():
    """With entries at the kinks, and ties among the largest and the least of each kind."""
    values = torch.eye(4, 5, dtype=torch.float64) + 0.01 * torch.randn(4, 5, dtype=torch.float64)
    values[0, 1] = 0
    return values.requires_grad_()


def under(smoothing, function):
    def rounded(x):
        with smoothing:
            return function(x)

    return rounded


@pytest.mark.parametrize("name", ROUNDED)
def test_a_rounded_operation_is_within_its_width_of_the_true_one(name, x):
    true = ROUNDED[name](x)
    wide, narrow = (under(Smoothing(width), ROUNDED[name])(x) for width in (1.0, 1e-3))
    assert (wide.shape, wide.dtype) == (true.shape, true.dtype)
    assert 1e-3 < (wide - true).abs().max() < 3
    assert (narrow - true).abs().max() < 3e-3


@pytest.mark.parametrize("name", ROUNDED)
def test_it_is_one_function_with_two_true_derivatives(name, x):
    rounded = under(Smoothing(0.3), ROUNDED[name])
    assert gradcheck(rounded, x, check_batched_grad=True)
    assert gradgradcheck(rounded, x)


@pytest.mark.parametrize("name", EXACT)
def test_other_forms_stay_as_they_are(name, x):
    assert torch.equal(under(smoothing := Smoothing(0.3), EXACT[name])(x), EXACT[name](x))
    assert smoothing.kinks == 0


def test_forward_derivatives_stay_as_they_are(x):
    with forward_ad.dual_level(), Smoothing(0.3):
        tangent = forward_ad.unpack_dual(forward_ad.make_dual(x, torch.ones_like(x)).relu()).tangent
    assert torch.equal(tangent, (x > 0).double())


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("name", ["relu", "abs", "max", "spectral norm"])
def test_the_width_has_no_unit(name, unit, x):
    plain, scaled = (under(Smoothing(0.3), ROUNDED[name])(x * factor) / factor for factor in (1, unit))
    torch.testing.assert_close(scaled, plain)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
@pytest.mark.parametrize("name", ["relu", "abs", "max"])
def test_an_argument_that_is_all_zero_has_finite_slopes(name, dtype):
    zero = torch.zeros(3, dtype=dtype, requires_grad=True)
    result = under(Smoothing(0.3), ROUNDED[name])(zero)
    assert result.dtype == dtype
    assert torch.autograd.grad(result.sum(), zero)[0].abs().max() <= 1


def test_beyond_a_fixed_allowance_a_rounded_relu_keeps_no_more_than_its_result(x, monkeypatch):
    monkeypatch.setattr("torch_trustnlp.closure.smoothing.KEPT_SLOPES", x.numel())
    twice = under(Smoothing(0.3), lambda x: (F.relu(x * 1), F.relu(x * 1)))
    for first, second in (twice(x), twice(x)):  # each call has the allowance
        kept = [[t for t in r.grad_fn.saved_tensors if t is not None and t.numel() > 1] for r in (first, second)]
        assert (len(kept[0]), [t.data_ptr() for t in kept[1]]) == (2, [second.data_ptr()])
        torch.testing.assert_close(torch.autograd.grad(first.sum(), x), torch.autograd.grad(second.sum(), x))
