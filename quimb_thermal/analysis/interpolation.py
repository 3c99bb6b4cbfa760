"""Thermodynamic functions are smooth, so a fine grid of β needs states at only a few points."""

import numpy as np
from scipy.interpolate import BarycentricInterpolator

# The nodes of one polynomial, and how many times denser the nodes lie at small β.
_STENCIL, _EARLY = 10, 1.7
# The nodes are spaced by about _SPACING in ln(β + _OFFSET / scale).
_SPACING, _OFFSET = 0.14, 1.5


def _stretched(betas: np.ndarray, scale: float) -> np.ndarray:
    return np.log1p(betas * scale / _OFFSET)


def nodes_for(betas: np.ndarray, scale: float, stops: np.ndarray) -> np.ndarray | None:
    """Return points from which to interpolate the ascending `betas`, if they are far fewer.

    `stops` are the β that the cooling passes anyway, and which so cost no extra step.
    """
    last = _stretched(betas[-1], scale)
    even = np.linspace(0, last, max(int(last / _SPACING) + 2, _STENCIL + 2))
    if len(betas) < 2 * len(even) or not scale:
        return None
    stretched = _stretched(stops, scale)
    # The stops are the nodes from where they are dense enough. Before that, nodes are added: there
    # the functions bend most, and small bonds make a node cheap.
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
        served, stencil = starts == start, np.arange(start, start + _STENCIL)
        fewer = stencil[1:] if start > 0 else stencil[:-1]
        values[served], rougher = (
            BarycentricInterpolator(known[k], rows[k], rng=0)(wanted[served])
            for k in (stencil, fewer)
        )
        errors[served] = values[served] - rougher
    return values, np.abs(errors)
