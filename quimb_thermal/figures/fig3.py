"""How averaging over L' central sites lowers the statistical error of METTS."""

from typing import Any, NamedTuple

import xarray as xr
from matplotlib.figure import Figure

import quimb_thermal as qth

from .jobs import TWICE_SX, Cooling, Job, Results, Sampling, by_distance, grid, set_errors
from .style import COLOURS, COLUMN, DASHES, key, legend, panels


class Size(NamedTuple):
    """The length, the threshold, the values of L', the set sizes N, and the number of samples."""

    L: int
    eps: float
    averages: tuple[int, ...]
    counts: tuple[int, ...]
    samples: int


SIZES = {
    "tiny": Size(8, 1e-8, (1, 4), (4, 16), 48),
    "quick": Size(32, 1e-10, (1, 4, 16), (25, 100), 600),
    "paper": Size(64, 1e-12, (1, 4, 16), (100, 400), 3200),
}
BETA, DELTAS = 4.0, (0.0, 1.0, 3.0)


def jobs(size: Size) -> dict[Any, Job]:
    """Sample each average, and compute its quasi-exact value."""
    pairs = {f"over{n}": qth.Correlator(TWICE_SX, "Sx", average=n) for n in size.averages}
    work: dict[Any, Job] = {}
    for delta in DELTAS:
        H = qth.xxz(size.L, delta)
        work[delta] = Sampling(H, BETA, pairs, size.eps, size.samples)
        work |= {(delta, name): Cooling(H, BETA, pair, 1e-14) for name, pair in pairs.items()}
    return work


def collect(size: Size, results: Results) -> xr.Dataset:
    """Find the errors at the distances that stay within the chain from each of the L' sites."""
    errors = {
        (delta, n): set_errors(
            results[delta][f"over{n}_samples"], results[delta, f"over{n}"]["value"], size.counts
        )
        for delta in DELTAS
        for n in size.averages
    }
    reach = slice(1, (size.L - max(size.averages)) // 2)
    numbers = (
        by_distance(grid(errors, "delta", "average"), size.L)
        .sel(distance=reach)
        .to_dataset(name="error")
    )
    return numbers.assign_attrs(
        parameters=f"XXZ chain, L = {size.L}, β = {BETA:g}, threshold {size.eps:g}, "
        f"{size.samples} samples for each Δ."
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
