"""Where DMRG starts: from a cold purification, from the excitations of a state, or where told."""

from collections.abc import Sequence
from math import log

import numpy as np

from ...models.terms import Terms, as_mpo
from ..mps.protocol import State
from ..operators.environment import across_mpo, edge
from ..operators.mpo import Mpo, SparseMpo
from ..tensors.tensor import Tensor
from ..tensors.truncation import Rule
from . import dispatch
from .sectors import Sectors, tensors_of
from .span import Span
from .sweep import Task

# A generous bound on the error of an energy over the weight discarded, for terms of scale 1.
_PER_WEIGHT = 30.0
# The first and the longest imaginary step, for terms of scale 1. In between, β doubles.
_FIRST_STEP, _LONGEST_STEP = 0.5, 6.0
# The threshold of a start, and the weight lost to the cap from which a step counts as costly.
_EPS, _COSTLY = 1e-10, 1e-6
# A cooling may take 2000 / L steps, and at least 10. Of costly ones it takes 200 / L, at least 6.
_SITE_STEPS, _FEWEST = np.array([2000, 200]), np.array([10, 6])
# The ancilla states that are kept for each level, and at most.
_ANCILLAS, _MOST_ANCILLAS = 4, 64
# A user's state has one sector if the others hold less than this, as after DMRG without charges.
_STRAY = 1e-4


def thermal(
    sectors: Sectors, hot: State, log_states: float, count: int, cap: int, effort: int
) -> tuple[Span, float]:
    """Cool a purification roughly until about `count` states are left, and return its heaviest.

    `log_states` is the entropy of `hot`. The `effort` multiplies the steps that it may take. Also
    returns the β that was reached.
    """
    hot = sectors.truncated(hot, Rule.of(0.0, cap // 2))
    sites = [site.astype(sectors.dtype) for site in tensors_of(hot)]
    operator = SparseMpo.on(Mpo.from_arrays(as_mpo(sectors.terms).arrays), sites)
    cap += int(hot.bond_sizes().max()) - 1  # fixed totals take room of their own
    rule, scale = Rule.of(_EPS, cap), sectors.scales[0]

    def energy_of(sites: list[Tensor]) -> float:
        start = edge(sites[0].inner, operator.channels[0], sectors.dtype)
        return float(across_mpo(start, operator, sites).data.sum().real)

    beta, log_z, energy, longest = 0.0, log_states, energy_of(sites), _LONGEST_STEP / scale
    left = np.maximum(_SITE_STEPS // len(sites), _FEWEST) * effort
    while left.all() and log_z + beta * energy > log(count) + 1:
        t = min(max(beta / 2, _FIRST_STEP / scale), longest)
        task = Task(rule, t, 0.0, *sectors.scales)
        step = dispatch.swept(sites, [], operator, task, np.random.default_rng(0))
        after, left[0] = energy_of(step.sites), left[0] - 1
        # The mean energy during a step lies between those at its ends. If it is lower by more than
        # their difference, 1 / t (a factor e in the norm) and truncation, the step was unstable.
        slack = energy - after + 1 / t + _PER_WEIGHT * scale * step.discarded
        if not step.energy > after - slack:
            longest = t / 2
            continue
        sites, energy, beta, log_z = step.sites, after, beta + 2 * t, log_z - 2 * t * step.energy
        left[1] -= step.capped > _COSTLY
    d, ancillas = sectors.terms.d, min(_ANCILLAS * count * effort, _MOST_ANCILLAS)
    arrays = (array.reshape(len(array), d, d, -1) for array in map(Tensor.dense, sites))
    return Span(sectors, arrays, max(cap, 2 * ancillas), ancillas), beta


def _right_canonical(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Turn (left, physical, right) arrays into those that a `Span` takes."""
    canonical, rest = [], np.ones((1, 1))
    for array in reversed(arrays):
        q, r = np.linalg.qr((array @ rest).reshape(len(array), -1).T)
        if not r.any():
            raise ValueError("start has the norm 0. Give a state that can be normalised.")
        canonical.append(q.T.reshape(-1, array.shape[1], 1, rest.shape[1]))
        rest = r.T / np.abs(r).max()
    return canonical[::-1]


def excited(sectors: Sectors, state: State, cap: int, rng: np.random.Generator) -> Span:
    """Return ``Σ Aᵢ Bᵢ₊₁ |state⟩`` in each sector, for random operators A and B."""
    sites, small = sectors.terms.sites, sectors.truncated(state, Rule.of(_EPS, cap // 2))
    products = []
    for i, array in enumerate(next(sectors.members(small)).arrays()):
        named = np.array([m.real for m in sites.each[i].operators.values() if m.real.any()])
        named /= np.linalg.norm(named, axis=(1, 2), keepdims=True)
        A, B = map(sites.padded, np.tensordot(rng.normal(size=(2, len(named))), named, 1))
        one, zero = sites.identities[i], 0 * A
        W = np.array([[one, A, zero], [zero, zero, B], [zero, zero, one]])
        W = W[: 3 if i else 1, 0 if i < sites.L - 1 else 2 :]
        product = np.tensordot(W, array[:, :, 0], (3, 1)).transpose(0, 3, 2, 1, 4)
        products.append(product.reshape(len(W) * len(array), sites.d, -1))
    return Span(sectors, _right_canonical(products), cap)


def given(
    terms: Terms, symmetry: str, starts: Sequence[Sequence[np.ndarray]], cap: int
) -> tuple[Sectors, list[State]]:
    """Return the sectors for a user's (left, physical, right) arrays, and their parts in those.

    SU(2) is used only for singlets, because a multiplet would add states that nobody asked for.
    """
    sectors = Sectors(terms, symmetry, real=not any(np.iscomplexobj(s[0]) for s in starts))
    parts = []
    for arrays in starts:
        room = cap + 2 * max(map(len, arrays)) + terms.L * terms.d  # for its bonds and sectors
        span = Span(sectors, _right_canonical(arrays), room)
        only = [sector for sector, share in span.shares.items() if share > 1 - _STRAY]
        candidates = [part for part in span.candidates if not only or part.sector in only]
        if any(sectors.multiplicity(candidate.sector) > 1 for candidate in candidates):
            return given(terms, "abelian", starts, cap)
        if not candidates:
            raise ValueError("start has no part with the fixed totals. Change it, or drop fixed.")
        parts += [span.state(candidate, Rule.of(0.0)) for candidate in candidates]
    return sectors, parts
