"""Default calls on one core.

Errors are against a threshold 50 or more times lower.
"""

from collections.abc import Callable
from math import inf
from typing import Any

import numpy as np

import quimb_thermal as qth

from ..shared.command_line import run_chosen
from ..shared.timing import timed

CHAINS = [
    (qth.xxz(32), 16),
    (qth.xxz(32, spin=1), 4),
    (qth.xxz(8, spin=2.5), 1),
    (qth.hubbard(16, U=4, mu=2), 4),
    (qth.ising(64, hx=0.5), 16),
]


def cooling(row: int, eps: float | None = None) -> Callable[[], Any]:
    """Purify one of `CHAINS`. Gives a correlator and the largest bond."""
    H, beta = CHAINS[row]
    pair = qth.Correlator(*(("cdag_up", "c_up") if H.L == 16 else ("Sz", "Sz")))

    def work() -> Any:
        state = qth.purify(H, beta, eps=eps)
        return lambda: (state.measure(pair).values, state.bond_sizes().max())

    return work


def table(L: float, eps: float | None = None) -> Callable[[], Any]:
    """Tabulate 100 temperatures of the Heisenberg chain. Gives C and χ, and the largest bond."""

    def work() -> Any:
        betas = 1 / np.linspace(2, 0.1, 100)
        result = qth.thermodynamics(qth.xxz(L), betas, per_site=True, eps=eps)
        return np.r_[result.heat_capacity, result.susceptibility], int(result.max_bond.max())

    return work


def response(last: int, eps: float = 1e-9) -> Callable[[], Any]:
    """Measure ⟨Sᶻ(t)Sᶻ⟩ of the infinite Heisenberg chain at β = 4, at each whole time."""

    def work() -> Any:
        zz = qth.Response("Sz", "Sz", np.arange(last + 1), sites=range(-60, 61))
        values = qth.purify(qth.xxz(inf), 4, eps=eps).measure(zz)
        return values.values, int(values.max_bond.max())

    return work


def report(name: str, side: Any, argument: Any, reference: float) -> None:
    """Print the seconds, the error against the threshold `reference`, and the bond."""
    seconds, _, (values, bond) = timed(side, argument)
    error = np.abs(values - timed(side, argument, reference, cores=2, seconds=0).result[0]).max()
    print(f"| {name} | {seconds:.2g} | {error:.0e} | {bond} |", flush=True)


def purifications() -> None:
    """`purify` on some chains."""
    for row, (H, beta) in enumerate(CHAINS):
        report(f"{H}, β = {beta}", cooling, row, 2e-13)


def tables() -> None:
    """`thermodynamics` of a finite and of an infinite chain."""
    for L in (32, inf):
        report(f"C and χ, L = {L}", table, L, 1e-15)


def responses() -> None:
    """A response of the infinite chain up to t = 12."""
    report("t = 12", response, 12, 2e-11)


if __name__ == "__main__":
    run_chosen(purifications, tables, responses)
