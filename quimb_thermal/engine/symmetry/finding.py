"""Find the largest symmetry of a Hamiltonian and its ensemble that a frame can hold."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from math import gcd, lcm

import numpy as np

from ...models.bonds import BondTerms
from ...models.charges import ABSENT, Conserved, Form, conserved_on_bonds, group_name
from ...models.terms import Terms, as_mpo
from ..groups.algebra import LEFT
from ..groups.labels import MOST_CHARGE, MOST_N, MOST_PARITIES, TRIVIAL, pack
from .frame import U1, Frame
from .invariance import bond_pairs, reduced_terms, takes_gates
from .reduced import ReducedFrame

# The table of a site's products has d⁶ entries.
MOST_STATES = 12


def _bare(terms: Terms, kind: str) -> ReducedFrame:
    """Return a *bare* frame: the basis of one kind of `Algebra`, with all charges still zero."""
    sites, n = (terms.infinite or terms).sites, terms.infinite.blocks if terms.infinite else terms.L
    frame = ReducedFrame(kind, sites, np.zeros((n, terms.d**2), np.int64), "")
    return frame.labelled([np.full(len(algebra.spins), TRIVIAL) for algebra in frame.algebras])


def _totals_are_scalars(terms: Terms, frame: ReducedFrame) -> bool:
    """Tell whether each total that the ensemble sets commutes with S⁺."""
    if not (ensemble := terms.ensemble):
        return True
    diagonals = [*(ensemble.tuned if ensemble.mean else ())]
    diagonals += [ensemble.charges] if ensemble.fixed else []
    changes = (total[:, :, None] != total[:, None] for total in diagonals)
    raising = np.array([algebra.raising for algebra in frame.algebras])
    return not any((raising * changed).any() for changed in changes)


def _orders(frame: ReducedFrame, period: int) -> dict[int, int]:
    """Return `Algebra.orders` for the unknown charges of the first sites, by ``site * d + k``."""
    algebras = enumerate(frame.algebras[:period])
    return {i * site.d + k: n for i, site in algebras for k, n in enumerate(site.orders)}


def _conserved_by_mpo(terms: Terms, frame: ReducedFrame) -> Conserved | None:
    """Find the abelian charges that H conserves in a bare frame, or None if H breaks its SU(2)."""
    if frame.kind == "plain":
        return as_mpo(terms).conserved
    if not (H := reduced_terms(terms, frame, LEFT)):
        return None
    period = len(frame.local)

    def elements(i: int, cores: Sequence[np.ndarray] = H.cores) -> Iterator[tuple[int, int, Form]]:
        (left, slot, right), site = np.nonzero(cores[i]), i % period
        listed = np.column_stack([left, right, frame.algebras[site].grades[slot]]).tolist()
        for a, b, *grade in sorted(set(map(tuple, listed))):
            yield a, b, {site * terms.d + k: c for k, c in enumerate(grade) if c}

    return Conserved(map(elements, range(terms.L)), _orders(frame, period))


def _conserved_by_bonds(terms: Terms, frame: ReducedFrame) -> Conserved | None:
    """Do the same for gates: each bond's term must conserve charges that repeat after two sites."""
    assert isinstance(terms, BondTerms)
    if not takes_gates(frame) or (pairs := bond_pairs(terms, frame)) is None:
        return None
    even, odd = (pairs[np.unique(terms.index[k::2])].any(axis=0) for k in (0, 1))
    return conserved_on_bonds(even | odd.T, frame.algebras[0].grades, terms.d, _orders(frame, 2))


def _frame(terms: Terms, bare: ReducedFrame, group: Conserved, period: int) -> ReducedFrame | None:
    """Label a bare frame with charges that repeat after `period` sites; None if they overflow."""
    algebras, d = bare.algebras, terms.d

    def charges(weights: dict[int, int]) -> list[np.ndarray]:
        values = group.values(weights)
        first = [
            site.grades @ np.array([values[i * d + k] for k in range(len(site.orders))], object)
            for i, site in enumerate(algebras[:period])
        ]
        return [first[i % period] for i in range(len(algebras))]

    free, halves = group.generators(0), group.generators(2)
    others = {x: n for x, n in group.orders.items() if n > 2}
    # A label has one Zₙ and one U(1). So n holds as much of the cyclic groups as it can, and the
    # U(1)s are added with unrelated weights, so that different sectors hardly ever share a sum.
    n = max(range(1, MOST_N + 1), key=lambda n: lcm(*(gcd(n, m) for m in others.values())))
    u1 = charges({x: pow(1_000_003, k, 4093) for k, x in enumerate(free)})
    cyclic = charges({x: n // gcd(n, m) for x, m in others.items()})
    # The first Z₂ charges each get a bit of the label. Any others are added to several bits.
    bits = MOST_PARITIES.bit_length()
    masks = [1 << k if k < bits else pow(37, k, 61) + 2 for k in range(len(halves))]
    parities = [np.zeros(len(algebra.spins), int) for algebra in algebras]
    for bit in range(min(bits, len(halves))):
        each = charges({x: mask >> bit & 1 for x, mask in zip(halves, masks, strict=True)})
        parities = [a | (b % 2).astype(int) << bit for a, b in zip(parities, each, strict=True)]
    if (ensemble := terms.ensemble) and ensemble.fixed:
        # The physical leg's totals are conserved on their own, as in `mps.sector`.
        apart = 2 * sum(np.abs(charge).max() for charge in u1) + 1
        for i, (algebra, totals) in enumerate(zip(algebras, ensemble.charges, strict=True)):
            physical = np.where(totals < ABSENT, totals, 0)[algebra.leading // d]
            u1[i] = u1[i] + apart * physical.astype(object)
    if 2 * sum(np.abs(charge).max() for charge in u1) > MOST_CHARGE:
        return None
    labels = [
        pack(a.astype(int), b, (c % n).astype(int))
        for a, b, c in zip(u1, parities, cyclic, strict=True)
    ]
    factors = {"U(1)": len(free), "Z2": len(halves) + (n == 2), f"Z{n}" * (n > 2): int(n > 2)}
    factors["SU(2)"] = int(bare.kind == "spin")
    return bare.labelled(labels, n, group_name(factors))


def spin_frame(terms: Terms, charges: np.ndarray, parities: np.ndarray) -> ReducedFrame | None:
    """Return the frame of SU(2) and of conserved charges ``[site, state]``, if H has it."""
    if terms.d > MOST_STATES or not _totals_are_scalars(terms, bare := _bare(terms, "spin")):
        return None
    places = (np.divmod(site.leading, terms.d) for site in bare.algebras)
    labels = [
        pack(charge[new] - charge[old], odd[new] ^ odd[old])
        for charge, odd, (new, old) in zip(charges, parities, places, strict=True)
    ]
    frame = bare.labelled(labels)
    return frame if reduced_terms(terms, frame, LEFT) else None


@lru_cache(maxsize=4)
def find_frame(terms: Terms, abelian: bool, gates: bool) -> Frame:
    """Return the frame of SU(2) or of a discrete group, or `U1` if U(1)s are all there is.

    `abelian` rules out SU(2). For `gates` each bond's term must have the symmetry, and for TDVP
    only their sum.
    """
    if terms.d > MOST_STATES:
        return U1
    bare = _bare(terms, "spin")
    conserved, period = (_conserved_by_bonds, 2) if gates else (_conserved_by_mpo, len(bare.local))
    if bare.widest and not abelian and _totals_are_scalars(terms, bare):
        group = conserved(terms, bare)
        if group and (frame := _frame(terms, bare, group, period)):
            return frame
    frames = [_bare(terms, "plain")]
    spins = np.reshape([site.kind == "spin" for site in bare.sites.each], (len(bare.local), -1))
    # A spin flip reverses Sᶻ, so its basis is tried only where the spins have no U(1) charge.
    charges = terms.charges if gates else as_mpo(terms).charges[:period][spins.any(axis=1)]
    frames += [_bare(terms, "flip")] if spins.any() and not (charges % ABSENT).any() else []
    found = [(frame, group) for frame in frames if (group := conserved(terms, frame))]
    if not found:  # gates need the same frame on all sites
        return U1
    bare, group = max(found, key=lambda pair: pair[1].size)
    return (_frame(terms, bare, group, period) if group.size[1] > 1 else None) or U1
