"""The measured time of METTS samples against their modelled cost."""

from math import log
from time import perf_counter

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import quimb_thermal as qth

from .jobs import Call, Place, Plan, Sampling, grid
from .style import COLOURS, COLUMN, GREY, MARKERS, key, legend, panels, threshold

# The length, the thresholds, and the times, of which 0 is a static measurement.
SIZES = {
    "tiny": (8, (1e-4, 1e-8), (0, 1)),
    "quick": (24, (1e-4, 1e-6, 1e-8, 1e-10), (0, 1, 2.5, 5)),
    "paper": (32, (1e-4, 1e-6, 1e-8, 1e-10, 1e-12), (0, 2.5, 5, 10)),
}
BETA = 16.0


def time_sample(L: int, eps: float, t: float) -> xr.Dataset:
    """Return the seconds and the cost of one sample of the Heisenberg chain."""
    seen = {"pair": qth.Response("S-", "S+", [t]) if t else qth.Correlator("S-", "S+")}
    one = {"samples": 1, "chains": 1, "burn_in": 0}
    Sampling(qth.xxz(2), 0.1, seen, eps, **one).run(Place())  # loads the kernels
    start = perf_counter()
    run = Sampling(qth.xxz(L), BETA, seen, eps, **one).run(Place())
    return xr.Dataset({"sample_seconds": perf_counter() - start, "cost": run["cost"].sum()})


def plan(L: int, thresholds: tuple[float, ...], times: tuple[float, ...]) -> Plan:
    """Time each combination with nothing else running, and fit time as a power of cost."""

    def job(eps: float, t: float) -> Call:
        loose = max(eps, 1e-6)
        longer = (log(eps) / log(loose)) ** 7  # roughly, for the Heisenberg chain
        return Call(time_sample, {"L": L, "eps": eps, "t": t}, ({"eps": loose}, longer), alone=True)

    results = yield {(eps, t): job(eps, t) for eps in thresholds for t in times}

    numbers = grid(results, "eps", "time")
    cost, seconds = (np.log(numbers[name].values.ravel()) for name in ("cost", "sample_seconds"))
    numbers["exponent"] = np.polyfit(cost, seconds, 1)[0]
    numbers["unit_seconds"] = np.exp(np.mean(seconds - cost))
    return numbers.assign_attrs(
        parameters=f"Heisenberg chain, L = {L}, β = {BETA:g}, one core. "
        "Cost with the paper's a and b."
    )


def draw(numbers: xr.Dataset) -> Figure:
    """Draw the times, in units of cost, beside the diagonal."""
    figure, axes = panels(1, 1, COLUMN, 3.6)
    axis, unit = axes[0, 0], numbers["unit_seconds"]
    thresholds = list(zip(COLOURS, numbers["eps"].values, strict=False))
    times = list(zip(MARKERS, numbers["time"].values, strict=False))
    for colour, eps in thresholds:
        for marker, t in times:
            one = numbers.sel(eps=eps, time=t)
            axis.loglog(one["cost"], one["sample_seconds"] / unit, marker, color=colour)
    ends = [numbers["cost"].min(), numbers["cost"].max()]
    axis.loglog(ends, ends, ":", color=GREY)
    axis.set(xlabel="modelled cost of one sample", ylabel="measured time (normalised)")
    handles = [key(threshold("M", eps), color=colour, lw=5) for colour, eps in thresholds]
    handles += [key(f"$t={t:g}$" if t else "static", marker=marker, lw=0) for marker, t in times]
    legend(figure, 3, [*handles, key("proportional", ls=":")])
    return figure
