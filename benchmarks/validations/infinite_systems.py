"""Infinite ladders, cylinders and long terms, against free fermions and quantum Monte Carlo."""

from math import inf
from time import perf_counter
from typing import Any

import numpy as np
from scipy.special import expit

import quimb_thermal as qth

from ..shared.command_line import run_chosen
from ..shared.models import columns_of, two_distances
from .cylinders_by_qmc import BINS, binned

# The β of each wide system, and the seconds that any system gets.
BETAS, SECONDS = np.array([0.25, 0.5, 0.75, 1, 1.25, 1.5, 2, 2.5, 3]), 120


def _qmc(bonds: list[tuple[int, int]], beta: float, sweeps: int) -> list[tuple[float, float]]:
    """Return E and χ of one site, each with its standard error."""
    bins = binned(np.array(bonds), beta, sweeps) / [np.max(bonds) + 1, 1]
    return list(zip(bins.mean(axis=0), bins.std(axis=0, ddof=1) / BINS**0.5, strict=True))


def _torus(columns: int, width: int) -> list[tuple[int, int]]:
    sites = range(columns * width)
    around = [(i, i - i % width + (i + 1) % width) for i in sites if width > 3 or (i + 1) % width]
    return around + [(i, (i + width) % len(sites)) for i in sites]


def _compare(name: str, H: Any, beta: float, references: list[tuple[float, float]]) -> None:
    start = perf_counter()
    limits = {"tol": 1e-3, "max_time": SECONDS, "workers": 1}
    row = qth.thermodynamics(H, [beta], progbar=False, **limits).squeeze()
    print(f"{name}, β = {beta:g}: {perf_counter() - start:.1f} s, D = {int(row.max_bond)}")
    for key, (value, error) in zip(("energy", "susceptibility"), references, strict=True):
        ours = f"{row[key]:.6f} ± {row[f'{key}_err']:.1e}"
        print(f"  {key} = {ours}, reference {value:.6f} ± {error:.1e}", flush=True)


def fermions() -> None:
    """Free fermions on three legs, and with hops over 7 sites, at tol=1e-3."""
    k = 2 * np.pi * (np.arange(4000) + 0.5) / 4000
    hops = -qth.op("cdag", 0) * (qth.op("c", 1) + 0.5 * qth.op("c", 7))
    far = qth.Hamiltonian([qth.Site("fermion")], hops + hops.H, infinite=True)
    legs = np.add.outer(-2 * np.cos(k), [-(2**0.5), 0, 2**0.5]) - 0.5
    for name, H, energies in [
        ("three legs", qth.spinless_fermions(columns_of(3), mu=0.5), legs),
        ("hops over 7 sites", far, -2 * np.cos(k) - np.cos(7 * k)),
    ]:
        f = expit(-energies)
        _compare(name, H, 1, [((energies * f).mean(), 0), ((f * (1 - f)).mean(), 0)])


def spins() -> None:
    """Heisenberg antiferromagnets at tol=1e-3, beside loop QMC on rings."""
    rings = {r: [(i, (i + k) % 120) for i in range(120) for k in (1, r)] for r in (3, 5)}
    for name, H, bonds, beta in [
        ("S₀·S₁ + S₀·S₃", two_distances(3), rings[3], 2),
        ("three legs", qth.xxz(columns_of(3)), _torus(40, 3), 8),
        ("width 4", qth.xxz(columns_of(4)), _torus(24, 4), 2),
        ("S₀·S₁ + S₀·S₅", two_distances(5), rings[5], 2),
    ]:
        _compare(name, H, beta, _qmc(bonds, float(beta), 48_000_000 // beta**2))


def _reach(H: Any, betas: np.ndarray, **ensemble: Any) -> None:
    table = qth.thermodynamics(H, betas, max_time=SECONDS, progbar=False, **ensemble)
    names = [key + end for key in ("heat_capacity", "susceptibility") for end in ("", "_err")]
    print(table[names].to_dataframe().to_string(), f"\nasymptotic: {table.asymptotic}", flush=True)


def square() -> None:
    """C and χ of the square cylinder of width 6 after two minutes, and χ by QMC."""
    _reach(qth.xxz(columns_of(6)), BETAS[:7])
    for beta in BETAS[:7]:
        print(f"QMC at β = {beta:g}: χ =", *_qmc(_torus(24, 6), beta, 400_000)[1], flush=True)


def triangular() -> None:
    """The same for the triangular cylinder of width 6."""
    _reach(qth.xxz(columns_of(6, "triangular")), BETAS)


def kagome() -> None:
    """The same for a kagome cylinder that is four bonds around."""
    _reach(qth.xxz(qth.Lattice("kagome", (inf, 2), cyclic=(False, True))), 4 * BETAS)


def hubbard() -> None:
    """The same for three Hubbard legs at U = 8 and n = 0.875."""
    _reach(qth.hubbard(columns_of(3), U=8), BETAS, mean={"n": 0.875})


if __name__ == "__main__":
    run_chosen(fermions, spins, square, triangular, kagome, hubbard)
