"""Small models that are first trained freely, and then fine-tuned for a hundred steps or so under constraints.

Each function takes a seed and returns a Tuning. Nothing is downloaded.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .batched import digits
from .workloads import mlp


class Tuning(NamedTuple):
    parameters: list[nn.Parameter]
    draw: Callable[[], Callable[[], tuple]]  # the closure on a new batch
    measure: Callable[[], tuple[float, float]]  # the objective and the largest row, beyond one batch
    steps: int


@cache
def reader() -> nn.Module:
    """A classifier of the small digits, with 50,000 parameters."""
    x, y = digits()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = nn.Sequential(mlp(64, 192, 192, activation=nn.GELU), nn.LayerNorm(192), nn.GELU(), nn.Linear(192, 10))
        optimizer = torch.optim.AdamW(model.parameters(), 2e-3)
        for rows in torch.randint(len(x), (300, 64)):
            optimizer.zero_grad()
            F.cross_entropy(model(x[rows]), y[rows], label_smoothing=0.02).backward()
            optimizer.step()
    return model


def _drift(model: nn.Module, inputs: Tensor) -> Tensor:
    """The divergence of the model's answers from those that it began with."""
    with torch.no_grad():
        before = reader()(inputs).log_softmax(1)
    return F.kl_div(model(inputs).log_softmax(1), before, log_target=True, reduction="batchmean")


def _tuning(model: nn.Module, closure: Callable, rows: tuple[int, int], batches: tuple[int, int], steps: int) -> Tuning:
    """For a closure that takes indices into two sets of rows."""

    def draw() -> Callable[[], tuple]:
        return partial(closure, *(torch.randint(count, (size,)) for count, size in zip(rows, batches, strict=True)))

    @torch.no_grad()
    def measure() -> tuple[float, float]:
        f, h, g = closure(*map(torch.arange, rows))
        return f.item(), (g if h is None else h.abs()).max().item()

    return Tuning(list(model.parameters()), draw, measure, steps)


def mirrored(seed: int) -> Tuning:
    """Learn to read mirrored digits, while the answers on ordinary ones drift by at most 0.05 nats."""
    (x, y), model = digits(), copy.deepcopy(reader())
    flipped = x.view(-1, 8, 8).flip(2).flatten(1)
    torch.manual_seed(seed)

    def closure(new: Tensor, old: Tensor) -> tuple:
        return F.cross_entropy(model(flipped[new]), y[new]), None, (_drift(model, x[old]) - 0.05)[None]

    return _tuning(model, closure, (len(x), len(x)), (16, 16), 150)


def relabel(seed: int) -> Tuning:
    """The least drift on other digits at which every 7 is read as a 1. The loss starts at its minimum."""
    (x, y), model = digits(), copy.deepcopy(reader())
    kept, edited = x[y != 7], x[y == 7]
    torch.manual_seed(seed)

    def closure(old: Tensor, new: Tensor) -> tuple:
        return _drift(model, kept[old]), None, (-model(edited[new]).log_softmax(1)[:, 1].mean() - 0.2)[None]

    return _tuning(model, closure, (len(kept), len(edited)), (32, 8), 100)


def policy(seed: int) -> Tuning:
    """REINFORCE on a contextual bandit whose better arms cost more, under a limit on the mean cost.

    The loss is a surrogate whose value says nothing, and the row has the value of sampled costs.
    """
    torch.manual_seed(0)
    states, costs = torch.randn(2000, 6), torch.linspace(0, 10, 5)
    rewards = (states @ torch.randn(6, 5)).tanh() + costs / 5
    torch.manual_seed(seed)
    model = mlp(6, 32, 5)

    def closure(rows: Tensor) -> tuple:
        choice = torch.distributions.Categorical(logits=model(states[rows]))
        arms = choice.sample()
        ratios, gain, cost = (
            (choice.log_prob(arms) - choice.log_prob(arms).detach()).exp(),
            rewards[rows, arms],
            costs[arms],
        )
        return (
            -(ratios * (gain - gain.mean())).mean(),
            None,
            ((ratios * (cost - cost.mean())).mean() + cost.mean() - 3)[None],
        )

    @torch.no_grad()
    def measure() -> tuple[float, float]:
        shares = model(states).softmax(1)
        return -(shares * rewards).sum(1).mean().item(), (shares @ costs).mean().item() - 3

    return Tuning(list(model.parameters()), lambda: partial(closure, torch.randint(2000, (128,))), measure, 400)


def calibrated(seed: int) -> Tuning:
    """Adapt to noisy images with the mean score of each class equal to a given, skewed share."""
    (x, y), model = digits(), copy.deepcopy(reader())
    noisy = x + 0.4 * torch.randn(x.shape, generator=torch.Generator(x.device).manual_seed(0))
    shares = torch.linspace(0.06, 0.14, 10)
    torch.manual_seed(seed)

    def closure(labelled: Tensor, other: Tensor) -> tuple:
        loss = F.cross_entropy(model(noisy[labelled]), y[labelled])
        return loss, model(noisy[other]).softmax(1).mean(0) - shares, None

    return _tuning(model, closure, (len(x), len(x)), (32, 128), 300)


# The violation allowed, and AdamW's (lr, dual lr, penalty), the best of 64 on seed 0.
TUNED = {
    mirrored: (0.01, (1, 1, 1)),
    relabel: (0.02, (1, 1, 1)),
    policy: (0.1, (1, 1, 1)),
    calibrated: (0.005, (1, 1, 1)),
}
