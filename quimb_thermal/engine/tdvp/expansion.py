"""Widen every bond by the directions in which H takes the state out of its bases.

One-site TDVP moves only within the tangent space, so it can neither grow a bond nor start a
coupling between distant sites. At each bond it misses the *residual*::

    (1 - P_left) (1 - P_right) H |ψ⟩,    where each P projects on the state's basis on one side.

One sweep finds its left vectors from a random sketch, and the sweep back finds its right vectors
and their weights. Both carry the new vectors on, so a coupling is followed across idle sites.
"""

from math import ceil, log2, sqrt
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ...support.interruption import poll
from ..groups.labels import dimension
from ..native.generators import normals
from ..native.jit import allocating, entry
from ..operators.environment import compact, extended, image
from ..operators.mpo import SparseMpo
from ..tensors.block_kernels import fill_sketch
from ..tensors.bonds import count_states, one_each, sketch_bond, with_sizes
from ..tensors.schmidt import SLACK
from ..tensors.table import CHARGE, SIZE, WIDTH, find, view
from ..tensors.tensor import Tensor, Truncation, blank
from ..tensors.truncation import Rule
from .splitting import Bond, mixed, splitting_error

# A sketch has this share of a sector's size, and a few columns more. A smaller one is cheaper, but
# more often misses a vector, and then the expansion is repeated.
_SKETCH, _FEW = 0.5, 3
# A sketch underrates the weights of its lightest vectors by up to about this factor.
_SKETCH_SLACK = 10.0
# A bond at `max_bond` is widened by this share of it, and a few vectors more, so that a step can
# exchange old Schmidt vectors for new ones. That adds about three times this share to the time.
_BEYOND_CAP = 0.125
# A basis that lacks only this share of its vectors is completed, since `sweep` can then leave out
# two of the three exponentials at that bond.
_NEARLY_COMPLETE = 1 / 16
# A share of the weight below which a projection leaves only rounding errors.
_ROUNDING = 1e-27


class Widening(NamedTuple):
    """Add the residual's vectors above `amplitude`, found by sketches `boost` times as large."""

    amplitude: float
    max_bond: int
    boost: int
    single: bool  # whether single precision serves
    scale: float  # the largest energy of a term, for the splitting error; or 0 to leave that out


class Expansion(NamedTuple):
    """The same state on wider bonds, with its centre on the first site.

    `environments[i]` holds the sites from i on. The numbers are for a step of unit time. The
    `residual`, `missed` and `splitting_error` are maxima over the bonds that may grow; the last
    also covers full bonds that need not. The weights `left_out` and `capped` are sums over all.
    """

    sites: list[Tensor]
    environments: list[Tensor]
    residual: float
    largest: float  # the residual on any bond
    missed: float  # the amplitude of a vector that too small a sketch may have missed
    splitting_error: float  # see `splitting`
    left_out: float  # the weight of the residual that the wider bonds still lack
    capped: float  # the part of it on bonds that had no more room


class _Left(NamedTuple):
    """What the first sweep leaves on a bond: the centre after it, and four environments."""

    centre: Tensor
    old: Tensor  # of the state's own left vectors. It may be `compact`, so it is only for `image`
    new: Tensor  # of the new left vectors; or, if there are none, a tensor with no rows
    probe: Tensor  # of one random mixture of the old vectors in each sector
    stray: Tensor  # of one random vector in each sector, outside the wider basis
    sketch: np.ndarray


@allocating
def _new_rows(
    candidates: Tensor, basis: Tensor, least: float, most: int
) -> tuple[Truncation, float]:
    """Return up to `most` heavy directions of `candidates` outside `basis`, and the weight left.

    They are truncated at the weight `least`.
    """
    least = max(least, _ROUNDING * candidates.weight)
    outside = candidates.projected_out(basis)
    weight = outside.weight
    if not weight > least:
        none = blank(outside.inner[:0], outside.local, outside.outer, outside.data.dtype)
        return Truncation(none, none, np.zeros(0), 0.0, 0.0), weight
    # A truncation takes a tiny weight for zero, and this one depends on the unit of energy. A power
    # of two scales it without rounding.
    factor = 2.0 ** -ceil(log2(weight) / 2)
    outside = outside.holding(factor * outside.data)
    matrix, rows, weights, lost, capped = outside.truncated(Rule(least / weight, most, SLACK))
    # Normalising a light vector has magnified what rounding left of the basis in it.
    rows = rows.projected_out(basis).qr()[1]
    return Truncation(matrix, rows, weights / factor**2, lost, capped), weight * lost


@allocating
def _random(
    inner: np.ndarray, local: np.ndarray, outer: np.ndarray, dtype: np.dtype, rng: Generator
) -> Tensor:
    """Return a Gaussian sketch that keeps weights on average."""
    sketch = blank(inner, local, outer, dtype)
    fill_sketch(sketch.data, sketch.table, normals(rng, len(sketch.data)))
    return sketch


@allocating
def _room(bond: np.ndarray, max_bond: int) -> int:
    """Count the vectors that a bond may gain."""
    return max(max_bond - count_states(bond), 0) + ceil(_BEYOND_CAP * max_bond) + _FEW


@allocating
def _left_vectors(
    sites: list[Tensor],
    env: Tensor,
    operator: SparseMpo,
    how: Widening,
    rng: Generator,
) -> list[_Left]:
    """Sweep to the right, and return what each bond gains."""
    dtype, centre = operator.dtype, sites[0]
    (amplitude, max_bond, boost, single, _), found = how, []
    for i in range(len(sites) - 1):
        poll()
        site, links, channels = sites[i], operator.links[i], operator.channels[i + 1]
        matrix, own = centre.transposed().qr()
        basis = own.resized(own.inner, env.inner)
        room = 2 * _room(site.outer, max_bond)
        share = min(boost * _SKETCH, room / count_states(site.outer))
        sizes = sketch_bond(basis.inner, basis.local, basis.outer, share, boost * _FEW)
        sketch = _random(sizes, channels, site.outer, dtype, rng)
        candidates = image(env, links, centre, sketch.transposed(), single).transposed()
        # The heaviest left vectors may have no partner on the right. So a bond that can still grow
        # keeps them all, or it could stay below `max_bond` and lack the same vector in every step.
        most = count_states(sizes) if _has_room(site.outer, sizes, max_bond) else room
        new = _new_rows(candidates, basis, amplitude**2 / _SKETCH_SLACK, most)[0].isometry
        basis = basis.stacked(new) if len(new.inner) else basis
        stray = _random(one_each(sizes), basis.local, basis.outer, dtype, rng)
        bra = basis.stacked(stray.projected_out(basis))
        both = extended(env, links, channels, own.transposed(), bra, single)
        env = both.resized(basis.inner, both.outer)
        centre = matrix.times(sites[i + 1])
        if len(new.inner):
            new = env.resized(new.inner, env.outer, True)
        old = env.resized(own.inner, env.outer)
        stray = both.resized(stray.inner, both.outer, True)
        found.append(_Left(centre, compact(old, single), new, mixed(old, rng), stray, sizes))
    return found


@entry
def _few_lacking(table: np.ndarray) -> np.ndarray:
    """Return the bond of all the rows that an isometry lacks, if they are few; or an empty one."""
    sizes, rows, lacking = np.empty(len(table), np.int64), 0, 0
    for s in range(len(table)):
        sizes[s] = table[s, WIDTH] - table[s, SIZE]
        rows, lacking = rows + table[s, SIZE], lacking + sizes[s]
    return with_sizes(table if lacking <= _NEARLY_COMPLETE * rows else table[:0], sizes)


@allocating
def _completed(basis: Tensor, rng: Generator) -> Tensor:
    bond = _few_lacking(basis.table)
    if not len(bond):
        return basis
    rows = _random(bond, basis.local, basis.outer, basis.data.dtype, rng)
    return basis.stacked(rows.projected_out(basis).qr()[1].projected_out(basis).qr()[1])


@entry
def _has_room(bond: np.ndarray, new: np.ndarray, max_bond: int) -> bool:
    """Tell whether a multiplet like any of a bond's, or of the `new` ones, could still be kept."""
    largest = 0
    for sectors in (bond, new):
        for s in range(len(sectors)):
            largest = max(largest, dimension(sectors[s, CHARGE]))
    return count_states(bond) + largest <= max_bond


@entry
def _amplitudes(
    bond: np.ndarray, weights: np.ndarray, left: np.ndarray, sketch: np.ndarray
) -> tuple[float, float]:
    """Return the largest amplitude of a new state, and a bound on that of one that was missed.

    A sector that kept every column of its sketch may have more vectors, below its lightest.
    """
    heaviest, missed, k = 0.0, 0.0, 0
    for s in range(len(bond)):
        charge, size, lightest = bond[s, CHARGE], bond[s, SIZE], np.inf
        for _ in range(size):
            weight = weights[k] / dimension(charge)
            heaviest, lightest, k = max(heaviest, weight), min(lightest, weight), k + 1
        if size == left[find(view(left), charge), SIZE] == sketch[find(view(sketch), charge), SIZE]:
            missed = max(missed, lightest)
    return sqrt(heaviest), sqrt(missed)


@allocating
def expanded(
    sites: list[Tensor],
    ends: list[Tensor],
    operator: SparseMpo,
    how: Widening,
    rng: Generator,
) -> Expansion:
    """Widen right-canonical `sites`, beyond which lie the environments `ends`."""
    amplitude, max_bond, _, single, scale = how
    lefts = _left_vectors(sites, ends[0], operator, how, rng)
    sites, env = sites.copy(), ends[1]
    environments, backwards = [env], operator.reflected.links
    residual = largest = missed = splitting = left_out = capped = 0.0
    for i in range(len(sites) - 1, 0, -1):
        poll()
        site, links = sites[i].resized(sites[i].inner, env.outer), operator.links[i]
        left, far, lacking, full = lefts.pop(), env.transposed(), 0.0, False
        centre = left.centre.resized(left.centre.inner, env.outer)
        unseen, gained = image(left.stray, links, centre, far, single), left.new.inner
        may_grow = _has_room(site.inner, gained, max_bond)
        if len(gained):
            narrow, candidates = site, image(left.new, links, centre, far, single)
            new, lacking = _new_rows(candidates, site, amplitude**2, _room(site.inner, max_bond))
            heaviest, used_up = _amplitudes(new.matrix.inner, new.weights, gained, left.sketch)
            if len(new.isometry.inner):
                site, full = site.stacked(new.isometry), new.capped > 0
                largest, residual = max(largest, heaviest), max(residual, heaviest * may_grow)
                missed = max(missed, used_up * _has_room(site.inner, gained, max_bond))
            # Where the cap cuts a residual off, the estimate would measure that cut. The cap's own
            # warning then stands for both errors.
            if scale and (may_grow or not len(new.isometry.inner)):
                bond = Bond(left.old, left.new, left.probe, centre, narrow, site, far)
                V = operator.crossing[i]
                error = splitting_error(bond, candidates, links, V, scale, single, rng)
                splitting = max(splitting, error)
        sites[i] = site = _completed(site, rng)
        lacking += unseen.projected_out(site).weight
        # On a full bond, what the threshold would have kept is lost to the cap, found or not.
        full = full or (not may_grow and lacking > amplitude**2)
        left_out, capped = left_out + lacking, capped + lacking * full
        env = extended(
            env, backwards[-1 - i], operator.channels[i], site.transposed(), site, single
        )
        env = compact(env, single)
        environments.append(env)
    sites[0] = sites[0].resized(sites[0].inner, env.outer)
    environments.append(ends[0])
    environments.reverse()
    return Expansion(sites, environments, residual, largest, missed, splitting, left_out, capped)
