"""Lists of expressions, matrices, imaginary time, and what `thermodynamics` can measure."""

import numpy as np
import pytest
from helpers import close, exchange, random_general, random_hamiltonian
from scipy.special import expit

import quimb_thermal as qth
from quimb_thermal import op

TIGHT = {"eps": 1e-18}


def currents(L):
    return [op("Sx", i) * op("Sy", i + 1) - op("Sy", i) * op("Sx", i + 1) for i in range(L - 1)]


def test_cases_from_the_field():
    close(qth.thermodynamics(qth.xxz(6, hz=0.3), [2], **TIGHT).moment, 0.3150357199, 1e-7)
    staggered = sum((-1) ** i * op("Sz", i) for i in range(6))
    table = qth.thermodynamics(qth.xxz(6), [2], operator=staggered, **TIGHT)
    close(table.susceptibility, 4.930278143, 1e-6)
    H, flow = qth.xxz(6, 0.7, hz=0.25), qth.Response(currents(6), currents(6), [2], 2, [2])
    for value in (qth.purify(H, 1.5, **TIGHT).measure(flow), qth.exact.measure(H, 1.5, flow)):
        close(value, -0.0687650912 - 0.0076161353j, 1e-7)
    H, green = qth.hubbard(4, U=4, mu=1.2), qth.Response("c_up", "cdag_up", [-1j], 1, [1])
    for value in (qth.purify(H, 2, **TIGHT).measure(green), qth.exact.measure(H, 2, green)):
        close(value, 0.1968010262, 1e-7)


PAIRS = [op("c", i) * op("c", i + 2) + 0.3 * op("n", i) for i in range(3)]
ODD = [op("c", i) + 1j * op("c", i + 1) * op("n", 0) for i in range(4)]
LISTS = {
    "currents": (qth.xxz(5, hz=0.2), currents(5), currents(5)),
    "the total current": (qth.xxz(5, 0.5), [sum(currents(5))], [sum(currents(5))]),
    "dimers and a name": (
        random_hamiltonian(4, 2, 0),
        [exchange(i, i + 1) for i in range(3)],
        "S+",
    ),
    "pairs": (random_general([("fermion",)] * 5, 2, True), PAIRS, [each.H for each in PAIRS]),
    "odd in fermions": (qth.spinless_fermions(5, V=1), ODD, [each.H for each in ODD]),
}


def observables_of(x, y):
    return {
        "local": qth.Local(x),
        "column": qth.Correlator(x, y, origin=0),
        "matrix": qth.Correlator(x, y, origin="all"),
        "imaginary": qth.Response(x, y, [-0.2j, -0.7j]),
        **{scheme: qth.Response(x, y, [0.3], scheme=scheme) for scheme in "ABC"},
    }


@pytest.mark.parametrize("name", LISTS)
@pytest.mark.slow
def test_lists_on_a_purification(name):
    H, x, y = LISTS[name]
    state = qth.purify(H, 1, **TIGHT)
    for observable in observables_of(x, y).values():
        value, exact = state.measure(observable), qth.exact.measure(H, 1, observable)
        assert (value.dims, value.dtype, value.sizes["site"]) == (exact.dims, exact.dtype, len(x))
        close(value, exact, 1e-6)
    close(
        state.measure(qth.Correlator(x, y, 0))[-1],
        qth.exact.measure(H, 1, x[-1] * (op(y, 0) if y == "S+" else y[0])),
        1e-6,
    )


@pytest.mark.parametrize("name", ["currents", "odd in fermions"])
@pytest.mark.slow
def test_lists_under_metts(name):
    H, x, y = LISTS[name]
    observables = observables_of(x, y)
    run = qth.metts(H, 1, observables, samples=160, seed=0)
    for key, observable in observables.items():
        exact = qth.exact.measure(H, 1, observable)
        assert (abs(run[key].sel(exact.indexes) - exact) < 4.5 * run[f"{key}_err"] + 1e-9).all()


def test_some_sites_of_an_averaged_correlator():
    state = qth.purify(qth.xxz(7, hz=np.arange(7) / 9), 1)
    whole = state.measure(qth.Correlator("Sz", "Sz", average=3))
    close(state.measure(qth.Correlator("Sz", "Sz", average=3, sites=[6, 1])), whole[[6, 1]], 1e-14)


def test_the_static_structure_factor_of_a_matrix():
    H, matrix, q = qth.xxz(6, hz=0.2), qth.Correlator("Sz", "Sz", "all"), [0.4, np.pi]
    waves = [sum(np.exp(1j * k * i) * op("Sz", i) for i in range(6)) for k in q]
    exact = np.array([qth.exact.measure(H, 2, wave.H * wave / 6).real for wave in waves])
    close(qth.structure_factor(qth.purify(H, 2).measure(matrix), q=q), exact, 1e-5)
    sampled = qth.structure_factor(qth.metts(H, 2, {"zz": matrix}, samples=400, seed=0), q=q)
    assert sampled.dtype == float and (abs(sampled - exact) < 4 * sampled.err).all()
    assert (sampled.err < 0.01).all()


@pytest.mark.slow
def test_a_cold_greens_function_over_all_imaginary_times():
    L, beta, taus = 10, 16, np.linspace(0, 16, 9)
    levels, modes = np.linalg.eigh(-np.eye(L, k=1) - np.eye(L, k=-1) - 0.3 * np.eye(L))
    exact = np.exp(-np.outer(taus, levels)) * expit(beta * levels) * modes[L // 2] @ modes.T
    state = qth.purify(qth.spinless_fermions(L, mu=0.3), beta, eps=1e-12)
    green = state.measure(qth.Response("c", "cdag", -1j * taus))
    close(green, exact, 1e-5)
    close(green.tau, taus, 0)


def test_thermodynamics_measures_more():
    H, betas = qth.xxz(5, hz=0.4), [1, 0, 0.5]
    seen = {
        "z": qth.Local("Sz"),
        "dimer": exchange(1, 2),
        "r": qth.Response("S-", "S+", [1], sites=[0]),
    }
    table = qth.thermodynamics(H, betas, per_site=True, observables=seen)
    close(table.moment, table.z.mean("site"), 1e-12)
    for key, observable in seen.items():
        exact = [qth.exact.measure(H, beta, observable) for beta in betas]
        close(table[key].sel(exact[0].indexes), exact, 1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda state: state.measure(qth.Response("Sz", "Sz", [-1.1j])),
            "beta=1, but one has tau=1.1",
        ),
        (lambda state: state.measure(qth.Response("Sz", "Sz", [0.1j])), "tau=-0.1"),
        (lambda state: qth.Response("Sz", "Sz", [1, -1j]), "all imaginary"),
        (lambda state: qth.Driven(qth.xxz(4), qth.Energy(), [-1j]), "must be real"),
        (lambda state: qth.Local(op("Sz", 0)), "goes in a list"),
        (lambda state: qth.Local([op("Sz", 0), "Sz"]), "only expressions"),
        (lambda state: state.measure(qth.Correlator(currents(4), currents(4), 3)), "0 to 2"),
        (
            lambda state: qth.structure_factor(
                state.measure(qth.Response("Sz", "Sz", [0, -0.5j, -1j]))
            ),
            "real times",
        ),
        (
            lambda state: qth.thermodynamics(qth.xxz(4), 1, observables={"energy": qth.Energy()}),
            "clashes",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(qth.purify(qth.xxz(4), 1))
