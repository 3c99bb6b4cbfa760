"""A state on its way through time, with its running totals."""

from math import nan
from typing import NamedTuple

from ..engine import InfiniteMps, State
from ..support.errors import warn


class Progress(NamedTuple):
    """A state and its totals. Within an evolution, `t` is still the time at which that began."""

    state: State
    t: float = 0.0
    log_norm: float = 0.0
    discarded_weight: float = 0.0
    cost: float = 0.0
    capped_weight: float = 0.0
    capped_from: float = nan
    layer: int = 0  # of gates, done since `t`
    step: float = 0.0  # that TDVP will try next; 0 before its first
    alphas: tuple[float, ...] = ()  # β times each chemical potential that `mean=` has set

    @property
    def by_tdvp(self) -> bool:
        """Whether TDVP has evolved it, which alone proposes a next `step`."""
        return bool(self.step)

    def after(self, state: State, log_norm: float, discarded: float, capped: float) -> "Progress":
        """Return a new `state` at the same time, with what it took to make added to the totals."""
        return Progress(
            state,
            self.t,
            self.log_norm + log_norm,
            self.discarded_weight + discarded,
            self.cost,
            self.capped_weight + capped,
            self.t if capped and not self.capped_weight else self.capped_from,
        )


class Cap(NamedTuple):
    """The weight that `max_bond` took, and the time from which it binds."""

    weight: float = 0.0
    since: float = nan


def readings_of_decay(psi: Progress) -> list[InfiniteMps]:
    """Return the infinite states of whose correlation lengths the shortest is the true one.

    Noise can only add slow modes. Damping it may also take the rare defects that end an order.
    """
    assert isinstance(psi.state, InfiniteMps)
    return [psi.state, psi.state.without_noise()] if psi.by_tdvp else [psi.state]


def warn_if_capped(
    max_bond: int | None, weight: float, since: float, clock: str, harm: str = ""
) -> None:
    """Say what `max_bond` cost, if anything, and any `harm` that can be seen in the result."""
    if weight > 0:
        warn(
            f"max_bond={max_bond} binds from {clock}={since:.4g} on, and has cost a weight of "
            f"{weight:.2e} beyond what eps discards. Raise max_bond, or check that this is small "
            "enough: over M truncations, it can move a value by 2√(M × weight) of its size. "
            f"{harm}".strip(),
            topic="cap",
        )
