"""`argmin` on batches of small programs, on one thread: beside IPOPT, beside two convex layers, and as batches grow.

Solved means a success whose violation, as measured here, is at most 1e-7. The layers' times are for a forward and a
backward pass, and IPOPT's for a loop of solves alone. No set-up is counted, and each layer is first called once.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial

import casadi
import numpy as np
import torch
from torch import Tensor

from torch_trustnlp import Solutions, TrustNLPWarning, argmin

from .harness import command_line, prepare, save
from .layers_families import FAMILIES, Family, pendulum, quadratic, quadratic_data
from .midsize.cases import CASADI, TORCH
from .scaling import peak_bytes

COUNT, REPEATS = 256, 3
Layer = Callable[[Tensor], Tensor]


def solve(family: Family, inputs: Tensor) -> Solutions:
    x0, lower, upper = map(TORCH.const, (family.x0, family.lower, family.upper))
    return argmin(lambda x, p: family.fun(x, p, TORCH), x0.expand(len(inputs), -1), inputs, lower=lower, upper=upper)


def as_layer(family: Family) -> Layer:
    return lambda inputs: solve(family, inputs).x


def both_passes(layer: Layer, inputs: np.ndarray) -> tuple[Tensor, Tensor]:
    """The solutions, and the gradient of a fixed combination of their entries."""
    values = torch.tensor(inputs, requires_grad=True)
    x = layer(values)
    return x.detach(), torch.autograd.grad((x * torch.arange(x.shape[1]).cos()).sum(), values)[0]


def milliseconds(action: Callable[[], object], count: int, repeats: int = REPEATS) -> float:
    """For each instance, in the fastest run."""
    spent = []
    for _ in range(repeats):
        start = time.process_time()
        action()
        spent.append(time.process_time() - start)
    return 1e3 * min(spent) / count


def timed(layer: Layer, inputs: np.ndarray, repeats: int = REPEATS) -> float:
    both_passes(layer, inputs[:4])
    return milliseconds(lambda: both_passes(layer, inputs), len(inputs), repeats)


def ipopt(family: Family) -> tuple[np.ndarray, float]:
    """The objectives, which are NaN on failure, and the time for each."""
    x, p = casadi.SX.sym("x", len(family.x0)), casadi.SX.sym("p", family.inputs.shape[1])
    f, *kinds = family.fun(x, p, CASADI)
    h, g = map(casadi.vcat, kinds)
    quiet = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes", "ipopt.bound_relax_factor": 0.0}
    solver = casadi.nlpsol("loop", "ipopt", {"x": x, "p": p, "f": f, "g": casadi.vertcat(h, g)}, quiet)
    limits = {"lbx": family.lower, "ubx": family.upper, "lbg": [0] * h.numel() + [-np.inf] * g.numel(), "ubg": 0}
    objectives = []

    def loop() -> None:
        for row in family.inputs:
            value = float(solver(x0=family.x0, p=row, **limits)["f"])
            objectives.append(value if solver.stats()["success"] else np.nan)

    spent = milliseconds(loop, len(family.inputs), 1)
    return np.array(objectives), spent


def beside_ipopt(build: Callable[[int], Family]) -> dict:
    family = build(COUNT)
    inputs = torch.tensor(family.inputs)
    found, (theirs, their_time) = solve(family, inputs), ipopt(family)
    f, h, g = torch.vmap(lambda x, p: family.fun(x, p, TORCH))(found.x, inputs)
    rows = *map(abs, h), *g, TORCH.const(family.lower) - found.x, found.x - TORCH.const(family.upper)
    solved = found.success & (torch.cat([row.reshape(COUNT, -1) for row in rows], 1).amax(1) <= 1e-7)
    excess = (f.cpu().numpy() - theirs)[solved.cpu()] / np.maximum(1, abs(theirs[solved.cpu()]))
    ours = timed(as_layer(family), family.inputs)
    return {
        "Family": f"`{build.__name__}`",
        "Variables": len(family.x0),
        "We solve": int(solved.sum()),
        "IPOPT solves": int(np.isfinite(theirs).sum()),
        "Our minimum is lower, higher": f"{(excess < -1e-5).sum()}, {(excess > 1e-5).sum()}",
        "Our ms": f"{ours:.2f}",
        "IPOPT's ms": f"{their_time:.1f}",
        "Lead": f"{their_time / ours:.1f}",
    }


def cvxpylayers(backend: str, size: int) -> Layer:
    """Each backend in the fastest form and mode that was found for it."""
    import cvxpy
    from cvxpylayers.torch import CvxpyLayer

    (root, level, faces), x, p = quadratic_data(size), cvxpy.Variable(size), cvxpy.Parameter(size)
    objective = cvxpy.Minimize(cvxpy.quad_form(x, root.T @ root) / 2 + p @ x)
    problem = cvxpy.Problem(objective, [level @ x == 0, faces @ x <= 1])
    layer = CvxpyLayer(problem, parameters=[p], variables=[x], solver=backend)
    settings = {"mode": "dense", "n_jobs_forward": 1, "n_jobs_backward": 1} if backend == "DIFFCP" else {}
    return lambda values: layer(values, solver_args=dict(settings))[0]


def qpth(size: int) -> Layer:
    from qpth.qp import QPFunction

    root, level, faces = map(torch.tensor, quadratic_data(size))
    zeros, ones = level.new_zeros(len(level)), faces.new_ones(len(faces))
    return lambda values: QPFunction(verbose=-1)(root.T @ root, values, faces, ones, level, zeros)


def exact_quadratic(size: int, inputs: Tensor, near: Tensor) -> Tensor:
    """The solutions by linear algebra on the active set of `near`, which is checked to be the optimal one."""
    (root, level, faces), solutions = map(torch.tensor, quadratic_data(size)), []
    for p, x in zip(inputs, near, strict=True):
        rows = torch.cat([level, faces[faces @ x > 1 - 1e-6]])
        matrix = torch.cat([torch.cat([root.T @ root, rows.T], 1), torch.nn.functional.pad(rows, (0, len(rows)))])
        both = torch.linalg.solve(matrix, torch.cat([-p, 1.0 * (torch.arange(len(rows)) >= len(level))]))
        optimal = (both[size + len(level) :] >= 0).all() and (faces @ both[:size] <= 1 + 1e-12).all()
        solutions.append(both[:size] * (1 if optimal else torch.nan))
    return torch.stack(solutions)


def beside_convex_layers(size: int) -> list[dict]:
    family = quadratic(COUNT, size)
    near = solve(family, torch.tensor(family.inputs)).x
    exact, lines = both_passes(lambda values: exact_quadratic(size, values, near), family.inputs), []
    builders = {
        "`argmin`": lambda _: as_layer(family),
        "cvxpylayers with Moreau": partial(cvxpylayers, "MOREAU"),
        "cvxpylayers with its default, diffcp": partial(cvxpylayers, "DIFFCP"),
        "qpth": qpth,
    }
    for name, build in builders.items():
        try:
            layer = build(size)
        except ImportError as error:
            print(f"{name} is left out: {error}")
            continue
        pairs = zip(both_passes(layer, family.inputs), exact, strict=True)
        errors = [f"{(own - true).abs().amax(1).nanmedian():.0e}" for own, true in pairs]
        figures = {"ms": f"{timed(layer, family.inputs, 2):.2f}", "Error in x": errors[0], "In the gradient": errors[1]}
        lines.append({"Variables": size, "Layer": name, **figures})
    return lines


def growth(build: Callable[[int], Family]) -> dict:
    line = {"Family": f"`{build.__name__}`"}
    for count in (COUNT, 10 * COUNT):
        family = build(count)
        layer = as_layer(family)
        seconds = timed(layer, family.inputs, 1) * count / 1e3
        peak = peak_bytes(partial(both_passes, layer, family.inputs))
        line[f"{count:,} instances"] = f"{seconds:.2f} s, {peak / 1e6:.0f} MB"
    return line


def show(lines: list[dict]) -> list[dict]:
    rows = [list(lines[0]), *(line.values() for line in lines)]
    header, *body = (f"| {' | '.join(map(str, row))} |" for row in rows)
    print(header, "|---" * len(lines[0]) + "|", *body, "", sep="\n", flush=True)
    return lines


def main() -> None:
    parts = {
        "ipopt": lambda: [beside_ipopt(build) for build in FAMILIES],
        "convex": lambda: [line for size in (20, 50) for line in beside_convex_layers(size)],
        "growth": lambda: [growth(build) for build in (quadratic, pendulum)],
    }
    parser = command_line(__doc__)
    parser.add_argument("--parts", nargs="*", choices=parts, default=list(parts))
    args = parser.parse_args()
    prepare(args.device)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", TrustNLPWarning)  # failures are counted
    save("layers", {name: show(parts[name]()) for name in args.parts})


if __name__ == "__main__":
    main()
