"""Chains that sit in ordered states are noticed.

benchmarks/validations/metts_trapping.py counts over many seeds.
"""

import re
import warnings

import numpy as np
import pytest
from helpers import close

import quimb_thermal as qth
from quimb_thermal.methods.sampling import markov

FERROMAGNET = qth.xxz(6, 2.0, j=-1, hz=0.05)
FIRST = {"z": qth.Product({0: "Sz"})}


def test_chains_that_all_sit_in_one_state_warn_and_keep_their_samples():
    with pytest.warns(qth.AccuracyWarning, match="trapped in an ordered state.*purify") as caught:
        run = qth.metts(FERROMAGNET, 8, FIRST, samples=200, seed=4, workers=1)
    assert caught[0].filename == __file__
    assert abs(run.z - 0.4148602826) > 4 * run.z_err
    close(run.z, 0.485, 5e-4)  # as released


@pytest.mark.parametrize(
    "H",
    [
        qth.xxz(12, 8.0),
        qth.ising(12, j=-2, hx=0.1),
        qth.ising(12, j=[2, 2, -2, 2, -2, -2, -2, 2, -2, 2, 2], hx=0.1),  # no period
        qth.xxz(8, 3.0, j=-1, spin=1),
        qth.spinless_fermions(12, V=12, mu=[6] + [12] * 10 + [6]),
    ],
)
@pytest.mark.parametrize("chains", [1, 4])
@pytest.mark.slow
def test_order_is_noticed_whatever_is_measured(H, chains):
    with pytest.warns(qth.AccuracyWarning, match="trapped in .* ordered state"):
        qth.metts(H, 8, {}, samples=24, chains=chains, dt=0.05, order=2, seed=0, workers=1)


# Along x, where none of the uniform and alternating scouts starts.
ALONG_X = qth.Hamiltonian(
    [qth.Site("spin")] * 4,
    sum(
        -weight * qth.op(name, i) * qth.op(name, i + 1)
        for name, weight in (("Sx", 2), ("Sy", 1), ("Sz", 1))
        for i in range(3)
    )
    - 0.14 * sum(qth.op("Sx", i) for i in range(4)),
)


@pytest.mark.parametrize(
    ("H", "name", "seeds"),
    [
        (qth.xxz(6, 2.1, j=-1, hz=0.08), "Sz", [30, 54, 2]),
        (qth.xxz(6, 1.7, j=-1, hz=0.1), "Sz", [3, 26]),
        (ALONG_X, "Sx", range(8)),
    ],
)
@pytest.mark.slow
def test_a_rare_ordered_state_is_in_the_error_bar_or_warns(H, name, seeds):
    observable, wrong = qth.Product({0: name}), 0
    exact = qth.exact.measure(H, 8, observable)
    for seed in seeds:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            run = qth.metts(H, 8, {"x": observable}, samples=200, seed=seed, workers=1)
        if abs(run.x - exact) > 3 * run.x_err:
            assert any("rare ordered state too seldom" in str(w.message) for w in caught)
            wrong += 1
    assert wrong  # or the seeds no longer test it


@pytest.mark.slow
def test_enough_samples_end_the_warning_of_a_rare_state():
    H = qth.xxz(4, 2.0, j=-1, hz=0.14)
    with pytest.warns(qth.AccuracyWarning, match="weight of up to 0.01,.*more samples"):
        qth.metts(H, 8, FIRST, samples=200, seed=19, workers=1)
    run = qth.metts(H, 8, FIRST, samples=4000, seed=19, workers=1)
    assert abs(run.z - qth.exact.measure(H, 8, FIRST["z"])) < 3 * run.z_err


@pytest.mark.parametrize(
    ("model", "beta", "options", "expected"),
    [
        ({"hz": 0.3}, 2, {}, None),
        ({"hz": 0.3}, 2, {"fixed": {"Sz": 1}, "samples": 240}, None),
        ({"hz": 0.3}, 2, {"basis": "z"}, "stuck in one symmetry sector"),
        ({"delta": 2.0, "j": -1, "hz": 0.14}, 8, {"samples": 200, "seed": 19}, "too seldom"),
        ({"delta": 8.0, "j": -1, "hz": 0.01}, 8, {"chains": 1, "basis": "z"}, "trial chain"),
    ],
)
@pytest.mark.slow
def test_no_sample_or_warning_depends_on_the_unit_of_energy(model, beta, options, expected):
    def run(unit):
        H = qth.xxz(4, **model | {"j": unit * model.get("j", 1), "hz": unit * model["hz"]})
        observables = FIRST | {"E": qth.Energy()}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            keywords = {"samples": 80, "seed": 0, "workers": 1} | options
            r = qth.metts(H, beta / unit, observables, **keywords)
        words = [re.sub(r"-?\d[\d.e+-]*", "", str(each.message)) for each in caught]
        return [r.z, r.z_err, r.E / unit, r.E_err / unit, r.E_tau], words

    values, words = run(1.0)
    assert any(expected in each for each in words) if expected else not words
    for scaled, same in map(run, (1e-30, 1e30)):
        close(scaled, values, 1e-8)
        assert same == words


def test_the_verdict_does_not_depend_on_workers_or_on_a_checkpoint(tmp_path):
    messages = set()
    for where in ({"workers": 1}, {"workers": 2}, *[{"checkpoint": tmp_path / "c"}] * 2):
        with pytest.warns(qth.AccuracyWarning, match="trial chain") as caught:
            qth.metts(FERROMAGNET, 16, {}, samples=20, chains=1, dt=0.5, seed=0, **where)
        messages.add(str(caught[0].message))
    assert len(messages) == 1


@pytest.mark.slow
def test_a_long_run_that_visits_both_states_does_not_warn():
    H = qth.xxz(4, 2.0, j=-1, hz=0.05)
    run = qth.metts(H, 8, FIRST, samples=4000, dt=0.5, seed=0, workers=1)
    assert abs(run.z - qth.exact.measure(H, 8, FIRST["z"])) < 4 * run.z_err


def test_a_metastable_state_of_no_weight_does_not_warn():
    run = qth.metts(
        qth.ising(30, j=-4, hx=0.1, hz=0.5),
        4,
        {},
        samples=20,
        chains=1,
        burn_in=200,
        dt=0.25,
        seed=0,
        workers=1,
    )
    assert run.cost.count() == 20


@pytest.mark.parametrize("beta", [0, 1, 8])
def test_scouts_add_little_to_a_healthy_run(beta, monkeypatch):
    def counted(*args, **keywords):
        made.append(1)
        return evolver(*args, **keywords)

    made, evolver = [], markov.evolver
    monkeypatch.setattr(markov, "evolver", counted)
    qth.metts(qth.xxz(8), beta, {}, samples=60, dt=0.25, seed=0, workers=1)
    assert 0 < len(made) - 100 <= 20


def test_a_boson_cutoff_that_binds_warns():
    def run(mu):
        H = qth.bose_hubbard(3, J=0.05, mu=mu, n_max=3)
        return qth.metts(H, 4, {"n": qth.Local("n")}, samples=200, dt=0.2, seed=0, workers=1)

    with pytest.warns(qth.AccuracyWarning, match="boson cutoff binds"):
        run(2.5)
    assert np.all(run(0.3).n < 1.5)
