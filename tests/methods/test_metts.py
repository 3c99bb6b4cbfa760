"""METTS: its averages, error bars, warnings and seeds."""

import re
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import islice, pairwise
from multiprocessing import get_context

import numpy as np
import pytest
import quimb.tensor as qtn
import threadpoolctl
from helpers import close, dense, random_hamiltonian, random_matrix
from scipy.signal import lfilter
from scipy.stats import chisquare, unitary_group

import quimb_thermal as qth
from quimb_thermal.engine import FiniteMps
from quimb_thermal.methods.sampling.statistics import diagnose, summarise

ENERGY = {"E": qth.Energy()}


@pytest.mark.filterwarnings("ignore:The boson cutoff")  # the dense reference has the same one
@pytest.mark.parametrize(
    ("H", "d", "basis"),
    [
        (random_hamiltonian(5, 2, 0), 2, "random"),
        (random_hamiltonian(4, 3, 1), 3, "z"),
        (random_hamiltonian(4, 2, 2), 2, unitary_group.rvs(2, size=3, random_state=0)),
        (qth.xxz(6, hz=0.4), 2, "xz"),
        (qth.xxz(3, spin=1), 3, "random"),
        (qth.bose_hubbard(3, J=0.3, mu=0.5, n_max=3), 4, "random"),
    ],
)
def test_agrees_with_dense_diagonalisation(H, d, basis):
    rng = np.random.default_rng(0)
    x, y = random_matrix(d, rng), random_matrix(d, rng)
    observables = ENERGY | {
        "local": qth.Local(x),
        "pair": qth.Correlator(x, y, average=2),
        "product": qth.Product({0: x, 2: y}),
        "mpo": qtn.MPO_rand(H.L, 2, phys_dim=d, dtype=complex, seed=0),
    }
    run = qth.metts(H, 1.5, observables, samples=1200, basis=basis, seed=1, dt=0.15)
    for key, observable in observables.items():
        exact = qth.exact.measure(H, 1.5, observable)
        assert run[key].dtype == exact.dtype
        assert run[f"{key}_samples"].dims == ("chain", "draw", *exact.dims)
        assert (abs(run[key] - exact) < 4 * run[f"{key}_err"]).all()


def test_collapse_follows_the_born_rule():
    rng = np.random.default_rng(0)
    arrays = [rng.normal(size=(a, 3, 1, b, 2)) @ [1, 1j] for a, b in [(1, 3), (3, 2), (2, 1)]]
    chain, _ = FiniteMps.from_arrays(arrays, np.zeros((3, 3), int))
    bases = unitary_group.rvs(3, size=3, random_state=1)
    amplitudes = np.einsum("asxb,btyc,cuzd,si,tj,uk->ijk", *arrays, *bases.conj())
    counts = np.zeros((3, 3, 3))
    for uniform in rng.random((20000, 3)):
        overlaps = np.einsum("isk,is->ik", bases.conj(), chain.collapse(bases, uniform))
        counts[tuple(abs(overlaps).argmax(axis=1))] += 1
    expected = abs(amplitudes.ravel()) ** 2
    assert chisquare(counts.ravel(), expected / expected.sum() * 20000).pvalue > 0.01


@pytest.mark.filterwarnings("ignore::quimb_thermal.AccuracyWarning")
@pytest.mark.slow
def test_error_bars_cover_as_often_as_they_claim():
    H, beta = qth.xxz(4, hz=0.3), 1.0
    exact = qth.exact.measure(H, beta, qth.Energy())
    runs = [
        qth.metts(H, beta, ENERGY, samples=160, seed=seed, dt=0.5, workers=1) for seed in range(120)
    ]
    scores = np.abs([(run.E - exact) / run.E_err for run in runs])
    # Three binomial standard deviations around 68% and 95%.
    assert 0.55 < np.mean(scores < 1) < 0.81
    assert np.mean(scores < 2) > 0.89


@pytest.mark.parametrize("rho", [0.0, 0.5, 0.9])
def test_statistics_of_a_known_series(rho):
    noise = np.random.default_rng(0).normal(size=(4, 4200, 50))
    series = lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, axis=1)[:, 200:]
    summary, tau = summarise(series), (1 + rho) / (1 - rho)
    assert summary.tau.mean() == pytest.approx(tau, rel=0.06)
    assert summary.error.mean() == pytest.approx(np.sqrt(tau / 16000), rel=0.04)
    assert diagnose("x", series, summary) is None


def test_bad_chains_are_diagnosed():
    noise, offsets = np.random.default_rng(0).normal(size=(4, 100)), np.arange(4.0)[:, None]
    for series, message in [
        (noise + offsets, "disagree"),
        (0 * noise + offsets, "stuck"),
        (noise[:, :3], "too short"),
    ]:
        diagnostic = diagnose("x", series, summarise(series))
        assert message in diagnostic.message and diagnostic.trapped == (message != "too short")


def clock(lattice):
    shift = np.roll(np.eye(3), 1, axis=0)
    hopping = sum(qth.op(shift, i) * qth.op(shift.T, j) for i, j in lattice.bonds)
    return qth.Hamiltonian([qth.Site("spin", 3)] * len(lattice), hopping + hopping.H)


@pytest.mark.parametrize(
    ("H", "basis"),
    [
        (qth.ising(8, hx=0), "z"),
        (qth.xxz(6), "z"),
        (qth.ising(6, hx=0.5), np.array([[1, 1], [1, -1]]) / np.sqrt(2)),  # a parity, no U(1)
        (qth.ising(6, j=1e-4, hx=1), np.array([[1, 1], [1, -1]]) / np.sqrt(2)),
        (clock(qth.Lattice("chain", 4)), "z"),  # Z3, and no parity
        (clock(qth.Lattice("chain", 4, cyclic=True)), "z"),
    ],
)
def test_a_trapping_basis_warns_and_names_a_better_one(H, basis):
    with pytest.warns(qth.AccuracyWarning) as caught:
        qth.metts(H, 4, ENERGY, samples=40, basis=basis, seed=0)
    assert "conserves" in str(caught[0].message) and "'random'" in str(caught[0].message)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({}, "try basis='xz', or"),
        ({"basis": "xz"}, "try basis='random', or"),
        ({"basis": "z"}, "try basis='random' or 'xz', or"),
        ({"basis": "z", "fixed": {"Sz": 0}}, "try basis='random', or"),
        ({"fixed": {"Sz": 0}}, "burn_in, or"),
    ],
)
def test_a_warning_advises_only_other_bases_that_are_allowed(options, advice):
    H, observables = qth.xxz(16, delta=30), {"z": qth.Local("Sz")}
    if options.get("basis") == "xz":  # which forgets an order along z, but not one between x and z
        tilted = [qth.op("Sx", i) + qth.op("Sz", i) for i in range(16)]
        H = qth.Hamiltonian([qth.Site("spin")] * 16, 15 * sum(a * b for a, b in pairwise(tilted)))
    with pytest.warns(qth.AccuracyWarning) as caught:
        qth.metts(H, 2, observables, samples=64, chains=8, seed=0, eps=1e-6, workers=1, **options)
    assert any(str(each.message).endswith(f"{advice} use purify.") for each in caught)


def test_neel_trapping_warns():
    with pytest.warns(qth.AccuracyWarning, match="disagree"):
        qth.metts(
            qth.xxz(40, delta=6), 4, {"z": qth.Local("Sz")}, samples=80, chains=8, seed=0, eps=1e-6
        )


def test_the_identity_has_no_error():
    run = qth.metts(qth.xxz(4), 1, {"one": qth.Local(np.eye(2))}, samples=12, seed=0)
    close(run.one, 1, 1e-12)
    assert (run.one_err == 0).all() and (run.one_tau == 1).all()


@pytest.mark.slow
def test_a_seed_gives_one_result_for_any_workers():
    def run(**where):
        return qth.metts(qth.xxz(6), 2, ENERGY, samples=102, seed=1, **where)

    one = run(workers=1)
    assert one.identical(run(workers=2))
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        assert one.identical(run(executor=pool))
    assert len(set(one.E_samples[:, 0].values)) == 4
    assert one.E_samples.count() == one.cost.count() == one.bond_size.count() == 102
    close(one.E, one.E_samples.mean(), 1e-14)


@pytest.mark.filterwarnings("ignore::quimb_thermal.AccuracyWarning")
def test_the_recorded_seed_repeats_a_run_whose_first_chain_is_typical_states():
    H = random_hamiltonian(4, 2, 0)
    run = qth.metts(H, 2, ENERGY, samples=3, chains=1, burn_in=0)
    states = [mps.to_dense() for mps in islice(qth.typical_states(H, 2, seed=run.seed), 3)]
    close([np.vdot(v, dense(H) @ v) for v in states], run.E_samples[0], 1e-12)


def test_blas_has_one_thread_during_a_run_only():
    def threads():
        return {
            pool["num_threads"]
            for pool in threadpoolctl.threadpool_info()
            if pool["user_api"] == "blas"
        }

    before, seen = threads(), set()
    qth.metts(qth.xxz(4), 0.1, {}, samples=4, burn_in=0, on_step=lambda *_: seen.update(threads()))
    assert seen == {1} and threads() == before


@pytest.mark.slow
def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import quimb_thermal as qth\n"
        "print(qth.metts(qth.xxz(4), 1, {'E': qth.Energy()}, samples=200, seed=0).E_samples.size)"
    )
    assert subprocess.check_output([sys.executable, script], text=True).split() == ["200"]


@pytest.mark.parametrize(
    ("sites", "options"),
    [
        (3, {"order": 4}),
        (3, {"max_bond": 1}),
        (qth.Lattice("chain", 3, cyclic=True), {"basis": "z"}),
        (qth.Lattice("chain", 3, cyclic=True), {"fixed": {"Sz": 0.5}}),
    ],
)
def test_no_route_or_observable_depends_on_the_unit_of_energy(sites, options):
    def run(unit):
        observables = {
            "E": qth.Energy(),
            "x": 1j * unit * qth.op("S+", 0) * qth.op("S-", 1),
            "r": qth.Response(unit * np.diag([0.5, -0.5]), "Sz", [0.3 / unit]),
        }
        keywords = {"samples": 6, "chains": 2, "burn_in": 0, "seed": 0, "workers": 1} | options
        with pytest.warns(qth.AccuracyWarning) as caught:
            r = qth.metts(qth.xxz(sites, j=unit, hz=0.3 * unit), 1 / unit, observables, **keywords)
        values = [r[key + end] / unit for key in observables for end in ("", "_err")]
        words = [re.sub(r"\d[\d.e+-]*", "", str(each.message)) for each in caught]
        return np.concatenate([*values, r.cost * unit, r.bond_size], axis=None), words

    values, words = run(1.0)
    for others, same in map(run, (1e-30, 1e30)):
        close(others, values, 1e-9)
        assert same == words
