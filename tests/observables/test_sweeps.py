"""Drives in the form of a list, and snapshots after them."""

from itertools import combinations, pairwise
from math import inf

import numpy as np
import pytest
from helpers import close, embed, thermal
from scipy.integrate import solve_ivp
from scipy.stats import chisquare

import quimb_thermal as qth
from quimb_thermal import Site, op

L, KNOTS = 5, [0, 0.3, 1.9, 2.2]
SPIN = Site("spin").operators
N = SPIN["Sz"] + np.eye(2) / 2


def rabi(t):
    return np.interp(t, KNOTS, [0, 15.8, 15.8, 0])


def detuning(t):
    return np.interp(t, KNOTS, [-16.3, -16.3, 16.3, 16.3])


def operators(at):
    blockade = sum(105 / (j - i) ** 6 * at(N, i, j) for i, j in combinations(range(L), 2))
    return blockade, sum(at(SPIN["Sx"], i) for i in range(L)), -sum(at(N, i) for i in range(L))


V, X, MINUS_N = operators(lambda a, *ij: np.prod([op(a, i) for i in ij]))
ATOMS = qth.Hamiltonian([Site("spin")] * L, V + detuning(0) * MINUS_N)
SWEEP = [V, (X, rabi), (MINUS_N, detuning)]


def swept(beta):
    """The probability of each basis state after the sweep."""
    v, x, n = operators(
        lambda a, *ij: np.linalg.multi_dot([np.eye(2**L), *(embed(a, i, L, 2) for i in ij)])
    )

    def slope(t, u):
        return -1j * ((v + rabi(t) * x + detuning(t) * n) @ u.reshape(2**L, -1)).ravel()

    u = np.eye(2**L, dtype=complex).ravel()
    for span in pairwise(KNOTS):
        u = solve_ivp(slope, span, u, "DOP853", rtol=1e-9, atol=1e-10).y[:, -1]
    return abs(u.reshape(2**L, -1)) ** 2 @ thermal(v + detuning(0) * n, beta).diagonal()


def occupations(beta):
    return swept(beta) @ (1 - np.array(list(np.ndindex((2,) * L))))


@pytest.mark.parametrize(
    "drive",
    [SWEEP, lambda t: qth.Hamiltonian(ATOMS.sites, V + rabi(t) * X + detuning(t) * MINUS_N)],
)
@pytest.mark.slow
def test_a_sweep_of_atoms(drive):
    observable, expected = qth.Driven(drive, qth.Local(N), KNOTS), occupations(3)
    close(qth.lowest_states(ATOMS).measure(observable)[-1], expected, 1e-4)
    if drive is SWEEP:
        close(qth.exact.measure(ATOMS, 3, observable)[-1], expected, 1e-7)


def test_long_steps_do_not_resonate_with_a_gap_far_above_the_size_of_the_terms():
    everyone = -sum(op("Sz", i) * op("Sz", j) for i, j in combinations(range(8), 2))
    H = qth.Hamiltonian([Site("spin")] * 8, everyone - 0.1 * op("Sz", 0))
    field = sum(op("Sx", i) for i in range(8))
    slow = qth.Driven([H, (field, lambda t: t / 40)], qth.Local("Sx"), [20])
    measured = qth.lowest_states(H).measure(slow)
    assert 0.5 < measured.attrs["real_dt"] < np.pi / 3.5  # turning one spin takes 3.5
    close(measured, qth.exact.measure(H, 1000, slow), 2e-5)


@pytest.mark.parametrize("times", [[6], [3, 3.3, 6]])
def test_a_short_smooth_pulse_in_a_quiet_drive_is_not_missed(times):
    def pulse(t):
        return 2 * np.pi / 0.3 * np.sin(np.pi * (t - 3) / 0.3) ** 2 * (3 < t < 3.3)

    H = qth.xxz(qth.Lattice("chain", 4, cyclic=True), j=0.2, hz=1)
    drive = [H, (sum(op("Sx", i) for i in range(4)), pulse)]
    expected = qth.exact.measure(H, 4, qth.Driven(drive, qth.Local("Sz"), [3, 3.15, 3.3, 6]))[-1]
    close(qth.purify(H, 4).measure(qth.Driven(drive, qth.Local("Sz"), times))[-1], expected, 2e-5)


@pytest.mark.parametrize("method", ["purify", "lowest_states"])
@pytest.mark.slow
def test_snapshots_after_a_sweep_have_the_dense_distribution(method):
    observable, beta = qth.Driven(SWEEP, qth.Snapshots(20_000, seed=1), KNOTS), 0.45
    if method == "purify":
        beta, drawn = 0.1, qth.purify(ATOMS, 0.1).measure(observable)
    else:
        drawn = qth.lowest_states(ATOMS, 6).measure(observable, beta)
    assert drawn.dims == ("time", "draw", "site")
    counts = np.bincount(drawn[-1].values @ 2 ** np.arange(L)[::-1], minlength=2**L)
    expected = 20_000 * swept(beta)
    common = expected > 5
    tests = [np.append(each[common], each[~common].sum() + 5) for each in (counts, expected)]
    assert chisquare(*tests, sum_check=False).pvalue > 1e-3


def test_snapshots_of_a_degenerate_ground_space_mix_its_states():
    drawn = qth.lowest_states(qth.ising(6, j=-1), 3).measure(qth.Snapshots(2000, seed=2))
    assert (drawn == drawn[:, 0]).all()
    close(drawn.mean(), 0.5, 0.04)


def test_snapshots_are_the_same_by_either_call_and_after_a_checkpoint(tmp_path):
    state = qth.purify(qth.xxz(4), 1)
    assert state.measure(qth.Snapshots(30, "x", 4)).identical(
        state.snapshots(30, basis="x", seed=4)
    )
    observable = qth.Driven(qth.ising(4, hx=1), qth.Snapshots(30), [0.2, 0.4])
    first, second = (state.measure(observable, checkpoint=tmp_path / "run.nc") for _ in range(2))
    qth.save(first, tmp_path / "shots.nc")
    assert first.identical(second)
    assert first.equals(qth.load(tmp_path / "shots.nc"))
    assert first.dtype.kind == "i"


def test_snapshots_are_refused_where_a_call_averages():
    H = qth.xxz(4)
    for shots in (qth.Snapshots(5), qth.Driven(H, qth.Snapshots(5), [1])):
        for call in (
            lambda o: qth.metts(H, 1, {"s": o}, samples=8),
            lambda o: qth.estimate(H, 1, {"s": o}, tol=0.1),
            lambda o: qth.thermodynamics(H, [1], observables={"s": o}),
            lambda o: qth.compare(H, 1, o, eps_p=[1e-6], eps_m=[1e-6]),
            lambda o: qth.exact.measure(H, 1, o),
        ):
            with pytest.raises(TypeError, match="single outcomes"):
                call(shots)
    with pytest.raises(ValueError, match="infinite"):
        qth.purify(qth.xxz(inf), 0.1).measure(qth.Snapshots(5))


@pytest.mark.parametrize("size", [4, inf])
def test_a_list_equals_its_function_with_complex_weights_too(size):
    H, cell = qth.xxz(size, hz=0.4), range(1 if size == inf else size)
    raised, field = sum(op("S+", i) for i in cell), qth.ising(size, j=0, hx=1)
    listed = [H, (raised, lambda t: np.exp(2j * t)), (raised.H, lambda t: np.exp(-2j * t))]

    def function(t):
        return H + np.exp(2j * t) * raised + np.exp(-2j * t) * raised.H + np.sin(t) * field

    state, drives = qth.purify(H, 1), ([*listed, (field, np.sin)], function)
    both = [state.measure(qth.Driven(drive, qth.Local("Sy"), [0.3, 0.6])) for drive in drives]
    close(*both, 1e-7)
    if size < inf:
        driven = qth.Driven(drives[0], qth.Local("Sy"), [0.3, 0.6])
        close(qth.exact.measure(H, 1, driven), both[0], 2e-5)
        run = qth.metts(H, 1, {"y": driven}, samples=400, seed=1, workers=1)
        assert (abs(run.y - both[0]) < 4 * run.y_err).all()


@pytest.mark.parametrize(
    ("drive", "message"),
    [
        ([], "H0, \\(H1, f1\\)"),
        ([V, (X, 0.3)], "H0, \\(H1, f1\\)"),
        ([V, (X, lambda t: "a")], "must be a number"),
        ([V, (X, lambda t: np.nan)], "finite|must be a number"),
        ([V, (X, lambda t: 1j * t)], "not Hermitian"),
        ([V, (op("S+", 0), rabi)], "not Hermitian"),
        ([V, (op("Sx", 7), rabi)], "7"),
        ([qth.xxz(4), (X, rabi)], "L=4"),
    ],
)
def test_a_bad_list_is_refused_before_any_step(drive, message):
    state = qth.purify(ATOMS, 0)
    with pytest.raises((TypeError, ValueError), match=message):
        state.measure(qth.Driven(drive, qth.Local(N), [0.5]), on_step=lambda *_: 1 / 0)
    with pytest.raises((TypeError, ValueError), match=message):
        qth.exact.measure(ATOMS, 1, qth.Driven(drive, qth.Local(N), [0.5]))
