"""The XX chain as free fermions.

S⁺ and S⁻ carry Jordan-Wigner strings, so Wick's theorem makes their correlator a Pfaffian. Only
c† with c contracts, so the antisymmetric matrix has two off-diagonal blocks, and its Pfaffian is
a determinant with a known sign. With the occupations f and the product W of the two strings, both
as one-particle matrices::

    ⟨S⁻ᵢ(t) S⁺ₒ⟩ = -det │ 1 - f + W f              W|o⟩ │
                        │ ⟨i| exp(-iht) (1 - f)     0   │

No entry exceeds 2 at any temperature, which keeps it stable.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import expit

from ..models.builtin import xxz
from ..models.terms import terms_of
from ..observables.descriptions import Correlator, Response
from ..observables.labels import labels_of, model_attrs
from ..support import checks
from .blocks import reference


@reference
def xx_correlator(
    L: int, beta: float, times: Any = None, origin: int | None = None
) -> xr.DataArray:
    """Return ⟨S⁻ᵢ(t) S⁺_origin⟩ of ``xxz(L, delta=0)`` exactly, for any length.

    Parameters
    ----------
    L : int
        The number of sites. Each time takes O(L⁴) operations.
    beta : float
        The inverse temperature.
    times : sequence of float, optional
        Without them the result is the static correlator.
    origin : int, optional
        The site of S⁺; by default L // 2.

    Returns
    -------
    xarray.DataArray
        Over ``site``, or over ``time`` and ``site``.
    """
    L = checks.count("L", L, 2, "free-fermion sites")
    terms, beta = terms_of(xxz(L, delta=0.0)), checks.beta(beta)
    observable = (
        Correlator("S-", "S+", origin) if times is None else Response("S-", "S+", times, origin)
    )
    labels = labels_of(observable, terms)
    origin = labels.attrs["origin"]
    k = np.pi * np.arange(1, L + 1) / (L + 1)
    modes = np.sqrt(2 / (L + 1)) * np.sin(np.outer(np.arange(1, L + 1), k))
    filled = modes * expit(-beta * np.cos(k)) @ modes.T
    rows = []
    for t in labels.coords.get("time", [0.0]):
        propagator = modes * np.exp(-1j * t * np.cos(k)) @ modes.T if t else np.eye(L)
        last_row = propagator - propagator @ filled
        # The columns of f and |o⟩, times the string of S⁺. In the loop, each site adds its factor
        # 1 - 2|i(t)⟩⟨i(t)| to the string of S⁻.
        unmoved = np.column_stack([filled, np.eye(L)[origin]])
        unmoved[:origin] *= -1
        matrix = np.zeros((L + 1, L + 1), propagator.dtype)
        matrix[:L] = unmoved
        matrix[:L, :L] += np.eye(L) - filled
        for i in range(L):
            matrix[L, :L] = last_row[i]
            rows.append(-np.linalg.det(matrix))
            matrix[:L] -= 2 * np.outer(propagator[i].conj(), propagator[i] @ unmoved)
    return labels.wrap(np.reshape(rows, labels.shape), model_attrs("exact", terms) | {"beta": beta})
