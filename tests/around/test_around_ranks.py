"""`around` on two ranks, under DistributedDataParallel and FSDP."""

import pytest
import torch

from tests.support import around_worker


@pytest.mark.xdist_group("ranks")
@pytest.mark.parametrize("scenario", around_worker.SCENARIOS, ids=" ".join)
def test_two_ranks_around_an_optimizer_match_one_process(scenario, ranks):
    first, second = (results[scenario] for results in ranks)
    assert all(map(torch.equal, first, second))
    torch.testing.assert_close(first, around_worker.train(*scenario), atol=1e-6, rtol=0)
    assert first[1] > 0
