"""The floor plan of docs/architecture.md holds."""

import ast
import re
from importlib import import_module
from importlib.util import resolve_name
from pathlib import Path

import pytest

import quimb_thermal as qth
from quimb_thermal import engine

ROOT = Path(qth.__file__).parent
FLOORS = "support models engine evolution observables files exact methods analysis figures"
LAYERS = ["native", "groups", "tensors", "operators", "symmetry", "tebd", "mps", "tdvp", "dmrg"]
MODULES = sorted(ROOT.glob("*/**/*.py"))


def test_every_module_is_on_a_floor():
    assert {path.name for path in ROOT.glob("*.py")} == {"__init__.py", "__main__.py"}
    assert {path.relative_to(ROOT).parts[0] for path in MODULES} == set(FLOORS.split())


def imports_in(folder):
    """Yield each module, the parts of the name that it imports from, and the names it takes."""
    for path in folder.rglob("*.py"):
        package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                target = resolve_name("." * node.level + (node.module or ""), package).split(".")
                yield path, target[1:], {alias.name for alias in node.names} - {"__version__"}


@pytest.mark.parametrize("floor", FLOORS.split())
def test_imports_point_down_and_take_no_private_names(floor):
    below = FLOORS.split()[: FLOORS.split().index(floor) + 1]
    for path, target, names in imports_in(ROOT / floor):
        assert not any(name.startswith("_") for name in names), path
        assert target[0] in below if target else floor == "figures" or not names, path


def test_every_module_of_the_engine_is_in_a_layer():
    found = {path.relative_to(ROOT / "engine").parts[0] for path in ROOT.glob("engine/**/*.py")}
    assert found == {"__init__.py", "building.py", "kernels.py", *LAYERS}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down_within_the_engine(layer):
    for path, (floor, *rest), _ in imports_in(ROOT / "engine" / layer):
        assert floor != "engine" or rest[0] in LAYERS[: LAYERS.index(layer) + 1], path


def test_the_engine_is_known_only_by_the_names_that_it_lists():
    for path in (path for path in MODULES if "engine" not in path.relative_to(ROOT).parts):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and "engine" in (node.module or ""):
                assert node.module == "engine", path
                assert {alias.name for alias in node.names} <= set(engine.__all__), path


def test_quimbs_networks_are_imported_in_one_place():
    found = [p for p in MODULES if re.search(r"^(from|import) quimb\.tensor", p.read_text(), re.M)]
    assert not found


def test_kernels_take_constants_only_from_files_that_the_caches_key_covers():
    def is_keyed(path):
        return any(word in path.read_text() for word in ("jit import", "numba"))

    for path, target, names in imports_in(ROOT / "engine"):
        source = ROOT.joinpath(*target).with_suffix(".py")
        values = (getattr(import_module(".".join([ROOT.name, *target])), n, None) for n in names)
        if "jit import" in path.read_text() and any(isinstance(v, int | float) for v in values):
            assert target[0] == "engine" and is_keyed(source), (path, names)
