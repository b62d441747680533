"""Solve the heat equation u_t = 0.1 u_xx with a network, under hard initial and boundary conditions."""

import math

import torch
from command_line import parse
from matplotlib import pyplot
from torch import Tensor, nn
from torch.func import grad

from torch_trustnlp import TrustRegionNLP, mean_square, per_sample

DIFFUSION = 0.1


def exact(x: Tensor, t: Tensor) -> Tensor:
    return sum((k * math.pi * x).sin() * (-DIFFUSION * (k * math.pi) ** 2 * t).exp() / k for k in (1, 3))


def main(argv: list[str] | None = None) -> dict:
    args = parse(__doc__, __file__, argv)
    torch.manual_seed(0)
    like = {"dtype": torch.float64, "device": args.device}
    model = nn.Sequential(nn.Linear(2, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1)).to(**like)
    inside, edge = torch.rand(2, 300 if args.quick else 1000, **like), torch.linspace(0, 1, 21, **like)
    inside[1] **= 2  # more points early on, where the solution changes fast

    def u(x: Tensor, t: Tensor) -> Tensor:
        return model(2 * torch.stack([x, t], -1) - 1)[..., 0]

    def residual(x: Tensor, t: Tensor) -> Tensor:
        return grad(u, 1)(x, t) - DIFFUSION * grad(grad(u))(x, t)

    def closure() -> tuple:
        h = {
            "initial": per_sample(lambda x: u(x, 0 * x) - exact(x, 0 * x), edge),
            "walls": per_sample(lambda t: torch.stack([u(0 * t, t), u(0 * t + 1, t)]), edge[1:] ** 2),
        }
        return mean_square(per_sample(residual, *inside)), h, None

    result = TrustRegionNLP(model.parameters()).solve(closure, max_iter=8 if args.quick else 40, progress=True)
    x, t = torch.meshgrid(*[torch.linspace(0, 1, 101, **like)] * 2, indexing="ij")
    found, truth = u(x, t).detach().cpu(), exact(x, t).cpu()
    error = ((found - truth).norm() / truth.norm()).item()
    print(f"{result}\nrelative error {error:.1e}")

    figure, panels = pyplot.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    for axes, title, values in zip(panels, ("network", "error"), (found, found - truth), strict=True):
        figure.colorbar(axes.pcolormesh(t.cpu().numpy(), x.cpu().numpy(), values.numpy()))
        axes.set(title=title, xlabel="t", ylabel="x")
    figure.savefig(args.picture)
    return {"error": error, "result": result}


if __name__ == "__main__":
    main()
