"""Truncation must not eat short steps: grids, stiff terms, tiny β and many small calls."""

import numpy as np
import pytest
from helpers import close
from hypothesis import given, settings
from hypothesis import strategies as st

import quimb_thermal as qth

ZZ = qth.Correlator("Sz", "Sz")
CHAIN = qth.xxz(8)


def test_a_fine_grid_of_beta_changes_nothing():
    fine, alone = (qth.thermodynamics(CHAIN, b, eps=1e-6) for b in (np.linspace(0, 2, 251), [2]))
    error = abs(alone.energy[0] + 2.4835847246)
    assert abs(fine.energy[-1] + 2.4835847246) < 1.5 * error < 0.02


@pytest.mark.parametrize("operator", ["Sz", "Sx"])
def test_every_point_of_a_fine_grid_is_right(operator):
    H, betas = qth.xxz(5, 0.5, hz=0.3), np.linspace(0, 2, 41)
    table = qth.thermodynamics(H, betas, operator=operator)
    close(table.log_z, [qth.exact.log_z(H, beta) for beta in betas], 1e-5)
    for k in (3, 22):
        alone = qth.thermodynamics(H, betas[k], operator=operator, eps=0, dt=0.02)
        close(table.susceptibility[k], alone.susceptibility[0], 1e-5)


@pytest.mark.parametrize(
    "observable",
    [
        lambda times: qth.Response("S-", "S+", times, sites=[2, 3], scheme="A"),
        lambda times: qth.Response("S-", "S+", times, sites=[2, 3], scheme="B"),
        lambda times: qth.Response("S-", "S+", times, sites=[2], scheme="C"),
        lambda times: qth.Driven(qth.ising(6, hx=1), ZZ, times),
        lambda times: qth.Driven(lambda t: qth.ising(6, hx=np.cos(t)), ZZ, times),
    ],
)
@pytest.mark.slow
def test_a_fine_grid_of_times_keeps_the_steps(observable):
    state, results = qth.purify(qth.xxz(6), 1, eps=1e-7), []
    for times in ([-0.5, 1], np.linspace(-0.5, 1, 151)):
        seen = []
        values = state.measure(observable(times), on_step=lambda t, *_, seen=seen: seen.append(t))
        error = abs(values - qth.exact.measure(qth.xxz(6), 1, observable(times))).max()
        results.append((sorted(seen), error))
    close(results[1][0], results[0][0], 1e-12)
    assert results[1][1] < 2 * results[0][1] < 1e-2


@pytest.mark.parametrize("field", [lambda t: 3.0 * (t > 0.33), lambda t: 9 * min(t, 0.33)])
def test_a_listed_jump_or_kink_still_ends_a_step(field):
    H = qth.xxz(3, hz=0.5)
    driven = qth.Driven(lambda t: qth.ising(3, hx=field(t)), qth.Local("Sy"), [0.1, 0.33, 0.6])
    close(qth.purify(H, 1).measure(driven), qth.exact.measure(H, 1, driven), 1e-6)


def in_many_calls(**keywords):
    state = qth.purify(CHAIN, 0, **keywords)
    for beta in np.linspace(0, 2, 2001)[1:]:
        state = state.cool(beta)
    return state


@pytest.mark.slow
def test_many_small_coolings():
    close(in_many_calls().measure(qth.Energy()), -2.4835847246, 1e-4)


@pytest.mark.parametrize(
    "call",
    [
        lambda: in_many_calls(eps=1e-12),
        lambda: qth.purify(CHAIN, 2, eps=1e-5, dt=0.01),
        lambda: qth.purify(CHAIN, 2, eps=1e-2),
        lambda: qth.purify(CHAIN, 2, dt=2e-4),
        lambda: qth.purify(CHAIN, 1e-5, eps=1e-10),
        lambda: qth.purify(qth.xxz(4, hz=[1e3, 0, 0, 0]), 2, eps=1e-11),
        lambda: qth.purify(CHAIN, 1).measure(qth.Response("Sz", "Sz", [1], eps=1e-6, dt=0.005)),
        lambda: qth.typical_states(CHAIN, 2, eps=1e-2),
    ],
)
@pytest.mark.filterwarnings("ignore:The state at.*is not thermal")  # which follows from it
@pytest.mark.slow
def test_settings_that_lose_correlations_warn(call):
    with pytest.warns(qth.AccuracyWarning, match="too short for eps"):
        call()


def test_tiny_beta():
    H, energy = qth.xxz(6), -9.3750234e-6
    close(qth.purify(H, 1e-5).measure(qth.Energy()), energy, 1e-12)
    close(qth.thermodynamics(H, [1e-5, 1]).energy[0], energy, 1e-12)


@pytest.mark.parametrize(
    ("H", "beta", "sites", "value"),
    [
        (qth.xxz(8, hz=[1e4] + [0] * 7), 2, (7, 4), -0.019588043),
        (qth.hubbard(4, U=200, mu=100), 50, (3, 0), -0.0040361487),
    ],
)
@pytest.mark.slow
def test_one_large_term(H, beta, sites, value):
    close(qth.purify(H, beta).measure(qth.Product(dict.fromkeys(sites, "Sz"))), value, 1e-4)


@settings(max_examples=25)
@given(
    kind=st.sampled_from(["field", "bond", "anisotropy", "weak bond"]),
    digits=st.floats(0, 4),
    beta=st.sampled_from([1e-6, 1e-3, 0.1, 1.0, 3.0]),
    points=st.integers(1, 60),
)
@pytest.mark.slow
def test_any_grid_and_ratio_of_scales(kind, digits, beta, points):
    ratio = 10**digits
    H, beta = {
        "field": (qth.xxz(4, hz=[0, ratio, 0, 0]), beta),
        "bond": (qth.xxz(4, j=[ratio, 1, 1]), beta),
        "anisotropy": (qth.xxz(4, [1, 1, ratio]), beta),
        "weak bond": (qth.xxz(4, j=[1, 1, 1 / ratio], hz=0.2), beta * ratio / 4),
    }[kind]
    state, pair = qth.purify(H, beta), qth.Correlator("S-", "S+", origin=3)
    close(state.measure(pair), qth.exact.measure(H, beta, pair), 1e-4)
    response = qth.Response("Sz", "Sz", np.linspace(0.3, 0, points), origin=3)
    close(state.measure(response), qth.exact.measure(H, beta, response), 1e-4)
    betas = np.linspace(beta, 0, points)
    exact = np.array([qth.exact.log_z(H, b) for b in betas])
    assert (abs(qth.thermodynamics(H, betas).log_z - exact) < 1e-4 * (1 + exact)).all()
