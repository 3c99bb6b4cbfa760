"""Kernels on disk: who finds them, who compiles them, and what is said about it."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from processes import run

import quimb_thermal as qth
from quimb_thermal.engine.kernels import signatures
from quimb_thermal.engine.native import target
from quimb_thermal.engine.native.jit import KERNELS

KERNEL = """
import os, time
from quimb_thermal.engine.native import jit, target

def full(*_):
    raise OSError(28, "No space left on device")

def slowly(*args, usual=jit.Kernel.compiled):
    print("compiled")
    time.sleep(float(os.environ.get("PAUSE", 0)))
    return usual(*args)

jit.Kernel.compiled = slowly
if "FULL" in os.environ:
    os.replace = full

@jit.entry
def twice(x):
    return 2 * x

assert (twice(2), twice(0.25)) == (4, 0.5)
"""


def compilations(folder, cache="cache", **environment):
    environment |= {"NUMBA_CACHE_DIR": folder / cache, "XDG_CACHE_HOME": folder / "home"}
    done = run(folder, KERNEL, **environment)
    assert ("python -m quimb_thermal compile" in done.stderr) >= ("compiled" in done.stdout)
    return done.stdout.count("compiled")


def test_every_kernel_is_on_the_list():
    """That every signature is on it too is checked after each test, by conftest.py."""
    ours = {kernel for (module, _), kernel in KERNELS.items() if module.startswith("quimb_thermal")}
    assert {kernel for group in signatures() for kernel, _ in group} == ours


@pytest.mark.slow
def test_a_cache_serves_when_moved_but_not_for_another_processor_or_optimisation(tmp_path):
    assert compilations(tmp_path) == 2
    (tmp_path / "cache").rename(tmp_path / "moved")
    assert compilations(tmp_path, "moved") == 0
    assert compilations(tmp_path, "moved", NUMBA_OPT=0) == 2
    assert compilations(tmp_path, "moved", NUMBA_CPU_NAME="generic") == 2
    assert compilations(tmp_path, "moved") == 0


@pytest.mark.slow
def test_a_complete_build_for_a_family_serves_its_members(tmp_path):
    compilations(tmp_path, NUMBA_CPU_NAME="generic")
    (folder,) = (tmp_path / "cache" / "quimb_thermal").iterdir()
    (folder / target.COMPLETE).touch()
    own_is_better = (target.STORE / target.OWN.folder() / target.COMPLETE).exists()
    assert compilations(tmp_path) == 2 * own_is_better


@pytest.mark.slow
def test_a_faulty_cache_costs_only_a_compilation(tmp_path):
    done = run(tmp_path, KERNEL, NUMBA_CACHE_DIR=tmp_path / "cache", FULL=1)
    assert done.stderr.count("cannot keep the kernels") == 1
    assert compilations(tmp_path) == 2
    empty, flipped = tmp_path.rglob("twice-*")
    empty.write_bytes(b"")
    data = flipped.read_bytes()
    flipped.write_bytes(data[:500] + bytes([data[500] ^ 1]) + data[501:])
    assert compilations(tmp_path) == 2
    assert compilations(tmp_path) == 0


@pytest.mark.slow
def test_processes_that_start_together_compile_once_between_them(tmp_path):
    compilations(tmp_path, "first")  # which writes the script
    with ThreadPoolExecutor(3) as pool:
        assert sum(pool.map(lambda _: compilations(tmp_path, PAUSE=2), range(3))) == 2


def command(*args, folder=None, **environment):
    env = os.environ | {name: str(value) for name, value in environment.items()}
    return subprocess.run(
        [sys.executable, *args], env=env, cwd=folder, capture_output=True, text=True
    )


@pytest.mark.slow
def test_all_workers_number_the_kernels_alike():
    code = "from quimb_thermal.engine.kernels import signatures\n"
    code += "print([a for g in signatures() for _, a in g])"
    first, second = (command("-c", code, PYTHONHASHSEED=seed).stdout for seed in (1, 2))
    assert first == second != ""


def test_running_without_numba_is_refused():
    done = command("-m", "quimb_thermal", "compile", NUMBA_DISABLE_JIT=1)
    assert done.returncode and done.stderr.startswith("quimb_thermal: NUMBA_DISABLE_JIT is set")


FIRST_USE = """
import numpy as np
from numba.core import event

with event.install_recorder("numba:compile") as recorder:
    import quimb_thermal as qth
    ring = qth.xxz(qth.Lattice("chain", 6, cyclic=True))
    qth.purify(qth.xxz(6), 1).measure(qth.Response("Sz", "Sz", [0.5]))
    qth.metts(ring, 0.1, {"E": qth.Energy()}, samples=200, seed=0)
    print(round(qth.lowest_states(ring).energies.item(), 6), len(recorder.buffer))
"""


@pytest.mark.slow
def test_after_the_command_a_moved_install_compiles_nothing(tmp_path):
    assert command("-m", "quimb_thermal", "compile").returncode == 0
    copy = tmp_path / "quimb_thermal"
    shutil.copytree(Path(qth.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    if "NUMBA_CACHE_DIR" in os.environ:
        shutil.copytree(target.CACHES[0], copy / "kernels", dirs_exist_ok=True)
    done = command("-c", FIRST_USE, folder=tmp_path, NUMBA_CACHE_DIR=tmp_path / "empty")
    assert (done.stdout, done.stderr) == ("-2.802776 0\n", "")


QUIMBS = """
import numba, numpy as np
from quimb_thermal.support.quimb import qtn

count = qtn.decomp._compute_number_svals_to_keep_numba
factor = qtn.decomp._compute_svals_renorm_factor_numba
print(len(count.signatures), len(factor.signatures))
values = np.array([0.8, 0.6, 1e-9])
print(count(values, 1e-3, 1), round(numba.njit(lambda s: factor(s, 1, 2.0))(values), 9))
print(len(count.signatures), len(factor.signatures))
"""


@pytest.mark.slow
def test_quimbs_declared_signatures_are_compiled_on_their_first_use(tmp_path):
    assert run(tmp_path, QUIMBS).stdout.split() == ["0", "0", "2", "1.25", "2", "2"]
