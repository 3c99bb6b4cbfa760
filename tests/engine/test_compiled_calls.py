"""No compiled call crashes at a Ctrl-C, leaks memory, or disturbs other people's numba code."""

import gc
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from math import inf
from typing import NamedTuple

import numpy as np
import pytest
from helpers import exchange
from numba.core.runtime import _nrt_python, rtsys
from processes import (
    ctrl_c_works,  # noqa: F401
    run,
)

import quimb_thermal as qth
from quimb_thermal.engine.native.generators import addresses_of, generator_at
from quimb_thermal.engine.native.jit import KERNELS, entry
from quimb_thermal.engine.operators import flat
from quimb_thermal.support.threads import shared, team

pytestmark = pytest.mark.filterwarnings("ignore::quimb_thermal.AccuracyWarning")
CALL = entry(lambda: None).__code__  # the Python function through which every entry is called


def workload():
    chain, ring = qth.xxz(6, 0.7), qth.xxz(qth.Lattice("chain", 6, cyclic=True))
    state = qth.purify(chain, 1)
    state.measure(qth.Response("Sz", "Sz", [0.2]))
    state.measure(qth.Local([exchange(i, i + 1) for i in range(5)]))
    qth.purify(ring, 1).measure(qth.Energy())
    qth.purify(qth.xxz(inf), 0.5).measure(qth.Response("Sz", "Sz", [0.1], sites=[0]))
    qth.purify(qth.xxz(inf), 0.5).measure(qth.Energy())
    qth.purify(qth.xxz(6, 0.9, spin=1), 2, eps=1e-14, workers=1).measure(qth.Energy())
    sampling = {"samples": 2, "burn_in": 0, "basis": "xz", "seed": 0, "workers": 1}
    qth.metts(chain, 1, {"E": qth.Energy()}, **sampling)
    qth.lowest_states(chain, 2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(flat, "LARGE", 0)  # so that Python makes each call of a sweep
        qth.lowest_states(qth.xxz(4), 2, fixed={"Sz": 0})
        qth.purify(ring, 0.1)


@contextmanager
def without_collections():
    gc.collect()
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def test_no_entry_runs_python_code_in_which_a_signal_could_be_handled():
    def watch(frame, event, _):
        if event == "call" and frame.f_code is CALL:
            reached.add(frame.f_locals["compiled"].py_func)
        elif event == "call" and frame.f_back and frame.f_back.f_code is CALL:
            inside.add((frame.f_back.f_locals["compiled"].__name__, frame.f_code.co_name))

    workload()
    reached, inside = set(), set()
    with without_collections():  # JAX adds Python code to each
        sys.setprofile(watch)
        threading.setprofile(watch)
        try:
            workload()
        finally:
            sys.setprofile(None)
            threading.setprofile(None)
    ours = (kernel for (module, _), kernel in KERNELS.items() if module.startswith("quimb_thermal"))
    entries = {kernel.function for kernel in ours}
    assert reached == entries, "the workload must call every entry"
    assert not inside


def test_all_that_the_entries_allocate_is_freed():
    workload()  # which fills the caches
    _nrt_python.memsys_enable_stats()
    try:
        counts = []
        for _ in range(2):
            workload()
            gc.collect()
            counts.append(rtsys.get_allocation_stats())
    finally:
        _nrt_python.memsys_disable_stats()
    before, after = counts
    assert after.alloc - before.alloc == after.free - before.free > 0


class Pair(NamedTuple):
    first: float
    second: float


@pytest.mark.filterwarnings("ignore::numba.NumbaPendingDeprecationWarning")  # of the list
@pytest.mark.parametrize(
    ("function", "argument"),
    [
        (lambda x: [(x, Pair(x, x))], 1.0),
        (lambda pair: pair[0].random(), (np.random.default_rng(0), 1)),
        (lambda numbers: len(numbers), [1.0]),
        (lambda records: records[0], np.zeros(1, [("x", float)])),
    ],
)
def test_an_entry_whose_values_python_would_convert_is_refused(function, argument):
    with pytest.raises(TypeError, match="a Ctrl-C could crash Python"):
        entry(function)(argument)


def test_compiled_code_draws_from_a_generator_as_python_does():
    ours, numpys = (np.random.default_rng(3) for _ in range(2))
    draw = entry(lambda addresses: generator_at(addresses).standard_normal(999))
    assert (draw(addresses_of(ours)) == numpys.standard_normal(999)).all()
    assert ours.random() == numpys.random()


STRESS = """
import signal, time, warnings
import numpy as np
import quimb_thermal as qth
from quimb_thermal.support.interruption import watching_ctrl_c

warnings.simplefilter("ignore")
chain, ring = qth.xxz(16, 0.7), qth.xxz(qth.Lattice("chain", 8, cyclic=True))
state, energy = qth.purify(chain, 1), {"E": qth.Energy()}
calls = [
    lambda: qth.purify(chain, 1).log_z,
    lambda: qth.purify(ring, 0.5).log_z,
    lambda: state.measure(qth.Correlator("Sz", "Sz")).values,
    lambda: qth.metts(chain, 1, energy, samples=4, burn_in=0, seed=0, workers=1).E.values,
    lambda: qth.lowest_states(qth.xxz(8), 2).energies,
]
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGALRM, lambda *_: signal.raise_signal(signal.SIGINT))
for call in calls:
    expected = call()
    for delay in np.geomspace(1e-3, 0.1, 10):
        try:
            with watching_ctrl_c():  # also between the calls
                signal.setitimer(signal.ITIMER_REAL, delay)
                while signal.getitimer(signal.ITIMER_REAL)[0]:
                    call()
                time.sleep(9)  # if the signal is yet to arrive
        except KeyboardInterrupt:
            print("stopped")
    assert np.array_equal(call(), expected)
"""


@pytest.mark.slow
def test_real_signals_stop_every_method_and_leave_it_working(tmp_path):
    assert run(tmp_path, STRESS).stdout.split() == ["stopped"] * 50


@pytest.mark.parametrize("replaced", [False, True])
def test_a_ctrl_c_that_other_code_drops_or_replaces_still_stops_a_run(replaced):
    def on_step(time, *_):
        times.append(time)
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        if replaced:
            raise TypeError

    times = []
    with pytest.raises(KeyboardInterrupt):
        qth.purify(qth.xxz(4), 2, dt=0.1, on_step=on_step)
    assert len(times) == 1 and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert qth.purify(qth.xxz(4), 2).beta == 2


def test_a_programs_own_handler_is_left_alone():
    pressed = []
    signal.signal(signal.SIGINT, handler := lambda *_: pressed.append(1))
    qth.purify(qth.xxz(4), 1, dt=0.1, on_step=lambda *_: signal.raise_signal(signal.SIGINT))
    assert len(pressed) == 5 and signal.getsignal(signal.SIGINT) is handler


FORKED = """
import os, signal
from quimb_thermal.support.interruption import watching_ctrl_c

signal.signal(signal.SIGINT, signal.default_int_handler)
with watching_ctrl_c():
    if os.fork():
        os.wait()
    print(signal.getsignal(signal.SIGINT) is signal.default_int_handler)
"""


def test_a_forked_worker_has_the_default_handler(tmp_path):
    assert run(tmp_path, FORKED).stdout.split() == ["True", "False"]


def test_ctrl_c_waits_until_the_pools_locks_are_free(monkeypatch):
    def submit(*args):
        signal.raise_signal(signal.SIGINT)
        futures.append(usual(*args))
        return futures[-1]

    futures, usual = [], ThreadPoolExecutor.submit
    monkeypatch.setattr(ThreadPoolExecutor, "submit", submit)
    with pytest.raises(KeyboardInterrupt), team(2):
        shared(abs, range(4))
    assert [future.done() for future in futures] == [True]


WHILE_COMPILING = """
import signal
import numpy as np
from numba.core.codegen import JITCodeLibrary
from quimb_thermal.engine.native.jit import allocating, entry

# LLVM calls this for each piece of code that it is to compile or load.
usual, armed = JITCodeLibrary._object_getbuffer_hook, False

def hook(module):
    if armed:
        signal.raise_signal(signal.SIGINT)
    return usual(module)

JITCodeLibrary._object_getbuffer_hook = hook
signal.signal(signal.SIGINT, signal.default_int_handler)

@allocating
def ones(n):
    return np.ones(n)

@allocating
def doubled(x):
    return 2 * x

@entry
def twos(n):
    return doubled(ones(n))

try:
    armed = True
    twos(2)
except KeyboardInterrupt:
    armed = False
    print("stopped with", len(twos.__closure__[0].cell_contents.signatures))
print(twos(2), signal.getsignal(signal.SIGINT).__name__)
"""


def test_ctrl_c_while_a_kernel_is_compiled_or_loaded(tmp_path):
    for finished in (0, 1):  # a compilation is cut short, and a load from the cache is not
        done = run(tmp_path, WHILE_COMPILING, NUMBA_CACHE_DIR=tmp_path)
        assert done.stdout == f"stopped with {finished}\n[2. 2.] default_int_handler\n"
        assert "Exception ignored" not in done.stderr


OTHERS = """
import numba, numpy as np
from concurrent.futures import ThreadPoolExecutor
from numba.core import event
from numba.core.registry import cpu_target
from numba.experimental import jitclass

def shared():
    context = cpu_target.target_context
    listeners = {kind: len(found) for kind, found in event._registered.items() if found}
    return listeners, id(context.cached_internal_func), context.get_python_api

@numba.njit
def with_python(x):
    with numba.objmode(y="float64"):
        y = float(str(x))
    return y

@numba.jit(forceobj=True, looplift=True)
def lifted(n):
    total = len(repr(n))
    for k in range(n):
        total += k
    return total

@numba.njit(parallel=True)
def slopes(x):
    return numba.stencil(lambda a: a[0] - a[-1])(x)

@jitclass([("x", numba.float64)])
class Box:
    def __init__(self, x):
        self.x = x

def running_sum(x, out):
    out[0] = x[0] + x[1]

def theirs():
    ufunc = numba.vectorize(["f8(f8)"])(lambda x: x + 1)
    gufunc = numba.guvectorize(["(f8[:], f8[:])"], "(n)->()")(running_sum)
    callback, x = numba.cfunc("f8(f8)")(lambda x: x + 1).ctypes, np.array([0.0, 6.0])
    listed = numba.njit(lambda numbers: numbers[0])  # which none of our entries may take
    results = with_python(1.0), lifted(2), ufunc(2.0), callback(3.0), Box(5.0).x, gufunc(x)
    return *results, slopes(x)[1] + 1, listed([8])

before = shared()
from quimb_thermal.engine.native import generators, jit, lapack, panel, structs

with ThreadPoolExecutor(1) as pool:
    future, ours = pool.submit(theirs), jit.entry(lambda z: np.exp(z * z))
    for dtype in "fdFD":
        assert ours(np.zeros(1, dtype)) == 1
    print(*map(int, future.result()), shared() == before)
"""


@pytest.mark.slow
def test_other_peoples_code_compiles_beside_ours(tmp_path):
    done = run(tmp_path, OTHERS, NUMBA_CACHE_DIR=tmp_path)
    assert done.stdout == "1 2 3 4 5 6 7 8 True\n"
