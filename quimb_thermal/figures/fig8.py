"""⟨S⁻ᵢ(t)S⁺₀⟩ of the XXZ chain in scheme A, and the errors of both methods at equal cost."""

from typing import Any

import xarray as xr
from matplotlib.figure import Figure

import quimb_thermal as qth

from .equal_cost import COLD, WARM, Effort, add_legend, cut_tails, error_panel, gather
from .jobs import TWICE_SX, Plan
from .style import COLOURS, PAGE, key, panels, threshold

_TINY = {
    0.5: Effort((1e-7,), {4: WARM[:2], 16: COLD[:1]}, sets=1, chains=1, reference_eps=1e-12),
    1.0: Effort((1e-6,), {4: WARM[:2], 16: COLD[:1]}, sets=1, chains=1),
}
_QUICK = Effort((1e-7, 1e-8), {4: WARM[:3], 16: COLD[:3]}, sets=2, chains=1, reference_eps=1e-13)
_CUTS: dict[tuple[float, float], dict[str, Any]] = {
    (1, 4): {"sets": 1},  # each set takes over two hours
    (3, 16): {"reference_eps": 1e-12},  # METTS is a hundred times more accurate here
}
_EARLY = Effort((1e-8, 1e-9), {4: WARM[1:], 16: COLD[:3]}, sets=2, chains=2, reference_eps=1e-12)
_LATE = Effort((1e-6, 1e-7), {4: WARM[1:3], 16: COLD[:3]}, 2, 2, reference_eps=1e-10, cuts=_CUTS)
_PAPER = Effort((1e-10, 1e-12), {4: WARM, 16: COLD}, sets=4, chains=4)
# The length, and an effort for each time, because the cost grows so fast with it.
SIZES = {
    "tiny": (4, _TINY),
    "quick": (8, {1.0: _QUICK, 2.5: _QUICK}),
    "gallery": (64, {2.5: _EARLY, 10.0: _LATE}),
    "paper": (64, {2.5: _PAPER, 10.0: _PAPER}),
}


def plan(L: int, efforts: dict[float, Effort]) -> Plan:
    """Compare at each time on its own, because each has its own cost."""
    # Only the Néel phase needs the form 2Sˣ Sˣ, which makes a purification 1.5 times as costly.
    operators = {0.0: ("S-", "S+"), 1.0: ("S-", "S+"), 3.0: (TWICE_SX, "Sx")}
    results = yield {
        (t, delta, beta): effort.at(delta, beta).comparison(
            qth.xxz(L, delta),
            beta,
            qth.Response(x, y, [t], scheme="A"),
            same=qth.Response("S-", "S+", [t], scheme="B"),
            exact=None if delta else qth.exact.xx_correlator(L, beta, [t]),
        )
        for t, effort in efforts.items()
        for delta, (x, y) in operators.items()
        for beta in effort.eps_m
    }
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
