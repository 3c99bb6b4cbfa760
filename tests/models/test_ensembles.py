"""Fixed totals and fixed means, against dense matrices and free fermions."""

from itertools import islice
from math import inf, isinf

import numpy as np
import pytest
from helpers import close, dense, embed, exchange, random_general, xx_modes
from scipy.optimize import brentq
from scipy.special import expit, logsumexp, softmax

import quimb_thermal as qth
from quimb_thermal import Hamiltonian, Site, op

TIGHT, ENERGY = {"eps": 1e-18}, {"E": qth.Energy()}
pytestmark = pytest.mark.filterwarnings("ignore:The boson cutoff")
MODELS = {
    "spins": (random_general([("spin",), ("spin", 3)] * 2, 1, True), {"Sz": 1}, "S-", "S+"),
    "fermions": (random_general([("fermion",)] * 5, 2, True), {"n": 2}, "c", "cdag"),
    "electrons": (
        random_general([("electron",)] * 2 + [("t-J",)] * 2, 3, True),
        {"n": 3, "Sz": -0.5},
        "cdag_up",
        "c_up",
    ),
    "boson chain": (qth.bose_hubbard(4, J=[0.3, 0.2, 0.5], n_max=2), {"n": 3}, "b", "bdag"),
    "Hubbard chain": (qth.hubbard(3, U=3), {"n": 2}, "Sx", "Sx"),
    "XXZ chain": (qth.xxz(5, 0.6, hz=[0, 0.3, 0, 0, 1]), {"Sz": 0.5}, "Sx", "Sx"),
}


def n(*sites):
    return sum(op("n", i) for i in sites)


def hop(i, j):
    return op("cdag", i) * op("c", j) + op("cdag", j) * op("c", i)


def species(L):
    """Two chains of free fermions, on the even and on the odd sites, with hoppings ½ and 1."""
    hops = sum((1 + i % 2) / 2 * hop(i, i + 2) for i in range(2 if isinf(L) else L - 2))
    return Hamiltonian([Site("fermion")] * (2 if isinf(L) else L), hops, infinite=isinf(L))


def test_cases_from_the_field():
    close(
        qth.purify(qth.xxz(6), 2, fixed={"Sz": 0}, **TIGHT).measure(qth.Energy()),
        -2.0500577794,
        1e-7,
    )
    state = qth.purify(qth.hubbard(4, U=4), 2, fixed={"n": 4}, **TIGHT)
    close([state.measure(qth.Energy()), state.log_z], [-1.4217034386, 4.8736867402], 1e-7)
    close(qth.purify(qth.hubbard(4), 0, fixed={"n_up": 2, "n_down": 1}).log_z, np.log(24), 1e-12)
    close(qth.exact.log_z(qth.hubbard(4, U=4), 2, fixed={"n": 4}), 4.8736867402, 1e-9)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_a_canonical_purification(name):
    H, fixed, x, y = MODELS[name]
    state = qth.purify(H, 1.2, fixed=fixed, **TIGHT)
    close(state.log_z, qth.exact.log_z(H, 1.2, fixed=fixed), 1e-6)
    for observable in [
        qth.Energy(),
        qth.Correlator(x, y, "all"),
        qth.Response(x, y, -1j * np.array([0.9, 0, 1.2, 0.3]), sites=[0, 2]),
        *(qth.Response(x, y, [0.3], sites=[0, 2], scheme=scheme) for scheme in "ABC"),
    ]:
        close(state.measure(observable), qth.exact.measure(H, 1.2, observable, fixed=fixed), 1e-6)


def test_the_sectors_add_up():
    H = MODELS["fermions"][0]
    parts = [qth.purify(H, 2, fixed={"n": n}, **TIGHT).log_z for n in range(6)]
    close(logsumexp(parts), qth.exact.log_z(H, 2), 1e-6)


@pytest.mark.filterwarnings("ignore:max_bond")
@pytest.mark.parametrize("integrator", ["tebd", "tdvp"])
def test_truncation_cannot_move_the_total(integrator):
    H, total = qth.spinless_fermions(12, mu=2), sum(op("n", i) for i in range(12))
    state = qth.purify(H, 3, fixed={"n": 3}, max_bond=8, eps=1e-6, integrator=integrator)
    close(state.measure((total - 3) ** 2), 0, 1e-11)


def canonical_free_fermions(levels, beta, count):
    """Return ln Z and E, adding one level after the other."""
    z, moment = np.eye(count + 1)[0], np.zeros(count + 1)
    for level in levels:
        weight = np.exp(-beta * level)
        moment[1:] += weight * (moment[:-1] + level * z[:-1])
        z[1:] += weight * z[:-1]
    return np.log(z[-1]), moment[-1] / z[-1]


def test_long_free_fermions():
    L, beta = 64, 4
    levels, H = 2 * np.cos(np.pi * np.arange(1, L + 1) / (L + 1)), qth.spinless_fermions(L)
    state = qth.purify(H, beta, fixed={"n": 16})
    close(
        [state.log_z, state.measure(qth.Energy())],
        canonical_free_fermions(levels, beta, 16),
        L * 1e-5,
    )
    state = qth.purify(H, beta, mean={"n": 16})
    mu = brentq(lambda mu: expit(beta * (mu - levels)).sum() - 16, -3, 3)
    close(state.measure(qth.Local("n")).mean(), 0.25, 1e-8)
    close(state.chemical_potential, mu, 1e-5)
    close(state.measure(qth.Energy()), levels @ expit(beta * (mu - levels)), L * 1e-5)
    close(state.log_z, np.logaddexp(0, beta * (mu - levels)).sum(), L * 1e-5)


@pytest.mark.parametrize("integrator", ["tebd", "tdvp"])
def test_thermodynamics_at_constant_mean(integrator):
    H, betas = qth.spinless_fermions(5, V=1.5), np.array([0, 0.7, 2])
    number = sum(embed(np.diag([0.0, 1]), i, 5, 2) for i in range(5))
    shifted, vectors = np.linalg.eigh(dense(H) + np.pi * number)
    counts = np.diag(vectors.T @ number @ vectors)
    energies = shifted - np.pi * counts

    def weights(beta, alpha):
        return np.exp(
            alpha * counts - beta * energies - logsumexp(alpha * counts - beta * energies)
        )

    def solve(beta):
        alpha = brentq(lambda a: weights(beta, a) @ counts - 1.7, -20, 20, xtol=1e-14)
        return alpha, weights(beta, alpha)

    table = qth.thermodynamics(H, betas, mean={"n": 1.7}, integrator=integrator, **TIGHT)
    close(table.moment, 1.7, 1e-9)
    for k, beta in enumerate(betas):
        alpha, p = solve(beta)
        slope = (solve(beta + 1e-4)[1] - solve(beta - 1e-4)[1]) @ energies / 2e-4
        close([table.energy[k], table.entropy[k]], [p @ energies, -p @ np.log(p)], 1e-6)
        close(table.heat_capacity[k], -(beta**2) * slope, 1e-6)
        close(table.chemical_potential[k], alpha / beta if beta else -np.inf, 1e-6)


def test_a_response_at_fixed_mean_evolves_with_the_chemical_potential():
    state = qth.purify(qth.hubbard(3, U=2), 0.5, mean={"n": 2, "Sz": 0.2}, **TIGHT).cool(1)
    mu = state.chemical_potential
    H = qth.hubbard(3, U=2, mu=mu["n"]) - mu["Sz"] * sum(op("Sz", i) for i in range(3))
    for times in ([0.7], [-0.2j, -0.9j]):
        green = qth.Response("c_up", "cdag_up", times)
        close(state.measure(green), qth.exact.measure(H, 1, green), 1e-6)


@pytest.mark.parametrize(
    ("unit", "integrator"), [(1, "tebd"), (1e-30, "tebd"), (1e30, "tebd"), (1, "tdvp")]
)
def test_a_steep_mean(unit, integrator):
    H = qth.spinless_fermions(10, t=unit, V=-4 * unit)
    state = qth.purify(H, 3 / unit, mean={"n": 3}, integrator=integrator)
    close(state.chemical_potential / unit, -3.673454, 1e-5)
    close(state.measure(qth.Energy()) / unit, -10.628441, 1e-4)


@pytest.mark.parametrize(
    ("H", "key", "beta", "value"),
    [
        (qth.xxz(4, -2, spin=1), "Sz", 3, -3.992),
        (qth.xxz(4, -5, spin=1), "Sz", 3, 3.9992),
        (qth.spinless_fermions(7, t=0.1, V=-4), "n", 10, 7e-6),
    ],
)
def test_a_phase_that_is_absent_when_warm_takes_its_share_of_the_mean(H, key, beta, value):
    one = H.operators[key]
    counts = sum(embed(one, i, H.L, len(one)) for i in range(H.L)).diagonal()
    totals = np.unique(counts)
    logs = np.array([qth.exact.log_z(H, beta, fixed={key: total}) for total in totals])
    mu = brentq(lambda mu: softmax(logs + beta * mu * totals) @ totals - value, -9, 9, xtol=1e-14)
    state = qth.purify(H, beta, mean={key: value})
    close([state.chemical_potential, state.log_z], [mu, logsumexp(logs + beta * mu * totals)], 1e-5)


def lattice_gas(L, beta, mu):
    """Return ln Z and the filling for one site at V = -2, by the transfer matrix."""
    half = np.exp([0, beta * mu / 2])
    values, vectors = np.linalg.eigh(np.outer(half, half) * np.exp([[0, 0], [0, 2 * beta]]))
    if isinf(L):
        return np.log(values[1]), vectors[1, 1] ** 2
    ends, ratios = half @ vectors, values / values[1]
    z, number = ends**2 @ ratios ** (L - 1), np.outer(vectors[1], vectors[1])
    each = ((ends * ratios**i) @ number @ (ends * ratios ** (L - 1 - i)) for i in range(L))
    return (np.log(z) + (L - 1) * np.log(values[1])) / L, sum(each) / z / L


@pytest.mark.parametrize(("L", "beta"), [(40, 3), (inf, 3), (200, 20), (inf, 8)])
def test_the_mean_where_phases_separate(L, beta):
    sites = 1 if isinf(L) else L
    mu = brentq(lambda mu: lattice_gas(L, beta, mu)[1] - 0.3, -3, -1, xtol=1e-14)
    state = qth.purify(qth.spinless_fermions(L, t=0, V=-2), beta, mean={"n": 0.3 * sites})
    close([state.chemical_potential, state.log_z / sites], [mu, lattice_gas(L, beta, mu)[0]], 1e-7)


@pytest.mark.parametrize("L", [40, inf])
def test_a_steep_mean_with_hopping(L):
    filling = 0.3 if isinf(L) else 0.3 * L
    state = qth.purify(qth.spinless_fermions(L, t=0.1, V=-2), 3, mean={"n": filling})
    H = qth.spinless_fermions(L, t=0.1, V=-2, mu=state.chemical_potential)
    plain = qth.purify(H, 3, **TIGHT)
    close(plain.measure(qth.Local("n")).mean(), 0.3, 1e-4)
    close(state.log_z, plain.log_z, 1e-6 * (1 if isinf(L) else L))


def test_an_undetermined_chemical_potential_warns():
    with pytest.warns(qth.AccuracyWarning, match="as in a gap"):
        qth.purify(qth.hubbard(2, U=20), 3, mean={"n": 2})


@pytest.mark.parametrize(
    ("H", "fixed", "x", "y"),
    [
        MODELS["Hubbard chain"],
        MODELS["fermions"],
        (qth.bose_hubbard(4, J=1e-3, U=0.3, mu=[0, 0.2, 0, 0.4], n_max=2), {"n": 3}, "n", "n"),
        (qth.ising(6, hz=np.linspace(0, 1, 6)), {"Sz": 1}, "S-", "S+"),
    ],
)
@pytest.mark.slow
def test_canonical_metts(H, fixed, x, y):
    observables = ENERGY | {"matrix": qth.Correlator(x, y, "all")}
    observables["g"] = qth.Response(x, y, [-0.3j, -0.8j], sites=[1])
    run = qth.metts(H, 1, observables, samples=300, fixed=fixed, seed=0, eps=1e-7)
    assert run.E_tau < 8
    for key, observable in observables.items():
        exact = qth.exact.measure(H, 1, observable, fixed=fixed)
        assert (abs(run[key].sel(exact.indexes) - exact) < 4.5 * run[f"{key}_err"] + 1e-4).all()


@pytest.mark.filterwarnings("ignore::quimb_thermal.AccuracyWarning")
@pytest.mark.slow
def test_canonical_error_bars_cover_as_often_as_they_claim():
    H, fixed = qth.xxz(4, 2.0), {"Sz": 0}
    exact = qth.exact.measure(H, 1, qth.Energy(), fixed=fixed)
    runs = (
        qth.metts(H, 1, ENERGY, samples=160, fixed=fixed, seed=seed, workers=1)
        for seed in range(60)
    )
    scores = np.abs([(run.E - exact) / run.E_err for run in runs])
    # Three binomial standard deviations around 68% and 95%.
    assert 0.5 < np.mean(scores < 1) < 0.86 and np.mean(scores < 2) > 0.86


def test_typical_states_stay_in_the_sector():
    total = sum(embed(np.diag([0.5, -0.5]), i, 6, 2) for i in range(6))
    for basis in ("random", "z"):
        for state in islice(
            qth.typical_states(qth.xxz(6), 2, fixed={"Sz": 1}, basis=basis, seed=0), 5
        ):
            close(total @ state.to_dense(), state.to_dense(), 1e-12)
    with pytest.warns(qth.AccuracyWarning, match="stuck in one symmetry sector"):
        qth.typical_states(qth.hubbard(4), 2, fixed={"n": 4}, basis="z")


def test_one_fermion_among_phonons():
    phonons = sum(n(i + 1) + 0.3 * n(i) * (op("b", i + 1) + op("bdag", i + 1)) for i in (0, 2, 4))
    H = Hamiltonian([Site("fermion"), Site("boson", 3)] * 3, phonons - hop(0, 2) - hop(2, 4))
    b = np.diag(np.sqrt([1, 2]), 1)
    matrix = np.kron(-np.eye(3, k=1) - np.eye(3, k=-1), np.eye(27))
    for i, here in enumerate(np.eye(3)):
        matrix += np.kron(np.eye(3), embed(b.T @ b, i, 3, 3))
        matrix += np.kron(np.diag(here), embed(0.3 * (b + b.T), i, 3, 3))
    log_z, fixed = logsumexp(-np.linalg.eigvalsh(matrix)), {n(0, 2, 4): 1}
    close(qth.exact.log_z(H, 1, fixed=fixed), log_z, 1e-12)
    close(qth.purify(H, 1, fixed=fixed).log_z, log_z, 1e-5)


EVEN, ODD = n(0, 2, 4), n(1, 3, 5)


@pytest.mark.parametrize(
    "fixed",
    [
        {EVEN: 1, ODD: 2},
        {"n": 3, EVEN - ODD: -1},
        {0.1 * EVEN + ODD / 0.7 + 1e4: 0.1 + 2 / 0.7 + 1e4},
        {1e-20 * EVEN: 1e-20, -np.pi * 1e20 * ODD: -2e20 * np.pi},
        {sum(op(np.diag([0.3, 1.3]), i) for i in (0, 2, 4)): 1.9, ODD: 2},
    ],
)
def test_two_species_with_their_own_numbers(fixed, tmp_path):
    levels = xx_modes(3)[0]
    expected = np.add(*(canonical_free_fermions(k * levels, 1, k) for k in (1, 2)))
    qth.save(half := qth.purify(species(6), 0.5, fixed=fixed), tmp_path / "state.nc")
    state = qth.load(tmp_path / "state.nc").cool(1)
    assert state.attrs["fixed"] == half.attrs["fixed"]
    close([state.log_z, state.measure(qth.Energy())], expected, 1e-5)
    close(qth.exact.log_z(species(6), 1, fixed=fixed), expected[0], 1e-12)


@pytest.mark.parametrize("L", [6, inf])
@pytest.mark.parametrize(
    ("rows", "constant"),
    [([[0, 1], [1, 0]], 0), ([[1, -np.sqrt(2)]], 1e3), ([[1e-20, 0], [0, 1e20]], 0)],
)
@pytest.mark.slow
def test_the_mean_of_an_expression(L, rows, constant, tmp_path):
    beta, rows = 0.4, np.array(rows)
    parts = (n(0), n(1)) if isinf(L) else (EVEN, ODD)
    levels = np.cos(np.pi * (np.arange(64) + 0.5) / 64) if isinf(L) else xx_modes(3)[0]
    per = len(levels) if isinf(L) else 1
    mu = np.array([0.7, -1.1])[: len(rows)] / np.abs(rows).max(axis=1)
    x = beta * ((mu @ rows)[:, None] - np.outer([1, 2], levels))
    keys = [a * parts[0] + b * parts[1] + constant for a, b in rows]
    mean = dict(zip(keys, rows @ expit(x).sum(axis=1) / per + constant, strict=True))
    qth.save(qth.purify(species(L), beta / 2, mean=mean), tmp_path / "state.nc")
    state = qth.load(tmp_path / "state.nc").cool(beta)
    found = state.chemical_potential
    close(([found[key] for key in keys] if len(keys) > 1 else found) / mu, 1, 1e-4)
    numbers = state.measure(qth.Local([n(i) for i in range(4 if isinf(L) else L)])).values
    totals = numbers.reshape(-1, 2).sum(axis=0) / (2 if isinf(L) else 1)
    close((rows @ totals + constant) / list(mean.values()), 1, 1e-8)
    qth.save(qth.thermodynamics(species(L), [beta], mean=mean), tmp_path / "table.nc")
    row = qth.load(tmp_path / "table.nc").squeeze()
    close(row["chemical_potential" + "_1" * (len(keys) > 1)] / mu[-1], 1, 1e-4)
    entropy = (np.logaddexp(0, x) - x * expit(x)).sum() / (2 * per if isinf(L) else 1)
    close(row.entropy, entropy, 1e-5)


@pytest.mark.parametrize("keyword", ["fixed", "mean"])
def test_a_checkpoint_tells_expressions_apart_that_print_alike(keyword, tmp_path):
    H, keys = qth.spinless_fermions(9, t=0), [n(*range(7), last) for last in (7, 8)]
    assert repr(keys[0]) == repr(keys[1])
    first = qth.purify(H, 1, checkpoint=tmp_path / "run.nc", **{keyword: {keys[0]: 3}})
    again = qth.purify(H, 1, checkpoint=tmp_path / "run.nc", **{keyword: {keys[0]: 3}})
    assert first.log_z == again.log_z
    with pytest.raises(ValueError, match="totals"):
        qth.purify(H, 1, checkpoint=tmp_path / "run.nc", **{keyword: {keys[1]: 3}})


@pytest.mark.parametrize("keyword", ["fixed", "mean"])
@pytest.mark.parametrize(
    ("key", "message"),
    [
        (n(0) * n(2), r"n\[0\] n\[2\], which acts on several sites"),
        (op("c", 0), "odd in fermions"),
        (1j * EVEN, "not real and diagonal"),
        (n(0) - n(0) + 1, "a constant"),
        (n(0, 2), r"does not conserve n\[0\] \+ n\[2\]: the term 0.5 cdag.* changes"),
        (EVEN + np.sqrt(2) * n(1), "does not conserve"),
        (n(6), "out of range"),
        (op("Sz", 0), "Unknown operator"),
        (3, "or by an expression"),
        (EVEN / 4, "nearest allowed: .*: 0.75|between 0 and 0.75"),
    ],
)
def test_bad_keys(keyword, key, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qth.purify(species(6), 1, **{keyword: {key: 1}})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qth.purify(species(6), 1, fixed={EVEN + np.pi * ODD: 1}), "fix each of its parts"),
        (lambda: qth.purify(species(inf), 1, mean={n(0) * n(2): 0.1}), "several sites"),
        (lambda: qth.purify(species(inf), 1, mean={n(-2, 0): 2}), "between 0 and 2"),
        (
            lambda: qth.purify(
                qth.spinless_fermions(40, t=0), 1, fixed={n(i): 1 for i in range(40)}
            ),
            "Fix fewer totals",
        ),
        (
            lambda: qth.purify(
                qth.spinless_fermions(30, t=0), 1, fixed={n(i): 1 for i in range(21)}
            ),
            "Fix fewer totals",
        ),
        (
            lambda: qth.purify(qth.ising(4, hx=[0, 0, 0, 1]), 1, fixed={"Sz": 0}),
            r"bond \(2, 3\) changes",
        ),
        (
            lambda: qth.purify(qth.xxz(4) + exchange(0, 2) + op("Sx", 1), 1, mean={"Sz": 0}),
            r"Sx\[1\] changes",
        ),
        (
            lambda: qth.purify(qth.xxz(5), 1, fixed={"Sz": 0}),
            "nearest allowed: .'Sz': -0.5. and .'Sz': 0.5.",
        ),
        (lambda: qth.exact.log_z(qth.hubbard(3), 1, fixed={"n": 2, "Sz": 0.5}), "nearest allowed"),
        (lambda: qth.purify(qth.hubbard(3), 1, fixed={"n": 9}), "'n': 6"),
        (lambda: qth.purify(qth.xxz(4), 1, fixed={"Sx": 0}), "does not count"),
        (lambda: qth.purify(qth.xxz(4), 1, fixed={"n": 0}), "Unknown operator 'n'"),
        (lambda: qth.purify(qth.xxz(4), 1, fixed=0), "must be a dict"),
        (lambda: qth.purify(qth.hubbard(3), 1, mean={"n": 6}), "strictly between 0 and 6"),
        (lambda: qth.purify(qth.hubbard(3), 1, mean={"n": 2}, fixed={"n": 2}), "both in fixed"),
        (
            lambda: qth.purify(qth.hubbard(3), 1, mean={"n_up": 2.5}, fixed={"n": 2}),
            "hold together",
        ),
        (
            lambda: qth.metts(qth.xxz(4), 1, {}, samples=9, fixed={"Sz": 0}, basis="xz"),
            "mixes states",
        ),
        (lambda: qth.metts(qth.xxz(4), 1, {}, samples=9, mean={"Sz": 0}), "mean= is for purify"),
        (
            lambda: qth.thermodynamics(qth.xxz(4), 1, fixed={"Sz": 0}, operator="Sx"),
            "would not keep",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
