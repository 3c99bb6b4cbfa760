"""Thermal averages by full diagonalisation."""

from collections.abc import Sequence
from functools import cache, reduce
from itertools import product
from math import log
from operator import matmul, mul
from typing import Any

import numpy as np
import scipy.sparse as sp
import xarray as xr
from scipy.integrate import DOP853
from scipy.special import log_softmax, logsumexp

from ..models.bonds import BondTerms
from ..models.expressions import Expression, op
from ..models.hamiltonian import Hamiltonian
from ..models.sites import Sites, changes_parity, has_operator
from ..models.terms import Terms, terms_of
from ..observables.descriptions import (
    Correlator,
    DensityMatrix,
    Driven,
    Energy,
    Local,
    Product,
    Response,
)
from ..observables.labels import (
    Labels,
    drive_at,
    labels_of,
    model_attrs,
    operator_mpo,
    origins_of,
    pairs_of,
    sites_of,
)
from ..observables.places import count_of, is_listed
from ..support import checks

_MAX_STATES, _MAX_DRIVEN_STATES = 8192, 1024


def _check_size(sites: Sites, limit: int) -> None:
    if sites.log_dimension > log(limit + 0.5):
        raise ValueError(
            f"{sites} have 2^{sites.log_dimension / log(2):.3g} states, too large for a dense "
            f"reference, whose limit is {limit}. Use fewer sites, or purify."
        )


def _small_terms(H: Any, fixed: Any) -> Terms:
    if isinstance(H, Hamiltonian) and not H.infinite:  # before its MPO is built
        _check_size(Sites(H.sites), _MAX_STATES)
    return terms_of(H, fixed)


def _from_mpo(arrays: Sequence[np.ndarray], sites: Sites) -> Any:
    """Contract (left, right, out, in) tensors from the left, one sparse matrix per channel."""
    channels = [sp.eye_array(1)]
    for array, d in zip(arrays, sites.dims, strict=True):
        zero, before, channels = sp.csr_array((channels[0].shape[0] * d,) * 2), channels, []
        for column in array[:, :, :d, :d].swapaxes(0, 1):
            pairs = zip(before, column, strict=True)
            channels.append(sum((sp.kron(a, b, "csr") for a, b in pairs if b.any()), zero))
    return channels[0]


def _from_expression(expression: Expression, sites: Sites) -> Any:
    """Multiply whole matrices in the order written, which needs no rule for signs."""
    identity = sp.eye_array(int(sites.dims.prod()), format="csr")
    whole = cache(lambda f: _on_site(f.operator, f.site, sites))
    terms = (
        c * reduce(matmul, map(whole, factors), identity) for factors, c in expression.terms.items()
    )
    return sum(terms, 0 * identity)


def _hamiltonian(terms: Terms) -> Any:
    if isinstance(terms, BondTerms):
        d, L = terms.d, terms.L
        return sum(
            sp.kron(sp.kron(sp.eye_array(d**b), term), sp.eye_array(d ** (L - b - 2)), "csr")
            for b, term in enumerate(terms.bonds)
        )
    total: Any = sum(
        _from_expression(part, terms.sites)
        if isinstance(part, Expression)
        else _from_mpo(part, terms.sites)
        for part in terms.sources or [terms.arrays]
    )
    return total.real if terms.is_real else total


def _on_site(operator: Any, i: int, sites: Sites) -> Any:
    """Return the full matrix of an operator on site i, with its Jordan-Wigner string."""
    site, dims = sites.each[i], sites.dims
    matrix = site.matrix(operator)
    string = [s.parity if changes_parity(site, matrix) else np.eye(s.d) for s in sites.each[:i]]
    factors = [*string, matrix, sp.eye_array(int(dims[i + 1 :].prod()))]
    return reduce(lambda a, b: sp.kron(a, b, "csr"), factors, sp.eye_array(1))


def _at(operator: Any, place: int, sites: Sites) -> Any:
    if is_listed(operator):
        return _from_expression(operator[place], sites)
    return _on_site(operator, place, sites)


def _spectrum(terms: Terms, vectors: bool) -> tuple[np.ndarray, Any, np.ndarray]:
    """Return the energies, perhaps the eigenvectors, and which of them are in the ensemble."""
    matrix = _hamiltonian(terms).toarray()
    inside = np.ones(len(matrix), bool)
    if (ensemble := terms.ensemble) and ensemble.fixed:
        for (key, value), quantum in zip(ensemble.fixed, ensemble.quanta, strict=True):
            if isinstance(key, str):
                key = Expression(
                    op(key, i) for i, s in enumerate(terms.sites.each) if has_operator(s, key)
                )
            inside &= np.abs(_from_expression(key, terms.sites).diagonal() - value) < quantum / 2
    energies, states = np.zeros(len(matrix)), np.zeros(matrix.shape if vectors else 0, matrix.dtype)
    for part in (inside, ~inside) if vectors else (inside,):
        square = np.ix_(part, part)
        if vectors:
            energies[part], states[square] = np.linalg.eigh(matrix[square])
        else:
            energies[part] = np.linalg.eigvalsh(matrix[square])
    return energies, states, inside


def _transitions(places: Sequence[int], sites: Sites) -> list[Any]:
    """Return ``|c⟩⟨r|`` for each pair of states of some sites, with the signs of fermions."""
    kinds, operators = [sites.each[i] for i in places], []
    for rows, columns in product(np.ndindex(*(site.d for site in kinds)), repeat=2):
        whole, odd = Expression([((), 1.0)]), False
        for i, site, r, c in list(zip(places, kinds, rows, columns, strict=True))[::-1]:
            # A plain Kronecker product is wanted, so undo the sign that the Jordan-Wigner strings
            # of the later factors leave on this site's state r.
            matrix = np.outer(*np.eye(site.d)[[c, r]])
            whole = op(matrix, i) * whole * float(site.parity[r, r] if odd else 1)
            odd ^= changes_parity(site, matrix)
        operators.append(_from_expression(whole, sites))
    return operators


def _operators(observable: Any, terms: Terms) -> list[Any]:
    """Return the full matrix behind each value of a static observable."""
    sites = terms.sites
    match observable:
        case Energy():
            return [_hamiltonian(terms)]
        case Local():
            return [_at(observable.op, i, sites) for i in range(count_of(observable.op, sites))]
        case Correlator():
            x = cache(lambda i: _at(observable.x, i, sites))
            ys = [_at(observable.y, origin, sites) for origin in origins_of(observable, sites)]
            if observable.origin == "all":
                return [x(i) @ y for i in sites_of(observable, sites) for y in ys]
            rows = pairs_of(observable, sites)
            groups = [[x(i) @ y for i, y in zip(row, ys, strict=True) if i >= 0] for row in rows]
            return [sum(group) / len(group) for group in groups]
        case Product():
            factors = (op(matrix, i) for i, matrix in observable.operators)
            return [_from_expression(reduce(mul, factors, Expression([((), 1.0)])), terms.sites)]
        case DensityMatrix():
            return _transitions(observable.sites, sites)
        case Expression():
            return [_from_expression(observable, terms.sites)]
    return [_from_mpo(operator_mpo(observable, terms.sites), terms.sites)]


def _averages(operators: list[Any], root: np.ndarray) -> np.ndarray:
    """Return ``Tr(root† O root)`` for each operator."""
    return np.array([np.vdot(root, operator @ root) for operator in operators])


def _response(
    response: Response, terms: Terms, eigen: Any, log_weights: np.ndarray, labels: Labels
) -> np.ndarray:
    energies, vectors = eigen
    y = vectors.conj().T @ (_at(response.y, labels.attrs["origin"], terms.sites) @ vectors)
    # In imaginary time exp(iEt) alone might overflow, so the weight joins it in the exponent.
    exponents = 1j * np.outer(response.times, energies - energies.min())
    left, right = np.exp(exponents + log_weights), np.exp(-exponents)
    columns = []
    for i in labels.coords["site"]:
        x = vectors.conj().T @ (_at(response.x, i, terms.sites) @ vectors)
        columns.append((left @ (x * y.T) * right).sum(axis=1))
    return np.transpose(columns)


def _driven(driven: Driven, terms: Terms, root: np.ndarray) -> np.ndarray:
    operators = _operators(driven.observable, terms)
    if not callable(driven.hamiltonian):
        energies, vectors = np.linalg.eigh(_hamiltonian(drive_at(driven, 0.0, terms)).toarray())
        rotated = vectors.conj().T @ root
        evolved = (vectors * np.exp(-1j * t * energies) @ rotated for t in driven.times)
        return np.array([_averages(operators, each) for each in evolved])

    def slope(t: float, flat: np.ndarray) -> np.ndarray:
        drive = drive_at(driven, float(t), terms)
        if not isinstance(drive, BondTerms):
            return -1j * (_hamiltonian(drive) @ flat.reshape(root.shape)).ravel()
        bonds = enumerate(drive.bonds)
        return -1j * sum(
            (term @ flat.reshape(terms.d**b, len(term), -1)).ravel() for b, term in bonds
        )

    values = {0.0: _averages(operators, root)}
    for sign in (1, -1):
        now, flat = 0.0, root.ravel().astype(complex)
        for t in sorted({t for t in driven.times if t * sign > 0}, key=abs):
            solver = DOP853(slope, now, flat, t, rtol=1e-12, atol=1e-14)
            while solver.status == "running":
                failure = solver.step()
            if failure:
                raise ValueError(f"The drive cannot be integrated beyond t={solver.t:g}: {failure}")
            now, flat = t, solver.y
            values[t] = _averages(operators, flat.reshape(root.shape))
    return np.array([values[t] for t in driven.times])


@checks.no_temperature
def measure(H: Any, beta: float, observable: Any, *, fixed: Any = None) -> xr.DataArray:
    """Measure any observable on a small chain, by dense diagonalisation.

    Parameters
    ----------
    H : Hamiltonian, built-in model or quimb Hamiltonian
        With at most 8192 states, or 1024 under a time-dependent drive.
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
    terms, beta = _small_terms(H, fixed), checks.beta(beta)
    labels = labels_of(observable, terms, beta)
    integrated = isinstance(observable, Driven) and callable(observable.hamiltonian)
    _check_size(terms.sites, _MAX_DRIVEN_STATES if integrated else _MAX_STATES)
    energies, vectors, inside = _spectrum(terms, vectors=True)
    log_weights = log_softmax(np.where(inside, -beta * energies, -np.inf))
    weights = np.exp(log_weights)
    if isinstance(observable, Response):
        values = _response(observable, terms, (energies, vectors), log_weights, labels)
    elif isinstance(observable, Driven):
        values = _driven(observable, terms, vectors * np.sqrt(weights))
    else:
        values = _averages(_operators(observable, terms), vectors * np.sqrt(weights))
    return labels.wrap(values.reshape(labels.shape), model_attrs("exact", terms) | {"beta": beta})


@checks.no_temperature
def log_z(H: Any, beta: float, *, fixed: Any = None) -> float:
    """Return ln of the partition function of a small chain.

    Parameters
    ----------
    H : Hamiltonian, built-in model or quimb Hamiltonian
        With at most 8192 states.
    beta : float
        The inverse temperature.
    fixed : dict, optional
        The totals of a canonical ensemble, as for `purify`.

    Returns
    -------
    float
    """
    terms, beta = _small_terms(H, fixed), checks.beta(beta)
    _check_size(terms.sites, _MAX_STATES)
    energies, _, inside = _spectrum(terms, vectors=False)
    return float(logsumexp(-beta * energies[inside]))
