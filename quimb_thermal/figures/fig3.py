"""How averaging over L' central sites lowers the statistical error of METTS."""

from collections.abc import Sequence
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

import quimb_thermal as qth

from .jobs import TWICE_SX, Cooling, Job, Plan, Sampling, by_distance, grid, set_errors
from .style import COLOURS, COLUMN, DASHES, key, legend, panels

# The length, the threshold, the values of L', the set sizes N, and the number of samples.
SIZES = {
    "tiny": (8, 1e-8, (1, 4), (4, 16), 48),
    "quick": (32, 1e-10, (1, 4, 16), (25, 100), 600),
    "paper": (64, 1e-12, (1, 4, 16), (100, 400), 3200),
}
BETA, DELTAS = 4.0, (0.0, 1.0, 3.0)


def plan(L: int, eps: float, averages: Sequence[int], counts: Sequence[int], samples: int) -> Plan:
    """Sample each average, and find its errors against its quasi-exact value."""
    pairs = {f"over{n}": qth.Correlator(TWICE_SX, "Sx", average=n) for n in averages}
    jobs: dict[Any, Job] = {}
    for delta in DELTAS:
        H = qth.xxz(L, delta)
        jobs[delta] = Sampling(H, BETA, pairs, eps, samples)
        jobs |= {(delta, n): Cooling(H, BETA, pairs[f"over{n}"], 1e-14) for n in averages}
    runs = yield jobs

    errors = {
        (delta, n): set_errors(runs[delta][f"over{n}_samples"], runs[delta, n]["value"], counts)
        for delta in DELTAS
        for n in averages
    }
    # These distances stay within the chain from each of the L' sites.
    reach = slice(1, (L - max(averages)) // 2)
    error = by_distance(grid(errors, "delta", "average"), L).sel(distance=reach)
    return error.to_dataset(name="error").assign_attrs(
        parameters=f"XXZ chain, L = {L}, β = {BETA:g}, threshold {eps:g}, "
        f"{samples} samples for each Δ."
    )


def draw(numbers: xr.Dataset) -> Figure:
    """Draw one panel for each Δ."""
    figure, axes = panels(3, 1, COLUMN, 5.4, sharex=True)
    averages = list(zip(COLOURS, numbers["average"].values, strict=False))
    counts = list(zip(DASHES, numbers["N"].values[::-1], strict=False))
    for axis, delta in zip(axes[:, 0], numbers["delta"].values, strict=True):
        for colour, average in averages:
            for dash, count in counts:
                error = numbers["error"].sel(delta=delta, average=average, N=count)
                axis.semilogy(numbers["distance"], error, dash, color=colour)
        axis.set(
            title=rf"$\Delta={delta:g}$", ylabel=r"rms error of $\langle S^-_i S^+_0\rangle_\beta$"
        )
    axis.set_xlabel("distance $i$")
    handles = [key(rf"$L^\prime={n}$", color=colour) for colour, n in averages]
    legend(figure, 3, handles + [key(f"$N={n}$", ls=dash) for dash, n in counts])
    return figure
