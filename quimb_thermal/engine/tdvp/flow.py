"""A chain under one Hamiltonian, ready for one step: what the rest of the package sees of TDVP."""

from functools import lru_cache
from math import sqrt

import numpy as np

from ...models.mpos import crossing
from ...models.terms import Terms, as_mpo
from ..chain import Chain
from ..mpo import Mpo
from ..tensors import chain_of, sites_of
from .expansion import expanded
from .generator import Generator, generator
from .step import step
from .variance import variance

# New vectors are taken down to this share of the amplitude √eps, as they grow during the step.
_SEEDS = 0.3
# A sketch is enlarged if it may have missed this multiple of √eps.
_MISSED = 10.0
# The Lanczos error, as a share of √eps and of what a step adds outside a capped bond.
_LANCZOS = 0.02
_LANCZOS_VECTORS = 14
_NO_CAP = 2**40


@lru_cache(maxsize=4)
def _generator(terms: Terms, local: bytes, dtype: np.dtype, both_legs: bool) -> Generator:
    charges = np.frombuffer(local, np.int64).reshape(terms.L, -1)
    arrays = as_mpo(terms).arrays
    across = Mpo.from_arrays(crossing(arrays, terms.sites.dims.tolist()))
    result = generator(Mpo.from_arrays(arrays), charges, dtype, both_legs, across)
    assert result is not None, "the state's charges are those that H conserves"
    return result


class Flow:
    """A state whose bonds have been widened for a step of at most `longest`.

    Attributes
    ----------
    residual : float
        The largest amplitude that H creates outside the state's bases, on a bond that may grow.
    turning : float
        The largest product of the amplitudes that the terms across such a bond create outside
        each of its bases. It is large where a state, like one magnon, has a low rank exactly.
    """

    def __init__(
        self,
        state: Chain,
        terms: Terms,
        longest: complex,
        eps: float,
        max_bond: int | None,
        both_legs: bool = False,
    ) -> None:
        real = terms.is_real and not longest.imag
        dtype = np.result_type(state.tensors.data, float if real else complex)
        self._state, self._rule = state, (float(eps), max_bond or _NO_CAP)
        self._operator = _generator(terms, state.local.tobytes(), dtype, both_legs)
        amplitude = sqrt(max(eps, 1e-28)) / abs(longest)
        for boost in (1, 3, 9, 27):
            sites = sites_of(state, dtype)
            self._wide = expanded(sites, self._operator, _SEEDS * amplitude, self._rule[1], boost)
            if self._wide.missed <= _MISSED * max(amplitude, 1e-3 * self._wide.residual):
                break
        self.residual, self.turning = self._wide.residual, self._wide.turning

    def variance(self) -> float:
        """Return the variance of H."""
        return variance(self._wide, self._operator)

    def step(self, t: complex) -> tuple[Chain, float, float, float]:
        """Apply ``exp(-t H)``, once. Returns the state, ln of its norm, and the weights lost."""
        wide = self._wide
        beyond_cap = abs(t) * wide.largest if wide.largest > wide.residual else 0.0
        tolerance = _LANCZOS * max(sqrt(self._rule[0]), beyond_cap, 1e-13)
        sites, log_norm, discarded, capped = step(
            wide.sites, wide.environments, self._operator, complex(t), tolerance, self._rule
        )
        discarded += abs(t) ** 2 * wide.left_out
        return (
            chain_of(sites, self._state.d),
            log_norm,
            discarded,
            capped + abs(t) ** 2 * wide.capped,
        )


def bytes_needed(state: Chain, terms: Terms, max_bond: int | None, both_legs: bool) -> int:
    """Estimate the memory of a step: environments, Lanczos vectors, and copies of the state."""
    wider = 1.3 if max_bond and state.bond_sizes().max() >= max_bond else 2.5
    p = state.local.shape[1]
    channels = max(array.shape[1] for array in terms.mpo()) * (2 if both_legs else 1)
    largest = max(state.entries(i).nbytes for i in range(state.L))
    return int(wider * (state.nbytes * (3 + 1.2 * channels / p) + _LANCZOS_VECTORS * largest))
