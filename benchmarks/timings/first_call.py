"""The wait for kernels: with none on disk, after the command `compile`, and in a crowd.

Each measurement runs new processes on a fresh copy of the package, with empty caches.
"""

import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from time import perf_counter

from .. import ROOT
from ..shared.command_line import run_chosen

_PURIFY = "import quimb_thermal as qth; qth.purify(qth.xxz(32), 4).measure(qth.Energy())"
_README = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
_NEWCOMER = "\n".join(
    ["import matplotlib; matplotlib.use('agg')", *_README, "qth.lowest_states(H)"]
)


@contextmanager
def _fresh_copy() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        spec, built = find_spec("quimb_thermal"), shutil.ignore_patterns("__pycache__", "kernels")
        shutil.copytree(Path(spec.origin).parent, Path(folder, "quimb_thermal"), ignore=built)
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
        yield Path(folder)


def _run(
    folder: Path, *arguments: str, count: int = 1, cache: str = "cache"
) -> tuple[float, float]:
    """Return the seconds until `count` processes have ended, and their processor seconds."""
    environment = os.environ | {"NUMBA_CACHE_DIR": cache and str(folder / cache), "PYTHONPATH": ""}
    start, before = perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    command, quiet = [sys.executable, *arguments], {"stdout": subprocess.DEVNULL}
    running = [
        subprocess.Popen(command, cwd=folder, env=environment, **quiet) for _ in range(count)
    ]
    assert not any(process.wait() for process in running)
    return perf_counter() - start, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def newcomer() -> None:
    """The README's examples with a `lowest_states`, and one `purify`; each twice."""
    for name, code in {"examples": _NEWCOMER, "purify": _PURIFY}.items():
        with _fresh_copy() as folder:
            cold, warm = (_run(folder, "-c", code)[0] for _ in range(2))
        print(f"{name}: {cold:.1f} s at first, and then {warm:.1f} s", flush=True)


def after_the_command() -> None:
    """The command, and then the first `purify` of a user whose own cache is empty."""
    with _fresh_copy() as folder:
        print(f"compile: {_run(folder, '-m', 'quimb_thermal', 'compile', cache='')[0]:.0f} s")
        first, second = (_run(folder, "-c", _PURIFY)[0] for _ in range(2))
        print(f"purify: {first:.1f} s at first, and then {second:.1f} s")
        print(f"examples: {_run(folder, '-c', _NEWCOMER)[0]:.1f} s")


def crowd() -> None:
    """The processor time of compiling, for one process and for eight that start together."""
    for count in (1, 8):
        with _fresh_copy() as folder:
            cold, warm = (_run(folder, "-c", _PURIFY, count=count)[1] for _ in range(2))
        print(f"{count} at once: {cold - warm:.1f} s more than the {warm:.1f} s when warm")


if __name__ == "__main__":
    run_chosen(newcomer, after_the_command, crowd)
