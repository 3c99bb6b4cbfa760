"""An infinite state that differs from a repeating `background` only within a window.

Both take the same gates. The window gains a site at an edge that a gate crosses, and loses it again
if it is still the background's, so that it follows the light cone::

    ··· ◁──◁──[ ◁──◁──◁──◁ ]──◁──◁ ···
              first
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..models.charges import channel_charges
from .brickwork import apply_layer, weighted
from .cell import Cell
from .chain import Gates, Sweeps, rule_for
from .tensors import NO_LEG, Tensor, size_of
from .transfer import Transfer, across

# A site at an edge is the background's if it differs by less than this multiple of eps.
_SAME = 4.0


def _shifted(site: Tensor, charge: int) -> Tensor:
    shift = np.array([charge, 0])
    return (
        Tensor.over(site.inner + shift, site.local, site.outer + shift, site.data)
        if charge
        else site
    )


def _fitted(site: Tensor, basis: Tensor) -> tuple[dict[int, np.ndarray], Tensor]:
    """Expand the rows of `site` in those of `basis`. Returns the coefficients and the rest."""
    matrices, rest, known = {}, site.holding(site.data.copy()), basis.blocks()
    for charge, block in rest.blocks().items():
        if charge in known:
            norms = np.linalg.norm(known[charge], axis=1) + 1e-150
            unit = known[charge] / norms[:, None]
            gram = unit @ unit.conj().T + 1e-13 * np.eye(len(unit))
            shares = np.linalg.solve(gram, unit @ block.conj().T).conj().T
            block -= shares @ unit
            matrices[charge] = shares / norms
    return matrices, rest


def _rebased(site: Tensor, matrices: dict[int, np.ndarray], inner: np.ndarray) -> Tensor:
    """Change the inner bond to that of the basis of `_fitted`."""
    new, old = Tensor.over(inner, site.local, site.outer, site.data.dtype), site.blocks()
    for charge, block in new.blocks().items():
        if charge in matrices:
            block[:] = matrices[charge].T @ old[charge]
    return new


@dataclass(frozen=True, eq=False)
class Window:
    """The `sites` from the position `first` on.

    To their right, bonds have `charge` more. To their left, an operator that is odd in fermions
    leaves its string, ``signs[site of the period, local state]``.
    """

    background: Cell
    sites: list[Tensor]
    values: list[np.ndarray]
    first: int
    charge: int
    signs: np.ndarray | None = None

    @classmethod
    def applied(
        cls, mpo: Sequence[np.ndarray], first: int, background: Cell, signs: np.ndarray | None
    ) -> "Window":
        """Apply an MPO whose channels each add a definite charge, from the position `first` on."""
        own = (first + np.arange(len(mpo))) % len(background.sites)
        added = channel_charges(mpo, background.chain.charges[own])
        assert added is not None
        sites, values, d = [], [], background.chain.d
        for i, (array, k) in enumerate(zip(mpo, own, strict=True)):
            site = background.sites[k]
            dense = site.dense().reshape(size_of(site.inner), d, d, -1)
            dense = np.tensordot(array, dense, (3, 1)).transpose(0, 3, 2, 4, 1, 5).astype(complex)
            left = np.add.outer(added[i], np.repeat(*site.inner.T)).ravel()
            right = np.add.outer(added[i + 1], np.repeat(*site.outer.T)).ravel()
            # The outer bonds keep the background's order of sectors.
            (inner, rows), (outer, columns) = _grouped(left), _grouped(right)
            dense = dense.reshape(len(left), d * d, len(right))[rows][:, :, columns]
            sites.append(Tensor.from_dense(dense, inner, site.local, outer))
            values.append(np.tile(background.values[k], len(array))[rows])
        outside = [site.holding(site.data.astype(complex)) for site in background.sites]
        signs = None if signs is None else np.repeat(signs, d, axis=1)
        background = Cell.of(outside, background.values, d)
        return cls(background, sites, values, first, int(added[-1][0]), signs)

    @property
    def nbytes(self) -> int:
        """The memory that the entries take."""
        return sum(site.data.nbytes for site in self.sites)

    @property
    def end(self) -> int:
        """The position after the last site."""
        return self.first + len(self.sites)

    def bond_sizes(self) -> np.ndarray:
        """Return the dimension of the bond to the right of each site."""
        return np.array([size_of(site.outer) for site in self.sites])

    def at(self, position: int) -> Tensor:
        """Return the tensor at any position."""
        if self.first <= position < self.end:
            return self.sites[position - self.first]
        return self._outside(position, left=position < self.first)

    def _outside(self, position: int, left: bool) -> Tensor:
        """Return the background's tensor, as it is on one side of the window."""
        k = position % len(self.background.sites)
        site = self.background.sites[k]
        if not left:
            return _shifted(site, self.charge)
        return site if self.signs is None else site.scaled(self.signs[k])

    def _values_at(self, position: int) -> np.ndarray:
        return self.background.values[position % len(self.background.sites)]

    def moved(self, distance: int) -> "Window":
        """Return the whole state, background and all, some positions further on."""
        old, order = self.background, np.roll(range(len(self.background.sites)), distance)
        background = Cell.of(
            [old.sites[k] for k in order], [old.values[k] for k in order], old.chain.d
        )
        signs = None if self.signs is None else self.signs[order]
        return replace(self, background=background, first=self.first + distance, signs=signs)

    def conjugate(self) -> "Window":
        """Return the complex conjugate."""
        sites, outside = (
            [s.holding(s.data.conj()) for s in own] for own in (self.sites, self.background.sites)
        )
        background = Cell.of(outside, self.background.values, self.background.chain.d)
        return replace(self, background=background, sites=sites)

    def sweep(
        self,
        gates: Gates,
        layers: np.ndarray,
        eps: float,
        max_bond: int | None,
        both_legs: bool,
        scratch: Any,
        fast: bool,
    ) -> tuple["Window", Sweeps]:
        """Apply the first of `layers`, as `Chain.sweep` does."""
        which, n = gates.which[layers[0]], len(self.background.sites)
        first = self.first - int(which[(self.first - 1) % n] >= 0)
        end = self.end + int(which[(self.end - 1) % n] >= 0)
        sites = [self.at(position) for position in range(first, end)]
        values = [self._values_at(first)] * (self.first - first) + self.values
        values += [self._values_at(self.end)] * (end - self.end)
        rule = rule_for(self.background.chain.d, True, both_legs, eps, max_bond, fast)
        own = gates._replace(which=which[None, np.arange(first, end - 1) % n])
        record = apply_layer(sites, values, own, 0, rule)
        background, outside = self.background.gated(gates, layers[0], rule)
        window = replace(self, background=background, sites=sites, values=values, first=first)
        window = window._trimmed(_SAME * max(eps + float(outside["discarded"]), 1e-24))
        return window, Sweeps(record[None], window.bond_sizes()[None])

    def _trimmed(self, tolerance: float) -> "Window":
        """Hand the sites at both edges back to the background, as far as they are its own."""
        sites, values, first = list(self.sites), list(self.values), self.first
        while len(sites) > 2:
            basis = self._outside(first + len(sites) - 1, left=False)
            matrices, rest = _fitted(sites[-1], basis)
            if weighted(rest, values[-1]).weight > tolerance:
                break
            sites[-2:] = [_rebased(sites[-2].turned(), matrices, basis.inner).turned()]
            values.pop()
        while len(sites) > 2:
            basis = weighted(self._outside(first, left=True), values[0]).turned()
            matrices, rest = _fitted(weighted(sites[0], values[0]).turned(), basis)
            if rest.weight > tolerance:
                break
            first += 1
            sites[:2], values[:2] = (
                [_rebased(sites[1], matrices, basis.inner)],
                [self._values_at(first)],
            )
        return replace(self, sites=sites, values=values, first=first)


def _grouped(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the bond of these charges, in their order of appearance, and the indices' order."""
    charges, starts, index, sizes = np.unique(labels, True, True, True)
    order = np.argsort(starts)
    return np.column_stack([charges, sizes])[order], np.argsort(starts[index], kind="stable")


def overlaps(bra: Window, ket: Window, periods: Sequence[int]) -> np.ndarray:
    """Return ⟨bra|ket⟩ with the bra moved by each of some periods, over that of the backgrounds."""
    n, rng = len(ket.background.sites), np.random.default_rng(0)
    bras, kets = (window.background.sites for window in (bra, ket))
    guess = Tensor.over(bras[0].inner, NO_LEG, kets[0].inner, np.dtype(complex))
    guess.data[:] = rng.normal(size=len(guess.data))
    left, right, value = Transfer(bras, kets).ends(guess, guess)
    right, unit = _shifted(right, ket.charge), value ** (-1 / n)
    known: dict[tuple[Any, ...], list[Tensor]] = {}

    def walk(
        key: tuple[Any, ...], env: Tensor, positions: range, moved: Window, keep: bool
    ) -> Tensor:
        """Take `env` across `positions`. Walks with one `key` begin alike, and are done once."""
        done = known.setdefault(key, [env]) if keep else [env]
        env = done[min(len(positions), len(done) - 1)]
        for position in positions[len(done) - 1 :]:
            a, b = moved.at(position), ket.at(position)
            env = across(env, a, b) if positions.step > 0 else across(env, a.turned(), b.turned())
            env = env.holding(env.data * unit)
            done += [env] * keep
        return env

    values = []
    for shift in periods:
        moved = replace(bra, first=bra.first + n * shift)
        start, stop = min(moved.first, ket.first) // n * n, -(-max(moved.end, ket.end) // n) * n
        # Only where both windows lie is there anything that another shift does not share.
        inner = max(moved.first, ket.first)
        outer = max(min(moved.end, ket.end), inner)
        before = walk(("left", moved.first < ket.first), left, range(start, inner), moved, True)
        after = walk(
            ("right", moved.end > ket.end), right, range(stop - 1, outer - 1, -1), moved, True
        )
        values.append(walk((), before, range(inner, outer), moved, False).data @ after.data)
    return np.array(values)
