"""Time quimb_thermal beside quimb and TeNPy: python benchmarks/peers.py [ROW ...] [--search].

Each side runs in a process of its own, on one core, after a warm-up on a short chain.
"""

import argparse
import os
import resource
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import sides

Side = tuple[Any, ...]  # a function of `sides`, and its arguments


class Row(NamedTuple):
    """One comparison. The sides' results may differ by `tolerance`."""

    work: str
    ours: Side
    peer: Side
    target: float
    tolerance: float


def _cooling(work: str, target: float, *arguments: Any) -> Row:
    # The two codes order their gates differently, so their second-order Trotter errors differ.
    ours, peer = (sides.our_cooling, *arguments), (sides.tenpy_cooling, *arguments)
    return Row(work, ours, peer, target, 5e-4 * arguments[0])


def _metts(eps: float, target: float) -> Row:
    ours, peer = (sides.our_metts, 32, eps), (sides.quimb_metts, 32, eps)
    return Row(f"one METTS, eps={eps:g}; quimb", ours, peer, target, 32 * eps**0.5)


XX = (32, "xx", 4.0)
ROWS = [
    _metts(1e-6, 250),
    _metts(1e-10, 50),
    _cooling("purification, β=4; TeNPy", 10, 32, "heisenberg", 4.0, 1e-12, 0.125, 2),
    _cooling("purification, β=16; TeNPy", 5, 32, "heisenberg", 16.0, 1e-12, 0.125, 2),
    _cooling("purification, Bose-Hubbard; TeNPy", 15, 12, "bosons", 4.0, 1e-10, 0.125, 2),
    Row(
        "energy to 1e-7 a site; TeNPy",
        (sides.our_cooling, *XX, 1e-13, 2 / 6, 4),
        (sides.tenpy_cooling, *XX, 1e-13, 2 / 6, 4),
        25,
        32 * 2e-7,
    ),
    Row(
        "response, scheme A; TeNPy",
        (sides.our_response, 32, 1e-10),
        (sides.tenpy_response, 32, 1e-10),
        4,
        1e-3,
    ),
    Row(
        "METTS on two cores; one core",
        (sides.our_chains, 32, 2),
        (sides.our_chains, 32, 1),
        1.8,
        0.0,
    ),
]


def _time(side: Side) -> tuple[float, float, Any]:
    function, L, *arguments = side
    if function is not sides.our_chains and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    function(4, *arguments)()
    work, times = function(L, *arguments), []
    while sum(times) < 20 and len(times) < (3 if sum(times) > 2 else 50):
        start = perf_counter()
        result = work()
        times.append(perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return float(np.median(times)), peak, result() if callable(result) else result


def run(side: Side) -> tuple[float, float, Any]:
    """Return the median seconds, the process's peak MiB, and the result."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_time, side).result()


def xx_energy() -> float:
    """Return the exact energy of the accuracy row."""
    modes = np.cos(np.pi * np.arange(1, XX[0] + 1) / (XX[0] + 1))
    return float(np.sum(modes / (1 + np.exp(XX[2] * modes))))


def search() -> None:
    """List, for each side and step, the loosest threshold that reaches 1e-7 a site."""
    for function in (sides.our_cooling, sides.tenpy_cooling):
        for order, steps in [(4, 5), (4, 6), (4, 8), (4, 10), (4, 13), (2, 400)]:
            for eps in (1e-12, 1e-13, 1e-14, 1e-15, 1e-16, 1e-18)[5 * (order == 2) :]:
                work, start = function(*XX, eps, 2 / steps, order), perf_counter()
                energy = work()
                seconds, error = perf_counter() - start, abs(energy() - xx_energy()) / XX[0]
                if error < 1e-7:
                    break
            print(
                f"{function.__name__} order={order} steps={steps} eps={eps:g}: {error:.1e} in "
                f"{seconds:.3g} s",
                flush=True,
            )


def main() -> None:
    """Print the table, and fail if two sides disagree."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", type=int, help=f"1 to {len(ROWS)}; by default all")
    parser.add_argument("--search", action="store_true", help="look for the best settings of row 6")
    options = parser.parse_args()
    if options.search:
        return search()
    print(
        "| work; peer | ours, s | peer, s | ratio | target | ours, MiB | peer, MiB | difference |"
    )
    print("|---" * 8 + "|")
    for number in options.rows or range(1, len(ROWS) + 1):
        row = ROWS[number - 1]
        (ours, our_peak, a), (peer, peer_peak, b) = run(row.ours), run(row.peer)
        difference = np.abs(a - b).max()
        print(
            f"| {row.work} | {ours:.3g} | {peer:.3g} | {peer / ours:.3g}× | {row.target:g}× "
            f"| {our_peak:.0f} | {peer_peak:.0f} | {difference:.0e} |",
            flush=True,
        )
        if not difference <= row.tolerance:
            raise SystemExit(f"The sides disagree by more than {row.tolerance:g}.")
        if row.ours[1:4] == XX and max(abs(a - xx_energy()), abs(b - xx_energy())) > 1e-7 * XX[0]:
            raise SystemExit("A side misses the accuracy; run --search.")
    return None


if __name__ == "__main__":
    main()
