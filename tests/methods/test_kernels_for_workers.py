"""Before work goes to other processes, this one loads the kernels that they need, and no others."""

import pickle
import sys
from concurrent.futures import Executor, Future

import pytest
from helpers import exchange
from numba import typeof
from numba.core.dispatcher import Dispatcher

import quimb_thermal as qth
from quimb_thermal.figures.jobs import Cooling, FastCooling
from quimb_thermal.figures.lab import run_jobs

pytestmark = pytest.mark.filterwarnings("ignore::quimb_thermal.AccuracyWarning")
CHAIN, RING = qth.xxz(4), qth.xxz(qth.Lattice("chain", 4, cyclic=True))


class Remote(Executor):
    """Works at once, on a copy, and notes which signatures each side calls."""

    def __init__(self):
        self.here, self.there = set(), set()
        self.calls = self.here

    def submit(self, *task):
        function, *args = pickle.loads(pickle.dumps(task))
        future, self.calls = Future(), self.there
        future.set_result(function(*args))
        self.calls = self.here
        return future

    def watching(self, compiled):
        def call(*args):
            self.calls.add((compiled.__name__, *map(typeof, args)))
            return compiled(*args)

        return call


@pytest.fixture
def remote():
    assert qth.metts and qth.compare  # which imports every kernel
    modules = [m for name, m in sys.modules.items() if name.startswith("quimb_thermal.engine.")]
    entries = {f for m in modules for f in vars(m).values() if hasattr(f, "__wrapped__")}
    entries |= {f.__wrapped__ for f in entries}  # those that run in parts
    cells = [cell for f in entries for cell in getattr(f, "__closure__", None) or ()]
    kernels = [(c, c.cell_contents) for c in cells if isinstance(c.cell_contents, Dispatcher)]
    executor = Remote()
    for cell, compiled in kernels:
        cell.cell_contents = executor.watching(compiled)
    yield executor
    for cell, compiled in kernels:
        cell.cell_contents = compiled


@pytest.mark.parametrize(
    ("H", "observable", "options"),
    [
        (CHAIN, qth.Energy(), {}),
        (CHAIN, qth.Energy(), {"basis": "xz"}),
        (RING, qth.Energy(), {"basis": "xz"}),
        (RING, qth.Energy(), {"fixed": {"Sz": 0}}),
        (RING, qth.Energy(), {}),
        (CHAIN, qth.Driven(RING, qth.Local("Sz"), [0.1]), {"basis": "xz"}),
        (CHAIN, qth.Local([exchange(i, i + 1) for i in range(3)]), {}),
        (CHAIN, qth.Response("S-", "S+", [0.1]), {"fixed": {"Sz": 0}}),
    ],
)
@pytest.mark.slow
def test_metts_loads_what_its_chains_and_scouts_call(remote, H, observable, options):
    qth.metts(H, 0.1, {"x": observable}, samples=20, burn_in=0, seed=0, executor=remote, **options)
    assert remote.here == remote.there != set()


def test_a_large_state_loads_its_own_kernels(remote):
    H, keywords = qth.xxz(8, spin=1.5), {"samples": 1, "burn_in": 0, "eps": 1e-16}
    qth.metts(H, 1, {"E": qth.Energy()}, seed=0, executor=remote, **keywords)
    assert remote.here == remote.there
    assert {"_gated", "run"} <= {name for name, *_ in remote.there}


@pytest.mark.parametrize("H", [CHAIN, RING])
def test_compare_loads_those_of_its_purifications_too(remote, H):
    qth.compare(
        H, 0.5, qth.Energy(), eps_p=1e-6, eps_m=1e-6, seed=0, sets=1, burn_in=0, executor=remote
    )
    assert remote.here == remote.there != set()


def test_a_rehearsal_is_unseen(remote, capsys):
    def steps(**where):
        qth.metts(CHAIN, 1, {}, samples=2, burn_in=0, seed=0, on_step=print, **where)
        return capsys.readouterr().out.count("[")

    assert steps(executor=remote) == steps(workers=1) > 0


def test_a_finished_comparison_rehearses_nothing(remote, tmp_path):
    keywords = {"eps_p": 1e-6, "eps_m": 1e-6, "seed": 0, "sets": 1, "checkpoint": tmp_path / "c"}
    qth.compare(CHAIN, 0.5, qth.Energy(), workers=1, **keywords)
    remote.here.clear()
    qth.compare(CHAIN, 0.5, qth.Energy(), executor=remote, **keywords)
    assert not remote.here | remote.there


def test_the_figures_load_those_of_small_and_large_purifications(remote):
    large, response = qth.xxz(6, 0.9, spin=1), qth.Response("Sz", "Sz", [0.2])
    jobs = (
        Cooling(CHAIN, 1, qth.Correlator("S-", "S+"), 1e-8),
        FastCooling(large, 4, response, 1e-14),
    )
    for job in jobs:
        run_jobs({0: job}, "", None, None, remote, False)
    assert remote.here >= remote.there
    assert "_gated" in {name for name, *_ in remote.there}
