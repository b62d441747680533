"""Solve Burgers' equation u_t + u u_x = viscosity u_xx with a network: two steep fronts that run into each other.

The initial and boundary values are equalities, and nothing is declared. SOAP and L-BFGS then get the same time on a
penalty.
"""

import copy
import math
import time
from collections.abc import Callable

import torch
from command_line import parse
from matplotlib import pyplot
from torch import Tensor, nn

from torch_trustnlp import TrustRegionNLP

WEIGHT = 10.0  # of the peers' penalty


def slope(values: Tensor, points: Tensor) -> Tensor:
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


class Fronts:
    """A point is (x, t), with both from -1 to 1."""

    def __init__(self, viscosity: float, count: int, device: str) -> None:
        like = {"dtype": torch.float64, "device": device}
        self.viscosity, self.inside = viscosity, 2 * torch.rand(count, 2, **like) - 1
        line = torch.linspace(-1, 1, 100, **like)
        one = torch.ones_like(line)
        walls = [torch.stack([side * one, line], 1)[::4] for side in (-1, 1)]
        self.rim, self.grid = torch.cat([torch.stack([line, -one], 1), *walls]), torch.cartesian_prod(line, line)

    def exact(self, points: Tensor) -> Tensor:
        """By the Cole-Hopf transform, a blend of three constant states."""
        states, starts = points.new_tensor([[1.0, 0.0, -0.6], [-0.4, 0.0, 0.3]])
        x, elapsed = points[:, :1], points[:, 1:] + 1
        return (states * (starts + states * elapsed / 2 - x) / (2 * self.viscosity)).softmax(1) @ states

    def closure(self, model: nn.Module) -> tuple:
        points = self.inside.clone().requires_grad_()
        u = model(points)[:, 0]
        u_x, u_t = slope(u, points).unbind(1)
        residuals = u_t + u * u_x - self.viscosity * slope(u_x, points)[:, 0]
        return residuals.square().mean(), model(self.rim)[:, 0] - self.exact(self.rim), None

    @torch.no_grad()
    def error(self, model: nn.Module) -> float:
        truth = self.exact(self.grid)
        return ((model(self.grid)[:, 0] - truth).norm() / truth.norm()).item()


def peer(fronts: Fronts, model: nn.Module, optimizer: torch.optim.Optimizer, lr: Callable, seconds: float) -> list:
    """The error against time. `lr` is a function of the share of the time that has passed."""

    def penalised() -> Tensor:
        optimizer.zero_grad()
        f, h, _ = fronts.closure(model)
        (loss := f + WEIGHT * h.square().mean()).backward()
        return loss

    curve, spent = [], 0.0
    while spent < seconds:
        optimizer.param_groups[0]["lr"], start = lr(spent / seconds), time.perf_counter()
        optimizer.step(penalised)
        if (spent := spent + time.perf_counter() - start) > len(curve) * seconds / 40:
            curve.append((spent, fronts.error(model)))
    return curve


def peers(fronts: Fronts, start: nn.Module, seconds: float) -> dict[str, list]:
    from pytorch_optimizer import SOAP  # the quick mode does without

    first, second = copy.deepcopy(start), copy.deepcopy(start)
    soap = SOAP(first.parameters(), weight_decay=0.0)
    lbfgs = torch.optim.LBFGS(second.parameters(), line_search_fn="strong_wolfe", tolerance_grad=0, tolerance_change=0)
    return {
        "SOAP": peer(fronts, first, soap, lambda share: 0.005 * (1 + math.cos(math.pi * share)), seconds),
        "L-BFGS": peer(fronts, second, lbfgs, lambda _: 1.0, seconds),
    }


def main(argv: list[str] | None = None) -> dict:
    args = parse(__doc__, __file__, argv)
    torch.manual_seed(0)
    fronts = Fronts(0.1, 400, args.device) if args.quick else Fronts(0.01, 3000, args.device)
    layers = [nn.Linear(2, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1)]
    model = nn.Sequential(*layers).to(fronts.inside)
    start, ours = copy.deepcopy(model), []

    result = TrustRegionNLP(model.parameters()).solve(
        lambda: fronts.closure(model),
        max_iter=6 if args.quick else 20,
        callback=lambda record: ours.append((record.seconds, fronts.error(model))),
    )
    print(result)

    curves = {"torch_trustnlp": ours, **({} if args.quick else peers(fronts, start, ours[-1][0]))}

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    found = model(fronts.grid).detach().view(100, 100).cpu().numpy()
    figure.colorbar(left.imshow(found, origin="lower", extent=(-1, 1, -1, 1), aspect="auto"))
    left.set(title="network", xlabel="t", ylabel="x")
    for name, curve in curves.items():
        print(f"{name}: relative error {curve[-1][1]:.1e} after {curve[-1][0]:.0f} s")
        right.semilogy(*zip(*curve, strict=True), label=name)
    right.set(title="relative error", xlabel="seconds")
    right.legend()
    figure.savefig(args.picture)
    return {"error": fronts.error(model), "result": result}


if __name__ == "__main__":
    main()
