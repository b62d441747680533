"""Equal wall time on batches of `fair`, all on a cosine schedule. Figures are on all the data, as means over seeds."""

from functools import partial

import torch

from torch_trustnlp import TrustRegionNLP

from . import peers, workloads
from .harness import command_line, prepare, save

BATCH = 512
# Adam's lr, and humancompatible-train's method with its settings. --tune runs them all on seed 0.
GRID = [
    *[(1e-2, "ALM", {"lr": lr, "penalty": penalty}) for lr in (0.01, 0.03, 0.1) for penalty in (0.1, 1.0)],
    *[(1e-2, "nuPI", {"ki": ki, "kp": kp, "nu": 0.9}) for ki in (0.03, 0.1) for kp in (0.3, 3.0)],
    *[(1e-2, "iALM", {"beta": beta, "gamma": 0.03, "penalty": beta}) for beta in (0.1, 1.0)],
    *[
        (1e-2, "PBM", {"gamma": gamma, "penalty_update": "const", "gamma_annealing": False, "penalty_annealing": False})
        for gamma in (0.5, 0.9)
    ],
    (1e-2, "SSG", {"constraint_tol": 0.05}),
    (3e-3, "ALM", {"lr": 0.03, "penalty": 0.1}),
    (3e-2, "ALM", {"lr": 0.03, "penalty": 0.1}),
]
TUNED = GRID[8]  # the least objective + violation


def trust_region(work: workloads.Workload, seconds: float) -> None:
    optimizer = TrustRegionNLP(work.model.parameters(), stochastic=True)
    for decay in peers.cosine(seconds):
        optimizer.param_groups[0]["lr"] = decay
        optimizer.step(partial(work.closure, torch.randint(work.rows, (BATCH,))))


def humancompatible(choice: tuple, work: workloads.Workload, seconds: float) -> None:
    peers.humancompatible_adam(work, seconds, BATCH, *choice)


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--seconds", type=float, default=8.0)
    parser.add_argument("--tune", action="store_true")
    args = parser.parse_args()
    prepare(args.device)
    solvers = {
        "torch_trustnlp": trust_region,
        "Cooper + Adam": partial(peers.cooper_adam, lr=1e-2, dual_lr=3e-2, penalty=0.1, batch=BATCH),
        f"humancompatible-train {TUNED[1]}": partial(humancompatible, TUNED),
    }
    if args.tune:
        solvers = {str(choice): partial(humancompatible, choice) for choice in GRID}
    ends = {name: [] for name in solvers}
    for seed in range(1 if args.tune else 5):
        for name, train in solvers.items():
            work = workloads.fair(seed)
            train(work, args.seconds)
            ends[name].append(work.measure())
    for name, figures in ends.items():
        objective, violation, error = torch.tensor(figures).mean(0).tolist()
        print(
            f"{name}: f {objective:.4f}, violation {violation:.4f}, sum {objective + violation:.4f}, error {error:.3f}"
        )
    save("minibatch_peers", ends)


if __name__ == "__main__":
    main()
