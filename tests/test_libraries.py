"""Beside Lightning's wrapper, DistributedDataParallel and torch.distributed.checkpoint."""

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_optimizer_state_dict, set_optimizer_state_dict
from torch.utils._pytree import tree_leaves

from tests.support.setups import Fit
from torch_trustnlp import Status
from torch_trustnlp.run import sealing

pytestmark = [
    pytest.mark.xdist_group("ranks"),
    pytest.mark.filterwarnings("ignore:torch.distributed is disabled"),
]


def as_lightning_wraps(optimizer):
    lightning = pytest.importorskip("lightning.pytorch")
    wrapper = lightning.core.optimizer.LightningOptimizer(optimizer)
    wrapper._strategy = lightning.strategies.SingleDeviceStrategy()
    wrapper._strategy.precision_plugin = lightning.plugins.Precision()
    wrapper._strategy.precision_plugin._after_closure = lambda *_: None  # the Trainer's hooks
    wrapper._strategy.connect(module := lightning.LightningModule())
    module.automatic_optimization = False
    return wrapper


def test_lightnings_wrapper_keeps_no_run_of_its_own():
    fit, plain = Fit("dense"), Fit("dense")
    wrapper, start = as_lightning_wraps(fit.optimizer), fit.optimizer.state_dict()
    for count in (1, 2):
        wrapper.step(closure=fit.closure)
        assert wrapper.result.iterations == count
    assert wrapper.solve(fit.closure, max_iter=3, max_time=60).iterations == 5
    assert fit.optimizer.result.status is Status.MAX_ITER
    torch.testing.assert_close(fit.x, plain.steps(5).x)
    wrapper.load_state_dict(start)
    assert fit.optimizer.result.iterations == 0
    assert wrapper.param_groups is fit.optimizer.param_groups


def whole(first, second, _):
    options = StateDictOptions(full_state_dict=True)
    state = get_optimizer_state_dict(first.model, first.optimizer, options=options)
    set_optimizer_state_dict(second.model, second.optimizer, state, options=options)


def converted(first, second, folder):
    dcp.save(get_optimizer_state_dict(first.model, first.optimizer), checkpoint_id=folder / "parts")
    dcp_to_torch_save(folder / "parts", folder / "whole.pt")
    set_optimizer_state_dict(second.model, second.optimizer, torch.load(folder / "whole.pt", weights_only=True))


def of_the_first_release(first, second, folder):
    """It filed the run's own objects, and nothing under the other parameters."""
    state = get_optimizer_state_dict(first.model, first.optimizer)
    owner = state["state"]["0.weight"]
    state["state"] = {"0.weight": {**owner, "run": (sealing.opened(owner["run"]),)}}
    dcp.save(state, checkpoint_id=folder)
    dcp.load(state := get_optimizer_state_dict(second.model, second.optimizer), checkpoint_id=folder)
    set_optimizer_state_dict(second.model, second.optimizer, state)


@pytest.mark.parametrize("mode", ["dense", "quasi-newton"])
@pytest.mark.parametrize("carry", [whole, converted, of_the_first_release])
def test_a_distributed_checkpoint_resumes_in_each_form(carry, mode, tmp_path):
    first, second = Fit(mode).steps(2), Fit(mode)
    second.model.load_state_dict(first.model.state_dict())
    carry(first, second, tmp_path)
    assert second.steps(1).optimizer.result.iterations == 3
    assert torch.equal(second.x, first.steps(1).x)


def test_no_tensor_of_the_run_is_left_for_a_distributed_checkpoint_to_place(monkeypatch):
    """It loads a tensor inside a tuple onto the device that saved it, which the loading rank may not have."""
    monkeypatch.setattr(sealing, "PIECE", 1000)
    fit = Fit("dense").steps(1)
    filed = get_optimizer_state_dict(fit.model, fit.optimizer)["state"]["0.weight"]["run"]
    assert len(filed) > 1
    assert {type(leaf) for leaf in tree_leaves(filed)} == {bytes}
    assert torch.equal(sealing.opened(filed)["run"]["current"]["x"], fit.x)


def test_ranks_train_one_model_under_the_python_reducer(ranks):
    assert [results["python reducer"] for results in ranks] == pytest.approx([0.5, 0.5])


def test_a_group_that_leaves_out_ranks_of_ddp_is_refused(ranks):
    assert all("leaves out 1 of the 2 ranks" in results["left out"] for results in ranks)


@pytest.mark.parametrize("way", ["files", "broadcast"])
def test_each_rank_gets_its_own_multipliers_from_the_first_ranks_checkpoint(way, ranks):
    for results, expected in zip(ranks, ([[0, 0]], [[0, 0], [0, 6]]), strict=True):
        saved, loaded = results[way]
        torch.testing.assert_close(saved, torch.tensor(expected).to(saved))
        assert torch.equal(loaded, saved)
