"""Thermal averages by full diagonalisation."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
from scipy.integrate import DOP853
from scipy.special import logsumexp

from ..models.bonds import BondTerms
from ..models.expressions import Expression
from ..models.terms import Terms
from ..observables.descriptions import Driven, Response, at_one_time, has_origins, varies
from ..observables.drives import drive_at, mixer_of
from ..observables.labels import Labels, labels_of, model_attrs, origins_of, pairs_of, sites_of
from ..support import checks
from .blocks import Spectrum, check_size, part, reference, small_terms
from .matrices import at_place, from_expression, hamiltonian_matrix, matrices_of

# The most states that a `Driven` evolves. A drive is integrated in many steps, and so takes only
# this many at high temperature, and more where few levels have any weight.
_DRIVEN, _INTEGRATED = 8192, 1024


def _response(response: Response, terms: Terms, spectrum: Spectrum, beta: float) -> np.ndarray:
    """Return ``Σ p_m exp(i(E_m - E_n) t) x_mn y_nm`` over time, site and origin."""
    sites, times = sites_of(response, terms.sites), np.array(response.times)
    origins, log_weights = origins_of(response, terms.sites), spectrum.log_weights(beta)
    xs = [spectrum.arranged(at_place(response.x, i, terms.sites)) for i in sites]
    values = np.zeros((len(times), len(sites), len(origins)), complex)
    for column, origin in enumerate(origins):
        y = spectrum.arranged(at_place(response.y, origin, terms.sites))
        for m, n in spectrum.reached(y):
            energies = [spectrum.eigen(block)[0] for block in (m, n)]
            # In imaginary time exp(iEt) alone might overflow, so the weight joins its exponent.
            left, right = (1j * np.outer(times, each - energies[1][0]) for each in energies)
            left, right, y_mn = np.exp(left + log_weights[m]), np.exp(-right), None
            for row in (row for row, x in enumerate(xs) if part(x, m, n).count_nonzero()):
                y_mn = spectrum.elements(y, n, m).T if y_mn is None else y_mn
                products = spectrum.elements(xs[row], m, n) * y_mn
                values[:, row, column] += (left @ products * right).sum(axis=1)
    return values


def _evolved(driven: Driven, terms: Terms, root: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """Yield each time of a quench or a drive, with the `Spectrum.root` that has evolved to it."""
    if not varies(driven):
        quench = hamiltonian_matrix(drive_at(driven.hamiltonian, 0.0, terms))
        energies, vectors = np.linalg.eigh(quench.toarray())
        rotated = vectors.conj().T @ root
        yield from ((t, vectors * np.exp(-1j * t * energies) @ rotated) for t in driven.times)
        return
    check_size(np.sqrt(root.size).round(), _INTEGRATED, "In effect, the state under this drive")
    drive = mixer_of(driven.hamiltonian, terms)

    @lru_cache(maxsize=4096)
    def matrix_of(operator: Any) -> Any:
        if isinstance(operator, Terms):
            return hamiltonian_matrix(operator)
        return from_expression(Expression([(operator, 1.0)]), drive.sites)

    def slope(t: float, flat: np.ndarray) -> np.ndarray:
        first, *others = mix = drive.at(float(t)) or {(): 0.0}
        if isinstance(first, BondTerms) and not others:  # a function gives new bonds at each time
            bonds = enumerate(mix[first] * first.bonds)
            return -1j * sum((h @ flat.reshape(terms.d**b, len(h), -1)).ravel() for b, h in bonds)
        H: Any = sum(weight * matrix_of(operator) for operator, weight in mix.items())
        if abs(H - H.conj().T).max() > 1e-13 * abs(H).max():
            drive.terms(mix, t)  # which names the term that lacks its partner
        return -1j * (H @ flat.reshape(root.shape)).ravel()

    yield 0.0, root
    for sign in (1, -1):
        now, flat = 0.0, root.ravel()
        for t in sorted({t for t in driven.times if t * sign > 0}, key=abs):
            solver = DOP853(slope, now, flat, t, rtol=1e-12, atol=1e-14)
            while solver.status == "running":
                failure = solver.step()
            if failure:
                raise ValueError(f"The drive cannot be integrated beyond t={solver.t:g}: {failure}")
            now, flat = t, solver.y
            yield t, flat.reshape(root.shape)


def _averages(
    operators: list[Any], driven: Any, terms: Terms, spectrum: Spectrum, betas: np.ndarray
) -> np.ndarray:
    """Return ``[β, time, operator]``, with a single time unless a `Driven` is given."""
    if not isinstance(driven, Driven):
        weights = np.exp(spectrum.log_weights(betas))
        return np.transpose([[weights @ spectrum.means(spectrum.arranged(A))] for A in operators])
    check_size(spectrum.size, _DRIVEN, f"The driven system of {terms.sites}")
    rows = []
    for beta in betas:
        roots = _evolved(driven, terms, spectrum.root(beta))
        at = {t: [np.vdot(root, A @ root) for A in operators] for t, root in roots}
        rows.append([at[t] for t in driven.times])
    return np.array(rows)


def values_of(
    observable: Any, labels: Labels, terms: Terms, spectrum: Spectrum, betas: np.ndarray
) -> np.ndarray:
    """Return the values of any observable, over β and its `labels`."""
    seen, sites = at_one_time(observable), terms.sites
    responds, connected = isinstance(seen, Response), getattr(seen, "connected", False)
    operators = [] if responds else matrices_of(seen, terms)
    count = len(operators)
    if connected:
        pairs, origins = pairs_of(seen, sites), origins_of(seen, sites)
        places, rows = np.unique(np.where(pairs < 0, pairs.max(), pairs), return_inverse=True)
        operators += [at_place(seen.x, i, sites) for i in places]
        operators += [at_place(seen.y, i, sites) for i in origins]
    if operators:
        values, means = np.split(
            _averages(operators, observable, terms, spectrum, betas), [count], 2
        )
    if responds:
        values = np.array([_response(seen, terms, spectrum, beta) for beta in betas])
    if connected:
        products = means[..., rows] * means[..., None, len(places) :]
        products = products if has_origins(seen) else products.mean(axis=-1, where=pairs >= 0)
        values = values.reshape(*values.shape[:2], *products.shape[2:]) - products
    return values.reshape(len(betas), *labels.shape)


@reference
def measure(H: Any, beta: float, observable: Any, *, fixed: Any = None) -> xr.DataArray:
    """Measure any observable on a small system, by dense diagonalisation.

    Parameters
    ----------
    H : Hamiltonian, built-in model or quimb Hamiltonian
        With at most 8192 states in each charge block, and 2²⁰ in all. A `Driven` takes 8192 in all,
        and under a time-dependent drive 1024, unless it is cold.
    beta : float
        The inverse temperature.
    observable : observable, expression or quimb MPO
        As for `Purification.measure`. A scheme, `eps` or `dt` in it has no effect.
    fixed : dict, optional
        The totals of a canonical ensemble, as for `purify`.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> import quimb_thermal as qth
    >>> round(float(qth.exact.measure(qth.xxz(3), 1, qth.Energy())), 10)
    -0.4282304243
    """
    terms, beta = small_terms(H, fixed), checks.beta(beta)
    labels = labels_of(observable, terms, beta)
    values = values_of(observable, labels, terms, Spectrum(terms), np.array([beta]))
    return labels.wrap(values[0], model_attrs("exact", terms) | {"beta": beta})


@reference
def log_z(H: Any, beta: float, *, fixed: Any = None) -> float:
    """Return ln of the partition function of a small system.

    Parameters
    ----------
    H : Hamiltonian, built-in model or quimb Hamiltonian
        With at most 8192 states in each charge block, and 2²⁰ in all.
    beta : float
        The inverse temperature.
    fixed : dict, optional
        The totals of a canonical ensemble, as for `purify`.

    Returns
    -------
    float
    """
    terms, beta = small_terms(H, fixed), checks.beta(beta)
    return float(logsumexp(-beta * Spectrum(terms, vectors=False).energies))
