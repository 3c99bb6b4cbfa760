"""The thermodynamic functions of a small system, from its levels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
import xarray as xr
from scipy.special import logsumexp

from ..observables.labels import labels_of, model_attrs
from ..observables.quantities import Table
from ..support import checks
from .blocks import Spectrum, is_number, part, reference, small_terms
from .dense import values_of
from .matrices import from_expression

# Levels count as degenerate within this share of the lowest temperature. Their weights then differ
# by that share, and taking their mean errs by its square.
_DEGENERATE = 1e-5


def _kubo_sums(operator: Any, spectrum: Spectrum, close: float) -> tuple[np.ndarray, np.ndarray]:
    """For each level m, sum |M_mn|² over the levels n that are `close`, and over the others.

    The others count with ``2 / (E_n - E_m)``. Then ``χ = ⟨β first + second⟩ - β ⟨M⟩²``.
    """
    curie, van_vleck = np.zeros((2, spectrum.count))
    for m, n in spectrum.reached(operator):
        if m == n and is_number(within := part(operator, m, m)):
            curie[m] += np.abs(within.diagonal()) ** 2
            continue
        squares = np.abs(spectrum.elements(operator, m, n)) ** 2
        gaps = spectrum.eigen(n)[0] - spectrum.eigen(m)[0][:, None]
        apart = np.abs(gaps) > close
        curie[m] += squares.sum(axis=1, where=~apart)
        van_vleck[m] += 2 * np.divide(squares, gaps, out=0 * gaps, where=apart).sum(axis=1)
    return curie, van_vleck


@reference
def thermodynamics(
    H: Any,
    betas: Any,
    *,
    per_site: bool = False,
    operator: Any = None,
    observables: Mapping[str, Any] | None = None,
    fixed: Mapping[Any, float] | None = None,
    quantities: Any = None,
) -> xr.Dataset:
    """Compute the thermodynamic functions of a small system, by one diagonalisation of each block.

    Parameters
    ----------
    H : Hamiltonian, built-in model or quimb Hamiltonian
        With at most 8192 states in each charge block, and 2²⁰ in all.
    betas, per_site, operator, observables, fixed, quantities
        As for `quimb_thermal.thermodynamics`.

    Returns
    -------
    xarray.Dataset
        The same variables as there.

    Examples
    --------
    >>> import quimb_thermal as qth
    >>> qth.exact.thermodynamics(qth.xxz(10), [0, 1], per_site=True).entropy.values.round(4)
    array([0.6931, 0.5996])
    """
    terms, betas = small_terms(H, fixed), checks.reals("betas", betas)
    table = Table(terms, betas, per_site, operator, observables, quantities)
    warmest, quantities, observables = checks.beta(betas.min()), table.quantities, table.observables
    labels = {key: labels_of(each, terms, warmest) for key, each in observables.items()}
    table.field()
    moment = from_expression(table.total, terms.sites)
    needs_moment = "moment" in quantities or "susceptibility" in quantities
    turns = needs_moment and sp.triu(moment, 1).count_nonzero()
    spectrum = Spectrum(terms, vectors=bool(observables or turns))
    weights, levels = np.exp(spectrum.log_weights(betas)), spectrum.energies
    columns = {"log_z": logsumexp(-np.outer(betas, levels), axis=1), "energy": weights @ levels}
    columns["variance"] = (weights * (levels - columns["energy"][:, None]) ** 2).sum(axis=1)
    if needs_moment:
        columns["moment"] = weights @ spectrum.means(moment := spectrum.arranged(moment)).real
    if "susceptibility" in quantities:
        curie, van_vleck = _kubo_sums(moment, spectrum, _DEGENERATE / max(betas.max(), 1e-300))
        columns["susceptibility"] = betas * (weights @ curie - columns["moment"] ** 2)
        columns["susceptibility"] += weights @ van_vleck
    values = table.functions(columns)
    values |= {
        k: values_of(seen, labels[k], terms, spectrum, betas) for k, seen in observables.items()
    }
    variables = {key: table.labelled(v, labels.get(key), "exact") for key, v in values.items()}
    return table.dataset(variables, model_attrs("exact", terms) | table.attrs)
