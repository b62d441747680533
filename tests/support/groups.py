"""A problem made of sums over the data, for the tests of chunks and of ranks."""

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset


class Groups:
    """A regression with a cap on one group's mean prediction: a ratio of two sums over all the data."""

    def __init__(self, *layers):
        torch.manual_seed(0)
        self.model = nn.Sequential(nn.Linear(2, 3), *layers, nn.Tanh(), nn.Linear(3, 1)).double()
        inputs = torch.randn(50, 2, dtype=torch.float64)
        self.data = inputs, inputs.sum(1).sin(), inputs[:, 0] > 0.5

    def sums(self, chunk):
        inputs, targets, member = chunk
        outputs = self.model(inputs)[:, 0]
        error = (outputs - targets).square().sum()
        return {
            "error": error,
            "rows": len(inputs),
            "group": (outputs[member].sum(), member.sum()),
            "all": outputs.sum(),
        }

    def problem(self, sums):
        decay = 0.01 * sum(p.square().sum() for p in self.model.parameters())
        return (
            sums["error"] / sums["rows"] + decay,
            sums["all"] / sums["rows"],
            sums["group"][0] / sums["group"][1] - 0.1,
        )

    def loader(self, **options):
        return DataLoader(TensorDataset(*self.data), batch_size=20, **options)
