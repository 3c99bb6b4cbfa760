"""How METTS converges, against the number of samples and against cost."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import quimb_thermal as qth

from .jobs import Job, Results, Sampling, grid, set_errors
from .style import COLOURS, COLUMN, GREY, MARKERS, legend, panels, threshold


class Size(NamedTuple):
    """The length, the thresholds, and the samples at each."""

    L: int
    eps: tuple[float, ...]
    samples: int


SIZES = {
    "tiny": Size(8, (1e-4, 1e-8), 128),
    "quick": Size(16, (1e-4, 1e-6, 1e-8, 1e-10), 4096),
    "paper": Size(64, (1e-4, 1e-6, 1e-8, 1e-10), 16384),
}
BETA, DISTANCE, FEWEST_SETS = 4.0, 3, 4


def jobs(size: Size) -> dict[float, Job]:
    """Sample ⟨S⁻₃S⁺₀⟩ of the XX chain at each threshold."""
    pair = qth.Product({size.L // 2 + DISTANCE: "S-", size.L // 2: "S+"})
    return {
        eps: Sampling(qth.xxz(size.L, delta=0), BETA, {"pair": pair}, eps, size.samples)
        for eps in size.eps
    }


def collect(size: Size, results: Results) -> xr.Dataset:
    """Find the error of sets of 1, 2, 4, ... samples."""
    runs = grid(results, "eps")
    exact = qth.exact.xx_correlator(size.L, BETA).sel(site=size.L // 2 + DISTANCE)
    error = set_errors(
        runs["pair_samples"], exact, 2 ** np.arange((size.samples // FEWEST_SETS).bit_length())
    )
    numbers = xr.Dataset(
        {"error": error, "cost": runs["cost"].mean(["chain", "draw"]) * error["N"]}
    )
    return numbers.assign_attrs(
        parameters=f"XX chain, L = {size.L}, β = {BETA:g}, "
        f"{size.samples} samples for each threshold."
    )


def draw(numbers: xr.Dataset) -> Figure:
    """Draw the same errors against N and against cost."""
    figure, axes = panels(2, 1, COLUMN, 4.6, sharey=True)
    top, bottom = axes[:, 0]
    for colour, marker, eps in zip(COLOURS, MARKERS, numbers["eps"], strict=False):
        one = numbers.sel(eps=eps)
        top.loglog(one["N"], one["error"], color=colour, marker=marker, label=threshold("M", eps))
        bottom.loglog(one["cost"], one["error"], color=colour, marker=marker)
    top.loglog(
        one["N"],
        one["error"][0] / np.sqrt(one["N"]),
        ":",
        color=GREY,
        label=r"$\propto 1/\sqrt{N}$",
    )
    label = r"rms error of $\langle S^-_3 S^+_0\rangle_\beta$"
    top.set(xlabel="samples $N$", ylabel=label)
    bottom.set(xlabel="computation cost", ylabel=label)
    legend(figure, 3)
    return figure
