"""Check any kind of Hamiltonian, and put it in the form that everything above this folder uses."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import chain
from math import ceil, inf, lcm
from typing import Any, TypeAlias

import numpy as np

from ..support.blas import one_blas_thread
from ..support.limits import check_limit
from ..support.quimb import qtn
from . import mpos
from .bonds import BondTerms, check_size
from .charges import mpo_conserves
from .ensembles import Ensemble, charges_of, checked_totals
from .expressions import Expression, written
from .fingerprints import fingerprint, projection
from .foreign import cleaned, pair_terms, sector_of, site_of_terms
from .general import MpoTerms
from .hamiltonian import Hamiltonian, as_hamiltonian, products_of
from .infinite import Blocking, first_site, tiled
from .products import Products, bind_expression, with_fields
from .sites import Site, Sites, is_hermitian

# Bonds between nearest neighbours of one kind, which gates can evolve; or anything else.
Terms: TypeAlias = BondTerms | MpoTerms


def _on_bonds(terms: dict[tuple[int, int], np.ndarray], L: int, site: Site, name: str) -> BondTerms:
    bonds, seen = np.zeros((L - 1, site.d**2, site.d**2), complex), {}
    for where, term in terms.items():
        if (key := (term.dtype, term.tobytes())) not in seen:
            seen[key] = cleaned(where, term)
        bonds[where[0]] = seen[key]
    return BondTerms.from_bonds(bonds, site, name)


def _symmetrised(bonds: np.ndarray, site: Site, H: Hamiltonian) -> BondTerms | None:
    """Return H, given its `bonds`, if they are Hermitian but for rounding."""
    if np.isfinite(bonds).all() and not is_hermitian(bonds):  # `cleaned` reports an overflow
        return None
    pairs = {(i, i + 1): (term + term.conj().T) / 2 for i, term in enumerate(bonds)}
    return replace(_on_bonds(pairs, len(bonds) + 1, site, repr(H)), lattice=H.lattice)


def _of_period(H: Hamiltonian, terms: Expression, blocking: Blocking) -> MpoTerms:
    """Return the MPO of all terms that begin in the first period, given those of one cell."""
    reach = max((f.site - first_site(term) for term in terms.terms for f in term), default=0)
    remedy = "Use a narrower lattice or shorter terms."
    check_limit("sites between the ends of a term", reach, "The infinite system", remedy)
    products = blocking.bound(blocking.over_period(terms), blocking.blocks)[1]
    name = f"infinite:{fingerprint(blocking.cell.codes, np.array(products.fingerprint))}"
    arrays = products.compressed()
    return MpoTerms(arrays, products.sites, name, repr(H), H.lattice, infinite=blocking)


def _infinite(H: Hamiltonian, merged: float, layout: Blocking | None) -> Terms | None:
    """Put an infinite Hamiltonian on the blocks of a `layout`, or on its own.

    Those are for gates if that takes no more than `merged` states, and otherwise single sites.
    Returns None if the terms for gates are not Hermitian.
    """
    cell, terms = Sites(H.sites), Expression(pair for pair in H.terms.terms.items() if pair[1])
    blocking = replace(layout, cell=cell) if layout else Blocking.for_gates(cell, terms, merged)
    if blocking and merged and blocking.holds(terms):
        check_size(blocking.blocks, blocking.d, f"blocks of {blocking.d} states")
        on_bonds = _symmetrised(blocking.bonds(terms), Site("spin", blocking.d), H)
        return on_bonds and replace(on_bonds, infinite=blocking)
    # A charge may alternate from cell to cell. Two cells are taken only if that gains one.
    layouts = [blocking] if blocking else [Blocking(cell, 1, k * cell.L) for k in (1, 2)]
    return max((_of_period(H, terms, each) for each in layouts), key=lambda H: H.conserved.size)


def _finite(H: Hamiltonian, products: Products) -> Terms:
    """Put a finite Hamiltonian on its bonds if gates can evolve it, and otherwise into an MPO."""
    sites = products.sites
    if not H.mpos and len(sites.kinds) == 1 and products.reach <= 2:
        check_size(sites.L, sites.d, f"local dimension {sites.d}")
        if on_bonds := _symmetrised(products.bonds(), sites.each[0], H):
            return on_bonds
    remedy = "Use fewer, or only nearest neighbours on an open chain of equal sites."
    check_limit("sites under an MPO", sites.L, repr(H), remedy)
    whole = mpos.added(list(products.arrays()), *H.mpos) if H.mpos else products.arrays()
    arrays = mpos.compressed(whole, sites.dims.tolist())
    name = f"{'+'.join(site.kind for site in sites.kinds)}:"
    name += fingerprint(sites.codes, np.array(products.fingerprint), *chain(*H.mpos))
    return MpoTerms(arrays, sites, name, repr(H), H.lattice, (H.terms, *H.mpos))


def _checked(H: Hamiltonian, merged: float, layout: Blocking | None = None) -> Terms:
    """Return the terms of a Hamiltonian, which must be even in fermions, finite and Hermitian."""
    products = products_of(H)
    for term in (term for term in products.terms if term.odd):
        raise ValueError(
            f"The term {written(term.source)} is odd in fermions, which no Hamiltonian can be. "
            "Each term needs an even number of fermion operators."
        )
    if not np.isfinite([term.coefficient for term in products.terms]).all():
        raise ValueError(f"{H!r} has coefficients that are not finite. Use smaller units.")
    terms = _infinite(H, merged, layout) if H.infinite else _finite(H, products)
    if isinstance(terms, BondTerms) or (terms and mpos.is_hermitian_mpo(terms.arrays)):
        return terms
    cause = "its MPO differs from its adjoint"
    lonely = products.culprit(lambda part, _: mpos.is_hermitian_mpo(list(part.arrays())))
    if lonely is not None:
        cause = f"the term {written(lonely, H.terms.terms[lonely])} lacks its partner"
    raise ValueError(f"H is not Hermitian: {cause}. Add the conjugate, as in term + term.H.")


def terms_like(H: Any, other: Terms) -> Terms:
    """Check a second Hamiltonian, which is infinite if and only if the `other` is.

    It then has the blocks of the other, and the shortest period in which both repeat.
    """
    if not (layout := other.infinite):
        return operator_terms(H)
    if not (isinstance(H, Hamiltonian) and H.infinite):
        raise TypeError(
            f"The thermal state is infinite, but this {type(H).__name__} is not. Use L=math.inf, "
            "or an expression for what acts on a few sites."
        )
    cell = Sites(H.sites)
    layout = replace(layout, blocks=lcm(layout.period, cell.L) // layout.block)
    if (tiled(cell, layout.period).dims != layout.sites.dims).any():
        raise ValueError(
            f"{H!r} does not fit the thermal state, whose cell is {layout.cell}. Use those sites."
        )
    return _checked(H, inf if isinstance(other, BondTerms) else 0, layout)


def _read(H: Any, merged: float = 0) -> Terms:
    if isinstance(H, Terms):
        return H
    if isinstance(H, qtn.LocalHam1D) and all(max(where) - min(where) == 1 for where in H.terms):
        L, terms = pair_terms(H)
        site = site_of_terms(H, terms)
        check_size(L, site.d, f"local dimension {site.d}")
        return _on_bonds(terms, L, site, repr(H))
    if (general := as_hamiltonian(H)) is None:
        advice = (
            "An expression does not know its sites: write Hamiltonian([Site('spin')] * L, terms)."
            if isinstance(H, Expression)
            else "Use a model such as xxz(L), a Hamiltonian, or quimb's LocalHam1D, LocalHam2D, "
            "LocalHamGen, MPO or SparseOperatorBuilder."
        )
        raise TypeError(f"H must be a Hamiltonian, not {type(H).__name__}. {advice}")
    with one_blas_thread():
        return _checked(general, merged)


def _breaking_term(terms: Terms, charges: np.ndarray) -> str:
    if charges.dtype.kind != "i":
        return "one of its terms"
    if isinstance(terms, BondTerms):
        b = terms.breaking(charges).argmax()
        return f"the term on bond ({b}, {b + 1})"
    for expression in (part for part in terms.sources if isinstance(part, Expression)):
        products = bind_expression(expression, terms.sites)
        if source := products.culprit(
            lambda part, at: mpo_conserves(part.compressed(), charges[at])
        ):
            return f"the term {written(source, expression.terms[source])}"
    return "its MPO"


def _check_finite(terms: Terms) -> None:
    if terms.infinite:
        raise ValueError(
            f"{terms.description} is infinite, and this call needs a finite system. Give a finite "
            "L, or use purify, thermodynamics or estimate."
        )


def operator_terms(H: Any) -> Terms:
    """Check a finite Hamiltonian that is measured or acts on a state, whatever its sector."""
    _check_finite(terms := _read(H))
    return terms


def terms_of(H: Any, fixed: Any = None, mean: Any = None, *, merged: float | None = None) -> Terms:
    """Check a Hamiltonian and its ensemble, and copy its terms.

    It may be infinite only if `merged` is given: the most states into which sites are merged for
    gates. With 1 no sites are, and with 0 even nearest neighbours get an MPO. `Terms` stay as
    they are.
    """
    terms, sector = _read(H, merged or 0), H.sector if isinstance(H, Hamiltonian) else sector_of(H)
    implied = sector.totals(terms.sites) if sector else ()
    fixed, mean = checked_totals("fixed", fixed, implied), checked_totals("mean", mean)
    if merged is None:
        _check_finite(terms)
    if (blocking := terms.infinite) and fixed:
        raise ValueError(
            "An infinite system has no total to fix. Use mean= with the filling of one site, "
            "which gives the same local averages."
        )
    if not (fixed or mean):
        return terms
    ensemble = blocking.ensemble(mean) if blocking else Ensemble(terms.sites, fixed, mean)
    diagonals = *ensemble.diagonals, *ensemble.tuned
    for (name, _), charges in zip(fixed + mean, map(charges_of, diagonals), strict=True):
        if not terms.conserves(charges):
            raise ValueError(
                f"H does not conserve {name!r}: {_breaking_term(terms, charges)} changes it. "
                "Remove that term, or leave this total free."
            )
    if fixed:
        ensemble.check_sector()
    if not blocking:  # which has checked the means on its cell
        ensemble.check_means()
    return replace(terms, ensemble=ensemble)


def written_sites(terms: Terms) -> Sites:
    """Return the sites as the user wrote them: those of one cell, if the system is infinite."""
    return terms.infinite.cell if terms.infinite else terms.sites


def period_of(terms: Terms) -> int:
    """Return the sites in a period if infinite, and else 1: the divisor of extensive sums."""
    return terms.infinite.period if terms.infinite else 1


def extent_of(terms: Terms) -> int:
    """Count the sites that an extensive result is for: all, or one of an infinite system."""
    return 1 if terms.infinite else terms.L


def channels_of(terms: Terms) -> int:
    """Count the channels of the MPO on its widest bond; of all its translates, if infinite."""
    period = terms.infinite.blocks if terms.infinite else terms.L
    channels = [array.shape[1] for array in terms.mpo()]
    return int(np.bincount(np.arange(terms.L) % period, channels).max())


def identity_of(terms: Terms) -> dict[str, Any]:
    """Return the entries by which a checkpoint recognises a Hamiltonian and its ensemble."""
    identity: dict[str, Any] = {"Hamiltonian": terms.fingerprint}
    if isinstance(terms, BondTerms):
        # The fingerprint rounds away a tiny field that is added to large entries. This shows it.
        identity["a sum of its terms"] = projection(terms.distinct)
    return identity | (terms.ensemble.identity if terms.ensemble else {})


def with_potentials(terms: Terms, potentials: np.ndarray) -> Terms:
    """Return H - Σ μN over the operators N in `mean`, in an ensemble without that `mean`."""
    assert terms.ensemble
    ensemble = replace(terms.ensemble, mean=()) if terms.ensemble.fixed else None
    fields = -np.tensordot(potentials, terms.ensemble.tuned, 1)[:, :, None]
    fields = fields * terms.ensemble.sites.identities
    if isinstance(terms, BondTerms):
        if terms.infinite:  # the first block is also the last
            fields = np.concatenate([fields[:1] / 2, fields[1:], fields[:1] / 2])
        shifted = BondTerms.from_bonds(with_fields(terms.bonds, fields), terms.site)
        return replace(terms, distinct=shifted.distinct, index=shifted.index, ensemble=ensemble)
    whole = mpos.added(
        terms.arrays, mpos.shifted(mpos.sum_of_sites(fields), 0, terms.sites.identities)
    )
    arrays = mpos.compressed(whole, terms.sites.dims.tolist())
    return replace(terms, arrays=arrays, sources=(), ensemble=ensemble)


def as_mpo(terms: Terms) -> MpoTerms:
    """Return the same Hamiltonian as a compressed MPO."""
    if isinstance(terms, MpoTerms):
        return terms
    arrays = mpos.compressed(terms.mpo(), terms.sites.dims.tolist())
    names = terms.fingerprint, terms.description
    return MpoTerms(arrays, terms.sites, *names, terms.lattice, infinite=terms.infinite)


def blend(parts: Sequence[Terms], weights: Sequence[float], sites: Sites) -> Terms:
    """Return a linear combination of Hamiltonians on these `sites`."""
    pairs, blocking = list(zip(parts, weights, strict=True)), parts[0].infinite
    bonds: Any = [weight * part.bonds for part, weight in pairs if isinstance(part, BondTerms)]
    if len(bonds) == len(parts):
        return replace(BondTerms.from_bonds(sum(bonds), sites.each[0]), infinite=blocking)
    sites = blocking.as_sites(max(part.L for part in parts)) if blocking else sites
    each = (mpos.scaled(part.mpo(), weight) for part, weight in pairs)
    whole = mpos.added(*(mpos.shifted(mpo, 0, sites.identities) for mpo in each))
    name = fingerprint(np.array([part.fingerprint for part in parts]), np.array(weights))
    return MpoTerms(mpos.compressed(whole, sites.dims.tolist()), sites, name, infinite=blocking)


def unrolled(terms: Terms, periods: int) -> Terms:
    """Return the finite system whose terms are those of some periods of an infinite one."""
    if isinstance(terms, BondTerms):
        return replace(terms, index=np.tile(terms.index, periods), infinite=None, ensemble=None)
    n = terms.infinite.blocks
    sites = terms.infinite.as_sites((periods - 1) * n + terms.L)

    @cache
    def first(count: int) -> Sequence[np.ndarray]:
        """Add up the terms by halves, so that no MPO on the way has many channels."""
        if count == 1:
            return terms.arrays
        half, length = count // 2, (count - 1) * n + terms.L
        parts, ones = [(first(half), 0), (first(count - half), half * n)], sites.identities[:length]
        whole = mpos.added(*(mpos.shifted(mpo, start, ones) for mpo, start in parts))
        return mpos.compressed(whole, sites.dims[:length].tolist())

    return MpoTerms(first(periods), sites, f"{periods}:{terms.fingerprint}", terms.description)


def with_period(terms: Terms, blocks: int) -> Terms:
    """Return the same infinite system, with a period of so many blocks: a multiple of its own."""
    if blocks == terms.infinite.blocks:
        return terms
    longer = unrolled(terms, blocks // terms.infinite.blocks)
    return replace(longer, infinite=replace(terms.infinite, blocks=blocks))


def stretch_of(terms: Terms, periods: int) -> Terms:
    """Do as `unrolled`, on the sites as the user wrote them."""
    blocking, finite = terms.infinite, unrolled(terms, periods)
    sites = tiled(blocking.cell, finite.L * blocking.block)
    if isinstance(finite, BondTerms) and blocking.block == len(sites.kinds) == 1:
        return replace(finite, site=sites.each[0])
    dims = sites.dims.reshape(-1, blocking.block).tolist()
    apart = chain(*(mpos.split(*pair, sites.d) for pair in zip(finite.mpo(), dims, strict=True)))
    arrays = mpos.compressed(apart, sites.dims.tolist())
    return MpoTerms(arrays, sites, finite.fingerprint, terms.description)


def commutes(terms: Terms, mpo: Sequence[np.ndarray]) -> bool:
    """Tell whether H commutes with an MPO."""
    H = terms.mpo()
    orders = (list(mpos.multiplied(*pair)) for pair in [(H, mpo), (mpo, H)])
    return mpos.relative_difference(*orders) < 1e-13


def sums_commute(terms: Terms, other: Terms) -> bool:
    """Tell whether the terms of one period commute with the whole of a second infinite sum."""
    n = terms.infinite.blocks
    margin = ceil((other.L - 1) / n)
    total = unrolled(other, margin + ceil(terms.L / n))
    ones = terms.infinite.as_sites(total.L).identities
    placed = MpoTerms(mpos.shifted(terms.mpo(), margin * n, ones), total.sites, "")
    return commutes(placed, total.mpo())
