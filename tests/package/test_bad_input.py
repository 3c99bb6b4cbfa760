import numpy as np
import pytest
import quimb.tensor as qtn

import quimb_thermal as qth
from quimb_thermal import Hamiltonian, Lattice, Site, op
from quimb_thermal.models.products import bind_expression
from quimb_thermal.models.sites import Sites

H, ENERGY = qth.xxz(6), {"E": qth.Energy()}
TERM = H.terms[0, 1]
METHODS = {
    "purify": lambda H, beta, observable: qth.purify(H, beta).measure(observable),
    "metts": lambda H, beta, observable: qth.metts(H, beta, {"x": observable}, samples=10**9),
    "exact": lambda H, beta, observable: qth.exact.measure(H, beta, observable),
}


def tube(Lx, Ly, kind="square"):
    return Lattice(kind, (Lx, Ly), cyclic=(False, True))


def with_term(where, term):
    return qtn.LocalHam1D(6, {None: TERM, where: term})


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("H", "beta", "observable", "message"),
    [
        (H, -1, qth.Energy(), "beta must not be negative"),
        (H, 1j, qth.Energy(), "beta must be a real number"),
        (H, np.inf, qth.Energy(), "beta must be finite"),
        (H, np.nan, qth.Energy(), "beta must be finite"),
        (with_term((2, 3), np.eye(4, k=1)), 1, qth.Energy(), r"bond \(2, 3\) is not Hermitian"),
        (with_term((2, 3), 1e-20 * np.eye(4, k=1)), 1, qth.Energy(), "not Hermitian"),
        (with_term((1, 2), TERM * np.nan), 1, qth.Energy(), r"bond \(1, 2\).*not finite"),
        (with_term((5, 6), TERM), 1, qth.Energy(), "sites are 0 to 5"),
        (with_term((1, 2), np.eye(9)), 1, qth.Energy(), "same local dimension"),
        (with_term((1, 2), np.eye(6)), 1, qth.Energy(), "shape"),
        (TERM, 1, qth.Energy(), "must be a Hamiltonian"),
        (H, 1, qth.Local("n"), "Unknown operator 'n'.*Sx, Sy, Sz"),
        (H, 1, qth.Local(np.eye(3)), r"shape \(3, 3\)"),
        (H, 1, qth.Correlator("Sz", "Sz", origin=6), "origin=6 is out of range"),
        (H, 1, qth.Correlator("Sz", "Sz", average=7), "average=7"),
        (H, 1, qth.Product({-1: "Sz"}), "site=-1 is out of range"),
        (H, 1, qth.Response("Sz", "Sz", [1], sites=[9]), "site=9 is out of range"),
        (H, 1, qtn.MPO_ham_heis(5), "H has 6 sites"),
        (H, 1, qtn.MPO_ham_heis(6, S=1), "local dimension 3"),
        (H, 1, "Sz", "not an observable"),
        (H, 1, qth.Energy, "not an observable"),
        (H, 1, qth.Driven(qth.xxz(5), qth.Energy(), [1]), "drive has L=5"),
        (
            H,
            1,
            qth.Driven(
                lambda t: with_term((2, 3), TERM + (t > 0.5) * np.eye(4, k=1)), qth.Energy(), [1]
            ),
            "at t=.*not Hermitian",
        ),
        (qth.hubbard(2), 1, qth.Local(np.ones((4, 4))), "fermion parity"),
    ],
)
def test_bad_model_beta_or_observable(method, H, beta, observable, message):
    with pytest.raises((ValueError, TypeError), match=message):
        METHODS[method](H, beta, observable)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"eps": -1e-3}, "eps"),
        ({"eps": 1}, "eps"),
        ({"eps": np.nan}, "eps"),
        ({"dt": 0}, "dt must be positive"),
        ({"dt": "0.1"}, "dt must be a real number"),
        ({"dt": 1e-12}, "too many to finish"),
        ({"order": 3}, "order must be 2 or 4"),
        ({"max_bond": 0}, "max_bond"),
        ({"max_bond": 2.5}, "max_bond"),
        ({"on_step": 1}, "on_step"),
        ({"cutoff": 1e-8}, "Unknown keyword 'cutoff'.*eps"),
    ],
)
def test_bad_evolution_keywords(keywords, message):
    for call in (
        lambda: qth.purify(H, 1, **keywords),
        lambda: qth.metts(H, 1, ENERGY, samples=10**9, **keywords),
        lambda: qth.typical_states(H, 1, **keywords),
        lambda: qth.TEBD(qtn.MPS_neel_state(6), H, **keywords).update_to(1),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qth.xxz(1), "L must be at least 2"),
        (lambda: qth.xxz(4, hz=[1, 2]), "hz has 2 values.*4 sites"),
        (lambda: qth.xxz(4, j=1j), "real numbers"),
        (lambda: qth.xxz(4, spin=0.7), "multiple of 0.5"),
        (lambda: qth.bose_hubbard(4, J=np.nan), "J must be finite"),
        (lambda: qth.Local(np.ones(2)), "square matrix"),
        (lambda: qth.Response("Sz", "Sz", []), "times is empty"),
        (lambda: qth.Response("Sz", "Sz", [0, np.inf]), "times must be finite"),
        (lambda: qth.Response("Sz", "Sz", [1], scheme="D"), "Unknown scheme 'D'"),
        (lambda: qth.Driven(H, qth.Response("Sz", "Sz", [1]), [1]), "Driven measures"),
        (lambda: qth.metts(H, 1, ENERGY, samples=0), "samples must be at least 1"),
        (lambda: qth.metts(H, 1, ENERGY, samples=2.5), "samples must be an integer"),
        (lambda: qth.metts(H, 1, qth.Energy(), samples=9), "must be a dict"),
        (lambda: qth.metts(H, 1, {"cost": qth.Energy()}, samples=9), "clashes"),
        (lambda: qth.metts(H, 1, ENERGY, samples=9, basis="y"), "Unknown basis"),
        (lambda: qth.metts(H, 1, ENERGY, samples=9, basis=np.ones((2, 2))), "not unitary"),
        (lambda: qth.metts(H, 1, ENERGY, samples=9, executor=2), "workers="),
        (lambda: qth.exact.log_z(qth.xxz(40), 1), "too large for a dense reference"),
        (lambda: qth.purify(H, 1e12), "too many to finish"),
        (lambda: qth.purify(H, 2).cool(1), "Cannot cool"),
        (lambda: qth.TEBD(qtn.MPS_neel_state(4), H), "H has 6 sites"),
        (lambda: qth.TEBD(qtn.MPS_rand_state(6, 2, cyclic=True), H), "rings"),
        (lambda: qth.TEBD(qtn.MPS_product_state([np.zeros(2)] * 6), H), "zero state"),
    ],
)
def test_other_bad_calls(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qth.xxz(10**9), "sites, too many.*1,000,000"),
        (lambda: qth.xxz(Lattice("square", (1000, 1000))), "entries in an MPO.*narrower"),
        (lambda: qth.xxz(tube(4, 10**4)), "Ly as its short direction"),
        (lambda: qth.xxz(tube(10**5, 2)), "2e.05 sites under an MPO"),
        (lambda: qth.purify(qth.hubbard(tube(40, 40)), 1), "couplings across one bond"),
        (lambda: qth.purify(qth.xxz([(i, i + 999) for i in range(999)]), 1), "number the sites"),
        (lambda: qth.purify(qth.xxz([(0, 10**5)]), 1), "sites under an MPO"),
        (lambda: qth.purify(qtn.LocalHam2D(10, 200, TERM), 1), "entries in an MPO"),
        (lambda: qth.purify(qth.xxz(tube(np.inf, 6)), 1, integrator="tebd"), "64 states in a"),
        (lambda: qth.purify(qth.xxz(tube(np.inf, 12)), 2), "states on a bond.*max_bond"),
        (lambda: qth.purify(qth.xxz(tube(np.inf, 12)), 0).cool(2), "states on a bond"),
        (lambda: qth.purify(qth.xxz(tube(np.inf, 99)), 1, max_bond=9), "ends of a term.*narrower"),
        (lambda: qth.xxz(tube(np.inf, 10**6)), "sites in a unit cell.*narrower"),
        (lambda: qth.purify(qth.xxz(10**4), 10**6), "steps times sites"),
        (lambda: qth.purify(qth.xxz(4 * 10**4), 1, fixed={"Sz": 0}), "partial totals"),
        (lambda: qth.exact.log_z(qth.xxz(tube(30, 30)), 1), "too large for a dense"),
        (lambda: op("Sz", 0) ** 10**9, "factors in a term"),
        (lambda: (op("Sz", 0) + op("Sz", 1)) ** 30, "power 30 asks for 1.074e.09 terms"),
        (lambda: qth.xxz(4, spin=500), "spin=500 asks for 1001 states"),
        (lambda: qth.bose_hubbard(4, J=1, n_max=200), "n_max=200.*limit is 64"),
        (lambda: qth.bose_hubbard(10**4, J=1, n_max=40), "entries in the bond terms"),
        (lambda: qth.exact.xx_correlator(10**5, 1), "L=100000.*4,096"),
        (lambda: qth.metts(H, 1, ENERGY, samples=10**12), "samples, too many"),
        (lambda: qth.metts(H, 1, ENERGY, samples=9, burn_in=10**12), "Lower burn_in"),
        (lambda: qth.metts(H, 1, ENERGY, samples=9, chains=10**9), "chains, too many"),
        (lambda: qth.Response("Sz", "Sz", np.zeros(10**7)), "times asks for 1e.07 grid points"),
        (lambda: qth.thermodynamics(H, range(10**12)), "grid points"),
        (
            lambda: qth.purify(qth.xxz(999), 0).measure(qth.Response("Sz", "Sz", np.zeros(10**6))),
            "values",
        ),
    ],
)
def test_absurd_sizes_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    "model",
    [
        lambda: qth.hubbard(tube(12, 6)),
        lambda: qth.hubbard(tube(16, 16)),
        lambda: qth.xxz(tube(100, 12, "triangular")),
        lambda: qth.hubbard(Lattice("chain", 10**4, cyclic=True)),
        lambda: Hamiltonian(
            [Site("boson", 32)] * 150,
            sum(op("n", i) * op("n", j) / (i - j) ** 3 for i in range(150) for j in range(i)),
        ),
    ],
)
def test_large_real_sizes_pass(model):
    H = model()
    assert bind_expression(H.terms, Sites(H.sites)).terms


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qth.purify(H, [1, 2]), r"thermodynamics\(H, betas\)"),
        (lambda: qth.metts(H, np.ones(3), ENERGY, samples=9), "thermodynamics"),
        (lambda: qth.purify(H, np.inf), "lowest_states"),
        (lambda: qth.purify(H, T=2), "beta=1 / T"),
        (lambda: qth.purify(H, 1).cool(temperature=0.1), "beta=1 / T"),
        (lambda: qth.metts(H, observables=ENERGY, samples=9, T=2), "beta=1 / T"),
        (lambda: qth.thermodynamics(H, T=[1, 2]), "betas=1 / Ts"),
    ],
)
def test_a_first_try_names_the_call_to_use(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_cooling_to_the_same_beta_up_to_rounding():
    state = qth.purify(H, 0.1 + 0.2)
    assert state.cool(0.3).log_z == state.log_z


def test_a_field_that_quimb_dropped_warns():
    builder = qtn.SpinHam1D()
    builder += 0.5, "Z"
    for i in (0, 1):
        builder[i, i + 1] += 1, "Z", "Z"
    with pytest.warns(qth.AccuracyWarning, match="touches site 3"):
        qth.purify(builder.build_local_ham(4), 1)


@pytest.mark.parametrize(
    "call",
    [
        lambda H: qth.purify(H, 2),
        lambda H: qth.thermodynamics(H, [0, 2]),
        lambda H: qth.estimate(H, 2, ENERGY, tol=1e-2),
    ],
)
def test_a_boson_cutoff_warns_only_where_it_binds(call):
    call(qth.bose_hubbard(3, J=0.1, mu=0.5, n_max=4))
    call(qth.bose_hubbard(3, J=0.1, mu=2, n_max=1))
    with pytest.warns(qth.AccuracyWarning, match="cutoff binds.*Raise n_max"):
        call(qth.bose_hubbard(3, J=0.1, mu=2, n_max=3))
