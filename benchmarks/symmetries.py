"""What symmetries gain: python benchmarks/symmetries.py [NAME ...].

Rows against a release run version 0.2.0, which has U(1) charges alone, in a process of its own.
"""

import resource
import warnings
from collections.abc import Callable
from itertools import product
from math import inf
from time import perf_counter, process_time
from typing import Any

import defaults
import numpy as np
from choice import chosen
from defaults import race, report, run_side, trees
from timing import timed

RELEASE = "247f621"
SMALL = {"Sx": [(0, 1), (3, 4), (2, 7)], "Sy": [(1, 2), (4, 5)], "Sz": [(2, 3), (5, 0), (1, 6)]}


def _kitaev(columns: int, width: int = 3) -> dict[str, list[tuple[int, int]]]:
    """Return the three kinds of bond of a honeycomb cylinder."""
    cells = list(product(range(columns), range(width)))
    first = {cell: 2 * k for k, cell in enumerate(cells)}
    return {
        "Sx": [(first[x, y] + 1, first[x + 1, y]) for x, y in cells if x + 1 < columns],
        "Sy": [(first[x, y] + 1, first[x, (y + 1) % width]) for x, y in cells],
        "Sz": [(first[cell], first[cell] + 1) for cell in cells],
    }


def model(name: str, columns: int, width: int = 4) -> Any:
    """Return a Hamiltonian, from whichever tree this process imports."""
    import quimb_thermal as qth

    tube = qth.Lattice("square", (columns, width), cyclic=(False, True))
    if name in ("Kitaev", "small"):
        bonds = _kitaev(columns) if name == "Kitaev" else SMALL
        terms = sum(-qth.op(a, i) * qth.op(a, j) for a in bonds for i, j in bonds[a])
        return qth.Hamiltonian([qth.Site("spin")] * (6 * columns if name == "Kitaev" else 8), terms)
    return {
        "Heisenberg": lambda: qth.xxz(tube),
        "Ising": lambda: qth.ising(tube, j=-4, hx=6),
        "ladder": lambda: qth.xxz(qth.Lattice("square", (5, 2), cyclic=(True, False)), hz=0.8),
        "Hubbard": lambda: qth.hubbard(tube, U=10, mu=5),
    }[name]()


def cooling(name: str, columns: int, beta: float, keywords: dict[str, Any]) -> Callable[[], Any]:
    """Purify, with the search for symmetries timed too. Gives E, and the process's peak MiB."""
    import quimb_thermal as qth

    warnings.simplefilter("ignore")
    H = model(name, columns)

    def work() -> Any:
        state = qth.purify(H, beta, **keywords)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        return lambda: (float(state.measure(qth.Energy())), peak)

    return work


def _against_release(name: str, columns: int, beta: float, *caps: int | None) -> None:
    cells = []
    with trees(RELEASE) as pools:
        for pool, cap in zip(pools, caps, strict=True):
            pool.submit(run_side, cooling, "Heisenberg", 2, 0.3, {"max_bond": 200}).result()
            run = pool.submit(run_side, cooling, name, columns, beta, {"max_bond": cap})
            seconds, (energy, peak) = run.result()
            cells.append((seconds, f"{seconds:.3g} | {energy:.8f} | {peak:.0f}"))
    ratio = cells[0][0] / cells[1][0]
    print(f"| {name}, β = {beta:g} | {cells[0][1]} | {cells[1][1]} | {ratio:.3g}× |", flush=True)


def discrete() -> None:
    """Seconds, E and MiB of the release, and ours: two cylinders and two small, cold systems."""
    _against_release("Kitaev", 4, 8, 300, 300)
    _against_release("Ising", 6, 1, 300, 300)
    _against_release("small", 2, 300, None, None)
    _against_release("ladder", 2, 12.5, None, None)


def tube() -> None:
    """The same for the 8×4 Heisenberg cylinder, to E = -19.062. The release takes half an hour."""
    _against_release("Heisenberg", 8, 2, 1100, 900)


def cores() -> None:
    """That cylinder on one core and on two."""
    for cap in (900, 2000):
        one, two = (
            timed(cooling, "Heisenberg", 8, 2, {"max_bond": cap, "workers": n}, cores=n, seconds=30)
            for n in (1, 2)
        )
        ratio = one.seconds / two.seconds
        print(f"D = {cap}: {one.seconds:.3g} s, {two.seconds:.3g} s, {ratio:.2f}×", flush=True)


def chains() -> None:
    """Default calls of `purify` on chains, against the release."""
    for row in defaults.COOLINGS:
        name = f"{row[1]}, L = {row[0]}, β = {row[2]}"
        report(name, defaults.cooling, *row, reference=2e-13, release=RELEASE)


def spreading(last: int, eps: float = 1e-9, seconds: float = inf) -> Callable[[], Any]:
    """Measure the infinite chain's response at β = 4, at each whole time that `seconds` allow."""
    import quimb_thermal as qth

    def work() -> Any:
        def watch(*_: Any) -> None:
            if process_time() > deadline:
                raise MemoryError  # which returns the values so far

        deadline, state = process_time() + seconds, qth.purify(qth.xxz(inf), 4, eps=min(eps, 1e-9))
        zz = qth.Response("Sz", "Sz", np.arange(last + 1), sites=range(-60, 61), eps=eps)
        try:
            values = state.measure(zz, on_step=watch if seconds < inf else None)
        except qth.OutOfMemory as error:
            values = error.partial.dropna("time")
        return values.values[-1], values.values, int(values.max_bond.max())

    return work


def response() -> None:
    """That response up to t = 12, against the release."""
    report("infinite chain, t = 12", spreading, 12, reference=2e-11, release=RELEASE)


def latest() -> None:
    """The time that each side reaches in ten minutes, and its error as far as a finer run goes."""
    with trees(RELEASE) as pools:
        race(pools, spreading, 1)
        runs = [pool.submit(run_side, spreading, 80, 1e-8, 600).result()[1][1] for pool in pools]
        finer = pools[1].submit(run_side, spreading, 80, 1e-9, 60).result()[1][1]
    for values in runs:
        error = np.abs(values[: len(finer)] - finer[: len(values)]).max()
        print(f"t = {len(values) - 1}; error {error:.1e} up to t = {len(finer) - 1}", flush=True)


def sampling(samples: int, cap: int, burn_in: int, basis: str | None = None) -> Callable[[], Any]:
    """Sample the 6×4 cylinder at β = 8. Gives E, its error bar and its autocorrelation time."""
    import quimb_thermal as qth

    warnings.simplefilter("ignore")
    options = {"samples": samples, "burn_in": burn_in, "chains": 1, "seed": 1, "max_bond": cap}
    options |= {"basis": basis} if basis else {}

    def work() -> Any:
        run = qth.metts(model("Heisenberg", 6), 8, {"E": qth.Energy()}, **options)
        return run.E.item(), run.E_err.item(), run.E_tau.item()

    return work


def axis() -> None:
    """The time to an equal error bar: of a METTS at D = 100, times the variance found at D = 24."""
    with trees(RELEASE) as pools:
        for pool in pools:
            pool.submit(run_side, sampling, 1, 40, 0).result()
        seconds = [pool.submit(run_side, sampling, 3, 100, 0).result()[0] / 3 for pool in pools]
        runs = [
            pools[1].submit(run_side, sampling, 150, 24, 5, b).result()[1] for b in ("random", None)
        ]
    for time, (energy, error, tau) in zip(seconds, runs, strict=True):
        print(f"{time:.3g} s a sample; E = {energy:.4f} ± {error:.4f}, τ = {tau:.2g}")
    print(f"{seconds[0] / seconds[1] * (runs[0][1] / runs[1][1]) ** 2:.3g}×")


def _reach(name: str, shape: tuple[int, int], beta: float, cap: int) -> Any:
    """Cool a cylinder on all cores, and print what that took."""
    import quimb_thermal as qth

    warnings.simplefilter("ignore")
    start = perf_counter()
    state = qth.purify(model(name, *shape), beta, max_bond=cap, progbar=False)
    energy = float(state.measure(qth.Energy()))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    took = f"{perf_counter() - start:.0f} s, {peak:.1f} GiB"
    print(f"{name} {shape}, β = {beta:g}, D = {cap}: E = {energy:.4f}, {took}", flush=True)
    return state


def wide() -> None:
    """The 12×6 Heisenberg cylinder at β = 2, to set beside loop_qmc.py."""
    for cap in (750, 1500):
        _reach("Heisenberg", (12, 6), 2, cap)


def cold() -> None:
    """The 12×4 one at β = 10."""
    _reach("Heisenberg", (12, 4), 10, 1000)


def hubbard() -> None:
    """The bulk of the half-filled Hubbard cylinder at U = 10 and β = 2, from two lengths."""
    import quimb_thermal as qth

    for cap in (1500,):
        totals = []
        for columns in (4, 6):
            state = _reach("Hubbard", (columns, 4), 2, cap)
            double = sum(qth.op("n_up", i) * qth.op("n_down", i) for i in range(4 * columns))
            totals.append([float(state.measure(seen)) for seen in (qth.Energy(), double)])
        energy, doubles = ((long - short) / 8 for short, long in zip(*totals, strict=True))
        # U (n↑ - ½)(n↓ - ½) has U/4 more than U n↑ n↓ - U n/2.
        print(f"for one site: E = {energy + 2.5:.4f}, double occupancy {doubles:.4f}", flush=True)


if __name__ == "__main__":
    for measurement in chosen(
        discrete, tube, cores, chains, response, latest, axis, wide, cold, hubbard
    ):
        measurement()
