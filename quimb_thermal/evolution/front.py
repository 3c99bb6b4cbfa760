"""What an integrator shows to users, who hold quimb states and may change its attributes."""

from collections.abc import Iterator
from math import exp, log
from typing import Any

import numpy as np
import quimb.tensor as qtn

from ..engine.chain import Chain
from ..engine.foreign import ForeignChain
from ..models import networks
from ..models.terms import Terms, terms_of
from ..support import checks
from ..support.machine import progress_bar
from .evolver import Evolver
from .progress import Progress, warn_if_capped
from .settings import Settings
from .steps import check_steps


class MpsEvolver(Evolver):
    """An evolver that starts from a quimb MPS, and returns quimb MPS."""

    update_to: Any

    def __init__(
        self, p0: qtn.MatrixProductState, H: Any, t0: float, settings: Settings, imag: bool
    ) -> None:
        if not isinstance(p0, qtn.MatrixProductState):
            raise TypeError(f"p0 must be a quimb MatrixProductState, not {type(p0).__name__}.")
        if hasattr(H, "shape") and not isinstance(H, qtn.TensorNetwork):
            H = qtn.LocalHam1D(p0.L, H2=H)
        terms = terms_of(H)
        self._names = {"site_ind_id": p0.site_ind_id, "site_tag_id": p0.site_tag_id}
        self._tags = [p0[i].tags.copy() for i in range(p0.L)] if p0.num_tensors == p0.L else []
        arrays, log_factor = networks.site_arrays(p0, "p0", terms.L, terms.d)
        state: Chain | ForeignChain | None
        if all(isinstance(array, np.ndarray) for array in arrays):
            state, log_norm = Chain.from_arrays([a[:, :, None] for a in arrays], terms.charges)
        else:
            state, log_norm = ForeignChain.from_arrays(arrays, {})
        if state is None:
            raise ValueError("p0 is the zero state, which cannot be evolved.")
        progress = Progress(state, checks.real("t0", t0), log_norm + log_factor)
        super().__init__(progress, terms, settings, imag, both_legs=False)
        self.H, self.L, self.t0 = H, terms.L, progress.t
        self.dt, self.progbar = settings.dt, settings.progbar
        self._taken = 0.0, 0
        self.restart()

    @property
    def t(self) -> float:
        """The time of `pt`."""
        return self.settled.t

    @t.setter
    def t(self, value: float) -> None:
        self.settled = self.latest = self.settled._replace(t=checks.real("t", value))

    @property
    def log_norm(self) -> float:
        """ln of the norm that the state would have without normalisation."""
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
    def pt(self) -> qtn.MatrixProductState:
        """A copy of the state at the time `t`."""
        arrays = self.arrays()
        log_norm = 0.0 if self.imag else self.log_norm
        representable = abs(log_norm) < 300
        arrays[0] = arrays[0] * (exp(log_norm) if representable else 1.0)
        mps = networks.to_mps(arrays, **self._names)
        mps.exponent = 0.0 if representable else log_norm / log(10)
        for i, tags in enumerate(self._tags):
            mps[i].modify(tags=tags)
        return mps

    def arrays(self) -> list[Any]:
        """Return copies of the normalised (left, physical, right) tensors."""
        state = self.settled.state
        if isinstance(state, ForeignChain):
            return [array * 1 for array in state.sites]
        return [array[:, :, 0] for array in state.arrays()]

    def bond_sizes(self) -> np.ndarray:
        """Return the L - 1 bond dimensions of `pt`."""
        return self.settled.state.bond_sizes()

    def present_terms(self) -> Terms:
        """Check `H`, which users may have replaced or edited."""
        terms, (_, d, _) = terms_of(self.H), self.settled.state.shape
        if (terms.L, terms.d) != (self.L, d):
            raise ValueError(
                f"H has L={terms.L} and d={terms.d}, but the state has L={self.L} and d={d}."
            )
        return terms

    def restart(self, call: Any = None) -> None:
        """Forget an interrupted call, and remember what describes the next."""
        self.latest, self._call = self.settled, call

    def run_to(self, T: float, settings: Settings, progbar: bool | None) -> Terms:
        """Advance under the present `H`, with the checks and warnings of a user's call."""
        terms, before = self.present_terms(), self.settled
        settings = settings.updated(progbar=self.progbar if progbar is None else progbar)
        call = (T, terms.fingerprint, self.imag, settings.attrs(terms.scale))
        if call != self._call:
            self.restart(call)
        taken = check_steps(T - self.t, terms, settings, self._taken)
        end, self._taken = self.advance(T, terms, settings), taken
        lost = end.capped_weight - before.capped_weight
        warn_if_capped(settings.max_bond, lost, end.capped_from, "t")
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
