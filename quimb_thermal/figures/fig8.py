"""⟨S⁻ᵢ(t)S⁺₀⟩ of the XXZ chain in scheme A, and the errors of both methods at equal cost."""

from typing import Any

import xarray as xr
from matplotlib.figure import Figure

import quimb_thermal as qth

from .equal_cost import COLD, FOUR, ONE, TWO, WARM, Size, add_legend, cut_tails, error_panel, gather
from .jobs import TWICE_SX, Job, Results
from .style import COLOURS, PAGE, key, panels, threshold

_PAPER = Size(64, (1e-10, 1e-12), {4: WARM, 16: COLD}, FOUR, chains=4)
_QUICK = Size(8, (1e-7, 1e-8), {4: WARM[:3], 16: COLD[:3]}, TWO, 1, reference_eps=1e-13)
_CUTS: dict[tuple[float, float], dict[str, Any]] = {
    (1, 4): {"sets": ONE},  # each set takes over two hours
    (3, 16): {"reference_eps": 1e-12},  # METTS is a hundred times more accurate here
}
_LATE = Size(64, (1e-6, 1e-7), {4: WARM[1:3], 16: COLD[:3]}, TWO, 2, 1e-10, _CUTS)
# Each time has its own size, because the cost grows so fast with it.
SIZES = {
    "tiny": {
        0.5: Size(4, (1e-7,), {4: WARM[:2], 16: COLD[:1]}, ONE, 1, reference_eps=1e-12),
        1.0: Size(4, (1e-6,), {4: WARM[:2], 16: COLD[:1]}, ONE, chains=1),
    },
    "quick": {1.0: _QUICK, 2.5: _QUICK},
    "gallery": {
        2.5: Size(64, (1e-8, 1e-9), {4: WARM[1:], 16: COLD[:3]}, TWO, 2, reference_eps=1e-12),
        10.0: _LATE,
    },
    "paper": {2.5: _PAPER, 10.0: _PAPER},
}


def jobs(sizes: dict[float, Size]) -> dict[tuple[float, ...], Job]:
    """Compare at each time on its own, because each has its own cost."""
    # Only the Néel phase needs the form 2Sˣ Sˣ, which makes a purification 1.5 times as costly.
    operators = {0.0: ("S-", "S+"), 1.0: ("S-", "S+"), 3.0: (TWICE_SX, "Sx")}
    return {
        (t, delta, beta): size.at(delta, beta).comparison(
            qth.xxz(size.L, delta),
            beta,
            qth.Response(x, y, [t], scheme="A"),
            same=qth.Response("S-", "S+", [t], scheme="B"),
            exact=None if delta else qth.exact.xx_correlator(size.L, beta, [t]),
        )
        for t, size in sizes.items()
        for delta, (x, y) in operators.items()
        for beta in size.eps_m
    }


def collect(sizes: dict[float, Size], results: Results) -> xr.Dataset:
    """Join the comparisons."""
    (L,) = {size.L for size in sizes.values()}
    single = {label: result.squeeze("time", drop=True) for label, result in results.items()}
    return gather(L, single, "XXZ chain, scheme A", "time", "delta", "beta")


def draw(numbers: xr.Dataset) -> Figure:
    """Draw a group of rows for each time, and one column for each Δ."""
    times = numbers["time"].values
    thresholds = {
        t: numbers["cost_p"].sel(time=t).dropna("eps_p", how="all")["eps_p"] for t in times
    }
    rows = 1 + len(thresholds[times[0]])
    figure, axes = panels(
        rows * len(times), 3, PAGE, 1.3 * rows * len(times) + 0.9, sharex=True, sharey="row"
    )
    for letter, t, group in zip("ab", times, axes.reshape(len(times), rows, 3), strict=True):
        for column, delta in zip(group.T, numbers["delta"].values, strict=True):
            one = numbers.sel(time=t, delta=delta, distance=slice(0, None))
            for colour, values in zip(COLOURS, one["reference"].values, strict=False):
                column[0].plot(one["distance"], values.real, color=colour)
                column[0].plot(one["distance"], values.imag, "--", color=colour)
            column[0].set_title(rf"({letter}) $t={t:g}$, $\Delta={delta:g}$")
            for axis, eps in zip(column[1:], thresholds[t], strict=True):
                error_panel(axis, one.sel(eps_p=eps))
        cut_tails(group[1:], 1e-7)
        group[0, 0].set_ylabel(r"$\langle S^-_i(t)\,S^+_0\rangle_\beta$")
        for axis, eps in zip(group[1:, 0], thresholds[t], strict=True):
            axis.set_ylabel(f"error, {threshold('P', eps)}")
    for axis in axes[-1]:
        axis.set_xlabel("distance $i$")
    add_legend(figure, numbers, key("real part"), key("imaginary part", ls="--"))
    return figure
