"""Unit cells: where the sites of a lattice lie, and which of them are bonded."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import sqrt
from typing import Any

import numpy as np

from ..support import checks
from ..support.limits import check_limit

Label = str | int
Bond = tuple[int, int, tuple[int, ...]]  # from site a, to site b of the cell moved by a shift

# Distances count as equal within this share of the shortest, so that 0.866 stands for √3 / 2.
_TYPED = 1e-3


def _points(name: str, rows: Any) -> np.ndarray:
    """Check a list of Cartesian vectors."""
    try:
        points = np.array(rows)
    except ValueError:
        points = np.zeros(0)
    if points.ndim != 2 or not points.size or points.shape[1] > 3:
        raise ValueError(
            f"{name} must list vectors that all have one, two or three components, as in "
            f"[(1, 0, 0)], not {rows!r}."
        )
    return checks.reals(name, points.ravel()).reshape(points.shape)


def _forwards(bond: Bond) -> Bond:
    """Return a bond or its reverse, whichever leads to the later site."""
    a, b, shift = bond
    return bond if (*shift, b - a) > (*[0] * len(shift), 0) else (b, a, tuple(-n for n in shift))


def _bonds(label: Any, listed: Any, sites: int, rank: int) -> tuple[Bond, ...]:
    """Check the bonds of one label."""
    if not isinstance(label, Label):
        raise TypeError(f"A label must be a string or an integer, not {label!r}.")
    found: dict[Bond, Bond] = {}
    for given in listed if np.iterable(listed) else [listed]:
        try:
            a, b, shift = given
            steps = tuple(checks.integer("A shift", n) for n in np.ravel(shift).tolist())
            bond = checks.site("site", a, sites), checks.site("site", b, sites), steps
        except (TypeError, ValueError) as error:
            cause = f"The bonds of {label!r} must be a list of (a, b, shift), but hold {given!r}"
            raise type(error)(f"{cause}: {error}") from None
        name = f"The bond {given!r} of {label!r}"
        if len(steps) != rank:
            raise ValueError(f"{name} needs a shift of {rank} integers, one for each vector.")
        if a == b and not any(steps):
            raise ValueError(f"{name} goes from a site to itself. Remove it.")
        if _forwards(bond) in found:
            raise ValueError(f"{name} repeats {found[_forwards(bond)]}. List each bond once.")
        found[_forwards(bond)] = bond
    return tuple(found.values())


@dataclass(frozen=True, init=False, repr=False)
class UnitCell:
    """The sites and the labelled, directed bonds that a `Lattice` repeats.

    Parameters
    ----------
    vectors : list of vectors
        One or two primitive vectors. Sites are numbered along the second one first.
    basis : list of vectors
        The position of each site. Like `vectors`, they are Cartesian, with up to three components.
    bonds : dict
        ``{label: [(a, b, shift), ...]}``: from site a to site b of the cell moved by `shift`, which
        has one integer for each primitive vector.

    Examples
    --------
    >>> bonds = {"rung": [(0, 1, (0,))], "leg": [(0, 0, (1,)), (1, 1, (1,))]}
    >>> ladder = UnitCell([(3.9, 0)], [(0, 0), (0, 3.8)], bonds)
    >>> ladder
    <UnitCell of 2 sites, with the bonds 'rung', 'leg'>
    """

    _vectors: tuple[tuple[float, ...], ...]
    _basis: tuple[tuple[float, ...], ...]
    _bonds: tuple[tuple[Label, tuple[Bond, ...]], ...]

    def __init__(self, vectors: Any, basis: Any, bonds: Mapping[Label, Any]) -> None:
        vectors, basis = _points("vectors", vectors), _points("basis", basis)
        if len(vectors) > 2 or np.linalg.matrix_rank(vectors, rtol=_TYPED**2) < len(vectors):
            raise ValueError(
                f"A cell needs one or two independent primitive vectors, not {vectors.tolist()}. "
                "Put the sites of a third direction into the basis."
            )
        if vectors.shape[1] != basis.shape[1]:
            raise ValueError(
                f"The vectors have {vectors.shape[1]} components, and the basis {basis.shape[1]}. "
                "Give both in the same Cartesian coordinates."
            )
        if not isinstance(bonds, Mapping):
            raise TypeError(f"bonds must be a dict like {{'J': [(0, 0, (1,))]}}, not {bonds!r}.")
        plain = {k.item() if isinstance(k, np.generic) else k: each for k, each in bonds.items()}
        checked = ((k, _bonds(k, each, len(basis), len(vectors))) for k, each in plain.items())
        object.__setattr__(self, "_vectors", tuple(map(tuple, vectors.tolist())))
        object.__setattr__(self, "_basis", tuple(map(tuple, basis.tolist())))
        object.__setattr__(self, "_bonds", tuple(checked))

    @property
    def vectors(self) -> np.ndarray:
        """The primitive vectors, as rows."""
        return np.array(self._vectors)

    @property
    def basis(self) -> np.ndarray:
        """The position of each site, as rows."""
        return np.array(self._basis)

    @property
    def bonds(self) -> dict[Label, list[Bond]]:
        """The bonds of each label."""
        return {label: list(bonds) for label, bonds in self._bonds}

    def __repr__(self) -> str:
        count, labels = len(self._basis), ", ".join(map(repr, self.bonds))
        bonds = f"the bonds {labels}" if labels else "no bonds"
        return f"<UnitCell of {count} site{'s' * (count > 1)}, with {bonds}>"


def with_shell(cell: UnitCell, k: int) -> UnitCell:
    """Return a cell whose bonds, labelled k, join the sites at the k-th distance.

    If those are the cell's own bonds, it stays as it is.
    """
    vectors, basis = cell.vectors, cell.basis
    within = basis - basis[:, None]
    # The multiples of one primitive vector give k + 1 distances, so the shell ends within them.
    radius = (k + 1) * np.linalg.norm(vectors, axis=1).min() + np.linalg.norm(within, axis=2).max()
    reach = np.ceil(radius * np.linalg.norm(np.linalg.pinv(vectors), axis=0)).astype(int)
    count = np.prod(2.0 * reach + 1) * len(basis) ** 2
    check_limit("terms", count, f"The search for the neighbours k={k}", "List the bonds yourself.")
    shifts = np.indices(2 * reach + 1).reshape(len(reach), -1).T - reach
    lengths = np.linalg.norm(within[:, :, None] + shifts @ vectors, axis=-1)
    distinct = np.unique(lengths.round(12))
    gaps = np.diff(distinct) > _TYPED * distinct[1]
    edges = ((distinct[:-1] + distinct[1:]) / 2)[gaps]
    ways = np.argwhere((edges[k - 1] < lengths) & (lengths < edges[k])).tolist()
    shell = {_forwards((a, b, tuple(shifts[n].tolist()))) for a, b, n in ways}
    written = {_forwards(bond) for bonds in cell.bonds.values() for bond in bonds}
    return cell if shell == written else UnitCell(vectors, basis, {k: sorted(shell)})


_SLANTED = np.array([[sqrt(3) / 2, 0.5], [0.0, 1.0]])
# Nearest neighbours are 1 apart. Bonds circle each kagome triangle anticlockwise.
CELLS = {
    "chain": UnitCell([(1, 0)], [(0, 0)], {"x": [(0, 0, 1)]}),
    "square": UnitCell(np.eye(2), [(0, 0)], {"x": [(0, 0, (1, 0))], "y": [(0, 0, (0, 1))]}),
    "triangular": UnitCell(
        _SLANTED,
        [(0, 0)],
        {"x": [(0, 0, (1, 0))], "y": [(0, 0, (-1, 1))], "z": [(0, 0, (0, -1))]},
    ),
    "honeycomb": UnitCell(
        sqrt(3) * _SLANTED,
        [(0, 0), (0.5, sqrt(3) / 2)],
        {"x": [(0, 1, (-1, 0))], "y": [(0, 1, (0, -1))], "z": [(0, 1, (0, 0))]},
    ),
    "kagome": UnitCell(
        2 * _SLANTED,
        [(0, 0), *_SLANTED],
        {
            "up": [(0, 1, (0, 0)), (1, 2, (0, 0)), (2, 0, (0, 0))],
            "down": [(0, 1, (-1, 0)), (1, 2, (1, -1)), (2, 0, (0, 1))],
        },
    ),
    "shastry-sutherland": UnitCell(
        2 * np.eye(2),
        [(0, 0), (0, 1), (1, 0), (1, 1)],
        {
            "dimer": [(0, 3, (0, 0)), (1, 2, (-1, 1))],
            "square": [
                *[(0, 2, (0, 0)), (1, 3, (0, 0)), (2, 0, (1, 0)), (3, 1, (1, 0))],
                *[(0, 1, (0, 0)), (2, 3, (0, 0)), (1, 0, (0, 1)), (3, 2, (0, 1))],
            ],
        },
    ),
}
