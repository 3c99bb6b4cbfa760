"""The structure factor: dynamic of a response function, and static of a correlator."""

from collections.abc import Callable
from math import isqrt, log, sqrt
from typing import Any

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from ..methods.sampling.statistics import summarise
from ..support import checks
from ..support.errors import warn
from .momenta import is_infinite, momenta
from .symmetry import Average, Evidence, average_of, check_conjugation

# The windows w(x), with x = |t| / T for the last time T.
_WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "hann": lambda x: np.cos(np.pi * x / 2) ** 2,
    "gaussian": lambda x: np.exp(-8 * x**2),
    "parzen": lambda x: np.where(x < 0.5, 1 - 6 * x**2 * (1 - x), 2 * (1 - x) ** 3),
    "none": np.ones_like,
}
_DIMS = {"time", "site"}
# The multiple of the measured times beyond which linear prediction comes with a warning.
_TRUSTED_PREDICTION = 10
# Each jackknife bin costs one more spectrum, and this many fix an error bar to about a tenth.
_JACKKNIFE_BINS = 48
# Side lobes up to this share of the highest peak pass without a warning.
_RINGING = 0.01
# The plane waves are made for this many q at a time, so that a fine map needs little memory.
_BATCH = 256


def _is_correlator(array: xr.DataArray) -> bool:
    """Tell whether a result has the dimensions of a `Correlator`, or of its METTS samples."""
    dims = set(array.dims) - {"chain", "draw"}
    return dims == {"site", "origin"} or (
        dims == {"site"}
        and ("origin" in array.coords or array.attrs.get("observable", "").startswith("Correlator"))
    )


def _check_agreement(key: str, mean: xr.DataArray, samples: xr.DataArray) -> None:
    """Refuse a dataset in which only one of a mean and its samples was changed."""
    if {*samples.dims} != {*mean.dims, "chain", "draw"}:
        return
    if samples.count(("chain", "draw")).max() != samples.attrs.get("samples"):
        return  # a selection of samples has a mean of its own
    gap = float(abs(samples.mean(("chain", "draw")) - mean).max())
    if gap > 1e-6 * float(abs(samples).max()):
        raise ValueError(
            f"{key!r} differs by {gap:.2g} from the mean of '{key}_samples', so one was changed "
            "without the other. Pass the one that you mean; the samples give error bars."
        )


def _select(response: Any, key: str | None) -> xr.DataArray:
    """Find the response, with its METTS samples where there are any."""
    if isinstance(response, xr.Dataset):
        means = {str(name): v for name, v in response.items() if "draw" not in v.dims}
        keys = [name for name, v in means.items() if "scheme" in v.attrs]
        if key is not None or not keys:
            keys += [name for name, v in means.items() if v.attrs and _is_correlator(v)]
        if key not in keys and (key is not None or len(keys) != 1):
            raise ValueError(f"key={key!r} does not pick one of this dataset's responses, {keys}.")
        key = key or keys[0]
        if f"{key}_samples" in response:
            _check_agreement(key, response[key], response[f"{key}_samples"])
        response = response.get(f"{key}_samples", response[key])
    if isinstance(response, xr.DataArray) and _is_correlator(response):
        return response
    dims = set(response.dims) - {"origin"} if isinstance(response, xr.DataArray) else None
    if dims not in (_DIMS, _DIMS | {"chain", "draw"}):
        raise TypeError(
            "structure_factor needs the result of a Response, over time and site, or that of a "
            "Correlator."
        )
    if "origin" in response.dims and "origin" not in response.coords:
        raise ValueError(
            "The dimension 'origin' does not say which sites the origins are. Add them with "
            "assign_coords(origin=[...])."
        )
    if response["time"].dtype == complex:
        if response.isel(time=response["time"].values.imag != 0).count():
            raise ValueError("A spectrum needs real times, but this Response has imaginary ones.")
        response = response.isel(time=response["time"].values.imag == 0)
        response = response.assign_coords(time=response["time"].values.real)
    for dim in ("time", "site"):
        response = response.drop_duplicates(dim).sortby(dim)
    return response.transpose(..., "time", "site")


def _over_origins(result: xr.DataArray, name: str) -> xr.DataArray:
    """Return a response or a correlator with the dimension ``origin``, even if it has only one."""
    if "draw" in result.dims:  # a dataset pads for its other observables
        for dim in {"time", "site", "origin"} & set(result.dims):
            result = result.dropna(dim, how="all")
    if "origin" in result.dims:
        return result
    if (origin := result.coords.get("origin", result.attrs.get("origin"))) is None:
        raise ValueError(
            f"The {name} has lost its attrs, or is a sum over different origins. Copy them back "
            f"with assign_attrs, or join the {name}s along a dimension 'origin' with concat."
        )
    return result.assign_coords(origin=origin).expand_dims("origin")


def _check_finite(values: np.ndarray, name: str, axes: str) -> None:
    """Refuse gaps in the last two axes. A whole sample may be missing, where a chain is shorter."""
    missing = ~np.isfinite(values)
    if (missing.any(axis=(-2, -1)) & ~np.isnan(values).all(axis=(-2, -1))).any() or missing.all():
        raise ValueError(
            f"The {name} holds NaN or infinity. Select the {axes} that were measured, or mask with "
            "where(condition, 0)."
        )


def _static(correlator: xr.DataArray, q: Any, powder: bool) -> xr.DataArray:
    """Return the mean over origins of ``Σⱼ exp(-iq · r) ⟨xⱼ y_origin⟩``, with the shortest r."""
    correlator = _over_origins(correlator, "correlator")
    values = correlator.transpose(..., "site", "origin").values
    _check_finite(values, "correlator", "sites")
    sites, origins = correlator["site"].values, correlator["origin"].values
    grid = momenta(q, powder, correlator, origins, "correlator")
    distances, shares = grid.geometry.distances(sites, origins)
    by_distance = values.reshape(-1, shares.shape[0]) @ shares / len(origins)
    batches = (slice(first, first + _BATCH) for first in range(0, len(grid.vectors), _BATCH))
    spectrum = np.hstack([by_distance @ grid.phases(distances, batch) for batch in batches])
    spectrum = spectrum.reshape(*values.shape[:-2], -1)
    # The type follows the values, so that a multiple of a correlator gives that multiple.
    if np.nanmax(np.abs(spectrum.imag)) <= 1e-13 * np.nansum(np.abs(values), axis=-2).max():
        spectrum = spectrum.real
    coords = dict(grid.coords)
    if "draw" in correlator.dims:
        spectrum, error, *_ = summarise(spectrum)
        coords["err"] = "q", error
    return xr.DataArray(spectrum, coords, "q", "structure_factor", correlator.attrs | grid.attrs)


def _both_signs(response: xr.DataArray) -> tuple[np.ndarray, float, Average]:
    """Return the values at the times -T … T, their spacing, and how to symmetrise the spectrum."""
    times, values = response["time"].values, response.values
    gaps = np.diff(times)
    if len(times) < 3 or np.ptp(gaps) > 1e-6 * gaps[0] or np.abs(times).min() > 1e-6 * gaps[0]:
        raise ValueError(
            "The transform needs three or more evenly spaced times that include 0, such as "
            f"numpy.linspace(0, 10, 51), but the times are {times}."
        )
    _check_finite(values, "response", "times and sites")
    data = Evidence(response)
    if abs(times[0] + times[-1]) < gaps[0] / 2:
        return values, gaps.mean(), average_of(data)
    if times[0] < -gaps[0] / 2:
        raise ValueError(
            f"The times run from {times[0]:g} to {times[-1]:g}. Select 0 … T or -T … T."
        )
    check_conjugation(data)
    values = np.concatenate([values[..., :0:-1, :].conj(), values], axis=-2)
    return values, gaps.mean(), Average(1 if data.adjoint else None)


def _extend(series: np.ndarray, length: int) -> np.ndarray:
    """Continue a series as a sum of damped oscillations."""
    rows = sliding_window_view(series, min(len(series) // 3, 40) + 1)
    coefficients = np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=1e-6)[0]
    poles = np.roots(np.r_[1, -coefficients[::-1]])
    poles /= np.maximum(np.abs(poles), 1)  # a thermal correlation does not grow
    modes = poles ** np.arange(length)[:, None]
    amplitudes = np.linalg.lstsq(modes[: len(series)], series, rcond=1e-10)[0]
    return np.r_[series, modes[len(series) :] @ amplitudes]


def _predicted(signal: np.ndarray, steps: int) -> np.ndarray:
    """Extend ``signal[time, q]`` to `steps` on either side of t = 0."""
    middle = len(signal) // 2
    if steps == middle:
        return signal
    past, future = (
        np.apply_along_axis(_extend, 0, signal[middle::sign], steps + 1) for sign in (-1, 1)
    )
    return np.concatenate([past[:0:-1], future])


def _weights(window: Any, times: np.ndarray) -> np.ndarray:
    """Return the window times the trapezoidal rule."""
    if callable(window):
        shape = checks.reals("The window", np.vectorize(window, otypes=[float])(times))
    elif str(window).lower() in _WINDOWS:
        shape = _WINDOWS[str(window).lower()](np.abs(times) / times[-1])
    else:
        raise ValueError(
            f"Unknown window {window!r}. Choose {', '.join(_WINDOWS)}, or a function of t."
        )
    shape[[0, -1]] /= 2
    return shape * (times[1] - times[0])


def _gaussian(fwhm: Any, window: Any) -> tuple[Callable[[float], float], str]:
    """Return the window whose lines have this full width at half maximum, and what it needs."""
    if window != "hann":
        raise ValueError(f"fwhm={fwhm!r} takes the place of window={window!r}. Give one of them.")
    sigma = checks.positive("fwhm", fwhm) / sqrt(8 * log(2))
    needed = sqrt(-2 * log(_RINGING)) / sigma
    remedy = f"The times are too short for fwhm={fwhm:g}. Raise it, evolve to t={needed:.3g}"
    return lambda t: np.exp(-((sigma * t) ** 2) / 2), remedy


def _check_decay(signal: np.ndarray, weights: np.ndarray, last: float, remedy: str) -> None:
    """Warn if the window leaves so much of ``signal[time, q]`` at t = ±T that the cut rings.

    A step of height h = |w C| at each end adds ripples of h / δω at a distance δω from a line. The
    first negative lobe lies at δω = 3π / 2T, and no peak is higher than ∫ |w C| dt.
    """
    # The largest value in the last tenth of the times stands for C, which may have a node at T.
    size, tail = np.abs(signal), len(signal) // 20 + 2
    # The trapezoidal rule has given each end the weight w dt / 2, and T / dt is half of the steps.
    ends = abs(weights[0]) * size[:tail].max(axis=0) + abs(weights[-1]) * size[-tail:].max(axis=0)
    lobe, peak = ends.max() * (len(signal) - 1) * 2 / (3 * np.pi), (np.abs(weights) @ size).max()
    if lobe > _RINGING * peak:
        warn(
            f"Neither the window nor the response has decayed at the last time, {last:g}. The cut "
            f"there broadens lines, and adds side lobes of about {lobe / peak:.0%} of the highest "
            f"peak. {remedy}, or raise predict."
        )


def _jackknife(samples: np.ndarray, transform: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Return the error of `transform` of the mean, leaving out each bin of samples in turn."""
    tau = np.median(summarise(samples).tau)
    kept = samples[~np.isnan(samples).all(axis=(2, 3))]
    count = min(_JACKKNIFE_BINS, len(kept), max(isqrt(len(kept)), int(len(kept) / (10 * tau)), 2))
    if count < 2:
        return np.nan * np.abs(transform(kept[0]))
    total = kept.sum(axis=0)
    estimates = [
        transform((total - left_out.sum(axis=0)) / (len(kept) - len(left_out)))
        for left_out in np.array_split(kept, count)
    ]
    return np.sqrt((count - 1) * np.var(estimates, axis=0))


def structure_factor(
    response: xr.DataArray | xr.Dataset,
    *,
    key: str | None = None,
    q: Any = None,
    omega: Any = None,
    window: str | Callable[[float], float] | None = "hann",
    predict: float = 1.0,
    fwhm: float | None = None,
    powder: bool = False,
) -> xr.DataArray:
    """Transform a response to ``S(q, ω) = ∫ dt w(t) exp(iωt) Σⱼ exp(-iq(j - origin)) ⟨xⱼ(t) y⟩``.

    So ``∫ dω S(q, ω) / 2π`` is the static structure factor. For x = y† the result is the real part,
    which averages the origin's row and column of the full double sum over sites.

    On a `Lattice`, j is a site's position and q a vector. Distances are the shortest, across a seam
    if so. A `Correlator` gives the static S(q), and ``sites=[origin]`` the local spectrum.

    A response that was scaled, summed, conjugated or masked gives the same combination of
    spectra, complex if need be, or a ValueError where its values no longer determine that.

    Parameters
    ----------
    response : xarray.DataArray or xarray.Dataset
        A `Response` at evenly spaced times from 0 to T if H and the operators are real, and
        otherwise from -T to T. For METTS error bars, pass the whole result of `metts`.
    key : str, optional
        Which of a dataset's responses to use.
    q, omega : sequence of float, optional
        By default 2πk/L for k < L, and one period of ω, on which the sum rule is exact. On a
        lattice each q has as many components as the positions, which become ``qx``, ``qy`` and
        ``qz``; by default those that its cells allow.
        A q that does not fit around a cylinder or a torus gives an interpolation, and a warning.
    window : {"hann", "gaussian", "parzen", "none"} or function of t
        The w(t). The Gaussian has the width T/4, which broadens each line by 4/T. A function
        warns if its cut at the last time adds side lobes of more than 1% of the highest peak.
    predict : float
        First extend the data to this many times T, by linear prediction for each q.
    fwhm : float, optional
        In place of `window`, a Gaussian resolution with this full width at half maximum in ω. It
        warns if the times are too short for it.
    powder : bool
        Average over the directions of Q in three dimensions. `q` then lists its lengths.

    Returns
    -------
    xarray.DataArray
        Over ``q`` and ``omega``. From METTS samples it has the standard error as coordinate
        ``err``.
    """
    response = _select(response, key)
    if _is_correlator(response):
        if omega is not None or predict != 1 or fwhm is not None:
            raise ValueError("A Correlator has no omega, predict or fwhm. Measure a Response.")
        return _static(response, q, powder)
    remedy = "Use a window that falls faster, evolve for longer"
    if fwhm is not None:
        window, remedy = _gaussian(fwhm, window)
    attrs = dict(response.attrs)
    if "origin" in response.coords:
        attrs["origin"] = "all" if "origin" in response.dims else int(response["origin"])
    response = _over_origins(response, "response")
    sites, origins = response["site"].values, response["origin"].values
    rows = [response.isel(origin=k).assign_attrs(origin=i) for k, i in enumerate(origins)]
    completed, spacings, averages = zip(*map(_both_signs, rows), strict=True)
    values, step = np.concatenate(completed, axis=-1), spacings[0]  # the origins side by side
    finite = "L" in attrs and not is_infinite(attrs)
    if origins.any() and finite and (sites[0] < 0 or sites[-1] >= attrs.get("places", attrs["L"])):
        warn(
            f"The sites were relabelled to {sites[0]} … {sites[-1]}, and distances count from "
            f"origin={attrs['origin']}. If that is its old label, change it with assign_attrs."
        )
    known = values.shape[-2] // 2
    if checks.real("predict", predict) < 1 or (predict > 1 and known < 8):
        raise ValueError(
            f"predict={predict!r} must be at least 1, and prediction needs nine or more times from "
            f"0 on; there are {known + 1}."
        )
    if predict > _TRUSTED_PREDICTION:
        warn(
            f"Linear prediction to {predict:g} times the data invents structure that the data "
            f"cannot support. Keep predict below {_TRUSTED_PREDICTION}, or evolve for longer."
        )
    steps = round(predict * known)
    times = step * np.arange(-steps, steps + 1)
    grid = momenta(q, powder, response, origins, "response")
    nyquist = np.pi / step
    if omega is None:
        omega = nyquist * np.arange(-2 * steps, 2 * steps) / (2 * steps)
    else:
        omega = checks.reals("omega", omega)
    if np.abs(omega).max() > nyquist * (1 + 1e-9):
        raise ValueError(
            f"Times {step:g} apart resolve |omega| up to {nyquist:.4g}, not "
            f"{np.abs(omega).max():g}. Measure at closer times."
        )
    over_sites = [grid.waves(sites, origin) for origin in origins]
    weights = _weights(window, times)
    over_times = weights[:, None] * np.exp(1j * np.outer(times, omega))

    def plain(correlation: np.ndarray, waves: np.ndarray) -> np.ndarray:
        return _predicted(correlation @ waves, steps).T @ over_times

    def of_origin(correlation: np.ndarray, waves: np.ndarray, average: Average) -> np.ndarray:
        spectrum = plain(correlation, waves)
        if average.over_q:
            return (spectrum + plain(correlation, waves.conj())) / 2
        phase = average.phase
        return spectrum if phase is None else phase * (spectrum / phase).real

    def transform(correlations: np.ndarray) -> np.ndarray:
        spectra = map(of_origin, np.hsplit(correlations, len(origins)), over_sites, averages)
        return np.mean(list(spectra), axis=0)

    sampled = values.ndim == 4
    attrs["window"] = "function" if callable(window) else str(window).lower()
    attrs |= {"predict": float(predict)} | grid.attrs
    attrs |= {} if fwhm is None else {"window": "fwhm", "fwhm": float(fwhm)}
    mean = np.nanmean(values, axis=(0, 1)) if sampled else values
    if callable(window):  # the named windows end at zero, and "none" asks for the bare cut
        _check_decay(_predicted(mean @ np.vstack(over_sites), steps), weights, times[-1], remedy)
    result = xr.DataArray(
        transform(mean), grid.coords | {"omega": omega}, ("q", "omega"), "structure_factor", attrs
    )
    if sampled:
        result.coords["err"] = result.dims, _jackknife(values, transform)
    return result
