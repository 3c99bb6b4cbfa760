"""Errors and costs of both methods against time, for ⟨S⁻₀(t)S⁺₀⟩ of the XX chain."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import quimb_thermal as qth

from .jobs import Cooling, Job, Plan, Sampling, grid, set_errors
from .style import COLOURS, DASHES, MARKERS, PAGE, legend, panels, threshold

# The length, the last time, both methods' thresholds, and the set sizes N.
SIZES = {
    "tiny": (6, 1, (1e-6, 1e-10), (1e-6, 1e-8), (1, 4)),
    "quick": (14, 4, (1e-6, 1e-8, 1e-10), (1e-6, 1e-8, 1e-10), (2, 8, 32)),
    "gallery": (32, 10, (1e-6, 1e-8, 1e-10), (1e-6, 1e-8, 1e-10), (2, 8, 32)),
    "paper": (32, 10, (1e-8, 1e-10, 1e-12), (1e-8, 1e-10, 1e-12), (10, 50, 250)),
}
BETA, SETS = 16.0, 4


def plan(
    L: int, t_max: float, eps_p: Sequence[float], eps_m: Sequence[float], counts: Sequence[int]
) -> Plan:
    """Run both methods at each of their thresholds, and compare with the exact values."""
    H, times = qth.xxz(L, delta=0), np.arange(0.5, t_max + 0.1, 0.5).tolist()
    response = qth.Response("S-", "S+", times, sites=[L // 2], scheme="A")
    jobs: dict[Any, Job] = {("P", eps): Cooling(H, BETA, response, eps) for eps in eps_p}
    jobs |= {
        ("M", eps): Sampling(H, BETA, {"r": response}, eps, SETS * max(counts)) for eps in eps_m
    }
    results = yield jobs

    exact = qth.exact.xx_correlator(L, BETA, times)
    pure = grid({eps: results["P", eps] for eps in eps_p}, "eps_p")
    runs = grid({eps: results["M", eps] for eps in eps_m}, "eps_m")
    error_m = set_errors(runs["r_samples"], exact, counts)
    # The cooling's cost is added to that of each time.
    cooling = runs["cost"].mean(["chain", "draw"]) - runs["r_cost"].max("time")
    variables = {
        "error_p": abs(pure["value"] - exact),
        "cost_p": pure["thermal_cost"] + pure["cost"],
        "error_m": error_m,
        "cost_m": (cooling + runs["r_cost"]) * error_m["N"],
    }
    numbers = xr.Dataset({name: v.reset_coords(drop=True) for name, v in variables.items()})
    return numbers.squeeze("site", drop=True).assign_attrs(
        parameters=f"XX chain, L = {L}, β = {BETA:g}, scheme A. "
        f"METTS errors are rms values over {SETS} or more sets."
    )


def draw(numbers: xr.Dataset) -> Figure:
    """Draw one column for each METTS threshold, with the same purifications in each."""
    figure, axes = panels(2, numbers.sizes["eps_m"], PAGE, 4.2, sharex=True, sharey="row")
    times = numbers["time"]
    for column, eps_m in zip(axes.T, numbers["eps_m"], strict=True):
        for axis, name in zip(column, ("error", "cost"), strict=True):
            for colour, marker, N in zip(COLOURS, MARKERS, numbers["N"].values, strict=False):
                sampled = numbers[f"{name}_m"].sel(eps_m=eps_m, N=N)
                axis.semilogy(times, sampled, color=colour, marker=marker, label=f"METTS, $N={N}$")
            for dash, eps_p in zip(DASHES, numbers["eps_p"], strict=False):
                pure = numbers[f"{name}_p"].sel(eps_p=eps_p)
                axis.semilogy(times, pure, dash, color="black", label=threshold("P", eps_p))
        column[0].set_title(threshold("M", eps_m))
        column[1].set_xlabel("time $t$")
    axes[0, 0].set_ylabel(r"error of $\langle S^-_0(t)\,S^+_0\rangle_\beta$")
    axes[1, 0].set_ylabel("computation cost")
    legend(figure, 6)
    return figure
