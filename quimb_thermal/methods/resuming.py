"""Measure in time, from wherever a checkpoint has stopped."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..evolution.progress import warn_if_capped
from ..evolution.settings import Settings
from ..files.checkpoint import Section, seed_for
from ..files.encoding import decode_partial, encode_partial
from ..observables.descriptions import Driven, Snapshots, at_one_time
from ..observables.time_series import PartialResult, ThermalState, Timed
from ..support.errors import OutOfMemory


def seeded(observable: Any, checkpoint: Any) -> tuple[Any, dict[str, Any]]:
    """Give any `Snapshots` a seed: their own, a checkpoint's or a new one. Add its `identity`."""
    if not isinstance(drawn := at_one_time(observable), Snapshots):
        return observable, {}
    drawn = replace(drawn, seed=seed_for(drawn.seed, checkpoint))
    whole = replace(observable, observable=drawn) if isinstance(observable, Driven) else drawn
    return whole, {"seed": drawn.seed}


def measured_in_time(
    method: Timed,
    states: Mapping[Section, ThermalState],
    settings: Settings,
    label: Callable[[list[PartialResult]], xr.DataArray],
) -> xr.DataArray:
    """Measure in each of `states`, which keeps its progress in a section, and `label` the results.

    Their costs add up. The bond and the discarded weight are the largest of any state.
    """
    results = [
        decode_partial(s) if (s := section.saved()) else method.blank() for section in states
    ]

    def labelled() -> xr.DataArray:
        each, by_time = [result.by_time() for result in results], {}
        for name in each[0]:
            combine: Any = np.sum if name == "cost" else np.max
            by_time[name] = "time", combine([totals[name] for totals in each], axis=0)
        return label(results).assign_coords(by_time)

    try:
        for (section, state), result in zip(states.items(), results, strict=True):
            with section.keeping(partial(encode_partial, result)) as heartbeat:
                method.fill(state, result, heartbeat, settings.progbar)
    except OutOfMemory as error:
        error.partial = labelled()
        error.args = (f"{error} The values so far are in this error's `partial`.",)
        raise
    warn_if_capped(settings.max_bond, *max(result.capped for result in results), "t")
    return labelled()
