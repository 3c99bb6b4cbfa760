"""A verdict on each value that a problem asks for."""

import traceback
import warnings
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

import quimb_thermal as qth

from . import observables as ob
from .causes import Reading, causes_of, is_about_the_model, is_beyond_precision
from .frames import Frame
from .methods import METHODS, asked
from .references import Unknown

# Tolerances are shares of an observable's natural size, or of its value where that is larger.
DEFAULTS = 1e-4  # ten times the error that evolution/defaults.py aims at for a correlator
ROUNDING = 1e-7  # `exact`, levels, and beyond the bars of `tol`: a shift of H costs digits
SAMPLED = 5e-4  # beyond the bars of METTS, whose gates truncate by √eps / dt = 1.5e-4
BARS = 5  # standard errors of METTS, which normal noise exceeds less than once in a million
BOUNDS = 2  # times `key_err`, which is an estimate and no proof; `tol` itself must hold
LENGTHS = 0.05  # a correlation length is read from the lightest parts of a state
GROUND = 1e-3  # a state errs by the root of its energy's error

# Only valid input is drawn, so a refusal is a fault too, unless the reference confirms its cause. A
# warning is "misblamed" if its cause is impossible, or has no bearing on a value that is wrong.
FAULTS = ("unknown warning", "misblamed", "refused", "wrong", "crashed")
# From the best to the worst. "doubted" is right but has a warning, and "warned" is off by no more
# than its warning explains. A value is "unchecked" if there is nothing to compare it to.
VERDICTS = ("unchecked", "right", "doubted", "warned", "timed out", *FAULTS)


@dataclass
class Outcome:
    verdict: str
    method: str
    observable: object
    frame: Frame
    note: str
    details: str = ""

    def __str__(self):
        asked = f"{type(self.observable).__name__} by {self.method}"
        return f"{self.verdict}: {asked} [{self.frame}]: {self.note}"


def _allowance(reading):
    """The error that needs no warning."""
    trial, size = reading.trial, reading.size
    if trial.method.startswith("metts"):
        return reading.bars + SAMPLED * size
    if "tol" in trial.options:
        tol = asked(trial.options["tol"], trial.observables, reading.model)
        if reading.is_a(ob.LogZ) and reading.model.mean:  # the error of βμN is added to it
            tol *= 1 + reading.model.beta * abs(reading.model.mean[0][1])
        return np.minimum(reading.bars, tol) + ROUNDING * size
    if trial.method == "exact" or reading.is_a(ob.Levels):
        return ROUNDING * size
    shares = {ob.CorrelationLength: LENGTHS, ob.GroundCorrelator: GROUND, ob.Snapshots: BARS}
    return shares.get(type(reading.observable), DEFAULTS) * size


def _attempt(function, *arguments):
    """Return the result or the exception, and the warnings about accuracy."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", qth.AccuracyWarning)
        warnings.filterwarnings("error", category=RuntimeWarning, module="quimb_thermal")
        try:
            result = function(*arguments)
        except Exception as error:
            result = error
    return result, [str(w.message) for w in caught if issubclass(w.category, qth.AccuracyWarning)]


def _readings(problem, trial, frame):
    """Yield each observable's `Reading`, or its exception, with its warnings."""
    method = partial(METHODS[trial.method].run, **trial.options)
    run, shared = _attempt(method, frame, trial.observables, problem.seed)
    for observable in trial.observables:
        result, later = (run, []) if isinstance(run, Exception) else _attempt(run.read, observable)
        if isinstance(result, Exception):
            yield result, []
            continue
        value, bar = observable.read(result[0], frame), result[1]
        bar = 0 if bar is None else observable.arrange(bar, frame) / observable.unit(frame)
        bars = bar * (BOUNDS if "tol" in trial.options else BARS)
        size = observable.size(problem.model)
        yield Reading(trial, run, problem.reference, observable, value, bars, size), shared + later


def _is_refusal(error):
    """Whether the package itself raised one of the errors that it documents."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    inside = Path(last.filename).is_relative_to(Path(qth.__file__).parent)
    documented = type(error) in (ValueError, TypeError, qth.OutOfMemory)
    return inside and documented and last.line.startswith("raise")


def _explained(reading, messages):
    """The error that each cause with a bearing on this value explains."""
    causes = [cause for message in messages for cause in causes_of(message)]
    errors = [explains(reading, match) for match, _, explains in causes]
    return [error for error in errors if error is not None]


def judge(reading, messages, expected, slack=0.0):
    """Return a verdict and a note. `expected` may be None, or be uncertain by `slack`."""
    for message in messages:
        if not (causes := causes_of(message)):
            return "unknown warning", message[:200]
        if not all(possible(reading, match) for match, possible, _ in causes):
            return "misblamed", f"this cannot be: {message[:200]}"
    if expected is None:
        return "unchecked", "no reference"
    reading = replace(reading, size=np.maximum(reading.size, abs(expected)))
    error, allowed = abs(reading.value - expected), _allowance(reading) + slack
    doubts = [message for message in messages if not is_about_the_model(message)]
    ratio = np.max(error / allowed)
    note = f"off by {np.max(error):.2g}, {ratio:.2g} times the tolerance"
    if ratio <= 1:
        return "doubted" if doubts else "right", note
    if not doubts or np.isnan(ratio):
        return "wrong", note
    if not (explained := _explained(reading, doubts)):
        return "misblamed", f"{note}, which is not caused by this: {doubts[0][:200]}"
    excess = np.max(error / (allowed + sum(explained)))
    return "warned" if excess <= 1 else "wrong", f"{note}, {excess:.2g} times what is explained"


def _standard(observable, reference):
    """Return the true value or None, and its uncertainty."""
    try:
        return np.real_if_close(observable.truth(reference)), 0.0
    except Unknown:
        return None, 0.0


def check(problem, trial):
    """Yield an outcome for each value. One that has no reference must agree between the frames."""
    standards = [_standard(observable, problem.reference) for observable in trial.observables]
    for frame in trial.frames:
        for k, (reading, messages) in enumerate(_readings(problem, trial, frame)):
            if isinstance(reading, Exception):
                verdict = "refused" if _is_refusal(reading) else "crashed"
                verdict = "warned" if is_beyond_precision(reading, problem.reference) else verdict
                note, details = repr(reading)[:200], traceback.format_exception(reading)
            else:
                verdict, note = judge(reading, messages, *standards[k])
                details = [f"got      {reading.value}", f"expected {standards[k][0]}", *messages]
            if verdict == "unchecked":
                reading = replace(reading, size=np.maximum(reading.size, abs(reading.value)))
                slack = _allowance(reading) + sum(_explained(reading, messages))
                standards[k] = reading.value, slack
            label = trial.method, trial.observables[k], frame
            yield Outcome(verdict, *label, note, "\n".join(details))
