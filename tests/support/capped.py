"""A small regression whose mean prediction is capped, for the tests of `TrustRegionNLP.around`."""

import torch
from torch import nn

from tests.support.setups import flat
from torch_trustnlp import TrustRegionNLP


class Capped:
    """The targets' mean is 2. Under a cap of 1 the least loss is 1, at a multiplier of 2."""

    def __init__(self, kind=torch.optim.AdamW, lr=0.03, *, cap=1.0, dtype=torch.float32, device="cpu", **options):
        torch.manual_seed(0)
        self.model = nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 1)).to(device, dtype)
        inputs = torch.randn(256, 3)
        shape = inputs[:, 0].tanh() - inputs[:, 1] / 2
        self.inputs, self.targets = inputs.to(device, dtype), (shape - shape.mean() + 2).to(device)
        self.batches, self.cap = torch.randint(256, (300, 64)).to(device), cap
        self.inner = kind(self.model.parameters(), lr)
        self.optimizer = TrustRegionNLP.around(self.inner, **options)

    def terms(self, rows=slice(None), model=None):
        outputs = (model or self.model)(self.inputs[rows])[:, 0]
        outputs = outputs.to(torch.promote_types(outputs.dtype, torch.float32))
        return (outputs - self.targets[rows]).square().mean(), None, {"mean": outputs.mean() - self.cap}

    def by_closure(self, rows):
        self.optimizer.step(lambda: self.terms(rows))

    def by_loop(self, rows):
        self.optimizer.zero_grad()
        self.optimizer.lagrangian(*self.terms(rows)).backward()
        self.optimizer.step()

    def train(self, step, steps=300):
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(self.optimizer, steps)
        for rows in self.batches[:steps]:
            (getattr(self, step) if isinstance(step, str) else step)(rows)
            scheduler.step()
        return self

    def assert_solved(self, slack=0.04):
        loss, _, rows = self.terms()
        assert abs(rows["mean"]) < slack
        assert loss < 1.05 + 2 * slack
        assert 1.5 < self.optimizer.result.ineq_multipliers["mean"] < 2.5

    @property
    def x(self):
        return flat(self.model)
