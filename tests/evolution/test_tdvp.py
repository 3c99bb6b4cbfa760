"""Any Hamiltonian under both methods, against dense diagonalisation."""

import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
from helpers import close, dense, exchange, random_general, random_hamiltonian
from scipy.linalg import expm

import quimb_thermal as qth
from quimb_thermal import Hamiltonian, Lattice, Site, op

SPIN, ONE, BOSON, FERMION = ("spin",), ("spin", 3), ("boson", 3), ("fermion",)
pytestmark = pytest.mark.filterwarnings("ignore:The boson cutoff")
MODELS = {
    "spins": (random_general([SPIN] * 6, 0), "S+", "Sz"),
    "spins with Sz": (random_general([SPIN] * 5, 1, True, 12), "Sx", "Sx"),
    "mixed spins": (random_general([SPIN, ONE, SPIN, ONE], 2, True), "S-", "S+"),
    "fermions": (random_general([FERMION] * 5, 3), "c", "cdag"),
    "bosons and fermions": (random_general([FERMION, BOSON, FERMION, BOSON, FERMION], 4), "n", "n"),
    "Kondo": (random_general([("electron",), SPIN, ("t-J",), SPIN], 5, True, 10), "S-", "S+"),
}
J1J2 = qth.xxz(6) + qth.xxz(Lattice("chain", 6).neighbours(2), j=0.5)


@pytest.mark.parametrize(("settings", "error"), [({"eps": 1e-18}, 1e-6), ({}, 1e-4)])
@pytest.mark.parametrize("name", MODELS)
def test_purifications(name, settings, error):
    H, x, y = MODELS[name]
    state = qth.purify(H, 1.5, **settings)
    assert state.attrs["integrator"] == "tdvp"
    close(state.log_z, qth.exact.log_z(H, 1.5), error)
    for observable in [
        qth.Energy(),
        qth.Local(x),
        qth.Correlator(x, y, origin=1),
        op(x, 3) * op(y, 0) - 2j * op(y, 2) * op(x, 2) + 1,
        *(qth.Response(x, y, [0.8, -0.3, 0.1], 1, [0, 3], scheme) for scheme in "ABC"),
    ]:
        value, exact = state.measure(observable), qth.exact.measure(H, 1.5, observable)
        assert value.dtype == exact.dtype
        close(value, exact, error)


@pytest.mark.parametrize(
    ("name", "basis", "scheme"),
    [("mixed spins", "xz", "A"), ("fermions", "random", "B"), ("Kondo", "random", "C")],
)
@pytest.mark.slow
def test_metts(name, basis, scheme):
    H, x, y = MODELS[name]
    observables = {"E": qth.Energy(), "xy": qth.Correlator(x, y)}
    observables["r"] = qth.Response(x, y, [0.2], sites=[1], scheme=scheme)
    run = qth.metts(H, 1, observables, samples=120, basis=basis, seed=0, eps=1e-6, burn_in=3)
    for key, observable in observables.items():
        error = abs(run[key] - qth.exact.measure(H, 1, observable)) - 4 * run[f"{key}_err"]
        assert error.max() < 1e-12
    mps = next(qth.typical_states(H, 1))
    assert [mps.phys_dim(i) for i in range(H.L)] == [site.d for site in H.sites]


def test_cases_from_the_field():
    tight = {"eps": 0, "dt": 0.02}
    state = qth.purify(
        qth.hubbard(4, U=4, mu=0.5) - 0.5 * sum(op("Sz", i) for i in range(4)), 2, **tight
    )
    close(state.measure(op("Sz", 0)), 0.1316627164, 1e-7)
    close(state.measure(op("cdag_up", 1) * op("c_up", 0)), 0.2412797106, 1e-7)
    terms = sum(
        -op("cdag", i) * op("c", i + 1) + 0.6 * op("c", i) * op("c", i + 1) for i in range(5)
    )
    H = Hamiltonian(
        [Site("fermion")] * 6, terms + terms.H - 0.4 * sum(op("n", i) for i in range(6))
    )
    for integrator in ("tebd", "tdvp"):
        state = qth.purify(H, 2, integrator=integrator, **tight)
        close(state.measure(op("cdag", 2) * op("c", 0)), -0.035833144, 1e-7)
    hop = op("cdag", 0) * op("c", 4)
    H = Hamiltonian([Site("fermion")] * 5, -(hop + hop.H) + 0.3 * op("n", 2))
    close(qth.purify(H, 2, **tight).measure(hop), 0.380797078, 1e-8)
    H = Hamiltonian([Site("spin"), Site("spin", 3)] * 2, sum(exchange(i, i + 1) for i in range(3)))
    state = qth.purify(H, 2, **tight)
    close([state.measure(qth.Energy()), state.log_z], [-2.138748465, 6.2216847191], 1e-8)
    assert state.to_mpo().to_dense().shape == (36, 36) and state.to_mps().L == 8


def test_the_j1_j2_chain():
    H = qth.xxz(14) + qth.xxz(Lattice("chain", 14).neighbours(2), j=0.5)
    table = qth.thermodynamics(H, [8], eps=1e-11).isel(beta=0)
    values = table.energy, table.log_z, table.heat_capacity, table.susceptibility
    close(values, [-5.0969047958, 42.4136150246, 3.5022566199, 1.5205653629], 1e-4)


@pytest.mark.parametrize("strength", [1, 1e-3])
def test_a_coupling_across_forty_idle_sites(strength):
    H = Hamiltonian([Site("spin")] * 42, strength * exchange(0, 41) + op("Sx", 20))
    value = qth.purify(H, 2).measure(exchange(0, 41))
    close(value, qth.exact.measure(qth.xxz(2, j=strength), 2, exchange(0, 1)), 1e-5)


def test_the_error_follows_eps_and_the_steps_grow():
    H, errors, times = qth.xxz(Lattice("chain", 8, cyclic=True)), [], []
    pair = qth.Correlator("Sz", "Sz")
    for eps in (1e-6, 1e-10, 1e-14):
        times.clear()
        state = qth.purify(H, 8, eps=eps, on_step=lambda t, *_: times.append(t))
        errors.append(float(abs(state.measure(pair) - qth.exact.measure(H, 8, pair)).max()))
        assert errors[-1] < np.sqrt(eps) * 3 and state.discarded_weight > 0 < state.cost
    assert errors[0] > 10 * errors[1] > 100 * errors[2]
    assert times[-1] - times[-2] > 100 * times[0] and state.to_mpo().dtype == "float64"


@pytest.mark.parametrize(
    ("H", "beta"),
    [
        (J1J2 + 300 * op("Sz", 0), 1),
        (J1J2, 1e-5),
        (J1J2, 100),
        (1e6 * J1J2 + 1e9, 2e-6),
        (0 * J1J2 + qtn.MPO_identity(6), 1),
    ],
)
def test_extreme_scales(H, beta):
    pair = qth.Correlator("Sz", "Sz")
    close(
        qth.purify(H, beta).measure(pair),
        qth.exact.measure(H, beta, pair),
        min(1e-4, beta / 1e3 * (1e9 if beta < 1e-5 else 1)),
    )


@pytest.mark.parametrize(
    "drive",
    [J1J2 + op("Sx", 1), lambda t: qth.xxz(6) + max(t - 0.2, 0) * (exchange(0, 4) + op("Sy", 2))],
)
@pytest.mark.slow
def test_a_chain_can_be_driven_by_any_hamiltonian(drive):
    H, driven = qth.xxz(6, hz=0.4), qth.Driven(drive, op("Sz", 0) * op("Sz", 4), [0.1, 0.2, 0.7])
    close(qth.purify(H, 1).measure(driven), qth.exact.measure(H, 1, driven), 1e-5)


@pytest.mark.parametrize("operator", ["Sz", "Sx"])
def test_thermodynamics_is_that_of_gates(operator):
    H, betas = qth.xxz(5, 0.4, hz=0.3), [0, 0.01, 0.7, 2]
    ours = qth.thermodynamics(H, betas, operator=operator, integrator="tdvp")
    gates = qth.thermodynamics(H, betas, operator=operator, eps=0, dt=0.025)
    close(ours.to_array(), gates.to_array(), 1e-4)


def test_other_times_change_nothing():
    state = qth.purify(J1J2, 1, eps=1e-8)
    few, many = (
        state.measure(qth.Response("Sz", "Sz", t)) for t in ([0.5, 1], np.arange(1, 11) / 10)
    )
    close(many.sel(time=[0.5, 1]), few, 0)


@pytest.mark.parametrize("imag", [False, True])
def test_the_class_against_expm(imag):
    H = random_hamiltonian(5, 3, 0)
    p0 = 3 * qtn.MPS_rand_state(5, 2, phys_dim=3, dtype=complex, seed=1)
    tdvp = qth.TDVP(p0, H, imag=imag, eps=1e-18)
    tdvp.step(0.1)
    for t, state in zip([-0.4, 0.9], tdvp.at_times([0.9, -0.4]), strict=True):
        expected = expm(-t * (1 if imag else 1j) * dense(H)) @ p0.to_dense().ravel()
        norm = np.linalg.norm(expected)
        close(tdvp.log_norm, np.log(norm), 1e-7)
        close(np.ravel(state.to_dense()) / (1 if imag else norm), expected / norm, 1e-7)


@pytest.mark.parametrize(("eps", "error"), [(None, 3e-4), (1e-16, 1e-6)])
def test_one_magnon_needs_short_steps_although_its_bonds_never_grow(eps, error):
    p0, term = qtn.MPS_computational_state("000100"), qth.xxz(2).terms[0, 1]
    H = qtn.LocalHam1D(6, term)
    tdvp = qth.TDVP(p0, H, eps=eps)
    tdvp.update_to(1)
    close(np.ravel(tdvp.pt.to_dense()), expm(-1j * dense(H)) @ np.ravel(p0.to_dense()), error)


MAGNON_GRAPHS = {
    # A magnon has rank 2 on every bond, so only the order of the sites causes an error.
    "square": [(0, 1, 1), (1, 2, 1), (2, 3, 1), (3, 0, 1)],
    "cube": [(i, i | b, 1) for i in range(8) for b in (1, 2, 4) if not i & b],
    "two dimers": [(0, 1, 1), (1, 2, 0.1), (2, 3, 1)],
    "ladder": [(i, i + 2, 1) for i in range(6)] + [(i, i + 1, 0.7j) for i in range(0, 8, 2)],
}


@pytest.mark.parametrize(("start", "max_bond"), [(0, None), (-2, None), (1, 2)])
@pytest.mark.parametrize("name", MAGNON_GRAPHS)
def test_a_magnon_errs_by_ten_roots_of_eps_in_a_unit_of_time_on_any_graph(name, start, max_bond):
    bonds = MAGNON_GRAPHS[name]
    L = 1 + max(max(i, j) for i, j, _ in bonds)
    hops, hopping = (
        sum(J * op("S+", i) * op("S-", j) for i, j, J in bonds),
        np.zeros((L, L), complex),
    )
    for i, j, J in bonds:
        hopping[i, j], hopping[j, i] = J, np.conj(J)
    magnons = [qtn.MPS_computational_state("1" * i + "0" + "1" * (L - 1 - i)) for i in range(L)]
    H = Hamiltonian([Site("spin")] * L, hops + hops.H)
    tdvp = qth.TDVP(magnons[start], H, eps=1e-10, max_bond=max_bond)
    tdvp.update_to(4)
    close([magnon @ tdvp.pt for magnon in magnons], expm(-4j * hopping)[:, start], 4e-4)


@pytest.mark.parametrize("unit", [1, 1e-80, 1e80])
def test_two_magnons_whose_bases_only_two_hops_connect(unit):
    p0, ring = qtn.MPS_computational_state("010111"), Lattice("chain", 6, cyclic=True)
    tdvp = qth.TDVP(p0, qth.xxz(ring, j=unit), eps=1e-10)
    tdvp.update_to(4 / unit)
    exact = expm(-4j * qu.ham_heis(6, cyclic=True)) @ np.ravel(p0.to_dense())
    close(np.ravel(tdvp.pt.to_dense()), exact, 1e-4)


def test_a_cap_and_the_memory_guard_speak_up():
    with pytest.warns(qth.AccuracyWarning, match="max_bond=9 binds"):
        assert qth.purify(J1J2, 2, max_bond=9, symmetry="abelian").bond_sizes().max() == 9
    with pytest.raises(qth.OutOfMemory, match="max_memory"):
        qth.purify(J1J2, 2, max_memory=1e5, symmetry="abelian")
    with pytest.warns(qth.AccuracyWarning, match="conserves"):
        qth.typical_states(J1J2, 1, basis="z")


def test_estimate_raises_the_bond_and_bounds_its_error():
    H, seen = (
        qth.xxz(Lattice("square", (3, 3), cyclic=(False, True))),
        {"E": qth.Energy(), "c": qth.Correlator("Sz", "Sz")},
    )
    for tol in (3e-2, 1e-3):
        answer = qth.estimate(H, 2, seen, tol=tol, seed=0)
        for key, observable in seen.items():
            assert (
                abs(answer[key] - qth.exact.measure(H, 2, observable)).max()
                < answer[f"{key}_err"].max()
                <= tol
            )


def test_structure_factors_use_the_positions():
    lattice = Lattice("triangular", (2, 3), cyclic=(False, True))
    q = np.array([[0.3, 2 * np.pi / 3], [2, 0]])
    H, waves = qth.xxz(lattice), np.exp(-1j * (lattice.positions - lattice.positions[3]) @ q.T)
    static = qth.exact.measure(H, 1, qth.Correlator("Sz", "Sz"))
    close(qth.structure_factor(static, q=q), static.values @ waves, 1e-14)
    response = qth.exact.measure(H, 1, qth.Response("Sz", "Sz", np.linspace(0, 2, 9)))
    spectrum = qth.structure_factor(response, q=q)
    integral = spectrum.sum("omega") * np.diff(spectrum.omega)[0] / (2 * np.pi)
    close(integral, (static.values @ waves).real, 1e-12)
    assert qth.structure_factor(response).qx.size == 6
    with pytest.raises(ValueError, match="each q is a pair"):
        qth.structure_factor(static, q=[0, 1, 2])


def test_steps_do_not_crawl_where_fixed_totals_alone_fill_the_cap():
    hops = sum(qth.op("cdag", i) * qth.op("c", i + 2) for i in range(0, 10, 2))
    repulsion = sum(qth.op("n", i) * qth.op("n", i + 1) for i in range(0, 12, 2))
    H = qth.Hamiltonian([qth.Site("fermion")] * 12, 2 * repulsion - hops - hops.H)
    fixed = {sum(qth.op("n", i) for i in range(k, 12, 2)): 2 + k for k in (0, 1)}

    def count(*_):
        steps.append(1)
        assert len(steps) < 100

    steps = []
    with pytest.warns(qth.AccuracyWarning, match="max_bond=12 binds"):
        qth.purify(H, 0.3, fixed=fixed, max_bond=12, on_step=count)


def test_a_bond_just_below_its_cap_finds_its_last_vector():
    hops = -0.56 * op("c_down", 0) * op("cdag_down", 1)
    hops += 0.84 * op("cdag_up", 1) * op("cdag_down", 2)
    hops += 0.74 * op("n_up", 0) * op("c_down", 1) * op("c_up", 2)
    densities = op("n", 1) * (0.36 * op("n", 0) + 0.22 * op("n", 2)) - 0.22 * op("n", 0)
    terms = hops + hops.H + densities - 2.31 * op("Sz", 1) * op("n", 2)
    H, fixed = qth.Hamiltonian([qth.Site("electron")] * 3, terms), {"Sz": 0.5}
    state = qth.purify(H, 5, fixed=fixed, max_bond=16)  # all the states of the last site
    assert abs(state.log_z - qth.exact.log_z(H, 5, fixed=fixed)) < 1e-6
    with pytest.warns(qth.AccuracyWarning, match="max_bond=15 binds"):
        qth.purify(H, 5, fixed=fixed, max_bond=15)
