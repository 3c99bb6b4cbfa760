"""SU(2) and discrete symmetries are found, and change no value."""

from functools import partial, reduce
from itertools import product

import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import close, exchange

import quimb_thermal as qth
from quimb_thermal import Site, op
from quimb_thermal.engine import Mpo
from quimb_thermal.engine.groups.clebsch import clebsch
from quimb_thermal.models.sites import has_operator

HALF, ONE, ELECTRON = Site("spin"), Site("spin", 3), Site("electron")
AXES = ("Sx", "Sy", "Sz")
STEP_ERROR = 10 * 1e-11**0.5  # what TDVP allows at the default eps
pytestmark = pytest.mark.filterwarnings("ignore:The boson cutoff")


def ring(L):
    return [(i, (i + 1) % L) for i in range(L)]


def with_adjoint(terms):
    total = sum(terms)
    return total + total.H


def hop(i, j, t=1.0):
    return with_adjoint(t * op(f"cdag_{s}", i) * op(f"c_{s}", j) for s in ("up", "down"))


def chirality(i, j, k):
    return sum(
        op(AXES[a], i) * (op(AXES[a - 2], j) * op(AXES[a - 1], k))
        - op(AXES[a], i) * (op(AXES[a - 1], j) * op(AXES[a - 2], k))
        for a in range(3)
    )


def singlet(i, j):
    return with_adjoint([op("c_up", i) * op("c_down", j) - op("c_down", i) * op("c_up", j)])


def heisenberg(L):
    return sum((1 + 0.3 * i) * exchange(i, j) for i, j in ring(L))


def xyz(L):
    strengths = zip((1.0, 0.6, -0.3), AXES, strict=True)
    return sum(c * op(a, i) * op(a, j) for (c, a), (i, j) in product(strengths, ring(L)))


def ising(L, along, field):
    return sum(op(along, i) * op(along, j) + (0.4 + 0.1 * i) * op(field, i) for i, j in ring(L))


SHIFT = np.roll(np.eye(3), 1, axis=0)
KITAEV = {"Sx": [(0, 1), (3, 4)], "Sy": [(1, 2), (4, 5)], "Sz": [(2, 3), (5, 0)]}
MODELS = {  # the sites, H, and its group
    "ring": ([HALF] * 5, heisenberg(5), "SU(2)"),
    "mixed spins": ([ONE, HALF, Site("spin", 4), HALF], heisenberg(4), "SU(2)"),
    "chiral": (
        [HALF] * 6,
        heisenberg(6) + chirality(0, 2, 5) + exchange(0, 1) * exchange(3, 4),
        "SU(2)",
    ),
    "flux": (
        [ELECTRON] * 3,
        sum(
            hop(i, j, np.exp(0.4j)) + (i + 1) * op("n_up", i) * op("n_down", i) for i, j in ring(3)
        ),
        "U(1) x SU(2)",
    ),
    "t-J": (
        [Site("t-J")] * 4,
        sum(hop(i, j) + 0.5 * exchange(i, j) for i, j in ring(4)),
        "U(1) x SU(2)",
    ),
    "pairing": (
        [ELECTRON] * 3,
        sum(hop(i, j) + 0.4 * singlet(i, j) + 0.3 * op("n", i) for i, j in ring(3)),
        "Z2 x SU(2)",
    ),
    "Kondo with bosons": (
        [ELECTRON, HALF, Site("boson", 3), ELECTRON],
        hop(0, 3) + exchange(0, 1) + op("n", 2) + 0.5 * op("n", 3) * with_adjoint([op("b", 2)]),
        "U(1) x SU(2)",
    ),
    "XYZ": ([HALF] * 5, xyz(5), "Z2 x Z2"),
    "XYZ of mixed spins": ([ONE, HALF, ONE], xyz(3), "Z2 x Z2"),
    "Ising in x": ([HALF] * 5, ising(5, "Sz", "Sx"), "Z2"),
    "Ising in y": ([ONE] * 3, ising(3, "Sx", "Sy"), "Z2"),
    "Ising in z": ([HALF] * 4, ising(4, "Sx", "Sz"), "Z2"),
    "Kitaev": (
        [HALF] * 6,
        sum(-op(a, i) * op(a, j) for a, bonds in KITAEV.items() for i, j in bonds),
        "Z2^6",
    ),
    "clock": (
        [ONE] * 3,
        sum(with_adjoint([op(SHIFT, i) * op(SHIFT.T, j)]) + op("Sz", i) for i, j in ring(3)),
        "Z3",
    ),
}


def model(name):
    return qth.Hamiltonian(*MODELS[name][:2])


def on_spins(name, H):
    return [op(name, i) for i, site in enumerate(H.sites) if has_operator(site, name)]


def test_clebsch_gordan_coefficients_couple_spins():
    for a, s in [(1, 1), (4, 3), (21, 6)]:
        ma, ms = np.arange(a, -a - 1, -2)[:, None], np.arange(s, -s - 1, -2)
        lower = np.kron(Site("spin", a + 1).operators["S-"], np.eye(s + 1))
        lower += np.kron(np.eye(a + 1), Site("spin", s + 1).operators["S-"])
        for b in range(a - s, a + s + 1, 2):
            elements = clebsch(a, ma, s, ms, b)
            states = np.array([(elements * (ma + ms == m)).ravel() for m in range(b, -b - 1, -2)])
            close(states @ states.T, np.eye(b + 1), 1e-13)
            if b:
                close(states @ lower @ states.T, Site("spin", b + 1).operators["S-"], 1e-12)


@pytest.mark.parametrize("name", MODELS)
def test_each_group_is_found_and_gives_dense_values(name):
    H = model(name)
    state = qth.purify(H, 1.5)
    assert state.attrs["symmetry"] == MODELS[name][2]
    close(state.log_z, qth.exact.log_z(H, 1.5), STEP_ERROR)
    first, last = 0, len(H.sites) - 1
    lopsided = [
        a + 0.5 * b * a + 1 for a, b in zip(*(on_spins(s, H) for s in ("S+", "Sx")), strict=True)
    ]
    observables = [
        qth.Energy(),
        qth.Local(lopsided),
        qth.Correlator(on_spins("Sy", H), lopsided, origin="all"),
        qth.Product({first: "Sx", 1: "Sx", last: "Sz"}),
        op("S+", first) * op("S-", last) * op("Sz", 1) + op("Sz", first) * op("Sz", last),
    ]
    if len(set(H.sites)) == 1:
        pair = ("c_up", "cdag_up") if H.sites[0].fermionic else ("Sx", "Sx")
        observables += [qth.Correlator(*pair, origin=1)]
    for observable in observables:
        close(state.measure(observable), qth.exact.measure(H, 1.5, observable), 2e-5)
    plain = qth.purify(H, 1.5, symmetry="none")
    assert plain.attrs["symmetry"] == "none"
    close(state.to_mpo().to_dense(), plain.to_mpo().to_dense(), STEP_ERROR)


@pytest.mark.parametrize("name", ["mixed spins", "pairing", "XYZ of mixed spins", "clock"])
def test_time_evolution_keeps_what_it_can(name):
    H = model(name)
    state, x = qth.purify(H, 1.0), on_spins("Sx", H)
    y = [op("Sx", 1) + op("Sz", 0) * op("Sz", 1)] * len(x)
    if name == "pairing":
        x, y = "c_down", "cdag_down"
    field = qth.Hamiltonian(H.sites, H.terms + op("Sx", 0) + op("Sz", 1))
    observables = [qth.Response(x, y, [0.4], origin=1, sites=[0], scheme=s) for s in "ABC"]
    observables += [qth.Response(x, y, [-0.2j, -0.9j], origin=1)]
    observables += [qth.Driven(G, qth.Local("Sz"), [0.3]) for G in (H, field)]
    for observable in observables:
        close(state.measure(observable), qth.exact.measure(H, 1.0, observable), 5e-5)


@pytest.mark.parametrize(
    ("name", "fixed", "group"),
    [
        ("flux", {"n": 3}, "U(1) x SU(2)"),
        ("t-J", {"n": 2}, "U(1) x SU(2)"),
        ("ring", {"Sz": 0.5}, "U(1)"),
        ("pairing", {"Sz": 0}, "U(1)"),
    ],
)
def test_fixed_totals_keep_the_group_that_commutes_with_them(name, fixed, group):
    H = model(name)
    state = qth.purify(H, 1.0, fixed=fixed)
    assert state.attrs["symmetry"] == group
    close(state.log_z, qth.exact.log_z(H, 1.0, fixed=fixed), STEP_ERROR)
    pair = ("c_up", "cdag_up") if H.sites[0].fermionic else ("S+", "S-")
    for seen in (qth.Correlator(*pair), qth.Response(*pair, [-0.8j]), qth.Response(*pair, [0.3])):
        close(state.measure(seen), qth.exact.measure(H, 1.0, seen, fixed=fixed), 5e-5)


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("ring", {}),
        ("ring", {"operator": op("Sz", 0) - op("Sz", 1)}),
        ("ring", {"operator": op("Sz", 0) * op("Sz", 2)}),
        ("Ising in x", {}),
        ("t-J", {"mean": {"n": 3.2}}),
    ],
)
def test_thermodynamics_does_not_depend_on_the_symmetry(name, keywords):
    reduced, plain = (
        qth.thermodynamics(model(name), [0.3, 0.8], symmetry=symmetry, **keywords)
        for symmetry in ("auto", "none")
    )
    assert (reduced.attrs["symmetry"], plain.attrs["symmetry"]) == (MODELS[name][2], "none")
    for key in plain:
        close(reduced[key], plain[key], 2e-5)


@pytest.mark.parametrize(
    ("name", "term", "left"),
    [
        ("ring", op("Sz", 0) * op("Sz", 3), "U(1)"),
        ("ring", op("Sx", 2), "Z2"),
        ("flux", op("n_up", 1), "U(1) x U(1)"),
        ("XYZ", op("Sy", 1), "Z2"),
        ("Ising in x", op("Sz", 4), "none"),
    ],
)
def test_a_tiny_term_breaks_a_symmetry(name, term, left):
    sites, terms, _ = MODELS[name]
    assert qth.purify(qth.Hamiltonian(sites, terms + 1e-10 * term), 0).attrs["symmetry"] == left


def test_quimbs_objects_have_their_symmetry_found():
    for H in (qtn.MPO_ham_heis(5, S=1), qtn.ham_2d_heis(2, 3)):
        assert qth.purify(H, 0, integrator="tdvp").attrs["symmetry"] == "SU(2)"


def test_bonds_count_states_and_multiplets_are_whole():
    H = model("ring")
    reduced, abelian = (qth.purify(H, 1, symmetry=s) for s in ("auto", "abelian"))
    assert abelian.attrs["symmetry"] == "U(1)"
    assert reduced.bond_sizes().tolist() == abelian.bond_sizes(True).tolist() == [4, 16, 16, 4]
    assert reduced.bond_sizes(multiplets=True).tolist() == [2, 6, 6, 2]
    with pytest.warns(qth.AccuracyWarning, match="max_bond"):
        assert qth.purify(H, 0.2, max_bond=9).bond_sizes().max() <= 9


def test_a_reduced_state_goes_on_with_less_symmetry():
    H = qth.xxz(5)
    warm = qth.purify(H, 0.5, integrator="tdvp")
    for keywords, group in [
        ({"symmetry": "abelian"}, "U(1)"),
        ({"symmetry": "none"}, "none"),
        ({"integrator": "tebd"}, "SU(2)"),
        ({"integrator": "tebd", "order": 4}, "U(1)"),
    ]:
        cold = warm.cool(1.0, **keywords)
        assert cold.attrs["symmetry"] == group
        close(cold.log_z, qth.exact.log_z(H, 1.0), STEP_ERROR)


@pytest.mark.parametrize(
    ("first", "second", "added", "is_reduced"),
    [
        ("Sz 1", "1 1", "1 1", False),  # a vector and a scalar
        ("1 1", "Sz 1", "1 Sz", True),
        ("1 1", "S+ S-", "1 1", False),  # several ranks
        ("S+ 1", "1 S-", "1 1", False),  # a spin on a state that has one
        ("S+ 1", "1 1", "1 S+", True),
    ],
)
def test_a_sum_of_products_stays_reduced_if_it_has_one_spin(first, second, added, is_reduced):
    def mpo(names):
        operators = {**HALF.operators, "1": np.eye(2)}
        return Mpo.product(np.array([operators[name] for name in f"1 {names} 1 1".split()]))

    def total(state):
        once, plus = (state.apply(mpo(names))[0] for names in (first, added))
        new, log_norm = once.apply(mpo(second), plus, 0.7)
        return new, np.exp(log_norm) * reduce(partial(np.tensordot, axes=1), new.arrays())

    state = qth.purify(model("ring"), 0.5)._progress.state
    (new, reduced), (_, plain) = total(state), total(state.unreduced())
    assert bool(new.frame.name) == is_reduced
    close(reduced, plain, 1e-12)


def test_dense_tensors_that_cannot_fit_are_refused():
    state = qth.purify(model("ring"), 0.5).cool(0.5, max_memory=1000)
    for convert in (state.to_mps, state.to_mpo):
        with pytest.raises(qth.OutOfMemory, match="dense tensors"):
            convert()


@pytest.mark.parametrize("name", ["Kondo with bosons", "Kitaev"])
def test_a_saved_state_stays_reduced(name, tmp_path):
    state = qth.purify(model(name), 0.5)
    qth.save(state, tmp_path / "state.h5")
    loaded = qth.load(tmp_path / "state.h5")
    assert loaded.attrs == state.attrs
    assert loaded.bond_sizes(True).tolist() == state.bond_sizes(True).tolist()
    assert loaded.cool(0.7).log_z == state.cool(0.7).log_z


def test_sites_of_different_sizes_go_on_with_their_sz():
    H = qth.Hamiltonian([ONE, HALF, ONE], heisenberg(3))
    state, driven = (
        qth.purify(H, 0.5),
        qth.Driven(H + op("Sz", 1) * op("Sz", 2), exchange(0, 1), [0.3]),
    )
    close(state.measure(driven), qth.exact.measure(H, 0.5, driven), 2e-5)
    close(state.cool(1, symmetry="abelian").log_z, qth.exact.log_z(H, 1), STEP_ERROR)
    M = op("Sz", 0) * op("Sz", 1)
    tables = (qth.thermodynamics(H, [0.5], operator=M, symmetry=s) for s in ("auto", "none"))
    close(*(table.susceptibility for table in tables), 2e-5)


@pytest.mark.filterwarnings("ignore::quimb_thermal.AccuracyWarning")
@pytest.mark.parametrize(("spin", "cap"), [(0.5, 2), (0.5, 3), (0.5, 14), (1, 8), (1, 15), (1, 80)])
def test_a_multiplet_that_cannot_fit_does_not_shorten_the_steps(spin, cap):
    def count(*_):
        steps.append(1)
        assert len(steps) < 40

    H, steps = qth.xxz(qth.Lattice("chain", 6 if spin < 1 else 5, cyclic=True), spin=spin), []
    qth.purify(H, 2, max_bond=cap, on_step=count)
