"""How long the first call takes, which compiles the kernels, and a later one, which loads them."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import quimb_thermal as qth

from ..shared.command_line import run_chosen

_FIRST_RESULT = """
import sys, time
import quimb.tensor
start = time.perf_counter()
import quimb_thermal as qth
tube = qth.Lattice("square", (4, 4), cyclic=(False, True))
H = qth.xxz(tube if sys.argv[1] == "cylinder" else 32)
qth.lowest_states(H) if sys.argv[1] == "lowest" else qth.purify(H, 1, max_bond=200)
print(f"{sys.argv[1]}: {time.perf_counter() - start:.1f} s")
"""


def start() -> None:
    """The first call ever and a later one, from a copy of the package that cannot hold a cache."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "quimb_thermal")
        shutil.copytree(
            Path(qth.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__")
        )
        # A file in the cache folder's place stops even the superuser from writing there.
        for package in copy.rglob("__init__.py"):
            package.with_name("__pycache__").touch()
        for model in ("chain", "chain", "cylinder", "cylinder", "lowest"):
            environment = os.environ | {"XDG_CACHE_HOME": str(Path(folder, model))}
            command = [sys.executable, "-W", "ignore", "-c", _FIRST_RESULT, model]
            subprocess.run(command, cwd=folder, env=environment, check=True)


if __name__ == "__main__":
    run_chosen(start)
