"""Widen every bond by the directions in which H takes the state out of its bases.

One-site TDVP moves only within the tangent space, so it can neither grow a bond nor start a
coupling between distant sites. At each bond it misses the *residual*: the part of H|ψ⟩ that lies
outside the state's basis on both sides. One sweep finds the residual's left vectors from a random
sketch, and the sweep back finds its right vectors and their weights. Both carry the new vectors on
to the next bond, so a coupling is followed across any number of idle sites.
"""

from math import ceil, sqrt
from typing import NamedTuple

import numpy as np

from ...support.interruption import poll
from .environments import applied, edge, extended
from .generator import Generator
from .kernels import CHARGE, ROWS
from .tensors import Tensor, Truncation, size_of

# A sketch has this share of a sector's size, and a few columns more.
_SKETCH, _FEW = 0.5, 3
# A bond at `max_bond` is widened by this share of it, and a few vectors more.
_BEYOND_CAP = 0.125
# A share of the weight below which a projection leaves only rounding errors.
_ROUNDING = 1e-27


class Expansion(NamedTuple):
    """The same state on wider bonds, with its centre on the first site.

    `environments[i]` holds the sites from i on. Each figure is an amplitude for unit time: the
    largest in the residual on bonds that may grow, the largest on any bond, and the largest that
    too small a sketch may have missed.
    """

    sites: list[Tensor]
    environments: list[Tensor]
    growing: float
    largest: float
    missed: float


def _new_rows(candidates: Tensor, basis: Tensor, least: float, most: int) -> Truncation | None:
    """Return the heaviest directions among `candidates` that `basis` lacks, if any weigh `least`."""
    least = max(least, _ROUNDING * candidates.weight)
    outside = candidates.without(basis)
    if not outside.weight > least:
        return None
    found = outside.truncated(least / outside.weight, most)
    # Normalising a light vector has magnified what rounding left of the basis in it.
    rows = found.isometry.without(basis).factored()[1]
    return found._replace(isometry=rows) if len(rows.inner) else None


def _sketch_bond(turned: Tensor, share: float, few: int) -> np.ndarray:
    """Return the sizes of a sketch, for every sector that a site's far bond could have."""
    sizes = dict(turned.inner.tolist())
    charges = np.unique(turned.outer[:, CHARGE, None] - turned.local).tolist()
    return np.array([(q, ceil(share * sizes.get(q, 0)) + few) for q in charges])


def _left_vectors(
    sites: list[Tensor], operator: Generator, least: float, max_bond: int, boost: int
) -> list[tuple[Tensor, set[int]] | None]:
    """Return each inner bond's environment of new left vectors, and the sectors that they fill."""
    rng, dtype = np.random.default_rng(0), operator.dtype
    env, centre = edge(sites[0].inner, operator.channels[0], dtype), sites[0]
    found: list[tuple[Tensor, set[int]] | None] = [None]
    for i, site in enumerate(sites[:-1]):
        poll()
        links, channels = operator.forwards[i], operator.channels[i + 1]
        matrix, basis = centre.turned().factored()
        share = min(boost * _SKETCH, 2 * _room(site.outer, max_bond) / size_of(site.outer))
        sketch = Tensor.over(_sketch_bond(basis, share, boost * _FEW), channels, site.outer, dtype)
        sketch.data[:] = rng.standard_normal(len(sketch.data))
        candidates = applied(env, links, site, sketch).turned()
        new = _new_rows(candidates, basis, least, 2 * _room(site.outer, max_bond))
        basis = basis.stacked(new.isometry) if new else basis
        env = extended(env, links, channels, site, basis.turned())
        centre = matrix.times(sites[i + 1]).resized(basis.inner, sites[i + 1].outer)
        found.append(None)
        if new:
            full = set(map(tuple, sketch.inner.tolist())) & set(
                map(tuple, new.isometry.inner.tolist())
            )
            found[-1] = env.resized(new.isometry.inner, env.outer, True), {q for q, _ in full}
    return found


def _room(bond: np.ndarray, max_bond: int) -> int:
    """Count the vectors that a bond may gain."""
    return max(max_bond - size_of(bond), 0) + ceil(_BEYOND_CAP * max_bond) + _FEW


def _missed(new: Truncation, left: np.ndarray, full: set[int]) -> float:
    """Return the largest amplitude at which a sector used up its whole sketch."""
    bond, sizes = new.matrix.inner, dict(left.tolist())
    lightest = np.minimum.reduceat(new.weights, np.cumsum(bond[:, ROWS]) - bond[:, ROWS])
    used_up = [q in full and size == sizes[q] for q, size in bond.tolist()]
    return sqrt(lightest.max(where=used_up, initial=0.0))


def expanded(
    sites: list[Tensor], operator: Generator, amplitude: float, max_bond: int, boost: int = 1
) -> Expansion:
    """Add to right-canonical `sites` the residual's vectors above `amplitude`.

    `boost` multiplies the size of the sketches.
    """
    lefts = _left_vectors(sites, operator, amplitude**2, max_bond, boost)
    sites, env = list(sites), edge(sites[-1].outer, operator.channels[-1], operator.dtype)
    environments, growing, largest, missed = [env], 0.0, 0.0, 0.0
    for i in range(len(sites) - 1, 0, -1):
        poll()
        site, left, new = sites[i].resized(sites[i].inner, env.outer), lefts.pop(), None
        if left:
            candidates = applied(left[0], operator.forwards[i], site, env)
            new = _new_rows(candidates, site, amplitude**2, _room(site.inner, max_bond))
        if left and new:
            heaviest = sqrt(new.weights.max())
            largest = max(largest, heaviest)
            growing = max(growing, heaviest if size_of(site.inner) < max_bond else 0.0)
            site = site.stacked(new.isometry)
            if size_of(site.inner) < max_bond:
                missed = max(missed, _missed(new, left[0].inner, left[1]))
        sites[i], turned = site, site.turned()
        env = extended(env, operator.backwards[i], operator.channels[i], turned, turned)
        environments.append(env)
    sites[0] = sites[0].resized(sites[0].inner, env.outer)
    environments.append(edge(sites[0].inner, operator.channels[0], operator.dtype))
    return Expansion(sites, environments[::-1], growing, largest, missed)
