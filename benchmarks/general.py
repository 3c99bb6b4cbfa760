"""Hamiltonians beyond nearest neighbours: python benchmarks/general.py [NAME ...]."""

import warnings
from collections.abc import Callable
from time import perf_counter
from typing import Any

import general_peers as others
from choice import chosen
from timing import timed

import quimb_thermal as qth

warnings.filterwarnings("ignore", "max_bond|Steps of")
ENERGY = qth.Energy()


def tube(columns: int) -> qth.Hamiltonian:
    """Return the Heisenberg model on a square cylinder of width 4."""
    return qth.xxz(qth.Lattice("square", (columns, 4), cyclic=(False, True)))


def spins(bonds: others.Bonds) -> qth.Hamiltonian:
    """Return the Heisenberg model with these couplings."""
    return qth.xxz([bond[:2] for bond in bonds], j=[bond[2] for bond in bonds])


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

    start = qtn.MPS_product_state(list(others.metts_start()))
    qth.TDVP(start, H, imag=True).update_to(1e-4)
    tdvp = qth.TDVP(start, H, imag=True, **settings)
    mpo = qth.xxz(2).terms[0, 1]

    def work() -> Any:
        tdvp.update_to(beta / 2)
        terms = {bond[:2]: mpo for bond in others.cylinder(6)}
        return lambda: float(tdvp.pt.compute_local_expectation_canonical(terms).real)

    return work


def rows() -> dict[str, Any]:
    """Return the problems of `peers`."""
    ladder = qth.hubbard([bond[:2] for bond in others.LADDER], U=4, mu=2)
    return {  # H, its bonds, β, the energy, and our settings
        "j1j2": (spins(others.J1J2), others.J1J2, 8, -5.0969047958, (None, 56)),
        "cylinder": (tube(4), others.cylinder(4), 4, -10.0995896845, (None, 144)),
        "hubbard": (ladder, others.LADDER, 2, -19.6689833896, (None, 450)),
        "tube": (tube(8), others.cylinder(8), 2, -19.0646, (None, 900)),
        "metts": (tube(6), others.cylinder(6), 4, -15.4298, (1e-6, 100)),
    }


def our_row(row: str) -> Callable[[], Any]:
    """Return our side of one of `rows`."""
    H, _, beta, _, (eps, max_bond) = rows()[row]
    return (our_metts if row == "metts" else our_cooling)(H, beta, eps=eps, max_bond=max_bond)


def peers() -> None:
    """The time to an energy error a site, on one core, against block2 and TeNPy at their best."""
    heisenberg = {"block2": others.block2_heisenberg, "tenpy": others.tenpy_heisenberg}
    sides = {"hubbard": {"block2": others.block2_hubbard}, "metts": {"tenpy": others.tenpy_metts}}
    for (row, peer), settings in others.BEST.items():
        H, bonds, beta, energy, _ = rows()[row]
        start = [others.metts_start()] * (row == "metts")
        ours = timed(our_row, row)
        side = sides.get(row, heisenberg)[peer.split(",")[0]]
        theirs = timed(side, bonds, beta, *start, **settings)
        errors = [f"{abs(side.result - energy) / H.L:.1e}" for side in (ours, theirs)]
        print(
            f"| {row} | {peer} {settings.get('symmetry', '')} | {ours.seconds:.3g} | {errors[0]} "
            f"| {theirs.seconds:.3g} | {errors[1]} | {theirs.seconds / ours.seconds:.3g}× |",
            flush=True,
        )


def cases() -> None:
    """Larger systems with known answers, for one site: ours, and the reference."""
    inverse_square = [(j, i, (i - j) ** -2) for i in range(14) for j in range(i)]
    ring = qth.xxz(qth.Lattice("chain", 16, cyclic=True))
    for name, H, beta, settings, known in [
        ("1/r² chain", spins(inverse_square), 4, {}, {"energy": -5.1846275051 / 14}),
        (
            "ring",
            ring,
            1 / 0.3,
            {"max_bond": 400},
            {"energy": -0.406837803, "heat_capacity": 0.271822096, "susceptibility": 0.129372280},
        ),
        (
            "4×4",
            tube(4),
            4,
            {"max_bond": 600, "eps": 1e-10},
            {"energy": -10.0995896845 / 16, "log_z": 41.3404955023 / 16},
        ),
    ]:
        start = perf_counter()
        table = qth.thermodynamics(H, [beta], per_site=True, **settings).isel(beta=0)
        values = ", ".join(f"{key} {table[key]:.7f} ({value:.7f})" for key, value in known.items())
        print(f"{name}, D={table.max_bond:d}, {perf_counter() - start:.0f} s: {values}", flush=True)


if __name__ == "__main__":
    for measurement in chosen(peers, cases):
        measurement()
