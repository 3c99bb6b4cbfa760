"""An infinite purification: a few sites that repeat, in the form of `brickwork`.

Imaginary time leaves it only nearly canonical. So whatever is measured starts from the dominant
eigenvectors of its `transfer` matrix, and is exact in any gauge.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf, log
from typing import Any

import numpy as np

from ..models.mpos import multiplied, pruned, strengths
from ..models.terms import Terms
from .blocks import Tensors
from .brickwork import apply_layer, row_norms
from .chain import Chain, Gates, Sweeps, rule_for
from .mpo import Mpo
from .sweep import Rule
from .tdvp.environments import extended
from .tdvp.generator import generator
from .tensors import NO_LEG, Tensor, chain_of, sites_of, size_of
from .transfer import Ends, Transfer

# The rows of a right-canonical tensor have norm 1, and coolings that stay near it reach 1.2.
_DRIFTED = 2.0
# Up to this bond dimension a sharp threshold costs nothing, and it keeps degenerate pairs whole.
_SHARP_UP_TO = 64


@dataclass(frozen=True, eq=False)
class Cell:
    """One period, whose last bond is its first; and ``values[i]`` for the bond left of site i."""

    chain: Chain
    values: list[np.ndarray]

    @classmethod
    def identity(cls, charges: np.ndarray) -> "Cell":
        """Make the purification of infinite temperature."""
        return cls(Chain.identity(charges), [np.ones(1)] * len(charges))

    @classmethod
    def of(cls, sites: list[Tensor], values: list[np.ndarray], d: int) -> "Cell":
        """Put sites together."""
        return cls(chain_of(sites, d), values)

    @cached_property
    def sites(self) -> list[Tensor]:
        """Its tensors."""
        return sites_of(self.chain, self.chain.tensors.data.dtype)

    @property
    def nbytes(self) -> int:
        """The memory that a gate on it takes, which outweighs that of its entries."""
        return self.chain.nbytes * self.chain.local.shape[1] // self.chain.L

    def bond_sizes(self) -> np.ndarray:
        """Return the dimension of the bond to the right of each site."""
        return np.array([size_of(site.outer) for site in self.sites])

    def gated(self, gates: Gates, kind: int, rule: Rule) -> tuple["Cell", np.ndarray]:
        """Apply one layer without a change of gauge. Also returns its `sweep.RECORD`."""
        sites, values = list(self.sites), list(self.values)
        record = apply_layer(sites, values, gates, kind, rule)
        return Cell.of(sites, values, self.chain.d), record

    def sweep(
        self,
        gates: Gates,
        layers: np.ndarray,
        eps: float,
        max_bond: int | None,
        both_legs: bool,
        scratch: Any,
        fast: bool,
    ) -> tuple["Cell", Sweeps]:
        """Apply the first of `layers`, as `Chain.sweep` does."""
        fast = fast and self.bond_sizes().max() > _SHARP_UP_TO
        rule = rule_for(self.chain.d, True, both_legs, eps, max_bond, fast)
        cell, record = self.gated(gates, layers[0], rule)
        # A long row weighs more than its Schmidt value says, and truncation would drop it.
        if max(row_norms(site).max() for site in cell.sites) > _DRIFTED:
            record["log_norm"] += cell.log_scale
            cell = cell.canonical()
        return cell, Sweeps(record[None], cell.bond_sizes()[None])

    def conforming(self, terms: Terms) -> "Cell":
        """Return this state in blocks that `terms` conserve."""
        if terms.conserves(self.chain.charges):
            return self
        return Cell(self.chain.without_charges(), self.values)

    def apply(self, factors: np.ndarray) -> tuple["Cell", float]:
        """Apply diagonal ``factors[site]`` in every period. Also returns ln of a period's norm."""
        d = self.chain.d
        pairs = zip(self.sites, factors, strict=True)
        sites = [site.scaled(np.repeat(factor.diagonal(), d)) for site, factor in pairs]
        cell = Cell.of(sites, self.values, d)
        return cell.canonical(), cell.log_scale

    @cached_property
    def transfer(self) -> Transfer:
        """The map of an environment across one period."""
        return Transfer(self.sites, self.sites)

    @cached_property
    def ends(self) -> Ends:
        """The environments of the endless left and right, and what a period multiplies them by."""
        bond, dtype = self.sites[0].inner, self.sites[0].data.dtype
        left = Tensor.from_dense(
            np.diag(self.values[0] ** 2).astype(dtype)[:, None], bond, NO_LEG, bond
        )
        right = Tensor.from_dense(np.eye(size_of(bond), dtype=dtype)[:, None], bond, NO_LEG, bond)
        return self.transfer.ends(left, right)

    @property
    def log_scale(self) -> float:
        """ln of the norm that a period still has."""
        return log(abs(self.ends.value)) / 2

    def _operator_kinds(self, signs: np.ndarray) -> set[tuple[int, bool]]:
        """Return the charge and the parity of every product of operators that the bond carries."""
        bond = self.sites[0].inner[:, 0]
        carried = set(np.subtract.outer(bond, bond).ravel().tolist())
        factors = {
            kind
            for local, own in zip(self.chain.local, signs, strict=True)
            for kind in zip(local.tolist(), (np.outer(own, own).ravel() < 0).tolist(), strict=True)
        }
        kinds: set[tuple[int, bool]] = set()
        new = {(0, False)}
        while new:
            kinds |= new
            products = {(q + r, odd != other) for q, odd in new for r, other in factors}
            new = {(q, odd) for q, odd in products - kinds if q in carried or (q, odd) in factors}
        return {(abs(q), odd) for q, odd in kinds if q in carried}

    def correlation_length(self, signs: np.ndarray | None = None, charged: bool = True) -> float:
        """Return the longest decay length, in tensors.

        ``signs[site, state]`` are the string of operators that are odd in fermions. Those that
        change the charge are left out unless `charged`.
        """
        signs = np.ones((len(self.sites), self.chain.d)) if signs is None else signs
        strings = np.repeat(signs, self.chain.d, axis=1)
        kinds = self._operator_kinds(signs) if charged else {(0, False)}
        kept = max(
            self.transfer.slowest(self.ends, q, strings if odd else None) for q, odd in kinds
        )
        return inf if kept >= 1 else -len(self.sites) / log(kept) if kept > 1e-15 else 0.0

    def stretch(self, periods: int) -> tuple[Chain, tuple[np.ndarray, np.ndarray]]:
        """Return some normalised periods in a row, and their ends as `Chain.windows` takes them."""
        data, start, first, count, charge, size, local = self.chain.tensors
        bonds = np.arange(periods * len(start) + 1) % len(start)
        data = data / abs(self.ends.value) ** (0.5 / len(start))
        tensors = Tensors(
            data, start[bonds[:-1]], first[bonds], count[bonds], charge, size, local[bonds[:-1]]
        )
        left, right = (end.dense()[:, 0] for end in self.ends[:2])
        return Chain(tensors, self.chain.d), (left, right)

    @cached_property
    def _normalised(self) -> tuple[list[Tensor], list[Tensor]]:
        """The sites of a period of norm 1, as met forwards and backwards."""
        unit = abs(self.ends.value) ** (0.5 / len(self.sites))
        sites = [site.holding(site.data / unit) for site in self.sites]
        return sites, [site.turned() for site in sites[::-1]]

    def _across(self, mpo: Sequence[np.ndarray], backwards: bool = False) -> Tensor:
        """Take an end across an MPO that covers whole periods and conserves their charges."""
        n, sparse = len(self.sites), Mpo.from_arrays(mpo)
        dtype = np.result_type(self.chain.tensors.data, sparse.operators)
        operator = generator(sparse, self.chain.local[np.arange(len(mpo)) % n], dtype)
        assert operator is not None
        operator = operator.mirrored() if backwards else operator
        sites = [s.holding(s.data.astype(dtype, copy=False)) for s in self._normalised[backwards]]
        env = self.ends.right if backwards else self.ends.left
        env = env.holding(env.data.astype(dtype))
        for i, links in enumerate(operator.forwards):
            env = extended(env, links, operator.channels[i + 1], sites[i % n], sites[i % n])
        return env

    def _closed(self, mpo: Sequence[np.ndarray]) -> complex:
        live = pruned(mpo)
        return self._across(live).data @ self.ends.right.data if live[0].any() else 0.0

    def _padded(self, mpo: Sequence[np.ndarray], before: int, periods: int) -> list[np.ndarray]:
        ones, n = np.eye(self.chain.d)[None, None], len(self.sites)
        return [*[ones] * (before * n), *mpo, *[ones] * ((periods - before) * n - len(mpo))]

    def mean(self, mpo: Sequence[np.ndarray]) -> float:
        """Return the expectation of a period's share of a Hermitian sum, on up to two periods."""
        return self._closed(self._padded(mpo, 0, 2)).real

    def _centred(self, mpo: Sequence[np.ndarray]) -> list[np.ndarray]:
        first = mpo[0].copy()
        first[0, -1] -= self.mean(mpo) * np.eye(self.chain.d)
        return pruned(self._padded([first, *mpo[1:]], 0, 2))

    def covariance(self, first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> float:
        """Return the covariance for one period of two commuting sums.

        They are given as for `mean`, and their last channel is that of terms that have ended.
        """
        a = self._centred(first)
        b = a if first is second else self._centred(second)
        if not (a[0].any() and b[0].any()):
            return 0.0
        # Shares that overlap are contracted together. All the others sum to a geometric series.
        total = self._closed(list(multiplied(a, b)))
        for x, y in [(a, b)] if first is second else [(a, b), (b, a)]:
            near = self._closed(list(multiplied(self._padded(x, 0, 3), self._padded(y, 1, 3))))
            size = strengths(x, [self.chain.d] * len(x))[0].max()
            summed = self.transfer.series(self._across(x), self.ends, size)
            far = summed.data @ self._across(y, True).data
            total += (near + far) * (2 if first is second else 1)
        return total.real

    def canonical(self) -> "Cell":
        """Return the same state, normalised and right-canonical, with its true Schmidt values."""
        n, (left, right, _), sites = len(self.sites), self.ends, list(self._normalised[0])
        lefts, rights = [left], [right]
        for i in range(n - 1):
            lefts.append(Transfer([sites[i]], [sites[i]]).forwards(lefts[-1]))
            rights.append(Transfer([sites[-1 - i]], [sites[-1 - i]]).backwards(rights[-1]))
        gauges = [_gauge(lefts[i], rights[-i]) for i in range(n)]
        for i, site in enumerate(sites):
            sites[i] = gauges[i][1].times(gauges[(i + 1) % n][0].times(site.turned()).turned())
        return Cell.of(sites, [values for *_, values in gauges], self.chain.d)


def _gauge(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor, np.ndarray]:
    """Return the transpose and the inverse of a bond's change of basis, and its Schmidt values."""
    changes, inverses, weights = [], [], []
    # The two ends share an arbitrary factor, which may be complex.
    unit = sum(np.trace(block) for block in right.blocks().values()) / size_of(right.inner)
    for a, b in zip(left.blocks().values(), right.blocks().values(), strict=True):
        sizes, basis = np.linalg.eigh((b / unit).conj())
        root = basis * np.sqrt(np.maximum(sizes, 1e-10) * abs(unit))
        own, rotation = np.linalg.eigh(root.conj().T @ (a * unit / abs(unit)) @ root)
        changes.append((root @ rotation).T.ravel())
        inverses.append(np.linalg.inv(root @ rotation).ravel())
        weights.append(np.maximum(own, 1e-16))
    matrices = (left.holding(np.concatenate(blocks)) for blocks in (changes, inverses))
    return *matrices, np.sqrt(np.concatenate(weights))  # type: ignore[return-value]
