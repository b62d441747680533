"""Recover an oscillator's damping and stiffness from noisy positions. The damping is known to lie in [0, 2]."""

import torch
from command_line import parse
from matplotlib import pyplot
from torch import Tensor, nn
from torch.func import grad

from torch_trustnlp import TrustRegionNLP, mean_square, per_sample

DAMPING, STIFFNESS = 0.6, 9.0


def main(argv: list[str] | None = None) -> dict:
    args = parse(__doc__, __file__, argv)
    torch.manual_seed(0)
    like = {"dtype": torch.float64, "device": args.device}
    times, nodes = 3 * torch.rand(40, **like), torch.linspace(0, 5, 40, **like)  # no data after t = 3
    frequency = (STIFFNESS - DAMPING**2 / 4) ** 0.5

    def truth(t: Tensor) -> Tensor:
        return (-DAMPING * t / 2).exp() * (frequency * t).cos()

    positions = truth(times) + 0.03 * torch.randn_like(times)
    model = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1)).to(**like)
    damping, stiffness = (nn.Parameter(torch.tensor(value, **like)) for value in (1.5, 5.0))

    def u(t: Tensor) -> Tensor:
        return model(t[..., None] - 2.5)[..., 0]

    def motion(t: Tensor) -> Tensor:
        return grad(grad(u))(t) + damping * grad(u)(t) + stiffness * u(t)

    def closure() -> tuple:
        misfit = mean_square(per_sample(lambda t, y: u(t) - y, times, positions))
        return misfit, {"motion": per_sample(motion, nodes)}, None

    optimizer = TrustRegionNLP(
        [
            {"params": model.parameters()},
            {"params": [damping], "lower": 0.0, "upper": 2.0},
            {"params": [stiffness], "lower": 0.0},
        ],
        hessian="gauss-newton",
    )
    result = optimizer.solve(closure, max_iter=20 if args.quick else 60)
    print(result)
    print(f"damping {damping.item():.3f} (true {DAMPING}), stiffness {stiffness.item():.3f} (true {STIFFNESS})")

    grid = torch.linspace(0, 5, 200, **like)
    figure, axes = pyplot.subplots(figsize=(7, 3.5), layout="constrained")
    axes.plot(grid.cpu(), truth(grid).cpu(), color="0.8", linewidth=5, label="truth")
    axes.plot(
        grid.cpu(), u(grid).detach().cpu(), label=f"fit: damping {damping.item():.2f}, stiffness {stiffness.item():.2f}"
    )
    axes.plot(times.cpu(), positions.cpu(), "k.", label="data")
    axes.set(xlabel="time", ylabel="position")
    axes.legend(frameon=False)
    figure.savefig(args.picture)
    return {"damping": damping.item(), "stiffness": stiffness.item(), "result": result}


if __name__ == "__main__":
    main()
