"""`with_proxy`: its values, its derivatives, its note and its checks."""

import pytest
import torch

from torch_trustnlp import data_sum, per_sample, with_proxy
from torch_trustnlp.closure.ranks import Ranks
from torch_trustnlp.closure.trace import Trace, tracing


def test_the_value_is_exact_and_the_derivatives_are_those_of_the_proxy():
    x = torch.randn(5, dtype=torch.float64, requires_grad=True)
    rows = with_proxy(x > 0, 1e6 * x.sigmoid())
    assert rows.tolist() == (x > 0).tolist()
    ours, theirs = (torch.autograd.grad(y.sum(), x, create_graph=True)[0] for y in (rows, 1e6 * x.sigmoid()))
    assert torch.equal(ours, theirs)
    assert torch.equal(*(torch.autograd.grad(y.sum(), x)[0] for y in (ours, theirs)))


def test_a_count_survives_a_narrow_proxy():
    assert with_proxy(torch.tensor(1001), torch.tensor(990.0, dtype=torch.bfloat16)).item() == 1001


@pytest.mark.parametrize("place", ["closure", "chunks", "one chunk", "samples"])
def test_the_evaluation_is_marked_wherever_the_call_is(place):
    w, inputs = torch.randn(3, requires_grad=True), torch.randn(12, 3)

    def count(rows):
        return with_proxy((rows @ w > 0).sum(), (rows @ w).sigmoid().sum())

    trace = Trace([w], Ranks(None, w.device))
    with tracing(trace):
        total = {
            "closure": lambda: count(inputs),
            "chunks": lambda: data_sum(count, inputs.split(5)),
            "one chunk": lambda: data_sum(count, [inputs]),
            "samples": lambda: per_sample(count, inputs).sum(),
        }[place]()
    assert trace.proxied
    assert total.item() == (inputs @ w > 0).sum()
    torch.testing.assert_close(torch.autograd.grad(total, w), torch.autograd.grad((inputs @ w).sigmoid().sum(), w))


@pytest.mark.parametrize(
    ("value", "proxy", "error", "message"),
    [
        (3, torch.ones(()), TypeError, "value is of type int"),
        (torch.ones(2), [1.0, 2.0], TypeError, "proxy is of type list"),
        (torch.ones(2) * 1j, torch.ones(2), TypeError, "real value"),
        (torch.ones(2), torch.ones(2) > 0, TypeError, "the count comes first"),
        (torch.ones(2), torch.ones(2, 1), ValueError, r"shapes \(2,\) and \(2, 1\)"),
        (torch.ones(2, device="meta"), torch.ones(2), ValueError, "value on meta"),
        (torch.ones(2, requires_grad=True), torch.ones(2), ValueError, "the count comes first"),
    ],
)
def test_misuse_is_named(value, proxy, error, message):
    with pytest.raises(error, match=message):
        with_proxy(value, proxy)
