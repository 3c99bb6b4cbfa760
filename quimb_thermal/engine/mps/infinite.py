"""An infinite purification: a few tensors in B form that repeat (Vidal's iTEBD).

Imaginary time leaves it only nearly canonical. So whatever is measured starts from the fixed points
of its transfer matrix, and is exact in any gauge. One period is small, so a state that is reduced
is measured with its multiplets written out.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import cycle
from math import inf, log

import numpy as np

from ...models.charges import mpo_conserves
from ...models.mpos import multiplied, pruned, strengths
from ...models.terms import Terms
from ..groups.labels import dual, fuse
from ..operators import overlap
from ..operators.environment import across_mpo
from ..operators.mpo import Mpo, SparseMpo, applied
from ..symmetry.frame import Factors
from ..symmetry.unreduction import whole_values
from ..tebd.layers import Gates
from ..tensors.table import CHARGE, Packed
from ..tensors.tensor import Tensor, no_leg, packed
from ..tensors.truncation import Rule
from .b_form import BFormMps
from .finite import FiniteMps
from .protocol import State, Sweeps
from .transfer import FixedPoints, Transfer

# The rows of a right-canonical tensor have norm 1. The gauge is restored once one is longer than
# this. In a cooling that stays nearly canonical they reach about 1.2.
_DRIFTED = 2.0
# Up to this bond dimension a sharp threshold costs nothing, and it keeps degenerate pairs whole.
_SHARP_UP_TO = 64


class InfiniteMps(BFormMps):
    """One period, whose last bond is its first."""

    @classmethod
    def repeating(cls, state: FiniteMps) -> "InfiniteMps":
        """Repeat a product state."""
        return cls(state.sites(), [np.ones(1)] * state.L, state.d, frame=state.frame)

    @property
    def nbytes(self) -> int:
        """The memory that a gate on it takes, which outweighs that of its entries."""
        return super().nbytes * self.d**2 // len(self.sites)

    @cached_property
    def charges(self) -> np.ndarray:
        return self.frame.charges(np.array([site.local for site in self.sites]), self.d)

    def sweep(self, gates: Gates, layers: np.ndarray, rule: Rule) -> Sweeps:
        if self.bond_sizes().max() <= _SHARP_UP_TO:
            rule = Rule.of(rule.eps, rule.max_bond)
        state, record = self.gated(gates, gates.which[layers[0]], rule)
        # A row of large norm weighs more than its Schmidt value says, so truncation might drop it.
        if max(site.row_norms().max() for site in state.sites) > _DRIFTED:
            record["log_norm"] += state.log_scale
            state = state.canonical()
        return Sweeps(state, record[None], state.bond_sizes()[None])

    @cached_property
    def _whole(self) -> "InfiniteMps":
        values = map(whole_values, self.values, (site.inner for site in self.sites))
        return InfiniteMps(self.frame.written_out(self.sites, None), list(values), self.d)

    def _written_out(self) -> "InfiniteMps":
        return self._whole

    def without_charges(self) -> "InfiniteMps":
        state = self.unreduced()
        return replace(state, sites=[site.without_charges() for site in state.sites])

    def conforming(self, terms: Terms) -> "InfiniteMps":
        if self.frame.is_conserved(terms, self.charges):
            return self
        state = self.unreduced()
        return state if state.frame.is_conserved(terms, state.charges) else state.without_charges()

    def apply(
        self, mpo: Mpo, plus: State | None = None, weight: float = 1.0
    ) -> tuple["InfiniteMps", float]:
        """Apply a product of operators that change no charge, in every period."""
        assert plus is None
        ((operator, _),) = self.frame.parts_on(mpo, self.sites)
        state = replace(self, sites=applied(operator, self.sites))
        return state.canonical(), state.log_scale

    @cached_property
    def _transfer(self) -> Transfer:
        return Transfer(self.sites, self.sites)

    @cached_property
    def _fixed_points(self) -> FixedPoints:
        bond, weights = self.sites[0].inner, self.values[0].astype(self.sites[0].data.dtype) ** 2
        diagonals = (np.diag(diagonal)[:, None] for diagonal in (weights, np.ones_like(weights)))
        guesses = (Tensor.from_dense(matrix, bond, no_leg(), bond) for matrix in diagonals)
        return self._transfer.fixed_points(*guesses)

    @property
    def log_scale(self) -> float:
        return log(abs(self._fixed_points.value)) / 2

    @cached_property
    def _normalised(self) -> list[Tensor]:
        unit = abs(self._fixed_points.value) ** (0.5 / len(self.sites))
        return [site.holding(site.data / unit) for site in self.sites]

    def canonical(self) -> "InfiniteMps":
        """Return the same state, normalised and right-canonical, with its true Schmidt values."""
        n, (left, right, _), sites = len(self.sites), self._fixed_points, list(self._normalised)
        lefts, rights = [left], [right]
        for i in range(n - 1):
            lefts.append(Transfer([sites[i]], [sites[i]]).forwards(lefts[-1]))
            rights.append(Transfer([sites[-1 - i]], [sites[-1 - i]]).backwards(rights[-1]))
        gauges = [_gauge(lefts[i], rights[-i]) for i in range(n)]
        for i, site in enumerate(sites):
            changed = gauges[(i + 1) % n][0].times(site.transposed())
            sites[i] = gauges[i][1].times(changed.transposed())
        return replace(self, sites=sites, values=[values for *_, values in gauges])

    def _operator_kinds(self, signs: np.ndarray) -> set[tuple[int, bool]]:
        """Return the charge and the parity of every product of operators that the bond carries."""
        bond = self.sites[0].inner[:, CHARGE]
        carried = set(fuse(bond[:, None], dual(bond)).ravel().tolist())
        factors = {
            kind
            for site, sign in zip(self.sites, signs, strict=True)
            for kind in zip(site.local.tolist(), (np.outer(sign, sign) < 0).flat, strict=True)
        }
        kinds: set[tuple[int, bool]] = set()
        new = {(0, False)}
        while new:
            kinds |= new
            products = {(fuse(q, r), odd != other) for q, odd in new for r, other in factors}
            new = {(q, odd) for q, odd in products - kinds if q in carried or (q, odd) in factors}
        return {(max(q, dual(q)), odd) for q, odd in kinds if q in carried}

    def correlation_length(self, signs: np.ndarray | None = None) -> float:
        state = self.unreduced()
        kinds = {(0, False)} if signs is None else state._operator_kinds(signs)
        strings = None if signs is None else np.repeat(signs, self.d, axis=1)
        kept = max(
            state._transfer.slowest(state._fixed_points, q, strings if odd else None)
            for q, odd in kinds
        )
        return inf if kept >= 1 else -len(self.sites) / log(kept) if kept > 1e-15 else 0.0

    def span_elements(self, ket: State, spans: np.ndarray, factors: Factors) -> np.ndarray:
        """Do so on as many sites as `factors` cover. The ket must be this state."""
        assert ket is self
        state = self.unreduced()
        data, start, first, sectors, bonds, local = packed(state._normalised)
        k = np.arange(len(factors[0]) + 1) % len(start)
        stretch = Packed(data, start[k[:-1]], first[k], sectors[k], bonds, local[k[:-1]])
        left, right = (end.dense()[:, 0] for end in state._fixed_points[:2])
        return overlap.span_elements(stretch, stretch, spans, factors, (left, right))

    def _across(self, mpo: Sequence[np.ndarray], backwards: bool = False) -> Tensor:
        """Take a fixed point across an MPO that covers whole periods and conserves the charges."""
        sparse, local = Mpo.from_arrays(mpo), np.array([site.local for site in self.sites])
        dtype = np.result_type(self.sites[0].data, sparse.operators)
        operator = SparseMpo.of(sparse, local[np.arange(len(mpo)) % len(local)], dtype)
        sites, (left, right, _) = [s.astype(dtype) for s in self._normalised], self._fixed_points
        if backwards:
            transposed = [site.transposed() for site in sites[::-1]]
            return across_mpo(right.astype(dtype), operator.reflected, cycle(transposed))
        return across_mpo(left.astype(dtype), operator, cycle(sites))

    def _closed(self, mpo: Iterable[np.ndarray]) -> complex:
        """Return the expectation of such an MPO, between the two fixed points."""
        live = pruned(list(mpo))
        return self._across(live).data @ self._fixed_points.right.data if live[0].any() else 0.0

    def _padded(self, mpo: Sequence[np.ndarray], before: int, periods: int) -> list[np.ndarray]:
        """Extend an MPO by identities to some `periods`, of which `before` lie to its left."""
        ones, n = np.eye(self.d)[None, None], len(self.sites)
        return [*[ones] * (before * n), *mpo, *[ones] * ((periods - before) * n - len(mpo))]

    def _fitting(self, *mpos: Sequence[np.ndarray]) -> "InfiniteMps":
        """Return this state in blocks that some MPOs conserve."""
        tiled = (self.charges[np.arange(len(mpo)) % len(self.sites)] for mpo in mpos)
        kept = all(map(mpo_conserves, map(pruned, mpos), tiled))
        return self.unreduced() if kept else self._uncharged

    _uncharged = cached_property(without_charges)

    def mean(self, mpo: Iterable[np.ndarray]) -> float:
        """Return ⟨A₀⟩, the mean per period of a Hermitian ΣₙAₙ. A₀ may cover two periods."""
        padded = self._padded(list(mpo), 0, 2)
        return self._fitting(padded)._closed(padded).real

    def _centred(self, mpo: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return A - ⟨A⟩ on two periods."""
        first = mpo[0].copy()
        first[0, -1] -= self.mean(mpo) * np.eye(self.d)
        return pruned(self._padded([first, *mpo[1:]], 0, 2))

    def covariance(self, first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> float:
        """Return ``Σₙ ⟨A₀ Bₙ⟩ - ⟨A₀⟩⟨Bₙ⟩`` over the periods n, for A₀ and B₀ as in `mean`.

        On every bond of these MPOs, the last channel must be that of the terms that have ended.
        """
        a = self._centred(first)
        b = a if first is second else self._centred(second)
        if not (a[0].any() and b[0].any()):
            return 0.0
        state = self._fitting(a, b)
        # A₀ and Bₙ overlap for |n| ≤ 1. All other n add up to a geometric sum of transfer matrices.
        total = state._closed(multiplied(a, b))
        for x, y in [(a, b)] if first is second else [(a, b), (b, a)]:
            near = state._closed(multiplied(self._padded(x, 0, 3), self._padded(y, 1, 3)))
            size = strengths(x, [self.d] * len(x))[0].max()
            summed = state._transfer.geometric_sum(state._across(x), state._fixed_points, size)
            far = summed.data @ state._across(y, backwards=True).data
            total += (near + far) * (2 if first is second else 1)
        return total.real


def _gauge(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor, np.ndarray]:
    """Return the transpose and the inverse of a bond's change of basis, and its Schmidt values."""
    changes, inverses, weights = [], [], []
    # The two fixed points share an arbitrary factor, which may be complex.
    unit = sum(np.trace(block) for block in right.blocks().values()) / right.inner[:, 1].sum()
    for a, b in zip(left.blocks().values(), right.blocks().values(), strict=True):
        sizes, basis = np.linalg.eigh((b / unit).conj())
        root = basis * np.sqrt(np.maximum(sizes, 1e-10) * abs(unit))
        squares, rotation = np.linalg.eigh(root.conj().T @ (a * unit / abs(unit)) @ root)
        changes.append((root @ rotation).T.ravel())
        inverses.append(np.linalg.inv(root @ rotation).ravel())
        weights.append(np.maximum(squares, 1e-16))
    matrices = (left.holding(np.concatenate(blocks)) for blocks in (changes, inverses))
    return *matrices, np.sqrt(np.concatenate(weights))  # type: ignore[return-value]
