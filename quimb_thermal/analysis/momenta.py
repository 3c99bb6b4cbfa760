"""The sum over sites in a structure factor: where the sites lie, and which q are asked for."""

from math import ceil, inf
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..models.lattices import Lattice
from ..support import checks
from ..support.errors import warn
from ..support.limits import check_limit

_FADED = 1e-3


class Momenta(NamedTuple):
    """The coordinates along the dimension ``q``, and the means to make its plane waves."""

    coords: dict[str, Any]
    vectors: np.ndarray  # [q, axis]
    positions: np.ndarray | None  # [site, axis]; None where a site's number is its position
    shift: np.ndarray | None = None  # by which `positions` repeat, on an infinite lattice

    def waves(self, sites: np.ndarray, origin: int | None = None) -> np.ndarray:
        """Return ``exp(-iq · (r[site] - r[origin]))`` over site and q."""
        labels = np.r_[sites, origin or 0]
        if self.positions is not None and self.shift is not None:
            columns, own = np.divmod(labels, len(self.positions))
            points = self.positions[own] + columns[:, None] * self.shift
            return np.exp(-1j * (points[:-1] - points[-1]) @ self.vectors.T)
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
    Lx, Ly = attrs["lattice_shape"].split("×")
    lattice = Lattice(attrs["lattice"], (inf if Lx == "inf" else int(Lx), int(Ly)))
    if q is None:
        shape = (
            (2 * ceil(places / len(lattice) / 2), int(Ly)) if lattice.infinite else lattice.shape
        )
        shares = np.indices(shape).reshape(2, -1).T / shape
        q = 2 * np.pi * shares @ np.linalg.inv(lattice.vectors).T
    check_limit("grid points", np.size(q) / 2, "q", "Take a coarser grid.")
    if np.ndim(q) not in (1, 2) or np.shape(q)[-1] != 2:
        raise ValueError(
            f"On a {lattice.kind} lattice each q is a pair, as in q=[(0, 0), (pi, pi)], but q has "
            f"the shape {np.shape(q)}."
        )
    vectors = checks.reals("q", np.ravel(q)).reshape(-1, 2)
    coords = {"qx": ("q", vectors[:, 0]), "qy": ("q", vectors[:, 1])}
    return Momenta(
        coords, vectors, lattice.positions, lattice.vectors[0] if lattice.infinite else None
    )


def is_infinite(attrs: dict[str, Any]) -> bool:
    """Tell whether a result is that of an infinite system."""
    return bool(attrs.get("L") == inf)


def count_places(result: xr.DataArray, name: str) -> int:
    """Count the places that the sum over sites should have, and warn of what it lacks."""
    attrs, count = result.attrs, result.sizes["site"]
    if not is_infinite(attrs):
        if count < (places := int(attrs.get("places") or attrs.get("L") or count)):
            warn(f"The {name} has {count} of {places} sites; the others count as zero in the sum.")
        return places
    sites, cell = np.sort(result["site"].values), int(attrs.get("places") or attrs.get("cell", 1))
    edges = abs(result.isel(site=np.isin(result["site"], [*sites[:cell], *sites[-cell:]])))
    if np.ptp(sites) >= count or edges.max() > _FADED * abs(result).max():
        warn(
            f"The {name} has gaps or has not faded within its sites, {sites[0]} … {sites[-1]}; the "
            "others count as zero in the sum. Measure more sites on both sides of the origin, and "
            "subtract any product of means."
        )
    if cell > 1 and result.sizes.get("origin", 1) < cell and "origin" not in result.coords:
        warn(
            f"The {name} has one of the {cell} origins of a unit cell. Unless a symmetry makes "
            "them alike, measure it with origin='all'."
        )
    return count + count % 2  # even, so that π is among the default q
