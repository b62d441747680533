"""Networks with kinks: the moves see them rounded, and everything that the user is told is true."""

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from tests.support.files import through_a_file
from tests.support.setups import flat
from torch_trustnlp import TrustRegionNLP
from torch_trustnlp.solvers.network import kinks


class Task:
    """A ReLU regression under limits on its spectral norms, unless `outputs` or `rows` say otherwise."""

    def __init__(self, device="cpu"):
        torch.manual_seed(0)
        self.model = nn.Sequential(nn.Linear(6, 24), nn.ReLU(), nn.Linear(24, 12), nn.ReLU(), nn.Linear(12, 4))
        x = torch.randn(200, 6)
        self.x, self.y = x.to(device), (x[:, :4] * x[:, 2:]).to(device)
        self.optimizer = TrustRegionNLP(self.model.to(device).parameters())

    def outputs(self):
        return self.model(self.x)

    def rows(self):
        return torch.stack([torch.linalg.matrix_norm(layer.weight, 2) for layer in self.model[::2]]) - 1.5

    def closure(self):
        decay = 1e-3 * sum(p.square().sum() for p in self.model.parameters())
        return (self.outputs() - self.y).square().mean() + decay, None, self.rows()

    def run(self, evaluations):
        return self.optimizer.solve(self.closure, callback=lambda _: self.optimizer.result.evaluations > evaluations)

    @property
    def width(self):
        return self.optimizer.state_dict()["run"]["state"]["width"]


def test_rounding_ends_lower_than_the_same_work_on_the_kinks_themselves(monkeypatch):
    rounded = Task().run(400)
    monkeypatch.setattr(kinks, "FIRST_WIDTH", 0.0)
    assert rounded.violation <= 1e-5
    assert rounded.objective < 0.98 * Task().run(400).objective


def test_each_step_reports_the_true_closure_and_ends_feasible(device):
    task = Task(device)
    for _ in range(5):
        task.optimizer.step(task.closure)
        f, _, g = task.closure()
        assert task.optimizer.result.objective == pytest.approx(f.item(), rel=1e-6)
        assert g.max() <= 1e-5
    assert 0 < task.width < kinks.FIRST_WIDTH


def test_a_run_resumes_with_its_width():
    whole, first, second = Task(), Task(), Task()
    whole.optimizer.solve(whole.closure, max_iter=4)
    first.optimizer.solve(first.closure, max_iter=2)
    second.model.load_state_dict(first.model.state_dict())
    second.optimizer.load_state_dict(through_a_file(first.optimizer.state_dict()))
    assert second.width == first.width > 0
    second.optimizer.solve(second.closure, max_iter=2)
    assert torch.equal(flat(second.model), flat(whole.model))


class Masked(Task):
    def outputs(self):
        """The mask makes the size of the maximum's argument meaningless."""
        return torch.stack([outputs := self.model(self.x), outputs - 1, outputs - 1e9]).amax(0)


class Checked(Task):
    def outputs(self):
        """Outside its domain as soon as the ReLU is rounded."""
        outputs = self.model(self.x)
        return outputs + (-(0 * outputs + self.x[:, :1]).relu().mul(self.x[:, :1] < 0).detach()).sqrt()


class Recomputed(Task):
    def outputs(self):
        return checkpoint(self.model, self.x, use_reentrant=False)


@pytest.mark.parametrize("kind", [Masked, Checked])
def test_a_closure_that_rounding_would_ruin_takes_the_plain_steps(kind, monkeypatch):
    task, plain = kind(), kind()
    task.optimizer.solve(task.closure, max_iter=2)
    monkeypatch.setattr(kinks, "FIRST_WIDTH", 0.0)
    plain.optimizer.solve(plain.closure, max_iter=2)
    assert task.width == 0
    assert torch.equal(flat(task.model), flat(plain.model))


def test_checkpointed_layers_keep_their_kinks_beside_rounded_ones():
    first, result = (task := Recomputed()).closure()[0], task.run(60)
    assert task.width > 0
    assert result.violation <= 1e-5
    assert result.objective < 0.7 * first


def test_a_smooth_network_is_never_rounded():
    task = Task()
    task.model[1] = task.model[3] = nn.Tanh()
    task.rows = lambda: task.outputs().mean() - 1
    task.optimizer.step(task.closure)
    assert task.width == 0


@pytest.mark.parametrize(
    ("promised", "gain", "bias", "width"),
    [(1, 1, 1, 0.2), (1, 0.1, 1, 0.2), (1, -1, 1, 0.05), (0, 0, 0, 0.05), (1, 1, 8, 0.1), (1, 1, 1e9, 0.05)],
)
def test_the_width_follows_the_true_gain_and_the_bias(promised, gain, bias, width):
    moved = kinks.Descended(None, None, None, promised, 1.0, moves=30, whole=promised)
    assert kinks.narrowed(0.25, moved, gain, bias) == pytest.approx(width)
