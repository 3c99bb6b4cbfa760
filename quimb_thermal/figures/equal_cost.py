"""What the equal-cost figures 4, 5 and 8 share: their parameters and their panels."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..analysis.comparison import QUASI_EXACT
from .jobs import Comparison, Reference, Results, by_distance, grid
from .style import COLOURS, MARKERS, PAGE, key, legend, panels, threshold

# The paper's METTS thresholds at β = 4 and at β = 16.
WARM, COLD = (1e-4, 1e-6, 1e-8, 1e-10), (1e-6, 1e-8, 1e-10, 1e-12)


class Effort(NamedTuple):
    """The parameters of the comparisons of one model; `eps_m` has an entry for each β.

    A set is as many METTS samples as cost one purification. `reference_eps` is the threshold of a
    `Reference`, or None for the paper's quasi-exact data. `cuts` maps the (coupling, β) of a costly
    run to the parameters that it has instead.
    """

    eps_p: tuple[float, ...]
    eps_m: dict[float, tuple[float, ...]]
    sets: int
    chains: int
    reference_eps: float | None = None
    cuts: dict[tuple[float, float], dict[str, Any]] | None = None

    def at(self, coupling: float, beta: float) -> "Effort":
        """Return the parameters of one run."""
        return self._replace(**(self.cuts or {}).get((coupling, beta), {}))

    def comparison(
        self, H: Any, beta: float, observable: Any, same: Any = None, exact: Any = None
    ) -> Comparison:
        """Return the job for one model at one temperature.

        The reference is the array `exact`, if given. Otherwise it is computed, and a `Reference`
        then measures `same`, if given: a cheaper observable that has the same values.
        """
        reference = exact
        if exact is None and self.reference_eps:
            reference = Reference(H, beta, same or observable, self.reference_eps)
        thresholds = self.eps_p, self.eps_m[beta]
        return Comparison(H, beta, observable, *thresholds, self.sets, self.chains, reference)


def reference_margin(result: xr.Dataset) -> float:
    """Return the rms error of a comparison's best curve, over the bound on its reference's."""
    error_p, error_m, bound = (
        float(np.sqrt((result[name] ** 2).mean(result["reference"].dims)).min())
        for name in ("error_p", "error_m", "reference_error")
    )
    return min(error_p, error_m) / bound


def gather(L: int, results: Results, model: str, *dims: str) -> xr.Dataset:
    """Join the comparisons along `dims`, and write the caption into ``parameters``."""
    margins = [reference_margin(one) for one in results.values() if "reference_error" in one]
    reference = f"Quasi-exact data have the threshold {QUASI_EXACT[0]:g} in imaginary time."
    if margins:
        least = np.floor(10 * min(margins)) / 10
        reference = f"In the rms, references are at least {least:g} times as accurate as any curve."
        results = {
            label: one if "reference_error" in one else one.assign(reference_error=0.0)
            for label, one in results.items()
        }
    numbers = by_distance(grid(results, *dims), L).sortby(["eps_p", "eps_m"], ascending=False)
    sets = " and ".join(
        f"{one['sets'].min():.0f} at β = {beta:g}" for beta, one in numbers.groupby("beta")
    )
    return numbers.assign_attrs(
        L=L,
        parameters=f"{model}, L = {L}. Curves of one colour in a panel have equal cost. "
        f"METTS errors are rms values over sets of samples, at least {sets}. {reference}",
    )


def error_panel(axis: Any, numbers: xr.Dataset) -> None:
    """Draw, for each β, the errors of the purification and of three METTS thresholds.

    These are the threshold with the least error, and the two nearest to it.
    """
    for colour, beta in zip(COLOURS, numbers["beta"], strict=False):
        one = numbers.sel(beta=beta)
        if one["cost_p"].isnull():
            note = rf"$\beta={float(beta):g}$ was not run"
            axis.text(0.04, 0.07, note, color=colour, transform=axis.transAxes)
            continue
        # A threshold whose single sample costs more than the purification has no equal-cost curve.
        errors = one["error_m"].where(one["cost_m"] <= one["cost_p"]).dropna("eps_m")
        tried = errors["eps_m"].values.tolist()
        best = int((errors**2).sum("distance").values.argmin()) if tried else 0
        first = int(np.clip(best - 1, 0, max(len(tried) - 3, 0)))
        every = max(1, one.sizes["distance"] // 7)
        for k, eps in enumerate(tried[first : first + 3]):
            emphasis = {"zorder": 3} if eps == tried[best] else {"mfc": "white", "alpha": 0.65}
            axis.plot(
                one["distance"],
                errors.sel(eps_m=eps),
                color=colour,
                lw=0.5,
                marker=MARKERS[numbers["eps_m"].values.tolist().index(eps)],
                markevery=(k * every // 3, every),  # staggered, since the curves lie close
                **emphasis,
            )
        axis.plot(one["distance"], one["error_p"], color=colour, lw=1.8)
    axis.set_yscale("log")
    axis.xaxis.set_major_locator(MaxNLocator(integer=True, nbins=6))


def cut_tails(rows: Any, floor: float) -> None:
    """Show no values below `floor`, since exponential tails would squeeze the METTS curves."""
    for row in rows:
        low, high = zip(*(axis.dataLim.intervaly for axis in row), strict=True)
        row[0].set_ylim(max(min(low) / 2, floor), 2 * max(high))


def add_legend(figure: Figure, numbers: xr.Dataset, *more: Any) -> None:
    """Explain the colours and the markers."""
    handles = [
        key(rf"$\beta={beta:g}$", color=c, lw=5)
        for c, beta in zip(COLOURS, numbers["beta"].values, strict=False)
    ]
    handles += [*more, key("purification", lw=1.8), key("METTS, the best filled", lw=0.5)]
    for marker, eps in zip(MARKERS, numbers["eps_m"], strict=False):
        handles.append(key(threshold("M", eps), marker=marker, lw=0.5, mfc="white"))
    legend(figure, (len(handles) + 1) // 2, handles)


def static_figure(numbers: xr.Dataset, dim: str, symbol: str, pair: str) -> Figure:
    """Lay out a column for each value of `dim`: the correlator, then each eps_p's errors."""
    rows = 1 + numbers.sizes["eps_p"]
    figure, axes = panels(
        rows, numbers.sizes[dim], PAGE, 1.75 * rows + 0.8, sharex=True, sharey="row"
    )
    for column, value in zip(axes.T, numbers[dim].values, strict=True):
        one = numbers.sel({dim: value}).sel(distance=slice(1, None))
        for colour, beta in zip(COLOURS, one["beta"], strict=False):
            column[0].semilogy(one["distance"], abs(one["reference"].sel(beta=beta)), color=colour)
        column[0].set_title(f"${symbol}={value:g}$")
        for axis, eps in zip(column[1:], one["eps_p"], strict=True):
            error_panel(axis, one.sel(eps_p=eps))
        column[-1].set_xlabel("distance $i$")
    axes[0, 0].set_ylabel(rf"$|\langle {pair}\rangle_\beta|$")
    for axis, eps in zip(axes[1:, 0], numbers["eps_p"], strict=True):
        axis.set_ylabel(f"error at the cost of {threshold('P', eps)}")
    cut_tails(axes, 1e-9)
    add_legend(figure, numbers)
    return figure
