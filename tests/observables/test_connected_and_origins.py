"""`connected=` and several origins, under every method."""

from math import inf

import numpy as np
import pytest
from helpers import close, dense, embed, random_hamiltonian, response, thermal

import quimb_thermal as qth

L, BETA, H = 5, 1.2, random_hamiltonian(5, 2, seed=3)
X, Y = (qth.Site("spin").operators[name] for name in ("S+", "Sz"))


def truth(times, origins, beta=BETA):
    rho, values = thermal(dense(H), beta), np.zeros((len(times), L, len(origins)), complex)
    for t, i, k in np.ndindex(values.shape):
        x, y = embed(X, i, L, 2), embed(Y, origins[k], L, 2)
        forwards = response(dense(H), beta, x, y, times[t]) if np.isreal(times[t]) else None
        if forwards is None:
            tau = -times[t].imag
            step = thermal(dense(H), tau)
            forwards = np.trace(rho @ np.linalg.inv(step) @ x @ step @ y)
        values[t, i, k] = forwards - np.trace(rho @ x) * np.trace(rho @ y)
    return values


@pytest.mark.parametrize("origins", [[3, 0], "all"])
def test_a_connected_matrix(origins):
    observable = qth.Correlator(X, Y, origins, connected=True)
    expected = truth([0], range(L) if origins == "all" else origins)[0]
    close(qth.exact.measure(H, BETA, observable), expected, 1e-12)
    close(qth.purify(H, BETA).measure(observable), expected, 1e-5)
    close(qth.thermodynamics(H, [BETA], observables={"c": observable}).c[0], expected, 1e-5)
    close(qth.estimate(H, BETA, {"c": observable}, tol=1e-5).c, expected, 1e-5)
    close(qth.lowest_states(H, 32).measure(observable, BETA), expected, 1e-6)


def test_a_connected_average_over_origins():
    matrix, observable = truth([0], [1, 2, 3])[0], qth.Correlator(X, Y, 2, 3, connected=True)
    pairs = [[matrix[i + k - 1, k] for k in range(3) if 0 <= i + k - 1 < L] for i in range(L)]
    close(qth.exact.measure(H, BETA, observable), list(map(np.mean, pairs)), 1e-12)
    close(qth.purify(H, BETA).measure(observable), list(map(np.mean, pairs)), 1e-5)


@pytest.mark.parametrize(
    ("times", "scheme"), [*(([0, 0.7, -0.4], s) for s in "ABC"), ([-0.3j, -1j], "auto")]
)
def test_a_connected_response_from_several_origins(times, scheme):
    observable, expected = (
        qth.Response(X, Y, times, [4, 1], None, scheme, connected=True),
        truth(times, [4, 1]),
    )
    measured = qth.purify(H, BETA).measure(observable)
    assert measured.dims == ("time", "site", "origin")
    assert measured.origin.values.tolist() == [4, 1]
    close(measured, expected, 3e-5)
    close(qth.exact.measure(H, BETA, observable), expected, 1e-12)
    ground = qth.lowest_states(H).measure(observable)
    close(ground, truth(times, [4, 1], beta=200), 1e-4)


def test_metts_subtracts_the_means_of_the_ensemble_and_not_those_of_a_sample():
    observables = {"c": qth.Correlator(X, Y, [1, 2], connected=True)}
    observables["r"] = qth.Response(X, Y, [0.5], [1, 2], connected=True)
    run = qth.metts(H, BETA, observables, samples=400, seed=1, workers=1)
    for key, expected in [("c", truth([0], [1, 2])[0]), ("r", truth([0.5], [1, 2]))]:
        deviations = (abs(run[key] - expected) / run[f"{key}_err"]).values
        assert deviations.max() < 4
        assert np.mean(deviations**2) > 0.1


def test_a_driven_correlator_subtracts_the_means_of_its_own_time():
    quench, times = qth.ising(L, hx=1.5), [0, 0.8]
    state = qth.purify(H, BETA)
    plain, x, y = (
        state.measure(qth.Driven(quench, each, times))
        for each in (qth.Correlator(X, Y, 1), qth.Local(X), qth.Local(Y))
    )
    connected = qth.Driven(quench, qth.Correlator(X, Y, 1, connected=True), times)
    close(state.measure(connected), plain - x * y.sel(site=1, drop=True), 1e-12)
    close(qth.exact.measure(H, BETA, connected), state.measure(connected), 2e-5)


def test_a_connected_correlator_of_an_infinite_chain_fades():
    state, sites = qth.purify(qth.xxz(inf, hz=[0.9, 0.2]), 1), range(-14, 15)
    means = state.measure(qth.Local("Sz")).values
    for kind, times in [(qth.Correlator, ()), (qth.Response, ([0.3],)), (qth.Response, ([-0.3j],))]:
        where = {"origin": [1, 2], "sites": sites}
        plain = state.measure(kind("Sz", "Sz", *times, **where))
        connected = state.measure(kind("Sz", "Sz", *times, **where, connected=True))
        close((plain - connected).squeeze(), np.outer(means[np.mod(sites, 2)], means[::-1]), 1e-12)
        close(connected.sel(site=[-14, 14]), 0, 1e-5)


def test_several_origins_resume_from_a_checkpoint(tmp_path):
    observable, steps = qth.Response(X, Y, [0.5, 1], "all", connected=True), []
    state = qth.purify(H, BETA)
    whole = state.measure(observable, on_step=lambda *_: steps.append(0))
    allowed = iter(range(len(steps) // 2))

    def stop(*_):
        if next(allowed, None) is None:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        state.measure(observable, checkpoint=tmp_path / "run.nc", on_step=stop)
    close(state.measure(observable, checkpoint=tmp_path / "run.nc"), whole, 1e-10)
    with pytest.raises(ValueError, match="observable"):
        state.measure(qth.Response(X, Y, [0.5, 1], "all"), checkpoint=tmp_path / "run.nc")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"origin": [1, 1]}, "different sites"),
        ({"origin": []}, "at least one"),
        ({"origin": [0, 9]}, "9"),
        ({"origin": [0, 1], "average": 2}, "no average"),
        ({"connected": "yes"}, "True or False"),
    ],
)
def test_bad_origins_are_refused(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qth.exact.measure(H, 1, qth.Correlator(X, Y, **given))
