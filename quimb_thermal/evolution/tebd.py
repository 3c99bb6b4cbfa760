"""The integrator for nearest neighbours, which is also a subclass of quimb's TEBD."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import quimb.tensor as qtn

from ..engine.foreign import ForeignChain
from ..models.terms import Terms, terms_of
from ..support import checks
from .evolver import Stage
from .front import MpsEvolver
from .layers import run_schedule
from .progress import Progress
from .settings import METTS, Settings
from .steps import steps_over, threshold
from .trotter import OneLayer, Schedule


class TEBD(MpsEvolver, qtn.TEBD):
    """quimb's TEBD on compiled sweeps, with the truncation rule of Binder and Barthel.

    It also runs backwards, lands exactly on each time, and keeps the norm that imaginary time
    would lose. numpy data is evolved in double precision and in the charge blocks that `p0` and `H`
    share. Other autoray backends go through quimb's splitting.

    Parameters
    ----------
    p0 : quimb.tensor.MatrixProductState
        The initial state, in any gauge. It is not changed.
    H : quimb.tensor.LocalHam1D or array
        An open nearest-neighbour Hamiltonian, or the term of every bond.
    dt, tol : float, optional
        The largest step, or quimb's target for the Trotter error. Without either, the step follows
        the size of the terms.
    t0 : float
        The initial time.
    split_opts : dict, optional
        quimb's options for each split. Any other than ``max_bond`` selects quimb's slow splitting,
        whose cutoff then replaces the default `eps`.
    progbar : bool, optional
        By default a bar appears on long work.
    imag : bool
        Evolve by ``exp(-tH)``, and keep the state normalised.
    **evolution
        ``eps`` (default 1e-10), ``max_bond``, ``order``, ``on_step``, ``cost_model`` and
        ``max_memory``, as for `purify`.

    Attributes
    ----------
    pt : quimb.tensor.MatrixProductState
        A copy of the state at the time `t`.
    log_norm : float
        ln of the norm that the state would have without normalisation.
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
        super().__init__(p0, H, t0, METTS.updated(dt=dt, progbar=progbar, **evolution), imag)
        self.tol, self.split_opts, self.cyclic = tol, dict(split_opts or {}), False
        self._eps_given, self._err = evolution.get("eps") is not None, 0.0
        self._settings_for(self.t + 1, None, None, None)

    _pt = MpsEvolver.pt

    @property
    def _ham_norm(self) -> float:
        return float(np.linalg.norm(terms_of(self.H).bonds, axis=(1, 2)).mean())

    def stages(
        self, start: Progress, t: float, terms: Terms, settings: Settings
    ) -> Iterator[Stage]:
        """Apply the Trotter layers from `start` to the time `t`."""
        steps = steps_over(t - start.t, terms, settings)
        step = (t - start.t) / steps
        eps = threshold(step, max(abs(t), abs(t - start.t)), terms, settings)
        settings = settings if eps == settings.eps else replace(settings, eps=eps)
        schedule = Schedule(terms, step if self.imag else 1j * step, steps, settings.order)
        return run_schedule(start, schedule, step, settings, self.both_legs)

    def _settings_for(
        self, T: float, dt: float | None, tol: float | None, order: int | None
    ) -> Settings:
        """Merge one call's arguments with the attributes, which quimb lets users change."""
        if dt is None and not tol:
            dt, tol = self.dt, self.tol
        if dt and tol:
            raise ValueError(f"Give dt or tol, not both: they are {dt!r} and {tol!r}.")
        options = dict(self.split_opts)
        settings = self.settings.updated(dt=dt, order=order, max_bond=options.pop("max_bond", None))
        if tol and self.t != T and self._ham_norm:
            step = self.choose_time_step(
                checks.positive("tol", tol), abs(T - self.t), settings.order
            )
            settings = settings.updated(dt=step)
        state = self.settled.state
        if options != getattr(state, "split_opts", {}):
            state = ForeignChain(tuple(self.arrays()), options)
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
        T, span = checks.real("T", T), abs(checks.real("T", T) - self.t)
        settings = self._settings_for(T, dt, tol, order)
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
        dt = self._settings_for(self.t + distance, dt, tol, order).dt
        yield from self.states_at(times, progbar, dt=dt, order=order)

    def step(
        self, order: int | None = None, dt: float | None = None, progbar: Any = None, **_: Any
    ) -> None:
        """Take one step.

        Parameters
        ----------
        order : {2, 4}, optional
            By default the constructor's.
        dt : float, optional
            By default the constructor's. A negative one goes backwards.
        progbar : optional
            Ignored.
        """
        dt = self._default_step() if dt is None else checks.real("dt", dt)
        if dt:
            # The margin keeps the rounding of t + dt from making two steps of it.
            self.update_to(self.t + dt, dt=1.5 * abs(dt), order=order, progbar=False)

    def _default_step(self) -> float:
        return self.settings.updated(dt=self.dt).largest_step(self.present_terms().scale or 1.0)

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
            By default the constructor's.
        queue : bool
            Ignored: no layer is ever held back.
        """
        if direction not in ("right", "left"):
            raise ValueError(f"direction must be 'right' or 'left', not {direction!r}.")
        span = checks.real("dt_frac", dt_frac) * (self._default_step() if dt is None else dt)
        terms, settings = self.present_terms(), self._settings_for(self.t, None, None, None)
        self.restart()
        layer = OneLayer(terms, span if self.imag else 1j * span, int(direction == "left"))
        stages = run_schedule(self.ready(terms), layer, 0.0, settings, both_legs=False)
        self.follow(stages, self.t, settings.updated(progbar=False))
