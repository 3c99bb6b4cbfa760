"""The paper's closing question: whether a few low states beat METTS far below the gap."""

from collections.abc import Callable
from time import thread_time
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import quimb_thermal as qth

from .jobs import SEED, TWICE_SX, Call, Job, Reference, Results, grid, set_errors
from .style import COLOURS, GREY, MARKERS, PAGE, key, legend, panels, power


class Size(NamedTuple):
    """The length, the temperatures, and each method's settings from the cheapest up.

    These are the `counts` of lowest states, the thresholds `eps_p`, and the METTS `samples`.
    """

    L: int
    betas: tuple[float, ...]
    counts: tuple[int, ...]
    eps_p: tuple[float, ...]
    samples: tuple[int, ...]
    reference_eps: float


SIZES = {
    "tiny": Size(6, (8, 16), (2, 4), (1e-6, 1e-9), (2, 4), 1e-13),
    "quick": Size(32, (8, 16, 32), (2, 4, 8), (1e-7, 1e-9, 1e-11), (2, 8, 32), 1e-13),
    "paper": Size(128, (8, 16, 32), (2, 4, 6), (1e-7, 1e-9, 1e-11, 1e-13), (2, 8, 32), 1e-15),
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


def jobs(size: Size) -> dict[Any, Job]:
    """Time each run with nothing else running."""

    def job(function: Callable[..., xr.Dataset], **arguments: Any) -> Call:
        probe = {"L": min(size.L, 12)}, max(size.L / 12, 1) ** 1.5
        return Call(function, {"L": size.L, **arguments}, probe, alone=True)

    found: dict[Any, Job] = {
        ("k", k): job(by_lowest_states, k=k, betas=size.betas) for k in size.counts
    }
    for beta in size.betas:
        found["reference", beta] = Reference(qth.xxz(size.L, DELTA), beta, PAIR, size.reference_eps)
        found["samples", beta] = job(by_metts, beta=beta, samples=2 * size.samples[-1])
        found |= {(eps, beta): job(by_purification, beta=beta, eps=eps) for eps in size.eps_p}
    return found


def _rms(error: xr.DataArray) -> float:
    return float(np.sqrt((error**2).mean()))


def collect(size: Size, results: Results) -> xr.Dataset:
    """List the setting, the seconds and the rms error of each point."""
    points, names = {}, ("setting", "processor_seconds", "error")
    for beta in size.betas:
        exact, sampled = results["reference", beta]["value"], results["samples", beta]
        errors = set_errors(sampled["value"], exact, size.samples)
        lowest = {k: results["k", k].sel(beta=beta, drop=True) for k in size.counts}
        cooled = {eps: results[eps, beta] for eps in size.eps_p}
        curves: tuple[list[Any], ...] = (
            [(k, run["time"], run["value"] - exact) for k, run in lowest.items()],
            [(n, (n + BURN_IN) * sampled["time"], errors.sel(N=n)) for n in size.samples],
            [(eps, run["time"], run["value"] - exact) for eps, run in cooled.items()],
        )
        for method, curve in zip(METHODS, curves, strict=True):
            for k, (setting, seconds, error) in enumerate(curve):
                point = float(setting), float(seconds), _rms(error)
                points[beta, method, k] = xr.Dataset(dict(zip(names, point, strict=True)))
    bounds = [_rms(results["reference", beta]["error"]) for beta in size.betas]
    return (
        grid(points, "beta", "approach", "point")
        .assign(reference_error=("beta", bounds))
        .assign_attrs(
            parameters=f"XXZ chain, Δ = {DELTA:g}, L = {size.L}, one core. The error is "
            f"the rms over all distances. METTS and DMRG have the threshold {EPS_M:g}."
        )
    )


def draw(numbers: xr.Dataset) -> Figure:
    """Draw one panel for each β, with the setting beside the ends of each curve."""
    figure, axes = panels(1, numbers.sizes["beta"], PAGE, 3.2, sharex=True, sharey=True)
    texts = "$k={:g}$".format, "$N={:g}$".format, lambda eps: f"${power(eps)}$"
    for axis, beta in zip(axes[0], numbers["beta"].values, strict=True):
        for method, colour, marker, text in zip(METHODS, COLOURS, MARKERS, texts, strict=False):
            curve = numbers.sel(beta=beta, approach=method).dropna("point")
            x, y = curve["processor_seconds"].values, curve["error"].values
            axis.loglog(x, y, color=colour, marker=marker)
            for k, (*offset, side) in zip((0, -1), _LABELS[method], strict=True):
                place = {"xytext": offset, "textcoords": "offset points", "fontsize": 6, "ha": side}
                axis.annotate(text(curve["setting"].values[k]), (x[k], y[k]), color=colour, **place)
        axis.axhline(numbers["reference_error"].sel(beta=beta), color=GREY, ls=":")
        axis.set(
            title=rf"$\beta={beta:g}$",
            xlabel="processor time in seconds",
            xmargin=0.15,
            ymargin=0.1,
        )
    axes[0, 0].set_ylabel("error of the correlator")
    handles = [
        key(m, color=c, marker=s) for m, c, s in zip(METHODS, COLOURS, MARKERS, strict=False)
    ]
    legend(figure, 4, [*handles, key("bound on the reference's error", ls=":")])
    return figure
