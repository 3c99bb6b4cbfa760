"""A seed's problem, and a verdict on each value that it asks for."""

import traceback
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import quimb_thermal as qth

from . import algebra as al
from .frames import CHANGES, Frame, rescale, shift
from .methods import ASKED, METHODS
from .models import Model, draw_model, pick_from
from .observables import OBSERVABLES, CorrelationLength
from .references import Reference, Unknown

# Tolerances are shares of an observable's natural size, or of its value where that is larger.
DEFAULTS = 1e-4  # default settings aim at 1e-5 or better, so this is a fault and not bad luck
ROUNDING = 1e-7  # `exact`, and beyond the bar of `estimate`: a shift of H costs digits
SAMPLED = 5e-4  # beyond the bars of METTS, whose truncation error √eps / dt is about 1.5e-4
BARS = 5  # standard errors of METTS, which chance exceeds once in a million
BOUNDS = 2  # times `key_err`, which the manual shows exceeded by 1.7; `tol` itself must hold
LENGTHS = 0.05  # a correlation length is read from the lightest parts of a state

# Only what the manual allows is drawn, so a refusal is a fault too.
FAULTS = ("refused", "wrong", "crashed")


@dataclass
class Trial:
    method: str
    observables: list
    frames: list  # the first as drawn, the others changed


@dataclass
class Problem:
    seed: int
    model: Model
    trials: list

    def __str__(self):
        lines = [f"seed {self.seed}: {self.model}", f"H = {al.written(self.model.terms)}"]
        for trial in self.trials:
            lines.append(f"{trial.method} in the frames: {'; '.join(map(str, trial.frames))}")
            lines += [f"    {observable}" for observable in trial.observables]
        return "\n".join(lines)


@dataclass
class Outcome:
    verdict: str  # "right", "warned", one of FAULTS, or "unchecked" with nothing to compare to
    method: str
    observable: object
    frame: Frame
    note: str
    details: str = ""

    def __str__(self):
        asked = f"{type(self.observable).__name__} by {self.method}"
        return f"{self.verdict}: {asked} [{self.frame}]: {self.note}"


def problem(seed):
    rng = np.random.default_rng(seed)
    model = draw_model(rng)
    frame = Frame(model)
    for change in (rescale, shift):
        frame = change(rng, frame) if rng.random() < 0.15 else frame
    changed, changes = frame, {name: row for name, row in CHANGES.items() if row[-1](model)}
    for _ in range(rng.integers(1, 3)):
        changed = changes.pop(pick_from(rng, changes))[1](rng, changed)
    methods = {name: row for name, row in METHODS.items() if row[-1](model)}
    trials = []
    for frames in ([frame, changed], [frame] if Reference(model).kind else [frame, changed]):
        name = pick_from(rng, methods)
        _, _, taken, count, _ = methods.pop(name)
        kinds = {kind: row for kind, row in OBSERVABLES.items() if kind in taken and row[-1](model)}
        observables = []
        while kinds and len(observables) < count:
            kind = pick_from(rng, kinds)
            observables.append(kind.draw(rng, model))
            del kinds[kind]
        trials += [Trial(name, observables, frames)] * bool(observables)
    return Problem(seed, model, trials)


def allowance(method, observable, model, expected, bar):
    size = np.maximum(observable.size(model), abs(expected))
    if method.startswith("metts"):
        return BARS * bar + SAMPLED * size
    if method == "estimate":
        return np.minimum(BOUNDS * bar, ASKED * observable.size(model)) + ROUNDING * size
    if method == "exact":
        return ROUNDING * size
    return (LENGTHS if isinstance(observable, CorrelationLength) else DEFAULTS) * size


def _attempt(function, *arguments):
    """Return the result or the exception, and the warnings that excuse an error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", qth.AccuracyWarning)
        warnings.filterwarnings("error", category=RuntimeWarning, module="quimb_thermal")
        try:
            result = function(*arguments)
        except Exception as error:
            result = error
    messages = [str(w.message) for w in caught if issubclass(w.category, qth.AccuracyWarning)]
    return result, [text for text in messages if "n_max" not in text]  # references share the cutoff


def _readings(trial, frame, seed):
    """Yield each observable's value, or its exception, with its error bar and its warnings."""
    run = METHODS[trial.method][1]
    reader, shared = _attempt(run, frame, trial.observables, seed)
    for observable in trial.observables:
        result, own = (
            (reader, []) if isinstance(reader, Exception) else _attempt(reader, observable)
        )
        if isinstance(result, Exception):
            yield result, 0, []
            continue
        value, bar = result
        bar = 0 if bar is None else observable.arrange(bar, frame) / observable.unit(frame)
        yield observable.read(value, frame), bar, shared + own


def _is_refusal(error):
    """Whether the package itself raised one of the errors that it documents."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    own = Path(last.filename).is_relative_to(Path(qth.__file__).parent)
    documented = type(error) in (ValueError, TypeError, qth.OutOfMemory)
    return own and documented and last.line.startswith("raise")


def _judge(method, observable, model, partial, standard):
    value, bar, excuses = partial
    if isinstance(value, Exception):
        verdict = "refused" if _is_refusal(value) else "crashed"
        return verdict, repr(value)[:200], "".join(traceback.format_exception(value))
    if standard is None:
        return "unchecked", "no reference", f"got {value}"
    expected, slack, diagnostics = standard
    error = abs(value - expected)
    allowed = allowance(method, observable, model, expected, bar) + slack
    ratio, excuses = np.max(error / allowed), excuses + diagnostics
    verdict = "right" if ratio <= 1 else "warned" if excuses else "wrong"
    details = "\n".join([f"got      {value}", f"expected {expected}", *excuses])
    return verdict, f"off by {np.max(error):.2g}, {ratio:.2g} times the tolerance", details


def _standard(observable, reference):
    """Return the true value, with no error and no warning of its own, or None."""
    try:
        return np.real_if_close(observable.truth(reference)), 0, []
    except Unknown:
        return None


def check(problem):
    """Yield an outcome for each value. One that has no reference must agree between the frames."""
    model, reference = problem.model, Reference(problem.model)
    for trial in problem.trials:
        standards = [_standard(observable, reference) for observable in trial.observables]
        for frame in trial.frames:
            for k, partial in enumerate(_readings(trial, frame, problem.seed)):
                asked = trial.method, trial.observables[k]
                verdict, note, details = _judge(*asked, model, partial, standards[k])
                if verdict == "unchecked":
                    value, bar, excuses = partial
                    standards[k] = value, allowance(*asked, model, value, bar), excuses
                yield Outcome(verdict, *asked, frame, note, details)
