"""Thermodynamic functions are smooth, so a fine grid of β needs states at only a few points."""

import numpy as np
from scipy.interpolate import BarycentricInterpolator

_STENCIL, _EARLY = 10, 1.7
# The spacing of the nodes, in the logarithm of β plus a constant of the order of 1 / scale.
_SPACING, _OFFSET = 0.14, 1.5


def _stretched(betas: np.ndarray, scale: float) -> np.ndarray:
    return np.log1p(betas * scale / _OFFSET)


def nodes_for(betas: np.ndarray, scale: float, stops: np.ndarray) -> np.ndarray | None:
    """Return points from which to interpolate the ascending `betas`, if they are far fewer.

    `stops` are the β that the cooling passes anyway, to which nodes move if they lie close.
    """
    last = _stretched(betas[-1], scale)
    even = np.linspace(0, last, max(int(last / _SPACING) + 2, _STENCIL + 2))
    if len(betas) < 2 * len(even) or not scale:
        return None
    stretched = _stretched(stops, scale)
    # From where the stops are dense enough, they alone serve. Functions bend most at small β,
    # where a node is also cheapest.
    widest = np.where(stretched[:-1] < 1, 1 / _EARLY, 1.3) * even[1]
    dense = np.flatnonzero(np.diff(stretched) <= widest)
    first = dense[0] if dense.size else len(stops) - 1
    count = int(np.ceil(_EARLY * stretched[first] / even[1]))
    early = np.linspace(0, stretched[first], count + 1)[:-1]
    nodes = np.r_[np.expm1(early) * _OFFSET / scale, stops[first:]]
    return nodes if _STENCIL + 2 <= len(nodes) <= len(betas) / 1.5 else None


def interpolated(
    nodes: np.ndarray, rows: np.ndarray, betas: np.ndarray, scale: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return ``rows[node, column]`` at `betas`, and its change on leaving out the furthest node."""
    known, wanted = _stretched(nodes, scale), _stretched(betas, scale)
    starts = np.clip(np.searchsorted(known, wanted) - _STENCIL // 2, 0, len(known) - _STENCIL)
    values, errors = np.zeros((2, len(betas), rows.shape[1]), rows.dtype)
    for start in np.unique(starts):
        own, stencil = starts == start, np.arange(start, start + _STENCIL)
        fewer = stencil[1:] if start > 0 else stencil[:-1]
        values[own], rougher = (
            BarycentricInterpolator(known[k], rows[k], rng=0)(wanted[own]) for k in (stencil, fewer)
        )
        errors[own] = values[own] - rougher
    return values, np.abs(errors)
