"""⟨b†₀bᵢ⟩ of the Bose-Hubbard chain, and the errors of both methods at equal cost."""

from functools import partial

import quimb_thermal as qth

from .equal_cost import COLD, WARM, Effort, gather, static_figure
from .jobs import Plan

HOPPINGS = (0.09375, 0.125, 0.25)
_ONE_SET = {(J, 16.0): {"sets": 1} for J in HOPPINGS}
# The length, the most bosons that a site can hold, and the comparisons.
SIZES = {
    "tiny": (5, 2, Effort((1e-6, 1e-8), {4: WARM[:2], 16: COLD[:1]}, sets=1, chains=1)),
    "quick": (10, 3, Effort((1e-7, 1e-8), {4: WARM[:3], 16: COLD[:3]}, 2, 1, reference_eps=1e-12)),
    "gallery": (32, 5, Effort((1e-10, 1e-12), {4: WARM, 16: COLD[:3]}, 4, 2, 1e-14, _ONE_SET)),
    "paper": (32, 5, Effort((1e-10, 1e-12), {4: WARM, 16: COLD[:3]}, sets=4, chains=4)),
}


def plan(L: int, n_max: int, effort: Effort) -> Plan:
    """Compare in the Mott phase, near its boundary, and in the superfluid."""
    pair = qth.Correlator("bdag", "b")  # H is real, so ⟨b†ᵢb₀⟩ = ⟨b†₀bᵢ⟩
    models = {J: qth.bose_hubbard(L, J=J, mu=0.5, n_max=n_max) for J in HOPPINGS}
    results = yield {
        (J, beta): effort.at(J, beta).comparison(H, beta, pair)
        for J, H in models.items()
        for beta in effort.eps_m
    }
    return gather(L, results, f"Bose-Hubbard chain, U = 1, μ = 0.5, n ≤ {n_max}", "J", "beta")


draw = partial(static_figure, dim="J", symbol="J/U", pair=r"b^\dagger_0 b_i")
