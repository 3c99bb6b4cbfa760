"""What a step of TDVP does to a finite chain. `period` and `window` do it to infinite ones."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...models.terms import Terms
from ..mps.protocol import State
from ..operators.environment import edges, extended, image
from ..operators.lanczos import Accuracy
from ..operators.mpo import SparseMpo
from ..tensors.tensor import Tensor, packed
from ..tensors.truncation import Rule
from . import dispatch
from .expansion import Expansion, Widening
from .sweep import Stepped


class Task(NamedTuple):
    """The Hamiltonian of a step, which acts on `both_legs` of a purification or on one."""

    terms: Terms
    real: bool  # whether exp(-tH) is
    both_legs: bool
    error: float  # √eps, the amplitude that truncation may lose
    longest: float  # |t|, at most

    def dtype(self, entries: np.ndarray) -> np.dtype:
        """Return the type that the step gives to a state with these entries."""
        return np.result_type(entries, float if self.real else complex)


class Chain:
    """Right-canonical `sites` with the centre on the first, the `operator` on them, and `ends`.

    The ends are the environments beyond the first and the last site.
    """

    def __init__(self, state: Any, task: Task) -> None:
        self.state, dtype = state, task.dtype(state.tensors.data)
        self.operator = state.frame.hamiltonian(task.terms, state.tensors, dtype, task.both_legs)
        self.sites = state.sites(dtype)
        self.ends = edges(self.sites, self.operator)

    @staticmethod
    def sizes(state: Any, terms: Terms) -> tuple[np.ndarray, int]:
        """Return the bytes of each site that a step holds, and the states of a site."""
        data, start, *_, local = state.tensors
        return np.diff(np.sort(start), append=len(data)) * data.itemsize, local.shape[1]

    def expanded(self, how: Widening) -> Expansion:
        """Do as `expansion.expanded`."""
        return dispatch.expanded(
            self.sites, self.ends, self.operator, how, np.random.default_rng(0)
        )

    def evolved(
        self, wide: Expansion, t: complex, accuracy: Accuracy, rule: Rule, error: float
    ) -> tuple[State, Stepped]:
        """Do as `sweep.evolved`, and return the new state too. `error` is that of the step."""
        stepped = dispatch.evolved(wide.sites, wide.environments, self.operator, t, accuracy, rule)
        return self.state_of(stepped.sites), stepped

    def state_of(self, sites: list[Tensor]) -> State:
        """Return the state that has these sites."""
        return replace(self.state, tensors=packed(sites))


def variance_of(sites: list[Tensor], environments: list[Tensor], operator: SparseMpo) -> float:
    """Return ``⟨H²⟩ - ⟨H⟩²`` in an `Expansion`, at a cost that is linear in the channels of H.

    It adds up the parts of H|ψ⟩ that first leave the left basis at each site.
    The expansion has made the right bases wide enough to hold those parts.
    """
    near, centre, total = environments[0], sites[0], 0.0
    for i, links in enumerate(operator.links):
        matrix, basis = centre.transposed().qr()
        moved = image(near, links, centre, environments[i + 1].transposed())
        total += moved.transposed().projected_out(basis).weight
        if i + 1 < len(sites):
            near = extended(near, links, operator.channels[i + 1], basis.transposed(), basis)
            centre = matrix.times(sites[i + 1])
    return total
