"""What `TEBD` and `TDVP` both show to users. The work is done by the `Run` that each holds."""

from collections.abc import Iterator
from copy import copy
from typing import Any, Self

import numpy as np

from ..support import checks
from ..support.machine import progress_bar
from ..support.quimb import qtn
from .run import Run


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
