"""What version 0.1.0 offered and wrote. The files in format_1 were made by it, from these calls."""

import inspect
from functools import reduce

import numpy as np

import quimb_thermal as qth
import quimb_thermal.figures

H = qth.xxz(6, 0.8, hz=0.2)
# Closer than the default step, so that a change in how grids are stepped through would show.
TIMES = np.linspace(0.05, 0.8, 16)


def _cooled(state):
    return np.r_[state.log_z, state.cost, state.measure(qth.Correlator("Sz", "Sz"))]


def _measured(observable):
    return lambda **run: qth.purify(H, 1).measure(observable, **run).values


def _sampled(**run):
    observables = {"E": qth.Energy(), "r": qth.Response("S-", "S+", [0.02, 0.04, 0.3])}
    result = qth.metts(H, 2, observables, samples=12, seed=1, workers=1, **run)
    return np.r_[result.E_samples.values.ravel(), result.r.values.ravel()]


def _compared(**run):
    response = qth.Response("Sz", "Sz", [0.05, 0.1, 0.4], sites=[1])
    both = qth.compare(H, 1, response, eps_p=1e-9, eps_m=1e-7, sets=1, seed=1, workers=1, **run)
    return np.r_[both.reference, both.purification[0], both.error_m[0, 0], both.metts[0]]


# Each call at its default settings, and the steps after which it was interrupted.
HALF_DONE = {
    "purify": (lambda **run: _cooled(qth.purify(H, 6, **run)), 9),
    "stiff": (lambda **run: _cooled(qth.purify(qth.xxz(5, hz=[900, 0, 0, 0, 0]), 1, **run)), 500),
    "cool": (lambda **run: _cooled(qth.purify(H, 1).cool(5, **run)), 6),
    "response_a": (_measured(qth.Response("S-", "S+", TIMES)), 11),
    "response_b": (_measured(qth.Response("Sx", "Sx", [-0.5, 1], scheme="B")), 5),
    "response_c": (_measured(qth.Response("Sz", "Sz", TIMES, sites=[1, 2], scheme="C")), 41),
    "quench": (_measured(qth.Driven(qth.ising(6, hx=1), qth.Local("Sz"), TIMES)), 7),
    "drive": (_measured(qth.Driven(lambda t: qth.ising(6, hx=t), qth.Local("Sy"), TIMES)), 9),
    "metts": (_sampled, 800),
    "compare_cooling": (_compared, 2),
    "compare_sampling": (_compared, 500),
}


def public(path):
    return reduce(getattr, path.split("."), qth)


def parameters(function):
    """Return the name, the kind and the default of each parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]
