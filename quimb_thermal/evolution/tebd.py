"""The public `TEBD`, a subclass of quimb's.

It hands whole evolutions to `layers.GateEvolver`. That would pass over a method that a user has
replaced (a *hook*), and needs a Hermitian H. So such runs keep quimb's order of calls, in quimb's
own code: `update_to` → `step` → `sweep` → `_get_gate_from_ham`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import copysign
from typing import Any

import numpy as np

from ..engine import Backend, QuimbMps, Rule, hooked_sweep
from ..models.terms import Terms
from ..support import checks
from ..support.machine import progress_bar
from ..support.quimb import qtn
from .evolver import Stage
from .front import Front, Run, hamiltonian_for, states_at
from .layers import GateEvolver, check_layer_memory
from .settings import METTS, PURE_COOLING, Settings
from .steps import pace_of, steps_over
from .trotter import ORDERS
from .user_gates import changes_gates, checked_gate, gate_of, gate_terms, mean_norm


def _with_order(settings: Settings, order: int | None) -> Settings:
    """Apply `order`, which here may also be 1."""
    if order is None:
        return settings
    if checks.integer("order", order, 1) not in ORDERS:
        raise ValueError(f"order must be 2 or 4, or 1 for plain Trotter steps, not {order}.")
    return replace(settings, order=int(order), chosen=settings.chosen | {"order"})


def _cap(max_bond: Any) -> Any:
    """Translate quimb's -1, which means no cap."""
    return None if isinstance(max_bond, int | np.integer) and max_bond == -1 else max_bond


class TEBD(Front, qtn.TEBD):
    """quimb's TEBD on compiled sweeps, with the truncation rule of Binder and Barthel.

    It also runs backwards, lands exactly on each time, and keeps the norm that imaginary time
    would lose. numpy data is evolved in double precision and in the charge blocks that `p0` and `H`
    share. Other arrays, and ``backend=``, go through quimb's own sweeps. So do a subclass's
    ``step``, ``sweep`` or ``_get_gate_from_ham``, and a non-Hermitian `H`.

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
        self.settings, self.H = _with_order(settings, order), hamiltonian_for(p0, H)
        self._qth_run = Run(p0, gate_terms(self.H)[0], t0, settings, imag)
        self.L, self.t0, self.dt, self.progbar = p0.L, self.t, settings.dt, settings.progbar
        self.tol, self.split_opts, self.cyclic = tol, dict(split_opts or {}), False
        self._eps_given, self._err = evolution.get("eps") is not None, 0.0
        # `step` prefers `_last_dt` to the attribute `dt` while that is in this list of one or none.
        self._last_dt, self._dt_outranks = self.dt, [self.dt]
        # As in quimb, the direction and the share of a step of a layer that is held back.
        self._queued_sweep: list[Any] | None = None
        self._in_call = False
        self._settings_for(self.t + 1, None, None, None)

    @property
    def _ham_norm(self) -> float:
        return mean_norm(self.H)

    @property
    def _dt(self) -> Any:
        """The step that the last call was given or chose, as in quimb."""
        return self._last_dt

    @_dt.setter
    def _dt(self, dt: float) -> None:
        self._last_dt, self._dt_outranks = dt, [self.dt]

    def _default_step(self) -> float:
        """Return the step that `step` and `sweep` take unless they are given one."""
        if self._last_dt and self.dt in self._dt_outranks:
            return self._last_dt
        return self.settings.updated(dt=self.dt).largest_step(self._checked_terms().scale or 1.0)

    def _remember(self, settings: Settings, tol: float | None) -> None:
        """Set `_dt` to a call's step, and note whether `step` should go on with it.

        It should if `tol` chose it, or if the constructor was given no `dt`.
        """
        lasts = settings.dt and (tol or not self.dt or settings.dt == self._default_step())
        self._last_dt = settings.largest_step(self._qth_run.terms.scale or 1.0)
        self._dt_outranks = [self.dt] if lasts else []

    def _checked_terms(self) -> Terms:
        """Check `H` and `_pt`, which users may have replaced or edited."""
        terms, self._hermitian = gate_terms(self.H)
        return self._qth_run.under(terms)

    def _is_hooked(self) -> bool:
        """Tell whether `GateEvolver` would pass over something that the user supplied."""
        self._checked_terms()
        replaced = any(
            getattr(getattr(self, name), "__func__", None) is not original
            for name, original in _HOOKS
        )
        return replaced or changes_gates(self.H) or not self._hermitian or bool(self._queued_sweep)

    def _get_gate_from_ham(self, dt_frac: float, sites: tuple[int, int]) -> Any:
        factor = -(1.0 if self.imag else 1j) * (self._dt or self._default_step()) * dt_frac
        return gate_of(self.H, sites, factor, self._qth_run.terms.d)

    def _compute_sweep_dt_tol(
        self, T: float, dt: float | None, tol: float | None, order: int | None
    ) -> float:
        scale = self._checked_terms().scale or 1.0
        self._dt = step = self._settings_for(T, dt, tol, order).largest_step(scale)
        return step

    def _settings_for(
        self, T: float, dt: float | None, tol: float | None, order: int | None
    ) -> Settings:
        """Merge one call's arguments with the attributes, which quimb lets users change."""
        if dt is None and not tol:
            dt, tol = self.dt, self.tol
        if dt and tol:
            raise ValueError(f"Give dt or tol, not both: they are {dt!r} and {tol!r}.")
        options = dict(self.split_opts)
        self._qth_run.renormalises = bool(options.pop("renorm", None))
        if "cutoff_mode" in options:
            options.setdefault("cutoff", 1e-10)  # quimb's default
        settings = self.settings.updated(dt=dt, max_bond=_cap(options.pop("max_bond", None)))
        settings = _with_order(settings, order)
        if tol and self.t != T and self._ham_norm:
            step = self.choose_time_step(
                checks.positive("tol", tol), abs(T - self.t), settings.order
            )
            settings = settings.updated(dt=step)
        state = self._qth_run.edited().state
        if options != getattr(state, "split_opts", {}):
            backend = getattr(state, "backend", None) or Backend.of("numpy")
            state = replace(QuimbMps.of(state.arrays(), backend), split_opts=options)
            self._qth_run.progress = self._qth_run.progress._replace(state=state)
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
        T, shown = checks.real("T", T), self.progbar if progbar is None else progbar
        hooked, settings = self._is_hooked(), self._settings_for(T, dt, tol, order)
        if not hooked:
            self._remember(settings, tol)
            self._evolve(T, settings.updated(progbar=shown))
            return
        # quimb's loop of whole steps and a shorter last one, which here may also run backwards.
        self._compute_sweep_dt_tol(T, dt, tol, settings.order)
        begun, sign = self.t, copysign(1.0, T - self.t)
        options: dict[str, Any] = {"order": settings.order, "progbar": None}
        with (
            self._as_one_call(T - begun, settings),
            progress_bar(shown, abs(T - begun), "time") as bar,
        ):
            while sign * self.t < sign * T - self._dt:
                self.step(**options, dt=None if sign > 0 else -self._dt, queue=True)
                bar.update(abs(self.t - begun) - bar.n)
            self.step(**options, dt=T - self.t, queue=False)
            self.t = T

    def _evolve(self, T: float, settings: Settings) -> None:
        """Go to `T` without hooks, and add to quimb's estimate of the Trotter error."""
        span = abs(T - self.t)
        self._qth_run.advance(GateEvolver, T, settings)
        if span:
            step = span / steps_over(span, self._qth_run.terms, settings)
            self._err += self._ham_norm * span * step**settings.order

    @contextmanager
    def _as_one_call(self, span: float, settings: Settings) -> Iterator[None]:
        """Check and warn once for all the steps within, and undo them if they are interrupted."""
        if self._in_call:
            yield
            return
        with self._qth_run.checked(span, settings):
            before, self._in_call = (self._qth_run.progress, self._queued_sweep, self._err), True
            try:
                yield
            except BaseException:
                progress, self._queued_sweep, self._err = before
                self._qth_run.settle(progress)
                raise
            finally:
                self._in_call = False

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
        settings = self._settings_for(self.t + distance, dt, tol, order)
        self._remember(settings, tol)
        yield from states_at(self, times, progbar, dt=settings.dt, order=order)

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
        hooked = self._is_hooked()
        span = self._default_step() if dt is None else checks.real("dt", dt)
        if not hooked:
            if span:  # The margin keeps the rounding of t + dt from making two steps of it.
                settings = self._settings_for(self.t + span, 1.5 * abs(span), None, order)
                self._evolve(self.t + span, settings.updated(progbar=False))
            return
        self._dt, run, err = self._default_step(), self._qth_run, self._err
        settings = self._settings_for(self.t, abs(span) or None, None, order)
        with self._as_one_call(span, settings):
            super().step(settings.order, dt, None, **_)
            self._err = err + abs(self._err - err)  # a step backwards has an error too
            sizes = self.bond_sizes()
            cost = self.cost + abs(span) * float(settings.cost_model(sizes).sum())
            run.progress = run.progress._replace(cost=cost)
            if settings.on_step:
                settings.on_step(self.t, sizes, self.discarded_weight, cost)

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
            Hold the layer back to merge it with the next, where quimb's `sweep` runs the hooks.
            Otherwise it is ignored.
        """
        if direction not in ("right", "left"):
            raise ValueError(f"direction must be 'right' or 'left', not {direction!r}.")
        dt_frac = checks.real("dt_frac", dt_frac)
        if self._queued_sweep and not queue:  # the hooks of this layer must see the held one done
            (held_direction, held_share), self._queued_sweep = self._queued_sweep, None
            self.sweep(held_direction, held_share, queue=False)
        hooked, step, run = self._is_hooked(), self._default_step(), self._qth_run
        settings = self._settings_for(self.t, step if hooked else None, None, None)
        evolver = GateEvolver(run.progress, run.terms, settings.updated(progbar=False), self.imag)
        if hooked:
            self._dt, dt_frac = step, dt_frac * (1.0 if dt is None else dt / step)
            stages = self._sweep_by_quimb(direction, dt_frac, queue, settings)
        else:
            stages = evolver.layer(int(direction == "left"), dt_frac * (step if dt is None else dt))
        run.settle(evolver.follow(stages, self.t, evolver.settings))

    def _sweep_by_quimb(
        self, direction: str, dt_frac: float, queue: bool, settings: Settings
    ) -> Iterator[Stage]:
        """Run quimb's `sweep`, with the paper's truncation and the gates that `self` gives it."""
        run, start, held, gates = self._qth_run, self._qth_run.progress, self._queued_sweep, []
        rule = Rule.of(pace_of(self._dt, run.terms, settings, self.t).eps, settings.max_bond)
        check_layer_memory(start.state, settings)

        def gate(share: float, sites: tuple[int, int]) -> np.ndarray:
            gates.append(checked_gate(self._get_gate_from_ham(share, sites), sites, run.terms.d))
            return gates[-1]

        swept = hooked_sweep(start.state, rule, gate, direction, dt_frac, queue, held)
        if run.edited().state is not start.state:
            # A hook has changed `_pt`, if only its gauge by a measurement. The gates act on that.
            state = run.progress.state
            swept = hooked_sweep(
                state, rule, lambda *_: gates.pop(0), direction, dt_frac, queue, held
            )
        state, totals, self._queued_sweep = swept
        yield Stage(run.progress.after(state, *totals), self.t, ends_step=False)


# The methods through which quimb's `update_to` goes, and which users replace to change it.
_HOOKS = [
    (name, getattr(TEBD, name))
    for name in ("step", "sweep", "_get_gate_from_ham", "_compute_sweep_dt_tol")
]
