"""How charges fuse. The rest of the engine takes a charge for a label, and asks here.

The group is a product of U(1)s, and one integer stands for all its charges (`models.charges`).
Each index of a local leg is a fusion *slot*, which leads from a sector to at most one other. A
non-abelian group fits this if a slot also names the fusion channel, such as the change of j. It
then changes `dimension` and `coefficient`, which are trivial for an abelian one.

Kernels call the first four functions on numbers, and Python on arrays.
"""

from typing import Any

import numpy as np

from .native.jit import inlined
from .native.simd import Scalar


@inlined
def fuse(charge: Any, slot: Any) -> Any:
    """Return the sector to which a slot leads from this one."""
    return charge + slot


@inlined
def dual(slot: Any) -> Any:
    """Return the slot that leads back."""
    return -slot


@inlined
def dimension(charge: Any) -> int:
    """Count the states for which one index of a sector stands."""
    return 1


@inlined
def coefficient(links: Any, k: int, bra: int, ket: int) -> Scalar:
    """Return the factor of an MPO's link k between these sectors of the near bond.

    The link's slots give the sectors of the far bond.
    """
    return links.values[k]


def local_slots(charges: np.ndarray, ancillas: int) -> np.ndarray:
    """Return the slot of each (physical, ancilla) state, given ``charges[site, physical]``."""
    if ancillas == 1:
        return np.array(charges, np.int64)
    return fuse(charges[:, :, None], dual(charges[:, None, :])).reshape(len(charges), -1)


def allowed_entries(left: np.ndarray, local: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Tell which entries of a dense tensor conserve the charge, given that of each index."""
    return fuse(left[:, None], local)[:, :, None] == right


def fused_bond(bond: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Return the product of a bond and a leg, with its sectors in their order of appearance."""
    sizes: dict[int, int] = {}
    reached = fuse(bond[:, 0], slots[:, None]).ravel().tolist()
    for charge, size in zip(reached, bond[:, 1].tolist() * len(slots), strict=True):
        sizes[charge] = sizes.get(charge, 0) + size
    return np.array(list(sizes.items()))


def sector_states(bond: np.ndarray) -> np.ndarray:
    """Count the states in each sector of a bond."""
    return bond[:, 1] * dimension(bond[:, 0])
