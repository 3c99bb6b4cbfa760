"""The sum over sites in a structure factor: which q are asked for, and what the sum lacks."""

import re
from math import ceil, inf
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..support import checks
from ..support.errors import warn
from ..support.limits import check_limit
from .geometry import Geometry, geometry_of, shortest_images

# On an infinite system, values at the outermost sites must be below this share of the largest.
_FADED = 1e-3
# A q counts as allowed within this share of the spacing of momenta, so that 2.094 stands for 2π/3.
_TYPED = 1e-3


class Momenta(NamedTuple):
    """The coordinates along the dimension ``q``, and the means to make its plane waves."""

    coords: dict[str, Any]
    vectors: np.ndarray  # [q, axis]
    geometry: Geometry
    powder: bool = False  # then `vectors` has one axis: the length

    @property
    def attrs(self) -> dict[str, int]:
        """What a spectrum records of them."""
        return {"powder": 1} if self.powder else {}

    def phases(self, distances: np.ndarray, chosen: slice = slice(None)) -> np.ndarray:
        """Return ``exp(-iq · r)`` over r and q, or its mean over directions, ``sin(qr) / qr``."""
        vectors = self.vectors[chosen]
        if self.powder:
            return np.sinc(np.linalg.norm(distances, axis=1)[:, None] * vectors.T / np.pi)
        return np.exp(-1j * distances @ vectors.T)

    def waves(self, sites: np.ndarray, origin: int) -> np.ndarray:
        """Return the `phases` over site and q, for the shortest r from the origin."""
        distances, shares = self.geometry.distances(sites, np.array([origin]))
        return shares @ self.phases(distances)


def momenta(q: Any, powder: Any, result: xr.DataArray, origins: np.ndarray, name: str) -> Momenta:
    """Check a user's `q`, and warn of what the result lacks. None gives one q for each cell."""
    if powder and {"places", "lattice"} <= result.attrs.keys():
        raise ValueError(
            "A powder average needs positions, which listed operators do not have. Measure named "
            "operators, and multiply the result by any factor of each site and origin."
        )
    geometry, count = geometry_of(result), result.sizes["site"]
    infinite = is_infinite(result.attrs)
    # On an infinite system the count is even, so that π is among the default q.
    places = count + count % 2 if infinite else _places(result)
    grid = _shells(q, geometry) if checks.flag("powder", powder) else _grid(q, geometry, places)
    # The response of the origin alone is its local spectrum, which is the same at every q.
    if not (name == "response" and np.array_equal(result["site"], origins) and count == 1):
        _check_sites(result, name)
        _check_origins(result, origins, geometry, name)
        if not powder:
            _check_allowed(grid)
    return grid


def is_infinite(attrs: dict[str, Any]) -> bool:
    """Tell whether a result is that of an infinite system."""
    return bool(attrs.get("L") == inf)


def _places(result: xr.DataArray) -> int:
    """Count the sites, or listed operators, of a finite system or of an infinite one's cell."""
    attrs = result.attrs
    sites = attrs.get("cell", 1) if is_infinite(attrs) else attrs.get("L")
    return int(attrs.get("places") or sites or result.sizes["site"])


def _shells(q: Any, geometry: Geometry) -> Momenta:
    if q is None or np.ndim(q) > 1 or (lengths := checks.reals("q", q)).min() < 0:
        raise ValueError(
            f"With powder=True, q lists lengths of Q, as in numpy.linspace(0, 4, 81), not {q!r}."
        )
    return Momenta({"q": lengths}, lengths[:, None], geometry, powder=True)


def _grid(q: Any, geometry: Geometry, places: int) -> Momenta:
    if geometry.is_row:
        q = 2 * np.pi * np.arange(places) / places if q is None else checks.reals("q", q)
        return Momenta({"q": q}, q[:, None], geometry)
    if q is None:
        columns, *rows = geometry.shape
        shape = (2 * ceil(places / geometry.column / 2) if columns == inf else columns, *rows)
        shares = np.indices(shape).reshape(len(shape), -1).T / shape
        q = 2 * np.pi * shares @ np.linalg.pinv(geometry.vectors).T
    check_limit("grid points", np.size(q) / (axes := geometry.basis.shape[1]), "q", "Take fewer.")
    if np.ndim(q) > 2 or (np.shape(q)[-1:] != (axes,) and (axes > 1 or np.ndim(q) == 2)):
        each = ["one number", "a pair, as in q=[(0, 0), (pi, pi)]", "a triple"][axes - 1]
        raise ValueError(
            f"On a lattice whose positions have {axes} components each q is {each}, but q has the "
            f"shape {np.shape(q)}."
        )
    vectors = checks.reals("q", np.ravel(q)).reshape(-1, axes)
    names = ("qx", "qy", "qz") if axes > 1 else ("q",)
    return Momenta({n: ("q", v) for n, v in zip(names, vectors.T, strict=False)}, vectors, geometry)


def _shown(vector: np.ndarray) -> str:
    return f"({', '.join(f'{x:.6g}' for x in vector.round(9) + 0.0)})"


def _check_allowed(grid: Momenta) -> None:
    """Warn of momenta that do not fit around a cylinder or a torus.

    A ring is exempt. It stands for a long chain, as an open one does, and that has every q.
    """
    periods = grid.geometry.periods
    windings = grid.vectors @ periods.T / (2 * np.pi)
    foreign = grid.vectors[(np.abs(windings - np.rint(windings)) > _TYPED).any(axis=1)]
    if len(grid.geometry.vectors) == 1 or not len(foreign):
        return
    inverse = np.linalg.pinv(periods)
    excess = shortest_images(foreign[:1] @ inverse @ periods, 2 * np.pi * inverse.T)[0][0]
    warn(
        f"This {'cylinder' if len(periods) == 1 else 'torus'} has no momentum "
        f"q = {_shown(foreign[0])}; the nearest is {_shown(foreign[0] - excess)}. At such q "
        f"({len(foreign)} of the {len(grid.vectors)} given) the sum over the shortest distances "
        "only interpolates between its momenta, and can be negative. Leave out q, or make "
        f"{' and '.join(f'q·{_shown(period)}' for period in periods)} a multiple of 2π."
    )


def _check_sites(result: xr.DataArray, name: str) -> None:
    """Warn of sites that are missing from the sum."""
    count, places = result.sizes["site"], _places(result)
    if not is_infinite(result.attrs):
        if count < places:
            warn(f"The {name} has {count} of {places} sites; the others count as zero in the sum.")
        return
    sites = np.sort(result["site"].values)
    edges = abs(result.isel(site=np.isin(result["site"], [*sites[:places], *sites[-places:]])))
    if np.ptp(sites) >= count or edges.max() > _FADED * abs(result).max():
        warn(
            f"The {name} has gaps or has not faded within its sites, {sites[0]} … {sites[-1]}; the "
            "others count as zero in the sum. Measure more sites on both sides of the origin, and "
            "subtract any product of means by connected=True."
        )


def _check_origins(
    result: xr.DataArray, origins: np.ndarray, geometry: Geometry, name: str
) -> None:
    """Warn unless every site of a unit cell is an origin equally often."""
    infinite = is_infinite(result.attrs)
    if average := re.search(r"\baverage=(\d+)", result.attrs.get("observable", "")):
        origins = origins[0] + np.arange(int(average[1]))
        if geometry.column > 1:
            warn(
                f"{average[0]} mixes pairs whose site numbers differ equally, and on this lattice "
                "those lie at different distances. Measure the correlator with origin='all'."
            )
            return
    cell = _places(result) if infinite else len(geometry.basis)
    counts = np.bincount((origins % cell).astype(int), minlength=cell)
    if not np.ptp(counts):
        return
    sublattices = (origins[0] // cell * cell + np.arange(cell)).tolist()
    remedy = f"measure it with origin='all' or origin={sublattices}"
    warn(
        f"The {cell} sublattices of a unit cell should count equally, but the {name} has "
        f"{counts.tolist()} origins on them. Unless a symmetry makes them alike, {remedy}."
    )
