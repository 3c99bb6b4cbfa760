"""What a purification gives besides averages: single measurements, and its Schmidt spectrum."""

import numpy as np

from ...support.arrays import to_numpy
from ...support.interruption import poll
from ..groups.labels import dimension
from ..tensors.table import CHARGE, SIZE, STATES
from ..tensors.tensor import Tensor
from .b_form import BFormMps
from .finite import FiniteMps
from .protocol import State

# Draws go through the chain in batches, whose `_branches` have about this many entries.
_BATCH = 2**20


def _finite(state: State) -> FiniteMps:
    if not isinstance(state, FiniteMps):
        arrays = [to_numpy(array) for array in state.arrays()]
        state = FiniteMps.from_arrays(arrays, state.charges)[0] or state
    assert isinstance(state, FiniteMps)
    return state


def _entropy(weights: np.ndarray, bond: np.ndarray) -> float:
    weights, states = weights / weights.sum(), dimension(bond[:, CHARGE]).repeat(bond[:, SIZE])
    return float(weights @ np.log(states / np.maximum(weights, 1e-300)))


def entropies(state: State) -> np.ndarray:
    """Return the von Neumann entropy of the bond to the right of each site that has one."""
    if isinstance(whole := state.canonical(), BFormMps):
        pairs = zip(whole.values, whole.sites, strict=True)
        return np.roll([_entropy(values**2, site.inner) for values, site in pairs], -1)
    (centre, *others), found = _finite(state).sites(), []
    for site in others:
        matrix = centre.transposed().qr()[0]
        values = [np.linalg.svd(block, compute_uv=False) for block in matrix.blocks().values()]
        found.append(_entropy(np.concatenate(values) ** 2, matrix.inner))
        centre = matrix.times(site)
    return np.array(found)


def _branches(vectors: np.ndarray, site: Tensor) -> np.ndarray:
    """Return ``[draw, local state, index]``: each of ``vectors[draw]`` times a site."""
    starts, ends = (np.r_[0, bond[:, SIZE].cumsum()].tolist() for bond in (site.inner, site.outer))
    result = np.zeros((len(vectors), len(site.local), ends[-1]), np.result_type(vectors, site.data))
    for s, block in enumerate(site.blocks().values()):
        rows, cells = vectors[:, starts[s] : starts[s + 1]], site.table[s, STATES:].tolist()
        # In a basis that keeps the charges, each draw is in only one sector.
        draws = np.flatnonzero(rows.any(axis=1))
        product = rows[draws] @ block
        for state, t in enumerate(cells[1::2]):
            if t >= 0:
                part = product[:, cells[2 * state] : cells[2 * state + 2]]
                result[draws, state, ends[t] : ends[t + 1]] = part
    return result


def snapshots(
    state: State, bases: np.ndarray, samples: int, rng: np.random.Generator
) -> np.ndarray:
    """Return ``[draw, site]``: measurements in the columns of ``bases[site]``.

    The ancillas are measured too, so what is left of the state is always one vector.
    """
    sites, d = _finite(state.unreduced()).sites(), state.d
    outcomes = np.zeros((samples, len(sites)), np.int64)
    batch = max(_BATCH // (len(sites[0].local) * int(state.bond_sizes().max())), 1)
    for drawn in np.split(outcomes, range(batch, samples, batch)):
        vectors, uniform = np.ones((len(drawn), 1)), rng.random(drawn.shape)
        for i, (site, basis) in enumerate(zip(sites, bases, strict=True)):
            poll()
            branches = _branches(vectors, site)
            if not np.array_equal(basis, np.diag(basis.diagonal())):
                turned = basis.conj().T @ branches.reshape(len(drawn), d, -1)
                branches = turned.reshape(branches.shape)
            weights = np.einsum("dsi,dsi->ds", *[branches.view(float)] * 2)
            shares = weights.cumsum(axis=1)
            chosen = (shares > uniform[:, [i]] * shares[:, -1:]).argmax(axis=1)
            draws = np.arange(len(drawn))
            vectors = branches[draws, chosen] / np.sqrt(weights[draws, chosen])[:, None]
            drawn[:, i] = chosen // (len(site.local) // d)
    return outcomes
