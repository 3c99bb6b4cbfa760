"""Reduced density matrices, snapshots, and the entanglement of a purification."""

from functools import reduce
from math import inf

import numpy as np
import pytest
import quimb
from helpers import annihilators, close, dense, random_general, random_hamiltonian, thermal
from scipy.stats import chi2, unitary_group

import quimb_thermal as qth
from quimb_thermal import DensityMatrix, Site, op

MIXED = random_general([("fermion",), ("spin", 3), ("electron",), ("fermion",)], 2)


@pytest.mark.parametrize("H", [random_hamiltonian(5, 2, 0), qth.xxz(5)], ids=["complex", "SU(2)"])
def test_a_density_matrix_is_the_partial_trace(H):
    rho = np.array(quimb.ptr(thermal(dense(H), 1), [2] * 5, [0, 2, 3]))
    rho = rho.reshape([2] * 6).transpose(2, 0, 1, 5, 3, 4).reshape(8, 8)
    seen = DensityMatrix([3, 0, 2])
    close(qth.exact.measure(H, 1, seen), rho, 1e-12)
    close(qth.purify(H, 1).measure(seen), rho, 1e-5)
    close(qth.purify(H, 1, backend="numpy").measure(seen), rho, 1e-5)


def test_that_of_fermions_has_their_correlations():
    H, (first, second, third) = qth.spinless_fermions(6, V=0.7) + 0.3 * op("n", 1), annihilators(3)
    rho = qth.purify(H, 1).measure(DensityMatrix([4, 0, 2])).values
    hop = qth.exact.measure(H, 1, op("cdag", 4) * op("c", 2) * (1 + op("n", 0)))
    close(np.trace(rho @ first.T @ third @ (np.eye(8) + second.T @ second)), hop, 1e-5)


def test_every_method_has_it():
    seen = DensityMatrix([3, 1, 0])
    exact = qth.exact.measure(MIXED, 1, seen)
    close(qth.purify(MIXED, 1).measure(seen), exact, 1e-5)
    H, pair = qth.xxz(4, 0.5), DensityMatrix([0, 2])
    run = qth.metts(H, 1, {"pair": pair, "one": DensityMatrix([1])}, samples=200, seed=1)
    assert (abs(run.pair - qth.exact.measure(H, 1, pair)) <= 4 * run.pair_err).all()
    answer = qth.estimate(H, 1, {"pair": pair}, tol=1e-5)
    assert (abs(answer.pair - qth.exact.measure(H, 1, pair)) <= answer.pair_err).all()
    driven = qth.Driven(qth.ising(4, hx=1), pair, [0.5])
    close(qth.purify(H, 1).measure(driven), qth.exact.measure(H, 1, driven), 1e-5)


def test_an_infinite_system_has_that_of_the_middle_of_a_long_one():
    hops = op("cdag", 0) * (0.7j * op("c", 1) + 0.4 * op("c", 2))
    endless = qth.Hamiltonian([Site("fermion")], hops + hops.H, infinite=True)
    total = sum(hops.shifted(i) for i in range(10))
    long = qth.Hamiltonian([Site("fermion")] * 12, total + total.H)
    rho = qth.purify(endless, 0.4).measure(DensityMatrix([1, -2, -1]))
    close(rho, qth.purify(long, 0.4).measure(DensityMatrix([7, 4, 5])), 1e-5)


@pytest.mark.parametrize(("sites", "message"), [(range(9), "512 rows"), ([1, 1], "differ")])
def test_bad_sites_are_refused(sites, message):
    with pytest.raises(ValueError, match=message):
        qth.purify(qth.xxz(12), 0).measure(DensityMatrix(sites))


X, Y = np.array([[1, -1], [1, 1]]) / 2**0.5, np.array([[1, 1j], [1j, 1]]) / 2**0.5
U = unitary_group.rvs(2, random_state=1)


@pytest.mark.parametrize(
    ("H", "fixed", "basis", "columns"),
    [
        (random_hamiltonian(4, 2, 1), None, ["x", "y", U, "z"], [X, Y, U, np.eye(2)]),
        (qth.xxz(5), None, "x", [X] * 5),
        (qth.xxz(5, 0.3), {"Sz": 0.5}, U, [U] * 5),
        (qth.hubbard(3, U=2), {"n": 2}, "z", [np.eye(4)] * 3),
        (MIXED, None, "z", [np.eye(d) for d in (2, 3, 4, 2)]),
    ],
)
def test_snapshots_follow_the_born_rule(H, fixed, basis, columns):
    state, whole = qth.purify(H, 1.5, fixed=fixed), reduce(np.kron, columns)
    root = np.array(state.to_mpo().to_dense())
    chances = np.linalg.norm(whole.conj().T @ root, axis=1) ** 2
    drawn = state.snapshots(20_000, basis=basis, seed=1)
    assert drawn.dims == ("draw", "site")
    flat = np.ravel_multi_index(drawn.values.T, [len(basis) for basis in columns])
    counts, possible = np.bincount(flat, minlength=len(chances)), chances > 1e-14
    expected = 20_000 * chances[possible]
    assert not counts[~possible].any()
    assert chi2.sf(((counts[possible] - expected) ** 2 / expected).sum(), len(expected) - 1) > 1e-3


@pytest.mark.parametrize("H", [qth.xxz(4, spin=1), random_hamiltonian(4, 3, 2)])
def test_the_entanglement_entropy(H):
    root = thermal(dense(H), 0.5).reshape([3] * 8).transpose(0, 4, 1, 5, 2, 6, 3, 7)
    spectra = (np.linalg.svd(root.reshape(9**b, -1), compute_uv=False) ** 2 for b in (1, 2, 3))
    weights = (each[each > 0] / each.sum() for each in spectra)
    close(qth.purify(H, 1).entanglement_entropy(), [-w @ np.log(w) for w in weights], 1e-5)


def test_that_of_an_infinite_chain():
    endless, long = (qth.xxz(inf, j=[1, 0.4]), qth.xxz(16, j=[1, 0.4] * 7 + [1]))
    middle = qth.purify(long, 1).entanglement_entropy()[6:8]
    close(qth.purify(endless, 1).entanglement_entropy(), middle, 1e-5)
