"""Hamiltonians as users write them: sites, and a sum of terms."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import inf, lcm
from typing import Any

import numpy as np

from ..support.limits import check_limit
from .expressions import Expression, as_expression, as_number
from .foreign import QUIMB_TYPES, Sector, lattice_of, read_quimb, sector_of
from .infinite import moved_to_start, repeated, starting_in_cell, tiled, warn_if_translates_cancel
from .lattices import Lattice
from .mpos import scaled
from .products import Products, bind_expression
from .sites import Site, Sites

_LONGEST_DESCRIPTION = 300


class Arithmetic:
    """``+ - * /`` of Hamiltonians with each other, with expressions and with numbers."""

    __array_ufunc__ = None  # so that numpy's numbers leave a product to this class

    def __add__(self, other: Any) -> "Hamiltonian":
        return _combined(self, "+", other)

    def __radd__(self, other: Any) -> "Hamiltonian":
        return _combined(other, "+", self)

    def __sub__(self, other: Any) -> "Hamiltonian":
        return _combined(self, "-", other)

    def __rsub__(self, other: Any) -> "Hamiltonian":
        return _combined(other, "-", self)

    def __mul__(self, other: Any) -> "Hamiltonian":
        return _combined(self, "*", other)

    def __rmul__(self, other: Any) -> "Hamiltonian":
        return _combined(other, "*", self)

    def __truediv__(self, other: Any) -> "Hamiltonian":
        number = as_number(other)
        return NotImplemented if number is None else _combined(1 / number, "*", self)

    def __neg__(self) -> "Hamiltonian":
        return _combined(-1, "*", self)


class Hamiltonian(Arithmetic):
    """Any Hamiltonian: its sites, and terms of any range on any number of them.

    It takes ``+ - *`` with other Hamiltonians, built-in models, expressions and numbers.

    Parameters
    ----------
    sites : sequence of Site
        One for each position along the chain. They may differ.
    terms : Expression, or a quimb Hamiltonian
        A sum made with `op`; or quimb's `LocalHam1D`, `LocalHam2D`, `LocalHamGen`, MPO or
        `SparseOperatorBuilder`, whose sites are then known by name. A builder's sector is kept.
    infinite : bool
        Repeat `sites` without end. `terms` are then those of one cell, and may reach beyond it.
    lattice : Lattice, optional
        Where the sites lie, for `structure_factor`. By default in a row.

    Attributes
    ----------
    sites, terms, infinite, lattice
        As above; `terms` is an expression, without any part that was given as an MPO.

    Examples
    --------
    >>> from quimb_thermal import Site, op
    >>> Hamiltonian([Site("spin"), Site("spin", 3)], op("Sz", 0) * op("Sz", 1) - op("Sx", 1) / 2)
    Sz[0] Sz[1] - 0.5 Sx[1] on 2 mixed sites
    """

    def __init__(
        self,
        sites: Sequence[Site],
        terms: Any,
        infinite: bool = False,
        *,
        lattice: Lattice | None = None,
    ) -> None:
        if not isinstance(sites, Sequence | np.ndarray) or not all(
            isinstance(s, Site) for s in sites
        ):
            raise TypeError(f"sites must be a list such as [Site('spin')] * 8, not {sites!r}.")
        check_limit("sites", len(sites), "sites", "Use fewer.")
        if infinite not in (True, False):
            raise TypeError(f"infinite must be True or False, not {infinite!r}.")
        if len(sites) < (least := 1 if infinite else 2):
            raise ValueError(f"A Hamiltonian needs at least {least} sites, not {len(sites)}.")
        if lattice is not None and not _fits(lattice, len(sites), infinite):
            raise ValueError(
                f"lattice must be {'an infinite' if infinite else 'a'} Lattice of {len(sites)} "
                f"sites, not {lattice!r}."
            )
        if infinite and isinstance(terms, QUIMB_TYPES):
            raise TypeError(
                f"An infinite Hamiltonian takes no {type(terms).__name__}, but the terms of one "
                "cell, of finite range, as in op('Sz', 0) * op('Sz', 1)."
            )
        self.infinite = bool(infinite)
        self.sites, self.lattice = tuple(sites), lattice or lattice_of(terms)
        self.mpos: tuple[list[np.ndarray], ...] = ()
        self.sector: Sector | None = None
        self.formula = f"{terms!r}"
        if isinstance(terms, QUIMB_TYPES):
            self.formula, self.sector = _name_of(terms), sector_of(terms)
            _, self.terms, self.mpos = read_quimb(terms, Sites(self.sites))
        elif (expression := as_expression(terms)) is not None:
            if infinite:
                check_limit("sites in a unit cell", len(sites), "sites", "Use a finite system.")
                warn_if_translates_cancel(expression, len(sites))
            self.terms = starting_in_cell(expression, len(sites)) if infinite else expression
            products_of(self)
        else:
            raise TypeError(
                "terms must be an expression such as op('Sz', 0) * op('Sz', 1), or a quimb "
                f"Hamiltonian, not {type(terms).__name__}. Add up a list with sum()."
            )

    @property
    def L(self) -> float:
        """The number of sites, which may be inf."""
        return inf if self.infinite else len(self.sites)

    @property
    def operators(self) -> dict[str, np.ndarray]:
        """Copies of the named operators, if all sites are alike."""
        if len(set(self.sites)) > 1:
            raise AttributeError("The sites differ. Use H.sites[i].operators.")
        return {name: matrix.copy() for name, matrix in self.sites[0].operators.items()}

    def __repr__(self) -> str:
        cells = "an infinite chain with a cell of " * self.infinite
        return f"{self.formula} on {cells}{Sites(self.sites)}"


def products_of(H: Hamiltonian) -> Products:
    """Check the terms of H against its sites, which repeat if it is infinite."""
    sites = moved_to_start([H.terms], Sites(H.sites))[1] if H.infinite else Sites(H.sites)
    return bind_expression(H.terms, sites)


def _fits(lattice: Any, count: int, infinite: bool) -> bool:
    if not isinstance(lattice, Lattice) or lattice.infinite != infinite:
        return False
    return count % len(lattice) == 0 if infinite else count == len(lattice)


def _name_of(H: Any) -> str:
    return repr(H) if isinstance(H, Arithmetic) else type(H).__name__


def assembled(
    sites: Sites,
    terms: Expression,
    formula: str,
    lattice: Lattice | None,
    mpos: tuple[Any, ...] = (),
    infinite: bool = False,
    sector: Sector | None = None,
) -> Hamiltonian:
    """Make a Hamiltonian from checked parts. If `infinite`, each term begins in the first cell."""
    H = Hamiltonian.__new__(Hamiltonian)
    H.sites, H.terms, H.lattice, H.mpos = sites.each, terms, lattice, mpos
    H.infinite, H.sector = infinite, sector
    too_long = len(formula) > _LONGEST_DESCRIPTION
    H.formula = formula[:_LONGEST_DESCRIPTION] + " …" if too_long else formula
    return H


def as_hamiltonian(H: Any) -> Hamiltonian | None:
    """Convert a built-in model or a quimb Hamiltonian. Anything else gives None."""
    if isinstance(H, QUIMB_TYPES):
        sites, terms, mpos = read_quimb(H)
        return assembled(sites, terms, _name_of(H), lattice_of(H), mpos, sector=sector_of(H))
    return H if isinstance(H, Hamiltonian) else None


def _in_cell(H: Hamiltonian, count: int) -> Hamiltonian:
    """Return an infinite Hamiltonian with a longer unit cell."""
    terms, sites = repeated(H.terms, len(H.sites), count // len(H.sites)), Sites(H.sites)
    return assembled(tiled(sites, count), terms, H.formula, H.lattice, (), True)


def _common_ground(models: list[Hamiltonian]) -> tuple[Sites, Lattice | None]:
    """Return the sites and the lattice that models share. It is cyclic wherever any is."""
    lattices = [H.lattice for H in models if H.lattice is not None]
    places = {(x.shape, x.vectors.tobytes(), x.cell.basis.tobytes()) for x in lattices}
    if len({(H.sites, H.infinite) for H in models}) > 1 or len(places) > 1:
        raise ValueError(
            f"Cannot combine models on different sites: {models[0]!r}, and {models[1]!r}. Build "
            "both on the same sites, or write one of them with op."
        )
    if not lattices:
        return Sites(models[0].sites), None
    cyclic = tuple(map(any, zip(*(lattice.cyclic for lattice in lattices), strict=True)))
    return Sites(models[0].sites), replace(lattices[0], cyclic=cyclic, shell=1, label=None)


def _combined(left: Any, sign: str, right: Any) -> Any:
    sides = [as_hamiltonian(side) or as_expression(side) for side in (left, right)]
    if any(side is None for side in sides):
        return NotImplemented
    repeating = [side for side in sides if isinstance(side, Hamiltonian) and side.infinite]
    if len(repeating) == 2:
        count = lcm(*(len(H.sites) for H in repeating))
        check_limit("sites in a unit cell", count, "This sum", "Give its parts a common period.")
        sides = [_in_cell(H, count) for H in repeating]
    infinite = bool(repeating)
    sites, lattice = _common_ground([side for side in sides if isinstance(side, Hamiltonian)])
    a, b = (
        side
        if isinstance(side, Hamiltonian)
        else assembled(sites, Hamiltonian(sites.each, side, infinite).terms, repr(side), None)
        for side in sides
    )

    if a.sector and b.sector and a.sector != b.sector:
        raise ValueError(
            f"Cannot combine {a!r} and {b!r}, whose sectors differ. Build both in the same sector, "
            "or one of them in none."
        )
    joined = partial(
        assembled, sites, lattice=lattice, infinite=infinite, sector=a.sector or b.sector
    )

    def bracketed(H: Hamiltonian) -> str:
        return f"({H.formula})" if " + " in H.formula or " - " in H.formula else H.formula

    if sign == "+":
        formula = (
            b.formula if a.formula == "0" else f"{a.formula} + {b.formula}".replace("+ -", "- ")
        )
        return joined(a.terms + b.terms, formula, mpos=a.mpos + b.mpos)
    formula = f"{bracketed(a) if sign == '*' else a.formula} {sign} {bracketed(b)}"
    if sign == "-":
        mpos = a.mpos + tuple(scaled(mpo, -1) for mpo in b.mpos)
        return joined(a.terms - b.terms, formula, mpos=mpos)
    number = next((n for n in map(as_number, (left, right)) if n is not None), None)
    if number is None and (infinite or a.mpos + b.mpos):
        raise TypeError("An infinite Hamiltonian, or an MPO, can be multiplied only by a number.")
    mpos = tuple(scaled(mpo, number or 0.0) for mpo in a.mpos + b.mpos)
    return joined(a.terms * b.terms, formula, mpos=mpos)
