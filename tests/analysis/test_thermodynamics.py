"""`thermodynamics` against dense diagonalisation and free fermions."""

import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import close, dense, embed, random_hamiltonian, xx_modes
from scipy.special import exprel, logsumexp

import quimb_thermal as qth

SX, SZ = np.array([[0, 0.5], [0.5, 0]]), np.diag([0.5, -0.5])


def lehmann(H, op, beta):
    energies, vectors = np.linalg.eigh(dense(H))
    log_z = logsumexp(-beta * energies)
    p = np.exp(-beta * energies - log_z)
    m = vectors.conj().T @ sum(embed(op, i, H.L, len(op)) for i in range(H.L)) @ vectors
    kubo = beta * p[:, None] * exprel(beta * (energies[:, None] - energies))
    return {
        "log_z": log_z,
        "free_energy": -log_z / beta if beta else -np.inf,
        "energy": p @ energies,
        "entropy": -p @ np.log(p),
        "heat_capacity": beta**2 * (p @ energies**2 - (p @ energies) ** 2),
        "susceptibility": np.sum(kubo * abs(m) ** 2) - beta * (p @ m.diagonal().real) ** 2,
    }


@pytest.mark.filterwarnings("ignore:The boson cutoff")
@pytest.mark.parametrize(
    ("H", "operator", "matrix"),
    [
        (qth.xxz(6, delta=0.5, hz=0.3), None, SZ),
        (qth.xxz(5, delta=0.5, hz=0.3), "Sx", SX),
        (qth.ising(6, hx=0.6, hz=0.1), None, SZ),
        (qth.ising(5, j=-1, hx=0.5), "Sx", SX),
        (qth.ising(2, hx=0.5), None, SZ),
        (qtn.LocalHam1D(4, np.fliplr(np.diag([1.0, 0, 0, 1]))), SX + SZ, SX + SZ),
        (qth.bose_hubbard(3, J=0.3, mu=0.5, n_max=2), None, np.diag([0.0, 1, 2])),
        (random_hamiltonian(3, 3, 0), None, np.diag([1.0, 0, -1])),
    ],
)
def test_against_dense_diagonalisation(H, operator, matrix):
    betas = [2.5, 0, 0.01, 1, 2.5]
    table = qth.thermodynamics(H, betas, operator=operator, eps=0, dt=0.025)
    assert list(table.beta) == betas
    for k, beta in enumerate(betas):
        for name, value in lehmann(H, matrix, beta).items():
            close(table[name][k], value, 1e-7)


def test_xx_chain_against_free_fermions():
    L, betas = 40, np.array([1.0, 4.0])
    table = qth.thermodynamics(qth.xxz(L, delta=0), betas, per_site=True)
    x = np.outer(betas, xx_modes(L)[0])
    f = 1 / (1 + np.exp(x))
    close(table.log_z, np.logaddexp(0, -x).mean(axis=1), 1e-5)
    close(table.heat_capacity, (x**2 * f * (1 - f)).mean(axis=1), 1e-5)
    close(table.susceptibility, betas * (f * (1 - f)).mean(axis=1), 1e-5)


@pytest.mark.parametrize(
    ("betas", "operator", "message"),
    [
        ([], None, "empty"),
        ([1, -1], None, "negative"),
        ([np.nan], None, "finite"),
        ([1], "S+", "Hermitian"),
    ],
)
def test_bad_input(betas, operator, message):
    with pytest.raises(ValueError, match=message):
        qth.thermodynamics(qth.xxz(4), betas, operator=operator)


@pytest.mark.parametrize("operator", [False, True, 0, 0.5])
def test_a_number_is_no_operator(operator):
    with pytest.raises(TypeError, match="operator must be a name"):
        qth.thermodynamics(qth.xxz(4), [1], operator=operator)


def test_translates_that_cancel_warn_and_the_remedy_works():
    staggered = qth.op("Sz", 0) - qth.op("Sz", 1)
    with pytest.warns(qth.AccuracyWarning, match=r"translates.*j=\[1\] \* 2"):
        qth.thermodynamics(qth.xxz(np.inf), [0.1], operator=staggered)
    bonds = [qth.op("Sz", i) * qth.op("Sz", i + 1) for i in (0, 1)]
    with pytest.warns(qth.AccuracyWarning, match="cell of 2 sites"):
        qth.xxz(np.inf) + (bonds[0] - bonds[1])
    with pytest.warns(qth.AccuracyWarning, match="translates"):
        qth.xxz(np.inf) + (qth.op(SZ, 0) + qth.op(-SZ, 1))
    table = qth.thermodynamics(qth.xxz(np.inf, j=[1] * 2), [4], operator=staggered)
    close(table.susceptibility, 2.2927, 2e-3)  # worm QMC in Dyn-HTE, by B. Sbierski and others
