"""Unit cells, labelled and directed bonds, and `spin_model`."""

import warnings
from itertools import product
from math import inf, sqrt

import numpy as np
import pytest
from helpers import close, embed, exchange, thermal
from scipy.special import logsumexp

import quimb_thermal as qth
from quimb_thermal import Lattice, Site, UnitCell, op

AXES = "Sx", "Sy", "Sz"
LADDER = UnitCell(
    [(3.9, 0, 0)],
    [(0, 0, 0), (0.4, 3.8, 1.0)],
    {"rung": [(1, 0, (0,))], "leg": [(0, 0, (1,)), (1, 1, (-1,))]},
)
RING = UnitCell([(1,)], [(0,)], {"J": [(0, 0, (1,))]})


def dense_spins(L, d, bonds, field=(0, 0, 0), anisotropy=0):
    S = [[embed(Site("spin", d).operators[a], i, L, d) for a in AXES] for i in range(L)]
    pairs = list(product(range(3), repeat=2))
    on_sites = [(i, i, np.broadcast_to(anisotropy, (3, 3))) for i in range(L)]
    H = sum(J[a][b] * S[i][a] @ S[j][b] for i, j, J in bonds + on_sites for a, b in pairs)
    return H - sum(field[a] * S[i][a] for i in range(L) for a in range(3)), S


def log_z(matrix, beta):
    return logsumexp(-beta * np.linalg.eigvalsh(matrix))


@pytest.mark.parametrize(
    ("kind", "per_cell", "neighbours"),
    [
        ("square", 1, 4),
        ("triangular", 1, 6),
        ("honeycomb", 2, 3),
        ("kagome", 3, 4),
        ("shastry-sutherland", 4, 5),
    ],
)
def test_the_labels_of_a_built_in_lattice_share_out_its_bonds(kind, per_cell, neighbours):
    torus = Lattice(kind, (4, 3), cyclic=True)
    assert len(torus) == 12 * per_cell
    assert set(np.bincount(np.ravel(torus.bonds))) == {neighbours}
    assert sorted(bond for label in torus.labels for bond in torus[label].bonds) == torus.bonds


def test_each_site_has_one_dimer_and_one_bond_of_each_kitaev_kind():
    lattices = [Lattice("shastry-sutherland", (2, 3), cyclic=True)["dimer"]]
    lattices += [Lattice("honeycomb", (3, 2), cyclic=True)[axis] for axis in "xyz"]
    for lattice in lattices:
        assert sorted(np.ravel(lattice.bonds)) == list(range(len(lattice)))


def test_a_kitaev_torus_in_three_lines():
    torus = Lattice("honeycomb", (3, 2), cyclic=True)
    H = qth.spin_model(torus, {"x": (-1, 0, 0), "y": (0, -1, 0), "z": (0, 0, -1)})
    close(qth.lowest_states(H).energies, [-2.45007068], 1e-8)


@pytest.mark.parametrize(("cyclic", "spin"), [(False, 1), (True, 0.5)])
def test_exchange_matrices_follow_the_direction_of_their_bonds(cyclic, spin):
    rng, cells, d = np.random.default_rng(1), 3 if cyclic else 2, int(2 * spin + 1)
    rung, leg, A = 0.5 * rng.normal(size=(3, 3, 3))
    field, A, L = rng.normal(size=3), A + A.T, 2 * cells
    bonds = [(2 * x + 1, 2 * x, rung) for x in range(cells)]
    for x in range(cells if cyclic else cells - 1):
        bonds += [(2 * x, (2 * x + 2) % L, leg), ((2 * x + 3) % L, 2 * x + 1, leg)]
    matrix, S = dense_spins(L, d, bonds, field, A)
    lattice, J = Lattice(LADDER, cells, cyclic), {"rung": rung, "leg": leg}
    H = qth.spin_model(lattice, J, field=field, anisotropy=A, spin=spin)
    close(qth.exact.log_z(H, 1.3), log_z(matrix, 1.3), 1e-11)
    expected = [np.trace(thermal(matrix, 1.3) @ S[i][0] @ S[0][1]) for i in range(L)]
    close(qth.purify(H, 1.3).measure(qth.Correlator("Sx", "Sy", 0)), expected, 2e-5)


def test_a_twist_adds_up_across_a_seam():
    """Turning the spins takes D off the bonds of a ring, and leaves it as a flux."""
    L, D = 6, 0.7
    H = qth.spin_model(Lattice("chain", L, cyclic=True), [[1, D, 0], [-D, 1, 0], [0, 0, 0.4]])
    phases = [1.0] * (L - 1) + [np.exp(1j * L * np.arctan(D))]
    hops = sum(phase * op("S+", i) * op("S-", (i + 1) % L) for i, phase in enumerate(phases))
    flux = sqrt(1 + D**2) / 2 * (hops + hops.H) + qth.ising(Lattice("chain", L, True), j=0.4)
    state = qth.purify(H, 2)
    close(state.log_z, qth.exact.log_z(flux, 2), 1e-5)
    assert state.attrs["symmetry"].startswith("U(1)")


def test_two_labels_on_one_pair_add_and_one_label_counts_it_once():
    cell = UnitCell([(2,)], [(0,), (1,)], {"in": [(0, 1, (0,))], "out": [(1, 0, (1,))]})
    both = qth.spin_model(Lattice(cell, 1, cyclic=True), {"in": 1, "out": 0.5})
    close(qth.exact.log_z(both, 1), qth.exact.log_z(qth.xxz(2, j=1.5), 1), 1e-12)
    once = qth.spin_model(Lattice(RING, 2, cyclic=True), 1)
    close(qth.exact.log_z(once, 1), qth.exact.log_z(qth.xxz(2), 1), 1e-12)


@pytest.mark.parametrize("where", [5, [(0, 1), (1, 2), (2, 3), (3, 4)]])
def test_a_chain_or_a_list_of_pairs_takes_a_matrix_and_fields_by_site(where):
    rng = np.random.default_rng(2)
    J, fields = rng.normal(size=(3, 3)), rng.normal(size=(5, 3))
    matrix, S = dense_spins(5, 2, [(i, i + 1, J) for i in range(4)])
    matrix = matrix - np.einsum("ia,iast->st", fields, S)
    close(qth.exact.log_z(qth.spin_model(where, J, field=fields), 1), log_z(matrix, 1), 1e-12)


def test_the_symmetry_of_a_spin_model_is_found():
    assert qth.purify(qth.spin_model(6, 1), 0.3).attrs["symmetry"] == "SU(2)"
    assert qth.purify(qth.spin_model(6, 1, field=0.3), 0.3).attrs["symmetry"] == "U(1)"


def test_an_infinite_lattice_of_ones_own_has_its_directed_bonds():
    J = {
        "rung": [[1, 0.5, 0], [-0.5, 1, 0], [0, 0, 1]],
        "leg": [[0, 0.3, 0], [-0.3, 0, 0], [0, 0, 1]],
    }
    infinite = qth.purify(qth.spin_model(Lattice(LADDER, inf), J), 0.5)
    short, long = (qth.exact.log_z(qth.spin_model(Lattice(LADDER, n), J), 0.5) for n in (4, 5))
    close(infinite.log_z, (long - short) / 2, 1e-6)
    twists = [op("Sx", i) * op("Sy", j) for i, j in [(1, 0), (0, 2), (3, 1)]]
    H = qth.spin_model(Lattice(LADDER, 5), J)
    middle = [qth.exact.measure(H, 0.5, twist.shifted(4)) for twist in twists]
    close([infinite.measure(twist) for twist in twists], middle, 2e-5)


def test_the_fields_of_an_infinite_chain_repeat():
    H = qth.spin_model(inf, 1, field=[(0, 0, 1), (0, 0, -0.5)])
    close(qth.purify(H, 1).log_z, qth.purify(qth.xxz(inf, hz=[1, -0.5]), 1).log_z, 1e-9)


def test_the_neighbours_of_a_cell_go_by_distance():
    lattice = Lattice(LADDER, 3)
    distances = np.linalg.norm(lattice.positions[:, None] - lattice.positions, axis=2)
    shells = np.unique(distances.round(9))
    for k in (1, 2, 3, 4):
        expected = np.argwhere(np.triu(np.isclose(distances, shells[k])))
        assert lattice.neighbours(k).bonds == list(map(tuple, expected))


def test_every_built_in_model_takes_a_cell_and_a_label():
    lattice = Lattice(LADDER, 2)
    for model in (qth.xxz, qth.ising, qth.hubbard, qth.spinless_fermions):
        parts, pairs = model(lattice["rung"]) + model(lattice["leg"]), model(lattice.bonds)
        close(qth.exact.log_z(parts, 1), qth.exact.log_z(pairs, 1), 1e-12)


def test_a_cell_is_saved_with_its_state_and_its_results(tmp_path):
    state = qth.purify(qth.spin_model(Lattice(LADDER, 3, True), {"rung": 1, "leg": 0.5}), 1)
    zz, Q = qth.Correlator("Sz", "Sz", "all"), [(0, 0.3, 1.1)]
    qth.save(state, tmp_path / "state.nc")
    qth.save(qth.load(tmp_path / "state.nc").measure(zz), tmp_path / "zz.nc")
    loaded = qth.structure_factor(qth.load(tmp_path / "zz.nc"), q=Q)
    phases = np.exp(1j * Lattice(LADDER, 3).positions @ Q[0])
    close(loaded, [phases.conj() @ state.measure(zz).values @ phases / 6], 1e-12)
    assert loaded.qz == 1.1


def test_a_drawing_names_the_labels():
    for lattice in (Lattice(LADDER, inf), Lattice("honeycomb", (2, 2), cyclic=True)):
        assert [text.get_text() for text in lattice.draw().get_legend().texts] == lattice.labels


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: UnitCell([(1, 0), (2, 0)], [(0, 0)], {}), "independent"),
        (lambda: UnitCell(np.eye(3), [(0, 0, 0)], {}), "one or two"),
        (lambda: UnitCell([(1, 0)], [(0, 0, 0)], {}), "same Cartesian"),
        (lambda: UnitCell([(1, np.nan)], [(0, 0)], {}), "finite"),
        (lambda: UnitCell([(1,)], [(0,)], [(0, 0, 1)]), "dict"),
        (lambda: UnitCell([(1,)], [(0,)], {"J": [(0, 1, (1,))]}), r"\(0, 1, \(1,\)\)"),
        (lambda: UnitCell([(1,)], [(0,)], {"J": [(0, 0, (1, 0))]}), "shift of 1"),
        (lambda: UnitCell([(1,)], [(0,)], {"J": [(0, 0, (0.5,))]}), "integer"),
        (lambda: UnitCell([(1,)], [(0,)], {"J": [(0, 0, (0,))]}), "to itself"),
        (lambda: UnitCell([(1,)], [(0,)], {"J": [(0, 0, 1), (0, 0, -1)]}), "repeats"),
        (lambda: Lattice(LADDER, (2, 2)), "shape"),
        (lambda: Lattice(LADDER, 2)["diagonal"], "no label 'diagonal'"),
        (lambda: qth.spin_model(Lattice(LADDER, 2), {"rung": 1}), "'leg'"),
        (lambda: qth.spin_model(4, {"x": 1}), "no labels"),
        (lambda: qth.spin_model(4, np.eye(2)), "3×3"),
        (lambda: qth.spin_model(4, (1, 1, 1j)), "real"),
        (lambda: qth.spin_model(4, 1, field=(1, 2)), "hx, hy, hz"),
        (lambda: qth.spin_model(4, 1, anisotropy=0.3), r"\(0, 0, D\)"),
        (lambda: qth.spin_model(4, 1, anisotropy=np.eye(3, k=1)), "symmetric"),
    ],
)
def test_bad_cells_labels_and_matrices_are_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def leg_by_leg(rungs):
    legs = [(i + k, i + k + 1) for k in (0, rungs) for i in range(rungs - 1)]
    return qth.xxz(legs + [(i, i + rungs) for i in range(rungs)])


@pytest.mark.parametrize(
    ("H", "remedy"),
    [
        (
            leg_by_leg(10) + qth.ising(20, j=0, hx=0.3),
            "follow each other as (0, 10, 1, 11|10, 0, 11, 1|9, 19|19, 9|0, 1, 10)",
        ),
        (qth.xxz(Lattice("square", (3, 10), (True, False))), r"\(10, 3\), cyclic=\(False, True\)"),
    ],
)
def test_a_dear_order_of_the_sites_is_warned_of_before_any_step(H, remedy):
    def stop(*_):
        raise AssertionError

    for call in (qth.purify, qth.thermodynamics):
        with warnings.catch_warnings(action="error"), pytest.raises(Warning, match=remedy):
            call(H, 2, on_step=stop)


def test_the_best_order_of_a_wide_or_dense_model_is_not_warned_of():
    everyone = sum(exchange(i, j) / (i - j) ** 2 for i in range(14) for j in range(i))
    models = [qth.Hamiltonian([Site("spin")] * 14, everyone), leg_by_leg(3)]
    models += [
        qth.xxz(Lattice("square", (6, 6), (False, True))),
        qth.xxz(Lattice("chain", 30, True)),
    ]
    for H in models:
        with warnings.catch_warnings(action="error"):
            assert len(H.sites) == next(qth.typical_states(H, 0.02, seed=0)).L
