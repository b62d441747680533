"""A step beside the rest of PyTorch: autocast, kernels, threads, warnings, and the errors of a GPU."""

import math
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_limits
from torch import backends, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.checkpoint import checkpoint

from tests.support.setups import Fit, flat
from tests.support.tap import Tap
from torch_trustnlp import Status, TrustRegionNLP, data_sum, minimize, per_sample
from torch_trustnlp.closure.backends import _private_blas, without_tf32
from torch_trustnlp.linalg.arrays import upload

ROUTES = ["dense", "quasi-newton", "exact", "stochastic"]
bfloat16 = partial(torch.autocast, "cpu", torch.bfloat16)


@pytest.mark.parametrize("mode", ROUTES)
def test_autocast_around_a_step_is_autocast_in_the_closure(mode, steps_for):
    steps = max(2, steps_for(mode, 4))
    inner, outer = Fit(mode, dtype=torch.float32), Fit(mode, dtype=torch.float32)
    for _ in range(steps):
        inner.optimizer.step(bfloat16()(inner.closure))
    with bfloat16():
        with torch.no_grad():
            outer.model(outer.inputs)  # leaves casts with no graph in autocast's cache
        outer.steps(steps)
        assert torch.is_autocast_enabled("cpu")
    assert torch.equal(inner.x, outer.x)


def attention():
    return nn.TransformerEncoderLayer(4, 2, 2, 0.0, "gelu", batch_first=True).double(), torch.randn(2, 3, 4).double()


def test_first_derivatives_keep_the_fused_kernels():
    (model, inputs), rnn, seen = attention(), nn.GRU(4, 1).double(), []

    def closure():
        outputs = rnn(model(inputs))[0]
        seen.append((backends.cuda.flash_sdp_enabled(), backends.cudnn.enabled))
        return outputs.square().mean(), None, outputs.mean() + 0.1

    optimizer = TrustRegionNLP([*model.parameters(), *rnn.parameters()], stochastic=True)
    optimizer.step(closure)
    seen.clear()
    optimizer.solve(closure, max_iter=3)
    assert set(seen) == {(True, True)}


@pytest.mark.parametrize("inside", ["model", "chunks"])
def test_a_later_second_derivative_gets_the_plain_kernels(inside):
    """The closure's own, through attention, begins after the run has settled on the fused ones."""

    def train(*stretches):
        torch.manual_seed(0)
        (model, inputs), saved = attention(), None

        def slopes(rows):
            points = inputs[rows].clone().requires_grad_()
            return torch.autograd.grad(model(points).sin().sum(), points, create_graph=True)[0].square().sum()

        closures = [lambda: model(inputs).sin().mean()] * 2
        closures += [lambda: slopes([0, 1]) if inside == "model" else data_sum(slopes, [[0], [1]])] * 3
        for stretch in stretches:
            optimizer = TrustRegionNLP(model.parameters(), stochastic=True)
            if saved:
                optimizer.load_state_dict(saved)
            losses = [optimizer.step(closure) for closure in closures[stretch]]
            saved = optimizer.state_dict()
        return flat(model), losses

    (whole, losses), (resumed, _) = train(slice(5)), train(slice(2), slice(2, 3), slice(3, 5))
    assert losses[4] < losses[2]
    assert torch.equal(whole, resumed)


def many_rows(wrap, dropout=0.0, **options):
    """With more rows than can be stored, normal steps take Jacobian products: a second derivative of attention."""
    torch.manual_seed(0)
    (model, _), inputs, fused = attention(), torch.randn(70, 2, 4).double(), []

    def forward(rows):
        fused.append(backends.cuda.flash_sdp_enabled())
        return nn.functional.dropout(model(rows), dropout)

    def closure():
        outputs = wrap(forward, inputs)
        return (outputs - inputs.sin()).square().mean(), outputs[..., 0].flatten() - 0.1, None

    return model, TrustRegionNLP(model.parameters(), **options), closure, fused


WRAPS = {
    "whole": lambda forward, inputs: forward(inputs),
    "checkpoint": partial(checkpoint, use_reentrant=False),
    "chunks": lambda forward, inputs: data_sum(lambda share: share * forward(inputs), [0.25, 0.75]),
}


@pytest.mark.parametrize(("wrap", "stochastic"), [*((wrap, False) for wrap in WRAPS), ("checkpoint", True)])
def test_only_the_passes_with_a_second_derivative_leave_the_fused_kernels(wrap, stochastic, monkeypatch):
    for name in ("fitting.FITTED", "solver.DEBT"):  # so that each step has normal steps
        monkeypatch.setattr(f"torch_trustnlp.solvers.network.{name}", math.inf)
    options = {"stochastic": True} if stochastic else {"matrix_free": True}
    model, optimizer, closure, fused = many_rows(WRAPS[wrap], **options)
    optimizer.solve(closure, max_iter=2)
    fused.clear()
    pushes = optimizer.result.jacobian_products
    optimizer.solve(closure, max_iter=2)
    assert optimizer.result.jacobian_products > pushes
    assert (fused[0], all(fused), backends.cuda.flash_sdp_enabled()) == (True, False, True)

    reference, optimizer, closure, _ = many_rows(WRAPS[wrap], **options)
    with sdpa_kernel(SDPBackend.MATH):
        optimizer.solve(closure, max_iter=4)
    torch.testing.assert_close(flat(model), flat(reference), atol=1e-6, rtol=0)


def test_a_random_closure_keeps_one_kind_of_kernel_within_a_step():
    """Fused and plain kernels draw different dropout masks from the same seed."""
    _, optimizer, closure, fused = many_rows(WRAPS["whole"], dropout=0.1, stochastic=True)
    optimizer.solve(closure, max_iter=3)
    fused.clear()
    optimizer.step(closure)
    assert set(fused) == {False}


@pytest.mark.filterwarnings("error")
def test_per_sample_attention_keeps_the_kernels_that_batch():
    model, inputs = attention()
    optimizer = TrustRegionNLP(model.parameters(), stochastic=True)
    result = optimizer.solve(lambda: per_sample(lambda row: model(row[None]).sin().sum(), inputs).mean(), max_iter=3)
    assert result.history[-1].objective < result.history[0].objective


def test_second_derivatives_keep_cudnn_off_in_a_recomputation(device):
    model, inputs, seen = nn.LSTM(1, 2).to(device), torch.ones(3, 1, device=device), []

    def forward(inputs):
        model.flatten_parameters()
        try:
            return model(inputs)[0]
        finally:
            seen.append(backends.cudnn.enabled)

    optimizer = TrustRegionNLP(model.parameters(), matrix_free=True, hessian="exact")
    result = optimizer.solve(lambda: checkpoint(forward, inputs, use_reentrant=False).square().sum(), max_iter=3)
    assert len(seen) > result.evaluations
    assert (set(seen), backends.cudnn.enabled) == ({False}, True)


def overlap(train):
    """The first to begin is the first to end."""
    first_in, second_in, first_out = (threading.Event() for _ in range(3))
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(train, first_in, second_in)
        first_in.wait(30)
        second = pool.submit(train, second_in, first_out)
        first.result()
        first_out.set()
        second.result()


def test_steps_in_two_threads_may_overlap_in_any_order():
    def settings():
        kernels = backends.cudnn.enabled, backends.cuda.flash_sdp_enabled()
        return *kernels, torch._dynamo.eval_frame._stance.stance, list(warnings.filters)

    def train(entered, proceed):
        model = nn.LSTM(1, 1).double()

        def closure():
            loss = model(torch.ones(2, 1).double())[0].square().sum()
            entered.set()
            assert proceed.wait(30)
            assert not backends.cudnn.enabled
            return loss

        TrustRegionNLP(model.parameters()).step(closure)

    train(*[threading.Event()] * 2)  # torch's lazy imports add warning filters
    before = settings()
    overlap(train)
    assert settings() == before


def test_numpys_own_blas_has_one_thread_during_a_step_only():
    def threads():
        return {library["num_threads"] for library in _private_blas().info()}

    if not threads():
        pytest.skip("NumPy shares its BLAS with torch")
    seen = []
    with threadpool_limits(2, user_api="blas"):
        minimize(lambda x: seen.append((*threads(), torch.get_num_threads())) or x @ x, [1.0, 2.0])
        assert (seen[-1], threads()) == ((1, torch.get_num_threads()), {2})


def test_blas_gets_its_threads_back_when_steps_overlap():
    def train(entered, proceed):
        minimize(lambda x: entered.set() or proceed.wait(30) * x @ x, [1.0], max_iter=0)

    def set_threads(count):
        """In a thread that ends, or threadpoolctl would ignore all others."""
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(_private_blas().limit, limits=count).result().get_original_num_threads()["blas"]

    if not _private_blas().info():
        pytest.skip("NumPy shares its BLAS with torch")
    before = set_threads(2)
    overlap(train)
    assert set_threads(before) == 2


def test_uploads_wait_on_a_device_that_would_read_freed_memory(monkeypatch):
    asked = []
    monkeypatch.setattr(torch.Tensor, "to", lambda self, _, **given: asked.extend(given.values()) or self)
    for name in ("cuda", "mps"):
        upload(np.ones(1), SimpleNamespace(dtype=torch.float32, device=torch.device(name)))
    assert asked == [True, False]


def test_tf32_is_switched_off_and_back():
    torch.set_float32_matmul_precision("high")
    try:
        with without_tf32():
            assert (backends.cuda.matmul.allow_tf32, backends.cudnn.allow_tf32) == (False, False)
        assert (torch.get_float32_matmul_precision(), backends.cudnn.allow_tf32) == ("high", True)
    finally:
        torch.set_float32_matmul_precision("highest")


TF32_SWITCHES = """
from torch import backends as b
from torch_trustnlp.closure.backends import without_tf32

def read():
    return [owner.fp32_precision for owner in (b.cuda.matmul, b.cudnn.conv, b.cudnn.rnn, b.mkldnn.matmul, b.cudnn, b)]

def visit():
    before = read()
    with without_tf32():
        assert "tf32" not in read()[:3] and not b.cuda.matmul.allow_tf32 and not b.cudnn.allow_tf32
    assert read() == before

for parent, own, follows in [(b, "none", True), (b.cudnn, "none", True), (b, "tf32", False)]:
    parent.fp32_precision, b.cuda.matmul.fp32_precision = "tf32", own
    visit()
    parent.fp32_precision = "ieee"
    assert (b.cuda.matmul.fp32_precision == "ieee") == follows
    parent.fp32_precision = "none"
    b.cudnn.allow_tf32 = True
"""


@pytest.mark.skipif(not hasattr(backends.cudnn, "conv"), reason="this torch has no fp32_precision")
def test_tf32_set_by_the_newer_switches_still_follows_them():
    """In a process of its own, since torch has no way back to its initial settings."""
    run = subprocess.run([sys.executable, "-c", TF32_SWITCHES], capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("mode", ["dense", "quasi-newton"])
def test_a_warning_of_the_model_is_shown_once(mode):
    fit = Fit(mode).steps(1)
    fit.model.register_forward_hook(lambda *_: warnings.warn("from the model", stacklevel=1))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        fit.steps(3)
    assert [str(warning.message) for warning in caught] == ["from the model"]


@pytest.mark.parametrize(
    "error",
    [
        RuntimeError("CUDA error: out of memory"),
        RuntimeError("CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
        RuntimeError("CUSPARSE_STATUS_INSUFFICIENT_RESOURCES when calling `cusparseSpGEMM_compute`"),
        RuntimeError("FIND was unable to find an engine to execute this computation"),
        torch.distributed.DistBackendError("the watchdog caught a timeout"),
        MemoryError(),
    ],
    ids=lambda error: str(error)[:12],
)
def test_a_fault_in_any_backward_pass_is_no_missing_derivative(error):
    def fail(gradient):
        passes.append(None)
        if len(passes) == failing:
            raise error
        return gradient

    for failing in range(1, 12):  # noqa: B007
        passes = []
        with pytest.raises(type(error)) as caught:
            minimize(lambda x: (Tap.apply(x, fail).cosh().sum(), x.sum() - 1, x[:2]), [1.0, 2.0, 3.0])
        assert caught.value is error


@pytest.mark.parametrize("constrained", [False, True])
def test_last_bits_of_gradients_do_not_restart_a_finished_run(constrained):
    x, matrix = torch.zeros(6, requires_grad=True), torch.randn(6, 6)
    random = np.random.default_rng(0)  # not a global generator, which the optimizer would replay

    def closure():
        y, z = (Tap.apply(x, lambda u: u * torch.tensor(1 + 1e-7 * random.normal(size=6)).float()) for _ in range(2))
        return (matrix @ y - 1).square().sum() + (z - 1).square().sum(), y.mean() - 0.2 if constrained else None, None

    optimizer = TrustRegionNLP([x], tol=1e-12)
    ended = optimizer.solve(closure)
    assert ended.status is Status.STALLED
    for _ in range(10):
        optimizer.step(closure)
    assert optimizer.result.evaluations == ended.evaluations + 10


@pytest.mark.parametrize("mode", ["dense", "stochastic"])
def test_parameters_that_the_model_no_longer_holds_are_named(mode):
    fit = Fit(mode).steps(2)
    fit.model.load_state_dict({name: p.clone() for name, p in fit.model.state_dict().items()}, assign=True)
    with pytest.raises(ValueError, match="new optimizer"):
        fit.steps(2)


@pytest.mark.parametrize("mode", ["dense", "stochastic"])
def test_a_model_converted_to_another_dtype_goes_on(mode):
    fit = Fit(mode, dtype=torch.float32).steps(2)
    fit.model.double()
    fit.inputs, before = fit.inputs.double(), fit.x
    assert fit.steps(2).optimizer.result.iterations == 4
    assert not torch.equal(fit.x, before)


@pytest.mark.parametrize("kind", [torch.tensor, np.array, list])
def test_a_bound_changed_in_place_holds_from_the_next_step(kind):
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    optimizer, limit = TrustRegionNLP([x]), kind([1.0, 1.0])
    optimizer.param_groups[0]["upper"] = limit
    for limit[0] in (1.0, 0.5):
        optimizer.solve(lambda: (x - 3).square().sum())
        assert x.tolist() == [limit[0], 1]


@pytest.mark.parametrize("mode", [*ROUTES, "gauss-newton", "paper"])
def test_a_run_goes_on_where_subnormal_numbers_are_flushed_to_zero(mode, steps_for):
    def run():
        torch.set_flush_denormal(True)  # for this thread alone
        fit = Fit(mode, dtype=torch.float32)

        def closure():
            loss, _, g = fit.closure()
            return loss, None, g

        return [fit.optimizer.step(closure).item() for _ in range(steps_for(mode, 24))]

    with ThreadPoolExecutor(1) as pool:
        losses = pool.submit(run).result()
    assert losses[-1] < losses[0]
