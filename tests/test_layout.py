"""The floor plan of docs/architecture.md holds."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import quimb_thermal as qth
from quimb_thermal import engine

ROOT = Path(qth.__file__).parent
FLOORS = "support models engine evolution observables files exact methods analysis figures"
MODULES = sorted(ROOT.glob("*/**/*.py"))


def test_every_module_is_on_a_floor():
    assert [path.name for path in ROOT.glob("*.py")] == ["__init__.py"]
    assert {path.relative_to(ROOT).parts[0] for path in MODULES} == set(FLOORS.split())


@pytest.mark.parametrize("floor", FLOORS.split())
def test_imports_point_down_and_take_no_private_names(floor):
    below = FLOORS.split()[: FLOORS.split().index(floor) + 1]
    for path in (ROOT / floor).rglob("*.py"):
        package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                target = resolve_name("." * node.level + (node.module or ""), package).split(".")
                names = {alias.name for alias in node.names} - {"__version__"}
                assert not any(name.startswith("_") for name in names), path
                assert target[1] in below if target[1:] else floor == "figures" or not names, path


def test_the_engine_is_known_only_by_the_names_that_it_lists():
    for path in (path for path in MODULES if "engine" not in path.relative_to(ROOT).parts):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and "engine" in (node.module or ""):
                assert node.module == "engine", path
                assert {alias.name for alias in node.names} <= set(engine.__all__), path
