"""How far the error on `convection` falls when the run goes on past the race's target."""

from torch_trustnlp import Record, TrustRegionNLP

from . import workloads
from .harness import command_line, prepare


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--seconds", type=float, default=60.0)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    args = parser.parse_args()
    prepare(args.device)
    for seed in args.seeds:
        work, reached = workloads.convection(seed), []

        def watch(record: Record, work: workloads.Workload = work, reached: list = reached) -> None:
            if not reached and record.violation < 1e-5 and work.quality() <= 1e-6:
                reached.append(f"1e-6 after {record.seconds:.0f} s")

        result = TrustRegionNLP(work.model.parameters()).solve(work.declared, max_time=args.seconds, callback=watch)
        print(
            f"seed {seed}: {''.join(reached) or '1e-6 not reached'}; {work.quality():.1e} at {result.seconds:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    main()
