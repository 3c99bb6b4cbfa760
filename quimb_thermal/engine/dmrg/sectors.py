"""DMRG within one sector, and the overlaps and sums of its states."""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from ..mps.finite import FiniteMps
from ..mps.protocol import State
from ..operators.environment import across_mpo, edge, overlaps
from ..operators.mpo import superposed
from ..symmetry.pure import PureLabels
from ..tdvp.sweep import recentre
from ..tensors.tensor import Tensor, packed
from ..tensors.truncation import Rule
from . import dispatch
from .sweep import SweepReport, Task


def tensors_of(state: State) -> list[Tensor]:
    """Return the tensors of a state of these sectors."""
    assert isinstance(state, FiniteMps)
    return state.sites()


class Sectors(PureLabels):
    """The sectors of H, and what DMRG does with the states in them."""

    def holds(self, state: State) -> bool:
        """Tell whether a state has these labels."""
        return np.array_equal([site.local for site in tensors_of(state)], self.local)

    @staticmethod
    def sector_of(state: State) -> int:
        """Return the label of a state's last bond."""
        assert isinstance(state, FiniteMps)
        return state.sector

    def energies(self, bra: Sequence[Tensor], ket: Sequence[Tensor]) -> Tensor:
        """Return the matrix of H between the states on the last bonds of two MPS."""
        H = self.operator(bra, ket)
        return across_mpo(edge(ket[0].inner, H.channels[0], self.dtype), H, ket, bra)

    def elements(self, bra: State, ket: State) -> tuple[complex, complex]:
        """Return ``⟨bra|H|ket⟩`` and ``⟨bra|ket⟩``."""
        pair = tensors_of(bra), tensors_of(ket)
        return self.energies(*pair).data.sum(), overlaps(*pair).data.sum()

    def normalised(self, sites: list[Tensor], rule: Rule) -> FiniteMps:
        """Truncate tensors in any gauge, without the kernels of gates that `FiniteMps` uses."""
        recentre(sites, rule, False)
        recentre(sites, rule, True)
        return FiniteMps(packed(sites), self.terms.d)

    def truncated(self, state: State, rule: Rule) -> State:
        """Return a state within a rule's cap."""
        fits = state.bond_sizes().max() <= rule.max_bond
        return state if fits else self.normalised(tensors_of(state), rule)

    def combined(self, states: Sequence[State], weights: np.ndarray, rule: Rule) -> State:
        """Return the normalised sum of states with these weights, added from the heaviest on."""
        first, *others = np.argsort(-np.abs(weights))
        total, norm = states[first], weights[first]
        for k in others:
            weight = weights[k] / norm
            old, new = tensors_of(total), tensors_of(states[k])
            cross = 2 * (weight * overlaps(old, new).data.sum()).real
            norm *= (1 + cross + abs(weight) ** 2) ** 0.5
            total = self.normalised(superposed(old, new, weight), rule)
        return total

    def swept(
        self, state: State, below: Sequence[State], rule: Rule, t: float = 0.0, penalty: float = 0.0
    ) -> tuple[State, SweepReport]:
        """Cool a state roughly by `t`, or sweep each way once; away from the states `below` it."""
        task, sites = Task(rule, t, penalty, *self.scales), tensors_of(state)
        lower = list(map(tensors_of, below))
        operator, rng = self.operator(sites, *lower), np.random.default_rng(0)
        outcome = dispatch.swept(sites, list(chain(*lower)), operator, task, rng)
        return FiniteMps(packed(outcome.sites), self.terms.d), outcome

    def members(self, state: State) -> Iterator[State]:
        """Return each state of a multiplet, from the highest Sᶻ down, in blocks of U(1) charges."""
        if not self.vacuum:  # its labels are those charges
            return iter([state])
        return (
            self.normalised(sites, Rule.of(0.0)) for sites in self.written_out(tensors_of(state))
        )
