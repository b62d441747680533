"""The examples of `argmin` in their quick mode."""

import pytest

from tests.test_examples import run  # noqa: F401


def test_exact_outputs(run):  # noqa: F811
    figures = run("exact_outputs")
    assert figures["with argmin"]["drift"] < 1e-8 < 1e-2 < figures["plain"]["drift"]
    assert figures["with argmin"]["error"] < figures["plain"]["error"]


def test_learnt_controller(run):  # noqa: F811
    figures = run("learnt_controller")
    assert figures["losses"][-1] < 0.1 * figures["losses"][0]
    assert figures["plan"].success.all()
    assert figures["plan"].x["steering"].abs().max().item() == pytest.approx(0.6)
