"""Energy gaps by DMRG: the cheapest change of Sᶻ or of the particle number."""

from typing import Any

import xarray as xr

import quimb_thermal as qth

from .fig5 import HOPPINGS
from .jobs import Call, Plan, grid
from .tables import Rows, beside

# The lengths, the DMRG bond dimension, and the most bosons on a site.
SIZES = {"tiny": ((4,), 9, 2), "quick": ((32,), 48, 5), "paper": ((32, 64, 128), 64, 5)}
MODELS: dict[str, Any] = {f"Δ={d}": {"bosons": False, "coupling": d} for d in (0, 1, 3)}
MODELS |= {f"J={J}": {"bosons": True, "coupling": J} for J in HOPPINGS}
# Table I of Binder and Barthel, in the order of MODELS.
PUBLISHED = {
    32: (0.04758, 0.11774, 0.65219, 0.14156, 0.0326, 0.01344),
    64: (0.02416, 0.06176, 0.62425, 0.13952, 0.02916, 0.00050),
    128: (0.01218, 0.03193, 0.61627, 0.13897, 0.02820, 0.00012),
}
# A threshold that is low enough for the table's five decimals.
_EPS = 1e-10


def gap(L: int, bosons: bool, coupling: float, bond: int, n_max: int) -> xr.Dataset:
    """Return the least energy to add or remove a particle, and the ground state's number of them.

    For spins, the particles are the up spins.
    """
    options: dict[str, Any] = {"eps": _EPS, "max_bond": bond, "workers": 1, "progbar": False}
    if bosons:
        H = qth.bose_hubbard(L, J=coupling, mu=0.5, n_max=n_max)
        ground = qth.lowest_states(H, **options)
        count = round(float(ground.measure(qth.Local("n")).sum()))
        neighbours = [{"n": count + 1}, {"n": count - 1}]
    else:  # spin flips make the two neighbours of the ground state equal
        H, count, neighbours = qth.xxz(L, coupling), L // 2, [{"Sz": 1}]
        ground = qth.lowest_states(H, fixed={"Sz": 0}, **options)
    lowest = min(
        qth.lowest_states(H, fixed=sector, **options).energies[0].item() for sector in neighbours
    )
    return xr.Dataset({"gap": lowest - ground.energies[0].item(), "charge": count})


def plan(lengths: tuple[int, ...], bond: int, n_max: int) -> Plan:
    """Find each gap."""
    results = yield {
        (L, name): Call(
            gap,
            {"L": L, **model, "bond": bond, "n_max": n_max},
            probe=({"L": min(L, 8)}, max(L / 8, 1) ** 2),
        )
        for L in lengths
        for name, model in MODELS.items()
    }
    return grid(results, "L", "model").assign_attrs(
        parameters=f"gaps of the XXZ chain (Δ) and the Bose-Hubbard chain "
        f"(J; U = 1, μ = 0.5, n ≤ {n_max}) "
        f"at bond dimension {bond}. The paper's values are in brackets."
    )


def table(numbers: xr.Dataset) -> Rows:
    """Set our gaps beside the paper's."""
    rows = [["L", *numbers["model"].values.tolist()]]
    for L, gaps in zip(numbers["L"].values, numbers["gap"].values, strict=True):
        published = PUBLISHED.get(L, [None] * len(gaps))
        rows.append([str(L), *(beside(*pair, ".5f") for pair in zip(gaps, published, strict=True))])
    return rows
