"""TDVP's short cuts keep its accuracy: real arithmetic, haste, compiled sweeps, wide vectors."""

import numpy as np
import pytest
from helpers import close, random_general
from processes import run

import quimb_thermal as qth
from quimb_thermal.engine.native.jit import Deferred, entry
from quimb_thermal.engine.operators import flat
from quimb_thermal.engine.tdvp import step
from quimb_thermal.engine.tdvp.hermitian import is_hermitian
from quimb_thermal.evolution import tdvp_steps
from quimb_thermal.evolution.haste import Haste

pytestmark = pytest.mark.filterwarnings("ignore::quimb_thermal.AccuracyWarning")
SPIN, ONE = ("spin",), ("spin", 3)
TUBE = qth.xxz(qth.Lattice("square", (3, 4), cyclic=(False, True)))
J1J2 = qth.xxz(20) + qth.xxz(qth.Lattice("chain", 20).neighbours(2), j=0.5)


@pytest.mark.parametrize("kinds", [[SPIN] * 7, [SPIN] * 8, [ONE] * 4])
def test_a_complex_hamiltonian_cools_in_real_arithmetic(kinds):
    H = random_general(kinds, 0, terms=20)
    state = qth.purify(H, 1).cool(2.5)
    assert state.attrs["symmetry"] == "none"
    assert state._progress.state.tensors.data.imag.any() and is_hermitian(state._progress.state)
    close(state.log_z, qth.exact.log_z(H, 2.5), 1e-4)
    for seen in (qth.Energy(), qth.Correlator("Sy", "Sz"), qth.Response("Sy", "S+", [0.3])):
        close(state.measure(seen), qth.exact.measure(H, 2.5, seen), 1e-4)


def test_under_a_cap_a_cold_state_is_cooled_from_one_side(monkeypatch):
    H = random_general([SPIN] * 8, 0, terms=20)
    exact, state = qth.exact.measure(H, 8, qth.Energy()), qth.purify(H, 8, max_bond=24)
    assert not is_hermitian(state._progress.state)
    monkeypatch.setattr(step, "is_hermitian", lambda state: False)
    one_sided = qth.purify(H, 8, max_bond=24)
    errors = [abs(each.measure(qth.Energy()) - exact) for each in (state, one_sided)]
    assert 1e-5 < errors[0] < 1.2 * errors[1]


@pytest.mark.parametrize(("H", "beta", "cap"), [(TUBE, 2, 100), (J1J2, 3, 30), (J1J2, 3, 60)])
def test_haste_saves_steps_at_the_same_error(H, beta, cap, monkeypatch):
    def cooled(cap):
        times = []
        state = qth.purify(H, beta, max_bond=cap, on_step=lambda t, *_: times.append(t))
        assert state.bond_sizes().max() <= cap
        return np.array([state.log_z, state.measure(qth.Energy())]), len(times)

    hurried, fewer = cooled(cap)
    monkeypatch.setattr(tdvp_steps, "Haste", lambda *_: Haste())
    (patient, steps), (exact, _) = cooled(cap), cooled(4 * cap)
    assert fewer <= steps
    # The second term is the error of a run with no cap.
    assert (abs(hurried - exact) < 1.2 * abs(patient - exact) + 2e-6 * H.L).all()


def test_single_precision_leaves_ln_z_as_it_is(monkeypatch):
    H = qth.xxz(qth.Lattice("chain", 10, cyclic=True)) + 300 * qth.op("Sz", 0) * qth.op("Sz", 0)
    single = qth.purify(H, 2, max_bond=100).log_z
    monkeypatch.setattr(step.TdvpStep, "_is_single", lambda *_: False)
    assert 0 < abs(single - qth.purify(H, 2, max_bond=100).log_z) < 2e-7 * abs(single)


def test_a_raised_cap_brings_back_the_judging_of_steps():
    capped, times = qth.purify(J1J2, 0.5, max_bond=10), []
    capped.cool(1, max_bond=400, eps=1e-14, on_step=lambda t, *_: times.append(t))
    assert len(times) > 1


def test_a_cap_that_is_never_reached_changes_no_digit():
    free = qth.purify(J1J2, 1)
    assert qth.purify(J1J2, 1, max_bond=4 * free.bond_sizes().max()).log_z == free.log_z


@pytest.mark.parametrize("steps", [4, 5, 6])
def test_a_hurried_cooling_resumes_to_the_same_digits(steps, tmp_path):
    def interrupt(*_):
        taken.append(1)
        if len(taken) == steps:
            raise KeyboardInterrupt

    taken, options = [], {"max_bond": 100, "checkpoint": tmp_path / "cooling.nc"}
    with pytest.raises(KeyboardInterrupt):
        qth.purify(TUBE, 2, on_step=interrupt, **options)
    assert qth.purify(TUBE, 2, **options).log_z == qth.purify(TUBE, 2, max_bond=100).log_z


@pytest.mark.parametrize(
    "call",
    [
        lambda: qth.purify(TUBE, 1, max_bond=150).log_z,
        lambda: qth.purify(random_general([SPIN] * 7, 0, terms=20), 4, max_bond=20).log_z,
        lambda: qth.purify(J1J2, 0.5).measure(qth.Response("Sz", "Sz", [0.3]), max_bond=60),
        lambda: qth.metts(TUBE, 2, {"E": qth.Energy()}, samples=2, burn_in=0, seed=0).E_samples,
    ],
)
def test_the_compiled_sweeps_give_the_digits_of_python(call, monkeypatch):
    compiled = call()
    monkeypatch.setattr(flat, "LARGE", 0)
    assert np.array_equal(call(), compiled)


def test_compact_environments_leave_the_result_within_its_error(monkeypatch):
    plain = qth.purify(J1J2, 2, symmetry="abelian").log_z
    monkeypatch.setattr(flat, "LARGE", 0)
    monkeypatch.setattr("quimb_thermal.engine.operators.environment._COMPACT_FROM", 0)
    close(qth.purify(J1J2, 2, symmetry="abelian").log_z, plain, 1e-5)


def test_a_deferred_kernel_is_compiled_only_once_python_has_cost_as_much(monkeypatch):
    def kernel(x):
        return x + 1

    def python():
        clock[0] += 4
        return "Python"

    clock, compiled = [0.0], entry(kernel)
    monkeypatch.setattr("quimb_thermal.engine.native.jit.thread_time", lambda: clock[0])
    monkeypatch.setattr("quimb_thermal.engine.native.store.save", lambda *_: None)
    choose = Deferred(10.0)
    assert [choose(int, lambda: compiled(1), python) for _ in range(4)] == ["Python"] * 3 + [2]
    assert choose(float, lambda: compiled(1.0), python) == "Python"
    assert Deferred(10.0)(int, lambda: compiled(1), python) == 2


OTHER_WIDTH = """
import importlib.util, pathlib, sys
import quimb_thermal

# The compiler splits or joins vectors as it must, so any processor can run either width.
name = "quimb_thermal.engine.native.target"
path = pathlib.Path(quimb_thermal.__file__).parent / "engine" / "native" / "target.py"
spec = importlib.util.spec_from_file_location(name, path)
target = sys.modules[name] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(target)
target.WIDE_BITS = 768 - target.WIDE_BITS

import numpy as np
from quimb_thermal.engine.operators.environment import image
from quimb_thermal.engine.operators.links import Links
from quimb_thermal.engine.tensors.tensor import blank

rng, leg = np.random.default_rng(0), np.array([0, 1, -1])
bond = np.array([[0, 53], [1, 17], [-1, 3]])
for phase in (0, 1j):
    like = blank(bond, leg, bond, np.dtype(float))
    near, ket, far = map(like.holding, rng.normal(size=(3, len(like.data), 2)) @ [1, phase])
    a, b, new, old = np.meshgrid(*[leg] * 4, indexing="ij")
    w = (a + old - new == b) * (1.0 + phase)
    links = Links.abelian(np.argwhere(w).copy(), w[w != 0])
    arrays = near.dense(), ket.dense(), w, far.dense()
    exact = np.einsum("xak,ktl,abst,ybl->xsy", *arrays, optimize=True)
    for single in (False, True):
        found = image(near, links, ket, far.transposed(), single).dense()
        print(abs(found - exact).max() / abs(exact).max())
"""


@pytest.mark.slow
def test_the_contraction_with_the_other_width_of_vectors(tmp_path):
    errors = np.array(run(tmp_path, OTHER_WIDTH, NUMBA_CACHE_DIR=tmp_path).stdout.split(), float)
    assert (errors < [1e-14, 2e-6] * 2).all()
