"""The package's names load on first use, and are those that a type checker sees."""

import ast
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import quimb_thermal as qth


def test_each_name_is_the_one_that_type_checkers_import():
    nodes = ast.walk(ast.parse(Path(qth.__file__).read_text()))
    declared = {
        alias.name: getattr(import_module(f".{node.module or ''}", qth.__name__), alias.name)
        for node in nodes
        if isinstance(node, ast.ImportFrom) and node.level
        for alias in node.names
    }
    assert declared == {name: getattr(qth, name) for name in qth.__all__}
    assert not hasattr(qth, "np")


def test_load_needs_no_quimb():
    script = "import sys, quimb_thermal as qth; qth.load; sys.exit('quimb' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
