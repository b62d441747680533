"""What can be shown about accelerators without one."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.support import simulated_device
from tests.support.setups import MODES, Fit
from torch_trustnlp import TrustRegionNLP, data_sum, minimize

aten = torch.ops.aten
LARGE_MODES = [mode for mode, options in MODES.items() if options.get("matrix_free") or options.get("stochastic")]


@pytest.mark.parametrize("mode", MODES)
def test_no_tensor_is_made_without_its_device(mode, steps_for):
    steps = steps_for(mode, 12)
    with torch.device("meta"):
        fit = Fit(mode).steps(steps)
        fit.optimizer.load_state_dict(fit.optimizer.state_dict())
        assert "objective" in str(fit.steps(1).optimizer.result)
    assert torch.equal(fit.x, Fit(mode).steps(steps + 1).x)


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


def traffic(mode, width, steps):
    fit = Fit(mode, width=width).steps(1)
    with Traffic() as operations, Transfers() as transfers:
        fit.steps(steps)
    return fit, operations, transfers


@pytest.mark.parametrize("mode", LARGE_MODES)
def test_nothing_parameter_sized_reaches_the_host_and_waits_are_bounded(mode, steps_for):
    fit, operations, transfers = traffic(mode, 300, steps := steps_for(mode, 12))
    result = fit.optimizer.result
    assert max(transfers.sizes, default=0) <= 16
    assert operations.waits + len(transfers.sizes) <= 40 * steps + 10 * (
        result.gradients + result.hessian_products + result.jacobian_products
    )
    assert operations.largest_made < len(fit.x) ** 2 / 10
    assert not any("lstsq" in name or "svd" in name for name in operations.operations)


def test_the_watchers_see_the_dense_paths_transfers():
    fit, operations, transfers = traffic("dense", 4, 1)
    assert max(transfers.sizes) == len(fit.x) ** 2
    assert operations.waits > 0


@pytest.mark.long
@pytest.mark.skipif(not simulated_device.AVAILABLE, reason="this torch cannot define a device in Python")
def test_on_the_simulated_device(sweep):
    files = [
        "tests/test_accelerator.py",
        "tests/around/test_around.py",
        *(f"tests/test_examples.py::test_{name}" for name in ("first_steps", "two_variables")),
    ]
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "--device", "sim", *files]
    command += ["--sweep"] if sweep else ["-k", "not lyapunov"]  # monotone_model takes `for_all` there too
    run = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout + run.stderr
