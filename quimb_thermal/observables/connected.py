"""The product of means ⟨x⟩⟨y⟩ that ``connected=True`` subtracts.

The means are those of the ensemble, x̄ and ȳ, and not those of one METTS or one eigenstate. A state
with the means x and y contributes ``x ȳ + x̄ y - x̄ ȳ``. This averages to x̄ ȳ, and its scatter is
that of x̄ ȳ to first order, so the samples of METTS still give the right error bar.
"""

from typing import Any

import numpy as np

from ..engine import State
from ..models.terms import Terms
from .descriptions import Correlator, Local, Response, has_origins
from .labels import origins_of, pairs_of
from .places import at_place, sites_for
from .static import static
from .unit_cell import places_in_period


class Means:
    """⟨x⟩ and ⟨y⟩ on the places of a `Correlator` or a `Response`, as a function of the state."""

    def __init__(self, observable: Correlator | Response, terms: Terms) -> None:
        self.averaged, sites = not has_origins(observable), sites_for(terms)
        origins, pairs = origins_of(observable, sites), pairs_of(observable, sites)
        if terms.infinite:
            pairs %= places_in_period(observable.x, terms.infinite)
        self.inside, places = pairs >= 0, np.unique(pairs[pairs >= 0])
        operators = [at_place(observable.x, i, sites) for i in places.tolist()]
        operators += [at_place(observable.y, i, sites) for i in origins]
        self.size, self._measure = len(operators), static(Local(operators), terms)
        # [site, origin]: where the two means of each pair stand among those measured.
        self.x, self.y = np.searchsorted(places, pairs), len(places) + np.arange(len(origins))[None]

    def __call__(self, state: State) -> np.ndarray:
        """Return the means of all x, and then those of all y."""
        return self._measure(state).astype(complex)

    def product(self, means: np.ndarray, ensemble: np.ndarray) -> np.ndarray:
        """Return what states with these `means` contribute to the `ensemble`'s product."""
        x, y, mean_x, mean_y = (m[..., k] for m in (means, ensemble) for k in (self.x, self.y))
        product = x * mean_y + mean_x * y - mean_x * mean_y
        return product.mean(axis=-1, where=self.inside) if self.averaged else product


def means_of(observable: Any, terms: Terms) -> Means | None:
    """Return the `Means` of an observable, if it is connected."""
    return Means(observable, terms) if getattr(observable, "connected", False) else None
