"""Time per evaluation and memory against the model's own, at two sizes of `wide` and of `monotone`.

The model's share is the time inside the closure and inside autograd's backward passes. Memory is the peak of live
tensor bytes, from the profiler's allocation events; the model's own is that of one forward and backward pass.
"""

import time
from collections.abc import Callable
from itertools import accumulate
from unittest import mock

import torch
from torch.profiler import profile

from torch_trustnlp import TrustRegionNLP

from . import workloads
from .harness import command_line, prepare, save

CASES = {
    "wide": (lambda: workloads.wide(), {}),
    "wide, max_vectors=20": (lambda: workloads.wide(), {"max_vectors": 20}),
    "wide(width=3162)": (lambda: workloads.wide(width=3162), {}),
    "monotone": (lambda: workloads.monotone(), {}),
    "monotone(train=26000)": (lambda: workloads.monotone(train=26_000), {}),
}


def peak_bytes(action: Callable[[], object]) -> int:
    with profile(profile_memory=True) as profiler:
        action()
    events = sorted(
        (e for e in profiler.profiler.kineto_results.events() if e.name() == "[memory]"), key=lambda e: e.start_ns()
    )
    return max(accumulate(event.nbytes() for event in events))


def measure(build: Callable[[], workloads.Workload], options: dict, steps: int) -> dict:
    work, inside, depth = build(), [0.0], [0]
    parameters = list(work.model.parameters())

    def timed(function: Callable) -> Callable:
        def wrapper(*args: object, **kwargs: object) -> object:
            start, depth[0] = time.perf_counter(), depth[0] + 1
            value = function(*args, **kwargs)
            if torch.get_default_device().type == "cuda":
                torch.cuda.synchronize()
            depth[0] -= 1
            inside[0] += (time.perf_counter() - start) * (depth[0] == 0)
            return value

        return wrapper

    def one_pass() -> object:
        f, _, g = work.closure()
        return torch.autograd.grad(f + g.sum(), parameters)

    one_pass()
    start = time.perf_counter()
    for _ in range(5):
        one_pass()
    pass_seconds, pass_bytes = (time.perf_counter() - start) / 5, peak_bytes(one_pass)
    with mock.patch("torch.autograd.grad", timed(torch.autograd.grad)):
        result = TrustRegionNLP(parameters, **options).solve(timed(work.closure), max_iter=steps)
    step_bytes = peak_bytes(lambda: TrustRegionNLP(parameters, **options).solve(work.closure, max_iter=steps))
    return {
        "parameters": (size := sum(p.numel() for p in parameters)),
        "ms per evaluation": 1e3 * result.seconds / result.evaluations,
        "ms per model pass": 1e3 * pass_seconds,
        "share in the model": inside[0] / result.seconds,
        "peak MB": step_bytes / 1e6,
        "model's peak MB": pass_bytes / 1e6,
        "excess in vectors": (step_bytes - pass_bytes) / (4 * size),
    }


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--steps", type=int, default=4)
    args = parser.parse_args()
    prepare(args.device)
    figures = {}
    for name, (build, options) in CASES.items():
        figures[name] = measure(build, options, args.steps)
        print(f"{name}: " + ", ".join(f"{key} {value:.4g}" for key, value in figures[name].items()), flush=True)
    save("scaling", figures)


if __name__ == "__main__":
    main()
