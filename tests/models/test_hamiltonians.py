"""Expressions, sites, lattices and quimb's Hamiltonians, against plain matrices."""

import pickle

import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
from helpers import annihilators, close, dense, embed, exchange, random_general, random_matrix
from quimb.operator import (
    HilbertSpace,
    SparseOperatorBuilder,
    fermi_hubbard_from_edges,
    heisenberg_from_edges,
)
from scipy.special import logsumexp, softmax

import quimb_thermal as qth
from quimb_thermal import Hamiltonian, Lattice, Site, op
from quimb_thermal.exact.matrices import _from_mpo, hamiltonian_matrix
from quimb_thermal.models.terms import terms_of

SPINS, FERMIONS = [Site("spin")] * 4, [Site("fermion")] * 4
TERM, EDGES = qth.xxz(2).terms[0, 1], [(0, 1), (1, 2), (2, 3)]


def matrix(H):
    """Return H as the engine gets it, after checking that the dense reference gets the same."""
    terms = terms_of(H)
    result = _from_mpo(terms.mpo(), terms.sites).toarray()
    close(hamiltonian_matrix(terms).toarray(), result, 1e-12)
    return result


def heisenberg(L, pairs):
    spins = [np.array(qu.spin_operator(name)) for name in "xyz"]
    return sum(embed(s, i, L, 2) @ embed(s, j, L, 2) for i, j in pairs for s in spins)


def test_fermion_signs_in_any_order():
    c = annihilators(4)
    term = op("c", 3) * op("cdag", 0) * op("n", 3) * op("c", 2) * op("cdag", 3) * 2j
    term += op("cdag", 2) * op("cdag", 0) / 2 + op("c", 1) * op("cdag", 1) - 1
    plain = 2j * c[3] @ c[0].T @ c[3].T @ c[3] @ c[2] @ c[3].T
    plain = plain + c[2].T @ c[0].T / 2 + c[1] @ c[1].T - np.eye(16)
    close(matrix(Hamiltonian(FERMIONS, term + term.H)), plain + plain.conj().T, 1e-13)


def test_arithmetic_of_models():
    a, b, z = qth.xxz(4, 0.3), qth.ising(4, hx=0.7), embed(np.diag([0.5, -0.5]), 2, 4, 2)
    A, B, one = dense(a), dense(b), np.eye(16)
    close(matrix(np.float64(2) * a - b / 4 + op("Sz", 2) + 3), 2 * A - B / 4 + z + 3 * one, 1e-13)
    close(matrix(sum([a, b]) * sum([a, b])), (A + B) @ (A + B), 1e-13)
    close(matrix(1 - op("Sz", 2) * a * op("Sz", 2) + -b), one - z @ A @ z - B, 1e-13)
    close(
        matrix(qtn.ham_1d_heis(4) + 2 * (b + qtn.MPO_ham_heis(4))),
        3 * dense(qth.xxz(4)) + 2 * B,
        1e-13,
    )
    assert isinstance(a, qtn.LocalHam1D) and qth.purify(a + b, 0.1).attrs["integrator"] == "tebd"


@pytest.mark.parametrize(
    "model",
    [
        lambda L: qth.xxz(L, [0.1, 0.2], j=[1, 2], hz=[1, 2, 3], spin=1),
        lambda L: qth.ising(L, j=2, hx=0.3, hz=0.1),
        lambda L: qth.bose_hubbard(L, J=0.3, U=2, mu=0.4, n_max=2),
        lambda L: qth.spinless_fermions(L, t=[1, 2], V=0.5, mu=0.1),
        lambda L: qth.hubbard(L, U=3, mu=0.2),
    ],
)
def test_a_model_is_the_same_on_a_length_a_lattice_and_a_list(model):
    for H in (model(Lattice("chain", 3)), model([(1, 0), (1, 2)]), model(3) + 0):
        close(matrix(H), dense(model(3)), 1e-13)


def test_fermions_on_a_ring_are_free_fermions():
    hopping = -(np.eye(5, k=1) + np.eye(5, k=4))
    levels = np.logaddexp(0, -2 * np.linalg.eigvalsh(hopping + hopping.T)).sum()
    ring = Lattice("chain", 5, cyclic=True)
    close(qth.exact.log_z(qth.spinless_fermions(ring), 2), levels, 1e-12)
    close(qth.exact.log_z(qth.hubbard(ring), 2), 2 * levels, 1e-12)


def test_t_j_sites_are_electrons_that_cannot_pair_up():
    hop = sum(op(f"cdag_{s}", 0) * op(f"c_{s}", 2) for s in ("up", "down"))
    terms, single = hop + hop.H + exchange(0, 1), np.eye(4)[:3]
    keep = np.kron(np.kron(single, single), single)
    full = matrix(Hamiltonian([Site("electron")] * 3, terms))
    close(matrix(Hamiltonian([Site("t-J")] * 3, terms)), keep @ full @ keep.T, 1e-13)


def test_quimbs_hamiltonians():
    ring = [(0, 1), (1, 2), (2, 3), (0, 3)]
    for H, pairs in [
        (qtn.ham_1d_heis(4, cyclic=True), ring),
        (qtn.MPO_ham_heis(4, cyclic=True), ring),
        (qtn.MPO_ham_heis(4), ring[:3]),
        (qtn.LocalHam1D(4, {None: TERM, (3, 1): TERM}), [*ring[:3], (1, 3)]),
        (qtn.LocalHam2D(2, 2, TERM), [(0, 1), (0, 2), (1, 3), (2, 3)]),
        (qtn.LocalHamGen({("a", "c"): TERM, ("d", "b"): TERM}), [(0, 2), (1, 3)]),
    ]:
        close(matrix(H), heisenberg(4, pairs), 1e-13)
    mpo = qtn.MPO_rand_herm(4, 3, dtype=complex, seed=0)
    close(matrix(mpo), mpo.to_dense(), 1e-13)


@pytest.mark.parametrize("fermions", [False, True])
def test_a_sparse_operator_builder(fermions):
    builder = SparseOperatorBuilder(jordan_wigner=fermions)
    builder += 0.7, ("+", 0), ("-", 2)
    builder += 0.7, ("+", 2), ("-", 0)
    builder += 0.3, ("n", 1), ("sz", 2)
    expected = builder.build_dense()
    builder += 1.0, ("sz", 1), ("sz", 1)
    close(matrix(builder), expected + np.eye(8) / 4, 1e-13)


def spectrum_of(builder):
    return np.linalg.eigvalsh(builder.build_dense())


@pytest.mark.parametrize(
    "H",
    [
        fermi_hubbard_from_edges(EDGES, U=4, sector=(2, 2)),
        fermi_hubbard_from_edges(EDGES[:2], U=4, mu=(0.5, 0), sector={"↑": 2, "↓": 0}),
        fermi_hubbard_from_edges(EDGES[:2], mu=(0.5, 0), order="blocked", sector=(1, 2)),
        fermi_hubbard_from_edges(EDGES[:2], sector=2),
        heisenberg_from_edges(EDGES, b=0.7, sector=1),
        heisenberg_from_edges([(0, 1), (2, 3), (3, 4)], b=0.7, sector=((2, 1), (3, 1))),
    ],
)
def test_a_builder_keeps_its_sector(H, tmp_path):
    levels = spectrum_of(H)
    expected = logsumexp(-levels), softmax(-levels) @ levels
    close([qth.exact.log_z(H, 1), qth.exact.measure(H, 1, qth.Energy())], expected, 1e-12)
    qth.save(qth.purify(H, 0.5), tmp_path / "state.nc")
    state = qth.load(tmp_path / "state.nc").cool(1)
    close([state.log_z, state.measure(H)], expected, 1e-4)


@pytest.mark.filterwarnings("ignore::quimb_thermal.AccuracyWarning")  # the runs are short
def test_every_method_keeps_a_sector():
    H, seen = heisenberg_from_edges(EDGES, b=2, sector=3), {"E": qth.Energy()}
    energy = softmax(-spectrum_of(H)) @ spectrum_of(H)
    close(qth.thermodynamics(H, [1]).energy, energy, 1e-4)
    close(qth.estimate(H, 1, seen, tol=1e-4, seed=0).E, energy, 1e-4)
    both = qth.compare(H, 1, seen["E"], eps_p=1e-10, eps_m=1e-8, sets=2, seed=0)
    close(both.purification, energy, 1e-4)
    run = qth.metts(H, 1, seen, samples=40, seed=0)
    assert abs(run.E - energy) < 4 * run.E_err < 1


def test_a_sector_outlasts_arithmetic_and_does_not_bind_operators():
    H = heisenberg_from_edges(EDGES, sector=1)
    named = Hamiltonian(SPINS, H)
    for same in (named, qth.xxz(4) * 2 - H, (named + named + 1) / 2 - 0.5):
        close(qth.exact.log_z(same, 1), logsumexp(-spectrum_of(H)), 1e-12)
    close(qth.exact.log_z(H, 1, fixed={"Sz": 1}), qth.exact.log_z(H, 1), 1e-12)
    for sector in (1, "odd"):
        tilted = heisenberg_from_edges(EDGES, b=(1, 0, 0), sector=sector)
        for seen in (tilted, qth.Driven(tilted, qth.Energy(), [0.2])):
            close(qth.purify(H, 1).measure(seen), qth.exact.measure(H, 1, seen), 1e-4)
        qth.TEBD(qtn.MPS_neel_state(4), tilted)
        qth.TDVP(qtn.MPS_neel_state(4), tilted)


@pytest.mark.parametrize("cyclic", [False, True, (False, True), (True, False)])
def test_a_local_ham_2d_has_its_lattice(cyclic):
    H, lattice = qtn.LocalHam2D(3, 4, TERM, cyclic=cyclic), Lattice("square", (3, 4), cyclic)
    assert Hamiltonian(SPINS * 3, H).lattice == (qth.xxz(12) + H).lattice == lattice


def test_a_local_ham_3d_keeps_sites_without_terms():
    with pytest.warns(qth.AccuracyWarning, match="touches site"):
        assert terms_of(qtn.LocalHam3D(2, 1, 2, {((0, 0, 0), (1, 0, 0)): TERM})).L == 4


def test_sites_can_be_named_for_a_quimb_hamiltonian():
    plain = qtn.LocalHam1D(3, qth.hubbard(3, U=2).terms)
    green = qth.Correlator("cdag_up", "c_up", origin=0)
    named = Hamiltonian([Site("electron")] * 3, plain)
    close(
        qth.exact.measure(named, 1, green), qth.exact.measure(qth.hubbard(3, U=2), 1, green), 1e-13
    )
    term = random_matrix(6, np.random.default_rng(0))
    mixed = Hamiltonian([Site("spin"), Site("boson", 3)], qtn.LocalHam1D(2, term + term.conj().T))
    close(matrix(mixed), term + term.conj().T, 1e-13)


@pytest.mark.parametrize("seed", range(6))
def test_compression_changes_nothing(seed):
    kinds = [("spin",), ("fermion",), ("boson", 3), ("electron",), ("spin", 3), ("t-J",)]
    H = random_general(kinds, seed, conserving=seed % 2, terms=20)
    assert np.abs(matrix(H)).max() > 0.1 and terms_of(H).conserves(terms_of(H).charges)


@pytest.mark.parametrize("seed", [159, 188, 209])
def test_what_compression_cuts_beside_strong_fields_leaves_h_hermitian(seed):
    rng = np.random.default_rng(seed)
    ring = Lattice("chain", 2 * int(rng.integers(2, 5)), cyclic=True)
    H = qth.spin_model(ring, rng.normal(size=(3, 3)), field=50 * rng.normal(size=3), spin=1)
    terms_of(H)
    with pytest.raises(ValueError, match=r"S\+\[0\] lacks its partner"):
        terms_of(H + 1e-8 * op("S+", 0))


def test_the_mpo_is_small_real_and_charged():
    tube = terms_of(qth.xxz(Lattice("square", (5, 4), cyclic=(False, True))))
    assert max(len(array) for array in tube.arrays) == 14
    decaying = sum(0.5 ** (i - j) * exchange(i, j) for i in range(20) for j in range(i))
    terms = terms_of(Hamiltonian([Site("spin")] * 20, decaying))
    assert max(len(array) for array in terms.arrays) == 5 and terms.is_real
    assert len(set(terms.charges[:, 1])) == 1 and terms.charges[0, 1] != 0


def test_charges_may_differ_between_sites():
    term = op("bdag", 0) * op("b", 2) * op("b", 2) + op("S+", 1) * op("b", 2)
    charges = terms_of(
        Hamiltonian([Site("boson", 3), Site("spin"), Site("boson", 3)], term + term.H)
    ).charges
    assert charges[0, 1] == 2 * charges[2, 1] == -2 * charges[1, 1] != 0


@pytest.mark.parametrize(
    ("kind", "sites", "neighbours", "distances"),
    [
        ("square", 1, (4, 4, 4), (1, 2, 4)),
        ("triangular", 1, (6, 6, 6), (1, 3, 4)),
        ("honeycomb", 2, (3, 6, 3), (1, 3, 4)),
        ("kagome", 3, (4, 4, 6), (1, 3, 4)),
    ],
)
def test_lattices(kind, sites, neighbours, distances):
    torus, patch = Lattice(kind, (6, 5), cyclic=True), Lattice(kind, (4, 3))
    assert len(torus) == len(torus.positions) == 30 * sites
    squares = ((patch.positions[:, None] - patch.positions) ** 2).sum(axis=2)
    for k, (count, square) in enumerate(zip(neighbours, distances, strict=True), 1):
        assert set(np.bincount(np.ravel(torus.neighbours(k).bonds))) == {count}
        found = np.argwhere(np.triu(np.isclose(squares, square)))
        assert patch.neighbours(k).bonds == list(map(tuple, found.tolist()))


def test_a_cylinder_closes_one_way_and_is_drawn():
    tube = Lattice("square", (2, 3), cyclic=(False, True))
    assert tube.bonds == [(0, 1), (0, 2), (0, 3), (1, 2), (1, 4), (2, 5), (3, 4), (3, 5), (4, 5)]
    halves = [line.get_linestyle() for line in tube.draw().lines if len(line.get_xdata())]
    assert (halves.count("-"), halves.count("--")) == (2 * 7, 2 * 2)


def test_printing_and_pickling():
    hop = op("cdag", 0) * op("c", 2)
    assert repr(1j * hop - 2 + op(np.eye(2), 1)) == "1j cdag[0] c[2] - 2 + <2×2>[1]"
    assert repr(qth.ising(3) - 0.2 * (op("Sz", 0) + op("Sz", 1))) == (
        "ising(3, j=1, hx=0, hz=0) - (0.2 Sz[0] + 0.2 Sz[1]) on 3 spin-1/2 sites"
    )
    long = sum(op("Sz", i) for i in range(5000))
    assert "5000 terms" in repr(long) and pickle.loads(pickle.dumps(long)) == long


def in_sector(sector, **options):
    return heisenberg_from_edges(EDGES, sector=sector, **options)


def plane():
    edges = [(((0, 0), a), (cell, b)) for a, b in ["AB"] for cell in [(0, 0), (1, 0), (0, 1)]]
    return qtn.LocalHamInfinite2D(edges, TERM)


def qutrits():
    return SparseOperatorBuilder([(1.0, ("z", 0), ("z", 1))], HilbertSpace(2, dims=3))


def purified(terms, sites=SPINS):
    return lambda: qth.purify(Hamiltonian(sites, terms), 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            purified(exchange(0, 3) + op("S+", 0) * op("S-", 3)),
            r"S\+\[0\] S-\[3\] lacks its partner",
        ),
        (purified(exchange(0, 1) + 2 * op("S+", 1) * op("S-", 2)), r"2 S\+\[1\] S-\[2\] lacks"),
        (purified(1j * op("Sz", 0)), "not Hermitian"),
        (purified(exchange(0, 3) * 1e200 * 1e200), "coefficients that are not finite"),
        (
            lambda: qth.purify(
                Hamiltonian(SPINS, exchange(0, 3) + op("Sx", 0) * op("Sy", 3)), 1, fixed={"Sz": 0}
            ),
            r"the term Sx\[0\] Sy\[3\] changes it",
        ),
        (purified(op("c", 1) + op("cdag", 1), FERMIONS), r"c\[1\] is odd in fermions"),
        (purified(op("Sz", 4)), "site 4, which is out of range"),
        (purified(op("Sz", -1)), "out of range"),
        (purified(op("n", 0)), "Unknown operator 'n'. These spin sites"),
        (purified(op(np.eye(3), 0)), r"shape \(3, 3\)"),
        (lambda: qth.xxz(4) + op("Sz", 9), "out of range"),
        (lambda: qth.xxz(4) + qth.xxz(5), "different sites"),
        (lambda: qth.xxz(4) + qth.spinless_fermions(4), "different sites"),
        (
            lambda: qth.xxz(Lattice("square", (2, 3))) + qth.xxz(Lattice("square", (3, 2))),
            "different",
        ),
        (lambda: qth.xxz([(0, 1), (2, 2)]), r"\(2, 2\) goes from a site to itself"),
        (lambda: qth.xxz([(0, 1, 2)]), "pairs of sites"),
        (lambda: qth.xxz(Lattice("square", (2, 2)), j=[1, 2]), "j has 2 values.*4 bonds"),
        (lambda: Lattice("cubic", (2, 2)), "Unknown lattice 'cubic'.*kagome"),
        (lambda: Lattice("square", 4), r"\(Lx, Ly\)"),
        (lambda: Lattice("square", (10**5, 10**5)), "too many"),
        (lambda: qth.purify(in_sector("even"), 1), "a parity cannot be fixed"),
        (lambda: qth.purify(in_sector(1, b=(1, 0, 0)), 1), "does not conserve"),
        (lambda: qth.purify(in_sector(1), 1, fixed={"Sz": 0}), "No state"),
        (lambda: qth.xxz(4) + in_sector(1) + in_sector(2), "sectors differ"),
        (lambda: qth.purify(plane(), 1), "only one direction can be infinite"),
        (lambda: Hamiltonian(SPINS[:2], plane()), "only one direction can be infinite"),
        (lambda: qth.purify(qutrits(), 1), r"dimensions \[3 3\]"),
        (lambda: Site("quark"), "Unknown kind"),
        (lambda: Site("boson"), r"n_max \+ 1"),
        (lambda: op(0, "Sz"), "operator first"),
        (lambda: np.nan * op("Sz", 0), "finite"),
        (lambda: qth.purify(exchange(0, 1), 1), "does not know its sites"),
        (lambda: qth.purify(qth.xxz([(0, 2)]), 1, integrator="tebd"), "integrator='tdvp' or"),
        (lambda: qth.purify(qth.xxz(3), 1, integrator="rk4"), "Unknown integrator"),
        (lambda: qth.TEBD(qtn.MPS_neel_state(3), qth.xxz([(0, 2)])), "Use TDVP"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_direction_is_closed_if_any_part_of_the_model_closes_it():
    tube, strip = (qth.Lattice("square", (2, 3), (False, closed)) for closed in (True, False))
    assert (qth.ising(strip) + qth.xxz(tube)).lattice == tube
    assert qth.purify(qtn.ham_1d_heis(4, cyclic=True), 0).attrs["boundaries"] == "periodic"
