"""Two gloo ranks on loopback. One pair of processes runs all scenarios, and the tests read their results."""

import pytest
import torch

from tests.support.groups import Groups
from tests.support.ranks_worker import MATCHING, ROUNDED, SUMS, averaged, briefly, summand, train
from tests.support.setups import flat
from torch_trustnlp.closure.ranks import CARRIED

pytestmark = pytest.mark.xdist_group("ranks")


def in_step(ranks, name):
    first, second = (results[name] for results in ranks)
    assert torch.equal(first["x"], second["x"])
    assert first.get("evaluations") == second.get("evaluations")
    return first, second


@pytest.mark.parametrize("name", MATCHING)
def test_two_ranks_match_one_process(name, ranks):
    closure, options, steps = MATCHING[name]
    alone, (first, second) = train(closure, options, None, max_iter=steps), in_step(ranks, name)
    assert "error" not in first, first["error"]
    torch.testing.assert_close(first["x"], alone["x"], atol=1e-8, rtol=0)
    local = name.startswith("local_rows")
    multipliers = torch.cat([first["multipliers"], second["multipliers"]]) if local else first["multipliers"]
    torch.testing.assert_close(multipliers, alone["multipliers"], atol=1e-7, rtol=1e-6)


def test_ranks_round_the_kinks_of_one_of_them_together(ranks):
    assert in_step(ranks, "kinks")[0].get("status") == "MAX_ITER"


@pytest.mark.parametrize(("name", "status"), [("stop", "STOPPED"), ("time", "MAX_TIME"), ("nan", "MAX_ITER")])
def test_what_one_rank_sees_decides_for_all(name, status, ranks):
    first, second = in_step(ranks, name)
    assert first["status"] == second["status"] == status
    assert first["x"].isfinite().all()


@pytest.mark.parametrize("name", ["raise", "raise in backward", "raise in callback"])
def test_an_exception_on_one_rank_ends_all_at_the_same_point(name, ranks):
    first, second = in_step(ranks, name)
    assert "rank 1 raised" in first["error"]
    assert "the disk is gone" in second["error"]
    assert first["iterations"] == second["iterations"] > 0


@pytest.mark.parametrize(("name", "remedy"), [("shapes", "rank_local"), ("ddp", "model.module"), ("sharded", "FSDP")])
def test_misuse_is_refused_on_every_rank(name, remedy, ranks):
    assert all(remedy in results[name]["error"] for results in ranks)


@pytest.mark.parametrize("name", ["domain", "domain in backward"])
def test_a_trial_that_one_rank_cannot_evaluate_is_given_up_by_all(name, ranks):
    first, second = in_step(ranks, name)
    assert first.get("status") == second.get("status") == "MAX_ITER", first.get("error")
    assert first["x"].isfinite().all()


@pytest.mark.parametrize("name", ["drift", "jump"])
def test_ranks_stay_on_the_path_of_one_process(name, ranks):
    first, _ = in_step(ranks, name)
    torch.testing.assert_close(first["x"], train(averaged, {}, None, max_iter=3)["x"], atol=1e-8, rtol=0)
    assert ["more than rounding" in text for text in first.get("warnings", [])] == [True] * (name == "jump")


@pytest.mark.parametrize(("size", "dtype"), SUMS, ids=str)
def test_a_sum_is_exact_and_a_small_one_takes_one_collective(size, dtype, ranks):
    expected = summand(0, size, dtype) + summand(1, size, dtype)
    for total, collectives in (results[f"sum {size} {dtype}"] for results in ranks):
        torch.testing.assert_close(total, expected, atol=0, rtol=0, equal_nan=True)
        assert collectives == (1 if expected.numel() <= CARRIED else 2)


@pytest.mark.parametrize("name", ROUNDED)
def test_ranks_that_round_differently_go_on_as_one(name, ranks):
    first, second = in_step(ranks, f"rounding {name}")
    assert "error" not in first, first["error"]
    assert (first["status"], first["history"]) == (second["status"], second["history"])
    assert torch.equal(first["multipliers"], second["multipliers"])
    torch.testing.assert_close(first["x"], briefly(name, None)["x"], atol=1e-6, rtol=0)


def test_a_step_in_which_the_ranks_decide_differently_is_taken_again(ranks):
    first, _ = in_step(ranks, "close decisions")
    assert "error" not in first, first["error"]
    torch.testing.assert_close(first["x"], ranks[0]["averaged quasi-newton"]["x"], atol=1e-8, rtol=0)


def test_ranks_that_never_decide_alike_get_an_error_and_keep_their_parameters(ranks):
    assert all("same hardware" in results["no decision alike"]["error"] for results in ranks)
    assert torch.equal(ranks[0]["no decision alike"]["x"], flat(Groups().model))
