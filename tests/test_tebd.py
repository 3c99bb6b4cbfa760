import subprocess
import sys

import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import close, dense, random_hamiltonian
from scipy.linalg import expm

import quimb_thermal as qth
from quimb_thermal.engine import foreign


def vector(mps):
    return np.asarray(mps.to_dense()).ravel()


@pytest.mark.parametrize(("L", "d"), [(2, 2), (5, 2), (4, 3)])
@pytest.mark.parametrize("imag", [False, True])
def test_forwards_and_backwards_against_expm(L, d, imag):
    H = random_hamiltonian(L, d, L)
    p0 = 3 * qtn.MPS_rand_state(L, 3, phys_dim=d, dtype=complex, seed=1)
    p0.exponent = 1.0
    start = vector(p0)
    tebd = qth.TEBD(p0, H, dt=0.02, eps=0, imag=imag)
    assert isinstance(tebd, qtn.TEBD)
    for t in (0.83, -0.31):
        tebd.update_to(t)
        expected = expm(-t * (1 if imag else 1j) * dense(H)) @ start
        norm = np.linalg.norm(expected)
        assert tebd.t == t
        close(tebd.log_norm, np.log(norm), 1e-8)
        close(vector(tebd.pt) / (1 if imag else norm), expected / norm, 1e-8)
    close(vector(p0), start, 0)


@pytest.mark.parametrize("order", [2, 4])
def test_stands_in_for_quimbs_tebd(order):
    H = qtn.ham_1d_heis(8, bz=0.2)
    p0 = qtn.MPS_neel_state(8, site_ind_id="s{}", tags="psi")
    ours, theirs = (kind(p0, H, dt=0.125, progbar=False) for kind in (qth.TEBD, qtn.TEBD))
    for tebd in (ours, theirs):
        tebd.split_opts["cutoff"] = 0.0
        tebd.step(order=order)
        tebd.sweep("left", 0.3)
        tebd.sweep("right", 0.2)
    pairs = zip(*(tebd.at_times([0.5, 0.25], order=order) for tebd in (ours, theirs)), strict=True)
    for a, b in pairs:
        close(a.H @ b, 1, 1e-12)
        assert "psi" in a.tags
    close(ours.err, theirs.err, 1e-12)


def test_array_as_hamiltonian_tol_and_a_new_hamiltonian():
    p0, term, field = qtn.MPS_neel_state(6), qth.xxz(2).terms[0, 1], qth.ising(6, hx=1)
    tebd = qth.TEBD(p0, term, tol=1e-7, eps=0)
    tebd.update_to(1)
    tebd.H = field  # breaks the charge in which the state was stored
    tebd.update_to(2)
    close(
        vector(tebd.pt), expm(-1j * dense(field)) @ expm(-1j * dense(qth.xxz(6))) @ vector(p0), 1e-7
    )


@pytest.mark.parametrize("imag", [False, True])
def test_jax_agrees_with_the_compiled_sweeps(imag):
    import jax

    jax.config.update("jax_enable_x64", True)
    H, p0 = random_hamiltonian(6, 2, 0), qtn.MPS_rand_state(6, 2, seed=2)
    other = p0.copy()
    other.apply_to_arrays(jax.numpy.asarray)
    compiled, generic = (qth.TEBD(p, H, dt=0.1, eps=1e-5, imag=imag) for p in (p0, other))
    compiled.update_to(0.3)
    generic.update_to(0.3)
    assert isinstance(generic.pt[0].data, jax.Array)
    assert list(generic.bond_sizes()) == list(compiled.bond_sizes())
    assert generic.cost == compiled.cost
    assert generic.discarded_weight == pytest.approx(compiled.discarded_weight, rel=1e-3)
    close(generic.log_norm, compiled.log_norm, 1e-7)
    close(vector(generic.pt), vector(compiled.pt), 1e-5)


def test_an_interrupted_call_goes_on():
    def interrupt(time, *_):
        if time == 0.5 and not stops:
            stops.append(time)
            raise KeyboardInterrupt

    stops, p0 = [], qtn.MPS_neel_state(8)
    tebd, plain = (qth.TEBD(p0, qth.xxz(8), dt=0.125, on_step=hook) for hook in (interrupt, None))
    with pytest.raises(KeyboardInterrupt):
        tebd.update_to(1)
    assert tebd.t == 0
    tebd.update_to(1)
    plain.update_to(1)
    close(vector(tebd.pt), vector(plain.pt), 0)


@pytest.mark.parametrize("error", [np.linalg.LinAlgError, ValueError])
def test_another_driver_finishes_a_failed_svd(monkeypatch, error):
    def failing(matrix, **options):
        if options.get("method") == "svd":
            raise error("SVD did not converge")
        return split(matrix, **options)

    split, p0 = foreign._split, qtn.MPS_neel_state(4)
    monkeypatch.setattr(foreign, "_split", failing)
    tebd = qth.TEBD(p0, qth.xxz(4), dt=0.05, split_opts={"cutoff": 0.0})
    tebd.update_to(0.5)
    close(vector(tebd.pt), expm(-0.5j * dense(qth.xxz(4))) @ vector(p0), 1e-7)


FAILING_LAPACK = """
import ctypes
from llvmlite import binding
import quimb_thermal as qth, quimb_thermal.engine.native.lapack

calls = []

@ctypes.CFUNCTYPE(None, *[ctypes.POINTER(ctypes.c_int)] * 11)
def failing(*args):
    calls.append(1)
    args[-1][0] = 1

binding.add_symbol("quimb_thermal_dsyevd", ctypes.cast(failing, ctypes.c_void_p).value)
print(qth.purify(qth.ising(10, hx=0.5), 8, eps=1e-18).log_z, len(calls))
"""


def test_jacobi_finishes_when_lapack_fails():
    expected = qth.purify(qth.ising(10, hx=0.5), 8, eps=1e-18).log_z
    log_z, calls = subprocess.check_output([sys.executable, "-c", FAILING_LAPACK]).split()
    assert int(calls) > 0
    close(float(log_z), expected, 1e-10)
