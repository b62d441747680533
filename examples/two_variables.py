"""Minimise Rosenbrock's function on a circle by the printed algorithm, and draw each step's two components."""

import torch
from command_line import parse
from matplotlib import pyplot
from torch import Tensor

from torch_trustnlp import Status, TrustRegionNLP


def objective(x: Tensor) -> Tensor:
    return (1 - x[0]) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2


def main(argv: list[str] | None = None) -> dict:
    args = parse(__doc__, __file__, argv)
    x = torch.tensor([2.2, -1.2], dtype=torch.float64, device=args.device, requires_grad=True)
    optimizer, path = TrustRegionNLP([x], method="paper"), [x.detach().cpu().clone()]
    while optimizer.result.status is Status.RUNNING and len(path) < 50:
        optimizer.step(lambda: (objective(x), x @ x - 1, None))
        path.append(x.detach().cpu().clone())
    print(optimizer.result)

    figure, axes = pyplot.subplots(figsize=(6.5, 5.5), layout="constrained")
    grid = torch.stack(torch.meshgrid(torch.linspace(-1.2, 2.5, 200), torch.linspace(-1.5, 1.6, 200), indexing="ij"))
    axes.contour(*grid, objective(grid), torch.logspace(-1, 2.6, 12), colors="0.85", zorder=0)
    axes.add_patch(pyplot.Circle((0, 0), 1, fill=False, label="constraint"))
    start, end = torch.stack(path[:-1]), torch.stack(path[1:])
    across = start / start.norm(dim=1, keepdim=True)  # the constraint's gradient: the normal step is along it
    normal = across * (across * (end - start)).sum(1, keepdim=True)
    arrows = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.005}
    axes.quiver(*start.T, *normal.T, color="C3", label="normal step", **arrows)
    axes.quiver(*(start + normal).T, *(end - start - normal).T, color="C0", label="tangential step", **arrows)
    axes.plot(*torch.stack(path).T, "k.", label="iterates")
    axes.set(aspect="equal", xlabel="x[0]", ylabel="x[1]")
    axes.legend(loc="upper left")
    figure.savefig(args.picture)
    return {"x": x.tolist(), "result": optimizer.result}


if __name__ == "__main__":
    main()
