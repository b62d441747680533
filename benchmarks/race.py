"""Race torch_trustnlp, at its default settings, against tuned peers, and draw the way to each target.

torch_trustnlp runs until it meets the workload's target. The method of multipliers around L-BFGS then runs until
it meets it too, or for the largest lead times as long. Cooper's schedule depends on its budget, so it gets one
run for each lead, until one meets the target.
"""

import json
import time
from collections.abc import Callable
from dataclasses import replace

import torch
from matplotlib import pyplot

from torch_trustnlp import Record, TrustRegionNLP

from . import peers, workloads
from .harness import OUTPUT, command_line, prepare, save
from .workloads import Workload

# name: (objective, violation, held-out error), Cooper's (lr, dual lr, penalty), L-BFGS's (penalty, inner steps)
RACES = {
    "fair": ((0.3600, 1e-5, 0.170), (1e-2, 1.0, 10.0), (10.0, 100)),
    "monotone": ((0.3030, 1e-5, 0.160), (1e-2, 1e-2, 0.1), (0.1, 100)),
    "orthogonal": ((0.1620, 1e-6, 0.090), (1e-2, 1e-2, 1.0), (0.1, 100)),
    "wide": ((0.0460, 1e-4, 0.080), (1e-3, 1e-2, 0.01), (1.0, 50)),
    "convection": ((1e-8, 1e-4, 1e-4), (1e-2, 1e-3, 0.1), (0.1, 500)),
}
PATIENCE = 150.0
SAMPLE_EVERY = 10  # of a peer's evaluations go into its curve, so that watching costs it next to nothing


def meets(work: Workload, target: tuple[float, ...]) -> bool:
    return all(value <= limit for value, limit in zip(work.measure(), target, strict=True))


def ours(work: Workload, target: tuple[float, ...]) -> dict:
    curve, start = [], time.perf_counter()

    def stop(record: Record) -> bool:
        curve.append((time.perf_counter() - start, record.objective, record.violation))
        return record.objective <= target[0] and record.violation <= target[1] and meets(work, target)

    TrustRegionNLP(work.model.parameters()).solve(
        work.declared or work.closure, max_iter=None, max_time=PATIENCE, callback=stop
    )
    return {"seconds": time.perf_counter() - start, "met": meets(work, target), "end": work.measure(), "curve": curve}


def peer(work: Workload, target: tuple[float, ...], train: Callable[[Workload, Callable[[], bool]], None]) -> dict:
    curve, calls, start = [], [0], time.perf_counter()

    def watched() -> tuple:
        f, h, g = work.closure()
        if calls[0] % SAMPLE_EVERY == 0:
            curve.append((time.perf_counter() - start, f.item(), max(0.0, (g if h is None else h.abs()).max().item())))
        calls[0] += 1
        return f, h, g

    train(replace(work, closure=watched), lambda: meets(work, target))
    return {"seconds": time.perf_counter() - start, "met": meets(work, target), "end": work.measure(), "curve": curve}


def race(name: str, seed: int, leads: list[float], cooper_leads: list[float]) -> dict:
    (target, cooper, lbfgs), build = RACES[name], getattr(workloads, name)
    runs = {"torch_trustnlp": ours(build(seed), target)}
    seconds = runs["torch_trustnlp"]["seconds"]
    runs["multipliers + L-BFGS"] = peer(
        build(seed), target, lambda work, done: peers.augmented_lbfgs(work, max(leads) * seconds, *lbfgs, done)
    )
    for lead in sorted(cooper_leads):
        runs["Cooper + Adam"] = peer(
            build(seed), target, lambda work, _, lead=lead: peers.cooper_adam(work, lead * seconds, *cooper)
        )
        if runs["Cooper + Adam"]["met"]:
            break
    for solver, run in runs.items():
        verdict = f"{'met in' if run['met'] else 'not in'} {run['seconds']:.1f} s ({run['seconds'] / seconds:.1f}x)"
        print(
            f"{name} {seed} {solver}: {verdict}; " + "f {:.5g}, violation {:.0e}, error {:.2g}".format(*run["end"]),
            flush=True,
        )
    return runs


def draw(seed: int) -> None:
    """One column for each workload that has been raced with this seed."""
    raced = {name: json.loads(path.read_text()) for name in RACES if (path := OUTPUT / f"{name}-{seed}.json").exists()}
    figure, panels = pyplot.subplots(
        2, len(raced), figsize=(3 * len(raced) + 1, 5.2), sharex="col", squeeze=False, layout="constrained"
    )
    for (name, runs), (top, bottom) in zip(raced.items(), panels.T, strict=True):
        objective, violation, _ = RACES[name][0]
        for order, (solver, run) in enumerate(runs.items()):
            seconds, values, violations = torch.tensor(run["curve"], device="cpu").T
            style = {"color": f"C{order}", "linewidth": 1, "zorder": 5 - order}
            top.plot(seconds, values, label=solver, **style)
            bottom.plot(seconds, violations.clamp(min=violation / 100), **style)
            for axes, value in ((top, run["end"][0]), (bottom, max(run["end"][1], violation / 100))):
                axes.plot(
                    run["seconds"], value, "*" if run["met"] else "x", markersize=11 if run["met"] else 6, **style
                )
        top.axhline(objective, color="k", linestyle=":", linewidth=1, label="target")
        bottom.axhline(violation, color="k", linestyle=":", linewidth=1)
        top.set(
            title=name, **({"yscale": "log"} if name == "convection" else {"ylim": (0.9 * objective, 1.25 * objective)})
        )
        bottom.set(xscale="log", yscale="log", xlabel="seconds", xlim=(runs["torch_trustnlp"]["seconds"] / 20, None))
    panels[0, 0].set_ylabel("objective")
    panels[1, 0].set_ylabel("violation")
    title = "A star marks the moment at which objective, violation and held-out error all meet the target"
    figure.legend(
        *panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False, title=title
    )
    figure.savefig(OUTPUT / "time_to_target.png", dpi=90)


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--only", nargs="+", choices=RACES, default=list(RACES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--leads", nargs="+", type=float, default=[2, 4, 10])
    parser.add_argument("--cooper-leads", nargs="+", type=float, help="by default the same")
    args = parser.parse_args()
    prepare(args.device)
    for name in args.only:
        for seed in args.seeds:
            save(f"{name}-{seed}", race(name, seed, args.leads, args.cooper_leads or args.leads))
    draw(args.seeds[0])


if __name__ == "__main__":
    main()
