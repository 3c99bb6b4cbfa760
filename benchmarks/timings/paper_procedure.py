"""Time and memory of the paper's hardest states, of long chains, and of checkpoints.

Every measurement runs in a new process.
"""

import resource
import tempfile
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter
from typing import Any

import quimb_thermal as qth

from ..shared.command_line import chosen

PAIR = ("S-", "S+")
purify, sample = (partial(method, integrator="paper") for method in (qth.purify, qth.metts))


def _seconds(work: Callable[[], Any]) -> float:
    start = perf_counter()
    work()
    return perf_counter() - start


def length() -> None:
    """Time and memory against L, each relative to the shortest chain."""

    def purification(L: int) -> None:
        purify(qth.xxz(L), 4, eps=1e-10).measure(qth.Correlator(*PAIR))

    def metts(L: int) -> None:
        sample(qth.xxz(L), 4, {}, samples=8, chains=1, burn_in=0, eps=1e-6, seed=0)

    for method in (purification, metts):
        method(4)
        for L in (128, 320, 640, 1280):
            seconds = min(_seconds(partial(method, L)) for _ in range(2))
            tracemalloc.start()
            method(L)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            print(
                f"{method.__name__} L={L}: {1e3 * seconds / L:.2f} ms and {peak / L / 1024:.1f} "
                "KiB a site"
            )


def _hard(H: Any, published: int) -> None:
    purify(qth.xxz(4), 1)
    start = perf_counter()
    state = purify(H, 16, eps=1e-12, dt=0.125)
    seconds, peak = perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(
        f"{H}: D={state.bond_sizes().max()} (paper {published}), {seconds:.0f} s, "
        f"{peak / 1024:.0f} MiB"
    )


def heisenberg() -> None:
    """The paper's hardest spin state."""
    _hard(qth.xxz(128), 204)


def bosons() -> None:
    """The paper's hardest boson state."""
    _hard(qth.bose_hubbard(32, J=0.25, mu=0.5), 187)


def checkpoints() -> None:
    """The time that checkpoints add."""
    state = purify(qth.xxz(32), 4)
    state.measure(qth.Response(*PAIR, [0.1]))  # which loads the complex kernels
    runs = {
        "metts": partial(
            sample, qth.xxz(32), 4, {"pm": qth.Correlator(*PAIR)}, samples=480, seed=0
        ),
        "purify": partial(purify, qth.xxz(32), 16),
        "response": partial(state.measure, qth.Response(*PAIR, [1, 2, 2.5])),
    }
    for name, run in runs.items():
        with tempfile.TemporaryDirectory() as folder:
            plain, saving = _seconds(run), _seconds(partial(run, checkpoint=Path(folder, "run.nc")))
        print(f"{name}: {plain:.1f} s, and {saving / plain - 1:+.1%} with a checkpoint")


if __name__ == "__main__":
    for measurement in chosen(length, checkpoints, heisenberg, bosons):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            pool.submit(measurement).result()
