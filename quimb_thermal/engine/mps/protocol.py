"""What methods and observables may ask of a matrix product state, whatever its kind."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np

from ...models.mpos import multiplied
from ...models.terms import Terms
from ..operators.mpo import Mpo
from ..symmetry.frame import U1, Factors, Frame
from ..tebd.layers import Gates
from ..tensors.truncation import Rule


class Sweeps(NamedTuple):
    """The state after some layers, and for each layer its `tebd.sweep.RECORD` and bond sizes."""

    state: "State"
    records: np.ndarray
    sizes: np.ndarray


class State(ABC):
    """An immutable MPS, with a physical leg of dimension `d` and an ancilla on each site.

    A pure state has ancillas of dimension 1. Every kind can be evolved. A kind that only arises on
    the way, or has no ends, leaves out some of the other methods, which then raise TypeError.
    """

    d: int
    # Whether a finite state lies between two layers, with the centre on its last site.
    reflected: bool = False
    # The basis of its tensors, and twice the projection of the spin that operators have given it.
    frame: Frame = U1
    projection: int = 0

    def _lacks(self, what: str) -> TypeError:
        return TypeError(f"{type(self).__name__} has no {what}.")

    # Evolution

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The bytes of its entries, from which the memory of a sweep is forecast."""

    @abstractmethod
    def bond_sizes(self) -> np.ndarray:
        """Return the dimension of each bond that lies to the right of a site."""

    def multiplets(self) -> np.ndarray:
        """Return the same in multiplets, each of which is stored as one index."""
        return self.bond_sizes()

    @abstractmethod
    def sweep(self, gates: Gates, layers: np.ndarray, rule: Rule) -> Sweeps:
        """Apply the first of `layers`, and as many more as fit in a fraction of a second."""

    def threaded(self, rule: Rule) -> "State":
        """Return this state in a form whose gates run on threads, if that pays."""
        return self

    def conforming(self, terms: Terms) -> "State":
        """Return this state in blocks that `terms` conserve."""
        return self

    def unreduced(self) -> Self:
        """Return this state in blocks of its U(1) charges alone."""
        return self  # a kind that only arises within an evolution finishes it in its frame

    def without_charges(self) -> "State":
        """Return this state with each tensor as one block."""
        return self

    # Measurement. An infinite state answers for one period.

    @property
    def charges(self) -> np.ndarray:
        """``[site, state]``: the charges that its blocks conserve, up to a constant."""
        raise self._lacks("charges")

    @property
    def log_scale(self) -> float:
        """ln of the norm that the tensors still hold, and that measurements divide out."""
        return 0.0

    def canonical(self) -> "State":
        """Return the same state, normalised and right-canonical."""
        return self

    def apply(self, mpo: Mpo, plus: "State | None" = None, weight: float = 1.0) -> "Applied":
        """Return ``mpo |self⟩ + weight |plus⟩``. Each channel must add a definite charge."""
        raise self._lacks("product with an MPO")

    def images(self, mpo: Mpo) -> list["Applied"]:
        """Return ``mpo |self⟩`` as a sum of states, each with as much symmetry as it can keep."""
        return [self.apply(mpo)]

    def expectation(self, mpo: Mpo) -> complex:
        """Return ``⟨self|mpo|self⟩``."""
        return self.sandwich(mpo, self)

    def mean(self, mpo: Iterable[np.ndarray]) -> float:
        """Return the expectation of a Hermitian MPO, given as tensors (left, right, out, in)."""
        return self.expectation(Mpo.from_arrays(mpo)).real

    def covariance(self, first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> float:
        """Return ⟨AB⟩ for two commuting sums of local terms, whose means have been taken out."""
        return self.mean(multiplied(first, second))

    def span_elements(self, ket: "State", spans: np.ndarray, factors: Factors) -> np.ndarray:
        """Return ``⟨self| before₀ … within … after_{L-1} |ket⟩`` for each of `spans`, in O(L).

        A span is a range ``(start, stop)`` of sites. ``before`` and ``after`` have an operator for
        every site, and ``within`` lists those of the first span, then those of the second, etc.
        """
        raise self._lacks("matrix elements")

    def profile(
        self, ket: "State", before: np.ndarray, on: np.ndarray, after: np.ndarray
    ) -> np.ndarray:
        """Return ``⟨self| before₀ … onᵢ … after_{L-1} |ket⟩`` for every site i."""
        return self.span_elements(ket, np.arange(len(on))[:, None] + [0, 1], (before, on, after))

    # Finite states alone

    def sandwich(self, mpo: Mpo, ket: "State") -> complex:
        """Return ``⟨self|mpo|ket⟩``."""
        raise self._lacks("overlap with another state")

    def arrays(self) -> list[np.ndarray]:
        """Return the dense right-canonical tensors, with legs (left, physical, ancilla, right).

        They are on the state's back end, and have the two bonds exchanged if it is `reflected`.
        """
        raise self._lacks("finite list of tensors")

    def collapse(self, bases: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """Measure each site in the columns of ``bases[site]``, and return the vectors drawn."""
        raise self._lacks("collapse")


# A normalised state, or None if it has vanished; and ln of its norm.
Applied = tuple[State | None, float]
