"""How METTS converges, against the number of samples and against cost."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import quimb_thermal as qth

from .jobs import Plan, Sampling, grid, set_errors
from .style import COLOURS, COLUMN, GREY, MARKERS, legend, panels, threshold

# The length, the thresholds, and the samples at each.
SIZES = {
    "tiny": (8, (1e-4, 1e-8), 128),
    "quick": (16, (1e-4, 1e-6, 1e-8, 1e-10), 4096),
    "paper": (64, (1e-4, 1e-6, 1e-8, 1e-10), 16384),
}
BETA, DISTANCE, FEWEST_SETS = 4.0, 3, 4


def plan(L: int, thresholds: tuple[float, ...], samples: int) -> Plan:
    """Sample ⟨S⁻₃S⁺₀⟩ of the XX chain, and find the error of sets of 1, 2, 4, ... samples."""
    H, pair = qth.xxz(L, delta=0), qth.Product({L // 2 + DISTANCE: "S-", L // 2: "S+"})
    results = yield {eps: Sampling(H, BETA, {"pair": pair}, eps, samples) for eps in thresholds}

    runs = grid(results, "eps")
    exact = qth.exact.xx_correlator(L, BETA).sel(site=L // 2 + DISTANCE)
    counts = 2 ** np.arange((samples // FEWEST_SETS).bit_length())
    error = set_errors(runs["pair_samples"], exact, counts)
    cost = runs["cost"].mean(["chain", "draw"]) * error["N"]
    return xr.Dataset({"error": error, "cost": cost}).assign_attrs(
        parameters=f"XX chain, L = {L}, β = {BETA:g}, {samples} samples for each threshold."
    )


def draw(numbers: xr.Dataset) -> Figure:
    """Draw the same errors against N and against cost."""
    figure, axes = panels(2, 1, COLUMN, 4.6, sharey=True)
    (top, bottom), N = axes[:, 0], numbers["N"]
    for colour, marker, eps in zip(COLOURS, MARKERS, numbers["eps"], strict=False):
        one = numbers.sel(eps=eps)
        top.loglog(N, one["error"], color=colour, marker=marker, label=threshold("M", eps))
        bottom.loglog(one["cost"], one["error"], color=colour, marker=marker)
    top.loglog(N, one["error"][0] / np.sqrt(N), ":", color=GREY, label=r"$\propto 1/\sqrt{N}$")
    label = r"rms error of $\langle S^-_3 S^+_0\rangle_\beta$"
    top.set(xlabel="samples $N$", ylabel=label)
    bottom.set(xlabel="computation cost", ylabel=label)
    legend(figure, 3)
    return figure
