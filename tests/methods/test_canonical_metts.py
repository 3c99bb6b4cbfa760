"""With fixed totals, METTS moves charge between any sites, whatever lies between them."""

from dataclasses import replace
from functools import reduce
from itertools import islice

import numpy as np
import pytest
from helpers import close, exchange
from scipy.stats import chisquare

import quimb_thermal as qth
from quimb_thermal import op
from quimb_thermal.engine import FiniteMps
from quimb_thermal.methods.sampling import markov, symmetric
from quimb_thermal.methods.sampling.metts import prepare
from quimb_thermal.models.ensembles import Ensemble
from quimb_thermal.models.sites import Sites, has_operator
from quimb_thermal.models.terms import terms_of

E, S, F, B = qth.Site("electron"), qth.Site("spin"), qth.Site("fermion"), qth.Site("boson", 3)


def hop(i, j, t, spins=("",)):
    term = sum(-t * op(f"cdag{s}", i) * op(f"c{s}", j) for s in spins)
    return term + term.H


BOTH = ("_up", "_down")
KONDO = qth.Hamiltonian(
    [E, S, E, S], exchange(0, 1) + exchange(2, 3) + hop(0, 2, 0.1, BOTH) + 0.5 * op("n", 0)
)
N0 = {"n": qth.Product({0: "n"}), "E": qth.Energy()}


def counting(sites, values, total):
    """An ensemble with any ``values[site][state]`` for its charges."""
    counted = sum(op(np.diag(row), i) for i, row in enumerate(values))
    return Ensemble(Sites(tuple(sites)), ((counted, total),))


@pytest.mark.filterwarnings("ignore:The boson cutoff")  # the dense reference has the same one
@pytest.mark.parametrize(
    ("H", "fixed", "seed"),
    [
        (KONDO, {"n": 2}, 4),
        (KONDO, {"n": 2, "Sz": 0}, 0),
        # H conserves each n, and the spins' Sz.
        (
            qth.Hamiltonian([F, S, S, F], op("n", 0) * (0.7 + op("Sz", 1)) + exchange(1, 2)),
            {"n": 1},
            0,
        ),
        (
            qth.Hamiltonian([B, S, B], op("n", 0) * (0.5 + op("Sx", 1)) + 0.3 * op("Sy", 1)),
            {"n": 2},
            0,
        ),
        # Neighbours can exchange a particle, but not its spin.
        (
            qth.Hamiltonian([E, F, E], hop(0, 2, 0.02j, BOTH) + op("n", 0) * op("Sz", 2)),
            {"n": 2, "Sz": 0.5},
            0,
        ),
    ],
)
@pytest.mark.slow
def test_charge_passes_sites_of_another_kind(H, fixed, seed):
    run = qth.metts(H, 1, N0, samples=200, fixed=fixed, seed=seed, workers=1, eps=1e-6)
    for key, observable in N0.items():
        exact = qth.exact.measure(H, 1, observable, fixed=fixed)
        assert abs(run[key] - exact) < 3.5 * run[f"{key}_err"]
        assert run[f"{key}_tau"] < 12


ENSEMBLES = {
    "phonons": counting([F, B, F, B, F], [[0, 1], [0] * 3] * 2 + [[0, 1]], 1),
    "two species": counting([F] * 6, [[0, 1], [0, 9]] * 3, 19),
    "three species": counting([F] * 6, [[0, 1], [0, 9], [0, 81]] * 2, 91),
    "two atoms or a molecule": counting([F, S, F, F], [[0, 1], [0, 0], [0, 2], [0, 1]], 2),
}


@pytest.mark.parametrize("name", ENSEMBLES)
@pytest.mark.parametrize("real", [True, False])
def test_bridges_follow_the_born_rule_and_keep_the_totals(name, real):
    ensemble, rng = ENSEMBLES[name], np.random.default_rng(0)
    dims, d = ensemble.sites.dims, ensemble.sites.d

    def vector(arrays):
        return reduce(lambda v, a: np.tensordot(v, a[:, :, 0], 1), arrays, np.ones(1)).ravel()

    spans = symmetric.spans_of(ensemble)
    first, second = (symmetric.random_bridges(spans, ensemble, real, rng) for _ in range(2))
    start = symmetric.basis_arrays(ensemble.configuration(rng.random(len(dims))), first, dims)
    state, log_norm = FiniteMps.from_arrays(start, ensemble.charges)
    close(log_norm, 0, 1e-12)
    totals = reduce(np.add.outer, ensemble.charges).ravel()
    assert (totals[vector(start) != 0] == ensemble.total).all()
    draws = [symmetric.collapse(state, second, dims, u) for u in rng.random((1500, len(dims)))]
    outcomes, counts = np.unique(draws, axis=0, return_counts=True)
    found = np.array([vector(symmetric.basis_arrays(each, second, dims)) for each in outcomes])
    assert found.shape[1] == d ** len(dims) and not found[:, totals != ensemble.total].any()
    chances = abs(found.conj() @ vector(start)) ** 2
    assert chances.sum() > 0.99
    assert len(counts) == 1 or chisquare(counts, 1500 * chances / chances.sum()).pvalue > 0.001


@pytest.mark.parametrize("name", ENSEMBLES)
def test_the_collapse_alone_reaches_the_whole_sector(name):
    ensemble = ENSEMBLES[name]
    H = qth.Hamiltonian(ensemble.sites.each, op("n", 0))
    sampler = prepare(terms_of(H), 0, "random", 0, 0, {}, None)
    sampler = replace(sampler, terms=replace(sampler.terms, ensemble=ensemble))
    walk = islice(sampler.walk(markov.Position(0)), 400)
    seen = {tuple(abs(position.vectors).argmax(axis=1)) for *_, position in walk}
    assert len(seen) == round(np.exp(ensemble.log_ways(0, 0)))


@pytest.mark.parametrize("site", [E, F, S, B, qth.Site("t-J"), qth.Site("spin", 4)])
def test_equal_sites_need_no_bridge(site):
    names = [name for name in ("n", "Sz", "n_up") if has_operator(site, name)]
    for count in range(1, len(names) + 1):
        fixed = tuple((name, 0.0) for name in names[:count])
        assert not symmetric.spans_of(Ensemble(Sites((site,) * 5), fixed))


@pytest.mark.filterwarnings("ignore:The chains")
def test_a_checkpoint_goes_on_from_the_state_that_was_drawn(tmp_path, monkeypatch):
    def run(samples, path=None):
        options = {"chains": 1, "burn_in": 0, "fixed": {"n": 2}, "seed": 1, "eps": 1e-6}
        return qth.metts(KONDO, 1, N0, samples=samples, checkpoint=path, **options).E_samples[0]

    run(3, tmp_path / "new")
    close(run(5, tmp_path / "new"), run(5), 0)
    with monkeypatch.context() as patch:  # as the release without bridges
        patch.setattr(markov, "random_bridges", lambda *_: [])
        run(3, tmp_path / "old")
        released = run(5)
    with pytest.warns(qth.AccuracyWarning, match="could not move charge.*another path"):
        resumed = run(5, tmp_path / "old")
    close(resumed[:4], released[:4], 1e-12)
    assert abs(resumed[4] - released[4]) > 1e-6


def test_a_basis_that_measures_a_parity_left_open_warns():
    pairs = op("Sx", 1) * op("Sx", 2) + op("n", 0) * op("Sz", 1) + op("Sz", 2)
    H = qth.Hamiltonian([F, S, S, F], pairs + hop(0, 3, 1))
    with pytest.warns(qth.AccuracyWarning, match=r"stuck in one symmetry sector.*'random'\.$"):
        qth.typical_states(H, 1, fixed={"n": 1}, basis="z")
    qth.typical_states(
        qth.Hamiltonian(H.sites, H.terms + op("Sx", 1)), 1, fixed={"n": 1}, basis="z"
    )


def test_a_basis_is_judged_by_what_it_measures_within_the_fixed_totals():
    H, turn = qth.hubbard(3, U=2), np.eye(4)
    H = H + qth.Hamiltonian([E] * 3, op("Sz", 0))  # conserves Sz, and not Sx
    turn[1:3, 1:3] = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    qth.typical_states(H, 1, fixed={"n": 3}, basis=turn)
    with pytest.warns(qth.AccuracyWarning, match="stuck in one symmetry sector"):
        qth.typical_states(H, 1, fixed={"n": 3}, basis="z")
