"""Responses in the schemes A, B and C, quenches and drives, against exact results."""

import tracemalloc

import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import TIGHT, close, random_hamiltonian, random_matrix

import quimb_thermal as qth
from quimb_thermal.engine import FiniteMps
from quimb_thermal.evolution.progress import Progress
from quimb_thermal.evolution.settings import METTS
from quimb_thermal.models.terms import terms_of
from quimb_thermal.observables.measurement import bind
from quimb_thermal.observables.time_series import ThermalState

TIMES = [0.7, -0.45, 0, 0.2, 0.7]
TWISTED = np.array([[1, 0, 0, 0], [0, -1, 2j, 0], [0, -2j, -1, 0], [0, 0, 0, 1]]) / 4
MODELS = {
    "complex": (random_hamiltonian(5, 2, 0), 2),
    "complex, d=3": (random_hamiltonian(3, 3, 1), 3),
    "complex with a charge": (qtn.LocalHam1D(4, TWISTED, np.diag([0.2, -0.2])), 2),
    "staggered charge": (qtn.LocalHam1D(4, np.fliplr(np.diag([1.0, 0, 0, 1]))), 2),
    "spin 1": (qth.xxz(3, spin=1, hz=0.2), 3),
}


def random_response(d, scheme):
    rng = np.random.default_rng(0)
    return qth.Response(
        random_matrix(d, rng), random_matrix(d, rng), TIMES, origin=1, scheme=scheme
    )


@pytest.mark.parametrize("scheme", "ABC")
@pytest.mark.parametrize("name", MODELS)
def test_purification_schemes_against_dense(name, scheme):
    H, d = MODELS[name]
    response = random_response(d, scheme)
    close(qth.purify(H, 1.2, **TIGHT).measure(response), qth.exact.measure(H, 1.2, response), 1e-6)


@pytest.mark.parametrize("scheme", "ABC")
@pytest.mark.slow
def test_metts_schemes_against_dense(scheme):
    H, response = random_hamiltonian(4, 2, 2), random_response(2, scheme)
    run = qth.metts(H, 2, {"r": response}, samples=400, seed=0, dt=0.2)
    assert (abs(run.r.values - qth.exact.measure(H, 2, response).values) < 3 * run.r_err).all()
    assert run.r_cost.dims == run.r_max_bond.dims == run.r_discarded_weight.dims == ("time",)


@pytest.mark.parametrize("scheme", "ABC")
def test_the_operator_keeps_its_norm(scheme):
    response = qth.Response("S-", "S+", [1.5], origin=3, sites=[4], scheme=scheme)
    close(qth.purify(qth.xxz(6), 2, **TIGHT).measure(response), 0.0126783110 + 0.0724270999j, 1e-8)


@pytest.mark.parametrize("scheme", "ABC")
def test_an_annihilated_sample_contributes_zero(scheme):
    response = qth.Response("S-", "S+", [0, 1], scheme=scheme)
    method = bind(response, terms_of(qth.xxz(4)), METTS, pure=True).method
    partial = method.blank()
    method.fill(
        ThermalState(Progress(FiniteMps.product(np.array([[1.0, 0]] * 4)))), partial, None, False
    )
    close(partial.values, 0, 0)


def test_each_scheme_evolves_the_states_of_its_equation():
    """With a threshold that keeps D = 1, cost counts the time evolved."""
    H, unit = qth.ising(4, j=0, hx=1), 3 * qth.CostModel()(1)
    for scheme, purification, metts in [("A", 4, 4), ("B", 2, 5), ("C", 4, 6.5)]:
        response = qth.Response("Sz", "Sz", [1, 2], sites=[0, 1], scheme=scheme)
        close(
            qth.purify(H, 1).measure(response).cost, np.array([0.5, 1]) * purification * unit, 1e-9
        )
        with pytest.warns(qth.AccuracyWarning, match="too short"):
            run = qth.metts(H, 1, {"r": response}, samples=1, burn_in=0)
        close(run.cost, (0.5 + metts) * unit, 1e-9)


def test_xx_chain_approaches_the_pfaffian():
    times = [1, 2, 3]
    exact = qth.exact.xx_correlator(24, 4, times)
    errors = [
        abs(
            qth.purify(qth.xxz(24, delta=0), 4, eps=eps, dt=0.125).measure(
                qth.Response("S-", "S+", times)
            )
            - exact
        ).max()
        for eps in (1e-8, 1e-10, 1e-12)
    ]
    assert errors[0] > 3 * errors[1] > 9 * errors[2] and errors[2] < 1e-5


def drive(t):
    """Breaks the Sz that the thermal state conserves."""
    field = 0.8 * np.sin(2 * t) * np.array([[0, 0.5], [0.5, 0]])
    return qtn.LocalHam1D(4, qth.xxz(4, delta=np.cos(t)).terms, field)


@pytest.mark.parametrize("order", [2, 4])
def test_drive_converges_at_its_order(order):
    H = qth.xxz(4, hz=0.5)
    state = qth.purify(H, 1, eps=0, dt=0.005)
    exact = qth.exact.measure(H, 1, qth.Driven(drive, qth.Local("Sy"), [1.6, -0.8]))
    errors = [
        abs(
            state.measure(qth.Driven(drive, qth.Local("Sy"), [1.6, -0.8], dt=dt), order=order)
            - exact
        ).max()
        for dt in (0.2, 0.1, 0.05)
    ]
    close(-np.diff(np.log2(errors)), order, 0.1)


@pytest.mark.parametrize("hamiltonian", [drive, random_hamiltonian(4, 2, 3)])
def test_driven_under_both_methods(hamiltonian):
    H, driven = qth.xxz(4, hz=0.5), qth.Driven(hamiltonian, qth.Correlator("S-", "S+"), TIMES)
    exact = qth.exact.measure(H, 1, driven).values
    close(qth.purify(H, 1, **TIGHT).measure(driven), exact, 1e-7)
    run = qth.metts(H, 1, {"d": driven}, samples=300, seed=0, dt=0.25)
    assert (abs(run.d.values - exact) < 4 * run.d_err).all()


def test_default_step_follows_a_fast_drive_and_a_jump_warns():
    H = qth.xxz(3, hz=0.5)
    fast = qth.Driven(lambda t: qth.ising(3, hx=5 * np.sin(40 * t)), qth.Local("Sy"), [0.5])
    close(qth.purify(H, 1).measure(fast), qth.exact.measure(H, 1, fast), 1e-5)
    with pytest.warns(qth.AccuracyWarning, match="near t=0.3"):
        qth.purify(H, 1).measure(
            qth.Driven(lambda t: qth.ising(3, hx=9.0 * (t > 0.333)), qth.Energy(), [0.5])
        )


def test_truncation_out_of_control_warns():
    with pytest.warns(qth.AccuracyWarning):
        state = qth.purify(qth.xxz(8), 1, max_bond=4)
    with pytest.warns(qth.AccuracyWarning, match=r"max_bond=4 binds from t=0 on.* weight of \d"):
        result = state.measure(qth.Response("S-", "S+", [1, 20]))
    assert (
        list(result["max_bond"]) == [4, 4]
        and 0 < result.discarded_weight[0] < result.discarded_weight[1]
    )


def test_running_out_of_memory_keeps_the_values_so_far():
    state, response = qth.purify(qth.xxz(12), 1), qth.Response("S-", "S+", np.arange(0, 30, 0.25))
    with pytest.raises(qth.OutOfMemory, match=r"Stopped at time \d.*Raise eps") as caught:
        state.measure(response, max_memory=4e6)
    reached = caught.value.partial.dropna("time")
    assert 1 < len(reached) < 120
    close(reached, state.measure(qth.Response("S-", "S+", reached.time)), 0)


def test_memory_does_not_grow_with_the_times():
    state, peaks = qth.purify(qth.xxz(8), 4, eps=0), []
    for times in ([0.1], [0.1, 0.2, 0.3], np.arange(1, 13) / 10):
        tracemalloc.start()
        state.measure(qth.Response("Sz", "Sz", times))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


@pytest.mark.parametrize("cyclic", [True, False])
@pytest.mark.parametrize("integrator", ["auto", "tdvp"])
def test_a_drive_may_be_switched_off(cyclic, integrator):
    H, pair = qth.xxz(qth.Lattice("chain", 6, cyclic)), qth.Correlator("Sz", "Sz")
    fading = qth.Driven(lambda t: max(0, 1 - t) * H, pair, [1, 2])
    values = qth.purify(H, 1, integrator=integrator).measure(fading)
    close(values - qth.exact.measure(H, 1, pair), 0, 1e-5)
