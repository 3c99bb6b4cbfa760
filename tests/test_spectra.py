import numpy as np
import pytest
import xarray as xr
from helpers import close, random_hamiltonian, xx_modes

import quimb_thermal as qth
from quimb_thermal.support.errors import silenced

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


BOTH = np.linspace(-4, 4, 33)
GRID = {"q": [0.7, np.pi], "omega": [-0.4, 1.0]}


def transform(response, **keywords):
    return qth.structure_factor(response, **GRID, **keywords).values


def by_hand(response, wave=lambda x: np.exp(-1j * x)):
    """The defining sum over the times -T … T, with the Hann window."""
    t, distance = response.time.values, response.site.values - response.origin
    weights = np.cos(np.pi * t / (2 * t[-1])) ** 2 * (t[1] - t[0])
    over_times = weights[:, None] * np.exp(1j * np.outer(t, GRID["omega"]))
    return wave(np.outer(GRID["q"], distance)) @ response.values.T @ over_times


@pytest.fixture(scope="module")
def r():
    return qth.exact.measure(qth.xxz(6), 2, qth.Response("Sz", "Sz", BOTH))


@pytest.fixture(autouse=True)
def attrs_outlive_arithmetic():
    with xr.set_options(keep_attrs=True):
        yield


def test_an_imaginary_factor_and_a_retarded_function(r):
    close(transform(-1j * r)[1, 1], -1.279917j, 1e-6)
    retarded = -1j * (r - r.conj()) * (r.time > 0)
    close(transform(retarded)[1, 1], -0.2687121823 - 0.4766275431j, 1e-9)


@pytest.mark.parametrize(
    "change",
    [
        lambda r: -2 * r,
        lambda r: (0.3 - 2j) * r,
        lambda r: r.conj(),
        lambda r: r.real,
        lambda r: r.imag,
        lambda r: r + 1j * r.conj(),
        lambda r: r + 1e-4j * r.conj(),
        lambda r: r * (r.time >= 0),
        lambda r: r * np.exp(r.time / 9),
        lambda r: r.where(r.site != r.origin, 0),
        lambda r: 1j * r.where(r.site < 2, 0),
        lambda r: 1j * r[4:-4:2],
        lambda r: 0 * r,
    ],
)
def test_the_transform_of_a_real_model_is_one_linear_map(r, change):
    close(transform(change(r)), by_hand(change(r), np.cos), 1e-12)


def test_a_factor_passes_through_the_prediction(r):
    close(transform(1j * r, predict=2), 1j * transform(r, predict=2), 1e-8)


def test_phases_that_shift_q_are_refused_with_a_way_out(r):
    shifted = r * np.exp(0.4j * r.site)
    with pytest.raises(ValueError, match="adjoint_pair=0"):
        transform(shifted)
    close(transform(shifted.assign_attrs(adjoint_pair=0)), by_hand(shifted), 1e-12)
    with pytest.warns(qth.AccuracyWarning, match="relabelled"):
        transform(r.assign_coords(site=r.site - r.origin))


@pytest.mark.parametrize(
    "change",
    [lambda r: 1j * r, lambda r: r.imag, lambda r: -1j * (r - r.conj()), lambda r: r * r.time],
)
def test_negative_times_are_not_made_up_for_changed_values(r, change):
    with pytest.raises(ValueError, match=r"at t = 0.*from -T to T"):
        transform(change(r[16:]))
    close(transform(-2 * r[16:].conj()), -2 * by_hand(r.conj(), np.cos), 1e-12)


def test_negative_times_of_other_pairs():
    H = random_hamiltonian(4, 2, 0, real=True)
    half = qth.exact.measure(H, 1, qth.Response("S-", "Sz", BOTH[16:]))
    with pytest.raises(ValueError, match="at t = 0"):
        transform(1j * half)
    with pytest.warns(qth.AccuracyWarning, match="do not confirm"):
        transform(half.imag)


def test_a_complex_model_is_scaled_or_refused():
    r = qth.purify(random_hamiltonian(4, 2, 0), 1).measure(qth.Response("S-", "S+", BOTH))
    close(transform(r), by_hand(r).real, 1e-12)
    close(transform((1 - 2j) * r), (1 - 2j) * transform(r), 1e-12)
    for changed in (r * (r.time >= 0), r.imag, r + 1j * r.conj()):
        with pytest.raises(ValueError, match="Transform first"):
            transform(changed)
    with pytest.warns(qth.AccuracyWarning, match="real part is taken"):
        transform(r * np.exp(r.time))


@pytest.mark.parametrize("scheme", "ABC")
@pytest.mark.parametrize("H", [qth.xxz(8), random_hamiltonian(5, 2, 0)])
def test_a_rough_response_keeps_its_real_part(H, scheme):
    response = qth.Response("S-", "S+", np.linspace(-2.1, 2.1, 15), scheme=scheme, eps=1e-6)
    with silenced():
        rough = qth.purify(H, 1).measure(response)
    assert transform(rough).dtype == float
    close(transform(rough), by_hand(rough).real, 1e-12)


@pytest.mark.parametrize("H", [qth.xxz(4), random_hamiltonian(4, 2, 0)])
def test_metts_means_and_samples_keep_their_real_part_and_scale(H):
    with silenced():
        run = qth.metts(H, 1, {"g": qth.Response("S-", "S+", BOTH[12:21])}, samples=60, seed=0)
    one = run.g_samples[0, 0]
    for given, mean in [(run, run.g), (run.g, run.g), (run.g_samples, run.g), (one, one)]:
        close(transform(given), by_hand(mean).real, 1e-12)
        close(transform(-1j * given), -1j * by_hand(mean).real, 1e-12)
    later = run.isel(draw=slice(2, None))
    close(transform(later), transform(later.g_samples.mean(("chain", "draw"))), 1e-12)
    with pytest.raises(ValueError, match="changed without the other"):
        transform(run.assign(g=2 * run.g))
