"""Far below the gap, a cooling keeps every state that wins there, or warns."""

from itertools import product
from math import inf

import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import close, dense, exchange, random_general
from scipy.linalg import expm

import quimb_thermal as qth
from quimb_thermal import Site, op
from quimb_thermal.engine.mps import infinite
from quimb_thermal.models.bounds import product_energy
from quimb_thermal.models.terms import terms_of

LONG = "ignore:At beta.*correlation length:quimb_thermal.AccuracyWarning"
# A site, its operator and that one's values; and the couplings at distances 0, 1 and 2.
CRYSTAL = "fermion", "n", (0, 1), (-7, 10, 5)
PLATEAU = "spin", "Sz", (0.5, -0.5), (-1.2, 1, 1)


def classical(kind, name, _, couplings, L=inf):
    x, (field, *pairs), n = (lambda i: op(name, i)), couplings, 1 if inf == L else L
    terms = sum(field * x(i) for i in range(n)) + sum(
        j * x(i) * x(i + r) for r, j in enumerate(pairs, 1) for i in range(n) if i + r < L
    )
    return qth.Hamiltonian([Site(kind)] * n, terms, infinite=inf == L)


def by_transfer_matrix(model, beta):
    """Return ln Z, the energy and the operator's mean, for one site."""
    _, _, values, (field, near, far) = model

    def log_z(beta, field):
        matrix = np.zeros((2, 2, 2, 2))
        for (a, x), (b, y), (c, z) in product(enumerate(values), repeat=3):
            matrix[a, b, b, c] = np.exp(-beta * x * (field + near * y + far * z))
        return np.log(np.abs(np.linalg.eigvals(matrix.reshape(4, 4))).max())

    energy = (log_z(beta - 1e-4, field) - log_z(beta + 1e-4, field)) / 2e-4
    mean = (log_z(beta, field - 1e-5) - log_z(beta, field + 1e-5)) / 2e-5 / beta
    return log_z(beta, field), energy, mean


@pytest.mark.filterwarnings(LONG)
@pytest.mark.parametrize(("model", "beta"), [(CRYSTAL, 12), (CRYSTAL, 30), (PLATEAU, 120)])
def test_a_state_that_is_light_when_warm_is_not_lost(model, beta):
    H, local, right = classical(*model), qth.Local(model[1]), by_transfer_matrix(model, beta)
    state = qth.purify(H, beta)
    close([state.log_z, state.measure(qth.Energy()), state.measure(local)[0]], right, 1e-6)
    table = qth.thermodynamics(H, [beta], operator=model[1])
    close([table.log_z[0], table.energy[0], table.moment[0]], right, 1e-6)
    close(qth.estimate(H, beta, {"E": qth.Energy()}, tol=1e-5).E, right[1], 1e-5)


@pytest.mark.parametrize("beta", [3, 30])
def test_nor_is_it_on_a_long_finite_chain(beta):
    (_, _, _, (field, near, far)), L = CRYSTAL, 40
    logs = -beta * np.array([[0, field], [field, 2 * field + near]])  # of the last two sites
    added = np.fromfunction(lambda a, b, c: -beta * c * (field + near * b + far * a), (2, 2, 2))
    for _ in range(L - 2):
        logs = np.logaddexp.reduce(logs[:, :, None] + added)
    close(qth.purify(classical(*CRYSTAL, L), beta).log_z, np.logaddexp.reduce(logs, None), 1e-4)


@pytest.mark.filterwarnings(LONG)
@pytest.mark.parametrize(
    "call",
    [
        lambda H: qth.purify(H, 12, eps=1e-11),
        lambda H: qth.purify(H, 1).cool(12, eps=1e-11),
        lambda H: qth.thermodynamics(H, [1, 12], eps=1e-11),
    ],
)
def test_a_lost_state_is_noticed(call, monkeypatch):
    monkeypatch.setattr(infinite, "_DRIFTED", inf)
    with pytest.warns(qth.AccuracyWarning, match="is not thermal"):
        call(classical(*CRYSTAL))


def test_a_cap_that_leaves_only_the_warm_phase_is_noticed():
    with pytest.warns(qth.AccuracyWarning) as caught:
        qth.purify(classical(*CRYSTAL), 12, max_bond=1)
    assert any("is not thermal" in str(each.message) for each in caught)


@pytest.mark.filterwarnings(LONG)
@pytest.mark.parametrize(
    ("H", "beta", "right"),
    [
        (qth.ising(inf, hz=0.5), 60, 7.6e-8),
        (qth.ising(inf, hz=0.5), 80, 5e-10),
        (qth.ising(inf, j=-1, hx=0.2), 35, 0),
    ],
)
def test_truncation_breaks_no_symmetry(H, beta, right):
    close(qth.purify(H, beta).measure(op("Sz", 0)), right, 1e-5)


@pytest.mark.parametrize(
    "call",
    [
        lambda H: qth.purify(H, 150),
        lambda H: qth.purify(H, 35, eps=1e-9),
        lambda H: qth.thermodynamics(H, [1, 150], operator="Sx"),
        lambda H: qth.estimate(H, 150, {"E": qth.Energy()}, tol=1e-4),
    ],
)
def test_every_call_warns_of_an_order_that_it_cannot_resolve(call):
    with pytest.warns(qth.AccuracyWarning) as caught:
        call(qth.ising(inf, j=-1, hx=0.2))
    assert any("order parameter" in str(each.message) for each in caught)


def test_the_correlation_length_is_that_of_pairs_where_they_decay_slowest():
    state, c = qth.purify(qth.spinless_fermions(inf, V=-1.8, mu=-1.8), 10), lambda i: op("c", i)
    near, far = (state.measure((c(0) * c(1)).H * c(r) * c(r + 1)) for r in (20, 24))
    close(state.correlation_length, 4 / np.log(near / far), 0.03)


def test_the_default_step_does_not_depend_on_where_the_cell_begins():
    def bonds(k):
        return op("Sz", k) * op("Sz", k + 1) + op("Sz", k + 1) * op("Sx", k + 2)

    first, moved = (qth.Hamiltonian([Site("spin")] * 2, bonds(k), infinite=True) for k in (0, 1))
    assert terms_of(first, merged=1).scale == pytest.approx(0.639, abs=1e-3)
    assert qth.purify(first, 1).attrs["dt"] == qth.purify(moved, 1).attrs["dt"]


@pytest.mark.parametrize(("U", "beta"), [(50, 20), (200, 50)])
def test_superexchange_survives_a_stiff_term(U, beta):
    H, pair = qth.hubbard(4, U=U, mu=U / 2), op("Sz", 3) * op("Sz", 0)
    close(qth.purify(H, beta).measure(pair), qth.exact.measure(H, beta, pair), 5e-6)


@pytest.mark.filterwarnings("ignore::quimb_thermal.AccuracyWarning")
def test_tdvp_counts_what_the_bonds_could_not_take_in():
    """One short step from a product state loses only that, if it is all below the threshold."""
    L, t, weak = 6, 1e-3, 0.02
    H = qth.Hamiltonian(
        [Site("spin")] * L, weak * sum(op("Sx", i) * op("Sx", i + 1) for i in range(5))
    )
    tdvp = qth.TDVP(qtn.MPS_computational_state("0" * L), H, dt=t, eps=1e-5)
    tdvp.update_to(t)
    assert (tdvp.bond_sizes() == 1).all()
    assert 0.2 < tdvp.discarded_weight / (5 * (t * weak / 4) ** 2) < 5


def test_empty_blocks_give_zero():
    assert qth.purify(qth.xxz(inf, delta=0, j=[1, 0]), 0).measure(qth.Energy()) == 0
    halves = qth.purify(qth.xxz(40, j=[1] * 19 + [0] + [1] * 19), 8)
    assert halves.measure(qth.Product({19: "S+", 20: "S-"})) == 0


def test_an_operator_that_only_some_sites_have_is_asked_for_as_a_list():
    H = qth.Hamiltonian([Site("electron"), Site("spin")] * 2, op("Sz", 0) * op("Sz", 1))
    with pytest.raises(ValueError, match=r"\[op\('n', i\) for i in \[0, 2\]\]"):
        qth.purify(H, 1).measure(qth.Local("n"))


def test_a_correlation_length_where_a_charge_is_not_carried_at_all():
    hop = (0.25j - 0.35) * op("S+", 1) * op("S-", 2)
    zz = op("Sz", 1) * (1 - 2.79 * op("Sz", 0) + 0.465 * op("Sz", 2))
    H, shifted = (
        qth.Hamiltonian([Site("spin")] * 2, zz + hop + hop.H + c * op("I", 0), infinite=True)
        for c in (0, -1000)
    )
    close(*(qth.purify(model, 1.2).correlation_length for model in (H, shifted)), 1e-3)


@pytest.mark.parametrize("kind", [qth.TEBD, qth.TDVP])
def test_a_pure_state_that_hardly_overlaps_the_ground_state(kind):
    H, start = qth.spinless_fermions(6, t=0.62, V=0.43), qtn.MPS_computational_state("111100")
    evolver = kind(start, H, imag=True)
    evolver.update_to(3.3)
    right = expm(-3.3 * dense(H)) @ start.to_dense()
    close(evolver.pt.to_dense(), right / np.linalg.norm(right), 1e-4)


def first_order(L, tilt, axis, more=0):
    """A phase of two states wins when warm, and one of a single state when cold."""
    q, n = (lambda i: op(axis, i) ** 2), 1 if inf == L else L
    walls = sum((q(i) - q(i + 1)) ** 2 for i in range(max(n - 1, 1)))
    terms = walls + tilt * sum(q(i) - 1 for i in range(n)) + more * q(0) * q(2 % (n + 2))
    return qth.Hamiltonian([Site("spin", 3)] * n, terms, infinite=inf == L)


@pytest.mark.parametrize(
    ("H", "beta"),
    [(first_order(inf, 0.01, "Sx"), 80), (first_order(200, 0.02, "Sx"), 60)],
)
def test_a_lost_phase_is_noticed_in_any_basis(H, beta):
    with pytest.warns(qth.AccuracyWarning, match="unentangled states alone"):
        qth.purify(H, beta)


def test_the_product_bound_holds_and_finds_the_cold_phase_of_an_mpo():
    close(product_energy(terms_of(first_order(20, 0.02, "Sx", 1e-6))), -0.4, 1e-9)
    H = random_general([("spin", 3), ("fermion", 2), ("boson", 4), ("electron", 4)], 0)
    assert product_energy(terms_of(H)) > -qth.exact.log_z(H, 1e3) / 1e3


@pytest.mark.filterwarnings(LONG)
def test_a_sector_that_leads_nowhere_does_not_stop_an_infinite_cooling():
    def triplet(r):
        return 0.75 + exchange(2 * r, 2 * r + 1)

    legs = sum(exchange(i, j) for i in (0, 1) for j in (2, 3))
    terms = (triplet(0) - triplet(1)) ** 2 + 0.73 * (triplet(0) - 1) + 0.5 * legs
    close(
        qth.purify(qth.Hamiltonian([Site("spin")] * 2, terms, infinite=True), 20).log_z, 7.3, 1e-4
    )
