"""How sectors fuse. The rest of the engine takes a sector's charge for a label, and asks here.

Each index of a local leg is a fusion *slot*, which leads from a sector to at most one other. Under
U(1)s alone, labels and slots are integers that add (`models.charges`). Those from `TRIVIAL` on are
*packed*, and hold these fields::

    bits        0-7       8-13    14-19       20-24      25-29    30-61
    sector      2j                Z₂ charges  Zₙ charge           U(1) charge
    slot        2Δj + 2s  2s      Z₂ charges  Zₙ charge  n        U(1) charge

So a multiplet of spin s has 2s + 1 slots, one for each change of j.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from ..native.jit import compiled_as, inlined

TRIVIAL = 1 << 62
# Where a slot leads if it breaks the triangle rule, and the slot of a state that only pads a site.
NOWHERE = 2**63 - 1
# The largest value of each field.
MOST_J, MOST_S, MOST_PARITIES, MOST_N, MOST_CHARGE = 255, 63, 63, 31, 2**31 - 1
_S, _PARITIES, _CYCLIC, _N, _CHARGE = 8, 14, 20, 25, 30
_U1 = 2**32 - 1


@inlined
def _fuse_packed(label: Any, slot: Any) -> Any:
    j, s, n = label & MOST_J, slot >> _S & MOST_S, slot >> _N & MOST_N
    new = j + (slot & MOST_J) - s
    cyclic = (label >> _CYCLIC & MOST_N) + (slot >> _CYCLIC & MOST_N)
    fields = ((label >> _CHARGE) + (slot >> _CHARGE) & _U1) << _CHARGE
    fields |= cyclic - n * (cyclic >= n) << _CYCLIC | (label ^ slot) & MOST_PARITIES << _PARITIES
    forbidden = (new + j < s) | (new > MOST_J) | (label == NOWHERE) | (slot == NOWHERE)
    return TRIVIAL | fields | new & MOST_J | NOWHERE * forbidden


@inlined
def _dual_packed(slot: Any) -> Any:
    cyclic, n = slot >> _CYCLIC & MOST_N, slot >> _N & MOST_N
    fields = (-(slot >> _CHARGE) & _U1) << _CHARGE | (n - cyclic) * (cyclic > 0) << _CYCLIC
    fields |= slot & (MOST_S << _S | MOST_PARITIES << _PARITIES | MOST_N << _N)
    change = 2 * (slot >> _S & MOST_S) - (slot & MOST_J) & MOST_J
    return TRIVIAL | fields | change | NOWHERE * (slot == NOWHERE)


@inlined
def follow(label: int, slot: int, backwards: bool) -> int:
    """Return the sector to which a slot leads, or from which it comes. This is for kernels."""
    if slot < TRIVIAL:
        return label - slot if backwards else label + slot
    return _fuse_packed(label, _dual_packed(slot) if backwards else slot)


@inlined
def spin(label: Any) -> Any:
    """Return a sector's 2j."""
    return label & MOST_J * (label >= TRIVIAL)


@inlined
def dimension(label: Any) -> Any:
    """Count the states for which one index of a sector stands."""
    return spin(label) + 1


def _is_packed(slots: Any) -> bool:
    return (slots.size and slots.item(0) if isinstance(slots, np.ndarray) else slots) >= TRIVIAL


@lru_cache(maxsize=1024)
def _dual_leg(slots: bytes) -> np.ndarray:
    return _dual_packed(np.frombuffer(slots, np.int64))


def fuse(labels: Any, slots: Any) -> Any:
    """Return the sectors to which slots lead from these."""
    return _fuse_packed(labels, slots) if _is_packed(slots) else labels + slots


def chained(first: Any, second: Any) -> Any:
    """Return the slots that do what two abelian ones do in turn."""
    return fuse(first, second) | (second & MOST_N << _N if _is_packed(second) else 0)


def _each_dual(slots: np.ndarray) -> np.ndarray:
    back = np.empty(len(slots), np.int64)
    for k in range(len(slots)):
        back[k] = _dual_packed(slots[k]) if slots[k] >= TRIVIAL else -slots[k]
    return back


@compiled_as(_each_dual)
def dual(slots: Any) -> Any:
    """Return the slots that undo these: if a slot leads from a to b, its dual leads from b to a."""
    return _dual_leg(slots.tobytes()).reshape(slots.shape) if _is_packed(slots) else -slots


def pack(charge: Any, parities: Any = 0, cyclic: Any = 0, j: Any = 0) -> Any:
    """Return the packed label of a sector."""
    return TRIVIAL | (charge & _U1) << _CHARGE | parities << _PARITIES | cyclic << _CYCLIC | j


def u1_charge(label: Any) -> Any:
    """Return the U(1) charge of a packed label or slot, with its sign."""
    return (label << 2) >> _CHARGE + 2


def as_slot(label: Any, change: Any, n: int) -> Any:
    """Return the slot by which a multiplet with this label adds `change` to 2j, under Zₙ."""
    s = spin(label)
    return label - s | s + change | s << _S | n << _N


def as_label(slot: Any) -> Any:
    """Undo `as_slot`. A slot that is not packed is its own label."""
    if not _is_packed(slot):
        return slot
    return slot & ~(MOST_J | MOST_S << _S | MOST_N << _N) | slot >> _S & MOST_S


def modulus(slot: int) -> int:
    """Return the n of a packed slot's Zₙ."""
    return slot >> _N & MOST_N


def local_slots(charges: np.ndarray, ancillas: int) -> np.ndarray:
    """Return the slot of each (physical, ancilla) state, given U(1) ``charges[site, physical]``."""
    if ancillas == 1:
        return np.array(charges, np.int64)
    return (charges[:, :, None] - charges[:, None, :]).reshape(len(charges), -1)


def allowed_entries(left: np.ndarray, local: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Tell which entries of a dense tensor conserve the charge, given that of each index."""
    return fuse(left[:, None], local)[:, :, None] == right


def fused_bond(bond: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Return the product of a bond and a leg, with its sectors in their order of appearance."""
    sizes: dict[int, int] = {}
    reached = fuse(bond[:, 0], slots[:, None]).ravel().tolist()
    for charge, size in zip(reached, bond[:, 1].tolist() * len(slots), strict=True):
        sizes[charge] = sizes.get(charge, 0) + size
    sizes.pop(NOWHERE, None)
    return np.array(list(sizes.items()))
