"""The real-time cost of one METTS sample in the schemes A, B and C."""

import xarray as xr
from matplotlib.figure import Figure

import quimb_thermal as qth

from .jobs import Plan, Sampling, grid
from .style import COLOURS, COLUMN, DASHES, MARKERS, legend, panels

# The length, the threshold, the times and the samples.
SIZES = {
    "tiny": (8, 1e-8, (1, 3), 2),
    "quick": (16, 1e-10, (1, 2, 3, 4, 6), 4),
    "paper": (32, 1e-10, (1, 2, 4, 6, 8), 4),
}


def plan(L: int, eps: float, times: tuple[float, ...], samples: int) -> Plan:
    """Measure the autocorrelation of the Heisenberg chain in each scheme, on the same samples."""
    H = qth.xxz(L)
    schemes = {name: qth.Response("S-", "S+", times, sites=[L // 2], scheme=name) for name in "ABC"}
    runs = yield {beta: Sampling(H, beta, schemes, eps, samples, chains=2) for beta in (4.0, 16.0)}

    # The mean cost of reaching each time.
    costs = {(beta, name): run[f"{name}_cost"] for beta, run in runs.items() for name in schemes}
    return xr.Dataset({"cost": grid(costs, "beta", "scheme")}).assign_attrs(
        parameters=f"Heisenberg chain, L = {L}, threshold {eps:g}, mean of {samples} samples."
    )


def draw(numbers: xr.Dataset) -> Figure:
    """Draw one panel for each β."""
    figure, axes = panels(1, 2, COLUMN, 2.6, sharey=True)
    for axis, beta in zip(axes[0], numbers["beta"].values, strict=True):
        # Dashes and open markers, because at low temperature B lies on A.
        for colour, marker, dash, name in zip(COLOURS, MARKERS, DASHES, "ABC", strict=False):
            cost = numbers["cost"].sel(beta=beta, scheme=name)
            style = {"color": colour, "marker": marker, "mfc": colour if name == "A" else "none"}
            axis.semilogy(numbers["time"], cost, dash, label=f"scheme {name}", **style)
        axis.set(title=rf"$\beta={beta:g}$", xlabel="time $t$")
    axes[0, 0].set_ylabel("real-time cost of one sample")
    legend(figure, 3)
    return figure
