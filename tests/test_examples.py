"""Each example in its quick mode."""

import importlib
import re
import socket
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest
import torch

from tests.conftest import DEVICES
from tests.support import simulated_device
from tests.support.ranks import LOOPBACK
from tests.support.setups import flat
from torch_trustnlp import TrustRegionNLP

matplotlib.use("Agg")

EXAMPLES = Path(__file__).parents[1] / "examples"
SOLVING = [
    "inverse_problem",
    "lyapunov",
    "mini_batches",
    "monotone_model",
    "orthogonal_rnn",
    "physics_informed",
]
FIRST_STEPS = 1


def teach_lightning(device, monkeypatch):
    """It knows no simulated accelerator, but moves a model to any device."""
    lightning = importlib.import_module("lightning")
    trainer, single = lightning.Trainer, lightning.pytorch.strategies.SingleDeviceStrategy
    monkeypatch.setattr(lightning.pytorch.accelerators.CPUAccelerator, "setup_device", lambda *_: None)
    monkeypatch.setattr(
        lightning, "Trainer", lambda **given: trainer(**{**given, "accelerator": "cpu"}, strategy=single(device))
    )


@pytest.fixture
def run(tmp_path, monkeypatch, device):
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.chdir(tmp_path)

    def run(name):
        if name == "lightning_module" and device.type == simulated_device.NAME:
            teach_lightning(device, monkeypatch)
        figures = importlib.import_module(name).main(["--quick", "--device", device.type])
        assert (tmp_path / f"{name}.png").stat().st_size > 10_000
        return figures

    return run


@pytest.mark.parametrize("name", SOLVING)
def test_first_steps(name, run, device, monkeypatch):
    """The whole script, with each `solve` cut short. The simulated device is too slow for more in every run."""
    if device.type != simulated_device.NAME:
        pytest.skip("the other tests run all the steps")
    solve, results = TrustRegionNLP.solve, []

    def briefly(self, closure, **limits):
        results.append(solve(self, closure, **{**limits, "max_iter": FIRST_STEPS}))
        return results[-1]

    monkeypatch.setattr(TrustRegionNLP, "solve", briefly)
    run(name)
    assert results
    assert all(result.iterations and result.lower_multipliers[0].device.type == device.type for result in results)


def test_fair_classifier(run):
    figures = run("fair_classifier")
    assert figures["fair"]["result"].matrix_free
    assert max(map(abs, figures["fair"]["gaps"])) <= 0.02 + 1e-5 < max(map(abs, figures["free"]["gaps"]))
    assert figures["fair"]["accuracy"] > 0.8


def test_physics_informed(run):
    figures = run("physics_informed")
    assert figures["error"] < 2e-3
    assert figures["result"].violation < 1e-3


def test_inverse_problem(run):
    figures = run("inverse_problem")
    assert (figures["damping"], figures["stiffness"]) == pytest.approx((0.6, 9.0), rel=0.1)


def test_monotone_model(run):
    figures = run("monotone_model")
    assert figures["no constraint"]["slopes"].min() < -0.01
    assert figures["on the training rows"]["slopes"].min() < -0.01
    assert figures["on the whole box"]["slopes"].min() > -1e-5


def test_lyapunov(run):
    figures = run("lyapunov")
    assert figures["on the whole box"] < 1e-5
    assert figures["on 100 states"] > 0.01


def test_orthogonal_rnn(run):
    figures = run("orthogonal_rnn")
    assert (figures["singular"] - 1).abs().max() < 1e-7
    assert figures["accuracy"] > 0.7


def test_mini_batches(run):
    figures = run("mini_batches")
    assert figures["result"].violation <= 1e-5
    assert figures["result"].iterations <= 40
    assert figures["loss"] < figures["trace"][-1][0] + 0.02 < figures["trace"][0][0]


def test_swing_up(run):
    figures = run("swing_up")
    assert (figures["result"].route, figures["result"].success) == ("sparse", True)
    assert figures["force"].abs().max() <= 9
    assert figures["place"].abs().max() <= 0.6


def test_decision_rates(run):
    runs, limit = run("decision_rates"), 0.05
    assert max(map(abs, runs["constraint on decisions"]["training gaps"])) < limit + 0.015
    assert max(map(abs, runs["bound on decisions"]["gaps"])) < limit
    assert max(map(abs, runs["no constraint"]["gaps"])) > 0.1


def test_lora_drift(run):
    free, held = run("lora_drift").values()
    assert held["drift"] < 0.06 < 0.5 < free["drift"]
    assert held["loss"] < held["first"] - 0.3


def test_model_edit(run):
    figures = run("model_edit")
    assert max(figures["before"]) < 0.2
    assert figures["beliefs"] == pytest.approx([0.8] * 3, abs=0.02)


def test_safe_policy(run):
    free, safe = run("safe_policy").values()
    assert safe["hazard"] < 0.3 < 2 < free["hazard"]
    assert safe["distance"] < 1.2 * free["distance"]


def test_two_variables(run):
    figures = run("two_variables")
    (x, y), multiplier = figures["x"], figures["result"].eq_multipliers.item()
    assert figures["result"].success
    assert (x * x + y * y, 20 * (y - x * x) + 2 * multiplier * y) == pytest.approx((1, 0), abs=1e-7)


def test_lightning_resumes_bit_for_bit(run):
    figures = run("lightning_module")
    assert abs(figures["excess"]) < 0.02
    assert torch.equal(flat(figures["resumed"]), flat(figures["uninterrupted"]()))


def test_lightnings_automatic_optimization_is_refused_with_the_manual_lines(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    example = importlib.import_module("lightning_module")
    model = example.Classifier(1)
    model.automatic_optimization = True
    trainer = example.lightning.Trainer(max_steps=1, accelerator="cpu", logger=False, enable_checkpointing=False)
    with pytest.raises(TypeError, match=r"(?s)automatic_optimization = False.*self.optimizers\(\).step"):
        trainer.fit(model, [[torch.zeros(2, 30), torch.zeros(2)]])


def launched(command, folder):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = str(server.getsockname()[1])
    environment = {**LOOPBACK, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
    command = [sys.executable, *map(str, command), "--quick"]
    run = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=200, check=False)
    assert run.returncode == 0, run.stderr
    return run.stdout


@pytest.mark.long
@pytest.mark.parametrize("kind", DEVICES)
def test_distributed(kind, tmp_path):
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
    torchrun += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]  # it binds a free port itself
    output = launched([*torchrun, EXAMPLES / "distributed.py", f"--device={kind}"], tmp_path)
    assert float(re.search(r"objective \S+ violation (\S+),", output)[1]) <= 1e-5
    assert (tmp_path / "distributed.png").exists()


@pytest.mark.long
@pytest.mark.parametrize("kind", DEVICES)
def test_lightning_ddp(kind, tmp_path):
    output = launched([EXAMPLES / "lightning_ddp.py", f"--device={kind}"], tmp_path)
    assert float(re.search(r"parameters differ by (\S+)", output)[1]) == 0
    assert float(re.search(r"malignant tumours (\S+)", output)[1]) < 0.07
