"""Turn the recorded chains into a labelled dataset."""

from typing import Any

import numpy as np
import xarray as xr

from ...evolution.progress import warn_if_capped
from ...observables.labels import merge
from ...observables.measurement import Measurement
from .runner import Record
from .statistics import Diagnostic, diagnose, summarise

_PER_SAMPLE = ("cost", "bond_size", "discarded_weight")
_PER_TIME = ("cost", "max_bond", "discarded_weight")
_DIMS = ("chain", "draw")
ENDINGS = ("tau", "samples", *_PER_TIME)  # of the variables of one observable


def stack(record: Record, draws: list[int]) -> dict[str, np.ndarray]:
    """Return each column as ``[chain, draw, ...]``, with NaN where a chain is shorter."""
    made = [(record.columns(chain), count) for chain, count in enumerate(draws)]
    chains = [{name: v[:n] for name, v in columns.items()} for columns, n in made if columns]
    stacked = {}
    for name, first in (chains[0] if chains else {}).items():
        longest = max(len(columns["cost"]) for columns in chains)
        stacked[name] = np.full(
            (len(chains), longest, *first.shape[1:]), np.nan, np.result_type(first, float)
        )
        for row, columns in zip(stacked[name], chains, strict=True):
            row[: len(columns["cost"])] = columns.get(name, np.nan)
    return stacked


def warn_of_caps(columns: dict[str, np.ndarray], max_bond: int | None) -> None:
    """Report the sample from which `max_bond` took most, in imaginary and in real time."""
    capped = columns["capped"].reshape(-1, 2, 2)
    for kind, clock in enumerate(("beta", "t")):
        weight, since = capped[np.nanargmax(capped[:, kind, 0]), kind]
        warn_if_capped(max_bond, weight, since, clock)


def dataset(
    columns: dict[str, np.ndarray],
    measurements: dict[str, Measurement],
    attrs: dict[str, Any],
    others: str = "",
) -> tuple[xr.Dataset, list[Diagnostic]]:
    """Return the result, and any reasons to doubt its error bars. `others` are bases to advise."""
    coords = {dim: np.arange(size) for dim, size in zip(_DIMS, columns["cost"].shape, strict=True)}
    variables, diagnostics = {}, []
    for k, (key, measurement) in enumerate(measurements.items()):
        samples, labels = columns[f"value{k}"], measurement.labels
        if measurement.means:
            means = columns[f"means{k}"]
            samples = labels.cast(
                measurement.joined(samples, means, np.nanmean(means, axis=(0, 1)))
            )
        summary = summarise(samples)
        diagnostics.append(diagnose(key, samples, summary, others))
        mean = variables[key] = labels.wrap(summary.mean, attrs | measurement.attrs)
        variables[f"{key}_err"] = xr.DataArray(summary.error, mean.coords, mean.dims)
        variables[f"{key}_tau"] = xr.DataArray(summary.tau, mean.coords, mean.dims)
        variables[f"{key}_samples"] = xr.DataArray(
            samples, coords | labels.coords, _DIMS + mean.dims, attrs=mean.attrs
        )
        for name in _PER_TIME:
            if f"{name}{k}" in columns:
                reduce: Any = np.nanmax if name == "max_bond" else np.nanmean
                values = reduce(columns[f"{name}{k}"], axis=(0, 1))
                variables[f"{key}_{name}"] = xr.DataArray(
                    values, {"time": labels.coords["time"]}, "time"
                )
    for name in _PER_SAMPLE:
        variables[name] = xr.DataArray(columns[name], coords, _DIMS)
    return merge(variables, attrs), [diagnostic for diagnostic in diagnostics if diagnostic]
