"""What can be shown about accelerators without one."""

import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_trustnlp import TrustRegionNLP, data_sum, minimize
from torch_trustnlp.problem.effects import without_tf32

from .setups import MODES, Fit

aten = torch.ops.aten
LARGE_MODES = [mode for mode, options in MODES.items() if options.get("matrix_free") or options.get("stochastic")]


@pytest.mark.parametrize("mode", MODES)
def test_no_tensor_is_made_without_its_device(mode):
    with torch.device("meta"):
        fit = Fit(mode).steps(12)
        fit.optimizer.load_state_dict(fit.optimizer.state_dict())
        assert "objective" in str(fit.steps(1).optimizer.result)
    assert torch.equal(fit.x, Fit(mode).steps(13).x)


@pytest.mark.parametrize("stochastic", [False, True])
def test_nor_for_a_wide_layer_whose_run_is_resumed(stochastic):
    target = torch.randn(150, 140)

    def run(*stretches):
        w, saved = torch.zeros_like(target, requires_grad=True), None
        for steps in stretches:
            optimizer = TrustRegionNLP([w], stochastic=stochastic)
            if saved:
                optimizer.load_state_dict(saved)
            for _ in range(steps):
                optimizer.step(lambda: ((w - target).cosh().mean(), None, w[:2].square().sum(1) - 1))
            saved = optimizer.state_dict()
        return w

    with torch.device("meta"):
        resumed = run(9, 5)
    assert torch.equal(resumed, run(14))
    assert (resumed - target).norm() < target.norm()


@pytest.mark.parametrize("matrix_free", [False, True])
def test_nor_on_the_way_to_a_verdict_or_over_chunks(matrix_free):
    start = torch.ones(2, dtype=torch.float64)
    with torch.device("meta"):
        result = minimize(
            lambda x: (data_sum(lambda k: k * x @ x, [1, 2]), x @ x + 1, None), start, matrix_free=matrix_free
        )
    assert result.status.name == "INFEASIBLE"


class Traffic(TorchDispatchMode):
    """Counts the operations that would make the host wait for a device, and the largest tensor made."""

    WAITS = (aten._local_scalar_dense, aten.nonzero, aten.equal, aten._linalg_eigh, aten.masked_select)

    def __init__(self):
        super().__init__()
        self.waits = self.largest_made = 0
        self.operations = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        masked = func.overloadpacket is aten.index and any(i is not None and i.dtype == torch.bool for i in args[1])
        self.waits += func.overloadpacket in self.WAITS or masked
        self.operations.add(func.overloadpacket.__name__)
        sizes = [leaf.numel() for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)]
        self.largest_made = max([self.largest_made, *sizes])
        return result


class Transfers(TorchFunctionMode):
    """On the CPU a copy to the host dispatches nothing, so those calls are watched one level up."""

    def __init__(self):
        super().__init__()
        self.sizes = []

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name = getattr(func, "__name__", "")
        if name in ("numpy", "tolist", "cpu", "__array__") or (
            name == "to" and "cpu" in [a for a in args if isinstance(a, str)]
        ):
            self.sizes.append(args[0].numel())
        return func(*args, **(kwargs or {}))


def traffic(mode, width, steps=12):
    fit = Fit(mode, width=width).steps(1)
    with Traffic() as operations, Transfers() as transfers:
        fit.steps(steps)
    return fit, operations, transfers


@pytest.mark.parametrize("mode", LARGE_MODES)
def test_nothing_parameter_sized_reaches_the_host_and_waits_are_bounded(mode):
    fit, operations, transfers = traffic(mode, 300)
    result = fit.optimizer.result
    assert max(transfers.sizes, default=0) <= 16
    assert operations.waits + len(transfers.sizes) <= 40 * 12 + 10 * (
        result.gradients + result.hessian_products + result.jacobian_products
    )
    assert operations.largest_made < len(fit.x) ** 2 / 10
    assert not any("lstsq" in name or "svd" in name for name in operations.operations)


def test_the_watchers_see_the_dense_paths_transfers():
    fit, operations, transfers = traffic("dense", 4, 1)
    assert max(transfers.sizes) == len(fit.x) ** 2
    assert operations.waits > 0


def test_tf32_is_switched_off_and_back():
    torch.set_float32_matmul_precision("high")
    try:
        with without_tf32():
            assert (torch.backends.cuda.matmul.allow_tf32, torch.backends.cudnn.allow_tf32) == (False, False)
        assert (torch.get_float32_matmul_precision(), torch.backends.cudnn.allow_tf32) == ("high", True)
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.skipif(not hasattr(torch.backends.cudnn, "conv"), reason="this torch has no fp32_precision")
def test_tf32_set_by_the_newer_switches():
    matmul = torch.backends.cuda.matmul
    before, matmul.fp32_precision = matmul.fp32_precision, "tf32"
    try:
        with without_tf32():
            assert (matmul.fp32_precision, torch.backends.cudnn.conv.fp32_precision) == ("ieee", "ieee")
        assert matmul.fp32_precision == "tf32"
    finally:
        matmul.fp32_precision = before


def test_recurrent_layers_run_without_cudnn(device):
    model, inputs, seen = nn.GRU(1, 2).to(device), torch.ones(3, 1, device=device), []
    model.register_forward_hook(lambda *_: seen.append(torch.backends.cudnn.enabled))
    TrustRegionNLP(model.parameters(), hessian="quasi-newton").step(lambda: model(inputs)[0].square().sum())
    assert set(seen) == {False}
    assert torch.backends.cudnn.enabled
