import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import close, random_hamiltonian

import quimb_thermal as qth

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
    ],
)
def test_the_error_is_honest_and_under_tol(H, beta, observable, tol):
    answer = qth.estimate(H, beta, {"x": observable}, tol=tol, seed=0)
    assert (
        abs(answer.x - qth.exact.measure(H, beta, observable)).max()
        <= answer.x_err.max() + 1e-15
        <= tol
    )
    close(
        answer.x_err,
        answer.x_err_trotter + answer.x_err_truncation + answer.x_err_statistical,
        1e-18,
    )
    assert answer.converged and answer.method == "purification"


def test_metts_is_chosen_far_below_a_gap():
    """Spin 2 in a tilted field: a purification has 25 states a site, and no charge."""
    spin = qth.xxz(4, spin=2, j=0.5)
    H = qtn.LocalHam1D(4, spin.terms, 1.5 * spin.operators["Sx"] + 0.3 * spin.operators["Sz"] ** 2)
    answer = qth.estimate(H, 12, ENERGY, tol=2e-2, seed=0)
    assert answer.method == "metts" and answer.E_err_statistical > 0
    assert abs(answer.E - qth.exact.measure(H, 12, qth.Energy())) <= answer.E_err <= 2e-2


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
