"""What each private name of torch is relied on to do. On a new torch, read these failures first."""

import runpy
import sys

import pytest
import torch
from torch import nn

from torch_trustnlp import torch_internals as internals


@pytest.fixture(params=["private", "fallback"])
def names(request, monkeypatch):
    with monkeypatch.context() as removed:
        if request.param == "fallback":
            removed.delattr(torch, "_foreach_copy_")
            removed.delattr(torch, "_foreach_norm")
            removed.delattr(torch._utils, "_flatten_dense_tensors")
            removed.delattr(torch._utils, "_unflatten_dense_tensors")
        return runpy.run_path(internals.__file__)


def test_lists_of_tensors(names):
    tensors = [torch.tensor([[3.0], [4.0]]), torch.tensor(-2.0)]
    assert [norm.item() for norm in names["norm_each"](tensors)] == pytest.approx([5, 2])
    flat = names["join_flat"](tensors)
    assert flat.tolist() == [3, 4, -2]
    names["copy_each"](tensors, names["split_like"](2 * flat, tensors))
    assert [tensor.tolist() for tensor in tensors] == [[[6], [8]], -4]


def test_a_name_without_a_fallback_stops_the_import(monkeypatch):
    monkeypatch.delattr(torch.autograd, "_get_sequence_nr")
    with pytest.raises(ImportError, match=r"has no torch\.autograd\._get_sequence_nr"):
        runpy.run_path(internals.__file__)


def test_transforms():
    seen = []

    def look(row):
        with internals.outside_transforms():
            seen.append(torch.ones(()).clone())
        seen.append(internals.in_transform())
        return row.sum()

    torch.func.grad(look)(torch.ones(2))
    assert (seen[0].item(), seen[1], internals.in_transform()) == (1, True, False)


def test_nodes():
    x = torch.ones(2, 3, requires_grad=True)
    before, first = x.sin(), internals.next_node_number()
    node = before.pow(3).grad_fn
    assert internals.node_number(before.grad_fn) < first <= internals.node_number(node)
    assert list(map(tuple, internals.output_shapes(node))) == [(2, 3)]
    assert [internals.has_complex_output(y.grad_fn) for y in (before, 1j * before)] == [False, True]
    assert internals.saved_by(node, "exponent") == 3
    assert torch.equal(internals.saved_by(node, "self"), before)


def test_a_node_gives_a_broadcast_arguments_gradient_unsummed():
    gain, x = torch.ones(3, requires_grad=True), torch.randn(2, 3)
    for node, argument, expected in ((x * gain).grad_fn, 1, x * x), (gain.expand(2, 3).grad_fn, 0, x):
        assert torch.equal(internals.unreduced_gradient(node, x, argument), expected)


def test_a_callback_runs_after_the_backward_pass():
    x, seen = torch.ones(2, requires_grad=True), []
    (loss := (3 * x).sum()).register_hook(lambda _: internals.queue_callback(lambda: seen.append(x.grad.tolist())))
    loss.backward()
    assert seen == [[3, 3]]


def test_versions_count_writes_but_not_those_through_data():
    before = internals.version_of(x := torch.ones(2))
    x.data.zero_()
    assert internals.version_of(x) == before
    assert internals.version_of(x.zero_()) > before


def test_nests():
    leaves, tree = internals.tree_flatten(nest := {"a": [torch.ones(()), 2]})
    assert leaves == internals.tree_leaves(nest)
    assert internals.tree_unflatten([3, 4], tree) == {"a": [3, 4]}
    assert internals.tree_map_only(torch.Tensor, float, nest) == {"a": [1.0, 2]}


def test_buffers_and_hooks_are_the_modules_own_tables():
    module, count = nn.BatchNorm1d(2), internals.hooks_registered()
    internals.buffers_of(module)["running_mean"] = mean = torch.ones(2)
    assert module.running_mean is mean
    assert internals.backward_hooks([module.weight], [module]) == []
    for register in (
        module.weight.register_hook,
        module.register_full_backward_hook,
        module.register_full_backward_pre_hook,
    ):
        register(lambda *_: pytest.fail("a lifted hook ran"))
    assert internals.hooks_registered() == count + 3
    for table in internals.backward_hooks([module.weight], [module]):
        table.clear()
    module(torch.randn(3, 2, requires_grad=True)).sum().backward()


@pytest.mark.parametrize("moment", ["state_dict_pre", "state_dict_post", "load_state_dict_pre", "load_state_dict_post"])
def test_an_optimizers_hooks(moment):
    optimizer = torch.optim.SGD([torch.ones(1)])
    getattr(optimizer, f"register_{moment}_hook")(print)
    assert internals.optimizer_hooks(optimizer, moment) == [print]


def test_grad_scaler_reaches_a_step_without_gradients():
    class Reached(torch.optim.SGD, internals.ReachedByGradScaler):
        def step(self):
            return "reached"

    scaler = torch.amp.GradScaler("cpu")
    scaler.scale(torch.ones(()))
    assert scaler.step(Reached([torch.ones(1)])) == "reached"


def test_the_compiler(monkeypatch):
    graphs = []
    torch.compile(internals.never_compiled(lambda x: x + 1), backend=lambda graph, _: graphs.append(graph) or graph)(
        torch.ones(2)
    )
    assert graphs == []
    assert internals.compiler_is_loaded()
    monkeypatch.delitem(sys.modules, "torch._dynamo")
    assert not internals.compiler_is_loaded()
