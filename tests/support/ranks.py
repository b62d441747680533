"""Two gloo ranks on loopback. Starting them is dear, so one pair runs every worker's scenarios."""

import os
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

from tests.support.files import ROOT

LOOPBACK = {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def results_of_both(folder):
    command = [sys.executable, "-m", __name__, folder]
    processes = [subprocess.Popen([*command, str(rank)], cwd=ROOT, env=LOOPBACK) for rank in (0, 1)]
    try:
        assert [process.wait(400) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in (0, 1)]


def work(folder, rank):
    from tests.support import around_worker, libraries_worker, ranks_worker

    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder / 'store'}", timedelta(seconds=60), world_size=2, rank=rank)
    results = ranks_worker.results(rank) | around_worker.results(rank) | libraries_worker.results(rank, folder)
    torch.save(results, folder / f"{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    work(Path(sys.argv[1]), int(sys.argv[2]))
