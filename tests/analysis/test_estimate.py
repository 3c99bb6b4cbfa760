"""`estimate` meets its tolerance, and its error bars hold."""

import numpy as np
import pytest
from helpers import close, random_hamiltonian

import quimb_thermal as qth
from quimb_thermal.analysis.estimation import rival
from quimb_thermal.analysis.estimation.estimate import AtOneBeta
from quimb_thermal.analysis.estimation.ladder import Ladder
from quimb_thermal.analysis.estimation.request import Goal
from quimb_thermal.analysis.estimation.rungs import Fineness
from quimb_thermal.evolution.settings import PURIFICATION
from quimb_thermal.files.checkpoint import open_checkpoint
from quimb_thermal.models.terms import terms_of

ENERGY = {"E": qth.Energy()}


@pytest.mark.parametrize(
    ("H", "beta", "observable", "tol"),
    [
        (qth.xxz(8), 4, qth.Correlator("S-", "S+"), 1e-3),
        (qth.ising(8, hx=0.5), 3, qth.Energy(), 1e-8),
        (qth.xxz(6, j=1e4), 2e-4, qth.Energy(), 1e-2),
        (qth.xxz(6, j=[1, 1, 1e-4, 1, 1]), 2, qth.Product({2: "Sz", 3: "Sz"}), 1e-6),
        (qth.xxz(6), 1e-3, qth.Energy(), 1e-10),
        (qth.xxz(4), 0, qth.Local("Sz"), 1e-10),
        (qth.hubbard(3, U=4, mu=2), 1, qth.Correlator("cdag_up", "c_up"), 1e-6),
        (random_hamiltonian(5, 2, 0), 2, qth.Response("S+", "Sz", [-1, 2], scheme="C"), 1e-6),
        (qth.xxz(6), 0, qth.Response("Sz", "Sz", np.linspace(0, 2, 21)), 1e-8),
        (qth.xxz(4), 1, qth.Driven(lambda t: qth.ising(4, hx=np.sin(t)), qth.Energy(), [1]), 1e-7),
        (qth.xxz(qth.Lattice("chain", 6, cyclic=True)), 4, qth.Energy(), 1e-7),
    ],
)
@pytest.mark.slow
def test_the_error_is_honest_and_under_tol(H, beta, observable, tol):
    answer = qth.estimate(H, beta, {"x": observable}, tol=tol, seed=0)
    assert (abs(answer.x - qth.exact.measure(H, beta, observable)) <= answer.x_err + 1e-15).all()
    assert (answer.x_err <= tol).all()
    close(
        answer.x_err,
        answer.x_err_trotter + answer.x_err_truncation + answer.x_err_statistical,
        1e-18,
    )
    assert answer.converged and answer.method == "purification"


@pytest.mark.parametrize(("beta", "method"), [(24, "metts"), (1, "purification")])
def test_metts_is_kept_only_where_its_noise_allows(monkeypatch, beta, method):
    """On a chain this short METTS never pays, so purifications are made to look dear."""
    remaining_effort = rival.remaining_effort

    def dear(verdict, *more):
        return remaining_effort(verdict, *more) * (1 if verdict.last.fineness.samples else 1e6)

    monkeypatch.setattr(rival, "remaining_effort", dear)
    monkeypatch.setattr(rival, "_PATIENCE", np.inf)
    monkeypatch.setattr(rival, "_NOISE_MARGIN", 0.0)
    H, observables = qth.ising(4, hx=2), ENERGY | {"r": qth.Response("Sz", "Sz", [0.2], sites=[1])}
    answer = qth.estimate(H, beta, observables, tol=1e-5, seed=0)
    assert answer.method == method and ("samples" in answer.attrs) == (method == "metts")
    for key, observable in observables.items():
        error = abs(answer[key] - qth.exact.measure(H, beta, observable))
        assert (error <= answer[f"{key}_err"]).all() and answer[f"{key}_err"].max() <= 1e-5


def test_the_bound_of_a_sampled_response_counts_what_real_time_discards():
    terms, observables = terms_of(qth.xxz(8)), ENERGY | {"r": qth.Response("Sz", "Sz", [3])}
    with open_checkpoint(None, {}) as section:
        request = AtOneBeta(terms, np.ones(1), observables, PURIFICATION, None)
        ladder = Ladder(request, Goal(1, None, PURIFICATION, observables), section)
        rung = rival.MettsRival(ladder, 0).run(Fineness(0.02, 1, 8, 4), 2, 0)
    cooling, response = (reading.discarded.item() for reading in rung.readings.values())
    assert 0 < 1.2 * cooling < response == rung.discarded.item()


WEAK = [1, 1, 1e-4, 1, 1]


@pytest.mark.parametrize(
    ("H", "beta", "observable", "tol"),
    [
        (
            qth.xxz([(0, 1), (1, 2), (0, 5), (3, 4), (4, 5)], j=WEAK),
            100,
            qth.Correlator("Sz", "Sz", origin=0),
            1e-5,
        ),
        (qth.xxz(6, j=WEAK), 1, qth.Response("Sz", "Sz", [100], origin=2), 1e-2),
        (qth.ising(6, hx=2), 10, qth.Response("Sz", "Sz", [-10j]), 1e-4),
    ],
)
def test_what_two_runs_both_lose_is_within_the_bar(H, beta, observable, tol):
    answer = qth.estimate(H, beta, {"x": observable}, tol=tol, seed=0)
    assert (abs(answer.x - qth.exact.measure(H, beta, observable)) <= answer.x_err).all()


def test_a_cap_that_gives_two_runs_the_same_bond_is_within_the_bar():
    H, seen = qth.xxz(8), qth.Correlator("Sz", "Sz")
    with pytest.warns(qth.AccuracyWarning, match="not yet in the asymptotic"):
        answer = qth.estimate(H, 4, {"x": seen}, tol=1e-7, max_bond=6)
    assert (abs(answer.x - qth.exact.measure(H, 4, seen)) <= answer.x_err).all()


def test_a_cap_that_takes_nothing_is_no_obstacle():
    seen = {"x": qth.Response("Sz", "Sz", [2, 5])}
    assert qth.estimate(qth.ising(4, hx=1), 1, seen, tol=1e-7, max_bond=16).converged


def test_out_of_time_returns_a_true_error_bar():
    with pytest.warns(qth.AccuracyWarning, match="max_time"):
        answer = qth.estimate(
            qth.xxz(24, delta=0), 8, {"r": qth.Response("S-", "S+", [6])}, tol=1e-10, max_time=1e-3
        )
    assert not answer.converged
    assert (abs(answer.r - qth.exact.xx_correlator(24, 8, [6])) < answer.r_err).all()


def test_beyond_double_precision_returns_a_true_error_bar():
    with pytest.warns(qth.AccuracyWarning, match="double precision"):
        answer = qth.estimate(qth.xxz(4), 1, ENERGY, tol=1e-20)
    assert abs(answer.E - qth.exact.measure(qth.xxz(4), 1, qth.Energy())) < answer.E_err < 1e-11


@pytest.mark.parametrize("keywords", [{"tol": 0}, {"tol": -1e-3}, {"tol": 1e-3, "max_time": 0}])
def test_bad_input(keywords):
    with pytest.raises(ValueError, match="must be positive"):
        qth.estimate(qth.xxz(4), 1, ENERGY, **keywords)
