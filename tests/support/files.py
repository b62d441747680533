"""Where things are, and a way through a file."""

import io
from pathlib import Path

import torch

ROOT = Path(__file__).parents[2]
FIXTURES = ROOT / "tests" / "fixtures"


def through_a_file(value, **arguments):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, weights_only=True, **arguments)
