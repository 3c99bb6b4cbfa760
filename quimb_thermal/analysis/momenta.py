"""The sum over sites in a structure factor: where the sites lie, and which q are asked for."""

from typing import Any, NamedTuple

import numpy as np

from ..models.lattices import Lattice
from ..support import checks
from ..support.limits import check_limit


class Momenta(NamedTuple):
    """The coordinates along the dimension ``q``, and the means to make its plane waves."""

    coords: dict[str, Any]
    vectors: np.ndarray  # [q, axis]
    positions: np.ndarray | None  # [site, axis]; None where a site's number is its position

    def waves(self, sites: np.ndarray, origin: int | None = None) -> np.ndarray:
        """Return ``exp(-iq · (r[site] - r[origin]))`` over site and q."""
        labels = np.r_[sites, origin or 0]
        if self.positions is not None and not np.isin(labels, range(len(self.positions))).all():
            raise ValueError(
                f"The sites were relabelled to {sites.min()} … {sites.max()}, which the lattice "
                "does not have. Transform first, and relabel afterwards."
            )
        points = labels[:, None] if self.positions is None else self.positions[labels]
        return np.exp(-1j * (points[:-1] - points[-1]) @ self.vectors.T)


def momenta(q: Any, attrs: dict[str, Any], places: int) -> Momenta:
    """Check a user's `q` for a result with these `attrs`. None gives one for each unit cell."""
    if "lattice" not in attrs or "places" in attrs:
        q = 2 * np.pi * np.arange(places) / places if q is None else checks.reals("q", q)
        return Momenta({"q": q}, q[:, None], None)
    lattice = Lattice(attrs["lattice"], tuple(map(int, attrs["lattice_shape"].split("×"))))
    if q is None:
        shares = np.indices(lattice.shape).reshape(2, -1).T / lattice.shape
        q = 2 * np.pi * shares @ np.linalg.inv(lattice.vectors).T
    check_limit("grid points", np.size(q) / 2, "q", "Take a coarser grid.")
    if np.ndim(q) not in (1, 2) or np.shape(q)[-1] != 2:
        raise ValueError(
            f"On a {lattice.kind} lattice each q is a pair, as in q=[(0, 0), (pi, pi)], but q has "
            f"the shape {np.shape(q)}."
        )
    vectors = checks.reals("q", np.ravel(q)).reshape(-1, 2)
    coords = {"qx": ("q", vectors[:, 0]), "qy": ("q", vectors[:, 1])}
    return Momenta(coords, vectors, lattice.positions)
