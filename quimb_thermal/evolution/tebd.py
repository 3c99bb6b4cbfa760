"""The integrator for nearest neighbours, which is also a subclass of quimb's TEBD."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import quimb.tensor as qtn

from ..engine import Backend, QuimbMps
from ..models.terms import Terms
from ..support import checks
from .evolver import Stage
from .layers import run_schedule
from .progress import Progress
from .settings import METTS, PURE_COOLING, Settings
from .steps import pace_of, steps_over
from .stepwise import Stepwise, bond_terms_of, changes_gates
from .trotter import OPTIMISED, STAGES, OneLayer, Schedule, exponentiate


def _with_order(settings: Settings, order: int | None) -> Settings:
    """Apply `order`, which here may also be 1."""
    if order is None:
        return settings
    if checks.integer("order", order, 1) not in (1, *STAGES):
        raise ValueError(f"order must be 2 or 4, or 1 for plain Trotter steps, not {order}.")
    return replace(settings, order=int(order), chosen=settings.chosen | {"order"})


def _cap(max_bond: Any) -> Any:
    """Translate quimb's -1, which means no cap."""
    return None if isinstance(max_bond, int | np.integer) and max_bond == -1 else max_bond


class TEBD(Stepwise):
    """quimb's TEBD on compiled sweeps, with the truncation rule of Binder and Barthel.

    It also runs backwards, lands exactly on each time, and keeps the norm that imaginary time
    would lose. numpy data is evolved in double precision and in the charge blocks that `p0` and `H`
    share. Other arrays, and ``backend=``, go through quimb's own sweeps. A subclass's ``step``,
    ``sweep`` or ``_get_gate_from_ham``, and a non-Hermitian `H`, are followed layer by layer.

    Parameters
    ----------
    p0 : quimb.tensor.MatrixProductState
        The initial state, in any gauge. It is not changed.
    H : quimb.tensor.LocalHam1D or array
        An open nearest-neighbour Hamiltonian, or the term of every bond.
    dt : float, optional
        The largest step. Without it or `tol`, the step follows the size of the terms.
    tol : float, optional
        In its place, quimb's target for the Trotter error.
    t0 : float
        The initial time.
    split_opts : dict, optional
        quimb's options for each split. Any other than ``max_bond`` and ``renorm`` selects quimb's
        slow splitting, whose cutoff then replaces the default `eps`.
    progbar : bool, optional
        By default a bar appears on long work.
    imag : bool
        Evolve by ``exp(-tH)``, and keep the state normalised.
    **evolution
        ``eps``, ``max_bond``, ``order``, ``on_step``, ``cost_model``, ``max_memory`` and
        ``backend``, as for `purify`. ``order`` may also be 1. ``eps`` defaults to 1e-10; or to
        1e-13 in imaginary time, if nothing else sets the accuracy.

    Attributes
    ----------
    pt : quimb.tensor.MatrixProductState
        A copy of the state at the time `t`. In real time its norm shows what truncation took.
    log_norm : float
        ln of the norm that the state would have without normalisation or truncation.
    discarded_weight, cost : float
        The sum of all dropped Schmidt weights, and the integral of the cost model.

    Examples
    --------
    >>> import quimb.tensor as qtn, quimb_thermal as qth
    >>> tebd = qth.TEBD(qtn.MPS_neel_state(16), qth.xxz(16), eps=1e-10)
    >>> tebd.update_to(1.0)
    >>> tebd.update_to(0.0)
    >>> round(float(abs(tebd.pt.H @ qtn.MPS_neel_state(16))), 5)
    1.0
    """

    def __init__(
        self,
        p0: qtn.MatrixProductState,
        H: Any,
        dt: float | None = None,
        tol: float | None = None,
        t0: float = 0.0,
        split_opts: dict[str, Any] | None = None,
        progbar: bool | None = None,
        imag: bool = False,
        **evolution: Any,
    ) -> None:
        order, max_bond = evolution.pop("order", None), _cap(evolution.pop("max_bond", None))
        if evolution.get("integrator") == "tdvp":
            raise ValueError("TEBD cannot take integrator='tdvp'. Use the class TDVP.")
        base = PURE_COOLING if imag and not (dt or tol or order or split_opts) else METTS
        settings = base.updated(dt=dt, progbar=progbar, max_bond=max_bond, **evolution)
        super().__init__(p0, H, t0, _with_order(settings, order), imag)
        self.tol, self.split_opts, self.cyclic = tol, dict(split_opts or {}), False
        self._eps_given, self._err = evolution.get("eps") is not None, 0.0
        self._last_dt, self._dt_outranks = self.dt, [self.dt]
        self.settings_for(self.t + 1, None, None, None)

    @property
    def _dt(self) -> float | None:
        """The step that the last call was given or chose, as in quimb."""
        return self._last_dt

    @_dt.setter
    def _dt(self, dt: float) -> None:
        # `step` takes this one for as long as the attribute `dt` stays what it is now.
        self._last_dt, self._dt_outranks = dt, [self.dt]

    def default_step(self) -> float:
        """Return the step that `step` and `sweep` take unless they are given one."""
        if self._last_dt and self.dt in self._dt_outranks:
            return self._last_dt
        return self.settings.updated(dt=self.dt).largest_step(self.present_terms().scale or 1.0)

    def _remember(self, settings: Settings, tol: float | None) -> None:
        """Set `_dt`. A call's own `dt` does not outlast it where the constructor has one."""
        lasts = settings.dt and (tol or not self.dt or settings.dt == self.default_step())
        self._last_dt = settings.largest_step(self.terms.scale or 1.0)
        self._dt_outranks = [self.dt] if lasts else []

    def _is_stepwise(self) -> bool:
        """Tell whether the compiled schedule would pass over something that the user supplied."""
        self.present_terms()
        replaced = (
            getattr(getattr(self, name), "__func__", None) is not own for name, own in _HOOKS
        )
        return any(replaced) or changes_gates(self.H) or not self.hermitian or bool(self.queued)

    def stages(
        self, start: Progress, t: float, terms: Terms, settings: Settings
    ) -> Iterator[Stage]:
        """Apply the Trotter layers from `start` to the time `t`."""
        steps = steps_over(t - start.t, terms, settings)
        step = (t - start.t) / steps
        pace = pace_of(t - start.t, terms, settings, t)._replace(step=step)
        fast = settings.route == "fast"
        # Cooling ρ to GρG† goes twice as far for each split. The paper cools from one side.
        both_legs = self.both_legs and (fast or not self.imag)
        length = step / (2 if both_legs else 1) if self.imag else 1j * step
        order = OPTIMISED if fast else settings.order
        schedule = Schedule(bond_terms_of(terms), length, steps, order)
        return run_schedule(start, schedule, pace, settings, both_legs)

    def settings_for(
        self, T: float, dt: float | None, tol: float | None, order: int | None
    ) -> Settings:
        """Merge one call's arguments with the attributes, which quimb lets users change."""
        if dt is None and not tol:
            dt, tol = self.dt, self.tol
        if dt and tol:
            raise ValueError(f"Give dt or tol, not both: they are {dt!r} and {tol!r}.")
        options = dict(self.split_opts)
        self.renormalises = bool(options.pop("renorm", None))
        if "cutoff_mode" in options:
            options.setdefault("cutoff", 1e-10)  # quimb's default
        settings = self.settings.updated(dt=dt, max_bond=_cap(options.pop("max_bond", None)))
        settings = _with_order(settings, order)
        if tol and self.t != T and self._ham_norm:
            step = self.choose_time_step(
                checks.positive("tol", tol), abs(T - self.t), settings.order
            )
            settings = settings.updated(dt=step)
        self.take_edits()
        state = self.settled.state
        if options != getattr(state, "split_opts", {}):
            backend = getattr(state, "backend", None) or Backend.of("numpy")
            state = replace(QuimbMps.of(state.arrays(), backend), split_opts=options)
            self.settled = self.latest = self.settled._replace(state=state)
        return (
            settings.updated(eps=0.0) if "cutoff" in options and not self._eps_given else settings
        )

    def update_to(
        self,
        T: float,
        dt: float | None = None,
        tol: float | None = None,
        order: int | None = None,
        progbar: bool | None = None,
    ) -> None:
        """Evolve to a later or an earlier time.

        If the call is interrupted, `pt` and `t` stay as they were, and the same call goes on from
        where it stopped.

        Parameters
        ----------
        T : float
            The time to reach.
        dt, tol, order, progbar : optional
            Replace the constructor's values, for this call.
        """
        T = checks.real("T", T)
        if self._is_stepwise():
            super().update_to(T, dt, tol, order, progbar)
            return
        settings = self.settings_for(T, dt, tol, order)
        self._remember(settings, tol)
        self._evolve(T, settings, progbar)

    def _evolve(self, T: float, settings: Settings, progbar: bool | None) -> None:
        span = abs(T - self.t)
        terms = self.run_to(T, settings, progbar)
        if span:
            step = span / steps_over(span, terms, settings)
            self._err += self._ham_norm * span * step**settings.order

    def at_times(
        self,
        ts: Any,
        dt: float | None = None,
        tol: float | None = None,
        order: int | None = None,
        progbar: bool | None = None,
    ) -> Iterator[qtn.MatrixProductState]:
        """Yield the state at each of some times, in ascending order as quimb does.

        Parameters
        ----------
        ts : sequence of float
            The times.
        dt, tol, order, progbar : optional
            As for `update_to`; `tol` is for the whole evolution.

        Yields
        ------
        quimb.tensor.MatrixProductState
        """
        times = np.sort(checks.reals("ts", list(ts)))
        distance = abs(times[0] - self.t) + np.ptp(times)
        settings = self.settings_for(self.t + distance, dt, tol, order)
        self._remember(settings, tol)
        yield from self.states_at(times, progbar, dt=settings.dt, order=order)

    def step(
        self,
        order: int | None = None,
        dt: float | None = None,
        progbar: Any = None,
        **_: Any,
    ) -> None:
        """Take one step.

        Parameters
        ----------
        order : {1, 2, 4}, optional
            By default the constructor's.
        dt : float, optional
            By default the step that `tol` last chose, or the constructor's, or the last call's. A
            negative one goes backwards.
        progbar : optional
            Ignored.
        """
        if self._is_stepwise():
            super().step(order, dt, progbar, **_)
        elif dt := self.default_step() if dt is None else checks.real("dt", dt):
            # The margin keeps the rounding of t + dt from making two steps of it.
            settings = self.settings_for(self.t + dt, 1.5 * abs(dt), None, order)
            self._evolve(self.t + dt, settings, False)

    def sweep(
        self, direction: str, dt_frac: float, dt: float | None = None, queue: bool = False
    ) -> None:
        """Apply one layer of gates at once, leaving `t` as it is.

        Parameters
        ----------
        direction : {"right", "left"}
            The even or the odd bonds.
        dt_frac : float
            The layer's share of a step.
        dt : float, optional
            By default as in `step`.
        queue : bool
            Hold the layer back to merge it with the next, where layers go one by one as in quimb.
            Otherwise it is ignored.
        """
        if direction not in ("right", "left"):
            raise ValueError(f"direction must be 'right' or 'left', not {direction!r}.")
        dt_frac = checks.real("dt_frac", dt_frac)
        if self._is_stepwise():
            super().sweep(direction, dt_frac, dt, queue)
            return
        span, parity = (
            dt_frac * (self.default_step() if dt is None else dt),
            int(direction == "left"),
        )
        terms, settings = self.present_terms(), self.settings_for(self.t, None, None, None)
        gates = exponentiate(
            bond_terms_of(terms), span if self.imag else 1j * span, ((parity, 1.0),)
        )
        self.restart()
        self.apply_layer(
            self.ready(terms, settings), OneLayer(gates, parity), settings.eps, settings
        )


# The methods through which quimb's `update_to` goes, and which users replace to change it.
_HOOKS = [
    (name, getattr(TEBD, name))
    for name in ("step", "sweep", "_get_gate_from_ham", "_compute_sweep_dt_tol")
]
