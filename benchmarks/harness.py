"""What every benchmark needs: its flags, a warm process, and a place for its output."""

import argparse
import json
from pathlib import Path

import torch

OUTPUT = Path(__file__).with_name("output")


def command_line(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    return parser


def prepare(device: str) -> None:
    OUTPUT.mkdir(exist_ok=True)
    if device != "cpu":  # a default device slows every torch call a little, so the CPU goes without
        torch.set_default_device(device)
    torch.optim.SGD([torch.zeros(1)]).step()  # torch's first optimizer call imports for a second


def save(name: str, figures: object) -> None:
    (OUTPUT / f"{name}.json").write_text(json.dumps(figures))
