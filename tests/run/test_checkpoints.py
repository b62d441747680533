import copy
import pickle

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict

from tests.support.files import FIXTURES, through_a_file
from tests.support.setups import MODES, Fit, assert_identical
from torch_trustnlp import Status, TrustRegionNLP


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_resumed_equals_uninterrupted(mode, dtype, device, steps_for):
    late = (mode, dtype) == ("quasi-newton", torch.float64)  # one matrix-free run always reaches its late steps
    before, after = (count if late else steps_for(mode, count) for count in (13, 11))
    whole, first = (Fit(mode, dtype=dtype, device=device).steps(count) for count in (before + after, before))
    model, optimizer = through_a_file((first.model.state_dict(), first.optimizer.state_dict()), map_location="cpu")
    second = Fit("dense", dtype=dtype, device=device, lower=None)
    second.model.load_state_dict(model)
    second.optimizer.load_state_dict(optimizer)
    assert_identical(second.optimizer.result.ineq_multipliers, first.optimizer.result.ineq_multipliers)
    assert torch.equal(second.steps(after).x, whole.x)
    assert_identical(second.optimizer.state_dict(), whole.optimizer.state_dict())


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_copies_go_on_alike_and_apart(mode, duplicate, steps_for):
    original = Fit(mode).steps(steps := steps_for(mode, 6))
    twin = duplicate(original)
    assert torch.equal(original.steps(steps).x, twin.steps(steps).x)


def test_a_state_dict_is_a_snapshot():
    fit = Fit("quasi-newton").steps(3)
    saved = fit.optimizer.state_dict()
    frozen = copy.deepcopy(saved)
    fit.optimizer.load_state_dict(saved)
    fit.steps(9)
    assert_identical(saved, frozen)


def test_status_and_a_fresh_optimizer_survive():
    fit, other = Fit("dense"), Fit("dense")
    other.optimizer.load_state_dict(through_a_file(fit.optimizer.state_dict()))
    assert other.optimizer.result.iterations == 0
    fit.optimizer.solve(fit.closure, max_iter=2)
    other.optimizer.load_state_dict(through_a_file(fit.optimizer.state_dict()))
    assert other.optimizer.result.status is Status.MAX_ITER


def test_state_follows_the_parameters_to_their_device():
    saved, elsewhere = Fit("quasi-newton").steps(3).optimizer.state_dict(), Fit("dense", lower=None, upper=None)
    for parameter in elsewhere.model.parameters():
        torch.utils.swap_tensors(parameter, torch.nn.Parameter(parameter.to("meta")))
    elsewhere.optimizer.load_state_dict(saved)
    filed = elsewhere.optimizer.state_dict()["run"]["current"]
    assert {filed["x"].device.type, filed["multipliers"].device.type} == {"meta"}


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda saved: saved, {"width": 5}, r"does not fit this model.*\[4, 2\].*\[5, 2\]"),
        (lambda saved: saved, {"dtype": torch.float32}, "was float64"),
        (lambda saved: {**saved, "format_version": 6}, {}, "version 6, newer"),
        (lambda saved: {**saved, "run": {"kind": "run", "surprise": 1}}, {}, "damaged"),
        (lambda saved: torch.optim.Adam(Fit("dense").model.parameters()).state_dict(), {}, "not a state_dict of"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused_and_changes_nothing(spoil, options, message):
    saved, fit = spoil(Fit("exact").steps(2).optimizer.state_dict()), Fit("dense", **options).steps(1)
    before = fit.optimizer.state_dict()
    with pytest.raises(ValueError, match=message):
        fit.optimizer.load_state_dict(saved)
    assert_identical(fit.optimizer.state_dict(), before)


def test_bounds_in_any_form_load_with_weights_only():
    x = torch.zeros(2, requires_grad=True)
    optimizer = TrustRegionNLP([x], lower=torch.ones(2).numpy(), upper=torch.ones(1).numpy()[0] * 2)
    optimizer.step(lambda: x @ x)
    assert through_a_file(optimizer.state_dict())["param_groups"][0]["lower"].tolist() == [1, 1]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_each_version_opens_whole_and_goes_on(version, mode):
    """A fixture holds each mode after a few steps. It must never be regenerated."""
    saved, fit = torch.load(FIXTURES / f"checkpoints_v{version}.pt", weights_only=True)[mode], Fit("dense")
    assert saved["optimizer"]["format_version"] == version
    fit.model.load_state_dict(saved["model"])
    fit.inputs, fit.targets = saved["inputs"], saved["targets"]
    fit.optimizer.load_state_dict(saved["optimizer"])
    old, new = saved["optimizer"], through_a_file(fit.optimizer.state_dict())
    for part in ("options", "param_groups", "stop"):
        assert_identical(new[part], old[part])
    for part in ("current", "best", "history", "iterations"):
        assert_identical(new["run"][part], old["run"][part])
    assert fit.optimizer.result.ineq_multipliers["cap"].dtype == saved["targets"].dtype
    assert fit.optimizer.result.objective == pytest.approx(fit.closure()[0].item())
    start, history = fit.x, fit.optimizer.result.history
    assert fit.steps(1).optimizer.result.history[:-1] == history
    assert 0 < (fit.x - start).norm() < start.norm()


@pytest.mark.parametrize("mode", ["dense", "quasi-newton", "stochastic"])
@pytest.mark.parametrize("options", [{}, {"full_state_dict": True, "cpu_offload": True}], ids=["plain", "offloaded"])
@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_distributed_checkpoint_resumes_into_a_fresh_optimizer(mode, options, tmp_path):
    def state_of(fit):
        parts = get_state_dict(fit.model, fit.optimizer, options=StateDictOptions(**options))
        return dict(zip(["model_state_dict", "optim_state_dict"], parts, strict=True))

    first, second = Fit(mode), Fit(mode)
    for fit in (first, second):
        fit.model[0].weight.requires_grad_(False)
    dcp.save(state_of(first.steps(3)), checkpoint_id=tmp_path)
    dcp.load(loaded := state_of(second), checkpoint_id=tmp_path)
    set_state_dict(second.model, second.optimizer, **loaded)
    assert second.steps(3).optimizer.result.iterations == 6
    assert torch.equal(second.x, first.steps(3).x)


def test_hooks_see_and_decide_the_whole_run():
    first, second, seen = Fit("dense").steps(3).optimizer, Fit("dense").optimizer, []
    first.register_state_dict_post_hook(lambda _, state: {"wrapped": state}, prepend=True)
    second.register_load_state_dict_pre_hook(lambda _, state: state["wrapped"])
    second.register_load_state_dict_post_hook(lambda loaded: seen.append(loaded.result.iterations), prepend=True)
    saved = first.state_dict()
    second.load_state_dict(saved)
    assert (list(saved), seen) == (["wrapped"], [3])
