"""Chains that sit in ordered states are noticed. benchmarks/trapping.py counts over many seeds."""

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
def test_order_is_noticed_whatever_is_measured(H, chains):
    with pytest.warns(qth.AccuracyWarning, match="trapped in .* ordered state"):
        qth.metts(H, 8, {}, samples=24, chains=chains, dt=0.05, order=2, seed=0, workers=1)


def test_the_verdict_does_not_depend_on_workers_or_on_a_checkpoint(tmp_path):
    messages = set()
    for where in ({"workers": 1}, {"workers": 2}, *[{"checkpoint": tmp_path / "c"}] * 2):
        with pytest.warns(qth.AccuracyWarning, match="trial chain") as caught:
            qth.metts(FERROMAGNET, 16, {}, samples=20, chains=1, dt=0.5, seed=0, **where)
        messages.add(str(caught[0].message))
    assert len(messages) == 1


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
