"""A finite MPS under one Hamiltonian, ready for one step."""

from dataclasses import replace
from functools import lru_cache, reduce
from math import inf, sqrt

import numpy as np

from ...models.terms import Terms
from ..mps.finite import FiniteMps
from ..mps.protocol import State
from ..operators.environment import extended, image
from ..tensors.tensor import packed
from ..tensors.truncation import Rule
from .expansion import expanded
from .sweep import Accuracy, evolved

# A bond gains the vectors whose amplitude would reach this share of √eps within the step.
# A lower share widens the bonds more, and allows longer steps.
_SEEDS = 0.3
# The expansion is repeated with a larger sketch if it may have missed a vector whose amplitude is
# this multiple of √eps, which is about the error of a step.
_MISSED = 10.0
# The Lanczos error, as a share of √eps and of what a step adds outside a capped bond. The errors of
# all sites add up, and each factor of ten costs about one more vector.
_LANCZOS = 0.02
# About the number of Lanczos vectors at that tolerance. It only enters the forecast of the memory.
_LANCZOS_VECTORS = 14
# Rounding exp(-tH/2) to single precision errs by well below this number times 1 + |t| ‖H‖ / 2.
# Single precision is allowed if the step's error is larger than that.
_SINGLE = 3e-7


@lru_cache(maxsize=4)
def _energy_bound(terms: Terms) -> float:
    """Estimate the largest energy of any part of the system, with the constant in H."""
    traces = (np.einsum("abss", W) / d for W, d in zip(terms.mpo(), terms.sites.dims, strict=True))
    return float(abs(reduce(np.matmul, traces)[0, 0]) + terms.L * terms.scale / 2)


class TdvpStep:
    """A state whose bonds have been widened for a step of at most `longest`.

    Attributes
    ----------
    residual : float
        The largest singular value of ``(1 - P_left)(1 - P_right) H |ψ⟩`` on a bond that may grow,
        where each P projects on the state's basis on one side.
    capped_residual : float
        The same on the bonds that are at `max_bond`, if it is larger there; and otherwise 0.
    is_capped : bool
        Whether `max_bond` leaves some bond no room.
    splitting_error : float
        The largest ``‖(1 - P_left) V ψ‖ ‖(1 - P_right) V ψ‖``, for the terms V across a bond that
        may grow. It is large where a state, like one magnon, has a low rank exactly.
    spread : float
        The largest standard deviation of an effective Hamiltonian in the step, once that is taken.
    """

    def __init__(
        self, state: State, terms: Terms, longest: complex, rule: Rule, both_legs: bool = False
    ) -> None:
        assert isinstance(state, FiniteMps)
        real = terms.is_real and not longest.imag
        dtype = np.result_type(state.tensors.data, float if real else complex)
        self._state, self._rule, self._energy = state, rule, _energy_bound(terms)
        self._operator = state.frame.hamiltonian(terms, state.tensors, dtype, both_legs)
        amplitude = sqrt(max(rule.eps, 1e-28)) / abs(longest)
        for boost in (1, 3, 9, 27):
            sites, rng = state.sites(dtype), np.random.default_rng(0)
            self._wide = expanded(
                sites, self._operator, _SEEDS * amplitude, rule.max_bond, boost, rng
            )
            if self._wide.missed <= _MISSED * max(amplitude, 1e-3 * self._wide.residual):
                break
        self.residual, self.splitting_error = self._wide.residual, self._wide.splitting_error
        self.spread = inf
        self.is_capped = self._wide.capped > 0 or state.bond_sizes().max() >= rule.max_bond
        self.capped_residual = self._wide.largest * (self._wide.largest > self.residual)

    @staticmethod
    def bytes_needed(state: State, terms: Terms, rule: Rule, both_legs: bool) -> int:
        """Estimate the memory of a step: environments, Lanczos vectors, and copies of the state."""
        assert isinstance(state, FiniteMps)
        wider = 1.3 if state.bond_sizes().max() >= rule.max_bond else 2.5
        data, start, *_, local = state.tensors
        channels = max(array.shape[1] for array in terms.mpo()) * (2 if both_legs else 1)
        largest = np.diff(np.sort(start), append=len(data)).max() * data.itemsize
        copies = 3 + 1.2 * channels / local.shape[1]
        return int(wider * (state.nbytes * copies + _LANCZOS_VECTORS * largest))

    def variance(self) -> float:
        """Return ``⟨H²⟩ - ⟨H⟩²``, at a cost that is linear in the channels of H.

        It adds up the parts of H|ψ⟩ that first leave the left basis at each site.
        The expansion has made the right bases wide enough to hold those parts.
        """
        wide, operator = self._wide, self._operator
        near, centre, total = wide.environments[0], wide.sites[0], 0.0
        for i, links in enumerate(operator.links):
            matrix, basis = centre.transposed().qr()
            moved = image(near, links, centre, wide.environments[i + 1].transposed())
            total += moved.transposed().projected_out(basis).weight
            if i + 1 < len(wide.sites):
                channels = operator.channels[i + 1]
                near = extended(near, links, channels, basis.transposed(), basis)
                centre = matrix.times(wide.sites[i + 1])
        return total

    def take(self, t: complex) -> tuple[State, float, float, float]:
        """Apply ``exp(-t H)``, once. Returns the state, ln of its norm, and the weights lost."""
        wide, squared = self._wide, abs(t) ** 2
        error = max(sqrt(self._rule.eps), abs(t) * self.capped_residual, 1e-13)
        rounding = _SINGLE * (1 + abs(t) / 2 * self._energy)
        # Single precision has a narrow range, too.
        accuracy = Accuracy(_LANCZOS * error, rounding <= error and 1e-9 < self._energy < 1e9)
        sites, log_norm, discarded, capped, self.spread = evolved(
            wide.sites, wide.environments, self._operator, complex(t), accuracy, self._rule
        )
        lost = discarded + squared * wide.left_out, capped + squared * wide.capped
        return replace(self._state, tensors=packed(sites)), log_norm, *lost
