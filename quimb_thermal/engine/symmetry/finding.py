"""Find the largest symmetry of a Hamiltonian and its ensemble that a `Frame` can hold."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from math import gcd, isqrt, lcm, prod

import numpy as np

from ...models import mpos
from ...models.bonds import BondTerms
from ...models.charges import ABSENT, Conserved, Form, group_name
from ...models.general import MpoTerms
from ...models.terms import Terms, as_mpo
from .algebra import raising
from .frame import Frame, algebras_on
from .labels import MOST_CHARGE, MOST_N, MOST_PARITIES, MOST_S, TRIVIAL, as_label, fuse, pack, spin
from .pairs import count_pairs
from .reduction import SECTOR, Parts, ReducedMpo, TooWideError

# The table of a site's products has d⁶ entries.
MOST_STATES = 12
# A commutator of this share of the largest term is rounding.
_ROUNDING = 1e-13
# A gate mixes the multiplets of two sites. Beyond so many, that costs more than the blocks save.
_MOST_PAIRS = 350


def _has_su2(H: MpoTerms) -> bool:
    """Tell whether H commutes with the total S⁺, and so with S⁻ and Sᶻ."""
    plus = H.sites.stacked(raising)
    arrays = []
    for array, own in zip(H.arrays, plus, strict=True):
        left, right = array.shape[:2]
        both = np.zeros((2 * left, 2 * right, *own.shape), array.dtype)
        both[:left, :right] = both[left:, right:] = array
        both[:left, right:] = own @ array - array @ own
        arrays.append(both)
    arrays[0] = arrays[0][:1]
    arrays[-1] = arrays[-1][:, 1:]
    return mpos.strengths(arrays, H.sites.dims.tolist())[0].max() <= _ROUNDING * H.largest


def _bare(terms: Terms, kind: str) -> Frame:
    """Return the frame of one kind with no abelian charges."""
    sites, n = (terms.infinite.sites, terms.L - 1) if terms.infinite else (terms.sites, terms.L)
    labels = [np.full(len(algebra.spins), TRIVIAL) for algebra in algebras_on(kind, sites, n)]
    return Frame.of(kind, sites, labels, 1, "")


def _totals_are_scalars(terms: Terms, frame: Frame) -> bool:
    """Tell whether each total that the ensemble sets commutes with S⁺."""
    if not (ensemble := terms.ensemble):
        return True
    diagonals = [*(ensemble.tuned if ensemble.mean else ())]
    diagonals += [ensemble.charges] if ensemble.fixed else []
    plus = frame.raising if terms.infinite else terms.sites.stacked(raising)
    return not any((plus * (own[:, :, None] != own[:, None])).any() for own in diagonals)


def _bond_pairs(terms: BondTerms, frame: Frame) -> np.ndarray | None:
    """Tell which pairs of operators each distinct term holds; or None, if one breaks SU(2)."""
    d, rounding = terms.d, _ROUNDING * terms.largest
    if frame.kind == "spin":
        plus = np.kron(frame.raising, np.eye(d)) + np.kron(np.eye(d), frame.raising)
        if np.abs(plus @ terms.distinct - terms.distinct @ plus).max() > rounding:
            return None
    legs = terms.distinct.reshape(-1, d, d, d, d).swapaxes(2, 3).reshape(-1, d * d, d * d)
    basis = frame.algebras[0].operators / d
    # In the plain basis a gate's exact zeros conserve the charges.
    return np.abs(basis @ legs @ basis.T) > rounding * (frame.kind != "plain")


def _takes_gates(frame: Frame) -> bool:
    first, *others = set(frame.algebras)
    return not others and (frame.kind == "plain" or count_pairs(first) <= _MOST_PAIRS)


@lru_cache(maxsize=4)
def gates_keep(terms: Terms, frame: Frame) -> bool:
    """Tell whether gates can evolve in a frame: the term of each bond must have its symmetry."""
    if not (isinstance(terms, BondTerms) and _takes_gates(frame)):
        return False
    if (pairs := _bond_pairs(terms, frame)) is None:
        return False
    labels = as_label(np.array(frame.added)[np.arange(terms.L) % len(frame.local), 0])
    slots = frame.slots(labels - spin(labels))
    bond, left, right = np.nonzero(pairs[terms.index])
    return bool((fuse(fuse(TRIVIAL, slots[bond, left]), slots[bond + 1, right]) == TRIVIAL).all())


@lru_cache(maxsize=4)
def reduced_terms(terms: Terms, frame: Frame, side: int = 0) -> ReducedMpo | None:
    """Return H in a frame, for multiplying from one `side`; or None if it breaks the symmetry."""
    H = as_mpo(terms)
    if frame.kind == "spin" and not _has_su2(H):
        return None
    try:
        parts = Parts(H.arrays, frame, 2 * MOST_S, side)
    except TooWideError:
        return None
    charged = (spin(parts.ends[:, SECTOR]) == 0) & (parts.ends[:, SECTOR] != TRIVIAL)
    return None if any(parts[int(end)] for end in np.flatnonzero(charged)) else parts.invariant()


def _orders(frame: Frame, period: int) -> dict[int, int]:
    """Return the order of each unknown, ``site * d + number``, on the first sites."""
    d, own = isqrt(frame.local.shape[1]), enumerate(frame.algebras[:period])
    return {i * d + k: n for i, algebra in own for k, n in enumerate(algebra.orders)}


def _conserved_by_mpo(terms: Terms, frame: Frame) -> Conserved | None:
    """Find the abelian charges in a bare frame."""
    if frame.kind == "plain":
        return as_mpo(terms).conserved
    if not (H := reduced_terms.__wrapped__(terms, frame)):
        return None

    def elements(i: int, cores: Sequence[np.ndarray] = H.cores) -> Iterator[tuple[int, int, Form]]:
        left, slot, right = np.nonzero(cores[i])
        listed = np.column_stack([left, right, frame.algebras[i].grades[slot]]).tolist()
        for a, b, *grade in sorted(set(map(tuple, listed))):
            yield a, b, {i * terms.d + k: c for k, c in enumerate(grade) if c}

    return Conserved(map(elements, range(terms.L)), _orders(frame, terms.L))


def _conserved_by_bonds(terms: Terms, frame: Frame) -> Conserved | None:
    """Find those that each bond's term conserves, and that repeat after two sites."""
    assert isinstance(terms, BondTerms)
    if not _takes_gates(frame) or (pairs := _bond_pairs(terms, frame)) is None:
        return None
    even, odd = (pairs[np.unique(terms.index[k::2])].any(axis=0) for k in (0, 1))
    grades = frame.algebras[0].grades
    grades = np.pad(grades, [(0, 0), (0, terms.d - grades.shape[1])])
    listed = np.hstack([grades[own] for own in np.nonzero(even | odd.T)]).tolist()
    forms = ({x: c for x, c in enumerate(row) if c} for row in sorted(set(map(tuple, listed))))
    return Conserved([[(0, 0, form) for form in forms]], _orders(frame, 2))


def _frame(terms: Terms, bare: Frame, group: Conserved, period: int) -> Frame | None:
    """Pack charges of some `period` into labels, or return None if they do not fit."""
    sites, kind, algebras, d = bare.sites, bare.kind, bare.algebras, terms.d

    def charges(weights: dict[int, int]) -> list[np.ndarray]:
        values = group.values(weights)
        first = [
            own.grades @ np.array([values[i * d + k] for k in range(len(own.orders))], object)
            for i, own in enumerate(algebras[:period])
        ]
        return [first[i % period] for i in range(len(algebras))]

    free, halves = group.generators(0), group.generators(2)
    others = {x: n for x, n in group.orders.items() if n > 2}
    n = max(range(1, MOST_N + 1), key=lambda n: lcm(*(gcd(n, m) for m in others.values())))
    u1 = charges({x: pow(1_000_003, k, 4093) for k, x in enumerate(free)})
    cyclic = charges({x: n // gcd(n, m) for x, m in others.items()})
    # Each Z₂ has a bit of its own while they last, and then shares a few.
    bits = MOST_PARITIES.bit_length()
    masks = [1 << k if k < bits else pow(37, k, 61) + 2 for k in range(len(halves))]
    parities = [np.zeros(len(own.spins), int) for own in algebras]
    for bit in range(min(bits, len(halves))):
        each = charges({x: mask >> bit & 1 for x, mask in zip(halves, masks, strict=True)})
        parities = [a | (b % 2).astype(int) << bit for a, b in zip(parities, each, strict=True)]
    if (ensemble := terms.ensemble) and ensemble.fixed:
        # The physical leg's totals are conserved on their own, as in `mps.sector`.
        apart = 2 * sum(np.abs(own).max() for own in u1) + 1
        for i, (own, totals) in enumerate(zip(algebras, ensemble.charges, strict=True)):
            physical = np.abs(own.states).argmax(axis=1) // d
            u1[i] = u1[i] + apart * np.where(totals < ABSENT, totals, 0)[physical].astype(object)
    if 2 * sum(np.abs(own).max() for own in u1) > MOST_CHARGE:
        return None
    labels = [
        pack(a.astype(int), b, (c % n).astype(int))
        for a, b, c in zip(u1, parities, cyclic, strict=True)
    ]
    factors = {"U(1)": len(free), "Z2": len(halves) + (n == 2), f"Z{n}" * (n > 2): int(n > 2)}
    return Frame.of(kind, sites, labels, n, group_name(factors | {"SU(2)": int(kind == "spin")}))


def spin_frame(terms: Terms, charges: np.ndarray, parities: np.ndarray) -> Frame | None:
    """Return the frame of SU(2) and of conserved charges ``[site, state]``, if H has it."""
    if terms.d > MOST_STATES or not _totals_are_scalars(terms, bare := _bare(terms, "spin")):
        return None
    places = (np.divmod(np.abs(own.states).argmax(axis=1), terms.d) for own in bare.algebras)
    labels = [
        pack(charge[new] - charge[old], odd[new] ^ odd[old])
        for charge, odd, (new, old) in zip(charges, parities, places, strict=True)
    ]
    frame = Frame.of("spin", terms.sites, labels, 1, "")
    return frame if reduced_terms(terms, frame) else None


def _order(group: Conserved | None) -> tuple[int, int]:
    """Return the number of U(1)s, and the size of the discrete group."""
    return (
        (len(group.generators(0)), prod(filter(None, group.orders.values()))) if group else (0, 1)
    )


@lru_cache(maxsize=4)
def find_frame(terms: Terms, abelian: bool, gates: bool) -> Frame | None:
    """Return the frame of SU(2) or of a discrete group, or None if U(1)s are all there is.

    It is for `gates`, or else for TDVP.
    """
    if terms.d > MOST_STATES:
        return None
    conserved, period = (_conserved_by_bonds, 2) if gates else (_conserved_by_mpo, terms.L)
    bare = _bare(terms, "spin")
    if bare.widest and not abelian and _totals_are_scalars(terms, bare):
        group = conserved(terms, bare)
        if group and (frame := _frame(terms, bare, group, period)):
            return frame
    frames = [_bare(terms, "plain")]
    spins = np.array([site.kind == "spin" for site in bare.sites.each])
    # A flip would reverse a U(1) charge.
    charges = terms.charges if gates else as_mpo(terms).charges[spins]
    frames += [_bare(terms, "flip")] if spins.any() and not (charges % ABSENT).any() else []
    found = ((own, conserved(terms, own)) for own in frames)
    bare, group = max(found, key=lambda pair: _order(pair[1]))
    return _frame(terms, bare, group, period) if group and _order(group)[1] > 1 else None
