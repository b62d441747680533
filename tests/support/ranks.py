"""Two gloo ranks on loopback."""

import os
import subprocess
import sys

import torch

from tests.support.files import ROOT

LOOPBACK = {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def results_of(worker, folder):
    command = [sys.executable, "-m", f"tests.support.{worker}"]
    processes = [subprocess.Popen([*command, folder, str(rank)], cwd=ROOT, env=LOOPBACK) for rank in (0, 1)]
    try:
        assert [process.wait(240) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in (0, 1)]
