"""Widen every bond by the directions in which H takes the state out of its bases.

One-site TDVP moves only within the tangent space, so it can neither grow a bond nor start a
coupling between distant sites. At each bond it misses the *residual*::

    (1 - P_left) (1 - P_right) H |ψ⟩,    where each P projects on the state's basis on one side.

One sweep finds its left vectors from a random sketch, and the sweep back finds its right vectors
and their weights. Both carry the new vectors on, so a coupling is followed across idle sites.
"""

from functools import lru_cache
from math import ceil, sqrt
from typing import Any, NamedTuple

import numpy as np

from ...support.interruption import poll
from ..environment import edge, extended, image
from ..linalg.truncation import Rule
from ..operators import SparseMpo
from ..symmetry.labels import NOWHERE, dimension, dual, fuse
from ..table import CHARGE, SIZE, WIDTH
from ..tensor import NO_LEG, Tensor, Truncation

# A sketch has this share of a sector's size, and a few columns more. A smaller one is cheaper, and
# must more often be made again.
_SKETCH, _FEW = 0.5, 3
# A sketch underrates the weights of its lightest vectors by up to about this factor.
_SKETCH_SLACK = 10.0
# A bond at `max_bond` is widened by this share of it, and a few vectors more: the room in which a
# step can exchange old Schmidt vectors for new ones, at about three times this share in time.
_BEYOND_CAP = 0.125
# A basis that lacks only this share is completed, which spares two of three exponentials there.
_NEARLY_COMPLETE = 1 / 16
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
    splitting_error: float  # ‖(1 - P_left) V ψ‖ ‖(1 - P_right) V ψ‖, for the terms V across a bond
    left_out: float  # the weight of the residual that the wider bonds still lack
    capped: float  # the part of it on bonds that had no more room


class _Left(NamedTuple):
    """What the first sweep leaves on a bond."""

    new: Tensor  # the environment of the new left vectors
    full: set[int]  # the sectors in which they used up the sketch
    probe: Tensor  # the environment of a few random mixtures of all left vectors


def _size(bond: np.ndarray) -> int:
    return sum(size * dimension(charge) for charge, size in bond.tolist())


def _new_rows(
    candidates: Tensor, basis: Tensor, least: float, most: int
) -> tuple[Truncation | None, float]:
    """Return the heaviest `candidates` that `basis` lacks, if any weigh `least`; and what stays."""
    least = max(least, _ROUNDING * candidates.weight)
    outside = candidates.projected_out(basis)
    if not (weight := outside.weight) > least:
        return None, weight
    found = outside.truncated(Rule.of(least / weight, most))
    # Normalising a light vector has magnified what rounding left of the basis in it.
    rows = found.isometry.projected_out(basis).qr()[1]
    return found._replace(isometry=rows) if len(rows.inner) else None, weight * found.discarded


@lru_cache(maxsize=1024)
def _reached(sectors: bytes, slots: bytes) -> list[int]:
    """Return the sectors from which some slots lead to these."""
    own, local = (np.frombuffer(each, np.int64) for each in (sectors, slots))
    return [q for q in np.unique(fuse(own[:, None], dual(local))).tolist() if q != NOWHERE]


def _sketch_bond(transposed: Tensor, share: float, few: int) -> np.ndarray:
    """Return the sizes of a sketch, for every sector that a site's far bond could have."""
    sizes = dict(transposed.inner.tolist())
    charges = _reached(transposed.outer[:, CHARGE].tobytes(), transposed.local.tobytes())
    return np.array([(q, ceil(share * sizes.get(q, 0)) + few) for q in charges])


def _random(
    inner: np.ndarray, local: np.ndarray, outer: np.ndarray, dtype: np.dtype, rng: Any
) -> Tensor:
    """Return a Gaussian sketch that keeps weights on average."""
    sketch = Tensor.over(inner, local, outer, dtype)
    rows, width = sketch.table[:, SIZE], sketch.table[:, WIDTH]
    sketch.data[:] = rng.standard_normal(len(sketch.data)) * (rows**-0.5).repeat(rows * width)
    return sketch


def _left_vectors(
    sites: list[Tensor], operator: SparseMpo, least: float, max_bond: int, boost: int
) -> list[tuple[_Left | None, Tensor]]:
    """Sweep to the right, and return for each bond what it gains, if anything.

    With that comes the environment of one random vector in each sector, outside the wider basis.
    """
    rng, other_rng, dtype = np.random.default_rng(0), np.random.default_rng(1), operator.dtype
    env, centre = edge(sites[0].inner, operator.channels[0], dtype), sites[0]
    found: list[tuple[_Left | None, Tensor]] = []
    for i, site in enumerate(sites[:-1]):
        poll()
        links, channels = operator.links[i], operator.channels[i + 1]
        matrix, basis = centre.transposed().qr()
        room = 2 * _room(site.outer, max_bond)
        sizes = _sketch_bond(basis, min(boost * _SKETCH, room / _size(site.outer)), boost * _FEW)
        sketch = _random(sizes, channels, site.outer, dtype, rng)
        candidates = image(env, links, site, sketch.transposed())
        new, _ = _new_rows(candidates.transposed(), basis, least / _SKETCH_SLACK, room)
        basis = basis.stacked(new.isometry) if new else basis
        stray = _random(sizes * [1, 0] + [0, 1], basis.local, basis.outer, dtype, other_rng)
        both = extended(
            env, links, channels, site, facing=basis.stacked(stray.projected_out(basis))
        )
        env, left = both.resized(basis.inner, both.outer), None
        centre = matrix.times(sites[i + 1]).resized(basis.inner, sites[i + 1].outer)
        if new:
            gained = new.isometry.inner
            full = {q for q, size in gained.tolist() if [q, size] in sizes.tolist()}
            probe = _random(env.inner * [1, 0] + [0, 1], NO_LEG, env.inner, dtype, rng).times(env)
            left = _Left(env.resized(gained, env.outer, True), full, probe)
        found.append((left, both.resized(stray.inner, both.outer, True)))
    return found


def _completed(basis: Tensor) -> Tensor:
    """Add to an isometry all the rows that it lacks, if they are few."""
    sizes, widths = basis.table[:, SIZE : WIDTH + 1].T.tolist()
    if not 0 < sum(widths) - sum(sizes) <= _NEARLY_COMPLETE * sum(sizes):
        return basis
    bond = np.column_stack([basis.inner[:, CHARGE], np.subtract(widths, sizes)])
    rng = np.random.default_rng(2)
    rows = _random(bond[bond[:, SIZE] > 0], basis.local, basis.outer, basis.data.dtype, rng)
    return basis.stacked(rows.projected_out(basis).qr()[1].projected_out(basis).qr()[1])


def _room(bond: np.ndarray, max_bond: int) -> int:
    """Count the vectors that a bond may gain."""
    return max(max_bond - _size(bond), 0) + ceil(_BEYOND_CAP * max_bond) + _FEW


def _has_room(bond: np.ndarray, new: np.ndarray, max_bond: int) -> bool:
    """Tell whether a multiplet like any of a bond's, or of the `new` ones, could still be kept."""
    labels = bond[:, CHARGE].tolist() + new[:, CHARGE].tolist()
    return _size(bond) + max(map(dimension, labels)) <= max_bond


def _of_one_state(new: Truncation) -> np.ndarray:
    bond = new.matrix.inner
    return new.weights / dimension(bond[:, CHARGE]).repeat(bond[:, SIZE])


def _missed(new: Truncation, left: np.ndarray, full: set[int]) -> float:
    """Return the largest amplitude at which a sector used up its whole sketch."""
    bond, sizes = new.matrix.inner, dict(left.tolist())
    lightest = np.minimum.reduceat(_of_one_state(new), np.cumsum(bond[:, SIZE]) - bond[:, SIZE])
    used_up = [q in full and size == sizes[q] for q, size in bond.tolist()]
    return sqrt(lightest.max(where=used_up, initial=0.0))


def expanded(
    sites: list[Tensor], operator: SparseMpo, amplitude: float, max_bond: int, boost: int = 1
) -> Expansion:
    """Add to right-canonical `sites` the residual's vectors above `amplitude`.

    `boost` multiplies the size of the sketches.
    """
    lefts = _left_vectors(sites, operator, amplitude**2, max_bond, boost)
    sites, env = list(sites), edge(sites[-1].outer, operator.channels[-1], operator.dtype)
    environments, residual, largest, missed, splitting_error = [env], 0.0, 0.0, 0.0, 0.0
    left_out = capped = 0.0
    for i in range(len(sites) - 1, 0, -1):
        poll()
        site, links = sites[i].resized(sites[i].inner, env.outer), operator.links[i]
        (left, stray), new, lacking = lefts.pop(), None, 0.0
        far = env.transposed()
        unseen = image(stray, links, site, far)
        if left:
            may_grow = _has_room(site.inner, left.new.inner, max_bond)
            across = operator.crossing[i]
            if may_grow and (on_left := image(left.new, across, site, far).weight):
                on_right = image(left.probe, across, site, far).projected_out(site).weight
                splitting_error = max(splitting_error, sqrt(on_left * on_right))
            candidates = image(left.new, links, site, far)
            new, lacking = _new_rows(candidates, site, amplitude**2, _room(site.inner, max_bond))
            if new:
                site, heaviest = site.stacked(new.isometry), sqrt(_of_one_state(new).max())
                largest, residual = max(largest, heaviest), max(residual, heaviest * may_grow)
                if _has_room(site.inner, left.new.inner, max_bond):
                    missed = max(missed, _missed(new, left.new.inner, left.full))
        site = _completed(site)
        lacking += unseen.projected_out(site).weight
        left_out, capped = left_out + lacking, capped + lacking * bool(new and new.capped)
        sites[i], links = site, operator.reflected.links[-1 - i]
        env = extended(env, links, operator.channels[i], site.transposed(), facing=site)
        environments.append(env)
    sites[0] = sites[0].resized(sites[0].inner, env.outer)
    environments.append(edge(sites[0].inner, operator.channels[0], operator.dtype))
    return Expansion(
        sites, environments[::-1], residual, largest, missed, splitting_error, left_out, capped
    )
