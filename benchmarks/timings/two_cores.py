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


def cooling(cap: int, workers: int) -> Callable[[], Any]:
    """Purify the 8×4 Heisenberg cylinder at β = 2."""
    return lambda: qth.purify(on_cylinder("Heisenberg", 8), 2, max_bond=cap, workers=workers).log_z


def cylinder() -> None:
    """The 8×4 Heisenberg cylinder on one core and on two."""
    for cap in (900, 2000):
        one, two = (timed(cooling, cap, n, cores=n, seconds=30) for n in (1, 2))
        ratio = one.seconds / two.seconds
        print(f"D = {cap}: {one.seconds:.3g} s, {two.seconds:.3g} s, {ratio:.2f}×", flush=True)


if __name__ == "__main__":
    run_chosen(evolutions, cylinder)
