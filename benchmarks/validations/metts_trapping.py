"""How often METTS is wrong without a warning, and how often it warns without cause."""

import warnings
from collections.abc import Iterator
from typing import Any

import quimb_thermal as qth

from ..shared.command_line import run_chosen

SEEDS = range(40)
# A step of 0.25 saves time, and its Trotter error is far below the error bars.
RUN = {"samples": 200, "dt": 0.25, "workers": 1}
# The name, H, beta and the operator that is measured on site 0.
ORDERED = [
    ("ferromagnet", qth.xxz(6, 2.0, j=-1, hz=0.05), 8, "Sz"),
    ("Néel", qth.xxz(8, 6.0, hz=[0.2] + [0] * 7), 4, "Sz"),
    ("Ising", qth.ising(8, j=-1, hx=0.1, hz=0.015), 16, "Sz"),
]
# The reversed state has a weight of 1 to 3%, and a chain leaves it within a few steps.
RARE = [
    ("ferromagnet", qth.xxz(6, 2.1, j=-1, hz=0.08), 8, "Sz"),
    ("less anisotropic", qth.xxz(6, 1.7, j=-1, hz=0.1), 8, "Sz"),
    ("shorter", qth.xxz(4, 2.0, j=-1, hz=0.14), 8, "Sz"),
    ("Ising", qth.ising(6, j=-1, hx=0.2, hz=0.06), 10, "Sz"),
    ("no period", qth.ising(5, j=[-1, 1, -1, -1], hx=0.2, hz=[0.3, 0, 0, 0, 0]), 12, "Sz"),
]
HEALTHY = [
    ("Heisenberg", qth.xxz(8), 4, "Sz"),
    ("odd chain, cold", qth.xxz(5), 12, "Sz"),
    ("Ising paramagnet", qth.ising(8, hx=1), 2, "Sx"),
    ("ferromagnet, warm", qth.xxz(6, 2.0, j=-1, hz=0.05), 1, "Sz"),
    ("Hubbard", qth.hubbard(3, U=4, mu=2), 1, "n"),
    ("even chain, cold", qth.xxz(6), 12, "Sz"),
    ("nearly saturated", qth.xxz(6, hz=2.5), 4, "Sz"),
    ("ferromagnet in a strong field", qth.xxz(6, 2.0, j=-1, hz=0.5), 4, "Sz"),
]


def runs(H: Any, beta: float, op: str) -> Iterator[tuple[bool, bool]]:
    """Yield, for each seed, whether the mean is beyond four error bars and whether it warned."""
    observables = {"x": qth.Product({0: op})}
    exact = qth.exact.measure(H, beta, observables["x"])
    for seed in SEEDS:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            run = qth.metts(H, beta, observables, seed=seed, **RUN)
        warned = any(warning.category is qth.AccuracyWarning for warning in caught)
        yield bool(abs(run.x - exact) > 4 * run.x_err), warned


def report(cases: list[tuple[str, Any, float, str]]) -> None:
    """Print the counts of each case."""
    for name, *case in cases:
        found = list(runs(*case))
        print(
            f"{name}: of {len(found)} seeds {sum(wrong for wrong, _ in found)} wrong, "
            f"{sum(warned for _, warned in found)} warned, "
            f"{found.count((True, False))} wrong with no warning",
            flush=True,
        )


def ordered() -> None:
    """Chains that get trapped."""
    report(ORDERED)


def rare() -> None:
    """Chains that seldom visit an ordered state."""
    report(RARE)


def healthy() -> None:
    """Chains that mix."""
    report(HEALTHY)


if __name__ == "__main__":
    run_chosen(ordered, rare, healthy)
