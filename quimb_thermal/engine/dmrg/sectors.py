"""The sectors of the pure states of a Hamiltonian, and DMRG within one of them.

They differ in the particle number and in Sᶻ, as far as H conserves these, or in the total spin. A
state under SU(2) is reduced as in `mps.reduced`, with its spin on the last bond.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...models.charges import ABSENT, group_name, padded_charges
from ...models.ensembles import charges_of, diagonal_of
from ...models.terms import Terms, as_mpo
from ..environment import edge, swept
from ..linalg.truncation import Rule
from ..mps.finite import FiniteMps
from ..mps.protocol import State
from ..mps.readout import snapshots
from ..operators import Mpo, SparseMpo
from ..reduced_operators import sparse_mpo
from ..symmetry.finding import reduced_terms, spin_frame
from ..symmetry.frame import Frame
from ..symmetry.labels import MOST_CHARGE, MOST_J, NOWHERE, TRIVIAL, dimension, fuse, pack, spin
from ..table import CHARGE
from ..tdvp.sweep import recentre
from ..tensor import Tensor, blank, packed
from ..unreduction import whole_site
from .classical import lowest_configurations
from .dispatch import dispatched
from .sweep import Outcome, Task

# The sectors that a random state has on a bond: under U(1)s, and under SU(2).
_SPREAD = (12, 4)


def _named(terms: Terms, name: str) -> list[np.ndarray]:
    """Return ``[site, state]`` of a total in quanta, if the sites have it and H conserves it."""
    with suppress(ValueError):
        if any(site.knows(name) for site in terms.sites.kinds):
            charges = charges_of(diagonal_of(name, terms.sites))
            return [charges] if terms.conserves(charges) else []
    return []


def _sites(state: State) -> list[Tensor]:
    assert isinstance(state, FiniteMps)
    return state.sites()


class _Bond(NamedTuple):
    """The ascending `labels` that a bond can have, their `totals`, and the `ways` to each."""

    labels: np.ndarray
    totals: np.ndarray
    ways: np.ndarray
    sources: np.ndarray  # [label, slot]: its place on the bond before, or -1


class Sectors:
    """The sectors that the fixed totals allow, by their number.

    Attributes
    ----------
    totals : numpy.ndarray
        ``[sector, total]``: the integers that tell them apart.
    sizes : numpy.ndarray
        The multiplets in each.
    name : str
        The group.
    scales : (float, float)
        The largest energy of a term, and the smallest that must be resolved.
    """

    def __init__(self, terms: Terms, symmetry: str) -> None:
        self.terms, self.dtype = terms, np.dtype(float if terms.is_real else complex)
        ensemble, dims = terms.ensemble, terms.sites.dims.tolist()
        fixed = ensemble.charges % ABSENT if ensemble else np.zeros((terms.L, terms.d), int)
        n, sz = (_named(terms, name) if symmetry != "none" else [] for name in ("n", "Sz"))
        self._frame, self._counted = None, [fixed, *n]
        # A total spin that no label can hold would be missed.
        fits = sz and 2 * diagonal_of("Sz", terms.sites).max(axis=1).sum() <= MOST_J
        if symmetry == "auto" and fits and self._combined().max(axis=1).sum() < MOST_CHARGE:
            self._frame = spin_frame(terms, self._combined())
        self._counted += [] if self._frame else sz
        self._local = padded_charges(charges := self._combined(), dims)
        self._changes = np.stack(self._counted, axis=2)
        if frame := self._frame:
            self._local = np.full(charges.shape, NOWHERE)
            self._changes = np.pad(self._changes, [(0, 0), (0, 0), (0, 1)])
            for i, kets in enumerate(algebra.kets for algebra in frame.algebras):
                states = kets.states.argmax(axis=1)
                labels = pack(charges[i, states], j=kets.spins)
                self._local[i, : dims[i]] = frame.slots(labels, kets.projections)
                self._changes[i, : dims[i]] = self._changes[i, states]
                self._changes[i, : dims[i], -1] = kets.projections
        labels, totals, sizes, _ = self._bonds[-1]
        allowed = totals[:, 0] == (ensemble.total if ensemble else 0)
        self._labels, self.totals, self.sizes = labels[allowed], totals[allowed], sizes[allowed]
        free = np.ptp(self.totals[:, : len(self._counted)], axis=0) > 0
        counts = {"U(1)": int(free.sum()) + len(ensemble.fixed if ensemble else ())}
        self.name = group_name(counts | {"SU(2)": bool(frame)})
        # Second-order processes make energies as small as weakest² / width.
        scale = terms.scale or 1.0
        slowest = 16 * terms.weakest**2 / terms.width if terms.weakest else scale
        self.scales = scale, min(max(slowest, 1e-8 * scale), scale)

    def _combined(self) -> np.ndarray:
        """Return one charge that stands for the totals."""
        charges, unit = 0 * self._counted[0], 1
        for own in self._counted[::-1]:
            charges, unit = charges + unit * own, unit * (int(own.max(axis=1).sum()) + 1)
        return charges

    @cached_property
    def _bonds(self) -> list[_Bond]:
        start = np.array([TRIVIAL if self._frame else 0])
        bonds = [_Bond(start, 0 * self._changes[0, :1], np.ones(1), np.empty((1, 0), int))]
        for slots, changes, d in zip(
            self._local, self._changes, self.terms.sites.dims, strict=True
        ):
            labels, totals, ways, _ = bonds[-1]
            reached = fuse(labels[:, None], slots[:d])
            old, slot = np.nonzero(reached != NOWHERE)
            new, first, index = np.unique(reached[old, slot], True, True)
            counts = np.minimum(np.bincount(index, ways[old]), 1e100)
            sources = np.full((len(new), d), -1)
            sources[index, slot] = old
            bonds.append(_Bond(new, totals[old[first]] + changes[slot[first]], counts, sources))
        return bonds

    def multiplicity(self, sector: int) -> int:
        """Count the states of one multiplet."""
        return int(dimension(self._labels[sector]))

    def nearest(self, configurations: np.ndarray) -> np.ndarray:
        """Return the lowest sector in which each of ``configurations[draw, site]`` has a part."""
        sites = np.arange(self.terms.L)
        totals = np.stack(self._counted, axis=2)[sites, configurations].sum(axis=1)
        if self._frame:
            sz = diagonal_of("Sz", self.terms.sites)[sites, configurations]
            totals = np.column_stack([totals, np.rint(np.abs(2 * sz.sum(axis=1)))])
        return np.array([np.abs(self.totals - each).sum(axis=1).argmin() for each in totals])

    def random_state(self, sector: int, rng: np.random.Generator, side: int) -> State:
        """Draw a state whose totals are spread evenly, or are gathered on one `side`, 1 or -1."""
        bonds, L = [np.array([[self._labels[sector], 1]])], self.terms.L
        chosen = np.flatnonzero(self._bonds[-1].labels == self._labels[sector])
        units = np.maximum(np.ptp(self._changes, axis=1).max(axis=0), 1)
        for i in range(L - 1, -1, -1):
            (labels, totals, *_), (*_, sources) = self._bonds[i : i + 2]
            index = np.unique(sources[chosen])
            index = index[index >= 0]
            excess = (totals[index] - self.totals[sector] * i / L) / units
            order = np.argsort((side * excess if side else excess**2).sum(axis=1), kind="stable")
            chosen = index[order[: 1 if side else _SPREAD[bool(self._frame)]]]
            size = 2 if i and not side and len(chosen) < 3 else 1
            bonds.append(np.array([(label, size) for label in labels[chosen].tolist()]))
        sites = [blank(bonds[~i], self._local[i], bonds[~i - 1], self.dtype) for i in range(L)]
        for site in sites:
            # Entries of one size favour no configuration.
            reals = site.data.view(float)
            sizes = rng.uniform(-0.6, 0.6, len(reals))
            reals[:] = sizes + np.copysign(0.7, sizes)
        return self._normalised(sites)

    def drawn(self, hot: State, steps: Sequence[float], rule: Rule, draws: int) -> np.ndarray:
        """Cool a purification by rough `steps`, and return ``[draw, site]`` of its snapshots."""
        sites = [site.astype(self.dtype) for site in _sites(hot)]
        operator = SparseMpo.on(self._mpo, sites)
        for t in steps:
            sites, _ = dispatched(sites, [], operator, Task(rule, t, 0.0, *self.scales))
        rng = np.random.default_rng(0)
        return snapshots(self._state(sites), self.terms.sites.identities, draws, rng)

    def classical(self, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return each sector's `count` lowest configurations and energies; none under SU(2)."""
        if self._frame:
            return [(np.empty((0, self.terms.L), int), np.empty(0))] * len(self._labels)
        charges = [own[:d] for own, d in zip(self._local, self.terms.sites.dims, strict=True)]
        mpo = as_mpo(self.terms).arrays
        totals, energies, found = lowest_configurations(mpo, charges, self.scales[0], count)
        starts, ends = (np.searchsorted(totals, self._labels, side) for side in ("left", "right"))
        return [(found[a:b], energies[a:b]) for a, b in zip(starts, ends, strict=True)]

    def unlike(
        self, states: Sequence[State], configurations: np.ndarray, skipped: float = 0.0
    ) -> list[State]:
        """Return the configuration, if any, that these unreduced `states` hold least.

        A share of the very rarest can be `skipped`.
        """
        if not len(configurations):
            return []
        chances = np.zeros(len(configurations))
        for state in states:
            vectors = np.ones((len(configurations), 1, 1))
            for array, drawn in zip(state.arrays(), configurations.T, strict=True):
                vectors = vectors @ array[:, drawn, 0].swapaxes(0, 1)
            chances += np.abs(vectors.ravel()) ** 2
        chosen = configurations[np.argsort(chances, kind="stable")[int(skipped * len(chances))]]
        return [self._product_state(chosen)]

    def _product_state(self, configuration: np.ndarray) -> FiniteMps:
        labels = np.r_[0, self._local[np.arange(self.terms.L), configuration].cumsum()]
        bonds = [np.array([[own, 1]]) for own in labels]
        legs = zip(bonds, self._local, bonds[1:], strict=False)
        kets = np.eye(self.terms.d, dtype=self.dtype)[configuration, None, :, None]
        return self._state([Tensor.from_dense(k, *own) for k, own in zip(kets, legs, strict=True)])

    def energy(self, state: State) -> float:
        """Return the mean of H."""
        operator, sites = self._operator, _sites(state)
        start = edge(sites[0].inner, operator.channels[0], self.dtype)
        return float(swept(start, operator, sites).data.sum().real)

    def _state(self, sites: Sequence[Tensor]) -> FiniteMps:
        return FiniteMps(packed(sites), self.terms.d)

    def _normalised(self, sites: list[Tensor]) -> FiniteMps:
        """Do as `FiniteMps.normalised`, which would compile the gates."""
        for _ in range(2):
            recentre(sites, Rule.of(0.0), True)
        sites[0] = sites[0].holding(sites[0].data / sites[0].weight ** 0.5)
        return self._state(sites)

    @cached_property
    def _mpo(self) -> Mpo:
        return Mpo.from_arrays(as_mpo(self.terms).arrays)

    @cached_property
    def _operator(self) -> SparseMpo:
        if not (frame := self._frame):
            return SparseMpo.of(self._mpo, self._local, self.dtype)
        H = reduced_terms(self.terms, frame)
        assert H
        top = frame.table_size(int(spin(self._bonds[-1].labels).max()))
        return sparse_mpo([H], frame, top, self.dtype, pure=True)

    def swept(
        self, state: State, below: Sequence[State], rule: Rule, t: float = 0.0, penalty: float = 0.0
    ) -> tuple[State, Outcome]:
        """Cool a state roughly by `t`, or sweep each way once; away from the states `below` it."""
        task = Task(rule, t, penalty, *self.scales)
        sites, outcome = dispatched(_sites(state), list(map(_sites, below)), self._operator, task)
        return self._state(sites), outcome

    def members(self, state: State) -> Iterator[State]:
        """Yield each state of a multiplet, from the highest Sᶻ down, in blocks of U(1) charges."""
        if not (frame := self._frame):
            yield state
            return
        sites, dims = _sites(state), self.terms.sites.dims.tolist()
        sz = np.rint(2 * diagonal_of("Sz", self.terms.sites)).astype(int)
        plain = padded_charges(Frame.plain_charge(pack(self._combined()), sz), dims)
        each = list(zip(sites, (algebra.kets for algebra in frame.algebras), plain, strict=True))
        shared, top = (
            [whole_site(*own, None) for own in each[:-1]],
            spin(sites[-1].outer[0, CHARGE]),
        )
        for m in range(top, -top - 1, -2):
            yield self._normalised([*shared, whole_site(*each[-1], m)])
