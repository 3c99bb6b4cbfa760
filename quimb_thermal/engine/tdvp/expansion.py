"""Widen every bond by the directions in which H takes the state out of its bases.

One-site TDVP moves only within the tangent space, so it can neither grow a bond nor start a
coupling between distant sites. At each bond it misses the *residual*: the part of H|ψ⟩ that lies
outside the state's basis on both sides. One sweep finds the residual's left vectors from a random
sketch, and the sweep back finds its right vectors and their weights. Both carry the new vectors on
to the next bond, so a coupling is followed across any number of idle sites.
"""

from math import ceil, sqrt
from typing import Any, NamedTuple

import numpy as np

from ...support.interruption import poll
from ..loops import CHARGE, ROWS, WIDTH
from ..tensors import NO_LEG, Tensor, Truncation, size_of
from .environments import applied, edge, extended
from .generator import Generator

# A sketch has this share of a sector's size, and a few columns more.
_SKETCH, _FEW = 0.5, 3
# A sketch underrates the weights of its lightest vectors by up to about this factor.
_SKETCH_SLACK = 10.0
# A bond at `max_bond` is widened by this share of it, and a few vectors more.
_BEYOND_CAP = 0.125
# A share of the weight below which a projection leaves only rounding errors.
_ROUNDING = 1e-27


class Expansion(NamedTuple):
    """The same state on wider bonds, with its centre on the first site.

    `environments[i]` holds the sites from i on. Each figure is for unit time, and is the largest
    over the bonds that may grow, but for `largest`. The weights are sums over all bonds.
    """

    sites: list[Tensor]
    environments: list[Tensor]
    residual: float
    largest: float  # the residual on any bond
    missed: float  # by too small a sketch
    turning: float  # the product of what the terms across a bond take out of its two bases
    left_out: float  # the weight of the residual that the wider bonds still lack
    capped: float  # the part of it on bonds that had no more room


class _Left(NamedTuple):
    """What the first sweep leaves on a bond."""

    new: Tensor  # the environment of the new left vectors
    full: set[int]  # the sectors in which they used up the sketch
    probe: Tensor  # the environment of a few random mixtures of all left vectors


def _new_rows(candidates: Tensor, basis: Tensor, least: float, most: int) -> Truncation | None:
    """Return the heaviest `candidates` that `basis` lacks, if any weigh `least`."""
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


def _random(
    inner: np.ndarray, local: np.ndarray, outer: np.ndarray, dtype: np.dtype, rng: Any
) -> Tensor:
    """Return a Gaussian sketch that keeps weights on average."""
    sketch = Tensor.over(inner, local, outer, dtype)
    rows, width = sketch.table[:, ROWS], sketch.table[:, WIDTH]
    sketch.data[:] = rng.standard_normal(len(sketch.data)) * np.repeat(rows**-0.5, rows * width)
    return sketch


def _left_vectors(
    sites: list[Tensor], operator: Generator, least: float, max_bond: int, boost: int
) -> list[tuple[_Left | None, Tensor]]:
    """Sweep to the right, and return for each bond what it gains, if anything.

    With that comes the environment of one random vector in each sector, outside the wider basis.
    """
    rng, other_rng, dtype = np.random.default_rng(0), np.random.default_rng(1), operator.dtype
    env, centre = edge(sites[0].inner, operator.channels[0], dtype), sites[0]
    found: list[tuple[_Left | None, Tensor]] = []
    for i, site in enumerate(sites[:-1]):
        poll()
        links, channels = operator.forwards[i], operator.channels[i + 1]
        matrix, basis = centre.turned().factored()
        room = 2 * _room(site.outer, max_bond)
        sizes = _sketch_bond(basis, min(boost * _SKETCH, room / size_of(site.outer)), boost * _FEW)
        candidates = applied(env, links, site, _random(sizes, channels, site.outer, dtype, rng))
        new = _new_rows(candidates.turned(), basis, least / _SKETCH_SLACK, room)
        basis = basis.stacked(new.isometry) if new else basis
        stray = _random(sizes * [1, 0] + [0, 1], basis.local, basis.outer, dtype, other_rng)
        both = extended(env, links, channels, site, basis.stacked(stray.without(basis)).turned())
        env, left = both.resized(basis.inner, both.outer), None
        centre = matrix.times(sites[i + 1]).resized(basis.inner, sites[i + 1].outer)
        if new:
            gained = new.isometry.inner
            full = {q for q, size in gained.tolist() if [q, size] in sizes.tolist()}
            probe = _random(env.inner * [1, 0] + [0, 1], NO_LEG, env.inner, dtype, rng).times(env)
            left = _Left(env.resized(gained, env.outer, True), full, probe)
        found.append((left, both.resized(stray.inner, both.outer, True)))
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
    environments, residual, largest, missed, turning = [env], 0.0, 0.0, 0.0, 0.0
    left_out = capped = 0.0
    for i in range(len(sites) - 1, 0, -1):
        poll()
        site, links = sites[i].resized(sites[i].inner, env.outer), operator.forwards[i]
        (left, stray), new = lefts.pop(), None
        offered = applied(stray, links, site, env)
        if left:
            may_grow = size_of(site.inner) < max_bond
            across = operator.crossing[i]
            if may_grow and (on_left := applied(left.new, across, site, env).weight):
                on_right = applied(left.probe, across, site, env).without(site).weight
                turning = max(turning, sqrt(on_left * on_right))
            candidates = applied(left.new, links, site, env)
            offered = candidates.stacked(offered)
            if new := _new_rows(candidates, site, amplitude**2, _room(site.inner, max_bond)):
                site, heaviest = site.stacked(new.isometry), sqrt(new.weights.max())
                largest, residual = max(largest, heaviest), max(residual, heaviest * may_grow)
                if size_of(site.inner) < max_bond:
                    missed = max(missed, _missed(new, left.new.inner, left.full))
        lacking = offered.without(site).weight
        left_out, capped = left_out + lacking, capped + lacking * bool(new and new.capped)
        sites[i], turned = site, site.turned()
        env = extended(env, operator.backwards[i], operator.channels[i], turned, turned)
        environments.append(env)
    sites[0] = sites[0].resized(sites[0].inner, env.outer)
    environments.append(edge(sites[0].inner, operator.channels[0], operator.dtype))
    return Expansion(
        sites, environments[::-1], residual, largest, missed, turning, left_out, capped
    )
