"""An infinite purification: a few tensors in B form that repeat (Vidal's iTEBD).

Imaginary time leaves it only nearly canonical. So whatever is measured starts from the fixed points
of its transfer matrix, and is exact in any gauge.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import cycle, islice
from math import ceil, inf, log

import numpy as np

from ...models.charges import mpo_conserves
from ...models.mpos import added, multiplied, pruned, scaled, shifted, strengths
from ...models.terms import Terms
from ..groups.labels import NOWHERE, as_label, fuse
from ..operators.environment import across, across_mpo, on_channel
from ..operators.mpo import Mpo, SparseMpo, applied
from ..symmetry.frame import U1, BraKet, Factors
from ..symmetry.reduction import TooWideError
from ..symmetry.unreduction import whole_values
from ..tebd.layers import Gates
from ..tensors.table import Packed
from ..tensors.tensor import Tensor, blank, packed
from ..tensors.truncation import Rule
from .b_form import BFormMps
from .finite import FiniteMps
from .protocol import State, Sweeps
from .transfer import FixedPoints, Transfer, leading_moduli

# The rows of a right-canonical tensor have norm 1. The gauge is restored once one is longer than
# this. In a cooling that stays nearly canonical they reach about 1.2.
_DRIFTED = 2.0
# Up to this bond dimension a sharp threshold costs nothing, and it keeps degenerate pairs whole.
_SHARP_UP_TO = 64
# Up to this bond dimension a state is measured with its multiplets written out, which takes less
# time than reducing the operators does.
_WHOLE_UP_TO = 150
# A Schmidt value below this share of the second largest may be noise. Damping those shortens a
# true correlation length by about 1%.
_NOISE = 1e-3


class InfiniteMps(BFormMps):
    """One period, whose last bond is its first."""

    @classmethod
    def repeating(cls, state: FiniteMps) -> "InfiniteMps":
        """Repeat a product state."""
        return cls(state.sites(), [np.ones(1)] * state.L, state.d, frame=state.frame)

    def with_period(self, tensors: int) -> "InfiniteMps":
        """Return the same state, with a period of so many tensors."""
        copies = tensors // len(self.sites)
        frame = self.frame.over(np.arange(copies * len(self.sites)))
        return replace(self, sites=self.sites * copies, values=self.values * copies, frame=frame)

    @property
    def nbytes(self) -> int:
        """The memory that a gate on it takes, which outweighs that of its entries."""
        return super().nbytes * max(self.d**2 // len(self.sites), 1)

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

    def unreduced(self) -> "InfiniteMps":
        return self if self.frame is U1 else self._whole

    def without_charges(self) -> "InfiniteMps":
        state = self.unreduced()
        return replace(state, sites=[site.without_charges() for site in state.sites])

    def conforming(self, terms: Terms) -> "InfiniteMps":
        if self.frame.is_conserved(terms, self.charges):
            return self
        return self.without_charges() if self.frame is U1 else self._whole.conforming(terms)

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
        return Transfer(self.sites, self.sites, self.frame)

    @cached_property
    def _fixed_points(self) -> FixedPoints:
        bond, dtype = self.sites[0].inner, self.sites[0].data.dtype
        guesses = (Tensor.diagonal(bond, weights, dtype) for weights in (self.values[0] ** 2, 1.0))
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
        for near, far in zip(sites[:-1], map(Tensor.transposed, sites[:0:-1]), strict=True):
            lefts.append(across(lefts[-1], near, near))
            rights.append(across(rights[-1], far, far))
        gauges = [_gauge(lefts[i], rights[-i]) for i in range(n)]
        for i, site in enumerate(sites):
            changed = gauges[(i + 1) % n][0].times(site.transposed())
            sites[i] = gauges[i][1].times(changed.transposed())
        return replace(self, sites=sites, values=[values for *_, values in gauges])

    @property
    def _measured(self) -> "InfiniteMps":
        return self.unreduced() if self.bond_sizes().max() <= _WHOLE_UP_TO else self

    def _leg(self, sector: int) -> Tensor:
        """Return an environment for operators of one sector. It is empty if no bond carries one."""
        site, leg = self.sites[0], self.frame.channel_leg(np.array([sector]))
        return blank(site.inner, leg, site.inner, site.data.dtype)

    def _operator_kinds(self, odd: np.ndarray) -> set[tuple[int, bool]]:
        """Return the sector and the parity of every product of operators that the bond carries.

        ``odd[site, local state]`` is the parity of each operator of a site.
        """
        slots = np.array([site.local for site in self.sites])
        factors = set(
            zip(slots[slots != NOWHERE].tolist(), odd[slots != NOWHERE].tolist(), strict=True)
        )
        single = {(as_label(slot), parity) for slot, parity in factors}
        kinds: dict[tuple[int, bool], bool] = {}
        new = {(self.frame.trivial, False)}
        while new:
            kinds |= {kind: kind[0] != NOWHERE and self._leg(kind[0]).data.size > 0 for kind in new}
            live = [kind for kind in new if kinds[kind] or kind in single]
            new = {(fuse(q, r), a != b) for q, a in live for r, b in factors} - kinds.keys()
        carried = [kind for kind, is_carried in kinds.items() if is_carried]
        adjoint = {q: int(as_label(self._leg(q).local[0])) for q, _ in carried}
        return {(max(q, adjoint[q]), parity) for q, parity in carried}

    def _decay_length(self, sector: int, signs: np.ndarray | None = None) -> float:
        """Return the correlation length of operators in a sector, whose string has these signs."""
        env, transfer = self._leg(sector), self._transfer
        if signs is not None:
            kets = list(map(Tensor.scaled, self.sites, signs))
            transfer = Transfer(self.sites, kets, self.frame)
        decaying = transfer.decaying(env, self._fixed_points, signs is None)
        kept = leading_moduli(decaying, env.data, 1e-9)[0]
        return inf if kept >= 1 else -len(self.sites) / log(kept) if kept > 1e-15 else 0.0

    def without_noise(self) -> "InfiniteMps":
        """Damp the lightest Schmidt vectors, in which the errors of TDVP can form slow modes."""
        noise = _NOISE * max(np.sort(np.r_[0.0, values])[-2] for values in self.values)
        factors = (values**2 / (values**2 + noise**2) for values in self.values)
        return replace(self, sites=list(map(Tensor.weighted, self.sites, factors)))

    def healing_length(self) -> float:
        """Return the correlation length of invariant operators: an end is felt about so far."""
        return self._decay_length(self.frame.trivial)

    def correlation_length(self, signs: np.ndarray | None = None) -> float:
        """Return ``-period / ln|λ₁/λ₀|`` in tensors, for the transfer matrix's eigenvalues λ.

        ``signs[site, state]`` are the string of operators that are odd in fermions. Without them,
        only operators that change no charge count.
        """
        if (state := self._measured) is not self:
            return state.correlation_length(signs)
        if signs is None:
            return max(map(self._decay_length, self.frame.neutral_sectors()))
        strings = self.frame.diagonal(np.repeat(signs, self.d, axis=1))
        kinds = self._operator_kinds(strings * self.frame.diagonal(np.tile(signs, self.d)) < 0)
        return max(self._decay_length(q, strings if odd else None) for q, odd in kinds)

    def span_elements(self, ket: State, spans: np.ndarray, factors: Factors) -> np.ndarray:
        """Do so on as many sites as `factors` cover. The ket must be this state."""
        assert ket is self
        state = self._measured
        data, start, first, sectors, bonds, local = packed(state._normalised)
        k = np.arange(len(factors[0]) + 1) % len(start)
        stretch = Packed(data, start[k[:-1]], first[k], sectors[k], bonds, local[k[:-1]])
        with suppress(TooWideError):
            states = BraKet(stretch, stretch, ends=state._fixed_points[:2])
            return state.frame.over(k[:-1]).span_elements(states, spans, factors)
        return self._whole.span_elements(self._whole, spans, factors)

    def _invariant(self, mpo: Iterable[np.ndarray]) -> SparseMpo | None:
        """Return the part of an MPO on whole periods that has a mean, if there is one."""
        if not (live := pruned(list(mpo)))[0].any():
            return None
        frame, sites = self.frame.over(np.arange(len(live))), islice(cycle(self.sites), len(live))
        return frame.invariant_on(Mpo.from_arrays(live), list(sites))

    def _across(self, operator: SparseMpo, length: int, backwards: bool = False) -> Tensor:
        """Take a fixed point across the first sites of an operator, or `backwards` the last."""
        sites = [site.astype(operator.dtype) for site in self._normalised]
        if backwards:
            sites, operator = [site.transposed() for site in sites[::-1]], operator.reflected
        end = self._fixed_points.right if backwards else self._fixed_points.left
        env = on_channel(end.astype(operator.dtype), operator.channels[0], 0)
        return across_mpo(env, operator, islice(cycle(sites), length))

    def _closed(self, mpo: Iterable[np.ndarray]) -> complex:
        """Return the expectation of an MPO on whole periods, between the two fixed points."""
        if not (operator := self._invariant(mpo)):
            return 0.0
        return self._across(operator, len(operator.links)).data @ self._fixed_points.right.data

    def _padded(self, mpo: Sequence[np.ndarray], start: int = 0, end: int = 0) -> list[np.ndarray]:
        """Put an MPO at the site `start`, with identities on whole periods, at least to `end`."""
        n = len(self.sites)
        length = ceil(max(start + len(mpo), end) / n) * n
        return shifted(mpo, start, np.tile(np.eye(self.d), (length, 1, 1)))

    def _fitting(self, *mpos: Sequence[np.ndarray]) -> "InfiniteMps":
        """Return this state in blocks in which some MPOs can be measured."""
        state = self._measured
        tiled = (self.charges[np.arange(len(mpo)) % len(self.sites)] for mpo in mpos)
        kept = state.frame is not U1 or all(map(mpo_conserves, map(pruned, mpos), tiled))
        return state if kept else self._uncharged

    _uncharged = cached_property(without_charges)

    def mean(self, mpo: Iterable[np.ndarray]) -> float:
        """Return ⟨A₀⟩, the mean per period of a Hermitian ΣₙAₙ. A₀ may cover several periods."""
        padded = self._padded(list(mpo))
        return self._fitting(padded)._closed(padded).real

    def _centred(self, mpo: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return A - ⟨A⟩ on whole periods."""
        ones = [np.eye(self.d)[None, None]] * len(mpo)
        return pruned(self._padded(added(mpo, scaled(ones, -self.mean(mpo)))))

    def _joint(self, x: list[np.ndarray], y: list[np.ndarray], start: int) -> complex:
        """Return ⟨XY⟩, with Y at the site `start`."""
        pair = self._padded(x, 0, start + len(y)), self._padded(y, start, len(x))
        return self._closed(multiplied(*pair))

    def _ahead(self, x: list[np.ndarray], y: list[np.ndarray]) -> complex:
        """Return ``Σ ⟨X₀ Yₙ⟩`` over n ≥ 1, for operators on whole periods that have no mean."""
        n = len(self.sites)
        total = sum((self._joint(x, y, start) for start in range(n, len(x), n)), 0j)  # they overlap
        # All further n add up to a geometric sum of transfer matrices between the two.
        if apart := self._invariant([*x, *y]):
            env, size = self._across(apart, len(x)), strengths(x, [self.d] * len(x))[0].max()
            summed = self._transfer.geometric_sum(env, self._fixed_points, size)
            total += summed.data @ self._across(apart, len(y), backwards=True).data
        return total

    def covariance(self, first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> float:
        """Return ``Σₙ ⟨A₀ Bₙ⟩ - ⟨A₀⟩⟨Bₙ⟩`` over the periods n, for A₀ and B₀ as in `mean`."""
        a = self._centred(first)
        b = a if first is second else self._centred(second)
        if not (a[0].any() and b[0].any()):
            return 0.0
        state = self._fitting(a, b)
        ahead = state._ahead(a, b)
        behind = ahead if first is second else state._ahead(b, a)
        return (state._joint(a, b, 0) + ahead + behind).real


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
