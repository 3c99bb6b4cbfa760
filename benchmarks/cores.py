"""One purification on several cores: python benchmarks/cores.py [NAME ...]."""

import heapq
import warnings
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any
from unittest.mock import patch

from choice import chosen
from timing import timed

import quimb_thermal as qth

warnings.filterwarnings("ignore", "max_bond")
WORK = ("imaginary time", "real time", "TDVP", "a small state")


def evolution(name: str, workers: int) -> Callable[[], int]:
    """Prepare a state of D ≥ 200, or a small one. The work evolves it and gives the bond."""
    if name == "real time":
        state, response = qth.purify(qth.xxz(32), 8), qth.Response("Sz", "Sz", [2.0], eps=1e-12)
        return lambda: int(state.measure(response, workers=workers).max_bond.max())
    tube = qth.xxz(qth.Lattice("square", (4, 4), cyclic=(False, True)))
    H, beta, more, options = {
        "imaginary time": (qth.xxz(32, spin=1), 3.5, 0.7, {}),
        "TDVP": (tube, 0.5, 0.2, {"max_bond": 300, "eps": 1e-9}),
        "a small state": (qth.xxz(32), 0, 4, {}),
    }[name]
    state = qth.purify(H, beta, **options)
    return lambda: int(state.cool(beta + more, workers=workers).bond_sizes().max())


def two() -> None:
    """The speed-up on two cores."""
    for name in WORK:
        one, both = (timed(evolution, name, n, cores=2, seconds=3) for n in (1, 2))
        print(
            f"{name}, D={one.result}: {one.seconds:.3g} s, {one.seconds / both.seconds:.2f}×",
            flush=True,
        )


def _saved(seconds: list[float], cores: int) -> float:
    """Return the time that goes when each free core takes the next task."""
    loads = [0.0] * cores
    for each in seconds:
        heapq.heapreplace(loads, loads[0] + each)
    return sum(seconds) - max(loads)


def tasks() -> None:
    """The speed-up on 16 cores that the measured tasks allow, if no core hinders another."""
    rounds: list[list[float]] = []

    def measured(function: Callable[[Any], Any], parts: Sequence[Any]) -> list[Any]:
        results, seconds = [], []
        for part in parts:
            start = perf_counter()
            results.append(function(part))
            seconds.append(perf_counter() - start)
        rounds.append(seconds)
        return results

    for name in WORK[:3]:
        work = evolution(name, 1)
        rounds.clear()
        with (
            patch("quimb_thermal.engine.brickwork.shared", measured),
            patch("quimb_thermal.engine.tdvp.environments.shared", measured),
        ):
            start = perf_counter()
            work()
            total = perf_counter() - start
        shared, count = sum(map(sum, rounds)), sum(map(len, rounds))
        print(
            f"{name}: {shared / total:.0%} in tasks of {1e3 * shared / count:.2g} ms, "
            f"{count / len(rounds):.0f} at a time; "
            f"{total / (total - sum(_saved(own, 16) for own in rounds)):.1f}× on 16 cores",
            flush=True,
        )


if __name__ == "__main__":
    for measurement in chosen(two, tasks):
        measurement()
