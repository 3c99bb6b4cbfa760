"""What a step of TDVP does to a finite chain. `period` and `window` do it to infinite ones."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...models.terms import Terms
from ..mps.protocol import State
from ..operators.environment import edges, extended, image, single_precision
from ..operators.mpo import SparseMpo
from ..tensors.tensor import Tensor, packed
from ..tensors.truncation import Rule
from .expansion import Expansion, expanded
from .sweep import Stepped, evolved


class Task(NamedTuple):
    """The Hamiltonian of a step, which acts on `both_legs` of a purification or on one."""

    terms: Terms
    real: bool  # whether exp(-tH) is
    both_legs: bool
    error: float  # √eps, the amplitude that truncation may lose
    longest: float  # |t|, at most
    single: bool = False  # whether the bonds may be widened in single precision

    def dtype(self, entries: np.ndarray) -> np.dtype:
        """Return the type that the step gives to a state with these entries."""
        return np.result_type(entries, float if self.real else complex)


class Accuracy(NamedTuple):
    """The error of a step, that of each exponential, and whether single precision serves."""

    error: float
    tolerance: float
    single: bool


class Chain:
    """Right-canonical `sites` with the centre on the first, the `operator` on them, and `ends`.

    The ends are the environments beyond the first and the last site.
    """

    def __init__(self, state: Any, task: Task) -> None:
        self.state, dtype = state, task.dtype(state.tensors.data)
        self.operator = state.frame.hamiltonian(task.terms, state.tensors, dtype, task.both_legs)
        self.sites = state.sites(dtype)
        self.ends, self.single = edges(self.sites, self.operator), task.single

    @staticmethod
    def sizes(state: Any, terms: Terms) -> tuple[np.ndarray, int]:
        """Return the bytes of each site that a step holds, and the states of a site."""
        data, start, *_, local = state.tensors
        return np.diff(np.sort(start), append=len(data)) * data.itemsize, local.shape[1]

    def expanded(self, amplitude: float, max_bond: int, boost: int) -> Expansion:
        """Do as `expansion.expanded`."""
        rng = np.random.default_rng(0)
        with single_precision(self.single):
            return expanded(self.sites, self.ends, self.operator, amplitude, max_bond, boost, rng)

    def evolved(
        self, wide: Expansion, t: complex, accuracy: Accuracy, rule: Rule
    ) -> tuple[State, Stepped]:
        """Do as `sweep.evolved`, and return the new state too."""
        stepped = self.swept(wide, t, accuracy, rule)
        return replace(self.state, tensors=packed(stepped.sites)), stepped

    def swept(self, wide: Expansion, t: complex, accuracy: Accuracy, rule: Rule) -> Stepped:
        """Do as `sweep.evolved`."""
        sites, envs = wide.sites, wide.environments
        with single_precision(accuracy.single):
            return evolved(sites, envs, self.operator, t, accuracy.tolerance, rule)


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
