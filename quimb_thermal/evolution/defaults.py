"""Every default of an evolution's accuracy, for terms of scale 1.

A step must lift a new Schmidt value over √eps, or that value is lost, again in every step. So
truncation takes amplitude at the *rate* √eps / step, and its error follows that rate. A lower rate
costs larger bonds. The error of the gates falls as step⁴, and a shorter step costs more of them.
Each pair of a threshold and a step below makes these two errors about equal.

Results and checkpoints record these values, so changing one needs a migration.
"""

from collections.abc import Mapping
from math import inf, sqrt
from typing import NamedTuple

from ..models.terms import Terms, written_sites

# Losses in one direction add up, to N √eps in N steps. So beyond some free steps, √eps falls as
# 1 / N. Terms with a known low scale get the fewest free steps, which keeps their errors as small
# as usual. A scale can emerge unforeseen too, so the others get no more than the second number.
FREE_STEPS = 8, 100
# A step of at least half the default keeps the whole threshold, and a shorter one keeps the rate.
# TDVP's own steps begin far below its largest, so there this length stands for the default.
USUAL_TDVP_STEP = 0.125
# Projecting on the tangent space may cost a step of TDVP this many times √eps. A lower value
# shortens the steps.
TDVP_ERROR = 10.0
# Under TDVP a ramped threshold rises between these times. An earlier start would only add steps.
TDVP_RAMP = 0.1, 1.0
# An infinite state's order parameter errs by √eps times the correlation length. That length grows
# exponentially only in nearly classical chains, whose bonds stay small. Below this bond dimension a
# gate takes the same time at any size, so the threshold falls as this power of the bond at no cost.
CHEAP_BOND, CHEAP_POWER = 40, 12
# Amplitudes are kept this many times finer where a result magnifies what is lost: by each change
# of μ under mean=, and by dividing by a small field for the susceptibility of an infinite system.
CARE_AT_MEAN, CARE_IN_FIELDS = sqrt(10), 10.0
# The longest time between two changes of μ. In a longer one, the states that the next μ favours
# can fall below the threshold.
LEG_AT_MEAN = 0.3
# Gates cost the sixth power of a block's states. Beyond so many, TDVP on single sites is faster.
MERGED_STATES = 6
# ln of the number of states of 20 spins ½. A smaller system is cheap, and gets finer defaults.
_SMALL_SYSTEM = 13.8


class Defaults(NamedTuple):
    """The threshold and the largest step of one method on one route.

    Early truncations cost little to avoid and spoil all that follows. So a threshold that is
    `ramped` grows as the square of the time, and has its value only at the end; under TDVP, at the
    end of `TDVP_RAMP`. A `wary` one treats all terms as having a low scale. Any other also follows
    the small bonds of infinite states, if it is ramped.
    """

    eps: float
    dt: float
    ramped: bool = False
    wary: bool = False
    free_steps: tuple[float, float] = FREE_STEPS

    def balanced(self, terms: Terms, chosen_eps: float | None, imag: bool) -> "Defaults":
        """Adapt those of the fastest gates, so that the Trotter error is not what dominates."""
        size = 1.0 if terms.infinite else min(sqrt(terms.sites.log_dimension / _SMALL_SYSTEM), 1.0)
        # The Trotter error, as dt⁴, keeps pace with that of truncation, as √eps.
        looser = 1.0 if chosen_eps is None else (chosen_eps / self.eps) ** (1 / 8)
        # ⟨n-1|b|n⟩ = √n is largest on the occupations that truncation drops first, so bosons get a
        # lower threshold.
        bosons = any(site.kind == "boson" for site in written_sites(terms).kinds)
        longest = size * (1.0 if imag else 2.0)
        return self._replace(
            eps=self.eps * size**4 / (4 if bosons else 1),
            dt=self.dt * max(min(looser * size, longest), 1 / 4),
        )


class Pace(NamedTuple):
    """The length of the steps, and their full threshold. `steps.pace_of` derives both.

    The threshold grows as t² between the two times of `ramp`, if there are any. If the pace
    `refines`, it also falls for states whose bonds are below `CHEAP_BOND`.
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


# For each route, the defaults in imaginary and in real time.
Routes = Mapping[str, tuple[Defaults, Defaults]]


def _paper(eps: float, dt: float) -> tuple[Defaults, Defaults]:
    """The paper's threshold is constant, unless a known low scale meets very many steps."""
    return (Defaults(eps, dt, free_steps=(FREE_STEPS[1], inf)),) * 2


# The paper's steps for purifications and for METTS. TDVP chooses its own, up to these.
_PAPER_STEP, _PAPER_METTS_STEP = 0.125, 0.05
_TDVP_STEP, _REAL_STEP = 2.0, 0.5

# A correlator errs by about 1e-5.
PURIFICATION: Routes = {
    "paper": _paper(1e-12, _PAPER_STEP),
    "fast": (Defaults(4e-11, 0.9, ramped=True), Defaults(1e-11, _REAL_STEP)),
    "tdvp": (Defaults(1e-11, _TDVP_STEP, ramped=True), Defaults(1e-11, _REAL_STEP)),
}
# A correlator errs by about 1e-4, which is below the noise of a million samples.
METTS: Routes = {
    "paper": _paper(1e-10, _PAPER_METTS_STEP),
    "fast": (Defaults(1e-8, 0.67), Defaults(3e-9, _REAL_STEP)),
    "tdvp": (Defaults(1e-9, _TDVP_STEP), Defaults(1e-9, _REAL_STEP)),
}
# A user's pure state may hardly overlap the low levels, and imaginary time magnifies what it loses.
# At METTS's thresholds, two of 2,000 random problems were off by 4e-4 and 9e-4; at these, by 2e-5.
PURE_COOLING: Routes = {
    "paper": _paper(1e-13, _PAPER_METTS_STEP),
    "tdvp": (Defaults(1e-12, _TDVP_STEP),) * 2,
}
# Fluctuations sum the errors of a correlator over all distances, and multiply them by β.
THERMODYNAMICS: Routes = {
    "paper": _paper(1e-14, _PAPER_STEP),
    "fast": (Defaults(5e-13, 0.5, ramped=True), Defaults(1e-13, 0.25)),
    "tdvp": (Defaults(1e-12, _TDVP_STEP, ramped=True), Defaults(1e-12, _TDVP_STEP)),
}


def at_rate(rate: float, pieces: int, ramped: bool) -> Routes:
    """Return the defaults of a run that `tol` asks for, whose steps are cut into `pieces`.

    Its whole steps are twice a purification's, so that the first runs are cheap. Real time loses
    more than a cooling does, and gets half the rate. A threshold that followed the bond would hide
    the change from one rate to the next, so all are `wary`.
    """

    def both(amplitude: float, step: float, real_step: float) -> tuple[Defaults, Defaults]:
        cooling = Defaults(amplitude**2, step, ramped, wary=True)
        return cooling, cooling._replace(eps=amplitude**2 / 4, dt=real_step, ramped=False)

    cooling, real_time = PURIFICATION["fast"]
    # Gates of less than half a whole step lower the threshold by themselves.
    fast = both(rate / min(pieces, 2), 2 * cooling.dt, 2 * real_time.dt)
    return {**PURIFICATION, "fast": fast, "tdvp": both(rate, _TDVP_STEP, _REAL_STEP)}
