"""The public `TDVP`, which evolves a user's quimb MPS by `tdvp_steps.TdvpEvolver`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..engine import FiniteMps
from ..models.terms import operator_terms
from ..support import checks
from ..support.quimb import qtn
from .front import Front, Run, hamiltonian_for, states_at
from .settings import METTS, PURE_COOLING, Settings
from .tdvp_steps import TdvpEvolver


class TDVP(Front):
    """Evolve a quimb MPS under any Hamiltonian, with the methods of `TEBD`.

    Each step first widens the bonds by the directions that H opens, however far its terms reach.
    It is as long as that leaves an error of about √eps, and no longer than `dt`. So `eps` sets the
    whole accuracy, and steps start short and grow.

    Parameters
    ----------
    p0 : quimb.tensor.MatrixProductState
        The initial state, in any gauge. It is not changed.
    H : Hamiltonian, built-in model or quimb Hamiltonian
        Of any range, on any sites.
    dt : float, optional
        The largest step. By default it follows the size of the terms.
    t0 : float
        The initial time.
    progbar : bool, optional
        By default a bar appears on long work.
    imag : bool
        Evolve by ``exp(-tH)``, and keep the state normalised.
    **evolution
        ``eps``, ``max_bond``, ``on_step``, ``cost_model`` and ``max_memory``, as for `purify`.
        ``eps`` defaults to 1e-9, or to 1e-12 in imaginary time.

    Attributes
    ----------
    pt, t, log_norm, discarded_weight, cost
        As for `TEBD`.

    Examples
    --------
    >>> import quimb.tensor as qtn, quimb_thermal as qth
    >>> tdvp = qth.TDVP(qtn.MPS_neel_state(8), qth.xxz(qth.Lattice("chain", 8, cyclic=True)))
    >>> tdvp.update_to(1.0)
    >>> tdvp.update_to(0.0)
    >>> round(float(abs(tdvp.pt.H @ qtn.MPS_neel_state(8))), 5)
    1.0
    """

    def __init__(
        self,
        p0: qtn.MatrixProductState,
        H: Any,
        dt: float | None = None,
        *,
        t0: float = 0.0,
        progbar: bool | None = None,
        imag: bool = False,
        **evolution: Any,
    ) -> None:
        for name in evolution.keys() & {"tol", "split_opts", "order"}:
            raise TypeError(f"TDVP takes no {name}=. Set its accuracy with eps= and max_bond=.")
        if (name := evolution.pop("integrator", None)) in ("tebd", "paper"):
            raise ValueError(f"TDVP cannot take integrator={name!r}. Use the class TEBD.")
        base = PURE_COOLING if imag else METTS
        settings = base.updated(dt=dt, progbar=progbar, integrator="tdvp", **evolution)
        self.H, self.settings = hamiltonian_for(p0, H), settings
        self._qth_run = Run(p0, operator_terms(self.H), t0, settings, imag)
        self.L, self.t0, self.dt, self.progbar = p0.L, self.t, settings.dt, settings.progbar
        settings.suited(self._qth_run.terms, imag)
        if not isinstance(self._qth_run.progress.state, FiniteMps):
            raise TypeError("TDVP needs a state of numpy arrays. Convert p0 with apply_to_arrays.")

    def _settings_for(self, dt: float | None) -> Settings:
        settings = self.settings.updated(dt=self.dt if dt is None else dt)
        return settings.suited(self._qth_run.under(operator_terms(self.H)), self.imag)

    def update_to(self, T: float, dt: float | None = None, progbar: bool | None = None) -> None:
        """Evolve to a later or an earlier time.

        If the call is interrupted, `pt` and `t` stay as they were, and the same call goes on from
        where it stopped.

        Parameters
        ----------
        T : float
            The time to reach.
        dt, progbar : optional
            Replace the constructor's values, for this call.
        """
        T, shown = checks.real("T", T), self.progbar if progbar is None else progbar
        self._qth_run.advance(TdvpEvolver, T, self._settings_for(dt).updated(progbar=shown))

    def at_times(
        self, ts: Any, dt: float | None = None, progbar: bool | None = None
    ) -> Iterator[qtn.MatrixProductState]:
        """Yield the state at each of some times, in ascending order.

        Parameters
        ----------
        ts : sequence of float
            The times.
        dt, progbar : optional
            As for `update_to`.

        Yields
        ------
        quimb.tensor.MatrixProductState
        """
        yield from states_at(self, np.sort(checks.reals("ts", list(ts))), progbar, dt=dt)

    def step(self, dt: float | None = None) -> None:
        """Evolve by `dt`, in as many steps as the accuracy needs.

        Parameters
        ----------
        dt : float, optional
            By default the largest step. A negative one goes backwards.
        """
        if dt is None:
            dt = self._settings_for(None).largest_step(self._qth_run.terms.scale or 1.0)
        self.update_to(self.t + checks.real("dt", dt), progbar=False)
