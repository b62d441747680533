"""Learn a controller that holds a pendulum upright, with a Lyapunov function that falls everywhere on a box of states.

The controller uses as little torque as it can. The function falls along every motion, at a given rate, so a motion
that starts inside a level set within the box never leaves it.
"""

import torch
from command_line import parse
from matplotlib import pyplot
from torch import Tensor, nn

from torch_trustnlp import TrustRegionNLP, for_all

REACH, RATE, FRICTION, TOLERANCE = 2.0, 0.5, 0.1, 1e-5
SLACK = 1e-3  # at the origin nothing can fall, so a strict inequality needs a little room there
TRAINED_RATE = 1.001 * RATE  # where the function is large, float32 rounds it by more than the tolerance
ATTEMPTS = 5  # the search that ends a run may find a state that fails, and the run then goes on


class Pendulum(nn.Module):
    """A state is the angle from upright and its speed."""

    def __init__(self) -> None:
        super().__init__()
        self.correction = nn.Sequential(nn.Linear(2, 16, bias=False), nn.Tanh(), nn.Linear(16, 1, bias=False))
        self.features = nn.Sequential(nn.Linear(2, 32, bias=False), nn.Tanh(), nn.Linear(32, 4, bias=False))

    def torque(self, states: Tensor) -> Tensor:
        """A linear controller gives a stable start. From an unstable one the violation has local minima."""
        return self.correction(states)[:, 0] - 2 * states.sum(1)

    def flow(self, states: Tensor) -> Tensor:
        angle, speed = states.T
        return torch.stack([speed, angle.sin() - FRICTION * speed + self.torque(states)], 1)

    def lyapunov(self, states: Tensor) -> Tensor:
        """Zero at the origin and positive elsewhere, by construction."""
        return self.features(states).square().sum(1) + states.square().sum(1) + states.prod(1)

    def shortfall(self, states: Tensor, rate: float = TRAINED_RATE) -> Tensor:
        """Positive where the function falls too slowly."""
        values = self.lyapunov(states)
        (slopes,) = torch.autograd.grad(values.sum(), states, create_graph=True)
        return (slopes * self.flow(states)).sum(1) + rate * values - SLACK


def train(everywhere: bool, samples: Tensor, steps: int) -> Pendulum:
    torch.manual_seed(0)
    model, corner = Pendulum().to(samples.device), samples.new_full((2,), REACH)

    def closure() -> tuple:
        loss = model.torque(samples).square().mean() + 1e-2 * sum(p.square().sum() for p in model.parameters())
        if everywhere:
            return loss, None, {"shortfall": for_all(model.shortfall, -corner, corner)}
        return loss, None, {"shortfall": model.shortfall(samples.clone().requires_grad_())}

    optimizer = TrustRegionNLP(model.parameters())
    for _ in range(ATTEMPTS):
        result = optimizer.solve(closure, max_iter=steps, restore_best=True)
        if result.violation <= TOLERANCE:
            break
    print(result, end="\n\n")
    return model


def main(argv: list[str] | None = None) -> dict:
    args = parse(__doc__, __file__, argv)
    samples = (REACH * (2 * torch.rand(100, 2, generator=torch.Generator().manual_seed(0)) - 1)).to(args.device)
    side = torch.linspace(-REACH, REACH, 301)
    grid = torch.cartesian_prod(side, side).to(args.device).requires_grad_()
    figure, panels = pyplot.subplots(1, 2, figsize=(9, 4.6), sharey=True, layout="constrained")
    figures = {}
    for axes, rule in zip(panels, ("on 100 states", "on the whole box"), strict=True):
        model = train(rule == "on the whole box", samples, 16 if args.quick else 48)
        parts = model.lyapunov(grid), model.shortfall(grid, RATE), *model.flow(grid).T
        values, shortfall, *flow = (part.detach().cpu().view(len(side), -1).T.double().numpy() for part in parts)
        figures[rule], fails = shortfall.max(), shortfall > TOLERANCE
        print(f"{rule}: the largest shortfall on a fine grid is {figures[rule]:.2g}\n")

        line = torch.linspace(-REACH, REACH, len(side), dtype=torch.float64).numpy()
        axes.contourf(line, line, fails, levels=[0.5, 1.5], colors="C3", alpha=0.6)
        axes.streamplot(line, line, *flow, color="0.7", linewidth=0.6, density=0.7)
        axes.contour(line, line, values**0.5, levels=8, colors="C0", linewidths=1)
        axes.set(xlabel="angle", xlim=(-REACH, REACH), ylim=(-REACH, REACH))
        axes.set_title(f"{rule}: fails on {fails.mean():.1%} of a fine grid", fontsize="medium")
    panels[0].scatter(*samples.cpu().T, s=6, color="k")
    panels[0].set_ylabel("speed")
    figure.suptitle("Motions, level sets of the Lyapunov function, and in red where it falls too slowly")
    figure.savefig(args.picture)
    return figures


if __name__ == "__main__":
    main()
