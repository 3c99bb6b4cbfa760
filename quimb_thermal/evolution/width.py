"""Refuse at once an infinite system that is far too wide to cool.

While τ is below 1 / scale, the terms ``Σ σₖ Aₖ ⊗ Bₖ`` across a bond act nearly independently::

    exp(-τH) ≈ … Πₖ (1 - τ σₖ Aₖ ⊗ Bₖ) …

So each set of them gives one Schmidt state, whose weight is the product of their (τσₖ)².
"""

from math import ceil, log
from typing import Any

import numpy as np

from ..models.bonds import BondTerms
from ..models.mpos import couplings
from ..models.terms import Terms, channels_of, unrolled
from ..support.limits import LIMITS, check_limit
from .settings import Settings


def heavy_sets(amplitudes: np.ndarray, kinds: Any, eps: float) -> float:
    """Count the sets of couplings that weigh more than `eps`. Each coupling has some `kinds`."""
    sets = np.zeros(round(-log(max(eps, 1e-28))) + 1)  # by -ln of their weight
    sets[0] = 1
    costs = np.ceil(-2 * np.log(np.tanh(amplitudes))).astype(int).clip(1)
    for cost, count in np.broadcast(costs, kinds):
        sets[cost:] += count * sets[:-cost]
    return float(sets.sum())


def expected_bond(terms: Terms, tau: float, eps: float) -> float:
    """Count the sets of couplings whose weight exceeds `eps`, after cooling by `tau`."""
    n = terms.infinite.blocks
    periods = ceil(terms.L / n)
    finite, tau = unrolled(terms, periods), min(tau, 1 / terms.scale)
    sizes = couplings(finite.mpo(), finite.sites.dims.tolist(), (periods - 1) * n + 1)
    return heavy_sets(tau * sizes[tau * sizes > 0], 1, eps)


def check_width(terms: Terms, beta: float, settings: Settings) -> None:
    """Refuse to cool an infinite system to `beta`, with no cap, if its bonds would be absurd."""
    if not (terms.infinite and beta) or isinstance(terms, BondTerms) or settings.max_bond:
        return
    if channels_of(terms) > log(LIMITS["states on a bond"], 2):  # or there are too few sets
        bond = expected_bond(terms, beta / 2, settings.suited(terms, imag=True).eps)
        given = f"Cooling {terms.description} to beta={beta:g}, by a rough forecast,"
        remedy = "Give max_bond=, use thermodynamics with max_time=, or take a narrower system."
        check_limit("states on a bond", bond, given, remedy)
