"""The first seeds of tests/problems, and tests of its references and its verdicts.

benchmarks/validations/random_problems.py runs more seeds, or replays one.
"""

import warnings
from collections import Counter
from dataclasses import replace
from functools import cache
from itertools import count

import numpy as np
import pytest
from problems import FAULTS, LARGE, METHODS, check, problem
from problems import observables as ob
from problems.drawing import Problem, Trial, between_the_ends
from problems.frames import Frame
from problems.methods import Run
from problems.models import SPIN, Model, density, heisenberg
from problems.references import Dense
from problems.solutions import BEYOND_DENSE, Reference

import quimb_thermal as qth

SEEDS = range(60)
LEAST_RIGHT = 0.8  # the share of values that must be right and come without a warning


@cache
def outcomes_of(*key):
    drawn = problem(*key)
    return [outcome for trial in drawn.trials for outcome in check(drawn, trial)]


def assert_no_fault(*key):
    faults = [f"{found}\n{found.details}" for found in outcomes_of(*key) if found.verdict in FAULTS]
    assert not faults, "\n\n".join([str(problem(*key)), *faults])


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_a_value_is_right_or_a_warning_explains_it(seed):
    assert_no_fault(seed)


@pytest.mark.slow
def test_the_methods_that_the_first_seeds_miss():
    tried = {found.method for seed in SEEDS for found in outcomes_of(seed)}
    for method in sorted(METHODS.keys() - tried):
        seed = next(seed for seed in count() if problem(seed, None, method).trials)
        assert_no_fault(seed, None, method)


@pytest.mark.slow
def test_most_values_are_right_without_a_warning():
    verdicts = Counter(found.verdict for seed in SEEDS for found in outcomes_of(seed))
    assert verdicts["right"] >= LEAST_RIGHT * (verdicts.total() - verdicts["unchecked"]), verdicts


@pytest.mark.parametrize("seed", [198, 525, 559])
@pytest.mark.slow
def test_lowest_states_misses_no_level(seed):
    assert_no_fault(seed)


@pytest.mark.parametrize("seed", [9, 12, 15])
@pytest.mark.slow
def test_estimate_keeps_a_weak_coupling(seed):
    assert_no_fault(seed, "weak chain", "estimate")


def _small_enough_for_dense(rng, family):
    while not (model := LARGE[family][1](rng, int(rng.integers(5, 9)))).small:
        pass
    return replace(model, family=family)


@pytest.mark.parametrize(("seed", "beta"), [(0, 0.7), (1, 9.0), (2, 2.0)])
@pytest.mark.parametrize("family", LARGE)
@pytest.mark.slow
def test_a_large_reference_agrees_with_dense_matrices(family, seed, beta):
    rng = np.random.default_rng(seed)
    model = replace(_small_enough_for_dense(rng, family), beta=beta)
    solved, dense = Reference(model, BEYOND_DENSE[family]), Reference(model, Dense)
    assert solved.degeneracy == dense.degeneracy
    kinds = [ob.LogZ, ob.Energy, ob.Entropy, ob.HeatCapacity, ob.Local]
    kinds += [ob.Correlator, ob.Product, ob.Expression] * 2
    kinds += [ob.GroundCorrelator] * 2 * bool(dense.degeneracy)
    moment = [(1.0, ((density(site), i),)) for i, site in enumerate(model.sites)]
    observables = [kind.draw(rng, model) for kind in kinds]
    for o in [*observables, ob.Susceptibility(moment), ob.Levels(9)]:
        assert np.allclose(o.truth(solved), o.truth(dense), 1e-8, 1e-8), o


def test_a_cap_explains_the_amplitude_that_all_its_steps_lose():
    """The weight is small, but 365 steps add it up to the whole singlet of the two ends."""
    couplings = enumerate([0.12, 1, 1, 1, 0.12])
    terms = [term for i, j in couplings for term in heisenberg(j, i, i + 1)]
    model = Model("weak chain", (SPIN,) * 6, terms, beta=360.0)
    trial = Trial("purify, max_bond", [between_the_ends(model)], [Frame(model)], {"max_bond": 16})
    [outcome] = check(Problem(0, model, Reference(model), [trial]), trial)
    assert outcome.verdict == "warned", outcome


CAP = "max_bond=8 binds from beta=1 on, and has cost a weight of {} beyond what eps discards."
CHAINS = "The chains disagree on 'x'."
MISSED = "The error is 0.1, above tol=0.001: finer settings no longer help. Its bars still hold."
TABLE = "thermodynamics, max_bond"


@pytest.mark.parametrize(
    ("method", "options", "kind", "error", "message", "verdict"),
    [
        ("purify", {}, ob.Energy, 0, None, "right"),
        ("purify", {}, ob.Energy, 0.01, None, "wrong"),
        ("purify", {}, ob.Energy, np.nan, "The state is not thermal.", "wrong"),
        ("purify", {}, ob.Energy, 0, "The state is not thermal.", "doubted"),
        ("purify", {}, ob.Energy, 0.01, "Beware.", "unknown warning"),
        ("purify", {}, ob.Energy, 0, CHAINS, "misblamed"),
        ("purify", {}, ob.Energy, 0, "The correlation length has outgrown it.", "misblamed"),
        ("purify", {}, ob.Energy, 0, CAP.format("1e-4"), "misblamed"),
        (TABLE, {"max_bond": 80}, ob.Energy, 0, CAP.replace("8", "80").format("1e-4"), "misblamed"),
        (TABLE, {"max_bond": 8}, ob.Energy, 0.01, CAP.format("1e-4"), "warned"),
        (TABLE, {"max_bond": 8}, ob.Energy, 0.01, CAP.format("1e-10"), "wrong"),
        (TABLE, {"max_bond": 8}, ob.HeatCapacity, 0.01, CAP.format("1e-2"), "warned"),
        (TABLE, {"max_bond": 8}, ob.HeatCapacity, 1, CAP.format("1e-2"), "wrong"),
        ("thermodynamics", {}, ob.Entropy, -5, "The entropy is negative.", "warned"),
        ("thermodynamics", {}, ob.Energy, 0.01, "The entropy is negative.", "misblamed"),
        ("thermodynamics", {}, ob.Energy, 0, "The heat capacity is negative.", "misblamed"),
        ("metts", {}, ob.Energy, 1, CHAINS, "warned"),
        ("estimate", {"tol": 1e-3}, ob.Energy, 0.01, MISSED, "warned"),
        ("estimate", {"tol": 1e-3}, ob.Energy, 0.01, None, "wrong"),
        ("estimate", {"tol": 1e-3}, ob.Energy, 0.1, MISSED, "wrong"),
    ],
)
def test_a_warning_excuses_only_what_it_can_cause(
    monkeypatch, method, options, kind, error, message, verdict
):
    """A stand-in for the package errs and warns as told. Its energies are all 0.002 too high."""
    terms = [term for i in range(3) for term in heisenberg(1.0, i, i + 1)]
    model = Model("textbook", (SPIN,) * 4, terms, beta=4.0)
    reference = Reference(model)

    def run(*_, **__):
        if message:
            warnings.warn(message, qth.AccuracyWarning, stacklevel=1)
        points = {share: Reference(replace(model, beta=4 * share)) for share in (0.3, 1, 1.2)}
        energies = {share: ob.Energy().truth(point) + 0.002 for share, point in points.items()}
        evidence = {"largest_bond": 8, "cuts": 25, "energies": energies, "negative": ("entropy",)}
        return Run(lambda o: (o.truth(reference) + error, 0.01), **evidence)

    monkeypatch.setitem(METHODS, method, replace(METHODS[method], run=run))
    trial = Trial(method, [kind()], [Frame(model)], options)
    [outcome] = check(Problem(0, model, reference, [trial]), trial)
    assert outcome.verdict == verdict, outcome
