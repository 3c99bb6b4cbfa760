"""⟨S⁻ᵢS⁺₀⟩ of the XXZ chain, and the errors of both methods at equal cost."""

from functools import partial

import quimb_thermal as qth

from .equal_cost import COLD, WARM, Effort, gather, static_figure
from .jobs import TWICE_SX, Plan

# Each METTS threshold is sampled up to the same cost, however large its error. So at β = 16 the
# gallery has only the thresholds with the least errors in the runs of table2.
_BEST = {
    (delta, 16.0): {"eps_m": {16: eps}}
    for delta, eps in [(0.0, (1e-6, 1e-8)), (1.0, (1e-8,)), (3.0, (1e-12,))]
}
SIZES = {
    "tiny": (6, Effort((1e-6, 1e-8), {4: WARM[:3], 16: COLD[:2]}, 1, 1, reference_eps=1e-13)),
    "quick": (28, Effort((1e-6, 1e-7), {4: WARM[:3], 16: COLD[1:3]}, 2, 1, reference_eps=1e-12)),
    "gallery": (128, Effort((1e-10, 1e-12), {4: WARM, 16: COLD}, 3, 2, 1e-14, _BEST)),
    "paper": (128, Effort((1e-10, 1e-12), {4: WARM, 16: COLD}, sets=4, chains=4)),
}
DELTAS = (0.0, 1.0, 3.0)


def plan(L: int, effort: Effort) -> Plan:
    """Compare at each Δ and β. The XX chain, Δ = 0, has exact values."""
    results = yield {
        (delta, beta): effort.at(delta, beta).comparison(
            qth.xxz(L, delta),
            beta,
            qth.Correlator(TWICE_SX, "Sx"),
            exact=None if delta else qth.exact.xx_correlator(L, beta),
        )
        for delta in DELTAS
        for beta in effort.eps_m
    }
    return gather(L, results, "XXZ chain", "delta", "beta")


draw = partial(static_figure, dim="delta", symbol=r"\Delta", pair=r"S^-_i S^+_0")
