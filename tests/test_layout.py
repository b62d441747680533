"""The rules of docs/contributing.md that a reader of one file cannot check."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import torch_trustnlp

PACKAGE = Path(torch_trustnlp.__file__).parent
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
    if path.name != "__init__.py"
}
# From the top down. A room imports only from lower floors.
FLOORS = [
    "argmin_layer",
    "functional",
    "optimizer",
    "around",
    "run reporting",
    "solvers.handover",
    "solvers.selection solvers.iteration",
    "solvers.sqp solvers.network solvers.stochastic solvers.bundle solvers.paper",
    "solvers.shared",
    "solvers.interface solvers.subproblems",
    "solvers.radius",
    "kkt",
    "audit declarations",
    "problem regions",
    "closure",
    "linalg storage",
    "options result torch_internals",
]
FLOOR_OF = {room: floor for floor, rooms in enumerate(FLOORS) for room in rooms.split()}
OWNERS = {
    "counts": {"problem", "around"},
    "graph": {"audit"},
    "kernels": {"closure.effects"},
    "batching": {"problem.derivatives"},
    **dict.fromkeys(("notices", "support", "attempts"), ()),  # only through their methods
}


def room(module):
    return ".".join(module.split(".")[: 2 if module.startswith("solvers") else 1])


def imports(module):
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom):
            name = resolve_name("." * node.level + (node.module or ""), f"torch_trustnlp.{module}".rpartition(".")[0])
            if name.startswith("torch_trustnlp"):
                paths = [name, *(f"{name}.{alias.name}" for alias in node.names)]
                yield from TREES.keys() & {path.removeprefix("torch_trustnlp.") for path in paths}


def test_imports_point_downward():
    crossings = {(module, used) for module in TREES for used in imports(module) if room(used) != room(module)}
    assert ("run.advance", "solvers.iteration") in crossings
    assert {(module, used) for module, used in crossings if FLOOR_OF[room(used)] <= FLOOR_OF[room(module)]} == set()


def test_no_room_has_a_cycle():
    assert set(TopologicalSorter({module: set(imports(module)) for module in TREES}).static_order()) == set(TREES)


def test_the_loop_knows_no_solver():
    solvers = set(FLOORS[FLOOR_OF["solvers.sqp"]].split())
    loop = [module for module in TREES if room(module) in ("run", "solvers.iteration")]
    assert solvers & {room(used) for module in loop for used in imports(module)} == set()


def test_no_two_classes_share_a_name():
    names = Counter(node.name for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_private_names_of_other_libraries_are_in_one_file():
    def private(tree):
        names = [node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and not node.level:
                names += [*node.module.split("."), *(alias.name for alias in node.names)]
        return {name for name in names if re.match("_[^_]", name)} - own

    own = {"_replace", "_make", "_fields", "_asdict"}  # a named tuple's
    for node in (node for tree in TREES.values() for node in ast.walk(tree)):
        if isinstance(node, ast.FunctionDef):
            own.add(node.name)
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            own.add(getattr(node, "attr", None) or getattr(node, "id", None))
    assert {module for module, tree in TREES.items() if private(tree)} == {"torch_internals"}


@pytest.mark.parametrize(("part", "owners"), OWNERS.items())
def test_each_part_of_the_ledger_has_its_owner(part, owners):
    writers = {
        module
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if ast.unparse(node.value).endswith(f".{part}")
    }
    assert {module if module in owners else room(module) for module in writers} == set(owners)
