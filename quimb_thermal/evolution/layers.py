"""The integrator for nearest neighbours: the layers of a Trotter schedule, and their totals."""

from collections.abc import Iterator
from functools import reduce
from math import isfinite
from operator import add

import numpy as np

from ..engine import Rule, State, scratch
from ..models.bonds import BondTerms
from ..models.terms import Terms
from .defaults import Pace
from .evolver import Evolver, Stage, check_memory
from .progress import Progress
from .settings import Settings
from .steps import pace_of, steps_over
from .trotter import OPTIMISED, ORDERS, Schedule, one_layer

# The most layers handed to one `State.sweep`, which returns after a moment in any case.
_LAYERS_AT_ONCE = 1000


def _added(total: float, terms: np.ndarray) -> float:
    """Add one term after the other, so that rounding does not depend on how they are grouped."""
    return reduce(add, terms.tolist(), total)


def check_layer_memory(state: State, settings: Settings) -> None:
    """Raise MemoryError unless there is room for a layer of gates."""
    # A sweep writes a second state, which may have grown, and needs scratch space of its own.
    check_memory(state.nbytes, 3 * state.nbytes + 2 * scratch.array.nbytes, settings)


def _run_schedule(
    progress: Progress, schedule: Schedule, pace: Pace, settings: Settings, both_legs: bool
) -> Iterator[Stage]:
    """Run the layers that remain.

    Each step adds `pace.step` to the clock. Where a run is cut into stages changes no digit.
    """
    step, per_step, fast = pace.step, schedule.per_step, settings.route == "fast"
    gates = schedule.gates._replace(both_legs=both_legs).within(progress.state.frame)
    legs = 2 if both_legs else 1
    while progress.layer < schedule.length:
        start, state = progress.layer, progress.state
        # The first layer opens the first step, and the last closes the last.
        steps = min(max(start - 1, 0) // per_step + 1, (schedule.length - 2) // per_step)
        end = progress.t + steps * step
        step_by_step = settings.on_step or settings.max_memory or pace.threshold(end) < pace.eps
        stop = start + (per_step - (start - 1) % per_step if step_by_step else _LAYERS_AT_ONCE)
        layers = schedule.layers(start, stop)
        check_layer_memory(state, settings)
        rule = Rule.of(pace.threshold(end, state.bond_sizes().max()), settings.max_bond, fast)
        state = state.threaded(rule) if start < schedule.length - 1 else state
        state, records, sizes = state.sweep(gates, layers, rule)
        position = np.arange(start, start + len(records))
        ends_step = (position % per_step == 0) & (position > 0) & (position < schedule.length - 1)
        log_norms = records["log_norm"] + legs * gates.log_factor[layers[: len(records)]]
        costs = ends_step * abs(step) * settings.cost_model(sizes).sum(axis=1)
        capped_from = progress.capped_from
        if not progress.capped_weight and records["capped"].any():
            capped_from = progress.t + (position[records["capped"] > 0][0] // per_step) * step
        progress = Progress(
            state,
            progress.t,
            _added(progress.log_norm, log_norms),
            _added(progress.discarded_weight, records["discarded"]),
            _added(progress.cost, costs),
            _added(progress.capped_weight, records["capped"]),
            capped_from,
            start + len(records),
        )
        if not isfinite(progress.log_norm):
            raise FloatingPointError(f"The state vanished in a step of {abs(step):g}. Lower dt.")
        time = progress.t + (progress.layer - 1) // per_step * step
        yield Stage(progress, time, bool(ends_step[-1]))


class GateEvolver(Evolver):
    """Evolves by layers of two-site gates, on the even and the odd bonds by turns (TEBD)."""

    def stages(
        self, start: Progress, t: float, terms: Terms, settings: Settings
    ) -> Iterator[Stage]:
        """Apply the Trotter layers from `start` to the time `t`."""
        assert isinstance(terms, BondTerms)
        steps = steps_over(t - start.t, terms, settings)
        step = (t - start.t) / steps
        pace = pace_of(t - start.t, terms, settings, t)._replace(step=step)
        fast = settings.route == "fast"
        # Cooling ρ to GρG† goes twice as far for each split. The paper cools from one side.
        both_legs = self.both_legs and (fast or not self.imag)
        length = step / (2 if both_legs else 1) if self.imag else 1j * step
        schedule = Schedule(terms, length, steps, OPTIMISED if fast else ORDERS[settings.order])
        return _run_schedule(start, schedule, pace, settings, both_legs)

    def layer(self, parity: int, span: float) -> Iterator[Stage]:
        """Evolve the even (0) or the odd (1) bonds alone by `span`, leaving the clock as it is."""
        terms, settings = self.terms, self.settings
        assert isinstance(terms, BondTerms)
        schedule = Schedule(terms, span if self.imag else 1j * span, 0, one_layer(parity))
        start = self.ready(terms, settings)
        return _run_schedule(start, schedule, Pace(0.0, settings.eps), settings, False)
