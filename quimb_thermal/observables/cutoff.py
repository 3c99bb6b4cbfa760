"""Notice when the most bosons allowed on a site change the physics."""

from typing import Any

import numpy as np

from ..engine.chain import Chain
from ..models.expressions import op
from ..models.sites import Sites
from ..models.terms import Terms
from ..support.errors import warn
from .descriptions import Local
from .unbounded import Unbounded

_VISIBLE = 1e-2


def projectors(sites: Sites) -> np.ndarray | None:
    """Return ``[k, site]``: the projector on n_max - k bosons, for k = 0, 1; or None if needless.

    Sites with n_max = 1 are left out, as hard-core bosons are a model of their own.
    """
    if not any(site.kind == "boson" and site.d > 2 for site in sites.kinds):
        return None
    result = np.zeros((2, sites.L, sites.d, sites.d))
    for i, site in enumerate(sites.each):
        if site.kind == "boson" and site.d > 2:
            result[0, i, site.d - 1, site.d - 1] = result[1, i, site.d - 2, site.d - 2] = 1
    return result


def top_occupations(state: Chain, sites: Sites) -> np.ndarray | None:
    """Return the expectations of `projectors`."""
    if (both := projectors(sites)) is None:
        return None
    ones = sites.identities
    return np.array([state.profile(state, ones, on, ones).real for on in both])


def occupations_of(state: Any, terms: Terms) -> np.ndarray | None:
    """Return `top_occupations` of a purification, finite or infinite."""
    if not terms.endless:
        return top_occupations(state, terms.sites)
    cell = terms.endless.cell
    if (both := projectors(cell)) is None:
        return None
    lists = ([op(on[i, :d, :d], i) for i, d in enumerate(cell.dims)] for on in both)
    return np.array([Unbounded(Local(own), terms)(state).real for own in lists])


def warn_if_cut_off(occupations: np.ndarray | None, beta: float) -> bool:
    """Warn if the occupations, continued geometrically, leave much weight beyond n_max."""
    if occupations is None or not beta:
        return False
    top, below = occupations
    binds = (top**2 > _VISIBLE * (below - top)) & (top > _VISIBLE / 10)
    if binds.any():
        site = int(np.argmax(top * binds))
        warn(
            f"The boson cutoff binds at beta={beta:g}: site {site} holds n_max bosons with "
            f"probability {top[site]:.2g}. Raise n_max, unless the cutoff is part of your model."
        )
    return bool(binds.any())
