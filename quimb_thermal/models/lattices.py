"""Lattices in one and two dimensions, with their sites numbered along a chain."""

import json
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, product
from math import inf
from typing import Any

import numpy as np

from ..support import checks
from ..support.limits import check_limit
from .cells import CELLS, Label, UnitCell, with_shell


class _UnknownLabel(KeyError, ValueError):
    """A KeyError, by which NumPy knows that a lattice is no sequence, with a plain message."""

    __str__ = ValueError.__str__


@dataclass(frozen=True)
class Lattice:
    """The sites and the bonds of a lattice, which every built-in model takes in place of L.

    Sites are numbered column by column: site b of the cell (x, y) is ``(x * Ly + y) * n + b``, for
    n sites in a cell. ``lattice[label]`` has the same sites, and only the bonds of that label.

    Parameters
    ----------
    kind : UnitCell or str
        A cell of your own; or "chain", "square", "triangular", "honeycomb", "kagome" or
        "shastry-sutherland", whose nearest neighbours are 1 apart and second vector points up.
    shape : int or (int, int)
        The unit cells: L for one primitive vector, or (Lx, Ly). L or Lx may be ``math.inf``; `len`,
        `positions` and `bonds` are then those of the first column, whose bonds reach beyond it.
    cyclic : bool or (bool, bool)
        Whether it closes: along all primitive vectors, or along each.
    shell : int
        Above 1, which `neighbours` are the bonds.
    label : str or int, optional
        The one label whose bonds are kept.

    Examples
    --------
    >>> tube = Lattice("square", (3, 4), cyclic=(False, True))
    >>> len(tube), len(tube.bonds), tube.bonds[:3]
    (12, 20, [(0, 1), (0, 3), (0, 4)])
    """

    kind: str | UnitCell
    shape: Any
    cyclic: Any = False
    shell: int = 1
    label: Label | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.kind, str | UnitCell) or self._whole is None:
            raise ValueError(
                f"Unknown lattice {self.kind!r}. Choose {', '.join(CELLS)}, or give a UnitCell."
            )
        rank = len(self._whole.vectors)
        shape = tuple(self.shape) if np.ndim(self.shape) else (self.shape,)
        cyclic = tuple(self.cyclic) if np.ndim(self.cyclic) else (self.cyclic,) * rank
        if len(shape) != rank:
            raise ValueError(
                f"A {self.kind} lattice has the shape {'L' if rank == 1 else '(Lx, Ly)'}, not "
                f"{self.shape!r}."
            )
        if len(cyclic) != rank or not all(flag in (True, False) for flag in cyclic):
            raise ValueError(
                f"cyclic must be True or False, or one such flag for each of the {rank} primitive "
                f"vectors, not {self.cyclic!r}."
            )
        infinite = isinstance(shape[0], float) and shape[0] == inf
        if shape[1:] == (inf,):
            raise ValueError(f"Only the first direction can be infinite: use shape={shape[::-1]}.")
        finite = tuple(checks.integer("shape", n, 1) for n in shape[infinite:])
        object.__setattr__(self, "shape", (inf,) * infinite + finite)
        cyclic = (cyclic[0] and not infinite, *cyclic[1:])
        object.__setattr__(self, "cyclic", tuple(map(bool, cyclic)))
        check_limit("sites", self.__len__(), f"shape={self.shape}", "Use a smaller lattice.")
        check_limit("shells", checks.integer("k", self.shell, 1), f"k={self.shell}", "Lower k.")
        if self.label is not None:
            replace(self, label=None)._check_label(self.label)

    @property
    def _whole(self) -> Any:
        return CELLS.get(self.kind) if isinstance(self.kind, str) else self.kind

    @cached_property
    def cell(self) -> UnitCell:
        """The unit cell, with the bonds that this lattice has."""
        cell = self._whole if self.shell == 1 else with_shell(self._whole, self.shell)
        if self.label is None:
            return cell
        return UnitCell(cell.vectors, cell.basis, {self.label: cell.bonds[self.label]})

    @property
    def labels(self) -> list[Label]:
        """The labels of the bonds."""
        return list(self.cell.bonds)

    def _check_label(self, label: Any) -> None:
        if label not in self.labels:
            raise _UnknownLabel(f"{self!r} has no label {label!r}. Choose one of {self.labels}.")

    def __getitem__(self, label: Label) -> "Lattice":
        self._check_label(label)
        return replace(self, label=label)

    @property
    def infinite(self) -> bool:
        """Whether it has no ends."""
        return self.shape[0] == inf

    @property
    def _cells(self) -> tuple[int, int]:
        return 1 if self.infinite else self.shape[0], (*self.shape, 1)[1]

    def __len__(self) -> int:
        return self._cells[0] * self._cells[1] * len(self._whole.basis)

    @property
    def vectors(self) -> np.ndarray:
        """The primitive vectors, as rows. The built-in chain has two, like the square lattice."""
        return np.eye(2) if self.kind == "chain" else self._whole.vectors

    @property
    def positions(self) -> np.ndarray:
        """The Cartesian position of each site; (x, y) on the built-in lattices."""
        vectors, basis = self._whole.vectors, self._whole.basis
        cells = np.indices(self._cells).reshape(2, -1).T[:, : len(vectors)]
        return ((cells @ vectors)[:, None] + basis).reshape(len(self), -1)

    @cached_property
    def _placed(self) -> dict[tuple[int, int], tuple[int, int, np.ndarray]]:
        """Map each pair i < j to its bond: from, to, and its vector even across a seam.

        Of several, one that crosses no seam goes first.
        """
        cell, (columns, Ly), closed = self.cell, self._cells, (*self.cyclic, False)
        vectors, basis, placed = cell.vectors, cell.basis, {}
        for a, b, shift in chain(*cell.bonds.values()):
            (dx, dy), vector = (*shift, 0)[:2], shift @ vectors + basis[b] - basis[a]
            # An infinite lattice has the bonds whose left end is in its first column.
            Lx, first = (abs(dx) + 1, max(-dx, 0)) if self.infinite else (columns, 0)
            for x, y in product(range(first, first + columns), range(Ly)):
                inside = 0 <= x + dx < Lx, 0 <= y + dy < Ly
                i = (x * Ly + y) * len(basis) + a
                j = ((x + dx) % Lx * Ly + (y + dy) % Ly) * len(basis) + b
                pair = min(i, j), max(i, j)
                allowed = (inside[0] or closed[0]) and (inside[1] or closed[1])
                if i != j and allowed and (all(inside) or pair not in placed):
                    placed[pair] = i, j, vector
        return {pair: placed[pair] for pair in sorted(placed)}

    @property
    def bonds(self) -> list[tuple[int, int]]:
        """The bonded pairs i < j, ascending. A pair that meets twice is one bond."""
        return list(self._placed)

    @property
    def directed_bonds(self) -> list[tuple[int, int]]:
        """The same as `bonds`, each from its first site to its second."""
        return [(i, j) for i, j, _ in self._placed.values()]

    def neighbours(self, k: int) -> "Lattice":
        """Return the same sites, with the k-th neighbours as bonds.

        Parameters
        ----------
        k : int
            1 for the nearest neighbours, 2 for the next distance in the bulk, and so on.

        Returns
        -------
        Lattice
        """
        shell = replace(self, shell=k, label=None)
        # A cell's own bonds need not be those of its nearest neighbours.
        if k == 1 and (nearest := with_shell(self._whole, 1)) is not self._whole:
            return replace(shell, kind=nearest)
        return shell

    def draw(self, ax: Any = None) -> Any:
        """Draw the numbered sites, and each bond as an arrow in the colour of its label.

        A bond across a seam shows as two dashed stubs. Three dimensions are seen obliquely.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        import matplotlib.pyplot as plt
        from scipy.spatial.distance import pdist

        if self.infinite:
            reach = max((j for _, j in self.bonds), default=0) // len(self)
            return replace(self, shape=(reach + 4, *self.shape[1:])).draw(ax)
        # The view is scaled so that the two closest sites are 1 apart on the page.
        view = np.array([[1, 0], [0, 1], [0.3, 0.45]])[: self._whole.basis.shape[1]]
        apart = pdist(self.positions[:1000] @ view)
        view /= min(apart[apart > 1e-9 * apart.max(initial=0)], default=1.0)
        points = self.positions @ view
        if ax is None:
            size = np.ptp(points, axis=0) + 2
            ax = plt.figure(figsize=size * min(0.7, 12 / size.max())).gca()
        for k, label in enumerate(self.labels):
            ax.plot([], [], color=(colour := f"C{k}"), label=str(label))
            for i, j, vector in self[label]._placed.values():
                step = vector @ view
                whole = np.allclose(points[i] + step, points[j])
                for start, half in [(points[i], step / 2), (points[j], -step / 2)]:
                    end = start + half * (1.0 if whole else 1.2)
                    ax.plot(*np.array([start, end]).T, "-" if whole else "--", color=colour, lw=1)
                arrow = {"arrowstyle": "-|>", "color": colour, "lw": 0, "shrinkB": 0}
                ax.annotate("", points[i] + 0.6 * step, points[i] + 0.4 * step, arrowprops=arrow)
        if self.labels:
            ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        ax.scatter(*points.T, s=230, facecolor="white", edgecolor="black", zorder=3)
        for i, point in enumerate(points):
            ax.annotate(str(i), point, ha="center", va="center", fontsize=8, zorder=4)
        xlim, ylim = zip(points.min(axis=0) - 0.8, points.max(axis=0) + 0.8, strict=True)
        ax.set(aspect="equal", xlim=xlim, ylim=ylim)
        ax.set_axis_off()
        return ax

    def __repr__(self) -> str:
        shape, cyclic = (x if len(x) > 1 else x[0] for x in (self.shape, self.cyclic))
        closed = f", cyclic={cyclic}" if any(self.cyclic) else ""
        further = f".neighbours({self.shell})" if self.shell > 1 else ""
        chosen = "" if self.label is None else f"[{self.label!r}]"
        return f"Lattice({self.kind!r}, {shape}{closed}){further}{chosen}"


def encode_lattice(lattice: Lattice) -> str:
    """Write a lattice as JSON: its arguments, with a cell of one's own as a list of three."""
    kind: Any = lattice.kind
    if isinstance(kind, UnitCell):
        kind = [kind.vectors.tolist(), kind.basis.tolist(), list(kind.bonds.items())]
    return json.dumps([kind, lattice.shape, lattice.cyclic, lattice.shell, lattice.label])


def decode_lattice(text: str) -> Lattice:
    """Undo `encode_lattice`."""
    kind, *rest = json.loads(text)
    if not isinstance(kind, str):
        vectors, basis, bonds = kind
        kind = UnitCell(vectors, basis, dict(bonds))
    return Lattice(kind, *rest)


def check_lattice(lattice: Lattice) -> None:
    """Refuse a lattice that is too large for any model, before its bonds are listed."""
    count, given = len(lattice), repr(lattice)
    remedy = "Use a narrower or shorter lattice, with Ly as its short direction."
    if lattice.infinite:
        check_limit("sites in a unit cell", count, given, "Use a narrower lattice.")
    elif lattice != Lattice("chain", count):
        # A lower bound: an MPO's bond has a channel for each row, and a site at least two states.
        rows = (*lattice.shape, 1)[1] if lattice.shape[0] > 1 else 1
        check_limit("entries in an MPO", count * (2 * rows) ** 2, given, remedy)
        check_limit("sites under an MPO", count, given, remedy)
