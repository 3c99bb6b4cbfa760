"""Find the largest symmetry of a Hamiltonian and its ensemble that a `Frame` can hold."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from math import gcd, lcm, prod

import numpy as np

from ...models import mpos
from ...models.charges import ABSENT, Conserved, Form, group_name
from ...models.general import MpoTerms
from ...models.terms import Terms, as_mpo
from .algebra import algebra_of, multiplets, raising
from .frame import Frame
from .labels import MOST_CHARGE, MOST_N, MOST_PARITIES, MOST_S, TRIVIAL, pack, spin
from .reduction import SECTOR, Parts, ReducedMpo, TooWideError

# The table of a site's products has d⁶ entries.
_MOST_STATES = 12
# A commutator of this share of the largest term is rounding.
_ROUNDING = 1e-13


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


def _totals_are_scalars(terms: Terms) -> bool:
    """Tell whether each total that the ensemble sets is the same throughout a multiplet."""
    if not (ensemble := terms.ensemble):
        return True
    diagonals = [*(ensemble.tuned if ensemble.mean else ())]
    diagonals += [ensemble.charges] if ensemble.fixed else []
    return not any(
        np.ptp(diagonal[i, states])
        for diagonal in diagonals
        for i, site in enumerate(terms.sites.each)
        for states in multiplets(site, "spin")
    )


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


def _conserved(terms: Terms, kind: str) -> Conserved | None:
    """Find the abelian charges of one kind of basis."""
    sites, d = terms.sites, terms.d
    bare = [np.full(size**2, TRIVIAL) for size in sites.dims]
    frame = Frame.of(kind, sites, bare, 1, "")
    if not (H := reduced_terms.__wrapped__(terms, frame)):
        return None

    def elements(i: int, cores: Sequence[np.ndarray] = H.cores) -> Iterator[tuple[int, int, Form]]:
        left, slot, right = np.nonzero(cores[i])
        listed = np.column_stack([left, right, frame.algebras[i].grades[slot]]).tolist()
        for a, b, *grade in sorted(set(map(tuple, listed))):
            yield a, b, {i * d + k: c for k, c in enumerate(grade) if c}

    orders = {
        i * d + k: n for i, own in enumerate(frame.algebras) for k, n in enumerate(own.orders)
    }
    return Conserved(map(elements, range(sites.L)), orders)


def _frame(terms: Terms, kind: str, group: Conserved) -> Frame | None:
    """Pack the charges into labels, or return None if they do not fit."""
    sites, d = terms.sites, terms.d
    algebras = [algebra_of(site, kind, d) for site in sites.each]

    def charges(weights: dict[int, int]) -> list[np.ndarray]:
        values = group.values(weights)
        return [
            own.grades @ np.array([values[i * d + k] for k in range(len(own.orders))], object)
            for i, own in enumerate(algebras)
        ]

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


def _order(group: Conserved | None) -> tuple[int, int]:
    """Return the number of U(1)s, and the size of the discrete group."""
    return (
        (len(group.generators(0)), prod(filter(None, group.orders.values()))) if group else (0, 1)
    )


@lru_cache(maxsize=4)
def find_frame(terms: Terms, abelian: bool) -> Frame | None:
    """Return the frame of SU(2) or of a discrete group, or None if U(1)s are all there is."""
    sites = terms.sites
    if terms.infinite or sites.d > _MOST_STATES:
        return None
    spinful = any(raising(site).any() for site in sites.kinds)
    if spinful and not abelian and _totals_are_scalars(terms):
        group = _conserved(terms, "spin")
        if group and (frame := _frame(terms, "spin", group)):
            return frame
    groups = {"plain": (H := as_mpo(terms)).conserved}
    spins = np.array([site.kind == "spin" for site in sites.each])
    # A flip would reverse a U(1) charge.
    if (
        spins.any()
        and not (H.charges[spins] % ABSENT).any()
        and (flip := _conserved(terms, "flip"))
    ):
        groups["flip"] = flip
    kind = max(groups, key=lambda kind: _order(groups[kind]))
    return _frame(terms, kind, groups[kind]) if _order(groups[kind])[1] > 1 else None
