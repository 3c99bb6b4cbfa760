"""The bulk from an infinite system, beside gates on merged sites and beside two finite lengths."""

import warnings
from collections.abc import Callable
from math import inf
from typing import Any

import numpy as np

import quimb_thermal as qth

from ..shared.command_line import run_chosen
from ..shared.models import columns_of, two_distances
from ..shared.timing import timed

warnings.simplefilter("ignore")
# E and χ of one site by QMC (validations/infinite_systems.py), for each width and β.
QMC = {(4, 2): (-0.62181, 0.07208), (3, 8): (-0.59856, 0.05142)}


def _bulk(width: int, beta: float, lengths: tuple[float, ...], cap: int) -> Callable[[], Any]:
    def work() -> np.ndarray:
        models = (qth.xxz(columns_of(width, length=length)) for length in lengths)
        tables = (qth.thermodynamics(H, [beta], max_bond=cap, progbar=False) for H in models)
        totals = [np.r_[table.energy, table.susceptibility] for table in tables]
        return totals[0] if inf in lengths else (totals[1] - totals[0]) / np.ptp(lengths) / width

    return work


def subtraction() -> None:
    """The errors of E and χ, and the time, at equal bond dimension."""
    pairs = {(4, 2): [(2, 4), (4, 6), (6, 8)], (3, 8): [(12, 16), (20, 24), (28, 32)]}
    for (width, beta), exact in QMC.items():
        for cap in (400, 900):
            for lengths in [(inf,), *pairs[width, beta]]:
                seconds, _, bulk = timed(_bulk, width, beta, lengths, cap)
                errors = "E {:+.1e}, χ {:+.1e}".format(*(bulk - exact))
                print(f"width {width}, D = {cap}, {lengths}: {errors}, {seconds:.1f} s", flush=True)


def _third_neighbours(integrator: str, cap: int) -> Callable[[], float]:
    options: Any = {"integrator": integrator, "max_bond": cap, "progbar": False}
    return lambda: float(qth.purify(two_distances(3), 2, **options).measure(qth.Energy()))


def merging() -> None:
    """S₀·S₁ + S₀·S₃ at β = 2, whose energy is -0.633847."""
    for integrator, cap in [("auto", 300), ("auto", 400), ("tebd", 300)]:
        seconds, _, energy = timed(_third_neighbours, integrator, cap, seconds=3)
        print(f"{integrator}, D = {cap}: {energy + 0.633847:+.1e}, {seconds:.2f} s", flush=True)


def _narrow(width: int, beta: float) -> Callable[[], float]:
    H = qth.xxz(columns_of(width))
    return lambda: float(qth.thermodynamics(H, [beta], progbar=False).energy[0])


def narrow() -> None:
    """Default calls on a chain and a two-leg ladder, which take gates."""
    for width, beta in [(1, 4), (1, 40), (2, 2), (2, 6)]:
        seconds, _, energy = timed(_narrow, width, beta, seconds=3)
        print(f"width {width}, β = {beta}: E = {energy:.8f}, {seconds:.3f} s", flush=True)


if __name__ == "__main__":
    run_chosen(subtraction, merging, narrow)
