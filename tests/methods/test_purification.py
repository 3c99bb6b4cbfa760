"""`purify` and its `Purification`, against dense and exactly solved results."""

import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import TIGHT, close, dense, embed, random_hamiltonian, random_matrix, thermal, xx_modes
from scipy.linalg import expm

import quimb_thermal as qth
from quimb_thermal.models.terms import terms_of

PAIRING = np.fliplr(np.diag([1.0, 0, 0, 1]))  # conserves only the staggered Sz
MODELS = {
    "two sites": random_hamiltonian(2, 2, 0),
    "complex, odd": random_hamiltonian(5, 2, 1),
    "complex, d=3": random_hamiltonian(4, 3, 2),
    "real, even": random_hamiltonian(6, 2, 3, real=True),
    "disordered xxz": qth.xxz(7, delta=0.6, j=np.linspace(0.5, 1.5, 6), hz=np.cos(range(7))),
    "spin 1": qth.xxz(4, spin=1),
    "ising": qth.ising(6, hx=0.7, hz=0.2),
    "bosons": qth.bose_hubbard(4, J=0.3, mu=0.5, n_max=3),
    "staggered charge": qtn.LocalHam1D(5, PAIRING, np.diag([0.3, -0.3])),
    "missing bond": qtn.LocalHam1D(4, {(0, 1): PAIRING, (3, 2): np.diag([1.0, 2, 3, 5])}),
}


@pytest.mark.parametrize("name", MODELS)
def test_agrees_with_dense_diagonalisation(name):
    H, rng = MODELS[name], np.random.default_rng(0)
    d = terms_of(H).d
    x, y = random_matrix(d, rng), random_matrix(d, rng)
    state = qth.purify(H, 1.7, **TIGHT)
    close(state.log_z, qth.exact.log_z(H, 1.7), 1e-7)
    for observable in [
        qth.Energy(),
        qth.Local(x),
        qth.Correlator(x, y),
        qth.Correlator(x, y, origin=1, average=2),
        qth.Product({0: x, H.L - 1: y}),
        qtn.MPO_rand(H.L, 3, phys_dim=d, dtype=complex, seed=0),
    ]:
        value, exact = state.measure(observable), qth.exact.measure(H, 1.7, observable)
        assert (value.dims, value.dtype) == (exact.dims, exact.dtype)
        close(value, exact, 1e-7)


@pytest.mark.parametrize("order", [2, 4])
def test_halving_the_step_shows_the_order(order):
    H = random_hamiltonian(5, 2, 4)
    exact = qth.exact.measure(H, 2, qth.Energy())
    errors = [
        abs(qth.purify(H, 2, eps=0, dt=dt, order=order).measure(qth.Energy()) - exact)
        for dt in (0.25, 0.125, 0.0625)
    ]
    close(-np.diff(np.log2(errors)), order, 0.1)


@pytest.mark.parametrize(
    ("H", "published"),
    [(qth.xxz(128, delta), D) for delta, D in [(0, 22), (1, 29), (3, 42)]]
    + [(qth.bose_hubbard(32, J=J, mu=0.5), D) for J, D in [(0.09375, 16), (0.125, 21), (0.25, 44)]],
    ids=repr,
)
@pytest.mark.slow
def test_bond_dimensions_of_the_papers_tables(H, published):
    assert abs(qth.purify(H, 4, eps=1e-10, dt=0.125).bond_sizes().max() - published) <= 1


def test_long_chain_against_free_fermions():
    state = qth.purify(qth.xxz(40, delta=0), 4, eps=1e-20, dt=0.05)
    close(state.measure(qth.Correlator("S-", "S+")), qth.exact.xx_correlator(40, 4), 1e-8)
    close(state.log_z, np.logaddexp(0, -4 * xx_modes(40)[0]).sum(), 1e-7)


def test_cases_from_the_field():
    state = qth.purify(qth.xxz(3), 1, eps=0, dt=0.01)
    close(state.measure(qth.Energy()), -0.4282304243, 1e-10)
    close(state.log_z, 2.2887585753, 1e-10)
    close(
        qth.purify(qth.ising(4, j=1, hx=0.5), 2, **TIGHT).measure(qth.Local("Sx"))[0],
        0.2164803792,
        1e-9,
    )
    close(qth.purify(qth.xxz(8, delta=0), 4, **TIGHT).measure(qth.Energy()), -2.0333681366, 1e-9)
    close(qth.purify(qth.xxz(2000), 0).log_z, 2000 * np.log(2), 1e-9)


def test_long_chain_neither_overflows_nor_underflows():
    state = qth.purify(qth.ising(3000), 3)
    close(state.log_z, np.log(2) + 2999 * np.log(2 * np.cosh(0.75)), 1e-7)
    close(state.measure(qth.Energy()), -2999 / 4 * np.tanh(0.75), 1e-8)


@pytest.mark.parametrize("unit", [1e-23, 1e-3, 1e9])
def test_units_do_not_matter(unit):
    plain, scaled = (
        qth.purify(qth.xxz(6, hz=0.3), 2),
        qth.purify(qth.xxz(6, j=unit, hz=0.3 * unit), 2 / unit),
    )
    close(scaled.measure(qth.Energy()) / unit, plain.measure(qth.Energy()), 1e-10)
    close(scaled.log_z, plain.log_z, 1e-10)


def test_constant_terms_and_tiny_beta():
    H = qtn.LocalHam1D(4, qth.xxz(2).terms[0, 1] + 1e4 * np.eye(4))
    close(qth.purify(H, 2).log_z, qth.exact.log_z(H, 2), 1e-6)
    close(qth.purify(qth.xxz(3, j=0), 5).log_z, 3 * np.log(2), 1e-12)
    close(qth.purify(qth.xxz(6), 1e-3).log_z, qth.exact.log_z(qth.xxz(6), 1e-3), 1e-10)


def test_quimb_accepts_the_mps_and_the_mpo():
    H = random_hamiltonian(4, 3, 5)
    state, x = qth.purify(H, 1, **TIGHT), random_matrix(3, np.random.default_rng(0))
    root = expm(-dense(H) / 2)
    close(state.to_mpo().to_dense(), root / np.linalg.norm(root), 1e-8)
    mps = state.to_mps()
    assert mps.L == 8 and not mps.cyclic
    close(mps.H @ mps, 1, 1e-12)
    expected = np.trace(thermal(dense(H), 1) @ embed(x, 2, 4, 3))
    close(mps.H @ mps.gate(x, 4), expected, 1e-8)
    close(mps.local_expectation_canonical(x, 4), expected, 1e-8)


def test_cooling_and_measuring_leave_the_state_alone():
    warm = qth.purify(qth.xxz(6), 1, **TIGHT)
    before = warm.measure(qth.Correlator("Sx", "Sx"))
    cold = warm.cool(3)
    warm.measure(qth.Response("Sx", "Sx", [0.1]))
    assert (warm.beta, cold.beta) == (1, 3) and cold.cost > warm.cost
    assert warm.measure(qth.Correlator("Sx", "Sx")).identical(before)
    close(cold.log_z, qth.exact.log_z(qth.xxz(6), 3), 1e-8)
    assert "beta=3" in repr(cold)


@pytest.mark.parametrize(
    ("H", "sectors"),
    [
        (qth.xxz(4, 0.5), 3),
        (qth.hubbard(4, U=2) + qth.op("Sz", 0), 9),
        (MODELS["staggered charge"], 3),
        (MODELS["ising"], 1),
    ],
)
def test_charges_are_found_and_arithmetic_is_real(H, sectors):
    site = qth.purify(H, 1)._progress.state.sites()[1]
    assert len(site.inner) == sectors and site.data.dtype == float


@pytest.mark.parametrize(
    ("H", "observable", "dtype"),
    [
        (qth.xxz(4), qth.Correlator("S-", "S+"), float),
        (qth.xxz(4), qth.Correlator("Sy", "Sy"), float),
        (qth.xxz(4), qth.Correlator("Sx", "Sy"), complex),
        (random_hamiltonian(4, 2, 0), qth.Correlator("S-", "S+"), complex),
        (random_hamiltonian(4, 2, 0), qth.Local("Sy"), float),
        (random_hamiltonian(4, 2, 0), qtn.MPO_rand_herm(4, 3, dtype=complex, seed=0), float),
        (random_hamiltonian(4, 2, 0), qtn.MPO_ham_heis(4), float),
        (random_hamiltonian(4, 2, 0), qtn.MPO_rand(4, 3, seed=0), complex),
    ],
)
def test_results_are_real_only_where_that_is_sure(H, observable, dtype):
    assert qth.purify(H, 1).measure(observable).dtype == dtype


def test_on_step_sees_the_cost_integral_and_changes_nothing():
    steps, model = [], qth.CostModel(1, 2)
    state = qth.purify(
        qth.xxz(8), 2.1, order=4, cost_model=model, on_step=lambda *args: steps.append(args)
    )
    times, sizes, discarded, costs = map(np.array, zip(*steps, strict=True))
    close(times, np.linspace(0, 1.05, 10)[1:], 1e-14)
    close(costs, np.cumsum(1.05 / 9 * (sizes**3 + sizes**2 + 2 * sizes).sum(axis=1)), 1e-7)
    assert (costs[-1], discarded[-1]) == (state.cost, state.discarded_weight)
    assert qth.purify(qth.xxz(8), 2.1, order=4).log_z == state.log_z


def test_max_bond_warns_only_when_it_binds():
    qth.purify(qth.xxz(8), 2, max_bond=500)
    with pytest.warns(qth.AccuracyWarning, match=r"max_bond=5 binds from beta=.* weight of"):
        assert qth.purify(qth.xxz(8, 0.5), 2, max_bond=5).bond_sizes().max() == 5


@pytest.mark.parametrize(("dt", "eps", "message"), [(5, 0, "so long"), (1e-4, 1e-8, "too short")])
@pytest.mark.filterwarnings("ignore:The state at.*is not thermal")  # which follows from it
def test_unsuitable_step_warns(dt, eps, message):
    with pytest.warns(qth.AccuracyWarning, match=message):
        qth.purify(qth.xxz(4), 10 if dt > 1 else 0.1, dt=dt, eps=eps)


def test_the_papers_procedure_has_a_name(tmp_path):
    H, seen = qth.xxz(6), qth.Response("Sz", "Sz", [0.5])
    named, implied = qth.purify(H, 1, integrator="paper"), qth.purify(H, 1, order=4)
    assert named.attrs == implied.attrs | {"integrator": "paper"}
    assert (named.attrs["eps"], named.attrs["dt"]) == (1e-12, 0.125)
    qth.save(named, tmp_path / "state.nc")
    assert qth.load(tmp_path / "state.nc").cool(2).log_z == implied.cool(2).log_z
    assert named.measure(seen).equals(implied.measure(seen))
    assert named.measure(seen).attrs["scheme"] == "A"
    samples = (
        next(qth.typical_states(H, 1, seed=1, **how)).to_dense()
        for how in ({"integrator": "paper"}, {"order": 4})
    )
    np.testing.assert_array_equal(*samples)


def test_the_papers_procedure_is_refused_where_it_cannot_serve():
    with pytest.raises(ValueError, match="integrator='paper' needs nearest-neighbour"):
        qth.purify(qth.xxz(qth.Lattice("chain", 4, cyclic=True)), 1, integrator="paper")
    with pytest.raises(TypeError, match="Leave out integrator='paper'"):
        qth.thermodynamics(qth.xxz(4), [1], tol=1e-3, integrator="paper")


@pytest.mark.parametrize(
    ("cls", "offered"),
    [
        (
            qth.Purification,
            "attrs beta bond_sizes capped_weight chemical_potential cool correlation_length cost "
            "discarded_weight entanglement_entropy log_z measure snapshots to_mpo to_mps",
        ),
        (qth.LowestStates, "attrs energies log_z measure states variances"),
    ],
)
def test_states_show_only_the_names_that_the_manual_offers(cls, offered):
    assert [name for name in dir(cls) if not name.startswith("_")] == offered.split()
    assert cls.__bases__ == (object,)  # help() names every base class
