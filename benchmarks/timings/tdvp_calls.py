"""The time, the peak memory and the energy of default calls under TDVP, on one core."""

import warnings
from collections.abc import Callable
from typing import Any

import quimb_thermal as qth

from ..shared.command_line import run_chosen
from ..shared.models import kitaev_gamma, on_cylinder
from ..shared.timing import timed

warnings.simplefilter("ignore")
COOLINGS = {  # what makes H, β and max_bond
    "Heisenberg, 8×4": (lambda: on_cylinder("Heisenberg", 8), 2, 900),
    "Hubbard, 3×4": (lambda: on_cylinder("Hubbard", 3, U=8, mu=2.5), 1, 1000),
    "Kitaev-Γ, 18 sites": (kitaev_gamma, 4, 128),
}


def cooling(name: str) -> Callable[[], Any]:
    """Purify a new Hamiltonian, so that finding its symmetry and its MPO is timed too."""
    model, beta, cap = COOLINGS[name]
    qth.purify(model(), beta / 10, max_bond=cap // 4, progbar=False)  # loads the kernels

    def work() -> Any:
        state = qth.purify(H, beta, max_bond=cap, progbar=False)
        return lambda: float(state.measure(qth.Energy()))

    H = model()
    return work


def coolings() -> None:
    """Three purifications under a cap."""
    for name in COOLINGS:
        seconds, peak, energy = timed(cooling, name, seconds=20)
        print(f"{name}: {seconds:.3g} s, {peak:.0f} MiB, E = {energy:.5f}", flush=True)


def sampling(sites: int, samples: int) -> Callable[[], Any]:
    """Sample a Heisenberg ring at β = 4. Gives E and its error bar."""
    H = qth.xxz(qth.Lattice("chain", sites, cyclic=True))

    def work() -> Any:
        chain = {"basis": "random", "chains": 1, "seed": 0, "progbar": False}
        run = qth.metts(H, 4, {"E": qth.Energy()}, samples=samples, **chain)
        return run.E.item(), run.E_err.item()

    return work


def rings() -> None:
    """METTS in random bases. The first runs last long enough for the sweeps to be compiled."""
    for sites, samples in ((12, 200), (20, 20)):
        seconds, _, (energy, error) = timed(sampling, sites, samples, seconds=90 * (sites == 12))
        print(f"{sites} spins: {seconds:.3g} s, E = {energy:.4f} ± {error:.4f}", flush=True)


if __name__ == "__main__":
    run_chosen(coolings, rings)
