"""An MPS under one Hamiltonian, ready for one step."""

from functools import lru_cache, reduce
from math import sqrt
from typing import Any

import numpy as np

from ...models.terms import Terms, channels_of
from ..mps.finite import FiniteMps
from ..mps.infinite import InfiniteMps
from ..mps.protocol import State
from ..mps.window import WindowMps
from ..operators.lanczos import Accuracy
from ..tensors.bonds import count_states
from ..tensors.truncation import Rule
from .chain import Chain, Task, variance_of
from .expansion import Widening
from .hermitian import HermitianChain, is_hermitian
from .period import Period
from .window import Window

_CHAINS: dict[type, Any] = {FiniteMps: Chain, InfiniteMps: Period, WindowMps: Window}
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
# Single precision changes H by about this share of its norm, and so a sweep by that times |t| / 2.
# It is allowed if the step's error is larger than that.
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
    outgrows_cap : bool
        Whether the widening has taken some bond beyond `max_bond`.
    splitting_error : float
        Times step², it is what the order of the sites costs in a time 1 / scale; see `splitting`.
    """

    def __init__(
        self,
        state: State,
        terms: Terms,
        longest: complex,
        rule: Rule,
        both_legs: bool = False,
        lost: float = 0.0,
        symmetric: bool = False,
    ) -> None:
        """Widen the bonds. `lost` is the amplitude that `max_bond` has already taken from each.

        A `symmetric` step may apply {H, ·} / 2 for H, to a purification that commutes with H.
        """
        real = terms.is_real and not longest.imag
        self._rule, self._energy, self._width = rule, _energy_bound(terms), float(terms.scale)
        amplitude = sqrt(max(rule.eps, 1e-28)) / abs(longest)
        error = sqrt(max(rule.eps, 1e-26))
        single = self._is_single(abs(longest), max(error, lost))
        task = Task(terms, real, both_legs, error, abs(longest))
        hermitian = symmetric and not real and is_hermitian(state)
        self._chain: Chain = (HermitianChain if hermitian else _CHAINS[type(state)])(state, task)
        for boost in (1, 3, 9, 27):
            how = Widening(_SEEDS * amplitude, rule.max_bond, boost, single, self._width)
            self._wide = self._chain.expanded(how)
            if self._wide.missed <= _MISSED * max(amplitude, 1e-3 * self._wide.residual):
                break
        self.residual, self.splitting_error = self._wide.residual, self._wide.splitting_error
        self.is_capped = self._wide.capped > 0 or state.bond_sizes().max() >= rule.max_bond
        self.outgrows_cap = max(count_states(s.outer) for s in self._wide.sites) > rule.max_bond
        self.capped_residual = self._wide.largest * (self._wide.largest > self.residual)

    def _is_single(self, t: float, error: float) -> bool:
        """Tell whether single precision has the digits and the range for a step with this error."""
        return bool(_SINGLE * t / 2 * self._energy <= error and 1e-9 < self._energy < 1e9)

    @staticmethod
    def bytes_needed(state: State, terms: Terms, rule: Rule, both_legs: bool) -> int:
        """Estimate the memory of a step: environments, Lanczos vectors, and copies of the state."""
        wider = 1.3 if state.bond_sizes().max() >= rule.max_bond else 2.5
        sizes, local_states = _CHAINS[type(state)].sizes(state, terms)
        channels = channels_of(terms) * (2 if both_legs else 1)
        copies = 3 + 1.2 * channels / local_states
        return int(wider * (sizes.sum() * copies + _LANCZOS_VECTORS * sizes.max()))

    def variance(self) -> float:
        """Return ``⟨H²⟩ - ⟨H⟩²``, for one period if the state is infinite."""
        return variance_of(self._wide.sites, self._wide.environments, self._chain.operator)

    def take(self, t: complex, foreseen: float = 0.0) -> tuple[State, float, float, float]:
        """Apply ``exp(-t H)``, once. Returns the state, ln of its norm, and the weights lost.

        The arithmetic need be no finer than an error that is `foreseen`.
        """
        wide, squared = self._wide, abs(t) ** 2
        error = max(sqrt(self._rule.eps), abs(t) * self.capped_residual, 1e-13)
        coarse = max(error, foreseen)
        accuracy = Accuracy(_LANCZOS * coarse, self._width, self._is_single(abs(t), coarse))
        state, stepped = self._chain.evolved(wide, complex(t), accuracy, self._rule, error)
        _, log_norm, discarded, capped = stepped
        del self._wide, self._chain  # whose memory the next step needs
        return state, log_norm, discarded + squared * wide.left_out, capped + squared * wide.capped
