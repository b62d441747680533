"""One small network under both kinds of constraint, and the optimizer's modes to train it in."""

import pytest
import torch
from torch import nn

from torch_trustnlp import TrustRegionNLP, mean_square, per_sample

MODES = {
    "dense": {},
    "dense quasi-newton": {"hessian": "quasi-newton"},
    "dense gauss-newton": {"hessian": "gauss-newton"},
    "paper": {"method": "paper"},
    "quasi-newton": {"matrix_free": True, "hessian": "quasi-newton", "max_vectors": 24},
    "exact": {"matrix_free": True, "hessian": "exact"},
    "gauss-newton": {"matrix_free": True},
    "gauss-newton products": {"matrix_free": True, "hessian": "gauss-newton", "memory_budget": 1000},
    "stochastic": {"stochastic": True},
}
FULL_BATCH = {"dense": {}, "matrix-free": {"matrix_free": True}, "exact": {"matrix_free": True, "hessian": "exact"}}
ROUTES = {**FULL_BATCH, "mini-batch": {"stochastic": True}}
every_route = pytest.mark.parametrize("options", ROUTES.values(), ids=ROUTES)


class Fit:
    def __init__(self, mode, *, width=4, device="cpu", dtype=torch.float64, **options):
        torch.manual_seed(1)
        layers = nn.Linear(2, width, device="cpu"), nn.Tanh(), nn.Linear(width, 1, device="cpu")
        self.model = nn.Sequential(*layers).to(device, dtype)
        self.inputs = torch.randn(24, 2, device="cpu").to(device, dtype)
        self.targets = self.inputs[:, 0].sin() + self.inputs[:, 1] ** 2
        self.optimizer = TrustRegionNLP(
            self.model.parameters(), **{**MODES[mode], "lower": -3.0, "upper": 3.0, **options}
        )

    def closure(self):
        outputs = per_sample(lambda row: self.model(row)[0], self.inputs)
        loss = mean_square(outputs - self.targets) + 1e-3 * sum(p.square().sum() for p in self.model.parameters())
        return loss, {"mean": outputs.mean() - 0.5}, {"cap": outputs[:3] - 0.4}

    def steps(self, count):
        for _ in range(count):
            self.optimizer.step(self.closure)
        return self

    @property
    def x(self):
        return flat(self.model)


def flat(model):
    return torch.cat([p.detach().reshape(-1) for p in model.parameters()])


def assert_identical(first, second):
    """Bit for bit, through nested containers."""
    assert type(first) is type(second)
    if isinstance(first, dict):
        assert_identical(list(first.items()), list(second.items()))
    elif isinstance(first, list | tuple):
        for a, b in zip(first, second, strict=True):
            assert_identical(a, b)
    elif isinstance(first, torch.Tensor):
        assert first.dtype == second.dtype
        assert torch.equal(first, second)
    else:
        assert first == second
