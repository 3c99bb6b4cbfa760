"""Collapse bases that keep the fixed totals and still mix (Binder and Barthel, arXiv:1701.03872).

A basis of single sites that keeps the charge leaves all moving of it to H. Here the basis is the
standard one behind two layers of random gates, which move charge however weak the hopping is.

Gates between neighbours stop at a spin between two electrons, or at a fermion of another species.
A bridge carries charge past such sites. It is a few sites, at any distance, that are measured
together in a random basis of definite charge. No gate has to cross the sites in between, so nothing
is truncated.
"""

from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ...engine import Gates, Rule, State
from ...models.ensembles import Ensemble

# A limit on the states of a bridge of over two sites, and of all bridges over one bond together. It
# is not tuned: more would mix faster, and raise the bonds with which each METTS starts.
_STATES = 256


def random_unitaries(charges: np.ndarray, real: bool, rng: np.random.Generator) -> np.ndarray:
    """Draw matrices that mix only the states of equal ``charges[..., state]``."""
    allowed = charges[..., :, None] == charges[..., None, :]
    noise = rng.standard_normal((*allowed.shape, 2))
    return np.linalg.qr((noise[..., 0] if real else noise @ [1, 1j]) * allowed)[0] * allowed


def random_gates(ensemble: Ensemble, real: bool, rng: np.random.Generator) -> Gates:
    """Draw a unitary for each bond that conserves the fixed totals, in two layers."""
    charges, L = ensemble.charges, ensemble.sites.L
    pairs = (charges[:-1, :, None] + charges[1:, None, :]).reshape(L - 1, -1)
    matrices = random_unitaries(pairs, real, rng)
    layer = (np.arange(L - 1) + rng.integers(2)) % 2
    return Gates(matrices, np.where(layer == [[0], [1]], np.arange(L - 1), -1), np.zeros(2))


def rotated(state: State, gates: Gates, eps: float, undo: bool = False) -> State:
    """Apply both layers, or their inverse."""
    if undo:
        gates = gates._replace(matrices=gates.matrices.conj().swapaxes(1, 2).copy())
    for layer in (1, 0) if undo else (0, 1):
        state = state.sweep(gates, np.array([layer]), Rule.of(eps)).state
    return state


def is_free(values: np.ndarray, ensemble: Ensemble, modulus: int = 0) -> bool:
    """Tell whether basis states of the sector differ in a total of ``values[..., site, state]``."""
    rng, L = np.random.default_rng(0), ensemble.sites.L
    states = (ensemble.configuration(rng.random(L)) for _ in range(20))
    totals = np.array([values[..., np.arange(L), each].sum(axis=-1) for each in states])
    totals = totals % modulus if modulus else totals
    return bool((totals != totals[0]).any())


class Bridge(NamedTuple):
    """Ascending sites, and the rows of their basis over the product of their states."""

    sites: tuple[int, ...]
    bras: np.ndarray


def _long_spans(pairs: set[tuple[int, int]], ensemble: Ensemble) -> set[tuple[int, ...]]:
    """Return runs of over two sites, if pairs cannot mix the sector: as two atoms ↔ a molecule."""
    charges, dims, L = ensemble.charges, ensemble.sites.dims, ensemble.sites.L
    graph = coo_array((np.ones(len(pairs)), np.array([*pairs], int).reshape(-1, 2).T), (L, L))
    parts = connected_components(graph, directed=False)[1]
    counted = np.array([i for i in range(L) if np.ptp(charges[i, : dims[i]])], int)
    totals = [charges * (parts == part)[:, None] for part in np.unique(parts[counted])]
    if len(totals) < 2 or not is_free(np.array(totals), ensemble):
        return set()
    runs = (counted[k : k + _STATES.bit_length()] for k in range(len(counted)))
    fitting = (run[np.cumprod(dims[run], dtype=float) <= _STATES] for run in runs)
    return {tuple(run.tolist()) for run in fitting if len(run) > 2}


def spans_of(ensemble: Ensemble) -> list[tuple[int, ...]]:
    """Return the sites of each bridge: none, if neighbours can exchange every charge.

    They follow from the charges and not from H, which may conserve more than is fixed.
    """
    site_charges = [
        np.unique(q[:d]) for q, d in zip(ensemble.charges, ensemble.sites.dims, strict=True)
    ]
    changes = [set((q[:, None] - q).flat) for q in site_charges]
    pairs = {
        pair
        for quantum in set(np.concatenate([np.diff(q) for q in site_charges]))
        for pair in pairwise(i for i, possible in enumerate(changes) if quantum in possible)
    }
    return sorted({(i, j) for i, j in pairs if j > i + 1} | _long_spans(pairs, ensemble))


def random_bridges(
    spans: list[tuple[int, ...]], ensemble: Ensemble, real: bool, rng: np.random.Generator
) -> list[Bridge]:
    """Draw bridges that share no site, and one of a single site for each site that is left."""
    if not spans:
        return []
    dims = ensemble.sites.dims
    bridges, left, load = [], set(range(len(dims))), np.ones(len(dims))
    for sites in (spans[k] for k in rng.permutation(len(spans))):
        crossed, states = load[sites[0] : sites[-1]], dims[list(sites)].prod()
        if left.issuperset(sites) and crossed.max() <= max(_STATES / states, 1):
            charges = reduce(np.add.outer, (ensemble.charges[i, : dims[i]] for i in sites))
            bridges.append(Bridge(sites, random_unitaries(charges.ravel(), real, rng)))
            left -= set(sites)
            crossed *= states
    return bridges + [Bridge((i,), np.eye(dims[i])) for i in sorted(left)]


def collapse(
    state: State, bridges: list[Bridge], dims: np.ndarray, uniform: np.ndarray
) -> np.ndarray:
    """Measure the bridges from left to right. Returns the outcome as one index for each site.

    The tensor `held` keeps the leg of each site open until its bridge is complete::

        held ── A ── right bond
        │ │     │
        waiting sites
    """
    ending = {bridge.sites[-1]: bridge for bridge in bridges}
    held, waiting, drawn = np.ones(1), [], np.zeros(len(dims), int)
    for i, array in enumerate(state.arrays()):
        held = np.tensordot(held, array[:, : dims[i], 0], 1)
        waiting.append(i)
        if i in ending:
            sites, bras = ending[i]
            held = np.moveaxis(held, [waiting.index(j) for j in sites], range(len(sites)))
            branches = bras @ held.reshape(len(bras), -1)
            weights = (np.abs(branches) ** 2).sum(axis=1)
            shares = np.cumsum(weights)
            k = np.searchsorted(shares, uniform[i] * shares[-1], "right")
            drawn[list(sites)] = np.unravel_index(k, held.shape[: len(sites)])
            held = branches[k].reshape(held.shape[len(sites) :]) / np.sqrt(weights[k])
            waiting = [j for j in waiting if j not in sites]
    return drawn


def basis_arrays(drawn: np.ndarray, bridges: list[Bridge], dims: np.ndarray) -> list[np.ndarray]:
    """Return the site tensors of the state that `collapse` has drawn."""
    d = dims.max()
    arrays = [np.ones((1, d, 1))] * len(dims)
    for sites, bras in bridges:
        shape = dims[list(sites)]
        ket = bras[np.ravel_multi_index(tuple(drawn[list(sites)]), shape)].conj()
        # The bonds under a bridge say which of its product states it is in.
        terms = np.flatnonzero(ket)
        states = dict(zip(sites, np.eye(d)[np.array(np.unravel_index(terms, shape))], strict=True))
        for i in range(sites[0], sites[-1] + 1):
            part = np.eye(len(terms))[:, None] * states.get(i, np.ones((1, d)))[:, :, None]
            part = np.tensordot(ket[None, terms], part, 1) if i == sites[0] else part
            part = part.sum(axis=2, keepdims=True) if i == sites[-1] else part
            both = np.einsum("asb,cse->acsbe", arrays[i], part)
            arrays[i] = both.reshape(len(arrays[i]) * len(part), d, -1)
    return [array[:, :, None] for array in arrays]
