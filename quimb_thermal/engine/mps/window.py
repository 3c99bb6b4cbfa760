"""An infinite MPS that differs from a repeating `background` only within a window.

The window gains sites at its edges for each step, and loses them again if they are still the
background's, so that it follows the light cone. Any gates act on the background too::

    ··· B──B──[ B──B──B──B ]──B──B ···
              first
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from ..groups.labels import as_label, dimension, dual, fuse, fused_bond
from ..operators.environment import across, passing
from ..operators.mpo import Mpo, SparseMpo, applied
from ..symmetry.frame import Frame
from ..tebd.layers import Gates
from ..tensors.table import CHARGE, SIZE, STATES
from ..tensors.tensor import Tensor, blank, no_leg, tensor_of
from ..tensors.truncation import Rule
from .b_form import BFormMps
from .infinite import InfiniteMps
from .protocol import State, Sweeps
from .transfer import Transfer

# A site at an edge counts as the background's if they differ by less than this multiple of the
# weight that a step discards. At 1, the noise of truncation would widen the window at every step.
_SAME = 4.0


def _fitted(site: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    """Expand the rows of `site` in those of `basis`.

    Returns the coefficients ``[row of basis, row of site]``, and the rest.
    """
    matrix = blank(site.inner, no_leg(), basis.inner, site.data.dtype)
    rest, known, shares = site.holding(site.data.copy()), basis.blocks(), matrix.blocks()
    for charge, block in rest.blocks().items():
        if charge in known:
            norms = np.linalg.norm(known[charge], axis=1) + 1e-150
            unit = known[charge] / norms[:, None]
            gram = unit @ unit.conj().T + 1e-13 * np.eye(len(unit))
            shares[charge][:] = np.linalg.solve(gram, unit @ block.conj().T).conj().T
            block -= shares[charge] @ unit
            shares[charge] /= norms
    return matrix.transposed(), rest


def _fused(old: np.ndarray, leg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the old index of each index of a bond that is fused with a leg, and its gauge factor.

    That factor, (2j + 1)^¼ over the new one, makes the product with a unitary right-canonical.
    """
    new = fused_bond(old, dual(leg))
    sources = tensor_of(new, leg, old, np.empty(0)).table[:, STATES + 1 :: 2]
    sector, slot = np.nonzero(sources >= 0)
    source = sources[sector, slot]
    sizes = old[source, SIZE]
    offsets = old[:, SIZE].cumsum()[source] - sizes.cumsum()
    indices = np.arange(sizes.sum()) + np.repeat(offsets, sizes)
    ratios = dimension(old[source, CHARGE]) / dimension(new[sector, CHARGE])
    return indices, np.repeat(ratios**0.25, sizes)


def _multiplied(
    operator: SparseMpo, sites: list[Tensor], values: list[np.ndarray], frame: Frame
) -> tuple[list[Tensor], list[np.ndarray]]:
    """Apply an MPO in B form. Each channel's copy of an index keeps its Schmidt value."""
    bonds = [sites[0].inner, *(site.outer for site in sites)]
    indices, gauges = zip(*map(_fused, bonds, operator.channels), strict=True)
    products, new = applied(operator, sites), []
    for i, old in enumerate(values):
        transposed = products[i].weighted(gauges[i]).transposed()
        products[i] = transposed.weighted(1 / gauges[i + 1]).transposed()
        new.append(old[indices[i]] / gauges[i] ** 2 / frame.sharing(operator.channels[i]) ** 0.5)
    return products, new


def _relabelled(site: Tensor, slot: np.ndarray) -> Tensor:
    """Fuse both bonds with a slot of spin 0, which changes their labels and no entry."""
    inner, outer = site.inner.copy(), site.outer.copy()
    for bond in (inner, outer):
        bond[:, CHARGE] = fuse(bond[:, CHARGE], slot)
    return tensor_of(inner, site.local, outer, site.data)


@lru_cache(maxsize=8)
def _carrying(state: InfiniteMps, charge: int) -> tuple[list[Tensor], list[np.ndarray]]:
    """Return the tensors and the values of a period, with a charge or a spin passing through."""
    frame = state.frame
    if len(leg := frame.channel_leg(np.array([charge]))) == 1:
        return [_relabelled(site, dual(leg)) for site in state.sites], state.values
    return _multiplied(frame.carried(state.sites, leg), state.sites, state.values, frame)


@dataclass(frozen=True, eq=False)
class WindowMps(BFormMps):
    """The `sites` from the position `first` on.

    To their right, bonds are fused with the sector `charge` that the operator has added.
    To their left, an operator that is odd in fermions leaves its string, ``signs[site of the
    period, local state]``.
    """

    background: InfiniteMps
    first: int
    charge: int
    signs: np.ndarray | None = None

    @classmethod
    def images_of(
        cls, mpo: Sequence[np.ndarray], first: int, state: State, signs: np.ndarray | None
    ) -> list["WindowMps"]:
        """Apply each tensor operator in an MPO of one charge, from the position `first` on."""
        assert isinstance(state, InfiniteMps)
        outside = replace(state, sites=[site.astype(np.dtype(complex)) for site in state.sites])
        covered, frame = (first + np.arange(len(mpo))) % len(state.sites), state.frame
        old, values = [outside.sites[k] for k in covered], [state.values[k] for k in covered]
        if signs is not None:
            signs = frame.diagonal(np.repeat(signs, state.d, axis=1))
        windows = []
        for operator, q in frame.over(covered).parts_on(Mpo.from_arrays(mpo), old):
            slot = dual(operator.channels[-1])[0]
            where = outside, first, int(as_label(slot)), signs
            sites, new = _multiplied(operator, old, values, frame)
            windows.append(cls(sites, new, state.d, *where, frame=frame, projection=q))
        return windows

    @property
    def end(self) -> int:
        """The position after the last site."""
        return self.first + len(self.sites)

    def at(self, position: int) -> Tensor:
        """Return the tensor at any position."""
        if self.first <= position < self.end:
            return self.sites[position - self.first]
        return self.outside(position, left=position < self.first)

    def outside(self, position: int, left: bool) -> Tensor:
        """Return the background's tensor, as it is on one side of the window."""
        k = position % len(self.background.sites)
        if not left:
            return _carrying(self.background, self.charge)[0][k]
        site = self.background.sites[k]
        return site if self.signs is None else site.scaled(self.signs[k])

    def values_at(self, position: int, left: bool = True) -> np.ndarray:
        """Return the background's Schmidt values, as they are on one side of the window."""
        values = self.background.values if left else _carrying(self.background, self.charge)[1]
        return values[position % len(values)]

    def _moved(self, distance: int, conjugate: bool) -> "WindowMps":
        """Return the whole state, background and all, some positions further on."""
        old, order = self.background, np.roll(range(len(self.background.sites)), distance)
        sites, outside = (
            [s.conj() if conjugate else s for s in tensors]
            for tensors in (self.sites, [old.sites[k] for k in order])
        )
        background = replace(old, sites=outside, values=[old.values[k] for k in order])
        signs = None if self.signs is None else self.signs[order]
        first = self.first + distance
        return replace(self, sites=sites, background=background, first=first, signs=signs)

    def sweep(self, gates: Gates, layers: np.ndarray, rule: Rule) -> Sweeps:
        which, n = gates.which[layers[0]], len(self.background.sites)
        before, after = (int(which[(edge - 1) % n] >= 0) for edge in (self.first, self.end))
        # The background keeps its gauge, which the window's outer bonds share.
        background, outside = self.background.gated(gates, which, rule)
        wider = replace(self.padded(before, after), background=background)
        inside = which[np.arange(wider.first, wider.end - 1) % n]
        window, record = wider.gated(gates, inside, rule)
        window = window.trimmed(rule.eps + float(outside["discarded"]))
        return Sweeps(window, record[None], window.bond_sizes()[None])

    def padded(self, before: int, after: int) -> "WindowMps":
        """Take some sites of the background into the window."""
        left, right = range(self.first - before, self.first), range(self.end, self.end + after)
        sites = list(map(self.at, range(left.start, right.stop)))
        values = [*map(self.values_at, left), *self.values]
        values += [self.values_at(position, left=False) for position in right]
        return replace(self, sites=sites, values=values, first=left.start)

    def trimmed(self, noise: float) -> "WindowMps":
        """Hand the sites at both edges back to the background, as long as they equal its sites.

        `noise` is the weight by which the last step has changed a site of the background.
        """
        tolerance = _SAME * max(noise, 1e-24)
        sites, values, first = list(self.sites), list(self.values), self.first
        while len(sites) > 2:
            basis = self.outside(first + len(sites) - 1, left=False)
            matrix, rest = _fitted(sites[-1], basis)
            if rest.weighted(values[-1]).weight > tolerance:
                break
            sites[-2:] = [matrix.times(sites[-2].transposed()).transposed()]
            values.pop()
        while len(sites) > 2:
            basis = self.outside(first, left=True).weighted(values[0]).transposed()
            matrix, rest = _fitted(sites[0].weighted(values[0]).transposed(), basis)
            if rest.weight > tolerance:
                break
            first += 1
            sites[:2] = [matrix.times(sites[1])]
            values[:2] = [self.values_at(first)]
        return replace(self, sites=sites, values=values, first=first)

    def _closing(self, right: Tensor) -> Tensor:
        """Fit the backgrounds' right fixed point to the bonds on the right of a window."""
        leg = self.frame.channel_leg(np.array([self.charge]))
        (new,) = applied(SparseMpo([passing(len(leg), right.data.dtype)], [leg] * 2), [right])
        return new.holding(new.data / len(leg))  # it adds up all projections

    def overlaps(
        self, ket: State, periods: Sequence[int], offset: int, conjugate: bool
    ) -> np.ndarray:
        """Return ⟨self|ket⟩ over that of the backgrounds, for each of some distances.

        The bra is moved by `offset` sites and each of `periods`, and is conjugated if `conjugate`.
        """
        assert isinstance(ket, WindowMps)
        if (self.charge, self.projection) != (ket.charge, ket.projection):
            return np.zeros(len(periods))
        bra = self._moved(offset, conjugate)
        n, rng = len(ket.background.sites), np.random.default_rng(0)
        bras, kets = (window.background.sites for window in (bra, ket))
        guess = blank(bras[0].inner, no_leg(), kets[0].inner, np.dtype(complex))
        guess.data[:] = rng.normal(size=len(guess.data))
        left, right, value = Transfer(bras, kets).fixed_points(guess, guess)
        right, unit = ket._closing(right), value ** (-1 / n)
        known: dict[tuple[Any, ...], list[Tensor]] = {}

        def walk(
            key: tuple[Any, ...], env: Tensor, positions: range, moved: "WindowMps", keep: bool
        ) -> Tensor:
            """Take `env` across `positions`. Walks with one `key` begin alike, and share that."""
            done = known.setdefault(key, [env]) if keep else [env]
            env = done[min(len(positions), len(done) - 1)]
            for position in positions[len(done) - 1 :]:
                a, b = moved.at(position), ket.at(position)
                if positions.step < 0:
                    a, b = a.transposed(), b.transposed()
                env = across(env, a, b)
                env = env.holding(env.data * unit)
                done += [env] * keep
            return env

        values = []
        for shift in periods:
            moved = replace(bra, first=bra.first + n * shift)
            start, stop = min(moved.first, ket.first) // n * n, -(-max(moved.end, ket.end) // n) * n
            # Outside the stretch that both windows cover, environments serve several shifts.
            inner = max(moved.first, ket.first)
            outer = max(min(moved.end, ket.end), inner)
            before = walk(("left", moved.first < ket.first), left, range(start, inner), moved, True)
            backwards = range(stop - 1, outer - 1, -1)
            after = walk(("right", moved.end > ket.end), right, backwards, moved, True)
            values.append(walk((), before, range(inner, outer), moved, False).data @ after.data)
        return np.array(values)
