import numpy as np
import pytest
import xarray as xr
from helpers import close, random_hamiltonian, xx_modes

import quimb_thermal as qth

L, BETA = 9, 1.0
TIMES = np.linspace(0, 6, 31)


@pytest.fixture(scope="module")
def szz():
    state = qth.purify(qth.xxz(L, delta=0), BETA, eps=1e-16)
    return state.measure(qth.Response("Sz", "Sz", TIMES, scheme="B", eps=1e-13))


def test_free_fermions_at_equal_broadening(szz):
    """The lines of the exact spectrum, each with the shape of the window's transform."""
    q, omega, width = np.array([0.7, np.pi]), np.linspace(-3, 3, 25), 1.2
    energies, modes = xx_modes(L)
    filled = 1 / (1 + np.exp(BETA * energies))
    waves = np.cos(np.outer(q, np.arange(L) - L // 2))
    strength = np.einsum(
        "qj,jk,jl,k,l->qkl",
        waves,
        modes,
        modes,
        filled * modes[L // 2],
        (1 - filled) * modes[L // 2],
    )
    detuning = omega[:, None, None] + energies[:, None] - energies
    lines = np.sqrt(2 * np.pi) * width * np.exp(-((width * detuning) ** 2) / 2)
    spectrum = qth.structure_factor(
        szz, q=q, omega=omega, window=lambda t: np.exp(-((t / width) ** 2) / 2)
    )
    assert spectrum.dims == ("q", "omega") and spectrum.dtype == float
    close(spectrum, np.einsum("qkl,wkl->qw", strength, lines), 1e-5)


@pytest.mark.parametrize("window", ["hann", "gaussian", "parzen", None])
def test_sum_rule(szz, window):
    spectrum = qth.structure_factor(szz, window=window)
    static = qth.exact.measure(qth.xxz(L, delta=0), BETA, qth.Correlator("Sz", "Sz")).values
    integral = spectrum.sum("omega") * np.diff(spectrum.omega)[0] / (2 * np.pi)
    close(integral, np.cos(np.outer(spectrum.q, np.arange(L) - L // 2)) @ static, 1e-6)


def test_detailed_balance(szz):
    """A Gaussian of variance s in ω keeps the balance, about the centre βs/2."""
    s, omega = 1 / 1.2**2, np.linspace(0, 2, 9)
    up, down = (
        qth.structure_factor(
            szz, omega=sign * omega - BETA * s / 2, window=lambda t: np.exp(-s * t**2 / 2)
        ).values
        for sign in (1, -1)
    )
    close(down, up * np.exp(-BETA * omega), 1e-5)


def test_negative_times_come_from_a_symmetry_only_where_it_holds():
    both = np.linspace(-3, 3, 13)
    for H, symmetric in [
        (random_hamiltonian(4, 2, 0, real=True), True),
        (random_hamiltonian(4, 2, 0), False),
    ]:
        full = qth.exact.measure(H, 1, qth.Response("S-", "Sz", both))
        assert qth.structure_factor(full).dtype == complex
        if symmetric:
            close(qth.structure_factor(full[6:]), qth.structure_factor(full), 1e-12)
        else:
            with pytest.raises(ValueError, match="from -T to T"):
                qth.structure_factor(full[6:])


def test_linear_prediction_recovers_later_times():
    times, omega = np.linspace(0, 30, 121), np.linspace(-3, 3, 61)
    long = qth.exact.measure(qth.xxz(3, delta=0.5), 2, qth.Response("S-", "S+", times))
    expected = qth.structure_factor(long, omega=omega)
    close(qth.structure_factor(long[:61], omega=omega, predict=2), expected, 1e-4)
    assert abs(qth.structure_factor(long[:61], omega=omega) - expected).max() > 0.5
    with pytest.warns(qth.AccuracyWarning, match="20 times the data"):
        qth.structure_factor(long[:61], omega=omega, predict=20)


def test_metts_error_bars_are_carried_through():
    H, response = qth.xxz(5), qth.Response("Sz", "Sz", np.linspace(0, 3, 7))
    run = qth.metts(H, 2, {"zz": response, "E": qth.Energy()}, samples=801, seed=0, dt=0.25)
    spectrum = qth.structure_factor(run)
    xr.testing.assert_allclose(spectrum.drop_vars("err"), qth.structure_factor(run.zz))
    scores = (spectrum - qth.structure_factor(qth.exact.measure(H, 2, response))) / spectrum.err
    assert 0.5 < np.sqrt((scores**2).mean()) < 1.5


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        (lambda r: r[[0, 1, 2, 4]], {}, "evenly spaced"),
        (lambda r: r[1:], {}, "include 0"),
        (lambda r: r[0], {}, "over time and site"),
        (lambda r: r.where(r.time < 5), {}, "NaN"),
        (lambda r: r, {"window": "box"}, "Unknown window.*hann"),
        (lambda r: r, {"predict": 0.5}, "at least 1"),
        (lambda r: r, {"omega": [100]}, "closer times"),
    ],
)
def test_bad_input(szz, change, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qth.structure_factor(change(szz), **keywords)
