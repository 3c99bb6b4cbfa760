"""Behaviour in notebooks, threads and batch jobs, and with shared caches, file locks and BLAS."""

import errno
import fcntl
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import nbformat
import pytest
import threadpoolctl
from helpers import close
from nbclient import NotebookClient
from processes import run

import quimb_thermal as qth
from quimb_thermal.figures import lab
from quimb_thermal.figures.jobs import Sampling
from quimb_thermal.support import blas, machine
from quimb_thermal.support.threads import shared, team

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_a_notebook_still_plots_after_its_first_figure(monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    cells = [
        f"from quimb_thermal import figures\nfigures.draw({str(ROOT / 'figures/fig9.nc')!r});",
        "import matplotlib.pyplot as plt\nplt.plot([1, 2]);",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    outputs = NotebookClient(notebook, timeout=600).execute().cells[1].outputs
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 1


def overlapping(threads):
    """Cool on two threads, the first to start ending first. Return what BLAS was set to."""
    started, joined, left, inside = *(threading.Event() for _ in range(3)), set()

    def cool(reached, awaited):
        def on_step(*_):
            reached.set()
            assert awaited.wait(120)
            inside.update(threads())

        qth.purify(qth.xxz(4), 0.5, on_step=on_step)
        left.set()
        return threads()

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(cool, started, joined)
        assert started.wait(120)
        second = pool.submit(cool, joined, left)
        return inside, first.result(), second.result()


def test_overlapping_calls_hold_and_then_restore_the_blas_limit():
    def threads():
        return {lib.num_threads for lib in blas.libraries().lib_controllers}

    def limit(limits):  # on a thread that ends, so that threadpoolctl gives none the control
        with ThreadPoolExecutor(1) as pool:
            pool.submit(threadpoolctl.threadpool_limits, limits, "blas").result()

    before = max(threads())
    limit(2)
    try:
        inside, _, last = overlapping(threads)
        assert inside == {1} and last == threads() == {2}
    finally:
        limit(before)


def test_a_blas_with_a_limit_for_each_thread_is_restored_on_each(monkeypatch):
    class Library(threading.local):
        num_threads = 4

        def set_num_threads(self, threads):
            self.num_threads = threads

    library = Library()
    found = SimpleNamespace(lib_controllers=[library], limit=nullcontext)
    monkeypatch.setattr(blas, "libraries", lambda: found)
    assert overlapping(lambda: {library.num_threads}) == ({1}, {4}, {4})


PRODUCTS = """
import numba, numpy as np
from quimb_thermal.engine.native.jit import entry

def product(a, b):
    return a * b

theirs, ours = numba.njit(product), entry(lambda a, b: a * b)
z = np.random.default_rng(0).normal(size=(40, 2)) @ [1, 1j]
for function in ORDER:
    print([function(a, a.conjugate() + 1e-9) for a in z])
"""


@pytest.mark.slow
def test_our_kernels_and_a_users_keep_their_digits_whichever_compiles_first(tmp_path):
    first, second = (
        run(tmp_path, PRODUCTS.replace("ORDER", order), NUMBA_CACHE_DIR=tmp_path).stdout
        for order in ("ours, theirs", "theirs, ours")
    )
    assert first.splitlines() == second.splitlines()[::-1]


SUMS = """
import numpy as np
from quimb_thermal.engine.native.jit import entry, kernel

@kernel
def norm(z):
    total = 0j
    for x in z:
        total += x * x.conjugate() + x
    return total

rng, whole = np.random.default_rng(0), entry(lambda z: norm(z) / norm(z[1:]))
print([whole(rng.normal(size=(99, 2)) @ [1, 1j]) for _ in range(40)])
(compiled,) = (c.cell_contents for c in whole.__closure__)
print(any("linkonce" in line and "norm" in line and line.startswith("define")
          for code in compiled.inspect_llvm().values() for line in code.splitlines()))
"""


@pytest.mark.slow
def test_a_kernel_owns_its_parts_and_has_the_same_digits_from_the_cache(tmp_path):
    fresh, cached = (run(tmp_path, SUMS, NUMBA_CACHE_DIR=tmp_path) for _ in range(2))
    assert "compiling" in fresh.stderr and "compiling" not in cached.stderr
    assert fresh.stdout == cached.stdout and fresh.stdout.endswith("False\n")


WIDE_INTEGERS = """
import ctypes, os
import numba.extending

library, usual = ctypes.CDLL(os.environ["LIBRARY"]), numba.extending.get_cython_function_address

def address(module, name):
    if not module.startswith("scipy.linalg"):
        return usual(module, name)
    return ctypes.cast(getattr(library, f"scipy_{name}_64_"), ctypes.c_void_p).value

numba.extending.get_cython_function_address = address

import numpy as np
from quimb_thermal.engine.native import jit, lapack, simd

@jit.entry
def square_and_diagonalise(a, square, work):
    n, factor = len(a), (simd.address(a), len(a), lapack.PLAIN)
    lapack.gemm((n, n, n), 1.0, factor, factor, 0.0, simd.address(square), n)
    return lapack.eigh(n, simd.address(a), simd.address(work))

n, rng = 40, np.random.default_rng(0)
for imaginary in (0, 1j):
    a = rng.normal(size=(n, n)) + imaginary * rng.normal(size=(n, n))
    a += a.conj().T
    u, square, work = a.copy(), 0 * a, np.zeros(lapack.eigh_room(n), a.dtype)
    assert square_and_diagonalise(u, square, work)
    diagonal = np.diag(np.linalg.eigvalsh(a))
    print(abs(square - a @ a).max(), abs(u @ a @ u.conj().T - diagonal).max())
"""


def test_a_blas_with_64_bit_integers(tmp_path):
    """numpy's wheels carry one, which stands in for SciPy's."""
    paths = [pool["filepath"] for pool in threadpoolctl.threadpool_info()]
    wide = [path for path in paths if "scipy_openblas64_" in path]
    if not wide:
        pytest.skip("this numpy has no OpenBLAS with 64-bit integers")
    done = run(tmp_path, WIDE_INTEGERS, LIBRARY=wide[0], NUMBA_CACHE_DIR=tmp_path)
    close([float(error) for error in done.stdout.split()], [0] * 4, 1e-11)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_flock_a_run_warns_and_no_old_lock_bars_it(tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    (tmp_path / ".run.nc.lock").write_text("12345\nanother-host\n")
    monkeypatch.setattr(fcntl, "flock", refuse)
    with pytest.warns(UserWarning, match=f"gives no locks .{os.strerror(code)}"):
        state = qth.purify(qth.xxz(4), 1, checkpoint=tmp_path / "run.nc")
    assert state.log_z == qth.purify(qth.xxz(4), 1).log_z and (tmp_path / "run.nc").exists()


ORPHAN = """
import os, signal, sys
from quimb_thermal.files.checkpoint import open_checkpoint

with open_checkpoint(sys.argv[1], {"call": "test"}):
    if os.fork() == 0:
        print("forked", flush=True)
        sys.stdin.read()
        os._exit(0)
    os.kill(os.getpid(), signal.SIGKILL)
"""


def test_an_orphaned_worker_does_not_keep_the_lock(tmp_path):
    command, pipe = [sys.executable, "-c", ORPHAN, tmp_path / "run.nc"], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as parent:
        assert parent.stdout.readline() == "forked\n" and parent.wait(60) == -signal.SIGKILL
        with pytest.raises(ValueError, match="belongs to another run"):  # so it got the lock
            qth.purify(qth.xxz(4), 1, checkpoint=tmp_path / "run.nc")


@pytest.mark.parametrize(
    ("membership", "files", "cores", "memory"),
    [
        (
            "0::/job/step",
            {
                "job/cpu.max": "250000 100000",
                "job/step/cpu.max": "max 100000",
                "job/step/memory.max": "max",
                "job/step/memory.high": "5000",
                "job/step/memory.stat": "anon 1000\nfile 7",
            },
            3,
            4000,
        ),
        ("0::/", {"cpu.max": "1000 100000", "memory.max": "9", "memory.stat": "anon 2"}, 1, 7),
        (
            "3:cpu,cpuacct:/job\n2:memory:/job",
            {
                "cpu,cpuacct/cpu.cfs_quota_us": "-1",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
                "cpu,cpuacct/job/cpu.cfs_quota_us": "400000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
                "memory/job/memory.limit_in_bytes": "5000",
                "memory/job/memory.stat": "total_rss 2000",
            },
            4,
            3000,
        ),
        ("0::/", {"memory.max": "900", "memory.stat": "anon 200\nfile 90\nshmem 30"}, 64, 670),
        (
            "3:cpu,cpuacct:/job\n2:memory:/job",
            {
                "cpuacct,cpu/job/cpu.cfs_quota_us": "500000",
                "cpuacct,cpu/job/cpu.cfs_period_us": "100000",
                "memory/job/memory.limit_in_bytes": "5000",
                "memory/job/memory.stat": "shmem 1\ntotal_rss 2000\ntotal_shmem 700",
            },
            5,
            2300,
        ),
    ],
)
def test_limits_of_control_groups(tmp_path, monkeypatch, membership, files, cores, memory):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "MOUNT", tmp_path)
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (machine.cores(), machine.free_memory()) == (cores, memory)


@pytest.fixture
def large_machine(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(80), raising=False)
    monkeypatch.setattr(machine, "_cpu_quotas", list)


def threads_of_a_team(workers):
    def task(_):
        time.sleep(0.01)
        return threading.get_ident()

    with team(workers):
        return len(set(shared(task, range(20))))


@pytest.mark.usefixtures("large_machine")
@pytest.mark.parametrize(
    ("started", "ended", "parent", "ranks", "worker"),
    [
        (True, False, "spawner", 1, True),
        (True, False, "null", 4, True),
        (True, False, "null", 1, False),
        (False, False, None, None, False),
        (True, True, None, None, False),
    ],
)
def test_a_worker_of_mpi4py_takes_one_core(monkeypatch, started, ended, parent, ranks, worker):
    mpi = SimpleNamespace(Is_initialized=lambda: started, Is_finalized=lambda: ended)
    if parent:  # any other call aborts an MPI that is not running
        mpi.COMM_NULL, mpi.Comm = "null", SimpleNamespace(Get_parent=lambda: parent)
        mpi.COMM_WORLD = SimpleNamespace(Get_size=lambda: ranks)
    monkeypatch.setitem(sys.modules, "mpi4py.MPI", mpi)
    assert (threads_of_a_team(None) == 1) == worker and threads_of_a_team(2) == 2


@pytest.mark.parametrize(
    ("configs", "most"),
    [
        ([b"Haswell MAX_THREADS=128"], 128),
        ([b"MAX_THREADS=128", b"USE64BITINT MAX_THREADS=64"], 64),
        ([b"SINGLE_THREADED"], 49),
        ([], 500),
    ],
)
def test_each_openblas_limits_its_callers(monkeypatch, configs, most):
    found = [SimpleNamespace(internal_api="mkl")]
    for config in configs:
        dynlib = SimpleNamespace(openblas_get_config=lambda config=config: config)
        found.append(SimpleNamespace(internal_api="openblas", dynlib=dynlib))
    monkeypatch.setattr(blas, "libraries", lambda: SimpleNamespace(lib_controllers=found))
    assert (machine.threads_for(500), machine.threads_for(3)) == (most, 3)


@pytest.mark.usefixtures("large_machine")
@pytest.mark.parametrize("workers", [None, 200])
def test_no_call_starts_more_threads_than_the_wheels_openblas_allows(monkeypatch, workers):
    def recording(self, size, *rest):
        sizes.append(size)
        start(self, size, *rest)

    if not any("scipy_openblas" in pool["filepath"] for pool in threadpoolctl.threadpool_info()):
        pytest.skip("this BLAS is not that of the wheels")
    H, sizes, start = qth.xxz(2), [], ThreadPoolExecutor.__init__
    monkeypatch.setattr(ThreadPoolExecutor, "__init__", recording)
    threads_of_a_team(workers)
    assert sizes == [63]  # and the caller
    sizes.clear()
    qth.metts(H, 1, {}, samples=140, chains=70, burn_in=0, seed=0, workers=workers)
    assert max(sizes) == 64
    for count in (3, 70):
        sizes.clear()
        jobs = dict.fromkeys(range(count), Sampling(H, 1, {}, 1e-8, 1, 1, 0))
        assert len(lab.run_jobs(jobs, "", None, workers, None, False)) == count
        assert sum(sizes) == 64


BARS = """
import multiprocessing, threading
from quimb_thermal.support.machine import progress_bar

for wanted in (False, None, True):
    with progress_bar(wanted, 2, "work") as bar:
        bar.set_postfix_str("D=1", refresh=False)
        bar.update(2 - bar.n)
        bar.refresh()
print(threading.active_count(), multiprocessing.get_start_method(allow_none=True))
"""


def test_a_bar_starts_no_thread_and_leaves_the_start_method_open(tmp_path):
    done = run(tmp_path, BARS)
    assert done.stdout.split() == ["1", "None"] and "work: 100%" in done.stderr
