"""Multiply reduced tensors by their Clebsch-Gordan tensors, which leaves U(1) charges."""

from math import sqrt
from typing import Any

import numpy as np

from ..groups.algebra import Basis
from ..groups.clebsch import coupling
from ..groups.labels import dimension, spin
from ..groups.multiplets import Multiplets
from ..tensors.table import SIZE, STATES
from ..tensors.tensor import Tensor, blank


def _whole_bond(bond: np.ndarray, only: int | None) -> tuple[np.ndarray, dict[Any, Any]]:
    """Return a bond of U(1) charges, and the charge and first index there of each (sector, m).

    It has every projection m of each multiplet, or `only` one.
    """
    sizes: dict[int, int] = {}
    places = {}
    for s, (label, size) in enumerate(bond.tolist()):
        for m in range(-spin(label), spin(label) + 1, 2) if only is None else [only]:
            charge = int(Multiplets.plain_charge(np.int64(label), m))
            places[s, m] = charge, sizes.get(charge, 0)
            sizes[charge] = sizes.get(charge, 0) + size
    return np.array(list(sizes.items())), places


def whole_site(site: Tensor, basis: Basis, local: np.ndarray, only: int | None) -> Tensor:
    """Write out a right-canonical site. Its outer bond keeps every projection, or `only` one."""
    (inner, rows), (outer, columns) = _whole_bond(site.inner, None), _whole_bond(site.outer, only)
    new = blank(inner, local, outer, site.data.dtype)
    blocks, firsts = new.blocks(), dict(zip(inner[:, 0], new.table[:, STATES::2], strict=True))
    for s, (label, block) in enumerate(site.blocks().items()):
        a, cells = spin(label), site.table[s, STATES:].tolist()
        for slot in (slot for slot in range(len(basis.spins)) if cells[2 * slot + 1] >= 0):
            t, part = cells[2 * slot + 1], block[:, cells[2 * slot] : cells[2 * slot + 2]]
            k, b = basis.spins[slot], a + basis.projections[slot]
            factors = coupling(a, k, b) * sqrt((a + 1) / (b + 1 if only is None else 1))
            elements = factors[:, :, None] * basis.states[basis.lowest[slot] :][: k + 1]
            for i, j, state in np.argwhere(elements).tolist():
                if (place := columns.get((t, 2 * (i + j) - a - k))) is not None:
                    charge, top = rows[s, 2 * i - a]
                    left = firsts[charge][state] + place[1]
                    target = blocks[charge][top : top + len(part), left : left + part.shape[1]]
                    target += elements[i, j, state] * part
    return new


def whole_values(values: np.ndarray, bond: np.ndarray) -> np.ndarray:
    """Return the Schmidt value of each state, given that of each multiplet."""
    (whole, places), parts = _whole_bond(bond, None), np.split(values, bond[:, SIZE].cumsum())
    ordered = (s for charge in whole[:, 0] for (s, _), (q, _) in places.items() if q == charge)
    return np.concatenate([parts[s] / sqrt(dimension(bond[s, 0])) for s in ordered])
