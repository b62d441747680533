"""A network that predicts a pendulum's motion, with a last layer that conserves its energy exactly."""

import copy
from collections.abc import Callable

import torch
from command_line import parse
from matplotlib import pyplot
from torch import Tensor, nn

from torch_trustnlp import argmin

SECONDS, NOISE = 8.0, 0.05


def energy(state: Tensor) -> Tensor:
    return state[..., 1] ** 2 / 2 - state[..., 0].cos()


def motion(queries: Tensor) -> Tensor:
    """The angle and its speed for each (angle of release, time), by the leapfrog rule."""
    angle, speed, dt = queries[:, 0], 0 * queries[:, 0], queries[:, 1] / 200
    for _ in range(200):
        speed = speed - dt / 2 * angle.sin()
        angle = angle + dt * speed
        speed = speed - dt / 2 * angle.sin()
    return torch.stack([angle, speed], 1)


def nearest(state: Tensor, guess: Tensor, release: Tensor) -> tuple:
    """One instance: the state nearest to the guess that has the energy of the release."""
    return (state - guess).square().sum(), energy(state) + release.cos(), None


def conserving(network: nn.Module, queries: Tensor) -> Tensor:
    guesses = network(queries)
    return argmin(nearest, guesses, guesses, queries[:, 0]).x


def train(network: nn.Module, loss: Callable[[], Tensor], steps: int, rate: float) -> None:
    optimizer = torch.optim.Adam(network.parameters(), rate)
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()


def main(argv: list[str] | None = None) -> dict:
    args = parse(__doc__, __file__, argv)
    torch.manual_seed(0)
    queries = (torch.tensor([0.5, 0]) + torch.rand(128, 2) * torch.tensor([2, SECONDS])).double()
    grid = torch.cartesian_prod(torch.tensor([0.7, 1.5, 2.3]), torch.linspace(0, SECONDS, 80)).double()
    seen, truth = (motion(queries) + NOISE * torch.randn(128, 2)).to(args.device), motion(grid)
    queries = queries.to(args.device)
    plain = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 2))
    plain.to(args.device, torch.float64)

    def misfit(states: Tensor) -> Tensor:
        return (states - seen).square().mean()

    # Both networks share their first steps. Then one goes on through the layer, and the other without it.
    train(plain, lambda: misfit(plain(queries)), 150 if args.quick else 600, 1e-2)
    layered, steps = copy.deepcopy(plain), 3 if args.quick else 150
    train(plain, lambda: misfit(plain(queries)), steps, 1e-3)
    train(layered, lambda: misfit(conserving(layered, queries)), steps, 1e-3)
    with torch.no_grad():
        inputs = grid.to(args.device)
        outputs = {"plain": plain(inputs).cpu(), "with argmin": conserving(layered, inputs).cpu()}

    figure, (*portraits, right) = pyplot.subplots(1, 3, figsize=(12, 4), layout="constrained")
    angles, speeds = torch.meshgrid(torch.linspace(-2.7, 2.7, 99), torch.linspace(-2.2, 2.2, 99), indexing="ij")
    figures = {}
    for panel, colour, (name, states) in zip(portraits, ("C1", "C0"), outputs.items(), strict=True):
        drift, error = (energy(states) + grid[:, 0].cos()).abs(), (states - truth).square().mean().sqrt()
        figures[name] = {"drift": drift.max().item(), "error": error.item()}
        print(f"{name:12} error {error:.3f}, energy off by up to {drift.max():.1e}")
        levels = energy(torch.stack([angles, speeds], -1)), -grid[::80, 0].cos()
        panel.contour(angles, speeds, *levels, colors="k", linewidths=0.6, linestyles="solid")
        panel.plot(*states.T, ".", color=colour)
        panel.set(xlabel="angle", ylabel="speed", title=f"Three orbits, and predictions: {name}")
        right.semilogy(grid[:, 1], drift.clamp(min=1e-16), ".", color=colour, label=name)
    right.set(xlabel="time", title="Error in the energy, on unseen inputs")
    right.legend(loc=(0.55, 0.57))
    figure.savefig(args.picture)
    return figures


if __name__ == "__main__":
    main()
