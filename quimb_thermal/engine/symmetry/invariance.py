"""Tell whether a Hamiltonian has the symmetry of some multiplets, as gates or as an MPO."""

from functools import lru_cache

import numpy as np

from ...models import mpos
from ...models.bonds import BondTerms
from ...models.general import MpoTerms
from ...models.terms import Terms, as_mpo
from ..groups.algebra import LEFT
from ..groups.labels import MOST_S, TRIVIAL, as_label, fuse, spin
from ..groups.multiplets import Multiplets
from ..groups.pairs import pairs_of
from .reduction import Parts, ReducedMpo, TooWideError

# A commutator below this share of the largest term counts as a rounding error.
_ROUNDING = 1e-13
# A reduced gate is a matrix on the multiplets of two sites. With more of them than this, applying
# it costs more than the smaller blocks save.
_MOST_PAIRS = 350


def _has_su2(H: MpoTerms, frame: Multiplets) -> bool:
    """Tell whether H commutes with the total S⁺, and so with S⁻ and Sᶻ."""
    arrays = []  # the MPO of [S⁺, H]: the site on which S⁺ acts leads from one copy of H to another
    for array, algebra in zip(H.arrays, frame.algebras, strict=True):
        left, right = array.shape[:2]
        both = np.zeros((2 * left, 2 * right, *array.shape[2:]), array.dtype)
        both[:left, :right] = both[left:, right:] = array
        both[:left, right:] = algebra.raising @ array - array @ algebra.raising
        arrays.append(both)
    arrays[0] = arrays[0][:1]
    arrays[-1] = arrays[-1][:, 1:]
    return mpos.strengths(arrays, H.sites.dims.tolist())[0].max() <= _ROUNDING * H.largest


def bond_pairs(terms: BondTerms, frame: Multiplets) -> np.ndarray | None:
    """Return ``[term, a, b]``: whether a distinct term contains the product of operators a ⊗ b.

    They are the `Algebra.operators`. Returns None if a term breaks the frame's SU(2).
    """
    d, rounding, site = terms.d, _ROUNDING * terms.largest, frame.algebras[0]
    if frame.kind == "spin":
        plus = np.kron(site.raising, np.eye(d)) + np.kron(np.eye(d), site.raising)
        if np.abs(plus @ terms.distinct - terms.distinct @ plus).max() > rounding:
            return None
    legs = terms.distinct.reshape(-1, d, d, d, d).swapaxes(2, 3).reshape(-1, d * d, d * d)
    basis = site.operators / d
    # Gates in the plain basis are used as they are, so there only an exact zero counts as absent.
    return np.abs(basis @ legs @ basis.T) > rounding * (frame.kind != "plain")


def takes_gates(frame: Multiplets) -> bool:
    """Tell whether all sites have the same multiplets, and few enough for gates to be fast."""
    first, *others = set(frame.algebras)
    return not others and (frame.kind == "plain" or len(pairs_of(first).multiplets) <= _MOST_PAIRS)


@lru_cache(maxsize=4)
def gates_keep(terms: Terms, frame: Multiplets) -> bool:
    """Tell whether gates can evolve in a frame: the term of each bond must have its symmetry."""
    if not (isinstance(terms, BondTerms) and takes_gates(frame)):
        return False
    if (pairs := bond_pairs(terms, frame)) is None:
        return False
    labels = as_label(np.array(frame.added)[np.arange(terms.L) % len(frame.local), LEFT])
    slots = frame.slots(labels - spin(labels))
    bond, left, right = np.nonzero(pairs[terms.index])
    return bool((fuse(fuse(TRIVIAL, slots[bond, left]), slots[bond + 1, right]) == TRIVIAL).all())


@lru_cache(maxsize=8)
def reduced_terms(terms: Terms, frame: Multiplets, side: int) -> ReducedMpo | None:
    """Return H in a frame, for multiplying from one `side`; or None if it breaks the symmetry."""
    H, frame = as_mpo(terms), frame.over(np.arange(terms.L))
    if frame.kind == "spin" and not _has_su2(H, frame):
        return None
    try:
        parts = Parts(H.arrays, frame, 2 * MOST_S, side)
    except TooWideError:
        return None
    charged = (parts[q, m] for q, m in parts.ends if q != TRIVIAL and not spin(q))
    return None if any(charged) else parts[TRIVIAL, 0]
