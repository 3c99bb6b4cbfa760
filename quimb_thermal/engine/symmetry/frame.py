"""What a state asks of its symmetry, and the answers for U(1) charges alone.

In this trivial frame each index stands for one state, in the sites' own basis. So it needs no
tables, and sets no limit on a site's dimension or on the charges.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...models.mpos import crossing
from ...models.terms import Terms, as_mpo
from ..operators import overlap
from ..operators.environment import across_mpo, edge
from ..operators.links import Links, joined, passing_sites
from ..operators.mpo import MixedChargeError, Mpo, SparseMpo
from ..tensors.table import Packed
from ..tensors.tensor import Tensor, typed, unpacked

# The site operators before a span of sites, within it and after it: see `State.span_elements`.
Factors = tuple[np.ndarray, np.ndarray, np.ndarray]

# The bytes of a site from which block-sparse environments beat the dense ones of `overlap`: about
# D = 20 to 50 in benchmarks/timings/contractions.py, by the processor.
_BLOCKS_PAY = 24_000
_NO_LINKS, _NO_RECOUPLING = np.zeros(0, np.int64), np.zeros((2, 1, 0))


class BraKet(NamedTuple):
    """Two finite states in one frame, and twice the projection of each one's spin.

    A stretch of an infinite state has `ends`: the matrices [bra, ket] that stand for all the rest.
    """

    bra: Packed
    ket: Packed
    projections: tuple[int, int] = 0, 0
    ends: tuple[Tensor, Tensor] | None = None


def commutator(physical: SparseMpo, ancilla: SparseMpo) -> SparseMpo:
    """Return H ⊗ 1 - 1 ⊗ H*, given the two. The second's channels follow those of the first."""
    shifts = [0, *map(len, physical.channels[1:-1]), 0]  # the two share their outer channels

    def difference(first: Sequence[Links], second: Sequence[Links]) -> list[Links]:
        negated = [b if i else b._replace(values=-b.values) for i, b in enumerate(second)]
        each = zip(first, negated, pairwise(shifts), strict=False)
        return [joined([(a, 0, 0), (b, near, far)]) for a, b, (near, far) in each]

    first, *inner, last = physical.channels
    both = map(np.concatenate, zip(inner, ancilla.channels[1:-1], strict=True))
    crossing = difference(physical.crossing, ancilla.crossing)
    return SparseMpo(difference(physical.links, ancilla.links), [first, *both, last], crossing)


@lru_cache(maxsize=4)
def _hamiltonian(terms: Terms, local: bytes, dtype: np.dtype, both_legs: bool) -> SparseMpo:
    slots, arrays = np.frombuffer(local, np.int64).reshape(terms.L, -1), as_mpo(terms).arrays
    H, across = map(Mpo.from_arrays, (arrays, crossing(arrays, terms.sites.dims.tolist())))
    physical = SparseMpo.of(H, slots, dtype, crossing=across)
    if not both_legs:
        return physical
    # 1 ⊗ H* is H* ⊗ 1 on sites whose physical leg and ancilla have changed places.
    exchange = np.arange(terms.d**2).reshape(terms.d, terms.d).T.ravel()
    H, across = (mpo._replace(operators=mpo.operators.conj()) for mpo in (H, across))
    ancilla = SparseMpo.of(H, slots[:, exchange], dtype, crossing=across)
    for links in (*ancilla.links, *ancilla.crossing):
        links.where[:, 2:4] = exchange[links.where[:, 2:4]]
    return commutator(physical, ancilla)


class Frame:
    """The basis in which a state's tensors are stored. This class is the trivial frame, `U1`."""

    # The group, if it is more than the U(1)s of H.
    name = ""
    # The sector of an operator that the symmetry leaves as it is.
    trivial = 0

    @property
    def is_abelian(self) -> bool:
        """Whether every index is a single state."""
        return True

    def __reduce__(self) -> str | tuple[object, ...]:
        return "U1"  # so that there is only one, also in another process

    def repeats(self, tensors: int) -> bool:
        """Tell whether the labels that it adds to the U(1) charges repeat after so many tensors."""
        return True

    def over(self, tensors: np.ndarray) -> "Frame":
        """Return the frame of some of the tensors."""
        return self

    # To and from blocks of U(1) charges

    def charges(self, local: np.ndarray, d: int) -> np.ndarray:
        """Return ``[site, state]``: the U(1) charges of a state with these slots."""
        return local[:, :: local.shape[1] // d]

    def starting_charges(self, terms: Terms) -> np.ndarray:
        """Return the U(1) charges of the identity that `reduced_identity` is to convert."""
        return terms.charges

    def reduced_identity(self, tensors: Packed) -> Packed:
        """Write the purification of infinite temperature in this frame."""
        return tensors

    def written_out(self, sites: list[Tensor], projection: int | None) -> list[Tensor]:
        """Convert right-canonical sites to `U1`. The last bond keeps one `projection`, or all."""
        return sites

    def diagonal(self, values: np.ndarray) -> np.ndarray:
        """Return ``values[site, local state]`` by slot. They must be equal within a multiplet."""
        return values

    # Evolution

    def evolves(self, terms: Terms, gates: bool) -> bool:
        """Tell whether `gates`, or else TDVP, can keep what this frame adds to the U(1) charges."""
        return True

    def is_conserved(self, terms: Terms, charges: np.ndarray) -> bool:
        """Tell whether some integrator can keep the blocks of a state with these `charges`."""
        return not charges.any() or terms.conserves(charges)

    def gates(self, matrices: np.ndarray, both_legs: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the elements of two-site gates, and the links that say where those belong."""
        return matrices, _NO_LINKS

    def recoupling(self, bonds: Iterable[np.ndarray]) -> np.ndarray:
        """Return the factors that couple two sites for a gate, for the spins on these bonds."""
        return _NO_RECOUPLING

    def hamiltonian(self, terms: Terms, mps: Packed, dtype: np.dtype, both_legs: bool) -> SparseMpo:
        """Return H, or its commutator for `both_legs`, as TDVP takes it on these tensors."""
        local = mps.local[np.arange(terms.L) % len(mps.local)]
        return _hamiltonian(terms, local.tobytes(), dtype, both_legs)

    # Other operators. A reduced frame raises `TooWideError` for one whose spin it cannot hold.

    def parts_on(self, mpo: Mpo, sites: Sequence[Tensor]) -> list[tuple[SparseMpo, int]]:
        """Split an MPO of one U(1) charge into tensor operators, each with its projection."""
        return [(SparseMpo.on(mpo, sites), 0)]

    def invariant_on(self, mpo: Mpo, sites: Sequence[Tensor]) -> SparseMpo | None:
        """Return the part of an MPO that the symmetry leaves as it is, or None if that is zero."""
        operator = SparseMpo.on(mpo, sites)
        return None if operator.channels[-1].any() else operator

    def neutral_sectors(self) -> set[int]:
        """Return the sectors of the operators of one site that change no U(1) charge."""
        return {self.trivial}

    def channel_leg(self, sectors: np.ndarray) -> np.ndarray:
        """Return the local leg of an environment, for channels with these sectors."""
        return -sectors

    def carried(self, sites: Sequence[Tensor], leg: np.ndarray) -> SparseMpo:
        """Return the identity on these sites, which passes on the channels of an environment."""
        links = passing_sites(len(leg), len(sites[0].local), sites[0].data.dtype)
        return SparseMpo([links] * len(sites), [leg] * (len(sites) + 1))

    def sharing(self, leg: np.ndarray) -> int:
        """Count the copies of a Schmidt state that share its weight, once fused with this leg."""
        return 1

    def sandwich(self, states: BraKet, mpo: Mpo) -> complex:
        """Return ``⟨bra|mpo|ket⟩``."""
        bra, ket = states[:2]
        dtype = np.result_type(bra.data, ket.data, mpo.operators)
        if bra is ket and ket.data.nbytes > _BLOCKS_PAY * len(ket.start):
            with suppress(MixedChargeError):
                operator, sites = SparseMpo.of(mpo, ket.local, dtype), unpacked(typed(ket, dtype))
                start = edge(sites[0].inner, operator.channels[0], dtype)
                return across_mpo(start, operator, sites).data.sum()
        operators = np.array(mpo.operators, dtype, order="C")
        links = np.array(mpo.links, np.int64, order="C")
        return overlap.sandwich(typed(bra, dtype), typed(ket, dtype), links, operators)

    def span_elements(self, states: BraKet, spans: np.ndarray, factors: Factors) -> np.ndarray:
        """Do as `State.span_elements`."""
        ends = [end.dense()[:, 0] for end in states.ends] if states.ends else np.ones((2, 1, 1))
        return overlap.span_elements(*states[:2], spans, factors, ends)


U1 = Frame()
