"""The paper's closing question: whether a few low states beat METTS far below the gap."""

from collections.abc import Callable, Sequence
from time import thread_time
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import quimb_thermal as qth

from .jobs import SEED, TWICE_SX, Call, Job, Plan, Reference, Results, grid, set_errors
from .style import COLOURS, GREY, MARKERS, PAGE, legend, panels, power

# The length, the temperatures, each method's settings from the cheapest up, and the reference's
# threshold. The settings are the counts of lowest states, the thresholds and the METTS samples.
SIZES = {
    "tiny": (6, (8, 16), (2, 4), (1e-6, 1e-9), (2, 4), 1e-13),
    "quick": (32, (8, 16, 32), (2, 4, 8), (1e-7, 1e-9, 1e-11), (2, 8, 32), 1e-13),
    "paper": (128, (8, 16, 32), (2, 4, 6), (1e-7, 1e-9, 1e-11, 1e-13), (2, 8, 32), 1e-15),
}
DELTA, EPS_M, BURN_IN = 3.0, 1e-12, 4
PAIR = qth.Correlator(TWICE_SX, "Sx")
METHODS = ("lowest states", "METTS", "purification")
# Where the labels of a curve's two ends stand, in points, and how they are aligned.
_LABELS = {
    METHODS[0]: [(-3, -6, "right"), (0, -8, "right")],
    METHODS[1]: [(0, 4, "center"), (4, -8, "center")],
    METHODS[2]: [(2, 3, "left"), (2, 3, "left")],
}


def _timed(work: Callable[[Any], Any], L: int) -> tuple[Any, float]:
    work(qth.xxz(4, DELTA))  # loads the kernels
    start = thread_time()
    return work(qth.xxz(L, DELTA)), thread_time() - start


def by_lowest_states(L: int, k: int, betas: tuple[float, ...]) -> xr.Dataset:
    """Return the correlator at each β from the `k` lowest states, and the seconds for one β."""

    def work(H: Any) -> tuple[Any, Any]:
        states = qth.lowest_states(H, k, eps=EPS_M, workers=1, progbar=False)
        return states, states.measure(PAIR, betas[0])

    (states, _), seconds = _timed(work, L)
    values = grid({beta: states.measure(PAIR, beta) for beta in betas}, "beta")
    return xr.Dataset({"value": values, "time": seconds})


def by_purification(L: int, beta: float, eps: float) -> xr.Dataset:
    """Return the correlator from a purification with the default steps, and the seconds."""
    options: dict[str, Any] = {"eps": eps, "workers": 1, "progbar": False}
    value, seconds = _timed(lambda H: qth.purify(H, beta, **options).measure(PAIR), L)
    return xr.Dataset({"value": value, "time": seconds})


def by_metts(L: int, beta: float, samples: int) -> xr.Dataset:
    """Return the samples of one chain, and the seconds that one sample takes."""

    def work(H: Any) -> Any:
        states = qth.typical_states(H, beta, seed=SEED, eps=EPS_M)
        return [next(states) for _ in range(BURN_IN)]

    options: dict[str, Any] = {"burn_in": BURN_IN, "seed": SEED, "eps": EPS_M, "progbar": False}
    run = qth.metts(qth.xxz(L, DELTA), beta, {"x": PAIR}, samples=samples, chains=1, **options)
    return xr.Dataset({"value": run["x_samples"], "time": _timed(work, L)[1] / BURN_IN})


def _rms(error: xr.DataArray) -> float:
    return float(np.sqrt((error**2).mean()))


def _curve(points: list[tuple[float, Any, xr.DataArray]]) -> xr.Dataset:
    """List the setting, the seconds and the rms error of each point."""
    rows = [(float(setting), float(seconds), _rms(error)) for setting, seconds, error in points]
    coords = {"point": range(len(rows)), "column": ["setting", "processor_seconds", "error"]}
    return xr.DataArray(rows, coords).to_dataset("column")


def plan(
    L: int,
    betas: tuple[float, ...],
    counts: Sequence[int],
    eps_p: Sequence[float],
    samples: Sequence[int],
    reference_eps: float,
) -> Plan:
    """Time each run with nothing else running, and find its error."""

    def job(function: Callable[..., xr.Dataset], **arguments: Any) -> Call:
        probe = {"L": min(L, 12)}, max(L / 12, 1) ** 1.5
        return Call(function, {"L": L, **arguments}, probe, alone=True)

    jobs: dict[Any, Job] = {("k", k): job(by_lowest_states, k=k, betas=betas) for k in counts}
    for beta in betas:
        jobs["reference", beta] = Reference(qth.xxz(L, DELTA), beta, PAIR, reference_eps)
        jobs["samples", beta] = job(by_metts, beta=beta, samples=2 * samples[-1])
        jobs |= {(eps, beta): job(by_purification, beta=beta, eps=eps) for eps in eps_p}
    results = yield jobs

    curves: Results = {}
    for beta in betas:
        exact, sampled = results["reference", beta]["value"], results["samples", beta]
        errors = set_errors(sampled["value"], exact, samples)
        lowest = {k: results["k", k].sel(beta=beta, drop=True) for k in counts}
        cooled = {eps: results[eps, beta] for eps in eps_p}
        points: tuple[list[Any], ...] = (
            [(k, run["time"], run["value"] - exact) for k, run in lowest.items()],
            [(n, (n + BURN_IN) * sampled["time"], errors.sel(N=n)) for n in samples],
            [(eps, run["time"], run["value"] - exact) for eps, run in cooled.items()],
        )
        curves |= {(beta, name): _curve(each) for name, each in zip(METHODS, points, strict=True)}
    numbers = grid(curves, "beta", "approach")
    numbers["reference_error"] = "beta", [_rms(results["reference", b]["error"]) for b in betas]
    return numbers.assign_attrs(
        parameters=f"XXZ chain, Δ = {DELTA:g}, L = {L}, one core. The error is "
        f"the rms over all distances. METTS and DMRG have the threshold {EPS_M:g}."
    )


def draw(numbers: xr.Dataset) -> Figure:
    """Draw one panel for each β, with the setting beside the ends of each curve."""
    figure, axes = panels(1, numbers.sizes["beta"], PAGE, 3.2, sharex=True, sharey=True)
    texts = "$k={:g}$".format, "$N={:g}$".format, lambda eps: f"${power(eps)}$"
    for axis, beta in zip(axes[0], numbers["beta"].values, strict=True):
        for method, colour, marker, text in zip(METHODS, COLOURS, MARKERS, texts, strict=False):
            curve = numbers.sel(beta=beta, approach=method).dropna("point")
            x, y = curve["processor_seconds"].values, curve["error"].values
            axis.loglog(x, y, color=colour, marker=marker, label=method)
            for k, (*offset, side) in zip((0, -1), _LABELS[method], strict=True):
                place = {"xytext": offset, "textcoords": "offset points", "fontsize": 6, "ha": side}
                axis.annotate(text(curve["setting"].values[k]), (x[k], y[k]), color=colour, **place)
        bound = numbers["reference_error"].sel(beta=beta)
        axis.axhline(bound, color=GREY, ls=":", label="bound on the reference's error")
        axis.set(
            title=rf"$\beta={beta:g}$",
            xlabel="processor time in seconds",
            xmargin=0.15,
            ymargin=0.1,
        )
    axes[0, 0].set_ylabel("error of the correlator")
    legend(figure, 4)
    return figure
