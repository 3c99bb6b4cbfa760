"""The time and the error bar of METTS on a cylinder, along an axis and in random bases."""

import warnings
from collections.abc import Callable
from typing import Any

import quimb_thermal as qth

from ..shared.command_line import run_chosen
from ..shared.models import on_cylinder
from ..shared.timing import timed

warnings.simplefilter("ignore")


def sampling(samples: int, cap: int, burn_in: int, basis: str) -> Callable[[], Any]:
    """Sample the 6×4 cylinder at β = 8. Gives E, its error bar and its autocorrelation time."""
    options = {"samples": samples, "burn_in": burn_in, "chains": 1, "seed": 1, "max_bond": cap}

    def work() -> Any:
        run = qth.metts(
            on_cylinder("Heisenberg", 6), 8, {"E": qth.Energy()}, basis=basis, **options
        )
        return run.E.item(), run.E_err.item(), run.E_tau.item()

    return work


def axis() -> None:
    """METTS in two bases: the time of a sample at D = 100, and 150 samples at D = 24."""
    for basis in ("axis", "random"):
        wide = timed(sampling, 3, 100, 0, basis).seconds / 3
        seconds, _, (energy, error, tau) = timed(sampling, 150, 24, 5, basis)
        times = f"{wide:.2g} s and {seconds / 155:.2g} s a sample"
        print(f"{basis}: {times}; E = {energy:.4f} ± {error:.4f}, τ = {tau:.2g}", flush=True)


if __name__ == "__main__":
    run_chosen(axis)
