"""The steps of one evolution, and the threshold of each."""

from typing import NamedTuple

from .defaults import CHEAP_BOND, CHEAP_POWER


class Pace(NamedTuple):
    """The length of the steps, and their full threshold. `steps.pace_of` derives both.

    The threshold grows as t² between the two times of `ramp`, if there are any. If the pace
    `refines`, it also falls for states whose bonds are below `defaults.CHEAP_BOND`.
    """

    step: float
    eps: float
    ramp: tuple[float, float] | None = None
    refines: bool = False

    def threshold(self, t: float, bond: int = CHEAP_BOND) -> float:
        """Return eps at the time `t`, for a state with this largest bond."""
        eps = self.eps
        if self.ramp:
            first, last = self.ramp
            eps *= min(max(abs(t), first) / last, 1.0) ** 2
        return eps * min(bond / CHEAP_BOND, 1.0) ** CHEAP_POWER if self.refines else eps
