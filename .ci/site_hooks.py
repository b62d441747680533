"""Hooks for MkDocs. They bring in what lies outside docs/, so that one set of links serves a checkout and the site."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

import torch_trustnlp

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
OUTSIDE = {ROOT / "README.md": "index.md", ROOT / "CHANGELOG.md": "changelog.md"}
LINK = re.compile(r"(?<=\]\()(?!http)[^)#]+")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    sources: dict[Path, str] = {}

    def relinked(page: Path) -> str:
        def target(link: re.Match) -> str:
            path = (page.parent / link[0]).resolve()
            if path.is_relative_to(DOCS):
                return path.relative_to(DOCS).as_posix()
            if path in OUTSIDE or not path.exists():  # MkDocs reports a missing one
                return OUTSIDE.get(path, link[0])
            return sources.setdefault(path, f"source/{path.relative_to(ROOT).as_posix()}.md")

        return LINK.sub(target, page.read_text("utf-8"))

    for file in files.documentation_pages():
        file.content_string = relinked(DOCS / file.src_uri)
    for page, name in OUTSIDE.items():
        files.append(File.generated(config, name, content=relinked(page)))
    files.append(File.generated(config, "docstrings.md", content=_docstrings()))
    for path, name in sources.items():
        files.append(File.generated(config, name, content=_listing(path), inclusion=InclusionLevel.NOT_IN_NAV))
    return files


def _docstrings() -> str:
    names = [f"torch_trustnlp.{name}" for name in torch_trustnlp.__all__]
    return "# Docstrings\n\n" + "\n\n".join(f"::: {name}" for name in names)


def _listing(path: Path) -> str:
    """A file, or the Python files of a folder."""
    files = sorted(path.glob("[!_]*.py")) if path.is_dir() else [path]
    parts = [f'````{file.suffix[1:]} title="{file.name}"\n{file.read_text("utf-8")}````' for file in files]
    return f"---\nsearch:\n  exclude: true\n---\n# `{path.relative_to(ROOT).as_posix()}`\n\n" + "\n\n".join(parts)
