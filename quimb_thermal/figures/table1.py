"""Energy gaps by quimb's DMRG: the cheapest change of Sᶻ or of the particle number."""

from collections.abc import Callable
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


SIZES = {"tiny": Size((4,), 9, 2), "quick": Size((32,), 48, 5), "paper": Size((32, 64, 128), 64, 5)}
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
# The change of energy at which cooling and DMRG stop. The table has five decimals.
_SETTLED = 3e-7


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


def _model(L: int, bosons: bool, coupling: float, n_max: int) -> tuple[Any, list[Any], Any, Any]:
    """Return H, and for `_mpo` its pairs, its on-site term and its charge."""
    if bosons:
        H = qth.bose_hubbard(L, J=coupling, mu=0.5, n_max=n_max)
        b, bdag, n = (H.operators[name] for name in ("b", "bdag", "n"))
        return H, [(-coupling * b, bdag), (-coupling * bdag, b)], (n @ n - n) / 2 - 0.5 * n, n
    H = qth.xxz(L, coupling)
    up, down, z = (H.operators[name] for name in ("S+", "S-", "Sz"))
    return H, [(up / 2, down), (down / 2, up), (coupling * z, z)], np.zeros((2, 2)), down @ up


def _relax(tebd: qth.TEBD) -> float:
    """Cool for a while, and return the energy, with the Trotter error of the long steps."""
    before = tebd.log_norm
    tebd.update_to(tebd.t + tebd.L, dt=0.5, order=2)
    return (before - tebd.log_norm) / tebd.L


def _descend(energy: Callable[[int], float], count: int, stride: int) -> int:
    """Walk from `count` to the least `energy`, which is convex."""
    for step in (stride, -stride):
        while energy(count + step) < energy(count):
            count += step
    return count


def gap(L: int, bosons: bool, coupling: float, bond: int, n_max: int) -> xr.Dataset:
    """Find the charge of the ground state, and the energy of the nearest other charge.

    From a product state DMRG needs dozens of sweeps to settle the long waves. Imaginary time
    settles them sooner, and leaves DMRG to remove its local Trotter and truncation errors.
    """
    H, pairs, on_site, number = _model(L, bosons, coupling, n_max)

    @cache
    def cooling(count: int) -> qth.TEBD:
        filling = np.diff(np.floor(np.arange(L + 1) * count / L + 0.5)).astype(int)
        start = qtn.MPS_product_state(list(np.eye(len(number))[filling]))
        tebd = qth.TEBD(start, H, imag=True, eps=1e-10, max_bond=bond, progbar=False)
        _relax(tebd)
        return tebd

    @cache
    def rough(count: int) -> float:
        return _relax(cooling(count))

    @cache
    def energy(count: int) -> float:
        tebd = cooling(count)
        before, after = rough(count), _relax(tebd)
        while before - after > _SETTLED:
            before, after = after, _relax(tebd)
        tebd.update_to(tebd.t + 4, dt=0.2, order=4)
        mpo = _mpo(L, pairs, on_site, number, count)
        dmrg = qtn.DMRG1(mpo, bond_dims=int(tebd.bond_sizes().max()), p0=tebd.pt)
        # The tolerance is relative to the energy, and enters it squared.
        dmrg.opts.update(local_eig_tol=2e-4 / L, local_eig_ncv=12, bond_expand_rand_strength=0.0)
        if not dmrg.solve(tol=_SETTLED, max_sweeps=40, sweep_sequence="RL"):
            raise ValueError(f"DMRG did not settle for L={L}, coupling {coupling}, charge {count}.")
        return float(np.real(dmrg.energy))

    count = L // 2
    if bosons:
        count = L
        for measure, stride in [(rough, max(L // 32, 1)), (rough, 1), (energy, 1)]:
            count = _descend(measure, count, stride)
    # Spin flips make the two neighbours of the XXZ ground state equal.
    lowest = min(energy(count + step) for step in ((1, -1) if bosons else (1,)))
    return xr.Dataset({"gap": lowest - energy(count), "charge": count})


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
