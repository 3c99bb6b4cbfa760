"""Our time for a ground state beside that of quimb, TeNPy and block2, on one core."""

import warnings
from collections.abc import Callable
from tempfile import mkdtemp
from typing import Any

import numpy as np
import quimb.tensor as qtn

import quimb_thermal as qth

from ..shared.command_line import run_chosen
from ..shared.lattice_sides import cylinder
from ..shared.models import on_cylinder
from ..shared.timing import timed

# The ground energies of the open chains of 100 sites, and of the 8×4 cylinder.
EXACT = {0.5: -44.1277398933, 1: -138.940086142, "cylinder": -21.194188}
Work = Callable[[], float]


def ours(spin: Any, start: bool = False, **options: Any) -> Work:
    """Search all sectors, or `start` from singlets on the rungs."""
    warnings.simplefilter("ignore")
    H = on_cylinder("Heisenberg", 8) if spin == "cylinder" else qth.xxz(100, spin=spin)
    qth.lowest_states(qth.xxz(4))
    if start:
        pair = [np.eye(2)[None], np.array([[0.0, 1], [-1, 0]])[:, None]]
        first, *others, last = pair * 16
        options["start"] = qtn.MatrixProductState([first[0], *others, last[:, 0]])
    return lambda: qth.lowest_states(H, **options).energies.item()


def by_quimb(spin: float, bonds: list[int]) -> Work:
    """Take one sweep at each of the `bonds`."""

    def work() -> float:
        dmrg = qtn.DMRG2(qtn.MPO_ham_heis(100, S=spin), bond_dims=bonds, cutoffs=1e-12)
        dmrg.solve(tol=0, max_sweeps=len(bonds))
        return float(dmrg.energy.real)

    return work


def by_tenpy(spin: float, bonds: list[int]) -> Work:
    """Take a sweep each way at each of the `bonds`, from the Néel state at Sᶻ = 0."""
    from tenpy import MPS, SpinChain, TwoSiteDMRGEngine

    chain = SpinChain({"L": 100, "S": spin, "bc_MPS": "finite", "conserve": "Sz"})

    def work() -> float:
        state = MPS.from_lat_product_state(chain.lat, [["up"], ["down"]])
        options = {"chi_list": dict(enumerate(bonds)), "trunc_params": {"svd_min": 1e-7}}
        options |= {"min_sweeps": len(bonds) - 1, "max_sweeps": len(bonds) - 1, "max_trunc_err": 1}
        return float(TwoSiteDMRGEngine(state, chain, options).run()[0])

    return work


def by_block2(_: str, bonds: list[int]) -> Work:
    """Take one sweep at each of the `bonds`, in multiplets, in the singlet sector."""
    from pyblock2.driver.core import DMRGDriver, SymmetryTypes

    driver = DMRGDriver(scratch=mkdtemp(), symm_type=SymmetryTypes.SU2, n_threads=1)
    driver.initialize_system(32, heis_twos=1)
    options = {"bond_dims": bonds, "n_sweeps": len(bonds), "noises": [0], "thrds": [1e-6]}

    def work() -> float:  # it builds its MPO, as our call does
        terms = driver.expr_builder()
        for i, j, _ in cylinder(8):
            terms.add_term("(T+T)0", [i, j], -(3**0.5) / 2)
        H = driver.get_mpo(terms.finalize(adjust_order=False))
        return driver.dmrg(H, driver.get_random_mps("KET", bond_dim=bonds[0]), **options)

    return work


def peers() -> None:
    """Seconds and the error of the energy: 1e-7 on chains, and 1e-4 a site on the cylinder."""
    for system, options, peer, sizes in [
        (0.5, {"eps": 4e-11}, by_quimb, [10, 20, 40, 60, 80, 80]),
        (0.5, {"eps": 4e-11}, by_tenpy, [10, 20, 40, 90]),
        (1, {"eps": 4e-12}, by_quimb, [10, 20, 40, 60, 95]),
        (1, {"eps": 4e-12}, by_tenpy, [10, 30, 100]),
        ("cylinder", {"max_bond": 64}, by_block2, [20, 20, 20]),
        ("cylinder", {"max_bond": 64, "start": True}, by_block2, [20, 20]),
        ("cylinder", {"max_bond": 200, "start": True}, by_block2, [20, 60, 60]),
    ]:
        sides = timed(ours, system, seconds=1, **options), timed(peer, system, sizes, seconds=1)
        cells = (f"{side.seconds:.3g} | {side.result - EXACT[system]:.1e}" for side in sides)
        ratio = sides[1].seconds / sides[0].seconds
        print(f"| {system} | {peer.__name__} | {' | '.join(cells)} | {ratio:.2g}× |", flush=True)


if __name__ == "__main__":
    run_chosen(peers)
