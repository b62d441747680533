"""Bounds in the population: their coverage, their derivatives and their errors."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.nn import functional as F

from torch_trustnlp import TrustNLPWarning, minimize, upper_bound, with_proxy


def events(count, size):
    return (torch.arange(size) < count).float()


def group_mean(values, members):
    return values @ members / members.sum(0)


@pytest.mark.parametrize(("count", "size"), [(0, 50), (0, 100_000), (1, 300), (6, 300), (600, 2000), (39, 40)])
@pytest.mark.parametrize("confidence", [0.9, 0.99])
def test_a_rate_gets_the_exact_binomial_bound(count, size, confidence):
    margin = stats.beta.ppf(confidence, count + 1, size - count) - count / size
    bound = upper_bound(torch.mean, events(count, size), confidence=confidence)
    assert bound.item() - count / size == pytest.approx(margin, rel=0.1)


def test_every_rate_is_covered():
    counts = np.arange(31)
    bounds = np.array([upper_bound(torch.mean, events(count, 30)).item() for count in counts])
    assert min(stats.binom.pmf(counts, 30, rate)[bounds >= rate].sum() for rate in np.linspace(0, 1, 500)) >= 0.95


def test_a_small_group_without_events_is_bounded_by_its_own_size_and_the_rows_share_the_risk():
    members = F.one_hot((torch.arange(1000) >= 20).long()).float()
    bounds = upper_bound(group_mean, events(300, 1000).flip(0), members)
    assert bounds[0].item() == pytest.approx(1 - 0.025 ** (1 / 20), rel=0.1)


def test_an_event_that_fn_finds_itself_is_allowed_for_before_it_is_seen():
    bound = upper_bound(lambda scores: (scores > 1.2).float().mean(), torch.rand(200))
    assert 1 - 0.05 ** (1 / 200) <= bound <= 0.02


@pytest.mark.parametrize(
    ("draw", "fn", "truth"),
    [
        (lambda: [torch.randn(60).exp()], torch.mean, np.exp(0.5)),
        (lambda: [torch.randn(200) * (1 + 3 * events(8, 200)), events(8, 200)], group_mean, 0),
    ],
    ids=["skewed", "small group"],
)
def test_measured_quantities_are_covered(draw, fn, truth):
    assert sum(upper_bound(fn, *draw()).item() >= truth for _ in range(100)) >= 92


def test_sorted_samples_get_a_tight_bound_from_a_few_calls():
    samples, calls = torch.randn(20_000).sort().values, []
    bound = upper_bound(lambda values: calls.append(1) or values.mean(), samples)
    assert 0.7 < (bound - samples.mean()) / (1.645 / 20_000**0.5) < 1.4
    assert len(calls) <= 60


def test_the_derivative_is_that_of_the_bound():
    values, weights = torch.rand(2, 40, dtype=torch.float64)

    def bound(scale):
        return upper_bound(lambda a, b: a.mean() / b.mean(), (scale * values).exp(), weights)

    assert torch.autograd.gradcheck(bound, torch.tensor(0.7, dtype=torch.float64, requires_grad=True))


def test_a_proxy_inside_gives_the_counts_bound_and_the_proxys_derivative():
    logits = torch.randn(100, requires_grad=True)
    bound = upper_bound(torch.mean, with_proxy(logits > 0, logits.sigmoid()))
    assert bound == upper_bound(torch.mean, (logits > 0).float())
    torch.testing.assert_close(*(torch.autograd.grad(rows, logits) for rows in (bound, logits.sigmoid().mean())))


def test_as_a_constraint_it_binds_in_place_of_the_mean(device):
    costs = torch.rand(100, dtype=torch.float64).to(device)
    result = minimize(lambda x: (-x, None, upper_bound(torch.mean, x * costs) - 1), costs.new_ones(()))
    assert result.success
    assert result.x.item() == pytest.approx(1 / upper_bound(torch.mean, costs).item())
    assert result.x * costs.mean() < 0.95


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((group_mean, torch.rand(9), torch.ones(8)), r"different lengths: \[9, 8\]"),
        ((group_mean, events(9, 50), events(0, 50)), "too small to bound"),
        ((group_mean, events(9, 50), events(1, 50)), "too small to bound"),
        ((group_mean, torch.rand(50), events(1, 50)), "too small to bound"),
        ((torch.mean, torch.rand(1)), "too small to bound"),
        ((torch.sum, events(40, 100)), "in place of a sum"),
        ((torch.sin, torch.rand(50)), "must average over the samples"),
        ((torch.mean, torch.rand(50).half()), "float32 or float64"),
        ((torch.mean, torch.rand(50), 0.9), "confidence by name"),
        ((torch.rand(50),), "function of the samples"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        upper_bound(*arguments)


@pytest.mark.parametrize("confidence", [0.05, 1, 95])
def test_a_confidence_out_of_range_is_refused(confidence):
    with pytest.raises(ValueError, match="confidence must be"):
        upper_bound(torch.mean, torch.rand(9), confidence=confidence)


def test_a_row_that_nothing_moves_is_not_passed_off_as_bounded():
    with pytest.warns(TrustNLPWarning, match="just its value"):
        upper_bound(lambda scores: (scores > 100).float().mean(), torch.rand(50))
