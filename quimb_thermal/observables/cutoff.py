"""Notice when the most bosons allowed on a site change the physics."""

import numpy as np

from ..engine import State
from ..models.expressions import op
from ..models.terms import Terms, written_sites
from ..support.errors import warn
from .descriptions import Local
from .static import static

# Warn from this probability of more than n_max bosons on. A lower limit would also warn of models
# that users cut off on purpose.
_VISIBLE = 1e-2


class TopOccupations:
    """Measures ``[k, site]``, the probability of n_max - k bosons, for k = 0 and 1.

    Sites with n_max = 1 count as never full, since hard-core bosons are a model of their own. The
    array is empty if no site has n_max > 1.
    """

    def __init__(self, terms: Terms) -> None:
        sites = written_sites(terms).each
        soft = [site.kind == "boson" and site.d > 2 for site in sites]
        self.methods = []
        for k in (0, 1) if any(soft) else ():
            projectors = [np.diag(np.eye(s.d)[-1 - k] * soft[i]) for i, s in enumerate(sites)]
            self.methods.append(static(Local([op(p, i) for i, p in enumerate(projectors)]), terms))

    def __call__(self, state: State) -> np.ndarray:
        """Return the probabilities in this state."""
        return np.array([method(state).real for method in self.methods])


def warn_if_cut_off(occupations: np.ndarray, beta: float) -> bool:
    """Warn if more than n_max bosons would be likely, and tell whether it did.

    If the probabilities p(n) went on falling geometrically, those beyond n = n_max would sum to
    p(n)² / (p(n - 1) - p(n)).
    """
    if not occupations.size or not beta:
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
