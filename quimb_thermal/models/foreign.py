"""Read quimb's kinds of Hamiltonian as expressions or as MPO tensors."""

from itertools import product
from math import comb, isqrt, prod
from typing import Any, NamedTuple

import numpy as np
from quimb.operator import SparseOperatorBuilder
from quimb.operator.builder import get_mat

from ..support.arrays import to_numpy
from ..support.errors import warn
from ..support.limits import check_limit
from ..support.quimb import qtn
from .ensembles import Totals
from .expressions import Expression, op
from .lattices import Lattice, check_lattice
from .networks import mpo_arrays
from .products import bind_expression, pair_expression
from .sites import Site, Sites, has_operator, uniform

QUIMB_TYPES = qtn.LocalHamGen, qtn.MatrixProductOperator, SparseOperatorBuilder
Parts = tuple[Sites, Expression, tuple[list[np.ndarray], ...]]


def pair_terms(H: qtn.LocalHamGen) -> tuple[int, dict[tuple[int, int], np.ndarray]]:
    """Return the number of sites, and the checked array on each pair of site numbers."""
    if isinstance(H, qtn.LocalHamInfinite2D):
        raise TypeError(
            "H is a LocalHamInfinite2D, but only one direction can be infinite. Use a narrow "
            "strip, as in xxz(Lattice('square', (math.inf, 2))), or a finite cylinder."
        )
    if isinstance(H, qtn.LocalHam2D | qtn.LocalHam3D):
        shape = (H.Lx, H.Ly, H.Lz) if isinstance(H, qtn.LocalHam3D) else (H.Lx, H.Ly)
        check_limit("sites", prod(shape), f"shape={shape}", "Use a smaller lattice.")
        labels = list(product(*map(range, shape)))
    elif isinstance(H, qtn.LocalHam1D):
        check_limit("sites", H.L, f"L={H.L}", "Use a shorter chain.")
        labels = list(range(H.L))  # type: ignore[arg-type]
    else:
        labels = sorted({site for where in H.terms for site in where})
    number, terms = {label: i for i, label in enumerate(labels)}, {}
    if len(labels) < 2 or not H.terms:
        raise ValueError(
            f"H has L={len(labels)} and {len(H.terms)} terms, but needs L ≥ 2 and a term. "
            "quimb drops fields where all couplings are zero; ising(L, j=0, ...) keeps them."
        )
    for where, term in H.terms.items():
        if len(where) != 2 or not all(site in number for site in where):
            raise ValueError(
                f"H has a term on {where}, but its sites are {labels[0]} to {labels[-1]}."
            )
        if not number[where[0]] < number[where[1]]:
            raise ValueError(
                f"H has a term on {where}, but a bond joins two sites, the lower first."
            )
        array = term.toarray() if hasattr(term, "toarray") else term
        array = array if isinstance(array, np.ndarray) else to_numpy(array)
        half = array.shape[: array.ndim // 2]
        if array.ndim not in (2, 4) or array.shape != 2 * half or array.dtype.kind not in "biufc":
            raise ValueError(
                f"The term on bond {where} has shape {array.shape} and type {array.dtype}, but "
                "must hold numbers in the shape (d², d²)."
            )
        terms[number[where[0]], number[where[1]]] = array.reshape(prod(half), -1)
    touched = {site for where in terms for site in where}
    if len(touched) < len(labels):
        warn(
            f"No term of H touches site {labels[min(set(number.values()) - touched)]}. quimb drops "
            "the field of a site that has no bond; to keep it, add a bond of zero strength."
        )
    return len(labels), terms


def site_of_terms(H: qtn.LocalHamGen, terms: dict[tuple[int, int], np.ndarray]) -> Site:
    """Return the one kind of site: a built-in model's own, and otherwise a spin."""
    first = next(iter(terms.values()))
    for where, array in terms.items():
        d = isqrt(len(array))
        if array.shape != first.shape or d < 2 or d * d != len(array):
            raise ValueError(
                f"The term on bond {where} has shape {array.shape} and another has {first.shape}, "
                "but all sites must have the same local dimension d ≥ 2, in the shape (d², d²). "
                "For sites that differ, list them: Hamiltonian(sites, H)."
            )
    return getattr(H, "site", None) or Site("spin", d)


def cleaned(where: tuple[int, int], array: np.ndarray) -> np.ndarray:
    """Refuse a bad term, and remove rounding errors, which would hide charges and realness."""
    if not np.isfinite(array).all():
        raise ValueError(f"The term on bond {where} has entries that are not finite.")
    precision, array = np.finfo(np.result_type(array, 1.0)).eps, array.astype(complex)
    size, excess = np.abs(array).max(), np.abs(array - array.conj().T).max()
    if excess > max(1e-12, 8 * precision) * size:
        raise ValueError(
            f"The term on bond {where} is not Hermitian: it differs from its adjoint by "
            f"{excess:.3g}. Add the missing Hermitian conjugate."
        )
    array = (array + array.conj().T) / 2
    for part in (array.real, array.imag):
        part[np.abs(part) < 4e-16 * size] = 0
    return array


def _from_builder(H: SparseOperatorBuilder, sites: Sites | None) -> Parts:
    # `terms` has wrong coefficients for products on one site, and the flag has no public getter.
    fermions, L = H._transform_jordan_wigner, H.nsites
    names = {name for _, ops in H.terms_raw for name, _ in ops}
    kind = "fermion" if fermions and not names & {"x", "y", "sx", "sy"} else "spin"
    sites, parts = sites or uniform(Site(kind), L), []
    if set(sizes := H.hilbert_space.sizes.tolist()) != {2}:
        raise ValueError(
            f"The builder's sites have the dimensions {np.array(sizes)}, but its operators are "
            "those of two states. Write the terms with op, in Hamiltonian(sites, terms)."
        )
    _check_dims(sites, sizes)
    for coefficient, ops in H.terms_raw:
        term = Expression([((), coefficient)])
        for name, label in ops:
            i = H.site_to_reg(label)
            for j in range(i if fermions and name in "+-" else 0):
                term *= op(get_mat("z"), j)
            term *= op(get_mat(name), i)
        parts.append(term)
    if not any(site.fermionic for site in sites.kinds):
        return sites, Expression(parts), ()
    # The Jordan-Wigner strings are written out above. Bind to spins, so they are not added twice.
    spins = bind_expression(Expression(parts), uniform(Site("spin"), L))
    return sites, Expression(), (list(spins.arrays()),)


def _check_dims(sites: Sites, dims: list[int]) -> None:
    if sites.dims.tolist() != dims:
        raise ValueError(
            f"The sites have the dimensions {sites.dims}, but the quimb Hamiltonian has "
            f"{np.array(dims)}. List one Site for each of its sites."
        )


def read_quimb(H: Any, sites: Sites | None = None) -> Parts:
    """Return the sites of one of `QUIMB_TYPES`, and H as an expression plus MPOs."""
    if isinstance(H, SparseOperatorBuilder):
        return _from_builder(H, sites)
    if isinstance(H, qtn.MatrixProductOperator):
        dims = [H.phys_dim(i) for i in range(H.L)]
        sites = sites or Sites(tuple(Site("spin", d) for d in dims))
        _check_dims(sites, dims)
        return sites, Expression(), (mpo_arrays(H, "H", sites),)
    if lattice := lattice_of(H):
        check_lattice(lattice)
    L, terms = pair_terms(H)
    sites = sites or uniform(site_of_terms(H, terms), L)
    if sites.L != L:
        raise ValueError(
            f"There are {sites.L} sites in the list, but {L} in the quimb Hamiltonian."
        )
    pairs = (pair_expression(cleaned(where, term), *where, sites) for where, term in terms.items())
    return sites, Expression(pairs), ()


def lattice_of(H: Any) -> Lattice | None:
    """Return the positions that a quimb Hamiltonian implies."""
    if isinstance(H, qtn.LocalHam1D) and H.cyclic:
        return Lattice("chain", H.L, cyclic=True)
    if not isinstance(H, qtn.LocalHam2D):
        return None
    # quimb does not keep `cyclic`, so look for terms that join opposite edges. If all pairs of
    # sites are coupled, such terms say nothing about the boundary.
    Lx, Ly = H.Lx, H.Ly
    seams = [((0, y), (Lx - 1, y)) for y in range(Ly)], [((x, 0), (x, Ly - 1)) for x in range(Lx)]
    sparse = len(H.terms) < comb(Lx * Ly, 2)
    cyclic = (
        sparse and n > 2 and all(pair in H.terms for pair in seam)
        for n, seam in zip((Lx, Ly), seams, strict=True)
    )
    return Lattice("square", (Lx, Ly), tuple(cyclic))


class Sector(NamedTuple):
    """A builder's sector, as (sites, how many are in state 1); with `parity`, that modulo 2."""

    groups: tuple[tuple[tuple[int, ...], int], ...]
    parity: bool = False

    def totals(self, sites: Sites) -> Totals:
        """Return it as `fixed` totals."""
        if self.parity:
            raise ValueError(
                f"H has the Z2 sector {self.groups[0][1]}, but a parity cannot be fixed. Build it "
                "without sector= for both parities together, or with a number of particles."
            )

        def number(i: int) -> Expression:
            return op("n", i) if has_operator(sites.each[i], "n") else 0.5 - op("Sz", i)

        return tuple(
            (Expression(map(number, group)), float(k)) for group, k in self.groups if group
        )


def sector_of(H: Any) -> Sector | None:
    """Return the sector to which a quimb Hamiltonian is confined."""
    if not isinstance(H, SparseOperatorBuilder) or (space := H.hilbert_space).sector is None:
        return None
    if space.symmetry != "U1U1":
        return Sector(((tuple(range(space.nsites)), space.sector),), space.symmetry == "Z2")
    (size, first), (_, second) = space.sector
    order = np.argsort([space.site_to_blocked_reg(site) for site in space.sites]).tolist()
    return Sector(((tuple(order[:size]), first), (tuple(order[size:]), second)))
