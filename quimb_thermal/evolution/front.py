"""What an integrator shows to users, who hold quimb states and may change its attributes."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import exp, log
from typing import Any

import numpy as np
import quimb.tensor as qtn

from ..engine import Backend, FiniteMps, QuimbMps, State
from ..models import networks
from ..models.fingerprints import digest
from ..models.terms import Terms, operator_terms
from ..support import checks
from ..support.arrays import to_numpy
from ..support.machine import progress_bar
from .evolver import Evolver, Stage
from .progress import Progress, warn_if_capped
from .settings import Settings
from .steps import check_steps, warn_if_single


def _fingerprint(mps: qtn.MatrixProductState) -> Any:
    return mps.exponent, [(t.inds, digest(to_numpy(t.data))) for t in mps]


class MpsEvolver(Evolver):
    """An evolver that starts from a quimb MPS, and returns quimb MPS."""

    update_to: Any
    # Whether real time makes up for the norm that truncation takes, and the weight so restored.
    renormalises, _restored = False, 0.0
    # The MPS that the user holds as `_pt`, if any, and its fingerprint when it last was the state.
    _lent: Any = None
    _lent_as: Any = None
    _running = False

    def __init__(
        self, p0: qtn.MatrixProductState, H: Any, t0: float, settings: Settings, imag: bool
    ) -> None:
        if not isinstance(p0, qtn.MatrixProductState):
            raise TypeError(f"p0 must be a quimb MatrixProductState, not {type(p0).__name__}.")
        if hasattr(H, "shape") and not isinstance(H, qtn.TensorNetwork):
            H = qtn.LocalHam1D(p0.L, H2=H)
        terms = self.terms_for(H)
        state, log_norm = self._read(p0, "p0", terms)
        progress = Progress(state, checks.real("t0", t0), log_norm)
        super().__init__(progress, terms, settings, imag, both_legs=False)
        self.H, self.L, self.t0 = H, terms.L, progress.t
        self.dt, self.progbar = settings.dt, settings.progbar
        self._taken = 0.0, 0
        self.restart()

    def _read(self, mps: Any, name: str, terms: Terms) -> tuple[State, float]:
        """Return a user's state and ln of its norm, and adopt its names."""
        arrays, log_factor = networks.site_arrays(mps, name, terms.sites)
        state: State | None
        arrays = [array[:, :, None] for array in arrays]
        if all(isinstance(array, np.ndarray) for array in arrays):
            state, log_norm = FiniteMps.from_arrays(arrays, terms.charges)
        else:
            state, log_norm = QuimbMps.of(arrays, Backend.like(arrays[0])).normalised()
        if state is None:
            raise ValueError(f"{name} is the zero state, which cannot be evolved.")
        self._names = {"site_ind_id": mps.site_ind_id, "site_tag_id": mps.site_tag_id}
        self._tags = [mps[i].tags.copy() for i in range(mps.L)]
        return state, log_norm + log_factor

    @property
    def t(self) -> float:
        """The time of `pt`."""
        return self.settled.t

    @t.setter
    def t(self, value: float) -> None:
        self.settled = self.latest = self.settled._replace(t=checks.real("t", value))

    @property
    def log_norm(self) -> float:
        """ln of the norm that the state would have without normalisation or truncation."""
        self.take_edits()
        return self.settled.log_norm

    @property
    def discarded_weight(self) -> float:
        """The sum of all dropped Schmidt weights."""
        return self.settled.discarded_weight

    @property
    def cost(self) -> float:
        """The integral of the cost model over bonds and time."""
        return self.settled.cost

    @property
    def _shown_log_norm(self) -> float:
        """ln of the norm of `pt`. Each dropped weight w leaves 1 - w ≈ exp(-w) of its square."""
        lost = self.settled.discarded_weight - self._restored
        return 0.0 if self.imag else self.settled.log_norm - lost / 2

    @property
    def pt(self) -> qtn.MatrixProductState:
        """A copy of the state at the time `t`."""
        arrays, log_norm = self.arrays(), self._shown_log_norm
        representable = abs(log_norm) < 300
        arrays[0] = arrays[0] * (exp(log_norm) if representable else 1.0)
        mps = networks.to_mps(networks.unpadded(arrays, self.terms.sites), **self._names)
        mps.exponent = 0.0 if representable else log_norm / log(10)
        for i, tags in enumerate(self._tags):
            mps[i].modify(tags=tags)
        return mps

    @property
    def _pt(self) -> qtn.MatrixProductState:
        """The state itself, as in quimb: it follows the evolution, and edits of it count."""
        if self._lent is None:
            self._lent = self.pt
            self._lent_as, self._lent_log_norm = _fingerprint(self._lent), self._shown_log_norm
        return self._lent

    @_pt.setter
    def _pt(self, mps: qtn.MatrixProductState) -> None:
        if not isinstance(mps, qtn.MatrixProductState):
            raise TypeError(f"_pt must be a quimb MatrixProductState, not {type(mps).__name__}.")
        self._adopt(mps, self._shown_log_norm if self._lent is None else self._lent_log_norm)

    def _adopt(self, mps: qtn.MatrixProductState, log_norm_before: float) -> None:
        if self._running:
            raise RuntimeError(
                "_pt was changed in the middle of an evolution, where the change would be lost. "
                "Change it between calls, or in a subclass's step, and not in on_step."
            )
        state, log_norm = self._read(mps, "_pt", self.terms)
        state = QuimbMps.holding(state, self.settings.backend)
        total = self.settled.log_norm + log_norm - log_norm_before
        self.settled = self.latest = self.settled._replace(state=state, log_norm=total)
        self._lent, self._lent_as, self._lent_log_norm = mps, _fingerprint(mps), log_norm

    def take_edits(self) -> None:
        """Make what the user has done to `_pt` the state."""
        if self._lent is not None and _fingerprint(self._lent) != self._lent_as:
            self._adopt(self._lent, self._lent_log_norm)

    def settle(self, progress: Progress) -> None:
        """Make `progress` the state, also in the MPS that the user holds as `_pt`."""
        self.settled = self.latest = progress
        lent, self._lent = self._lent, None
        if lent is not None:
            new = self.pt
            lent.remove_all_tensors()
            lent.add_tensor_network(new, virtual=True, check_collisions=False)
            lent.exponent = new.exponent
            self._lent, self._lent_as = lent, _fingerprint(lent)
            self._lent_log_norm = self._shown_log_norm

    def follow(self, stages: Iterator[Stage], t: float, settings: Settings) -> None:
        """Run `stages` to their end, and bring `_pt` and its norm up to date."""
        before, self._running = self.settled, True
        try:
            super().follow(stages, t, settings)
            self.take_edits()
        finally:
            self._running = False
        if self.renormalises:
            self._restored += self.settled.discarded_weight - before.discarded_weight
        self.settle(self.settled)

    def arrays(self) -> list[Any]:
        """Return copies of the normalised (left, physical, right) tensors."""
        self.take_edits()
        return [array[:, :, 0] * 1 for array in self.settled.state.arrays()]

    def bond_sizes(self) -> np.ndarray:
        """Return the L - 1 bond dimensions of `pt`."""
        self.take_edits()
        return self.settled.state.bond_sizes()

    def terms_for(self, H: Any) -> Terms:
        """Check a Hamiltonian that this class is to evolve by."""
        return operator_terms(H)

    def present_terms(self) -> Terms:
        """Check `H` and `_pt`, which users may have replaced or edited."""
        self.take_edits()
        terms = self.terms_for(self.H)
        if not np.array_equal(terms.sites.dims, self.terms.sites.dims):
            raise ValueError(
                f"H has L={terms.L} and d={terms.d}, but the state has L={self.L} and "
                f"d={self.terms.d}. Their sites must agree."
            )
        if terms.fingerprint != self.terms.fingerprint:  # else keep its spectra and gates
            self.terms = terms
        return self.terms

    def restart(self, call: Any = None) -> None:
        """Forget an interrupted call, and remember what describes the next."""
        self.latest, self._call = self.settled, call

    @contextmanager
    def checked(self, span: float, terms: Terms, settings: Settings) -> Iterator[None]:
        """Surround a user's call with the warnings of short steps and of a cap that binds."""
        before, taken = self.settled, check_steps(span, terms, settings, self._taken)
        if not settings.backend and isinstance(before.state, QuimbMps) and "eps" in settings.chosen:
            warn_if_single(before.state.backend, settings.eps or 1.0)
        yield
        end, self._taken = self.settled, taken
        lost = end.capped_weight - before.capped_weight
        warn_if_capped(settings.max_bond, lost, end.capped_from, "t")

    def run_to(self, T: float, settings: Settings, progbar: bool | None) -> Terms:
        """Advance under the present `H`, with the checks and warnings of a user's call."""
        terms = self.present_terms()
        settings = settings.updated(progbar=self.progbar if progbar is None else progbar)
        call = (T, terms.fingerprint, self.imag, settings.attrs(terms.scale))
        if call != self._call:
            self.restart(call)
        with self.checked(T - self.t, terms, settings):
            self.advance(T, terms, settings)
        return terms

    def states_at(
        self, times: np.ndarray, progbar: bool | None, **options: Any
    ) -> Iterator[qtn.MatrixProductState]:
        """Yield `pt` after ``update_to(t, **options)`` for each of `times`."""
        with progress_bar(self.progbar if progbar is None else progbar, len(times), "times") as bar:
            for t in times:
                self.update_to(t, progbar=False, **options)
                bar.update()
                yield self.pt

    def __repr__(self) -> str:
        clock = "imaginary" if self.imag else "real"
        return (
            f"<{type(self).__name__} L={self.L}, {clock} time t={self.t:g}, "
            f"max bond {self.bond_sizes().max()}, discarded weight {self.discarded_weight:.1e}>"
        )
