"""Errors of purifications against exact and against quasi-exact data, for the XX chain."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import quimb_thermal as qth

from .jobs import Cooling, Job, Results, by_distance, grid
from .style import COLOURS, COLUMN, MARKERS, key, legend, panels, threshold


class Size(NamedTuple):
    """The length, the last time and the thresholds."""

    L: int
    t_max: float
    eps: tuple[float, ...]


SIZES = {
    "tiny": Size(8, 1, (1e-6, 1e-8)),
    "quick": Size(16, 4, (1e-6, 1e-8, 1e-10)),
    "paper": Size(32, 10, (1e-8, 1e-10, 1e-12)),
}
BETAS, QUASI_EXACT, QUASI_EXACT_REAL = (4.0, 16.0), 1e-14, 1e-12


def _times(size: Size) -> list[float]:
    return np.arange(0, size.t_max + 0.1, 0.5).tolist()


def jobs(size: Size) -> dict[Any, Job]:
    """Measure the response on every site; its values at t = 0 are the static correlator."""
    H = qth.xxz(size.L, delta=0)
    return {
        (beta, eps): Cooling(
            H,
            beta,
            qth.Response("S-", "S+", _times(size), scheme="A", eps=max(eps, QUASI_EXACT_REAL)),
            eps,
        )
        for eps in (QUASI_EXACT, *size.eps)
        for beta in BETAS
    }


def collect(size: Size, results: Results) -> xr.Dataset:
    """Take the deviations from both references."""
    values = grid(results, "beta", "eps")["value"]
    exact = grid(
        {beta: qth.exact.xx_correlator(size.L, beta, _times(size)) for beta in BETAS}, "beta"
    )
    bare = values.reset_coords(drop=True)
    rough, quasi = bare.sel(eps=list(size.eps)), bare.sel(eps=QUASI_EXACT, drop=True)
    numbers = xr.Dataset({"from_exact": abs(rough - exact), "from_quasi_exact": abs(rough - quasi)})
    numbers["bond"] = values["max_bond"].reset_coords(drop=True)
    return by_distance(numbers, size.L).assign_attrs(
        parameters=f"XX chain, L = {size.L}, scheme A."
    )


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
