"""Thermal averages by full diagonalisation."""

from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
import xarray as xr
from quimb.tensor import LocalHam1D
from scipy.integrate import DOP853
from scipy.special import logsumexp, softmax

from ..models.terms import Terms, terms_of
from ..observables.descriptions import Correlator, Driven, Energy, Local, Product, Response
from ..observables.labels import drive_at, labels_of, model_attrs, mpo_arrays, origins_of
from ..support import checks

_MAX_STATES, _MAX_DRIVEN_STATES = 8192, 1024


def _check_size(terms: Terms, limit: int) -> None:
    if terms.d**terms.L > limit:
        raise ValueError(
            f"L={terms.L} gives {terms.d}^{terms.L} states, too large for a dense reference, whose "
            f"limit is {limit}. Use a shorter chain, or purify with a small eps."
        )


def _hamiltonian(terms: Terms) -> Any:
    d, L = terms.d, terms.L
    return sum(
        sp.kron(sp.kron(sp.eye_array(d**b), term), sp.eye_array(d ** (L - b - 2)), "csr")
        for b, term in enumerate(terms.bonds)
    )


def _on_site(op: Any, i: int, terms: Terms) -> Any:
    site, dims = terms.sites.each[i], terms.sites.dims
    matrix = site.matrix(op)
    string = [s.parity if site.is_odd(matrix) else np.eye(s.d) for s in terms.sites.each[:i]]
    factors = [*string, matrix, sp.eye_array(int(dims[i + 1 :].prod()))]
    return reduce(lambda a, b: sp.kron(a, b, "csr"), factors, sp.eye_array(1))


def _operators(observable: Any, terms: Terms) -> list[Any]:
    """Return the full matrix behind each value of a static observable."""
    L = terms.L
    match observable:
        case Energy():
            return [_hamiltonian(terms)]
        case Local():
            return [_on_site(observable.op, i, terms) for i in range(L)]
        case Correlator():
            xs = [_on_site(observable.x, i, terms) for i in range(L)]
            ys = {o: _on_site(observable.y, o, terms) for o in origins_of(observable, L)}
            distances = np.arange(L) - checks.origin(observable.origin, L)
            pairs = [[xs[o + r] @ y for o, y in ys.items() if 0 <= o + r < L] for r in distances]
            return [sum(group) / len(group) for group in pairs]
        case Product():
            factors = (_on_site(op, i, terms) for i, op in observable.operators)
            return [reduce(lambda a, b: a @ b, factors, sp.eye_array(terms.d**L, format="csr"))]
    channels = [sp.eye_array(1)]
    for array in mpo_arrays(observable, terms):
        channels = [
            sum(sp.kron(left, block, "csr") for left, block in zip(channels, blocks, strict=True))
            for blocks in array.swapaxes(0, 1)
        ]
    return channels


def _averages(operators: list[Any], root: np.ndarray) -> np.ndarray:
    """Return ``Tr(root† O root)`` for each operator."""
    return np.array([np.vdot(root, operator @ root) for operator in operators])


def _response(
    response: Response, terms: Terms, eigen: Any, weights: np.ndarray, sites: np.ndarray
) -> np.ndarray:
    energies, vectors = eigen
    y = vectors.conj().T @ (
        _on_site(response.y, checks.origin(response.origin, terms.L), terms) @ vectors
    )
    phases = np.exp(1j * np.outer(response.times, energies - energies.mean()))
    columns = []
    for i in sites:
        x = vectors.conj().T @ (_on_site(response.x, i, terms) @ vectors)
        columns.append(((phases * weights) @ (x * y.T) * phases.conj()).sum(axis=1))
    return np.transpose(columns)


def _driven(driven: Driven, terms: Terms, root: np.ndarray) -> np.ndarray:
    operators = _operators(driven.observable, terms)
    if not callable(driven.hamiltonian):
        energies, vectors = np.linalg.eigh(_hamiltonian(drive_at(driven, 0.0, terms)).toarray())
        rotated = vectors.conj().T @ root
        return np.array(
            [
                _averages(operators, vectors * np.exp(-1j * t * energies) @ rotated)
                for t in driven.times
            ]
        )

    def slope(t: float, flat: np.ndarray) -> np.ndarray:
        bonds = enumerate(drive_at(driven, float(t), terms).bonds)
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
def measure(H: LocalHam1D, beta: float, observable: Any) -> xr.DataArray:
    """Measure any observable on a small chain, by dense diagonalisation.

    Parameters
    ----------
    H : quimb.tensor.LocalHam1D
        A chain of at most 8192 states, or 1024 under a time-dependent drive.
    beta : float
        The inverse temperature.
    observable : Energy, Local, Correlator, Product, Response, Driven or quimb MPO
        What to measure. A scheme, `eps` or `dt` in it has no effect.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> import quimb_thermal as qth
    >>> round(float(qth.exact.measure(qth.xxz(3), 1, qth.Energy())), 10)
    -0.4282304243
    """
    terms, beta = terms_of(H), checks.beta(beta)
    labels = labels_of(observable, terms)
    integrated = isinstance(observable, Driven) and callable(observable.hamiltonian)
    _check_size(terms, _MAX_DRIVEN_STATES if integrated else _MAX_STATES)
    energies, vectors = eigen = np.linalg.eigh(_hamiltonian(terms).toarray())
    weights = softmax(-beta * energies)
    if isinstance(observable, Response):
        values = _response(observable, terms, eigen, weights, labels.coords["site"])
    elif isinstance(observable, Driven):
        values = _driven(observable, terms, vectors * np.sqrt(weights))
    else:
        values = _averages(_operators(observable, terms), vectors * np.sqrt(weights))
    return labels.wrap(values.reshape(labels.shape), model_attrs("exact", terms) | {"beta": beta})


@checks.no_temperature
def log_z(H: LocalHam1D, beta: float) -> float:
    """Return ln of the partition function of a small chain.

    Parameters
    ----------
    H : quimb.tensor.LocalHam1D
        A chain of at most 8192 states.
    beta : float
        The inverse temperature.

    Returns
    -------
    float
    """
    terms, beta = terms_of(H), checks.beta(beta)
    _check_size(terms, _MAX_STATES)
    return float(logsumexp(-beta * np.linalg.eigvalsh(_hamiltonian(terms).toarray())))
