"""Our time beyond nearest neighbours beside that of block2 and TeNPy, at equal error."""

import warnings
from collections.abc import Callable
from typing import Any

import quimb_thermal as qth

from ..shared import lattice_sides as sides
from ..shared.command_line import run_chosen
from ..shared.models import on_cylinder, spins
from ..shared.timing import timed

warnings.filterwarnings("ignore", "max_bond|Steps of")
ENERGY = qth.Energy()


def our_cooling(H: Any, beta: float, **settings: Any) -> Callable[[], Any]:
    """Cool a purification. As for the peers, building the MPO is not timed."""
    hot = qth.purify(H, 0, **settings)
    hot.cool(0.01)

    def work() -> Any:
        state = hot.cool(beta)
        return lambda: float(state.measure(ENERGY))

    return work


def our_metts(H: Any, beta: float, **settings: Any) -> Callable[[], Any]:
    """Make the METTS of the peer's product state."""
    import quimb.tensor as qtn

    start = qtn.MPS_product_state(list(sides.metts_start()))
    qth.TDVP(start, H, imag=True).update_to(1e-4)
    tdvp = qth.TDVP(start, H, imag=True, **settings)
    mpo = qth.xxz(2).terms[0, 1]

    def work() -> Any:
        tdvp.update_to(beta / 2)
        terms = {bond[:2]: mpo for bond in sides.cylinder(6)}
        return lambda: float(tdvp.pt.compute_local_expectation_canonical(terms).real)

    return work


def rows() -> dict[str, Any]:
    """Return the problems of `peers`."""
    ladder = qth.hubbard([bond[:2] for bond in sides.LADDER], U=4, mu=2)
    tubes = {n: (on_cylinder("Heisenberg", n), sides.cylinder(n)) for n in (4, 6, 8)}
    return {  # H, its bonds, β, the energy, and our settings
        "j1j2": (spins(sides.J1J2), sides.J1J2, 8, -5.0969047958, (None, 56)),
        "cylinder": (*tubes[4], 4, -10.0995896845, (None, 144)),
        "hubbard": (ladder, sides.LADDER, 2, sides.HUBBARD_ENERGY, (None, 450)),
        "tube": (*tubes[8], 2, -19.0646, (None, 900)),
        "metts": (*tubes[6], 4, sides.METTS_ENERGY, (1e-6, 100)),
    }


def our_row(row: str) -> Callable[[], Any]:
    """Return our side of one of `rows`."""
    H, _, beta, _, (eps, max_bond) = rows()[row]
    return (our_metts if row == "metts" else our_cooling)(H, beta, eps=eps, max_bond=max_bond)


def peers() -> None:
    """The time to an energy error a site, on one core, against block2 and TeNPy at their best."""
    heisenberg = {"block2": sides.block2_heisenberg, "tenpy": sides.tenpy_heisenberg}
    special = {"hubbard": {"block2": sides.block2_hubbard}, "metts": {"tenpy": sides.tenpy_metts}}
    for (row, peer), settings in sides.BEST.items():
        H, bonds, beta, energy, _ = rows()[row]
        start = [sides.metts_start()] * (row == "metts")
        ours = timed(our_row, row)
        side = special.get(row, heisenberg)[peer.split(",")[0]]
        theirs = timed(side, bonds, beta, *start, **settings)
        errors = [f"{abs(side.result - energy) / H.L:.1e}" for side in (ours, theirs)]
        print(
            f"| {row} | {peer} {settings.get('symmetry', '')} | {ours.seconds:.3g} | {errors[0]} "
            f"| {theirs.seconds:.3g} | {errors[1]} | {theirs.seconds / ours.seconds:.3g}× |",
            flush=True,
        )


if __name__ == "__main__":
    run_chosen(peers)
