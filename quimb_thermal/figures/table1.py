"""Energy gaps by quimb's DMRG: the cheapest change of Sᶻ or of the particle number."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import quimb.tensor as qtn
import xarray as xr
from matplotlib.figure import Figure

import quimb_thermal as qth

from .fig5 import HOPPINGS
from .jobs import Call, Job, Results, grid
from .tables import Rows, as_picture, beside


class Size(NamedTuple):
    """The lengths, the DMRG bond dimension, and the most bosons on a site."""

    lengths: tuple[int, ...]
    bond: int
    n_max: int


SIZES = {"tiny": Size((4,), 9, 2), "quick": Size((32,), 24, 3), "paper": Size((32, 64, 128), 64, 5)}
MODELS = {f"Δ={delta}": (False, delta) for delta in (0, 1, 3)} | {
    f"J={J}": (True, J) for J in HOPPINGS
}
# Table I of Binder and Barthel, in the order of MODELS.
PUBLISHED = {
    32: (0.04758, 0.11774, 0.65219, 0.14156, 0.0326, 0.01344),
    64: (0.02416, 0.06176, 0.62425, 0.13952, 0.02916, 0.00050),
    128: (0.01218, 0.03193, 0.61627, 0.13897, 0.02820, 0.00012),
}
# The energy of a wrong charge, squared. It keeps rounding from carrying DMRG to another sector.
_PENALTY = 1.0


def _mpo(L: int, pairs: list[tuple[Any, Any]], on_site: Any, number: Any, count: int) -> Any:
    """Build ``Σ a b + Σ on_site + penalty (Σ number - count)²`` for the `pairs` (a, b)."""
    identity = np.eye(len(number))
    excess = number - count / L * identity
    w = np.zeros((len(pairs) + 3, len(pairs) + 3, *identity.shape))
    w[0, 0] = w[1, 1] = w[-1, -1] = identity
    w[0, 1], w[1, -1] = 2 * _PENALTY * excess, excess
    w[0, -1] = on_site + _PENALTY * excess @ excess
    for k, (a, b) in enumerate(pairs, 2):
        w[0, k], w[k, -1] = a, b
    return qtn.MatrixProductOperator([w[0], *[w] * (L - 2), w[:, -1]])


def gap(L: int, bosons: bool, coupling: float, bond: int, n_max: int) -> xr.Dataset:
    """Find the charge of the ground state, and the energy of the nearest other charge."""
    if bosons:
        ops = qth.bose_hubbard(2, J=coupling, n_max=n_max).operators
        number, pairs = (
            ops["n"],
            [(-coupling * ops[a], ops[b]) for a, b in (("b", "bdag"), ("bdag", "b"))],
        )
        on_site = (number @ number - number) / 2 - 0.5 * number
    else:
        ops = qth.xxz(2).operators
        pairs = [
            (ops["S+"] / 2, ops["S-"]),
            (ops["S-"] / 2, ops["S+"]),
            (coupling * ops["Sz"], ops["Sz"]),
        ]
        number, on_site = ops["S-"] @ ops["S+"], np.zeros((2, 2))

    @cache
    def energy(count: int) -> float:
        filling = np.diff(np.floor(np.arange(L + 1) * count / L + 0.5)).astype(int)
        start = qtn.MPS_product_state(list(np.eye(len(number))[filling]))
        dmrg = qtn.DMRG2(
            _mpo(L, pairs, on_site, number, count), bond_dims=bond, cutoffs=1e-11, p0=start
        )
        dmrg.opts.update(local_eig_tol=1e-7, local_eig_ncv=12)  # the defaults stall far from it
        dmrg.solve(tol=1e-7, max_sweeps=40, sweep_sequence="RL")
        return float(np.real(dmrg.energy))

    count = L if bosons else L // 2
    while bosons and energy(count + 1) < energy(count):
        count += 1
    # Spin flips make the two neighbours of the XXZ ground state equal.
    lowest = min(energy(count + step) for step in ((1, -1) if bosons else (1,)))
    return xr.Dataset({"gap": lowest - energy(count)})


def jobs(size: Size) -> dict[Any, Job]:
    """Find each gap."""

    def job(L: int, bosons: bool, coupling: float) -> Call:
        arguments = {
            "L": L,
            "bosons": bosons,
            "coupling": coupling,
            "bond": size.bond,
            "n_max": size.n_max,
        }
        return Call(gap, arguments, ({"L": min(L, 8)}, max(L / 8, 1) ** 2))

    return {(L, name): job(L, *model) for L in size.lengths for name, model in MODELS.items()}


def collect(size: Size, results: Results) -> xr.Dataset:
    """Join the gaps."""
    return grid(results, "L", "model").assign_attrs(
        parameters=f"gaps of the XXZ chain (Δ) and the Bose-Hubbard chain "
        f"(J; U = 1, μ = 0.5, n ≤ {size.n_max}) "
        f"at bond dimension {size.bond}. The paper's values are in brackets."
    )


def table(numbers: xr.Dataset) -> Rows:
    """Set our gaps beside the paper's."""
    rows = [["L", *numbers["model"].values.tolist()]]
    for L, gaps in zip(numbers["L"].values, numbers["gap"].values, strict=True):
        published = PUBLISHED.get(L, [None] * len(gaps))
        rows.append([str(L), *(beside(*pair, ".5f") for pair in zip(gaps, published, strict=True))])
    return rows


def draw(numbers: xr.Dataset) -> Figure:
    """Draw the table."""
    return as_picture(table(numbers))
