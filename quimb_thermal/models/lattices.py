"""Lattices in one and two dimensions, with their sites numbered along a chain."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import inf, sqrt
from typing import Any

import numpy as np

from ..support import checks
from ..support.limits import check_limit

_SLANTED = np.array([[sqrt(3) / 2, 0.5], [0.0, 1.0]])
# The primitive vectors as rows, and the sites of a cell in units of them. Neighbours are 1 apart.
_KINDS: dict[str, tuple[np.ndarray, list[list[float]]]] = {
    "chain": (np.eye(2), [[0, 0]]),
    "square": (np.eye(2), [[0, 0]]),
    "triangular": (_SLANTED, [[0, 0]]),
    "honeycomb": (sqrt(3) * _SLANTED, [[0, 0], [1 / 3, 1 / 3]]),
    "kagome": (2 * _SLANTED, [[0, 0], [0.5, 0], [0, 0.5]]),
}


@dataclass(frozen=True)
class Lattice:
    """The sites and the bonds of a lattice, which every built-in model takes in place of L.

    Sites are numbered column by column: site b of the cell (x, y) is ``(x * Ly + y) * n + b``, for
    n sites in a cell. Nearest neighbours are 1 apart, and the second primitive vector points up.

    Parameters
    ----------
    kind : {"chain", "square", "triangular", "honeycomb", "kagome"}
        The lattice.
    shape : int or (int, int)
        The unit cells: L for a chain, and otherwise (Lx, Ly). L or Lx may be ``math.inf``; `len`,
        `positions` and `bonds` are then those of the first column, whose bonds reach beyond it.
    cyclic : bool or (bool, bool)
        Whether it closes: along all primitive vectors, or along each.
    shell : int
        Which neighbours are the bonds; see `neighbours`.

    Examples
    --------
    >>> tube = Lattice("square", (3, 4), cyclic=(False, True))
    >>> len(tube), len(tube.bonds), tube.bonds[:3]
    (12, 20, [(0, 1), (0, 3), (0, 4)])
    """

    kind: str
    shape: Any
    cyclic: Any = False
    shell: int = 1

    def __post_init__(self) -> None:
        if not isinstance(self.kind, str) or self.kind not in _KINDS:
            raise ValueError(f"Unknown lattice {self.kind!r}. Choose {', '.join(_KINDS)}.")
        rank = 1 if self.kind == "chain" else 2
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
        check_limit("sites", self._count, f"shape={self.shape}", "Use a smaller lattice.")
        check_limit("shells", checks.integer("k", self.shell, 1), f"k={self.shell}", "Lower k.")

    @property
    def infinite(self) -> bool:
        """Whether it has no ends."""
        return self.shape[0] == inf

    @property
    def _cells(self) -> tuple[int, int]:
        return 1 if self.infinite else self.shape[0], (*self.shape, 1)[1]

    @property
    def _count(self) -> int:
        return self._cells[0] * self._cells[1] * len(_KINDS[self.kind][1])

    def __len__(self) -> int:
        return self._count

    @property
    def vectors(self) -> np.ndarray:
        """The two primitive vectors, as rows."""
        return _KINDS[self.kind][0].copy()

    @property
    def positions(self) -> np.ndarray:
        """The (x, y) of each site."""
        cells = np.indices(self._cells).reshape(2, -1).T
        return (cells[:, None] + np.array(_KINDS[self.kind][1])).reshape(-1, 2) @ self.vectors

    def _steps(self) -> list[tuple[int, int, int, int]]:
        """Return the ways to a neighbour: from site a of a cell, by (dx, dy) cells, to site b."""
        basis, reach = np.array(_KINDS[self.kind][1]), range(-self.shell - 1, self.shell + 2)
        in_cell = range(len(basis))
        ways = np.array(
            list(product(in_cell, reach, [0] if self.kind == "chain" else reach, in_cell))
        )
        moves = (ways[:, 1:3] + basis[ways[:, 3]] - basis[ways[:, 0]]) @ self.vectors
        squares = np.rint((moves**2).sum(axis=1))  # whole numbers on all these lattices
        return ways[squares == np.unique(squares)[self.shell]].tolist()

    @cached_property
    def _bond_vectors(self) -> dict[tuple[int, int], np.ndarray]:
        """Map each bond to the vector from its first site to its second, even across a seam."""
        (Lx, Ly), basis = self._cells, np.array(_KINDS[self.kind][1])
        Lx = self.shell + 2 if self.infinite else Lx
        closed, n, vectors = (*self.cyclic, False), len(basis), {}
        for a, dx, dy, b in self._steps():
            vector = ([dx, dy] + basis[b] - basis[a]) @ _KINDS[self.kind][0]
            for x, y in product(range(self._cells[0]), range(Ly)):
                inside = 0 <= x + dx < Lx, 0 <= y + dy < Ly
                i, j = (x * Ly + y) * n + a, ((x + dx) % Lx * Ly + (y + dy) % Ly) * n + b
                allowed = (inside[0] or closed[0]) and (inside[1] or closed[1])
                if i < j and allowed and (all(inside) or (i, j) not in vectors):
                    vectors[i, j] = vector
        return dict(sorted(vectors.items(), key=lambda bond: bond[0]))

    @property
    def bonds(self) -> list[tuple[int, int]]:
        """The pairs i < j of neighbours, ascending. A pair that meets twice is one bond."""
        return list(self._bond_vectors)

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
        return replace(self, shell=k)

    def draw(self, ax: Any = None) -> Any:
        """Draw the numbered sites and the bonds. A bond across a seam shows as two dashed stubs.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        import matplotlib.pyplot as plt

        if self.infinite:
            return replace(self, shape=(self.shell + 4, *self.shape[1:])).draw(ax)
        points = self.positions
        if ax is None:
            size = np.ptp(points, axis=0) + 2
            ax = plt.figure(figsize=size * min(0.6, 12 / size.max())).gca()
        for (i, j), step in self._bond_vectors.items():
            if np.allclose(points[i] + step, points[j]):
                ax.plot(*points[[i, j]].T, color="#555555", lw=1)
            else:
                for start, stub in [(points[i], 0.6 * step), (points[j], -0.6 * step)]:
                    ax.plot(*np.array([start, start + stub]).T, "--", color="#0072B2", lw=1)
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
        return f"Lattice({self.kind!r}, {shape}{closed}){further}"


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
