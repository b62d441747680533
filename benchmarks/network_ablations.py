"""The step on networks without each of its parts, on the ten workloads of `zoo`.

The whole method runs to its first feasible step after 600 passes through the model, and its objective there is the
mark. Each figure is the passes to that mark over the whole method's, and a run that misses it within three times as
many counts as 3. No clock is read, so a busy machine gives the same table.
"""

import math
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from multiprocessing import get_context
from statistics import geometric_mean
from unittest.mock import patch

import torch

from torch_trustnlp import Record, TrustRegionNLP
from torch_trustnlp.solvers.network.metric import Metric
from torch_trustnlp.solvers.network.restoration import Restoration

from .harness import command_line, prepare
from .networks import TUNED
from .zoo import TOLERANCE

PASSES, PATIENCE = 600, 3
TIE = 1.005  # an objective within this factor of the mark is as good
NETWORK = "torch_trustnlp.solvers.network"
RESTORE, LEARN = Restoration.restore, Metric.learn
# What is left out, and the values that do it.
ABLATIONS = {
    "Kronecker factors": {f"{NETWORK}.metric.Whitening.factorised": lambda whitening, *_: whitening},
    "Early refreshes": {f"{NETWORK}.metric.Metric.learn": lambda *given, eager: LEARN(*given, eager=False)},
    "A falling damping": {f"{NETWORK}.metric.HALVINGS": 0},
    "Layers as one matrix": {f"{NETWORK}.metric.is_differential": lambda point: True},
    "Near misses": {f"{NETWORK}.descent.NEAR_MISS": math.inf},
    "Rounded kinks": {f"{NETWORK}.kinks.FIRST_WIDTH": 0.0},
    "Saturated rows": {f"{NETWORK}.state.FARTHEST": math.inf},
    "Sizes measured again": {f"{NETWORK}.state.LONG_STEP": math.inf},
    "Several moves": {f"{NETWORK}.solver.MOVES": {"quasi-newton": 1, "gauss-newton": 1, "exact": 1}},
    "Further rounds": {f"{NETWORK}.solver.MOST_ROUNDS": 1},
    "A penalty that follows the loss": {f"{NETWORK}.solver.next_penalty": lambda penalty, *_: penalty},
    "A high first penalty from afar": {f"{NETWORK}.penalty.FAR": math.inf},
    "A higher one for a norm": {f"{NETWORK}.penalty.INWARDS": math.inf},
    "A warm-up": {f"{NETWORK}.solver.WARM_UP": (1.0,)},
    "Rejecting a collapse": {f"{NETWORK}.solver.SPENT": 0.0},
    "Waiting for the multipliers": {f"{NETWORK}.solver.NetworkSolver._is_premature": lambda *_: False},
    "Normal steps in the metric": {
        f"{NETWORK}.restoration.Restoration.restore": lambda self, point, _, *rest: RESTORE(self, point, None, *rest)
    },
    "A region for normal steps": {f"{NETWORK}.restoration.Restoration._bounded": lambda _, step: step},
    "Rows by sample": {f"{NETWORK}.state.find_samples": lambda point, vector: None},
    "Aiming inside": {f"{NETWORK}.restoration.INSIDE": 0},
    "Cuts": {f"{NETWORK}.rows.CUTS": 0},
    "Corrections": {f"{NETWORK}.restoration.CORRECTIONS": 0},
}


def run(build: Callable, seed: int, without: str | None, least: float, most: float, mark: float) -> tuple[float, float]:
    """The passes and the objective at the first feasible step that meets the mark after `least` passes, or inf."""
    model, closure = build(seed)
    optimizer, found = TrustRegionNLP(model.parameters()), [math.inf, math.inf]

    def watch(record: Record) -> bool:
        result = optimizer.result
        passes = result.evaluations + result.gradients + result.jacobian_products + result.hessian_products
        if record.violation <= TOLERANCE and record.objective <= mark:
            found[:] = passes, record.objective
        return passes > most or (passes >= least and found[0] == passes)

    with ExitStack() as stack:
        for target, value in ABLATIONS.get(without, {}).items():
            stack.enter_context(patch(target, value))
        optimizer.solve(closure, callback=watch)
    return found[0], found[1]


def ratios(build: Callable, seed: int, names: list[str]) -> list[float]:
    mark = TIE * run(build, seed, None, PASSES, math.inf, math.inf)[1]
    whole = run(build, seed, None, 0, math.inf, mark)[0]
    return [min(PATIENCE, run(build, seed, name, 0, PATIENCE * whole, mark)[0] / whole) for name in names]


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--without", nargs="+", choices=ABLATIONS, default=list(ABLATIONS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1])
    parser.add_argument("--jobs", type=int, default=2, help="runs at a time")
    args = parser.parse_args()
    with ProcessPoolExecutor(args.jobs, get_context("spawn"), _prepare_worker, (args.device,)) as pool:
        runs = [(b.__name__, pool.submit(ratios, b, seed, args.without)) for b in TUNED for seed in args.seeds]
        print("| Without | Passes | Runs that miss the mark | Over 1.5 on |\n|---|---|---|---|")
        for column, name in enumerate(args.without):
            cells = [(workload, future.result()[column]) for workload, future in runs]
            means = {workload: geometric_mean(r for w, r in cells if w == workload) for workload, _ in cells}
            slow = ", ".join(f"`{workload}`" for workload, mean in means.items() if mean > 1.5)
            missed = sum(ratio == PATIENCE for _, ratio in cells)
            print(f"| {name} | {geometric_mean(means.values()):.2f} | {missed} of {len(cells)} | {slow} |")


def _prepare_worker(device: str) -> None:
    torch.set_num_threads(1)
    prepare(device)


if __name__ == "__main__":
    main()
