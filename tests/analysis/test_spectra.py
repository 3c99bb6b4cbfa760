"""`structure_factor`: sum rules, symmetries, distances on lattices, and its warnings."""

import re
import tracemalloc
from itertools import product
from math import inf, pi

import numpy as np
import pytest
import xarray as xr
from helpers import close, random_hamiltonian, xx_modes

import quimb_thermal as qth
from quimb_thermal import Lattice
from quimb_thermal.models.terms import terms_of
from quimb_thermal.observables.labels import model_attrs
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


@pytest.mark.slow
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


TUBE, MATRIX = (False, True), qth.Correlator("Sz", "Sz", "all")
ANY_Q = np.array([[0.3, 1.1], [2 * pi / np.sqrt(3), 2 * pi / 3 + 0.1], [-2.0, 0.4]])
FEW_TIMES = np.linspace(0, 2, 5)


def written_out(lattice, q, sites=None, origins=None):
    """exp(-iq·r) over q, site and origin, from a search through many images of each pair."""
    points = lattice.positions
    turns = [range(-15, 16) if closed else [0] for closed in lattice.cyclic]
    rank = len(turns)
    shifts = (np.array(list(product(*turns))) * lattice.shape) @ lattice.vectors[:rank]
    sites, origins = (range(len(lattice)) if x is None else x for x in (sites, origins))
    waves = np.zeros((len(q), len(sites), len(origins)), complex)
    for (j, site), (k, origin) in product(enumerate(sites), enumerate(origins)):
        images = points[site] - points[origin] + shifts
        lengths = np.hypot(*images.T)
        waves[:, j, k] = np.exp(-1j * images[lengths < lengths.min() + 1e-6] @ q.T).mean(axis=0)
    return waves


def random_correlator(lattice):
    values = np.random.default_rng(0).normal(size=(len(lattice),) * 2)
    coords = {"site": range(len(lattice)), "origin": range(len(lattice))}
    return xr.DataArray(values, coords, attrs=model_attrs("", terms_of(qth.xxz(lattice))))


def integral(spectrum):
    return spectrum.sum("omega") * np.diff(spectrum.omega)[0] / (2 * pi)


def joined(responses):
    together = xr.concat(responses, "origin", combine_attrs="drop_conflicts")
    return together.assign_coords(origin=[r.origin for r in responses])


@pytest.mark.parametrize("cyclic", [TUBE, (True, False), True])
@pytest.mark.parametrize("shape", [(2, 3), (3, 4), (9, 2), (2, 7), (4, 1)])
@pytest.mark.parametrize("kind", ["square", "triangular", "honeycomb", "kagome"])
def test_distances_are_the_shortest_across_seams(kind, shape, cyclic):
    lattice = Lattice(kind, shape, cyclic)
    matrix, points = random_correlator(lattice), lattice.positions
    with pytest.warns(qth.AccuracyWarning, match="has no momentum") as caught:
        values = qth.structure_factor(matrix, q=ANY_Q)
    assert len(caught) == 1
    close(values, (written_out(lattice, ANY_Q) * matrix.values).sum(axis=1).mean(axis=1), 1e-12)

    # The seams make no difference at the momenta that the lattice has.
    allowed = qth.structure_factor(matrix)
    waves = np.exp(-1j * np.c_[allowed.qx, allowed.qy] @ points.T)
    close(allowed, np.einsum("qj,jk,qk->q", waves, matrix, waves.conj()) / len(points), 1e-11)

    nearest = re.search(r"nearest is \((.*?), (.*?)\)", str(caught[0].message)).groups()
    qth.structure_factor(matrix, q=np.array(nearest, float))  # and this does not warn


@pytest.mark.parametrize(
    "lattice",
    [
        Lattice("triangular", (2, 4), TUBE),
        Lattice("triangular", (3, 3), True),
        Lattice("square", (2, 4), TUBE),
        Lattice("honeycomb", (2, 2), TUBE),
        Lattice("kagome", (1, 3), TUBE),
    ],
    ids=repr,
)
def test_static_and_dynamic_sums_of_dense_correlators(lattice):
    H, origins = qth.xxz(lattice), range(len(lattice) // np.prod(lattice.shape))
    matrix = qth.exact.measure(H, 1, MATRIX)
    rows = [qth.exact.measure(H, 1, qth.Response("Sz", "Sz", FEW_TIMES, i)) for i in origins]
    expected = (written_out(lattice, ANY_Q) * matrix.values).sum(axis=1)
    with pytest.warns(qth.AccuracyWarning, match="has no momentum") as caught:
        static, dynamic = (qth.structure_factor(x, q=ANY_Q) for x in (matrix, joined(rows)))
    assert len(caught) == 2 and static.dtype == float
    close(static, expected.mean(axis=1), 1e-12)
    close(integral(dynamic), expected[:, origins].real.mean(axis=1), 1e-12)


def test_origins_that_a_rotation_of_the_cylinder_relates_give_one_value():
    lattice, q = Lattice("triangular", (6, 4), TUBE), (2 * pi / np.sqrt(3), 2 * pi / 3)
    with silenced():
        state = qth.purify(qth.xxz(lattice), 1, eps=1e-6)
    values = []
    for origin in (12, 13):
        with pytest.warns(qth.AccuracyWarning, match=r"nearest is \(3.6276, 1.5708\)"):
            row = state.measure(qth.Correlator("Sz", "Sz", origin))
            values.append(3 * qth.structure_factor(row, q=q).real)
    close(*values, 0.02)  # truncation breaks the symmetry a little


@pytest.mark.parametrize("length", [5, 6])
def test_a_ring_has_one_value_at_any_q_and_no_warning(length):
    ring, q = Lattice("chain", length, cyclic=True), np.array([0.4, 2.0])
    H, waves = qth.xxz(ring), written_out(ring, np.c_[q, 0 * q], origins=[0])[..., 0]
    bonds = [qth.op("Sz", i) * qth.op("Sz", (i + 1) % length) for i in range(length)]
    for x in ("Sz", bonds):
        matrix = qth.exact.measure(H, 1, qth.Correlator(x, x, "all"))
        response = qth.exact.measure(H, 1, qth.Response(x, x, FEW_TIMES, origin=1))
        expected = waves @ matrix.values[:, 0]
        for given in (matrix, matrix.sel(origin=0), matrix.sel(origin=3)):
            close(qth.structure_factor(given, q=q), expected, 1e-12)
        close(integral(qth.structure_factor(response, q=q)), expected, 1e-12)


def test_an_infinite_cylinder_has_a_seam():
    with silenced():
        state = qth.purify(qth.xxz(Lattice("triangular", (inf, 2), TUBE)), 0.1)
    matrix = state.measure(qth.Correlator("Sz", "Sz", "all", sites=range(-10, 12)))
    waves = written_out(Lattice("triangular", (11, 2), TUBE), ANY_Q, origins=[10, 11])
    with pytest.warns(qth.AccuracyWarning, match="cylinder has no momentum"):
        values = qth.structure_factor(matrix, q=ANY_Q)
    close(values, (waves * matrix.values).sum(axis=1).mean(axis=1), 1e-12)


@pytest.mark.parametrize(
    "lattice",
    [
        Lattice("chain", 6, True),
        Lattice("square", (2, 3), TUBE),
        Lattice("square", (3, 2), (True, False)),
        Lattice("square", (2, 3)),
    ],
    ids=repr,
)
def test_seams_are_saved_and_older_results_tell_them_by_their_model(lattice, tmp_path):
    qth.save(qth.exact.measure(qth.xxz(lattice), 1, MATRIX), tmp_path / "matrix.nc")
    loaded = qth.load(tmp_path / "matrix.nc")
    older, q = loaded.copy(), ANY_Q[:, 0] if lattice.kind == "chain" else ANY_Q
    del older.attrs["boundaries"], loaded.attrs["model"]
    expected = (written_out(lattice, ANY_Q) * loaded.values).sum(axis=1).mean(axis=1)
    for result in (loaded, older):
        with silenced():
            close(qth.structure_factor(result, q=q), expected, 1e-12)


def test_a_fine_map_needs_less_memory_than_a_wave_for_each_site():
    matrix = random_correlator(Lattice("kagome", (10, 4), TUBE))
    q = np.c_[np.linspace(0, 6, 20_000), np.zeros(20_000)]
    tracemalloc.start()
    qth.structure_factor(matrix, q=q)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16 * len(q) * len(matrix)


def test_one_sublattice_does_not_stand_for_all():
    matrix = random_correlator(Lattice("kagome", (4, 2), TUBE))
    for origins in (12, 13, [12, 15, 18], [12, 13, 14, 15]):
        with pytest.warns(qth.AccuracyWarning, match="3 sublattices.*origin='all'"):
            qth.structure_factor(matrix.sel(origin=origins))
    qth.structure_factor(matrix.sel(origin=[12, 13, 17]))

    H = qth.xxz(Lattice("kagome", (1, 2), TUBE))
    with pytest.warns(qth.AccuracyWarning, match="origin='all'"):
        qth.structure_factor(qth.exact.measure(H, 1, qth.Correlator("Sz", "Sz")))
    with pytest.warns(qth.AccuracyWarning, match="average=3 mixes"):
        qth.structure_factor(qth.exact.measure(H, 1, qth.Correlator("Sz", "Sz", average=3)))
    rows = [qth.exact.measure(H, 1, qth.Response("Sz", "Sz", FEW_TIMES, i)) for i in (3, 4, 5)]
    with pytest.warns(qth.AccuracyWarning, match=r"origin=\[3, 4, 5\]"):
        qth.structure_factor(rows[1])
    whole = qth.structure_factor(qth.exact.measure(H, 1, MATRIX))
    close(integral(qth.structure_factor(joined(rows))), whole, 1e-12)
    with pytest.raises(ValueError, match="which sites the origins are"):
        qth.structure_factor(xr.concat(rows, "origin"))


@pytest.mark.slow
def test_metts_samples_cross_the_seam_and_join_sublattices():
    H = qth.xxz(Lattice("honeycomb", (1, 2), TUBE))
    responses = {name: qth.Response("Sz", "Sz", FEW_TIMES[:3], i) for i, name in enumerate("ab")}
    with silenced():
        run = qth.metts(H, 1, responses | {"zz": MATRIX}, samples=100, basis="random", seed=0)
    exact = joined([qth.exact.measure(H, 1, each) for each in responses.values()])
    pairs = [(run.zz_samples, qth.exact.measure(H, 1, MATRIX))]
    pairs += [(joined([run.a_samples, run.b_samples]), exact)]
    for samples, reference in pairs:
        with pytest.warns(qth.AccuracyWarning, match="has no momentum") as caught:
            sampled, expected = (qth.structure_factor(x, q=ANY_Q) for x in (samples, reference))
        assert len(caught) == 2
        assert (abs(sampled - expected) < 4 * sampled.err).all() and sampled.err.max() < 0.02


@pytest.mark.parametrize("H", [qth.xxz(Lattice("kagome", (1, 2), TUBE)), qth.xxz(inf, j=[1, 0.5])])
def test_the_spectrum_of_one_site_needs_no_others(H):
    local = qth.purify(H, 0.2).measure(qth.Response("Sz", "Sz", [0, 0.2, 0.4], 1, sites=[1]))
    for q in (None, [0.3] if H.infinite else ANY_Q):
        close(integral(qth.structure_factor(local, q=q)), 0.25, 1e-5)
    with pytest.warns(qth.AccuracyWarning) as caught:
        qth.structure_factor(local.assign_coords(site=[2]).assign_attrs(adjoint_pair=0))
    assert any("count as zero" in str(each.message) for each in caught)


def one_line(damping=0.0):
    times = np.linspace(0, 12, 121)
    values = np.exp(-(1j + damping) * times)[:, None]
    attrs = {"origin": 0, "time_reversal": 1, "adjoint_pair": 1}
    return xr.DataArray(values, {"time": times, "site": [0]}, attrs=attrs)


def gaussian(fwhm):
    return lambda t: np.exp(-((fwhm * t) ** 2) / (16 * np.log(2)))


@pytest.mark.parametrize(("fwhm", "predict"), [(0.15, 1), (0.3, 1), (0.15, 2)])
def test_a_window_that_has_not_decayed_tells_the_size_of_its_lobes(fwhm, predict):
    options = {"omega": np.linspace(-1, 3, 801), "window": gaussian(fwhm), "predict": predict}
    with pytest.warns(qth.AccuracyWarning, match="has decayed at the last time") as caught:
        spectrum = qth.structure_factor(one_line(), **options)
    stated = int(re.search(r"(\d+)%", str(caught[0].message))[1]) / 100
    close(stated, -spectrum.min() / spectrum.max(), 0.02)


def test_no_warning_once_the_window_or_the_signal_has_decayed():
    omega = np.linspace(-1, 3, 801)
    for line, options in [
        (one_line(), {"window": gaussian(0.15), "predict": 5}),
        (one_line(), {"window": gaussian(0.7)}),
        (one_line(damping=0.5), {"window": gaussian(0.15)}),
    ]:
        spectrum = qth.structure_factor(line, omega=omega, **options)
        assert spectrum.min() > -0.01 * spectrum.max()
    with pytest.warns(qth.AccuracyWarning, match="side lobes"):  # a node at T hides nothing
        beating = one_line().copy(data=np.cos(3.5 * pi * one_line().time.values / 12)[:, None])
        qth.structure_factor(beating, window=gaussian(0.15))


def test_a_ring_whose_sites_are_relabelled_by_a_lattice_constant():
    state = qth.purify(qth.xxz(qth.Lattice("chain", 6, cyclic=True)), 1)
    pair = state.measure(qth.Correlator("Sz", "Sz", origin=0))
    stretched = qth.structure_factor(pair.assign_coords(site=0.8 * pair.site), q=[np.pi / 0.8])
    np.testing.assert_allclose(stretched, qth.structure_factor(pair, q=[np.pi]))


@pytest.mark.parametrize(
    "observable", [qth.Correlator("Sz", "Sz"), qth.Response("Sz", "Sz", [0, 0.5, 1])]
)
def test_a_result_without_its_origin_or_with_gaps_is_refused(observable):
    result, name = qth.exact.measure(qth.xxz(4), 1, observable), type(observable).__name__.lower()
    with pytest.raises(ValueError, match=f"The {name} holds NaN"):
        qth.structure_factor(result.where(result.site > 0))
    del result.attrs["origin"]
    with pytest.raises(ValueError, match=f"The {name} has lost its attrs"):
        qth.structure_factor(result)
