"""The built-in spin, boson and fermion models, against plain matrices."""

import numpy as np
import pytest
import quimb as qu
from helpers import TIGHT, annihilators, close, dense, embed, response, thermal

import quimb_thermal as qth


def test_spin_models_against_quimb():
    close(dense(qth.xxz(5, 0.3, j=2, hz=0.7)), qu.ham_heis(5, j=(2, 2, 0.6), b=0.7), 1e-14)
    close(
        dense(qth.ising(4, j=2, hx=0.3, hz=0.1)),
        qu.ham_heis(4, j=(0, 0, 2), b=(0.3, 0, 0.1)),
        1e-14,
    )
    for name in "xyz":
        close(qth.xxz(2, spin=1.5).operators[f"S{name}"], qu.spin_operator(name, S=1.5), 1e-14)


def test_bose_hubbard_with_site_dependent_couplings():
    J, U, mu = [0.1, 0.2], [1, 2, 3], [0.5, 0.6, 0.7]
    b = [embed(np.diag(np.sqrt([1, 2]), 1), i, 3, 3) for i in range(3)]
    n = [a.T @ a for a in b]
    expected = sum(-J[i] * (b[i].T @ b[i + 1] + b[i + 1].T @ b[i]) for i in range(2))
    expected += sum(U[i] / 2 * (n[i] @ n[i] - n[i]) - mu[i] * n[i] for i in range(3))
    close(dense(qth.bose_hubbard(3, J=J, U=U, mu=mu, n_max=2)), expected, 1e-14)


def test_other_spellings():
    state = qth.purify(qth.xxz(3, hz=0.2), 1)
    for x, y in [("Sm", "Sp"), ("s-", "S_plus")]:
        close(state.measure(qth.Correlator(x, y)), state.measure(qth.Correlator("S-", "S+")), 0)


def test_observables_are_immutable_values():
    op = np.eye(2)
    local = qth.Local(op)
    op[0, 0] = 5
    assert local == qth.Local(np.eye(2)) and len({local, qth.Local(np.eye(2))}) == 1
    with pytest.raises(AttributeError):
        local.op = "Sz"


@pytest.fixture(scope="module")
def hubbard():
    """The model, and the same built with all up modes before all down modes."""
    L, U, mu = 4, 3.0, 0.8
    c = annihilators(2 * L)
    up, down = c[:L], c[L:]
    matrix = sum(-a[i].T @ a[i + 1] - a[i + 1].T @ a[i] for a in (up, down) for i in range(L - 1))
    matrix += sum(
        U * u.T @ u @ d.T @ d - mu * (u.T @ u + d.T @ d) for u, d in zip(up, down, strict=True)
    )
    H = qth.hubbard(L, U=U, mu=mu)
    return H, qth.purify(H, 1, eps=0, dt=0.0125), matrix, up, down


def test_hubbard_statics(hubbard):
    H, state, matrix, up, down = hubbard
    rho = thermal(matrix, 1)
    for observable, operators in [
        (qth.Energy(), matrix),
        (qth.Local("n_up"), [a.T @ a for a in up]),
        (qth.Correlator("cdag_down", "c_down", origin=1), [a.T @ down[1] for a in down]),
        (
            qth.Correlator("S+", "S-"),
            [u.T @ d @ down[2].T @ up[2] for u, d in zip(up, down, strict=True)],
        ),
        (qth.Product({3: "c_up", 0: "cdag_up"}), up[3] @ up[0].T),
        (
            qth.Product({2: "cdag_up", 0: "c_down", 3: "cdag_down", 1: "c_up"}),
            up[2].T @ down[0] @ down[3].T @ up[1],
        ),
    ]:
        expected = np.einsum("ij,...ji->...", rho, operators)
        close(state.measure(observable), expected, 1e-7)
        close(qth.exact.measure(H, 1, observable), expected, 1e-12)


@pytest.mark.parametrize("scheme", "ABC")
def test_hubbard_greens_function(hubbard, scheme):
    _, state, matrix, _, down = hubbard
    green = qth.Response(
        "c_down", "cdag_down", [0.4], origin=1, sites=[0, 1, 3], scheme=scheme, dt=0.025
    )
    close(
        state.measure(green)[0],
        [response(matrix, 1, down[i], down[1].T, 0.4) for i in (0, 1, 3)],
        1e-6,
    )


@pytest.mark.parametrize("scheme", "ABC")
@pytest.mark.slow
def test_jordan_wigner_string_under_every_method(scheme):
    H, expected = qth.spinless_fermions(6, mu=0.3), 0.1016804264 - 0.0239910672j
    green = qth.Response("c", "cdag", [1], origin=1, sites=[4], scheme=scheme)
    close(qth.exact.measure(H, 2, green), expected, 1e-10)
    close(qth.purify(H, 2, **TIGHT).measure(green), expected, 1e-7)
    pair = qth.Correlator("cdag", "c")
    run = qth.metts(H, 2, {"g": green, "pair": pair}, samples=400, seed=0, dt=0.125)
    assert abs(run.g.sel(site=4) - expected) < 3 * run.g_err.sel(site=4) < 0.03
    assert (abs(run.pair - qth.exact.measure(H, 2, pair)) < 4 * run.pair_err).all()
