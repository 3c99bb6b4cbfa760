"""Errors and costs of both methods against time, for ⟨S⁻₀(t)S⁺₀⟩ of the XX chain."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import quimb_thermal as qth

from .jobs import Cooling, Job, Results, Sampling, grid, set_errors
from .style import COLOURS, DASHES, MARKERS, PAGE, legend, panels, threshold


class Size(NamedTuple):
    """The length, the last time, both methods' thresholds, and the set sizes N."""

    L: int
    t_max: float
    eps_p: tuple[float, ...]
    eps_m: tuple[float, ...]
    counts: tuple[int, ...]


SIZES = {
    "tiny": Size(6, 1, (1e-6, 1e-10), (1e-6, 1e-8), (1, 4)),
    "quick": Size(14, 4, (1e-6, 1e-8, 1e-10), (1e-6, 1e-8, 1e-10), (2, 8, 32)),
    "gallery": Size(32, 10, (1e-6, 1e-8, 1e-10), (1e-6, 1e-8, 1e-10), (2, 8, 32)),
    "paper": Size(32, 10, (1e-8, 1e-10, 1e-12), (1e-8, 1e-10, 1e-12), (10, 50, 250)),
}
BETA, SETS = 16.0, 4


def _response(size: Size) -> qth.Response:
    return qth.Response(
        "S-", "S+", np.arange(0.5, size.t_max + 0.1, 0.5).tolist(), sites=[size.L // 2], scheme="A"
    )


def jobs(size: Size) -> dict[Any, Job]:
    """Run both methods at each of their thresholds."""
    H, response = qth.xxz(size.L, delta=0), _response(size)
    work: dict[Any, Job] = {("P", eps): Cooling(H, BETA, response, eps) for eps in size.eps_p}
    return work | {
        ("M", eps): Sampling(H, BETA, {"r": response}, eps, SETS * max(size.counts))
        for eps in size.eps_m
    }


def collect(size: Size, results: Results) -> xr.Dataset:
    """Compare with the exact values, and add the cooling's cost to that of each time."""
    exact = qth.exact.xx_correlator(size.L, BETA, _response(size).times)
    pure = grid({eps: results["P", eps] for eps in size.eps_p}, "eps_p")
    runs = grid({eps: results["M", eps] for eps in size.eps_m}, "eps_m")
    error_m = set_errors(runs["r_samples"], exact, size.counts)
    cooling = runs["cost"].mean(["chain", "draw"]) - runs["r_cost"].max("time")
    variables = {
        "error_p": abs(pure["value"] - exact),
        "cost_p": pure["thermal_cost"] + pure["cost"],
        "error_m": error_m,
        "cost_m": (cooling + runs["r_cost"]) * error_m["N"],
    }
    numbers = xr.Dataset(
        {name: v.reset_coords(drop=True) for name, v in variables.items()}
    ).squeeze("site", drop=True)
    return numbers.assign_attrs(
        parameters=f"XX chain, L = {size.L}, β = {BETA:g}, scheme A. "
        f"METTS errors are rms values over {SETS} or more sets."
    )


def draw(numbers: xr.Dataset) -> Figure:
    """Draw one column for each METTS threshold, with the same purifications in each."""
    figure, axes = panels(2, numbers.sizes["eps_m"], PAGE, 4.2, sharex=True, sharey="row")
    for column, eps_m in zip(axes.T, numbers["eps_m"], strict=True):
        for axis, name in zip(column, ("error", "cost"), strict=True):
            for colour, marker, count in zip(COLOURS, MARKERS, numbers["N"].values, strict=False):
                values = numbers[f"{name}_m"].sel(eps_m=eps_m, N=count)
                axis.semilogy(
                    numbers["time"],
                    values,
                    color=colour,
                    marker=marker,
                    label=f"METTS, $N={count}$",
                )
            for dash, eps_p in zip(DASHES, numbers["eps_p"], strict=False):
                axis.semilogy(
                    numbers["time"],
                    numbers[f"{name}_p"].sel(eps_p=eps_p),
                    dash,
                    color="black",
                    label=threshold("P", eps_p),
                )
        column[0].set_title(threshold("M", eps_m))
        column[1].set_xlabel("time $t$")
    axes[0, 0].set_ylabel(r"error of $\langle S^-_0(t)\,S^+_0\rangle_\beta$")
    axes[1, 0].set_ylabel("computation cost")
    legend(figure, 6)
    return figure
