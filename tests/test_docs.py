"""The manual's code runs, its links lead somewhere, and its reference leaves nothing out."""

import dataclasses
import inspect
import re
from pathlib import Path

import matplotlib
import pytest

import torch_trustnlp
from tests.support.ranks import LOOPBACK
from torch_trustnlp import Record, Result, Solutions, Status, TrustRegionNLP, WorstPoint

matplotlib.use("Agg")

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in (ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md")))}


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", PAGES[page].read_text("utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)])
def test_code_blocks_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    one_rank = {"RANK": "0", "WORLD_SIZE": "1", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0"}
    for name, value in {**LOOPBACK, **one_rank}.items():
        monkeypatch.setenv(name, value)
    names = {"__name__": "manual"}
    for number, block in enumerate(blocks(page), 1):
        exec(compile(block, f"{page}, block {number}", "exec"), names)
    if page == "README.md":  # the other pages assert their own claims
        assert names["result"].success


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page].read_text("utf-8")):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_help_explains_every_field_and_option():
    for kind in (Result, Record, Status, Solutions, WorstPoint):
        names = Status.__members__ if kind is Status else kind.__annotations__
        assert set(names) - {"_constraints"} == set(re.findall(r"^ +(\w+): ", inspect.getdoc(kind), re.M))
    for call in (TrustRegionNLP, TrustRegionNLP.solve, TrustRegionNLP.around):
        names = set(inspect.signature(call).parameters) - {"self", "unknown", "closure"}
        assert names <= set(re.findall(r"(\w+)[:,]", inspect.getdoc(call)))
    assert all(getattr(torch_trustnlp, name).__doc__ for name in torch_trustnlp.__all__)


def test_the_reference_is_complete():
    arguments = [name for call in (TrustRegionNLP, TrustRegionNLP.solve) for name in inspect.signature(call).parameters]
    fields = [field.name for kind in (Result, Record) for field in dataclasses.fields(kind)]
    expected = {
        "api.md": {*torch_trustnlp.__all__, *arguments} - {"self", "unknown", "closure"},
        "results.md": {*Status.__members__, *fields} - {"_constraints"},
    }
    for page, names in expected.items():
        assert names <= set(re.findall(r"`(\w+)", PAGES[page].read_text("utf-8")))
