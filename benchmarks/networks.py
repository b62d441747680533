"""Ten constrained networks, each written as a user would, in float32 unless it says otherwise.

Each function takes a seed and returns (model, closure). `TUNED` holds the peers' best settings on seed 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn import functional as F

from .batched import adult
from .workloads import decay, mlp

Network = tuple[nn.Module, Callable[[], tuple]]


def digits(count: int = 1000) -> tuple[Tensor, Tensor]:
    images, labels = load_digits(return_X_y=True)
    return torch.tensor(images[:count], dtype=torch.float32) / 16, torch.tensor(labels[:count])


def slope(values: Tensor, inputs: Tensor) -> Tensor:
    return torch.autograd.grad(values.sum(), inputs, create_graph=True)[0]


def equal_odds(seed: int) -> Network:
    """ReLU; the sexes' mean scores agree to 0.01 within each class."""
    x, y, groups = (part[:8000] for part in adult())
    male = groups[:, 2:].sum(1)
    cells = torch.stack([y * male, y * (1 - male), (1 - y) * male, (1 - y) * (1 - male)], 1)
    torch.manual_seed(seed)
    model = mlp(x.shape[1], 64, 32, 1, activation=nn.ReLU)

    def closure() -> tuple:
        logits = model(x).squeeze(1)
        means = logits.sigmoid() @ cells / cells.sum(0)
        gaps = means[::2] - means[1::2]
        return F.binary_cross_entropy_with_logits(logits, y) + decay(model, 1e-3), None, torch.cat([gaps, -gaps]) - 0.01

    return model, closure


def rare_class(seed: int) -> Network:
    """Neyman-Pearson: the least loss on the common class, with a cap on the rare one's."""
    x, y, _ = (part[:8000] for part in adult())
    torch.manual_seed(seed)
    model = mlp(x.shape[1], 48, 48, 1, activation=nn.GELU)

    def closure() -> tuple:
        losses = F.binary_cross_entropy_with_logits(model(x).squeeze(1), y, reduction="none")
        return losses[y == 0].mean() + decay(model, 1e-3), None, losses[y == 1].mean() - 0.3

    return model, closure


def lipschitz(seed: int) -> Network:
    """ReLU; every singular value of every layer is at most 2."""
    x, y = digits()
    torch.manual_seed(seed)
    model = mlp(64, 48, 32, 10, activation=nn.ReLU)

    def closure() -> tuple:
        norms = torch.stack([torch.linalg.matrix_norm(layer.weight, 2) for layer in model[::2]])
        return F.cross_entropy(model(x), y) + decay(model, 1e-3), None, norms - 2

    return model, closure


def fine_tune(seed: int) -> Network:
    """A transformer learns five new digits while its answers on the old five move by at most 0.05 nats."""
    x, y = digits(600)
    torch.manual_seed(seed)
    block = nn.TransformerEncoderLayer(16, 2, 32, 0.0, "gelu", batch_first=True, norm_first=True)
    model = nn.Sequential(nn.Unflatten(1, (8, 8)), nn.Linear(8, 16), block, nn.Flatten(), nn.Linear(128, 10))
    old, adam = y < 5, torch.optim.Adam(model.parameters(), 1e-2)
    for _ in range(30):
        adam.zero_grad()
        F.cross_entropy(model(x[old]), y[old], label_smoothing=0.05).backward()
        adam.step()
    before = model(x[old]).log_softmax(1).detach()

    def closure() -> tuple:
        now = model(x).log_softmax(1)
        drift = F.kl_div(now[old], before, reduction="batchmean", log_target=True)
        return F.nll_loss(now[~old], y[~old]) + decay(model, 1e-3), None, drift - 0.05

    return model, closure


def controller(seed: int) -> Network:
    """A policy steadies 64 pendulums over 30 steps, and no speed may pass 1.2."""
    torch.manual_seed(seed)
    model, start = mlp(2, 32, 32, 1), (2 * torch.rand(64, 2) - 1) * torch.tensor([1.0, 0.5])

    def closure() -> tuple:
        (angle, speed), cost, speeds = start.T, 0, []
        for _ in range(30):
            torque = model(torch.stack([angle, speed], 1)).squeeze(1)
            speed = speed + 0.1 * (angle.sin() + 3 * torque)
            angle = angle + 0.1 * speed
            cost = cost + (5 * angle.square() + 0.1 * torque.square()).mean()
            speeds.append(speed)
        return cost + decay(model, 1e-3), None, torch.stack(speeds).square() - 1.2**2

    return model, closure


def white_codes(seed: int) -> Network:
    """An autoencoder whose eight codes have zero mean and unit covariance."""
    x, _ = digits()
    torch.manual_seed(seed)
    model = nn.Sequential(mlp(64, 48, 8), mlp(8, 48, 64))

    def closure() -> tuple:
        codes = model[0](x)
        h = torch.cat([codes.mean(0), (codes.T @ codes / len(x) - torch.eye(8)).flatten()])
        return (model[1](codes) - x).square().sum(1).mean() + decay(model, 1e-3), h, None

    return model, closure


def margins(seed: int) -> Network:
    """The smallest network that puts each of 600 digits on the right side by a margin of 1."""
    x, y = digits(600)
    torch.manual_seed(seed)
    model, sign = mlp(64, 64, 1, activation=nn.SiLU), 2.0 * (y % 2) - 1
    return model, lambda: (decay(model, 1e-2), None, 1 - sign * model(x).squeeze(1))


def option_prices(seed: int) -> Network:
    """A price surface through noisy quotes that falls and is convex in the strike, and rises with maturity."""
    torch.manual_seed(seed)
    model, quotes = mlp(2, 32, 32, 1, activation=nn.Softplus), 2 * torch.rand(400, 2) - 1
    strike, spread = 1 + 0.4 * quotes[:, 0], 0.2 * (1.1 + quotes[:, 1]).sqrt()
    d = -strike.log() / spread + spread / 2
    prices = 10 * (torch.special.ndtr(d) - strike * torch.special.ndtr(d - spread) + 0.01 * torch.randn(400))
    mesh = torch.cartesian_prod(torch.linspace(-1.2, 1.2, 30), torch.linspace(-1, 1, 15))

    def closure() -> tuple:
        points = mesh.clone().requires_grad_()
        first = slope(model(points), points)
        g = torch.cat([first[:, 0], -first[:, 1], -slope(first[:, 0], points)[:, 0]])
        return 100 * (model(quotes).squeeze(1) - prices).square().mean() + decay(model, 1e-3), None, g

    return model, closure


def burgers(seed: int) -> Network:
    """Float64; Burgers' equation at viscosity 0.1 / pi, with its initial and boundary values as equalities."""
    torch.manual_seed(seed)
    model = mlp(2, 20, 20, 20, 1).double()
    inside = torch.quasirandom.SobolEngine(2, scramble=True, seed=seed).draw(1000, dtype=torch.float64) * 2 - 1
    line = torch.linspace(-1, 1, 24, dtype=torch.float64)
    one = torch.ones_like(line)
    rim = torch.cat([torch.stack(pair, 1) for pair in ((line, -one), (-one, line), (one, line))])
    wanted = torch.cat([-(math.pi * line).sin(), 0 * line, 0 * line])

    def closure() -> tuple:
        points = inside.clone().requires_grad_()
        u = model(points).squeeze(1)
        first = slope(u, points)
        residuals = 2 * first[:, 1] + u * first[:, 0] - 0.1 / math.pi * slope(first[:, 0], points)[:, 0]
        return residuals.square().mean(), model(rim).squeeze(1) - wanted, None

    return model, closure


def quantiles(seed: int) -> Network:
    """ReLU and the pinball loss; nine quantiles keep their order, also outside the data."""
    torch.manual_seed(seed)
    model, x = mlp(3, 48, 48, 9, activation=nn.ReLU), torch.randn(1500, 3)
    y = x[:, :1].sin() + x[:, 1:2] * x[:, 2:] + (0.2 + 0.5 * x[:, :1].abs()) * torch.randn(1500, 1)
    levels, probes = torch.linspace(0.1, 0.9, 9), 2 * torch.randn(500, 3)

    def closure() -> tuple:
        errors = y - model(x)
        pinball = torch.maximum(levels * errors, (levels - 1) * errors).mean()
        return pinball + decay(model, 1e-4), None, 0.02 - model(probes).diff(dim=1)

    return model, closure


# workload: Adam's (lr, dual lr, penalty), the first penalty for L-BFGS, and SOAP's three
TUNED = {
    equal_odds: ((0.02, 0.1, 3), 0.02, (0.06, 1, 30)),
    rare_class: ((0.02, 0.1, 3), 3, (0.06, 0.1, 3)),
    lipschitz: ((0.06, 0.03, 1), 0.003, (0.06, 0.03, 1)),
    fine_tune: ((0.02, 0.01, 0.3), 3, (0.02, 0.1, 3)),
    controller: ((0.02, 0.1, 3), 3, (0.06, 0.1, 3)),
    white_codes: ((0.02, 0.01, 0.3), 0.003, (0.06, 0.3, 9)),
    margins: ((0.01, 0.001, 0.03), 0.02, (0.06, 0.001, 0.03)),
    option_prices: ((0.02, 1, 30), 0.003, (0.06, 0.1, 3)),
    burgers: ((0.02, 0.1, 3), 3, (0.02, 1, 30)),
    quantiles: ((0.01, 0.001, 0.03), 0.003, (0.06, 0.01, 0.3)),
}
