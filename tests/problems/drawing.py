"""A seed's problem: a model, and the methods, observables and frames to try on it."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from . import algebra as al
from .families import LARGE, draw_model
from .frames import CHANGES, Frame, rescale, shift
from .methods import METHODS
from .models import Model, pick_from
from .observables import OBSERVABLES, Correlator, Driven, GroundCorrelator, Levels
from .solutions import MOST_LEVELS, Reference

# These families are there to test certain methods: on rare sectors, and on a low scale.
AIMED_AT = {
    "gapped": ("metts", "metts, axis"),
    "weak chain": ("estimate", "thermodynamics, tol"),
}


@dataclass
class Trial:
    method: str
    observables: list
    frames: list  # the first as drawn, the others changed
    options: dict

    def __str__(self):
        options = "".join(f", {name}={value}" for name, value in self.options.items())
        return f"{self.method}{options} in the frames: {'; '.join(map(str, self.frames))}"


@dataclass
class Problem:
    seed: int
    model: Model
    reference: Reference
    trials: list

    def __str__(self):
        lines = [f"seed {self.seed}: {self.model}", f"H = {al.written(self.model.terms)}"]
        for trial in self.trials:
            lines += [str(trial), *(f"    {observable}" for observable in trial.observables)]
        return "\n".join(lines)


def _frames(rng, model):
    """A frame, and the same after one or two changes."""
    frame = Frame(model)
    if model.rotated:
        frame = replace(frame, rotated=tuple(range(len(model.sites))), real=rng.random() < 0.7)
    for change in (rescale, shift):
        frame = change(rng, frame) if rng.random() < 0.15 else frame
    changed, changes = frame, {name: row for name, row in CHANGES.items() if row[-1](model)}
    for _ in range(rng.integers(1, 3)):
        changed = changes.pop(pick_from(rng, changes))[1](rng, changed)
    return frame, changed


def _of_lowest_states(rng, reference):
    """The levels, and a correlator if that many states can hold the ground space."""
    k = min(int(rng.integers(1, MOST_LEVELS + 1)), len(reference.levels))
    if not reference.degeneracy:
        return [Levels(k)]
    return [Levels(max(k, reference.degeneracy)), GroundCorrelator.draw(rng, reference.model)]


def between_the_ends(model):
    """The low scale shows in how the ends of the first chain are aligned, and hardly elsewhere."""
    end = 0
    for where in sorted(al.by_support(model.terms)):
        end = where[-1] if where[0] == end else end
    names = tuple("Sz" if "Sz" in al.matrices(site) else "n" for site in model.sites)
    return Correlator(names, names, 0, [end])


def _observables(rng, model, method):
    kinds = {k: row for k, row in OBSERVABLES.items() if k in method.observables and row[-1](model)}
    observables = []
    if model.emergent and Correlator in kinds and rng.random() < 0.7:
        observables.append(between_the_ends(model))
        del kinds[Correlator]
    while kinds and len(observables) < method.count:
        kind = pick_from(rng, kinds)
        observables.append(kind.draw(rng, model))
        del kinds[kind]
    return observables


def _trial(rng, reference, name, frames):
    model, method = reference.model, METHODS[name]
    if name == "thermodynamics, tol":  # one tol serves energies, their inverses and pure numbers
        frames = [replace(frame, unit=1.0) for frame in frames]
    lowest = name == "lowest_states"
    observables = _of_lowest_states(rng, reference) if lowest else _observables(rng, model, method)
    if name == "exact" and prod(d for _, d in model.sites) > 16:  # a smooth drive takes it long
        observables = [replace(o, omega=0) if isinstance(o, Driven) else o for o in observables]
    return Trial(name, observables, frames, method.options(rng, model))


def _plan(rng, reference, methods, frame, changed):
    """The names of the methods to try, each with its frames."""

    def one_of(names):
        return pick_from(rng, {name: (METHODS[name].weight,) for name in names})

    if reference.model.family in LARGE:  # each run is dear, so there is one frame
        frames = [changed if rng.random() < 0.3 else frame]
        plan = [(one_of(name for name in methods if name != "lowest_states"), frames)]
        return plan + [("lowest_states", frames)] * (
            "lowest_states" in methods and rng.random() < 0.3
        )
    if aimed := AIMED_AT.get(reference.model.family):
        return [(one_of(name for name in methods if name in aimed), [frame])]
    first = one_of(methods)
    second = one_of(name for name in methods if name != first)
    return [(first, [frame, changed]), (second, [frame] if reference.kind else [frame, changed])]


def problem(seed, family=None, method=None):
    """Draw a problem. With `method`, it has that one trial, or none if the model does not suit."""
    rng = np.random.default_rng(seed)
    model = draw_model(rng, family)
    if method:  # needs_cap only saves time
        model = replace(model, needs_cap=False)
    reference, methods = Reference(model), [n for n, row in METHODS.items() if row.suits(model)]
    plan = _plan(rng, reference, methods, *_frames(rng, model))
    if method:
        plan = [(method, plan[0][1])] * (method in methods)
    trials = [_trial(rng, reference, *entry) for entry in plan]
    return Problem(seed, model, reference, [trial for trial in trials if trial.observables])
