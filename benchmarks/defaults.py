"""The defaults beside the first release's, on one core: python benchmarks/defaults.py [NAME ...].

The two take turns, and each keeps its least time. Errors are against this tree at a threshold 100
or more times lower. Set RELEASED to a checkout, to save compiling it or to race another release.
"""

import os
import subprocess
import sys
import tarfile
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from io import BytesIO
from itertools import islice
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import numpy as np
from choice import chosen

RELEASE, ROOT = "9132a59", Path(__file__).parents[1]


def _enter(tree: str) -> None:
    sys.path.insert(0, tree)
    warnings.simplefilter("ignore")
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])


@contextmanager
def trees(release: str = RELEASE) -> Iterator[list[ProcessPoolExecutor]]:
    """Give a process for the release, and one for this tree."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with ExitStack() as stack:
        if not (released := os.environ.get("RELEASED")):
            released = stack.enter_context(TemporaryDirectory())
            archive = subprocess.check_output(
                ["git", "archive", release, "quimb_thermal"], cwd=ROOT
            )
            stack.enter_context(tarfile.open(fileobj=BytesIO(archive))).extractall(
                released, filter="data"
            )
        yield [
            stack.enter_context(ProcessPoolExecutor(1, get_context("spawn"), _enter, (tree,)))
            for tree in (released, str(ROOT))
        ]


def run_side(side: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    """Set a side up, and return the seconds of its work and its result."""
    work, start = side(*args), perf_counter()
    result = work()
    return perf_counter() - start, result() if callable(result) else result


def race(pools: list[ProcessPoolExecutor], side: Any, L: int, *args: Any) -> list[Any]:
    """Return the least seconds of each tree, with its result."""
    runs: list[list[Any]] = [[], []]
    for pool in pools:
        pool.submit(run_side, side, min(L, 6), *args).result()
    for _ in range(40):
        for pool, own in zip(pools, runs, strict=True):
            if sum(run[0] for run in own) < 8:
                own.append(pool.submit(run_side, side, L, *args).result())
    return [min(own, key=lambda run: run[0]) for own in runs]


def _model(name: str, L: int) -> tuple[Any, Any]:
    import quimb_thermal as qth

    H = {
        "Heisenberg": lambda: qth.xxz(L),
        "spin 1": lambda: qth.xxz(L, spin=1),
        "spin 5/2": lambda: qth.xxz(L if L == 8 else 2, spin=2.5),
        "Hubbard": lambda: qth.hubbard(L if L > 6 else 4, U=4, mu=2),
        "Ising": lambda: qth.ising(L, hx=0.5),
    }[name]()
    return H, qth.Correlator(*(("cdag_up", "c_up") if name == "Hubbard" else ("Sz", "Sz")))


def cooling(L: int, name: str, beta: float, eps: float | None = None) -> Callable[[], Any]:
    """Purify. Gives the energy a site, a correlator and the largest bond."""
    import quimb_thermal as qth

    H, pair = _model(name, L)

    def work() -> Any:
        state = qth.purify(H, beta, eps=eps)
        energy = qth.Energy()
        return lambda: (
            state.measure(energy).values / H.L,
            state.measure(pair).values,
            state.bond_sizes().max(),
        )

    return work


def table(L: int, eps: float | None = None) -> Callable[[], Any]:
    """Tabulate 100 temperatures. Gives E, then C and χ, and the largest bond."""
    import quimb_thermal as qth

    def work() -> Any:
        result = qth.thermodynamics(
            qth.xxz(L), 1 / np.linspace(2, 0.1, 100), per_site=True, eps=eps
        )
        return (
            result.energy.values,
            np.r_[result.heat_capacity, result.susceptibility],
            int(result.max_bond.max()),
        )

    return work


def response(L: int, count: int, eps: float = 1e-9) -> Callable[[], Any]:
    """Measure all sites at `count` times up to t = 4. Gives the last, all, and the largest bond."""
    import quimb_thermal as qth

    state = qth.purify(qth.xxz(L), 4, eps=eps)

    def work() -> Any:
        values = state.measure(qth.Response("Sz", "Sz", np.linspace(4, 0, count)))
        return values.values[0], values.values, int(values.max_bond.max())

    return work


@cache
def _infidelity(L: int, beta: float, seed: int) -> float:
    import quimb_thermal as qth

    H = qth.xxz(L)
    ours, exact = (
        next(islice(qth.typical_states(H, beta, seed=seed, **settings), 1))
        for settings in ({}, {"eps": 1e-14, "dt": 0.1})
    )
    overlap = np.ones((1, 1))
    for a, b in zip(ours.arrays, exact.arrays, strict=True):
        a, b = (x if x.ndim == 3 else x[None] if overlap.size == 1 else x[:, None] for x in (a, b))
        overlap = np.einsum("ab,acs,bds->cd", overlap, a.conj(), b, optimize=("greedy", 10**9))
    return 1 - abs(overlap.item()) ** 2


def sampling(L: int, beta: float) -> Callable[[], Any]:
    """Draw 20 samples. Gives the infidelity of the first METTS of four chains, and their bond."""
    import quimb_thermal as qth

    H = qth.xxz(L)

    def work() -> Any:
        run = qth.metts(H, beta, {"E": qth.Energy()}, samples=20, burn_in=0, seed=0, workers=1)
        return lambda: (
            np.mean([_infidelity(L, beta, seed) for seed in range(4)]),
            0.0,
            int(run.bond_size.max()),
        )

    return work


def estimating(L: int, eps: float | None = None) -> Callable[[], Any]:
    """Estimate the energy of spins 1 to 1e-3. Gives it, and its error bar."""
    import quimb_thermal as qth

    def work() -> Any:
        answer = qth.estimate(qth.xxz(L, spin=1), 4, {"E": qth.Energy()}, tol=1e-3, seed=0)
        return float(answer.E), float(answer.E_err), 0

    return work


def report(name: str, side: Any, *args: Any, reference: Any = None, release: str = RELEASE) -> None:
    """Print a row: the seconds, the errors against the threshold `reference`, and the bonds."""
    with trees(release) as pools:
        (before, old), (now, new) = race(pools, side, *args)
        exact = (
            pools[1].submit(run_side, side, *args, reference).result()[1] if reference else (0, 0)
        )
    errors = (
        f"{np.abs(old[k] - exact[k]).max():.2g} → {np.abs(new[k] - exact[k]).max():.2g}"
        for k in (0, 1)
    )
    cells = name, f"{before:.3g}", f"{now:.3g}", f"{before / now:.1f}×", *errors
    print(f"| {' | '.join(cells)} | {old[2]} → {new[2]} |", flush=True)


COOLINGS = [
    (32, "Heisenberg", 16),
    (32, "spin 1", 4),
    (16, "Hubbard", 4),
    (8, "spin 5/2", 1),
    (64, "Ising", 16),
]


def purifications() -> None:
    """Default calls of `purify`."""
    for row in COOLINGS:
        report(f"{row[1]}, L = {row[0]}, β = {row[2]}", cooling, *row, reference=2e-13)


def tools() -> None:
    """Default calls of `thermodynamics`, `metts`, `Response` and `estimate`."""
    report("thermodynamics", table, 32, reference=1e-15)
    for beta in (4, 16):
        report(f"metts, β = {beta}", sampling, 32, beta)
    report("estimate", estimating, 32)
    report("Response at t = 4", response, 64, 1, reference=1e-11)
    report("Response at 17 times", response, 64, 17, reference=1e-11)


def times() -> None:
    """The time alone, of every row here and of our sides in peers.py and general.py."""
    from general import our_row, rows
    from peers import ROWS

    sides = [*(row.ours for row in ROWS[:-1]), *((our_row, 0, row) for row in rows())]
    sides += [(cooling, *row) for row in COOLINGS] + [(table, 32), (estimating, 32)]
    sides += [(sampling, 32, 4), (sampling, 32, 16), (response, 64, 1), (response, 64, 17)]
    with trees() as pools:
        for side, *args in sides:
            (before, _), (now, _) = race(pools, side, *args)
            print(f"{side.__name__}{args}: {before:.3g} s, now {now / before:.3f}×", flush=True)


if __name__ == "__main__":
    for measurement in chosen(purifications, tools, times):
        measurement()
