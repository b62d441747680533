"""Run the tests and a short race on this machine's GPU, and write a report to send to the maintainers."""

import argparse
import itertools
import platform
import subprocess
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import torch

import torch_trustnlp
from benchmarks import workloads

WORKLOADS = ["fair", "orthogonal", "wide"]
ADAM_LR, DUAL_LR, PENALTY = 1e-2, 1e-2, 1.0  # one untuned setting: the race shows what a step costs, not who wins
WARM_UP = 5  # steps, which load the kernels
COUNTED = 10  # steps, over which waits are averaged

Step = Callable[[], object]


def machine() -> Iterator[str]:
    yield f"torch_trustnlp {torch_trustnlp.__version__}, torch {torch.__version__}, Python {platform.python_version()}"
    yield f"{platform.platform()}, CUDA {torch.version.cuda}, cuDNN {torch.backends.cudnn.version()}"
    for index in range(torch.cuda.device_count()):
        gpu = torch.cuda.get_device_properties(index)
        yield f"GPU {index}: {gpu.name}, capability {gpu.major}.{gpu.minor}, {gpu.total_memory / 2**30:.0f} GiB"


def ours(work: workloads.Workload) -> Step:
    optimizer = torch_trustnlp.TrustRegionNLP(work.model.parameters())
    return lambda: optimizer.step(work.closure)


def adam(work: workloads.Workload) -> Step:
    """Descent on an augmented Lagrangian, with ascent on its multipliers."""
    optimizer, prices = torch.optim.Adam(work.model.parameters(), ADAM_LR), [0.0, 0.0]

    def step() -> None:
        loss, *kinds = work.closure()
        for kind, (rows, floor) in enumerate(zip(kinds, (-torch.inf, 0.0), strict=True)):
            if rows is not None:
                loss = loss + (prices[kind] + PENALTY * rows).clamp(min=floor).square().sum() / (2 * PENALTY)
                prices[kind] = (prices[kind] + DUAL_LR * rows.detach()).clamp(min=floor)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

    return step


def waits(step: Step) -> float:
    """For each step, as CUDA's own debug mode counts them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            for _ in range(COUNTED):
                step()
        finally:
            torch.cuda.set_sync_debug_mode("default")
    return sum("called a synchronizing" in str(warning.message) for warning in caught) / COUNTED


def race(name: str, solver: Callable[[workloads.Workload], Step], device: str, seconds: float) -> str:
    with torch.device(device):
        work = getattr(workloads, name)()
        step, backend = solver(work), torch.get_device_module(device)
        for _ in range(WARM_UP):
            step()
        counted = f", {waits(step):.1f} waits a step" if device == "cuda" else ""
        backend.synchronize()
        started = time.perf_counter()
        for steps in itertools.count(1):  # noqa: B007
            step()
            if time.perf_counter() - started > seconds:
                break
        backend.synchronize()
        each = 1e3 * (time.perf_counter() - started) / steps
        figures = "objective {:.5g}, violation {:.1e}, held-out error {:.3g}".format(*work.measure())
    return f"{steps} steps of {each:.2f} ms{counted}; {figures}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=["cuda", "cpu"], default="cuda", help="cpu tries out this script")
    parser.add_argument("--seconds", type=float, default=5.0, help="for each run of the race")
    parser.add_argument("--report", type=Path, default=Path("gpu-report.txt"))
    parser.add_argument("tests", nargs="*", help="what to give pytest; by default all tests")
    args = parser.parse_args()
    if args.device == "cuda" and not torch.cuda.is_available():
        sys.exit(
            f"torch {torch.__version__} sees no GPU. Check the driver, or choose a build: make gpu-check TORCH=..."
        )

    with args.report.open("w", encoding="utf-8") as report:

        def say(*lines: str) -> None:
            for file in (sys.stdout, report):
                print(*lines, sep="\n", file=file, flush=True)

        say(*machine(), "", "Tests (several minutes)")
        command = [sys.executable, "-m", "pytest", "-q", "--tb=short", *args.tests]
        tests = subprocess.run(command, capture_output=True, text=True, check=False)
        say(tests.stdout + tests.stderr, f"Race, {args.seconds:g} s each")
        failed = tests.returncode != 0
        for name, solver, device in itertools.product(WORKLOADS, (ours, adam), sorted({args.device, "cpu"})):
            try:
                outcome = race(name, solver, device, args.seconds)
            except Exception:  # the report is for finding exactly these
                outcome, failed = traceback.format_exc(), True
            say(f"{name}, {solver.__name__}, {device}: {outcome}")
        say("", "FAILED" if failed else "PASSED")
    print(f"Please send {args.report}.")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
