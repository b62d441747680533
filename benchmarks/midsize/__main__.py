"""Solve the mid-size problems with torch_trustnlp and with IPOPT, and measure how time and memory grow."""

import multiprocessing

import torch

from ..harness import command_line, prepare, save
from .cases import BUILDERS, case, growth
from .compare import compare, summary


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--only", nargs="+", choices=BUILDERS, default=list(BUILDERS))
    parser.add_argument("--scales", nargs="*", type=int, default=[1, 30])
    parser.add_argument("--growth", nargs="*", choices=BUILDERS, default=["chain", "cart_pole"])
    parser.add_argument("--seconds", type=float, default=60.0, help="per problem")
    args = parser.parse_args()
    prepare(args.device)
    torch.set_num_threads(1)
    compare(case("chain", 1), args.seconds, quiet=True)  # so that no solver is timed while it loads
    for scale in args.scales:
        cases = [case(name, scale) for name in args.only if scale == 1 or not BUILDERS[name]().dense]
        outcomes = [compare(each, args.seconds) for each in cases]
        save(f"midsize-{scale}", outcomes)
        print(f"scale {scale}: {summary(outcomes)}", flush=True)
    with multiprocessing.get_context("forkserver").Pool(1, maxtasksperchild=1) as pool:
        for name in args.growth:
            for scale in (3, 30, 300):
                print(pool.apply(growth, (name, scale)), flush=True)


if __name__ == "__main__":
    main()
