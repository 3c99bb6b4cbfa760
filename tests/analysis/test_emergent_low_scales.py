"""Models in which a scale far below that of their terms emerges, and is easily truncated away."""

from itertools import pairwise

import numpy as np
import pytest
from helpers import close

import quimb_thermal as qth

ENDS, ENERGY = qth.Product({0: "Sz", 7: "Sz"}), qth.Energy()


def weak_ends(L, j):
    return qth.xxz(L, j=[j] + [1] * (L - 3) + [j])


@pytest.mark.parametrize(
    ("H", "beta", "tol", "right"),
    [
        (weak_ends(8, 0.05), 100, 1e-3, -0.00563579),
        (weak_ends(8, 0.05), 1000, 1e-3, -0.0658629),
        (weak_ends(10, 0.03), 1000, 1e-2, -0.0177090),
        (qth.hubbard(4, U=100, mu=50), 25, 1e-2, -0.00402776),
    ],
)
@pytest.mark.slow
def test_the_bound_holds_where_rough_runs_agree_on_a_wrong_value(H, beta, tol, right):
    answer = qth.estimate(H, beta, {"x": qth.Product({0: "Sz", H.L - 1: "Sz"})}, tol=tol, seed=0)
    assert answer.converged and abs(answer.x - right) <= answer.x_err <= tol


@pytest.mark.parametrize("integrator", ["tebd", "tdvp"])
@pytest.mark.slow
def test_a_cap_that_cuts_off_the_coupling_leaves_a_wide_bar(integrator):
    run = {"tol": 1e-3, "max_bond": 64, "integrator": integrator}
    with pytest.warns(qth.AccuracyWarning, match="max_bond=64 binds"):
        answer = qth.estimate(weak_ends(8, 0.05), 100, {"x": ENDS}, **run)
    assert not answer.converged and abs(answer.x + 0.00563579) <= answer.x_err


def test_the_bar_counts_the_many_short_steps_of_tdvp_under_a_cap():
    """Each step loses little of the singlet of two ends, so the discarded weight is small."""
    chains, j = [(0, 1, 2, 3), (4, 5, 6, 9), (7, 8, 10, 11)], [0.26, 1, 0.26]
    H = qth.xxz([bond for chain in chains for bond in pairwise(chain)], j=3 * j)
    with pytest.warns(qth.AccuracyWarning, match="max_bond=16 binds"):
        answer = qth.estimate(H, 110, {"E": ENERGY}, tol=1e-3, max_bond=16)
    right = 3 * qth.exact.measure(qth.xxz(4, j=j), 110, ENERGY)
    assert not answer.converged and abs(answer.E - right) <= answer.E_err


def test_the_bar_counts_every_gate_after_which_a_cap_cuts_the_coupling():
    H, ends = weak_ends(6, 0.12), qth.Product({0: "Sz", 5: "Sz"})
    with pytest.warns(qth.AccuracyWarning, match="max_bond=16 binds"):
        answer = qth.estimate(H, 100, {"x": ends}, tol=1e-3, max_bond=16)
    assert abs(answer.x - qth.exact.measure(H, 100, ends)) <= answer.x_err


def test_a_table_with_tol_keeps_the_coupling():
    H, betas = weak_ends(8, 0.1), [20, 100]
    table = qth.thermodynamics(H, betas, observables={"x": ENDS}, tol=3e-2)
    assert (abs(table.x - [qth.exact.measure(H, b, ENDS) for b in betas]) <= table.x_err).all()


@pytest.mark.parametrize("integrator", ["tebd", "tdvp"])
def test_the_defaults_keep_a_scale_that_no_term_shows(integrator):
    """The two ordered states of this chain are 5e-4 apart, by tunnelling."""
    H = qth.ising(5, j=-4, hx=0.55)
    flip = qth.Product(dict.fromkeys(range(5), 2 * qth.Site("spin").operators["Sx"]))
    right = qth.exact.measure(H, 600, flip)
    assert 0.05 < right < 0.95
    close(qth.purify(H, 600, integrator=integrator).measure(flip), right, 1e-4)


def test_the_default_threshold_falls_once_the_steps_are_many():
    """So the amplitude √(steps × weight) that they can lose together stops growing."""
    H = qth.ising(12, hx=2)
    states = [qth.purify(H, beta) for beta in (150, 1500)]
    near, far = (np.sqrt(state.beta * state.discarded_weight) for state in states)
    assert far < 2 * near


@pytest.mark.parametrize("beta", [4, 12])
def test_a_weak_bond_between_two_ordered_halves(beta):
    """Without it χ errs by far more than one pair of spins can. The values are Ising's."""
    j = np.array([-1] * 9 + [-3e-4] + [-1] * 9)
    H, across = qth.ising(20, j=j), np.tanh(-beta * j / 4)
    pairs = sum(np.cumprod(across[i:]).sum() for i in range(19))
    seen = {"zz": qth.op("Sz", 9) * qth.op("Sz", 10)}
    seen["M2"] = sum(qth.op("Sz", i) for i in range(20)) ** 2
    table = qth.thermodynamics(H, [beta], tol=0.1)
    answer = qth.estimate(H, beta, seen, tol=0.1, seed=0)
    assert abs(table.susceptibility - beta * (5 + pairs / 2)) <= table.susceptibility_err
    assert abs(answer.M2 - (5 + pairs / 2)) <= answer.M2_err
    assert abs(answer.zz - across[9] / 4) <= answer.zz_err


def test_a_long_string_of_signs_is_no_large_quantity():
    parity = qth.Product({i: np.diag([1.0, -1]) for i in range(48)})
    answer = qth.estimate(qth.spinless_fermions(48, mu=-3), 2, {"P": parity}, tol=1e-3, seed=0)
    modes = 3 + 2 * np.cos(np.pi * np.arange(1, 49) / 49)
    assert abs(answer.P - np.tanh(modes).prod()) <= answer.P_err <= 1e-3
