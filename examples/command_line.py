"""The flags that all examples share."""

import argparse
from pathlib import Path

import torch


def parse(description: str, script: str, argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--quick", action="store_true", help="a smaller run, of a few seconds")
    parser.add_argument("--picture", default=f"{Path(script).stem}.png", help="where to save the picture")
    return parser.parse_args(argv)
