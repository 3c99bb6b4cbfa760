"""What each of the package's warnings blames, whether that can be, and how much it explains.

A cause has a pattern of its message, a test of whether it is possible in a run, and the error that
it explains in a value. That is None if it has no bearing on the value.
"""

import re
from dataclasses import dataclass, replace
from math import inf, sqrt

import numpy as np

from . import observables as ob
from .references import Classical
from .solutions import Reference

WIDENED = 5  # the factor on error bars that a warning calls unreliable
UNRESOLVED = 1e-6  # levels that are closer, as a share of the size of H, may pass for one


@dataclass
class Reading:
    """A value, and all that a warning about it is held against."""

    trial: object
    run: object  # a `methods.Run`
    reference: Reference
    observable: object
    value: np.ndarray
    bars: np.ndarray  # the error that its bars allow, without regard to `tol`
    size: np.ndarray

    @property
    def model(self):
        return self.reference.model

    def is_a(self, *kinds):
        return isinstance(self.observable, kinds)


def _sampled(reading, match):
    return reading.trial.method.startswith(("metts", "estimate"))


def _lowest(reading, match):
    return reading.trial.method == "lowest_states"


def _purified(reading, match):
    return not reading.trial.method.startswith(("metts", "lowest_states", "exact", "TEBD", "TDVP"))


def _infinite(reading, match):
    return reading.model.infinite


def _has_bosons(reading, match):
    return any(kind == "boson" for kind, _ in reading.model.sites)


def _cap_reached(reading, match):
    """A cap does not cut through a multiplet, so the bond may stay somewhat below it."""
    cap = reading.trial.options.get("max_bond")
    return cap == int(match["cap"]) and 2 * reading.run.largest_bond >= cap


def _tol_missed(reading, match):
    obstacle = re.match(r"max_bond=(?P<cap>\d+) binds|finer settings", match["obstacle"])
    possible = obstacle and (not obstacle["cap"] or _cap_reached(reading, obstacle))
    return "tol" in reading.trial.options and bool(possible)


def _is_negative(reading, match):
    return match["quantity"].replace(" ", "_") in reading.run.negative


def _close_levels(reading, match):
    return _lowest(reading, match) and np.diff(reading.reference.excitations).min() < UNRESOLVED


def _never(reading, match):
    """No problem asks for what these warnings blame."""
    return False


def _slope_error(reading):
    """The error in C = -β² dE/dβ that goes with the errors of the same run's energies.

    That is twice the slope of their errors, and what its bends between the points can add.
    """
    model, errors = reading.model, {}
    for share, energy in reading.run.energies.items():
        errors[share] = energy - ob.Energy().truth(
            Reference(replace(model, beta=share * model.beta))
        )
    *_, colder = errors
    slope = abs(errors[colder] - errors[1]) / (colder - 1) if colder > 1 else 0
    return model.beta * (2 * slope + 3 * max(map(abs, errors.values())))


def _anything(reading, match):
    if reading.is_a(ob.HeatCapacity) and reading.reference.kind:
        return _slope_error(reading)
    return inf


def _lost_weight(reading, match):
    """N cuts of a bond that lose a weight w move the state by A ≤ √(N w), and ⟨O⟩ by 2 A ‖O‖."""
    amplitude = sqrt(reading.run.cuts * float(match["weight"]))
    return np.minimum(2 * amplitude * reading.size, _anything(reading, match))


def _its_bars(reading, match):
    """Bars that still hold take the place of the `tol` that was missed."""
    return reading.bars * (1 if "still hold" in match.string else WIDENED)


def _negative_value(reading, match):
    named = reading.observable.key == match["quantity"].replace(" ", "_")
    return inf if named and reading.value < 0 else None


def _unconverged(reading, match):
    return 100 * float(match["error"]) / reading.run.unit if reading.is_a(ob.Levels) else inf


def _only(*kinds):
    return lambda reading, match: inf if reading.is_a(*kinds) else None


def _all_but(*kinds):
    return lambda reading, match: None if reading.is_a(*kinds) else inf


NUMBER = r"[-+.e\d]*\d"
# pattern: (whether it is possible, the error that it explains)
CAUSES = {
    rf"max_bond=(?P<cap>\w+) binds.* a weight of (?P<weight>{NUMBER})": (
        lambda reading, match: match["cap"].isdigit() and _cap_reached(reading, match),
        _lost_weight,
    ),
    r"is not thermal": (_purified, _anything),
    r"(?P<quantity>entropy|heat capacity) is negative": (_is_negative, _negative_value),
    r"The error is \S+ above tol=\S+ (?P<obstacle>.*)": (_tol_missed, _its_bars),
    r"the mean hardly depends on the chemical potential": (
        lambda reading, match: bool(reading.model.mean),
        # μ sets the phases of a response, and χ is taken at constant μ.
        _only(ob.ChemicalPotential, ob.LogZ, ob.Response, ob.Susceptibility),
    ),
    r"more than this state resolves": (_infinite, _all_but(ob.LogZ)),
    r"The correlation length has outgrown": (_infinite, _all_but()),
    r"the moment is not linear in a field": (_infinite, _only(ob.Susceptibility)),
    r"The translates of": (_infinite, _only(ob.Susceptibility)),
    r"The chains (are stuck|disagree|are trapped|see a rare)": (_sampled, _all_but()),
    r"each Markov chain is stuck in one symmetry sector": (_sampled, _all_but()),
    r"The chains are too short": (_sampled, _its_bars),
    r"The chains change their total spin too seldom": (
        lambda reading, match: reading.trial.method == "metts, axis",
        _all_but(),
    ),
    rf"DMRG has not converged.* by (?P<error>{NUMBER})": (_lowest, _unconverged),
    r"DMRG has not confirmed": (_lowest, _all_but()),
    rf"Many levels lie within (?P<error>{NUMBER})": (_close_levels, _unconverged),
    r"count as one ground space|the states left out have a weight": (
        _close_levels,
        _only(ob.GroundCorrelator),
    ),
    r"The drive changes too abruptly": (
        lambda reading, match: reading.is_a(ob.Driven),
        _only(ob.Driven),
    ),
    r"The boson cutoff binds": (_has_bosons, _only()),
    r"Trotter error is uncontrolled|are too short for eps|single precision": (_never, _only()),
    r"The samples in this checkpoint|No term of H touches|In this order of the sites": (
        _never,
        _only(),
    ),
}


def causes_of(message):
    """Return the match, the test and the explanation of each cause that a message names."""
    matches = ((re.search(pattern, message), row) for pattern, row in CAUSES.items())
    return [(match, *row) for match, row in matches if match]


def is_beyond_precision(error, reference):
    """Whether `mean=` is rightly refused: two phases alternate in domains of unresolved length."""
    if "two phases coexist" not in str(error) or reference.kind is not Classical:
        return False
    return reference.state.length() >= Classical.LONGEST


def is_about_the_model(message):
    """The references share the cutoff of bosons, so a warning of it doubts no value."""
    return "The boson cutoff binds" in message
