"""Dense diagonalisation and free fermions, against independent calculations and each other."""

import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import (
    close,
    dense,
    embed,
    random_hamiltonian,
    random_matrix,
    response,
    thermal,
    xx_modes,
)
from pfapack.pfaffian import pfaffian
from scipy.linalg import expm

import quimb_thermal as qth


def test_dense_reference_against_plain_numpy():
    L, d, beta = 4, 3, 0.7
    H, rng = random_hamiltonian(L, d, 0), np.random.default_rng(0)
    x, y = random_matrix(d, rng), random_matrix(d, rng)
    matrix, rho = dense(H), thermal(dense(H), beta)
    xs, y1 = [embed(x, i, L, d) for i in range(L)], embed(y, 1, L, d)
    mpo = qtn.MPO_rand(L, 3, phys_dim=d, dtype=complex, seed=1)
    for observable, value in [
        (qth.Energy(), np.trace(rho @ matrix)),
        (qth.Local(x), [np.trace(rho @ a) for a in xs]),
        (qth.Correlator(x, y, origin=1), [np.trace(rho @ a @ y1) for a in xs]),
        (qth.Product({3: x, 1: y}), np.trace(rho @ xs[3] @ y1)),
        (mpo, np.trace(rho @ mpo.to_dense())),
        (qth.Response(x, y, [-0.8], origin=1), [[response(matrix, beta, a, y1, -0.8) for a in xs]]),
    ]:
        close(qth.exact.measure(H, beta, observable), value, 1e-12)
    close(qth.exact.log_z(H, beta), np.log(np.trace(expm(-beta * matrix))), 1e-12)


def test_dense_drive_against_a_rotating_frame():
    """A field that turns about z is static in the frame that turns with it."""
    L, omega, times = 3, 1.7, [0.9, -0.4]
    H = qth.xxz(L, delta=0.4, hz=[0.3, 0, -0.5])
    x, y, z = (H.operators[name] for name in ("Sx", "Sy", "Sz"))

    def drive(t):
        return qtn.LocalHam1D(L, H.terms, np.cos(omega * t) * x + np.sin(omega * t) * y)

    frame = dense(drive(0)) - omega * sum(embed(z, i, L, 2) for i in range(L))
    us = [expm(-1j * t * frame) for t in times]
    expected = [np.trace(u @ thermal(dense(H), 2) @ u.conj().T @ embed(z, 0, L, 2)) for u in us]
    close(
        qth.exact.measure(H, 2, qth.Driven(drive, qth.Product({0: "Sz"}), times)), expected, 1e-10
    )


@pytest.mark.parametrize(("L", "origin"), [(2, None), (7, 0), (8, None), (7, 6)])
def test_free_fermions_against_dense(L, origin):
    H, times = qth.xxz(L, delta=0), [0, 1.3, -7]
    static = qth.exact.xx_correlator(L, 3, origin=origin)
    assert static.dims == ("site",) and static.dtype == float
    close(static, qth.exact.measure(H, 3, qth.Correlator("S-", "S+", origin)), 1e-13)
    dynamic = qth.exact.measure(H, 3, qth.Response("S-", "S+", times, origin))
    close(qth.exact.xx_correlator(L, 3, times, origin), dynamic, 1e-13)


def majorana_pfaffian(L, beta, i, origin, t):
    energies, modes = xx_modes(L)
    filled = 1 / (1 + np.exp(beta * energies))
    # (site, time, weight of c, weight of c†), with 1 - 2n = (c† + c)(c† - c).
    ops = [(j, t, sign, 1) for j in range(i) for sign in (1, -1)] + [(i, t, 1, 0)]
    ops += [(j, 0, sign, 1) for j in range(origin) for sign in (1, -1)] + [(origin, 0, 0, 1)]
    lower = np.array([u * modes[j] * np.exp(-1j * energies * s) for j, s, u, _ in ops])
    upper = np.array([v * modes[j] * np.exp(1j * energies * s) for j, s, _, v in ops])
    wick = np.triu(lower * (1 - filled) @ upper.T + upper * filled @ lower.T, 1)
    return pfaffian(wick - wick.T)


def test_long_cold_chain_against_the_full_pfaffian():
    values = qth.exact.xx_correlator(128, 16, [0, 10])
    close(values.sel(time=0, site=64), 0.5, 1e-12)
    for i in (55, 64, 71):
        close(values.sel(time=10, site=i), majorana_pfaffian(128, 16, i, 64, 10), 1e-12)


@pytest.mark.parametrize("name", qth.exact.__all__)
def test_a_mean_is_refused_with_a_remedy(name):
    with pytest.raises(TypeError, match="Add -mu N to H"):
        getattr(qth.exact, name)(qth.xxz(3), 1, mean={"Sz": 0})
