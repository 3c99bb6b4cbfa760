"""Where the sites of a result lie, and the shortest distances between them."""

import json
import re
from itertools import product
from math import inf, prod
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from ..models.cells import CELLS

# Lengths that agree to this many decimals differ only by rounding.
_DECIMALS = 9


def shortest_images(vectors: np.ndarray, periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Shift each vector by up to two `periods` until it is shortest, and keep all images that tie.

    Returns the images, and for each the row of `vectors` that it comes from.
    """
    periods = periods.copy()
    # Lagrange's reduction makes two periods as short as they can be. Only then is the shortest
    # image sure to lie within one period of the rounded guess, also on a long slanted torus.
    while len(periods) == 2:
        periods = periods[np.linalg.norm(periods, axis=1).argsort()]
        overlap = periods[0] @ periods[1] / (periods[0] @ periods[0])
        if round(abs(overlap), _DECIMALS) <= 0.5:
            break
        periods[1] -= np.rint(overlap) * periods[0]
    guesses = vectors - np.rint(vectors @ np.linalg.pinv(periods)) @ periods
    images = guesses[:, None] + np.array(list(product((0, -1, 1), repeat=len(periods)))) @ periods
    lengths = np.linalg.norm(images, axis=-1)
    shortest = np.round(lengths - lengths.min(axis=1, keepdims=True), _DECIMALS) == 0
    return images[shortest], np.nonzero(shortest)[0]


class Geometry(NamedTuple):
    """A lattice in Cartesian coordinates. A chain, or a list of operators, has a single axis."""

    vectors: np.ndarray  # [direction, axis]: the primitive vectors
    basis: np.ndarray  # [sublattice, axis]: the sites of a cell
    shape: tuple[Any, ...]  # the cells along each direction; the first may be inf
    closed: list[bool]

    @property
    def is_row(self) -> bool:
        """Whether this is a chain, on which a site's number is its position."""
        return self.basis.tolist() == [[0]] and self.vectors.tolist() == [[1]]

    @property
    def column(self) -> int:
        """The number of sites in a column of cells."""
        return len(self.basis) * prod(self.shape[1:])

    @property
    def periods(self) -> np.ndarray:
        """The vectors that lead once around each closed direction, as rows."""
        return np.array(self.shape)[self.closed, None] * self.vectors[self.closed]

    def positions(self, sites: np.ndarray) -> np.ndarray:
        """Return the position of each site, over site and axis."""
        if self.is_row:
            return sites[:, None]
        count = self.shape[0] * self.column
        if count < inf and not np.isin(sites, range(count)).all():
            raise ValueError(
                f"The sites were relabelled to {sites.min()} … {sites.max()}, which the lattice "
                "does not have. Transform first, and relabel afterwards."
            )
        columns, rest = np.divmod(sites, self.column)
        *rows, sublattices = np.unravel_index(rest, (*self.shape[1:], len(self.basis)))
        return np.transpose([columns, *rows]) @ self.vectors + self.basis[sublattices]

    def distances(self, sites: np.ndarray, origins: np.ndarray) -> tuple[np.ndarray, csr_array]:
        """Return the shortest vectors from origins to sites, and each pair's share in each vector.

        The pairs are ordered as ``[site, origin]``. A pair half way around a closed direction has
        several shortest vectors. They get equal shares, which keeps the lattice's symmetries.
        """
        direct = self.positions(sites)[:, None] - self.positions(origins)
        direct = direct.reshape(-1, direct.shape[-1])
        # Of N² pairs only about N differ by more than a translation, and need a plane wave.
        ranks = [np.unique(x, return_inverse=True)[1] for x in direct.round(_DECIMALS).T]
        keys = np.ravel_multi_index(ranks, np.max(ranks, axis=1) + 1)
        _, first, of_pair = np.unique(keys, return_index=True, return_inverse=True)
        images, of_image = shortest_images(direct[first], self.periods)
        shares = csr_array((1 / np.bincount(of_image)[of_image], (of_image, range(len(images)))))
        return images, shares[of_pair]


def _closed(attrs: dict[str, Any], directions: int) -> list[bool]:
    """Tell which directions are closed. In older results only the model's description says so."""
    if "boundaries" in attrs:
        return [word == "periodic" for word in attrs["boundaries"].split("×")]
    found = re.search(r"Lattice\('\w+', (?:\w+|\(.*?\))(, cyclic=[^)]*)?", attrs.get("model", ""))
    flags = re.findall("True|False", found[0]) if found else []
    return [flag == "True" for flag in flags] or [False] * directions


def geometry_of(result: xr.DataArray) -> Geometry:
    """Read the geometry from a result's attributes."""
    attrs = result.attrs
    if "lattice" in attrs and "places" not in attrs:
        shape = tuple(inf if n == "inf" else int(n) for n in attrs["lattice_shape"].split("×"))
        if cell := CELLS.get(attrs["lattice"]):
            vectors, basis = cell.vectors, cell.basis
        else:
            vectors, basis = map(np.array, json.loads(attrs["lattice_cell"]))
        return Geometry(vectors, basis, shape, _closed(attrs, len(shape)))
    L = attrs.get("L", inf)
    # The positions of listed operators are unknown, so they form a ring only if there is one for
    # each site. Nor is L the ring's length once the sites are relabelled to other distances.
    sites = result["site"].values
    fits = attrs.get("places", L) == L and np.ptp(sites) < L < inf and not (sites % 1).any()
    ring = bool(fits and "lattice" not in attrs and _closed(attrs, 1)[0])
    return Geometry(np.ones((1, 1)), np.zeros((1, 1)), (L,), [ring])
