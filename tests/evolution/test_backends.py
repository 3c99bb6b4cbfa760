"""The paper's methods on quimb's own classes, against dense results and the compiled engine."""

import os
import subprocess
import sys
from functools import partial
from importlib import import_module
from itertools import product
from math import inf

import jax
import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
from autoray import infer_backend, to_numpy
from helpers import close, exchange, random_hamiltonian
from processes import finish
from scipy.linalg import expm

import quimb_thermal as qth
from quimb_thermal import op
from quimb_thermal.engine.mps import finite
from quimb_thermal.engine.symmetry import frame
from quimb_thermal.figures.jobs import Cooling, Sampling
from quimb_thermal.figures.lab import run_jobs

H, PAPER = random_hamiltonian(4, 2, 0), {"dt": 0.25, "eps": 1e-12}
BASES = ["random", "z", "xz", np.array([[1, 1], [1j, -1j]]) / 2**0.5]
STATIC = [
    qth.Energy(),
    qth.Local("Sy"),
    qth.Correlator("S-", "S+", average=2),
    qth.Correlator([exchange(0, 1), exchange(2, 3)], [op("Sz", 1)], origin=0),
    qth.Product({0: "Sx", 3: "Sz"}),
    exchange(0, 2),
]
TIMED = [
    *(qth.Response("S-", "S+", [-0.2, 0.5], sites=[0, 2], scheme=scheme) for scheme in "ABC"),
    qth.Response([exchange(0, 1)], [exchange(1, 3)], [0.4], origin=0),
    qth.Response("Sz", "Sx", [-0.2j, -0.8j]),
    qth.Driven(lambda t: qth.ising(4, hx=t), qth.Local("Sy"), [0.5]),
]


def library(name):
    """Import it, or skip the test; but CI must run them all."""
    return import_module(name) if os.environ.get("CI") == "true" else pytest.importorskip(name)


@pytest.fixture(params=["numpy", "jax", "torch"])
def backend(request):
    library(request.param)
    jax.config.update("jax_enable_x64", True)  # a context would not reach the threads of METTS
    return request.param


@pytest.mark.slow
def test_a_purification_agrees_with_dense_results_and_the_compiled_engine(backend):
    ours, compiled = (qth.purify(H, 1, backend=each, **PAPER) for each in (backend, None))
    assert infer_backend(ours.to_mps()[0].data) == ours.attrs["backend"] == backend
    assert ours.cost == compiled.cost and (ours.bond_sizes() == compiled.bond_sizes()).all()
    close(to_numpy(ours.to_mpo().to_dense()), compiled.to_mpo().to_dense(), 1e-9)
    close(ours.cool(2).log_z, compiled.cool(2).log_z, 1e-9)
    for observable in STATIC + TIMED if backend != "jax" else [STATIC[2], TIMED[1]]:
        close(value := ours.measure(observable), compiled.measure(observable), 1e-7)
        close(value, qth.exact.measure(H, 1, observable), 2e-5)


@pytest.mark.parametrize(
    "model",
    [
        qth.xxz(9, 0.7),
        qth.bose_hubbard(4, J=0.3, n_max=1),
        qth.xxz(4, spin=1),
        qth.hubbard(3, U=2),
        qth.xxz(2),
    ],
)
@pytest.mark.parametrize("order", [2, 4])
def test_truncation_and_cost_are_those_of_the_compiled_engine(model, order):
    def run(backend):
        steps = []
        options = {"eps": 1e-7, "dt": 0.25, "order": order, "backend": backend}
        state = qth.purify(model, 2, on_step=lambda *step: steps.append(np.hstack(step)), **options)
        return state, np.array(steps)

    (ours, steps), (compiled, expected) = run("numpy"), run(None)
    close(np.delete(steps, -2, 1), np.delete(expected, -2, 1), 1e-9)
    np.testing.assert_allclose(steps[:, -2], expected[:, -2], 0.02, 1e-12)
    close(ours.measure(qth.Energy()), compiled.measure(qth.Energy()), 1e-6)


def test_the_default_route_and_thermodynamics():
    model = qth.ising(5, hx=0.7)
    ours, compiled = (qth.thermodynamics(model, [0, 1], backend=each) for each in ("numpy", None))
    for name in ("log_z", "heat_capacity", "susceptibility"):
        close(ours[name], compiled[name], 1e-6)
    fermions, hop = qth.hubbard(3, U=2), qth.Response("c_up", "cdag_up", [0.5])
    state = qth.purify(fermions, 1)
    close(state.measure(hop, backend="numpy"), qth.exact.measure(fermions, 1, hop), 2e-5)


@pytest.mark.filterwarnings("ignore::quimb_thermal.AccuracyWarning")  # of so few samples
@pytest.mark.parametrize(
    ("backend", "basis"),
    [*product(["numpy", "torch"], BASES), ("jax", "random")],  # JAX compiles for every shape
    indirect=["backend"],
)
@pytest.mark.slow
def test_metts_draws_the_samples_of_the_compiled_engine(backend, basis):
    observables = {
        str(k): observable
        for k, observable in enumerate(STATIC[:2] + TIMED[:3] * (backend != "jax"))
    }
    options = {"samples": 3, "chains": 1, "burn_in": 1, "seed": 1, "workers": 1, "basis": basis}
    ours, compiled = (
        qth.metts(H, 1, observables, backend=each, **options, **PAPER) for each in (backend, None)
    )
    for name in [*(f"{key}_samples" for key in observables), "bond_size"]:
        np.testing.assert_allclose(ours[name], compiled[name], 0, 1e-6)
    state = next(qth.typical_states(H, 1, basis=basis, seed=1, backend=backend, **PAPER))
    assert infer_backend(state[0].data) == backend


def test_quimb_does_the_work(monkeypatch):
    def counted(*args, **keywords):
        sweeps.append(type(args[0]))
        return sweep(*args, **keywords)

    sweeps, sweep = [], qtn.TEBD.sweep
    monkeypatch.setattr(qtn.TEBD, "sweep", counted)
    monkeypatch.setattr(frame, "overlap", None)
    for name in ("run_layers", "collapse"):
        monkeypatch.setattr(finite, name, None)
    qth.purify(H, 1, backend="numpy").measure(TIMED[1])
    next(qth.typical_states(H, 1, backend="numpy"))
    assert sweeps and all(issubclass(kind, qtn.TEBD) for kind in sweeps)


def test_what_a_state_returns_is_a_copy():
    state = qth.purify(H, 1, backend="numpy")
    before = state.measure(qth.Energy())
    state.to_mpo()[1].data[...] *= 2
    assert state.measure(qth.Energy()) == before


def test_jax_does_not_fall_to_single_precision_in_silence():
    with jax.enable_x64(True):
        state = qth.purify(qth.xxz(2), 0.1, backend="jax")
    with jax.enable_x64(False), pytest.raises(ValueError, match="JAX_ENABLE_X64"):
        state.cool(0.2)


def test_the_class_tebd_takes_a_backend_and_quimbs_labels():
    p0 = qtn.MPS_neel_state(4)
    ways = [{}, {"backend": "numpy"}, {"split_opts": {"ltags": "A", "bond_ind": "x"}}]
    compiled, *others = (next(qth.TEBD(p0, H, **way).at_times([0.5])).to_dense() for way in ways)
    close(others, [compiled] * 2, 1e-7)


@pytest.mark.parametrize("kind", ["conjugated", "negated", "with gradients"])
def test_torchs_lazy_views_and_gradients_are_read_as_their_values(kind):
    torch = library("torch")

    def tensor(array):
        array = np.array(array, complex)
        if kind == "conjugated":
            return torch.as_tensor(array.conj()).conj()
        if kind == "negated":
            return torch._neg_view(torch.as_tensor(-array))
        return torch.tensor(array, requires_grad=True)

    def converted(network):
        network = network.copy()
        network.apply_to_arrays(tensor)
        return network

    p0, pair = qtn.MPS_rand_state(4, 2, dtype=complex, seed=0), qu.rand_herm(4, seed=0)
    chain = qtn.LocalHam1D(4, H2=pair)
    exact = expm(-0.2j * sum(qu.ikron(pair, [2] * 4, [i, i + 1]) for i in range(3))) @ p0.to_dense()
    for model in (chain, tensor(pair)):
        tebd = qth.TEBD(converted(p0), model, dt=0.02, eps=1e-16, progbar=False)
        tebd._pt = converted(p0)
        close(next(tebd.at_times([0.2])).to_dense().numpy(), exact, 1e-6)
    ring = qtn.MPO_ham_heis(4, cyclic=True)
    close(qth.purify(converted(ring), 1).log_z, qth.purify(ring, 1).log_z, 1e-6)
    state, sy = qth.purify(H, 1), qu.spin_operator("y")
    close(state.measure(qth.Local(tensor(sy))), state.measure(qth.Local("Sy")), 1e-12)


def test_compare():
    options = {"eps_p": 1e-8, "eps_m": 1e-6, "sets": 1, "seed": 0, "chains": 1, "burn_in": 1}
    options |= {"dt_p": 0.25, "dt_m": 0.25, "order": 2}
    ours, compiled = (qth.compare(H, 1, STATIC[1], backend=b, **options) for b in ("numpy", None))
    for name in ("error_p", "error_m", "cost_p", "cost_m", "samples"):
        close(ours[name], compiled[name], 1e-6)


def test_checkpoints_and_files(tmp_path, monkeypatch):
    monkeypatch.setattr("quimb_thermal.engine.mps.quimb_mps._MOMENT", 0.0)
    state = qth.purify(H, 2, backend="numpy", **PAPER)
    resumed = finish(
        partial(qth.purify, H, 2, backend="numpy", checkpoint=tmp_path / "c", **PAPER), 1
    )
    close(resumed.to_mpo().to_dense(), state.to_mpo().to_dense(), 1e-12)
    response = finish(partial(state.measure, TIMED[1], checkpoint=tmp_path / "r"), 1)
    close(response, state.measure(TIMED[1]), 1e-12)
    with pytest.raises(ValueError, match="backend is numpy there"):
        qth.purify(H, 2, checkpoint=tmp_path / "c", **PAPER)
    qth.save(state, tmp_path / "s")
    loaded = qth.load(tmp_path / "s")
    assert loaded.attrs == state.attrs
    close(loaded.cool(3).measure(STATIC[1]), state.cool(3).measure(STATIC[1]), 1e-8)


@pytest.mark.slow
def test_a_function_converts_and_single_precision_warns(tmp_path):
    def single(array):
        return array.astype(np.complex64 if np.iscomplexobj(array) else np.float32)

    for backend in (single, "jax"):
        with jax.enable_x64(False):
            with pytest.warns(qth.AccuracyWarning, match="single precision"):
                qth.purify(qth.xxz(2), 0.5, backend=backend, **PAPER)
            state = qth.purify(qth.xxz(3), 0.5, backend=backend, eps=2e-10)
            assert state.to_mpo().dtype_name == "float32"
            close(
                state.measure(qth.Energy()), qth.exact.measure(qth.xxz(3), 0.5, qth.Energy()), 1e-5
            )
    with pytest.warns(qth.AccuracyWarning, match="heat capacity"):
        qth.thermodynamics(qth.xxz(2), [1], backend=single, eps=1e-9)
    qth.purify(H, 1, backend=single, eps=1e-9, checkpoint=tmp_path / "c")
    with pytest.raises(ValueError, match="backend is numpy, single precision there"):
        qth.purify(H, 1, backend="numpy", eps=1e-9, checkpoint=tmp_path / "c")
    with pytest.raises(ValueError, match="keep complex numbers"):
        qth.purify(H, 1, backend=np.real)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda **k: qth.purify(qth.xxz(inf), 1, **k), "is infinite"),
        (lambda **k: qth.purify(qth.xxz(qth.Lattice("chain", 4, cyclic=True)), 1, **k), "TDVP"),
        (lambda **k: qth.purify(qth.xxz(4), 1, fixed={"Sz": 0}, **k), "fixed= or mean="),
        (lambda **k: qth.purify(qth.xxz(4), 1, mean={"Sz": 1}).cool(2, **k), "fixed= or mean="),
        (lambda **k: qth.TDVP(qtn.MPS_neel_state(4), H, **k), "TDVP"),
        (lambda **k: qth.purify(H, 1, backend="nmupy"), "Install the library"),
    ],
)
def test_what_is_out_of_scope_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(backend="numpy")


@pytest.mark.slow
def test_the_figures_take_a_backend(tmp_path):
    command = [sys.executable, "-m", "quimb_thermal.figures", "--size", "tiny", "--out", tmp_path]
    refused = subprocess.run([*command, "table1", "--backend", "numpy"], capture_output=True)
    assert b"only on the compiled engine" in refused.stderr
    jobs = {
        0: Cooling(H, 1, STATIC[1], 1e-10),
        1: Sampling(H, 0.2, {"y": STATIC[1]}, 1e-8, 2, 1, 0),
    }
    compiled, ours = (
        run_jobs(jobs, "", tmp_path, 1, None, False, each) for each in (None, "numpy")
    )
    assert len(list((tmp_path / "parts").glob("*-numpy.nc"))) == 2
    assert ours[0].value.attrs["backend"] == ours[1].attrs["backend"] == "numpy"
    close([ours[0].value, ours[1].y], [compiled[0].value, compiled[1].y], 1e-6)
