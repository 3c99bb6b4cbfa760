"""Errors of purifications against exact and against quasi-exact data, for the XX chain."""

from functools import partial

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import quimb_thermal as qth

from ..analysis.comparison import QUASI_EXACT
from .jobs import Cooling, Plan, by_distance, grid
from .style import COLOURS, COLUMN, MARKERS, key, legend, panels, threshold

# The length, the last time and the thresholds.
SIZES = {
    "tiny": (8, 1, (1e-6, 1e-8)),
    "quick": (16, 4, (1e-6, 1e-8, 1e-10)),
    "paper": (32, 10, (1e-8, 1e-10, 1e-12)),
}
BETAS = 4.0, 16.0


def plan(L: int, t_max: float, thresholds: tuple[float, ...]) -> Plan:
    """Measure the response on every site, and take its deviations from both references.

    Its values at t = 0 are the static correlator.
    """
    H, times = qth.xxz(L, delta=0), np.arange(0, t_max + 0.1, 0.5).tolist()
    tightest, tightest_real = QUASI_EXACT
    response = partial(qth.Response, "S-", "S+", times, scheme="A")
    results = yield {
        (beta, eps): Cooling(H, beta, response(eps=max(eps, tightest_real)), eps)
        for eps in (tightest, *thresholds)
        for beta in BETAS
    }

    values = grid(results, "beta", "eps")["value"]
    exact = grid({beta: qth.exact.xx_correlator(L, beta, times) for beta in BETAS}, "beta")
    bare = values.reset_coords(drop=True)
    rough, quasi = bare.sel(eps=list(thresholds)), bare.sel(eps=tightest, drop=True)
    numbers = xr.Dataset({"from_exact": abs(rough - exact), "from_quasi_exact": abs(rough - quasi)})
    numbers["bond"] = values["max_bond"].reset_coords(drop=True)
    return by_distance(numbers, L).assign_attrs(parameters=f"XX chain, L = {L}, scheme A.")


def draw(numbers: xr.Dataset) -> Figure:
    """Draw the static errors on the left and those of the response on the right."""
    figure, axes = panels(2, 2, COLUMN, 4.2, sharex="col", sharey=True)
    thresholds = list(zip(COLOURS, MARKERS, numbers["eps"].values, strict=False))
    for row, beta in zip(axes, numbers["beta"].values, strict=True):
        static = numbers.sel(beta=beta, time=0, distance=slice(1, None))
        dynamic = numbers.sel(beta=beta, distance=0, time=slice(0.1, None))
        for axis, cut, dim in zip(row, (static, dynamic), ("distance", "time"), strict=True):
            for colour, marker, eps in thresholds:
                one = cut.sel(eps=eps)
                axis.semilogy(one[dim], one["from_exact"], color=colour, marker=marker)
                axis.semilogy(one[dim], one["from_quasi_exact"], color="black", lw=0.6)
        row[0].set_ylabel(rf"error at $\beta={beta:g}$")
    axes[0, 0].set_title(r"$\langle S^-_i S^+_0\rangle_\beta$")
    axes[0, 1].set_title(r"$\langle S^-_0(t)\,S^+_0\rangle_\beta$")
    axes[1, 0].set_xlabel("distance $i$")
    axes[1, 1].set_xlabel("time $t$")
    handles = [
        key(f"{threshold('P', eps)}, from exact", color=c, marker=m) for c, m, eps in thresholds
    ]
    legend(figure, 2, [*handles, key("from quasi-exact", color="black", lw=0.6)])
    return figure
