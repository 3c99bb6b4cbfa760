"""The time evolution that drives both methods."""

from collections.abc import Iterator
from contextlib import nullcontext
from math import exp, log
from typing import Any

import numpy as np
import quimb.tensor as qtn

from . import checks, convert
from .driver import advance
from .engine.chain import Chain
from .engine.foreign import ForeignChain
from .engine.trotter import OneLayer, Schedule
from .evolution import METTS, Progress, Settings, warn_if_capped
from .interruption import poll
from .machine import one_blas_thread, progress_bar
from .models.terms import Terms, terms_of


class TEBD(qtn.TEBD):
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
        if not isinstance(p0, qtn.MatrixProductState):
            raise TypeError(f"p0 must be a quimb MatrixProductState, not {type(p0).__name__}.")
        if hasattr(H, "shape") and not isinstance(H, qtn.TensorNetwork):
            H = qtn.LocalHam1D(p0.L, H2=H)
        terms = terms_of(H)
        self.split_opts = dict(split_opts or {})
        self._eps_given = evolution.get("eps") is not None
        self._names = {"site_ind_id": p0.site_ind_id, "site_tag_id": p0.site_tag_id}
        self._tags = [p0[i].tags.copy() for i in range(p0.L)] if p0.num_tensors == p0.L else []
        arrays, log_factor = convert.site_arrays(p0, "p0", terms.L, terms.d)
        state: Chain | ForeignChain | None
        if all(isinstance(array, np.ndarray) for array in arrays):
            state, log_norm = Chain.from_arrays([a[:, :, None] for a in arrays], terms.charges)
        else:
            state, log_norm = ForeignChain.from_arrays(arrays, {})
        if state is None:
            raise ValueError("p0 is the zero state, which cannot be evolved.")
        progress = Progress(state, checks.real("t0", t0), log_norm + log_factor)
        self._begin(progress, H, METTS.updated(dt=dt, progbar=progbar, **evolution), imag, False)
        self.tol = tol
        self._settings_for(self.t + 1, None, None, None)

    @classmethod
    def _resume(
        cls,
        progress: Progress,
        terms: Terms,
        settings: Settings,
        imag: bool = False,
        both_legs: bool = False,
    ) -> "TEBD":
        """Drive an engine state, possibly from the middle of an evolution, through `_evolve`."""
        self = cls.__new__(cls)
        self._begin(progress, terms, settings, imag, both_legs)
        return self

    def _begin(
        self, progress: Progress, H: Any, settings: Settings, imag: bool, both_legs: bool
    ) -> None:
        self._settled = self._latest = progress
        self._settings, self._both_legs = settings, both_legs
        self.H, self.L, self.cyclic, self.imag = H, H.L, False, imag
        self.t0, self.dt, self.progbar = progress.t, settings.dt, settings.progbar
        self._err, self._call = 0.0, ()

    @property
    def t(self) -> float:
        """The time of `pt`."""
        return self._settled.t

    @t.setter
    def t(self, value: float) -> None:
        self._settled = self._latest = self._settled._replace(t=checks.real("t", value))

    @property
    def log_norm(self) -> float:
        """ln of the norm that the state would have without normalisation."""
        return self._settled.log_norm

    @property
    def discarded_weight(self) -> float:
        """The sum of all dropped Schmidt weights."""
        return self._settled.discarded_weight

    @property
    def cost(self) -> float:
        """The integral of the cost model over bonds and time."""
        return self._settled.cost

    @property
    def pt(self) -> qtn.MatrixProductState:
        """A copy of the state at the time `t`."""
        arrays = self._arrays()
        log_norm = 0.0 if self.imag else self.log_norm
        representable = abs(log_norm) < 300
        arrays[0] = arrays[0] * (exp(log_norm) if representable else 1.0)
        mps = convert.to_mps(arrays, **self._names)
        mps.exponent = 0.0 if representable else log_norm / log(10)
        for i, tags in enumerate(self._tags):
            mps[i].modify(tags=tags)
        return mps

    _pt = pt

    @property
    def _ham_norm(self) -> float:
        return float(np.linalg.norm(terms_of(self.H).bonds, axis=(1, 2)).mean())

    def _arrays(self) -> list[Any]:
        state = self._settled.state
        if isinstance(state, ForeignChain):
            return [array * 1 for array in state.sites]
        return [array[:, :, 0] for array in state.arrays()]

    def bond_sizes(self) -> np.ndarray:
        """Return the L - 1 bond dimensions of `pt`."""
        return self._settled.state.bond_sizes()

    def _evolve(
        self, T: float, terms: Terms | None = None, settings: Settings | None = None
    ) -> None:
        """Go on to the time `T`, from wherever an interrupted call to the same time stopped."""
        terms, settings = terms or self.H, settings or self._settings
        span = T - self.t
        steps = settings.steps(span, 0.0 if settings.dt else terms.scale)
        if steps:
            step = span / steps
            schedule = Schedule(terms, step if self.imag else 1j * step, steps, settings.order)
            self._run(schedule, step, T, terms, settings)

    def _run(
        self, schedule: Schedule, step: float, T: float, terms: Terms, settings: Settings
    ) -> None:
        start = self._latest
        if not start.layer and isinstance(start.state, Chain):
            start = start._replace(state=start.state.conforming(terms))
        shown = settings.progbar is not False
        label = "imaginary time" if self.imag else "real time"
        bar: Any = (
            progress_bar(settings.progbar, schedule.length, label) if shown else nullcontext()
        )
        with bar, one_blas_thread():
            for progress in advance(start, schedule, step, settings, self._both_legs):
                self._latest = progress
                if shown:
                    bar.set_postfix_str(f"D={self._latest.state.bond_sizes().max()}", refresh=False)
                    bar.update(self._latest.layer - bar.n)
                poll()
                if settings.heartbeat:
                    settings.heartbeat()
        self._settled = self._latest = self._latest._replace(t=T, layer=0)

    def _settings_for(
        self, T: float, dt: float | None, tol: float | None, order: int | None
    ) -> Settings:
        """Merge one call's arguments with the attributes, which quimb lets users change."""
        if dt is None and not tol:
            dt, tol = self.dt, self.tol
        if dt and tol:
            raise ValueError(f"Give dt or tol, not both: they are {dt!r} and {tol!r}.")
        options = dict(self.split_opts)
        settings = self._settings.updated(
            dt=dt, order=order, max_bond=options.pop("max_bond", None)
        )
        if tol and self.t != T and self._ham_norm:
            step = self.choose_time_step(
                checks.positive("tol", tol), abs(T - self.t), settings.order
            )
            settings = settings.updated(dt=step)
        state = self._settled.state
        if options != getattr(state, "split_opts", {}):
            state = ForeignChain(tuple(self._arrays()), options)
            self._settled = self._latest = self._settled._replace(state=state)
        return (
            settings.updated(eps=0.0) if "cutoff" in options and not self._eps_given else settings
        )

    def _terms(self) -> Terms:
        terms, (_, d, _) = terms_of(self.H), self._settled.state.shape
        if (terms.L, terms.d) != (self.L, d):
            raise ValueError(
                f"H has L={terms.L} and d={terms.d}, but the state has L={self.L} and d={d}."
            )
        return terms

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
        T, terms = checks.real("T", T), self._terms()
        settings = self._settings_for(T, dt, tol, order)
        settings = settings.updated(progbar=self.progbar if progbar is None else progbar)
        call = (T, terms.fingerprint, self.imag, settings.attrs(terms.scale))
        if call != self._call:
            self._latest, self._call = self._settled, call  # type: ignore[assignment]
        before, span = self._settled, abs(T - self.t)
        settings.check_step(span, terms.scale)
        self._evolve(T, terms, settings)
        if span:
            step = span / settings.steps(span, terms.scale)
            self._err += self._ham_norm * span * step**settings.order
        lost = self._settled.capped_weight - before.capped_weight
        warn_if_capped(settings.max_bond, lost, self._settled.capped_from, "t")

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
        with progress_bar(self.progbar if progbar is None else progbar, len(times), "times") as bar:
            for t in times:
                self.update_to(t, dt=dt, order=order, progbar=False)
                bar.update()
                yield self.pt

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
        return self._settings.updated(dt=self.dt).largest_step(self._terms().scale or 1.0)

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
        terms, settings = self._terms(), self._settings_for(self.t, None, None, None)
        self._latest, self._call = self._settled, ()
        layer = OneLayer(terms, span if self.imag else 1j * span, int(direction == "left"))
        self._run(layer, 0.0, self.t, terms, settings.updated(progbar=False))

    def __repr__(self) -> str:
        return (
            f"<TEBD L={self.L}, {'imaginary' if self.imag else 'real'} time t={self.t:g}, "
            f"max bond {self.bond_sizes().max()}, discarded weight {self.discarded_weight:.1e}>"
        )
