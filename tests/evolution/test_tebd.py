import subprocess
import sys
from copy import copy

import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import close, dense, random_hamiltonian, random_matrix
from scipy.linalg import expm

import quimb_thermal as qth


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


@pytest.mark.filterwarnings("ignore:Steps of about")  # a rough eps, so that both truncate
@pytest.mark.parametrize("imag", [False, True])
@pytest.mark.slow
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

    split, p0 = qtn.decomp.array_split, qtn.MPS_neel_state(4)
    monkeypatch.setattr(qtn.decomp, "array_split", failing)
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
print(qth.purify(qth.ising(10, hx=0.5), 8, eps=1e-18, symmetry="none").log_z, len(calls))
"""


def test_jacobi_finishes_when_lapack_fails():
    expected = qth.purify(qth.ising(10, hx=0.5), 8, eps=1e-18, symmetry="none").log_z
    log_z, calls = subprocess.check_output([sys.executable, "-c", FAILING_LAPACK]).split()
    assert int(calls) > 0
    close(float(log_z), expected, 1e-10)


KICK = expm(-0.3j * np.array([[0, 1], [1, 0]]))


def side_by_side(script, H=None, mixin=object, atol=1e-10, **keywords):
    """Run `script` on our class and on quimb's, and require one state of both."""
    H = qtn.ham_1d_heis(6, bz=0.2) if H is None else H
    keywords = {"dt": 0.125, "split_opts": {"cutoff": 0.0}, "progbar": False} | keywords
    both = []
    for kind in (qth.TEBD, qtn.TEBD):
        kind = kind if mixin is object else type("Sub", (mixin, kind), {})
        both.append(kind(qtn.MPS_neel_state(H.L), H, **keywords))
        script(both[-1])
    ours, theirs = both
    close(ours.t, theirs.t, 1e-13)
    close(vector(ours.pt), vector(theirs.pt), atol)
    return both


def single_steps(tebd):
    """quimb would begin each step with the canonical centre at the wrong end."""
    if "max_bond" in tebd.split_opts:  # the default thresholds differ, so let the cap alone cut
        if isinstance(tebd, qth.TEBD):
            tebd.settings = tebd.settings.updated(eps=0)
        else:
            tebd.split_opts["cutoff"] = 0.0
    for _ in range(20):
        tebd._pt.right_canonize()
        tebd.step(order=2)


def test_cutoff_gives_quimbs_bond():
    for kind in (qth.TEBD, qtn.TEBD):
        tebd = kind(qtn.MPS_neel_state(16), qth.xxz(16), dt=0.1, split_opts={"cutoff": 1e-6})
        tebd.update_to(2, order=2, progbar=False)
        assert tebd.pt.max_bond() == 10


@pytest.mark.filterwarnings("ignore:max_bond=4 binds")
@pytest.mark.parametrize(
    "options",
    [
        {"cutoff": 1e-5},
        {"cutoff": 1e-3, "cutoff_mode": "rel"},
        {"cutoff_mode": "rsum2"},
        {"cutoff": 1e-5, "renorm": True},
        {"max_bond": 4},
        {"max_bond": 4, "renorm": True},
    ],
)
def test_split_opts_truncate_as_in_quimb_and_show_in_the_norm(options):
    H = random_hamiltonian(8, 2, 0)
    ours, theirs = side_by_side(single_steps, H, atol=1e-5, dt=0.1, split_opts=options)
    assert list(ours.bond_sizes()) == theirs.pt.bond_sizes()
    lost = 0 if "renorm" in options else ours.discarded_weight
    assert ours.discarded_weight > 0
    close(ours.pt.norm(), np.exp(-lost / 2), 1e-12)
    close(ours.pt.norm(), theirs.pt.norm(), 1e-12 + lost**2 / 4)


@pytest.mark.parametrize("imag", [False, True])
@pytest.mark.parametrize("options", [{}, {"cutoff": 0.0}])
def test_edits_of_the_state_count(imag, options):
    def script(tebd):
        held = tebd._pt
        tebd.update_to(0.25)
        held.gate_(2 * KICK, 2, contract=True)  # breaks the charge, and the norm
        tebd.update_to(0.5)
        assert tebd._pt is held
        close(vector(held), vector(tebd.pt), 1e-13)
        tebd._pt = tebd.pt.gate(KICK, 0, contract=True)
        tebd.update_to(0.75)
        tebd._pt[3].data[...] *= -1
        tebd.update_to(1)

    ours, _ = side_by_side(script, imag=imag, split_opts=options, atol=1e-10 if options else 1e-4)
    assert imag or ours.log_norm == pytest.approx(np.log(2))


def test_edits_add_up_in_log_norm_and_bad_ones_are_refused():
    tebd = qth.TEBD(qtn.MPS_neel_state(4), qth.xxz(4), imag=True)
    for count in (1, 2):
        tebd._pt.gate_(3 * np.eye(2), 1, contract=True)
        close(tebd.log_norm, count * np.log(3), 1e-13)
    with pytest.raises(ValueError, match="_pt has 5 tensors"):
        tebd._pt = qtn.MPS_neel_state(5)
    tebd = qth.TEBD(tebd.pt, tebd.H, on_step=lambda *_: tebd._pt.gate_(KICK, 0, contract=True))
    with pytest.raises(RuntimeError, match="not in on_step"):
        tebd.update_to(0.1)


class Kicked:
    def step(self, *args, **keywords):
        super().step(*args, **keywords)
        self._pt.gate_(KICK, 1, contract=True)


class Ramped:
    def _get_gate_from_ham(self, dt_frac, sites):
        field = expm(-1j * self.t * self._dt * dt_frac * np.array([[0, 1], [1, 0]]))
        return np.kron(field, np.eye(2)) @ super()._get_gate_from_ham(dt_frac, sites)


class Dimerised:
    def sweep(self, direction, dt_frac, dt=None, queue=False):
        if direction == "right":
            super().sweep(direction, dt_frac, dt, queue)


@pytest.mark.parametrize("mixin", [Kicked, Ramped, Dimerised])
@pytest.mark.parametrize("order", [1, 2, 4])
def test_a_subclass_is_followed(mixin, order):
    def script(tebd):
        tebd.update_to(0.3, order=order)
        tebd.step(order=order)
        list(tebd.at_times([0.6], order=order))

    ours, theirs = side_by_side(script, mixin=mixin)
    close(ours.err, theirs.err, 1e-12)
    assert ours.cost > 0


def test_a_patched_instance_and_a_hamiltonian_with_its_own_gates_are_followed():
    class Doubled(qtn.LocalHam1D):
        def get_gate_expm(self, where, x):
            return super().get_gate_expm(where, 2 * x)

    def script(tebd):
        tebd._get_gate_from_ham = lambda *_: np.kron(KICK, KICK)
        tebd.update_to(0.25)

    side_by_side(script)
    side_by_side(lambda tebd: tebd.update_to(0.25), Doubled(5, qth.xxz(2).terms[0, 1]))


@pytest.mark.parametrize("imag", [False, True])
def test_a_hamiltonian_that_is_not_hermitian(imag):
    term = qth.xxz(2).terms[0, 1] + 0.3 * random_matrix(4, np.random.default_rng(0))
    H, p0 = qtn.LocalHam1D(5, term), qtn.MPS_neel_state(5)
    side_by_side(lambda tebd: tebd.update_to(0.3), H, imag=imag)
    tebd = qth.TEBD(p0, H, imag=imag, eps=0)  # compiled, and at the default step
    for t in (0.2, -0.1):
        tebd.update_to(t)
        expected = expm(-t * (1 if imag else 1j) * dense(H)) @ vector(p0)
        close(vector(tebd.pt) * np.exp(imag * tebd.log_norm), expected, 1e-6)


def test_an_interrupted_subclass_stays_where_it_was():
    def interrupt(time, *_):
        if time > 0.2:
            raise KeyboardInterrupt

    p0 = qtn.MPS_neel_state(4)
    tebd = type("Sub", (Kicked, qth.TEBD), {})(p0, qth.xxz(4), dt=0.125, on_step=interrupt)
    with pytest.raises(KeyboardInterrupt):
        tebd.update_to(1)
    assert tebd.t == 0
    close(vector(tebd._pt), vector(p0), 1e-14)


def test_step_keeps_the_step_that_tol_chose():
    def script(tebd):
        assert tebd._dt is None
        tebd.update_to(0.5, order=2)
        tebd.step(order=2)
        tebd.step(order=2, dt=0.01)
        list(tebd.at_times([0.7, 0.8], order=2))
        tebd.step(order=2)

    ours, theirs = side_by_side(script, dt=None, tol=1e-3, atol=1e-3)
    close(ours._dt, theirs._dt, 1e-14)


def test_a_calls_dt_does_not_outlast_the_constructors():
    tebd = qth.TEBD(qtn.MPS_neel_state(4), qth.xxz(4), dt=0.25)
    tebd.update_to(1, dt=0.125)
    tebd.step()
    assert (tebd.t, tebd._dt) == (1.25, 0.125)
    tebd._dt = 0.5
    tebd.step()
    assert tebd.t == 1.75


def test_first_order_and_no_cap():
    options = {"cutoff": 0.0, "max_bond": -1}
    side_by_side(lambda tebd: tebd.update_to(0.5, order=1), split_opts=options)
    H, p0, errors = random_hamiltonian(5, 2, 0), qtn.MPS_neel_state(5), []
    for dt in (0.02, 0.01):
        tebd = qth.TEBD(p0, H, dt=dt, order=1, eps=0, max_bond=-1)
        tebd.update_to(1)
        errors.append(np.linalg.norm(vector(tebd.pt) - expm(-1j * dense(H)) @ vector(p0)))
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.02)
    for call in (qth.purify, qth.typical_states):
        with pytest.raises(ValueError, match="order must be 2 or 4"):
            call(H, 1, order=1)


def test_help_shows_only_quimbs_names_and_the_manuals():
    def shown(kind):
        return {name for name in dir(kind) if not name.startswith("_")}

    ours = {"t", "imag", "log_norm", "discarded_weight", "cost", "bond_sizes"}
    assert shown(qth.TEBD) == ours | shown(qtn.TEBD)
    assert shown(qth.TDVP) == ours | {"pt", "update_to", "at_times", "step"}


@pytest.mark.parametrize("kind", [qth.TEBD, qth.TDVP])
def test_a_copy_evolves_alone(kind):
    first = kind(qtn.MPS_neel_state(4), qth.xxz(4))
    copy(first).update_to(0.1)
    assert first.t == 0


@pytest.mark.parametrize("L", [2, 3, 7, 8])
def test_quimbs_sweep_truncates_a_hooked_run_as_it_does_a_plain_one(monkeypatch, L):
    def counted(self, *args, **keywords):
        calls.append(type(self).__name__)
        sweep(self, *args, **keywords)

    calls, sweep = [], qtn.TEBD.sweep
    monkeypatch.setattr(qtn.TEBD, "sweep", counted)
    H, p0 = random_hamiltonian(L, 2, 0), qtn.MPS_rand_state(L, 4, seed=3)
    options = {"dt": 0.2, "eps": 1e-2, "imag": True}
    plain, hooked = qth.TEBD(p0, H, backend="numpy", **options), qth.TEBD(p0, H, **options)
    hooked._get_gate_from_ham = lambda *args: plain._get_gate_from_ham(*args)
    for direction in ("left", "left", "right", "right", "left", "right"):
        plain.sweep(direction, 0.5)
        hooked.sweep(direction, 0.5)
    assert calls.count("HookedTEBD") == 6
    assert list(hooked.bond_sizes()) == list(plain.bond_sizes())
    close(hooked.discarded_weight, plain.discarded_weight, 1e-10)
    close(hooked.log_norm, plain.log_norm, 1e-10)
    close(vector(hooked.pt), vector(plain.pt), 1e-9)


def test_a_hook_may_measure_the_state_in_place():
    class Watching(qth.TEBD):
        def _get_gate_from_ham(self, dt_frac, sites):
            self._pt.magnetization(sites[1])  # moves the orthogonality centre
            return super()._get_gate_from_ham(dt_frac, sites)

    H, p0 = qth.xxz(5), qtn.MPS_neel_state(5)
    tebd = Watching(p0, H, dt=0.1, eps=0)
    tebd.update_to(0.2)
    close(vector(tebd.pt), expm(-0.2j * dense(H)) @ vector(p0), 1e-6)


def test_a_gate_hook_sees_the_held_layer_done():
    kick = np.array([[np.cos(0.1), 1j * np.sin(0.1)], [1j * np.sin(0.1), np.cos(0.1)]])

    def evolved(base):
        class Kicked(base):
            def _get_gate_from_ham(self, share, sites):
                if sites == (0, 1):
                    self._pt.gate_(kick, 1, contract=True)
                return super()._get_gate_from_ham(share, sites)

        start = qtn.MPS_neel_state(4).astype(complex)
        tebd = Kicked(start, qtn.ham_1d_heis(4), dt=0.2, progbar=False)
        tebd.update_to(0.4, order=2)
        return tebd.pt.to_dense()

    assert np.abs(evolved(qth.TEBD) - evolved(qtn.TEBD)).max() < 1e-8


@pytest.mark.parametrize("base", [qth.TEBD, qth.TDVP])
def test_a_subclass_may_use_plain_names_of_its_own(base):
    class Own(base):
        def __init__(self, *args):
            self.imag, self._terms = False, {}
            super().__init__(*args)

        def _run(self):
            self.update_to(0.1)

    evolution = Own(qtn.MPS_neel_state(4), qth.xxz(4))
    evolution._run()
    assert evolution.t == 0.1
