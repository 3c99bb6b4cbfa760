"""The state behind a user's `TEBD` or `TDVP`: read from a quimb MPS, evolved, and shown as one.

Both show the attributes of `Front`. The work is done by the `Run` that each holds.

The engine's states are immutable, but quimb's users edit `_pt` in place. So they are lent an MPS,
whose fingerprint tells if they have changed it, and which is refilled after each evolution.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from math import exp, log
from typing import Any, Self

import numpy as np

from ..engine import Backend, FiniteMps, QuimbMps, State
from ..models import networks
from ..models.fingerprints import digest
from ..models.terms import Terms
from ..support import checks
from ..support.arrays import to_numpy
from ..support.machine import progress_bar
from ..support.quimb import qtn
from .evolver import Evolver
from .progress import Progress, warn_if_capped
from .settings import Settings
from .steps import check_steps, warn_if_single


def _fingerprint(mps: qtn.MatrixProductState) -> Any:
    return mps.exponent, [(t.inds, digest(to_numpy(t.data))) for t in mps]


class Run:
    """One user's state, as its `progress` under the latest `terms`, over all their calls."""

    # Whether real time makes up for the norm that truncation takes, and the weight so restored.
    renormalises, _restored = False, 0.0
    # The MPS that the user holds as `_pt`, and its fingerprint when it last was the state.
    _lent: Any = None
    _lent_as: Any = None
    _running = False
    # An interrupted call: its arguments, the progress at its start, and its evolver.
    _unfinished: tuple[Any, Any, Any] = None, None, None
    # The duration and the number of steps of all calls so far.
    _taken = 0.0, 0

    def __init__(
        self, p0: qtn.MatrixProductState, terms: Terms, t0: float, settings: Settings, imag: bool
    ) -> None:
        self.terms, self.backend, self.imag = terms, settings.backend, imag
        state, log_norm = self._read(p0, "p0")
        self.progress = Progress(state, checks.real("t0", t0), log_norm)

    def _read(self, mps: Any, name: str) -> tuple[State, float]:
        """Return a user's state and ln of its norm, and adopt its index names and tags."""
        arrays, log_factor = networks.site_arrays(mps, name, self.terms.sites)
        state: State | None
        arrays = [array[:, :, None] for array in arrays]
        if all(isinstance(array, np.ndarray) for array in arrays):
            state, log_norm = FiniteMps.from_arrays(arrays, self.terms.charges)
        else:
            state, log_norm = QuimbMps.of(arrays, Backend.like(arrays[0])).normalised()
        if state is None:
            raise ValueError(f"{name} is the zero state, which cannot be evolved.")
        self._names = {"site_ind_id": mps.site_ind_id, "site_tag_id": mps.site_tag_id}
        self._tags = [mps[i].tags.copy() for i in range(mps.L)]
        return QuimbMps.holding(state, self.backend), log_norm + log_factor

    @property
    def _shown_log_norm(self) -> float:
        """ln of the norm of `pt`. Each dropped weight w leaves 1 - w ≈ exp(-w) of its square."""
        lost = self.progress.discarded_weight - self._restored
        return 0.0 if self.imag else self.progress.log_norm - lost / 2

    def to_mps(self) -> qtn.MatrixProductState:
        """Return a copy of the state, with the user's index names and tags."""
        arrays = [array[:, :, 0] * 1 for array in self.edited().state.arrays()]
        log_norm = self._shown_log_norm
        representable = abs(log_norm) < 300
        arrays[0] = arrays[0] * (exp(log_norm) if representable else 1.0)
        mps = networks.to_mps(networks.unpadded(arrays, self.terms.sites), **self._names)
        mps.exponent = 0.0 if representable else log_norm / log(10)
        for i, tags in enumerate(self._tags):
            mps[i].modify(tags=tags)
        return mps

    def _lend(self, mps: qtn.MatrixProductState, log_norm: float) -> None:
        self._lent, self._lent_as, self._lent_log_norm = mps, _fingerprint(mps), log_norm

    def lent(self) -> qtn.MatrixProductState:
        """Return the MPS that follows the evolution, and whose edits count."""
        if self._lent is None:
            self._lend(self.to_mps(), self._shown_log_norm)
        return self._lent

    def adopt(self, mps: qtn.MatrixProductState) -> None:
        """Make `mps` the state. The factor by which it changes the norm goes to `log_norm`."""
        if self._running:
            raise RuntimeError(
                "_pt was changed in the middle of an evolution, where the change would be lost. "
                "Change it between calls, or in a subclass's step, and not in on_step."
            )
        before = self._shown_log_norm if self._lent is None else self._lent_log_norm
        state, log_norm = self._read(mps, "_pt")
        total = self.progress.log_norm + log_norm - before
        self.progress = self.progress._replace(state=state, log_norm=total)
        self._lend(mps, log_norm)

    def edited(self) -> Progress:
        """Return `progress`, with whatever the user has done to the lent MPS."""
        if self._lent is not None and _fingerprint(self._lent) != self._lent_as:
            self.adopt(self._lent)
        return self.progress

    def settle(self, progress: Progress) -> None:
        """Make the result of an evolution the state, also in the lent MPS."""
        if self.renormalises:
            self._restored += progress.discarded_weight - self.progress.discarded_weight
        self.progress, lent, self._lent = progress, self._lent, None
        if lent is not None:
            new = self.to_mps()
            lent.remove_all_tensors()
            lent.add_tensor_network(new, virtual=True, check_collisions=False)
            lent.exponent = new.exponent
            self._lend(lent, self._shown_log_norm)

    def under(self, terms: Terms) -> Terms:
        """Take up the present terms and `_pt`, which users may have replaced or edited."""
        self.edited()
        if not np.array_equal(terms.sites.dims, self.terms.sites.dims):
            raise ValueError(
                f"H has L={terms.L} and d={terms.d}, but the state has L={self.terms.L} and "
                f"d={self.terms.d}. Their sites must agree."
            )
        if terms.fingerprint != self.terms.fingerprint:  # else keep its spectra and gates
            self.terms = terms
        return self.terms

    @contextmanager
    def checked(self, span: float, settings: Settings) -> Iterator[None]:
        """Surround a user's call with the warnings of short steps and of a cap that binds."""
        before, taken = self.progress, check_steps(span, self.terms, settings, self._taken)
        if not settings.backend and isinstance(before.state, QuimbMps) and "eps" in settings.chosen:
            warn_if_single(before.state.backend, settings.eps or 1.0)
        yield
        end, self._taken = self.progress, taken
        lost = end.capped_weight - before.capped_weight
        warn_if_capped(settings.max_bond, lost, end.capped_from, "t")

    def advance(self, kind: type[Evolver], T: float, settings: Settings) -> None:
        """Go to the time `T` by an evolver of this `kind`, or go on if that was interrupted."""
        call = T, self.terms.fingerprint, self.imag, settings.attrs(self.terms.scale)
        last_call, start, evolver = self._unfinished
        if call != last_call or start is not self.progress:
            evolver = kind(self.progress, self.terms, settings, self.imag)
        with self.checked(T - self.progress.t, settings):
            self._unfinished, self._running = (call, self.progress, evolver), True
            try:
                evolver.advance(T, settings=settings)
                self.edited()  # refuses an edit that on_step has made
            finally:
                self._running = False
            self._unfinished = None, None, None
            self.settle(evolver.settled)


def hamiltonian_for(p0: Any, H: Any) -> Any:
    """Check the type of a start, and put an array on each of its bonds as quimb does."""
    if not isinstance(p0, qtn.MatrixProductState):
        raise TypeError(f"p0 must be a quimb MatrixProductState, not {type(p0).__name__}.")
    is_array = hasattr(H, "shape") and not isinstance(H, qtn.TensorNetwork)
    return qtn.LocalHam1D(p0.L, H2=H) if is_array else H


class Front:
    """The state, the clock and the totals of an evolution, under quimb's names."""

    # Each subclass makes its own. The prefix keeps it apart from the names in a user's subclass.
    _qth_run: Run

    @property
    def t(self) -> float:
        """The time of `pt`."""
        return self._qth_run.progress.t

    @t.setter
    def t(self, value: float) -> None:
        self._qth_run.progress = self._qth_run.progress._replace(t=checks.real("t", value))

    @property
    def imag(self) -> bool:
        """Whether the time is imaginary."""
        return self._qth_run.imag

    @imag.setter
    def imag(self, value: bool) -> None:
        if hasattr(self, "_qth_run"):  # a subclass may set it before the constructor does
            self._qth_run.imag = value

    @property
    def log_norm(self) -> float:
        """ln of the norm that the state would have without normalisation or truncation."""
        return self._qth_run.edited().log_norm

    @property
    def discarded_weight(self) -> float:
        """The sum of all dropped Schmidt weights."""
        return self._qth_run.progress.discarded_weight

    @property
    def cost(self) -> float:
        """The integral of the cost model over bonds and time."""
        return self._qth_run.progress.cost

    @property
    def pt(self) -> qtn.MatrixProductState:
        """A copy of the state at the time `t`."""
        return self._qth_run.to_mps()

    @property
    def _pt(self) -> qtn.MatrixProductState:
        """The state itself, as in quimb: it follows the evolution, and edits of it count."""
        return self._qth_run.lent()

    @_pt.setter
    def _pt(self, mps: qtn.MatrixProductState) -> None:
        if not isinstance(mps, qtn.MatrixProductState):
            raise TypeError(f"_pt must be a quimb MatrixProductState, not {type(mps).__name__}.")
        self._qth_run.adopt(mps)

    def bond_sizes(self) -> np.ndarray:
        """Return the L - 1 bond dimensions of `pt`."""
        return self._qth_run.edited().state.bond_sizes()

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _qth_run=copy(self._qth_run))
        return twin

    def __repr__(self) -> str:
        clock = "imaginary" if self.imag else "real"
        return (
            f"<{type(self).__name__} L={self._qth_run.terms.L}, {clock} time t={self.t:g}, "
            f"max bond {self.bond_sizes().max()}, discarded weight {self.discarded_weight:.1e}>"
        )


def states_at(
    front: Any, times: np.ndarray, progbar: bool | None, **options: Any
) -> Iterator[qtn.MatrixProductState]:
    """Yield `front.pt` after ``front.update_to(t, **options)`` for each of `times`."""
    with progress_bar(front.progbar if progbar is None else progbar, len(times), "times") as bar:
        for t in times:
            front.update_to(t, progbar=False, **options)
            bar.update()
            yield front.pt
