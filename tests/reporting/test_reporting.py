import csv
import io
import subprocess
import sys

import matplotlib
import pytest
import torch

from tests.support.classics import CLASSICS
from torch_trustnlp import Result, minimize, plot

matplotlib.use("Agg")

AWKWARD = "cost $\\frac{ in $ <b>&amp;\x1b[31m\n_x"


def named(**options):
    return minimize(
        lambda x: (x @ x, {"budget": x.sum() - 3}, {AWKWARD: torch.stack([2 - x[0], x[1] - 9])}),
        [0.0, 5, -1],
        **options,
    )


def test_report():
    lines = str(named()).splitlines()
    assert lines[0].startswith("CONVERGED: The KKT conditions hold")
    _, active, _, rows, violation, price = next(line for line in lines if "budget" in line).split()
    assert (active, rows, price) == ("1", "1", "-1")
    assert float(violation) < 1e-9
    row = next(line for line in lines if repr(AWKWARD) in line)
    assert "1 of 2" in row
    assert row.endswith(" 3")
    assert "price" in lines[-2]
    assert "\x1b" not in "".join(lines)
    assert str(Result()) == "RUNNING: No step has been taken."


def test_nothing_is_printed_unless_asked(capsys):
    named()
    assert capsys.readouterr() == ("", "")


def test_table(capsys):
    result = minimize(**CLASSICS["lens"].arguments(), progress="table")
    header, *rows = capsys.readouterr().out.splitlines()
    assert header.split()[:4] == ["iteration", "objective", "violation", "optimality"]
    assert [float(row.split()[1]) for row in rows] == pytest.approx([record.objective for record in result.history])


def test_bar(capsys):
    result = minimize(**CLASSICS["lens"].arguments(), progress=True)
    last = capsys.readouterr().err.split("\r")[-1]
    assert f"{result.iterations}/{result.iterations}" in last
    assert "objective -4, violation" in last


def test_records_are_flat():
    result, file = named(), io.StringIO()
    rows = [record.as_dict() for record in result.history]
    assert {type(value) for row in rows for value in row.values()} == {int, float, str}
    csv.DictWriter(file, rows[0]).writerows(rows)
    assert len(file.getvalue().splitlines()) == result.iterations


@pytest.mark.parametrize("make", [named, Result, lambda: minimize(**CLASSICS["rosenbrock"].arguments())])
def test_plot_renders_and_keeps_names_as_text(make):
    result = make()
    figure = plot(result)
    figure.savefig(io.BytesIO())
    assert list(figure.axes[0].lines[0].get_xdata()) == [record.iteration for record in result.history]
    labels = [label.get_text() for label in figure.axes[-1].get_yticklabels()]
    assert labels == ([f"g[{AWKWARD!r}]"[:29] + "…", "h['budget']"] if make is named else [])


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="pip install tqdm"):
        named(progress=True)


def test_importing_loads_no_optional_dependency():
    script = (
        "import sys, torch; before = set(sys.modules); import torch_trustnlp;"
        "print(sorted({'tqdm', 'matplotlib', 'pandas', 'lightning'} & (set(sys.modules) - before)))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "[]\n"
