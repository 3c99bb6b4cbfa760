"""Take a state through a Trotter schedule, and keep its totals."""

from collections.abc import Iterator
from functools import reduce
from math import isfinite
from operator import add

import numpy as np

from .engine.sweep import CAPPED, DISCARDED, LOG_NORM
from .engine.trotter import Schedule
from .errors import OutOfMemory
from .evolution import Progress, Settings
from .machine import free_memory

_LAYERS_AT_ONCE = 1000
# Smaller evolutions are not worth asking the system about.
_WATCHED_BYTES = 2**24


def _check_memory(state_bytes: int, scratch: np.ndarray | None, settings: Settings) -> None:
    # A sweep writes a second state, which may have grown, and needs scratch space of its own.
    need = 3 * state_bytes + (0 if scratch is None else 2 * scratch.nbytes)
    if settings.max_memory and state_bytes + need > settings.max_memory:
        raise MemoryError(
            f"the next sweep may need {(state_bytes + need) / 2**20:.3g} MiB, and max_memory "
            f"allows {settings.max_memory / 2**20:.3g} MiB"
        )
    if need > _WATCHED_BYTES and need > (free := free_memory()):
        raise MemoryError(
            f"the next sweep may need {need / 2**20:.0f} MiB, and {free / 2**20:.0f} MiB are free"
        )


def _added(total: float, terms: np.ndarray) -> float:
    """Add one term after the other, so that rounding does not depend on how they are grouped."""
    return reduce(add, terms.tolist(), total)


def advance(
    progress: Progress, schedule: Schedule, step: float, settings: Settings, both_legs: bool
) -> Iterator[Progress]:
    """Run the layers that remain, yielding the progress every moment.

    `step` is what each step adds to the clock. Where a run is cut into moments changes no digit.
    """
    per_step, scratch = schedule.per_step, None
    while progress.layer < schedule.length:
        start, state = progress.layer, progress.state
        stepwise = settings.on_step or settings.max_memory
        stop = start + (per_step - (start - 1) % per_step if stepwise else _LAYERS_AT_ONCE)
        layers = schedule.layers(start, stop)
        try:
            _check_memory(state.nbytes, scratch, settings)
            state, (records, sizes, scratch) = state.sweep(
                schedule.gates, layers, settings.eps, settings.max_bond, both_legs, scratch
            )
        except MemoryError as error:
            raise OutOfMemory(
                f"Stopped at time {progress.t + start // per_step * step:.4g}, with bond dimension "
                f"{state.bond_sizes().max()}, before the memory runs out: {error}. Raise eps, set "
                "max_bond, stop at an earlier time, or for a response use scheme C."
            ) from None
        position = np.arange(start, start + len(records))
        ends_step = (position % per_step == 0) & (position > 0) & (position < schedule.length - 1)
        records[:, LOG_NORM] += schedule.gates.log_factor[layers[: len(records)]]
        costs = ends_step * abs(step) * settings.cost_model(sizes).sum(axis=1)
        capped_from = progress.capped_from
        if not progress.capped_weight and records[:, CAPPED].any():
            capped_from = progress.t + (position[records[:, CAPPED] > 0][0] // per_step) * step
        log_norm = _added(progress.log_norm, records[:, LOG_NORM])
        discarded = _added(progress.discarded_weight, records[:, DISCARDED])
        capped, cost = (
            _added(progress.capped_weight, records[:, CAPPED]),
            _added(progress.cost, costs),
        )
        if not isfinite(log_norm):
            raise FloatingPointError(f"The state vanished in a step of {abs(step):g}. Lower dt.")
        layer = start + len(records)
        progress = Progress(
            state, progress.t, log_norm, discarded, cost, capped, capped_from, layer
        )
        yield progress
        if settings.on_step and ends_step[-1]:
            time = progress.t + (layer - 1) // per_step * step
            settings.on_step(time, sizes[-1].copy(), discarded, cost)
