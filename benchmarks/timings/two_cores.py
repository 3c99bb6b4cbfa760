"""How much faster one call is on two cores than on one."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import quimb_thermal as qth

from ..shared.command_line import run_chosen
from ..shared.models import on_cylinder
from ..shared.timing import timed

warnings.filterwarnings("ignore", "max_bond")
WORK = ("imaginary time", "real time", "TDVP", "a small state", "METTS")


def evolution(name: str, workers: int) -> Callable[[], int]:
    """Prepare a state of D ≥ 200, or a small one. The work evolves it and gives the bond."""
    if name == "METTS":
        run = partial(qth.metts, qth.xxz(32), 4, {}, samples=200, seed=0, workers=workers)
        return lambda: int(run().bond_size.max())
    if name == "real time":
        state, response = (
            qth.purify(qth.xxz(32), 8, symmetry="abelian"),
            qth.Response("Sz", "Sz", [2.0], eps=1e-12),
        )
        return lambda: int(state.measure(response, workers=workers).max_bond.max())
    tube = on_cylinder("Heisenberg", 4)
    H, beta, more, options = {
        "imaginary time": (qth.xxz(32, spin=1), 3.5, 0.7, {}),
        "TDVP": (tube, 0.5, 0.2, {"max_bond": 300, "eps": 1e-9}),
        "a small state": (qth.xxz(32), 0, 4, {}),
    }[name]
    state = qth.purify(H, beta, symmetry="abelian", **options)
    return lambda: int(state.cool(beta + more, workers=workers).bond_sizes().max())


def evolutions() -> None:
    """The speed-up of each kind of evolution."""
    for name in WORK:
        one, both = (timed(evolution, name, n, cores=2, seconds=3) for n in (1, 2))
        print(
            f"{name}, D={one.result}: {one.seconds:.3g} s, {one.seconds / both.seconds:.2f}×",
            flush=True,
        )


def cooling(cap: int | None, workers: int) -> Callable[[], Any]:
    """Purify the 8×4 Heisenberg cylinder at β = 2; or with no cap, the spin-1 chain at β = 4."""
    H, beta = (on_cylinder("Heisenberg", 8), 2) if cap else (qth.xxz(32, spin=1), 4)
    return lambda: qth.purify(H, beta, max_bond=cap, workers=workers, progbar=False).log_z


def whole_calls() -> None:
    """Whole calls on one core and on two, and what Amdahl's law makes of that on more."""
    for cap in (None, 900, 2000):
        one, two = (timed(cooling, cap, n, cores=n, seconds=12) for n in (1, 2))
        serial = 2 * two.seconds / one.seconds - 1  # which includes the cost of sharing
        limits = (f"{1 / (serial + (1 - serial) / n):.1f}× on {n}" for n in (2, 16, 64))
        times = f"{one.seconds:.3g} s, {two.seconds:.3g} s"
        print(f"D = {cap}: {times}; serial {serial:.0%}; {', '.join(limits)}", flush=True)


if __name__ == "__main__":
    run_chosen(evolutions, whole_calls)
