"""Cylinders and long times, by their symmetries: python benchmarks/symmetries.py [NAME ...]."""

import resource
import warnings
from collections.abc import Callable
from math import inf
from time import perf_counter, process_time
from typing import Any

import numpy as np
from choice import chosen
from timing import timed

import quimb_thermal as qth

warnings.simplefilter("ignore")


def model(name: str, columns: int, width: int = 4) -> Any:
    """Return the Heisenberg or the Hubbard model on a cylinder."""
    tube = qth.Lattice("square", (columns, width), cyclic=(False, True))
    return qth.xxz(tube) if name == "Heisenberg" else qth.hubbard(tube, U=10, mu=5)


def cooling(cap: int, workers: int) -> Callable[[], Any]:
    """Purify the 8×4 Heisenberg cylinder at β = 2."""
    return lambda: qth.purify(model("Heisenberg", 8), 2, max_bond=cap, workers=workers).log_z


def cores() -> None:
    """That cylinder on one core and on two."""
    for cap in (900, 2000):
        one, two = (timed(cooling, cap, n, cores=n, seconds=30) for n in (1, 2))
        ratio = one.seconds / two.seconds
        print(f"D = {cap}: {one.seconds:.3g} s, {two.seconds:.3g} s, {ratio:.2f}×", flush=True)


def _spreading(eps: float, seconds: float) -> np.ndarray:
    """Measure the infinite chain's response at β = 4, at each whole time that `seconds` allow."""

    def watch(*_: Any) -> None:
        if process_time() > deadline:
            raise MemoryError  # which returns the values so far

    deadline, state = process_time() + seconds, qth.purify(qth.xxz(inf), 4, eps=1e-9)
    zz = qth.Response("Sz", "Sz", np.arange(81), sites=range(-60, 61), eps=eps)
    try:
        return state.measure(zz, on_step=watch, workers=1).values
    except qth.OutOfMemory as error:
        return error.partial.dropna("time").values


def latest() -> None:
    """The time that a response reaches in ten minutes, and its error as far as a finer run goes."""
    finer, values = _spreading(1e-9, 60), _spreading(1e-8, 600)
    error = np.abs(values[: len(finer)] - finer).max()
    print(f"t = {len(values) - 1}; error {error:.1e} up to t = {len(finer) - 1}", flush=True)


def sampling(samples: int, cap: int, burn_in: int, basis: str) -> Callable[[], Any]:
    """Sample the 6×4 cylinder at β = 8. Gives E, its error bar and its autocorrelation time."""
    options = {"samples": samples, "burn_in": burn_in, "chains": 1, "seed": 1, "max_bond": cap}

    def work() -> Any:
        run = qth.metts(model("Heisenberg", 6), 8, {"E": qth.Energy()}, basis=basis, **options)
        return run.E.item(), run.E_err.item(), run.E_tau.item()

    return work


def axis() -> None:
    """METTS in two bases: the time of a sample at D = 100, and 150 samples at D = 24."""
    for basis in ("axis", "random"):
        wide = timed(sampling, 3, 100, 0, basis).seconds / 3
        seconds, _, (energy, error, tau) = timed(sampling, 150, 24, 5, basis)
        times = f"{wide:.2g} s and {seconds / 155:.2g} s a sample"
        print(f"{basis}: {times}; E = {energy:.4f} ± {error:.4f}, τ = {tau:.2g}", flush=True)


def _reach(name: str, shape: tuple[int, int], beta: float, cap: int) -> Any:
    """Cool a cylinder on all cores, and print what that took."""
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
    totals = []
    for columns in (4, 6):
        state = _reach("Hubbard", (columns, 4), 2, 1500)
        double = sum(qth.op("n_up", i) * qth.op("n_down", i) for i in range(4 * columns))
        totals.append([float(state.measure(seen)) for seen in (qth.Energy(), double)])
    energy, doubles = ((long - short) / 8 for short, long in zip(*totals, strict=True))
    # U (n↑ - ½)(n↓ - ½) has U/4 more than U n↑ n↓ - U n/2.
    print(f"for one site: E = {energy + 2.5:.4f}, double occupancy {doubles:.4f}", flush=True)


if __name__ == "__main__":
    for measurement in chosen(cores, latest, axis, wide, cold, hubbard):
        measurement()
