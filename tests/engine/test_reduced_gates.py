"""Gates use SU(2) and the discrete symmetries, on finite and infinite chains."""

from itertools import pairwise
from math import inf

import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import close, exchange

import quimb_thermal as qth
from quimb_thermal import Site, op
from quimb_thermal.engine.groups.clebsch import clebsch, racah
from quimb_thermal.engine.mps import finite
from quimb_thermal.models.sites import has_operator

HALF, ONE, ELECTRON = Site("spin"), Site("spin", 3), Site("electron")


def hop(i, j, t):
    total = sum(t * op(f"cdag_{s}", i) * op(f"c_{s}", j) for s in ("up", "down"))
    return total + total.H


def paired(i, j):
    total = op("c_up", i) * op("c_down", j) - op("c_down", i) * op("c_up", j)
    return hop(i, j, np.exp(0.3j * (i + 1))) + 0.4 * (total + total.H) + 0.3 * op("n", i)


def xyz(i, j):
    return sum(c * op(a, i) * op(a, j) for c, a in [(1, "Sx"), (0.6, "Sy"), (-0.3 - i, "Sz")])


def majorana(i, j):
    total = (1 + 0.2j * i) * op("cdag", i) * op("c", j) + 0.7 * op("c", i) * op("c", j)
    return total + total.H + 0.4 * op("n", j)


BONDS = {  # the site, the term of a bond, a finite length, and the group
    "spin 1/2": (HALF, lambda i, j: (1 - 0.4 * i) * exchange(i, j), 7, "SU(2)"),
    "biquadratic": (ONE, lambda i, j: exchange(i, j) + 0.2 * i * exchange(i, j) ** 2, 4, "SU(2)"),
    "t-J": (Site("t-J"), lambda i, j: hop(i, j, 1j**i) + exchange(i, j), 5, "U(1) x SU(2)"),
    "pairing": (ELECTRON, paired, 3, "Z2 x SU(2)"),
    "XYZ": (ONE, xyz, 4, "Z2 x Z2"),
    "Ising": (HALF, lambda i, j: op("Sz", i) * op("Sz", j) + 0.6 * op("Sy", i), 5, "Z2"),
    "Kitaev": (Site("fermion"), majorana, 6, "Z2"),
}


def chain(name):
    site, term, L, _ = BONDS[name]
    return qth.Hamiltonian([site] * L, sum(term(*bond) for bond in pairwise(range(L))))


def pair_on(site):
    names = ("c_up", "cdag_up"), ("c", "cdag"), ("Sx", "Sx")
    return next(pair for pair in names if has_operator(site, pair[0]))


def test_racah_coefficients_are_sums_of_four_clebsch_gordan_coefficients():
    for a, first, second, b in [(1, 1, 1, 1), (4, 3, 2, 3), (90, 10, 8, 94)]:
        m, n = np.ix_(np.arange(-first, first + 1, 2), np.arange(-second, second + 1, 2))
        for t, k in np.ndindex(2 * first + 1, first + second + 1):
            t += a - first
            left = clebsch(a, b - m - n, first, m, t) * clebsch(t, b - n, second, n, b)
            right = clebsch(first, m, second, n, k) * clebsch(a, b - m - n, k, m + n, b)
            close(racah(np.array([a]), first, t, second, b, k), (left * right).sum(), 1e-12)


@pytest.mark.parametrize("name", BONDS)
def test_a_chain_has_dense_values(name):
    H = chain(name)
    state, pair = qth.purify(H, 1.5), pair_on(H.sites[0])
    assert (state.attrs["integrator"], state.attrs["symmetry"]) == ("tebd", BONDS[name][3])
    close(state.log_z, qth.exact.log_z(H, 1.5), 2e-5)
    observables = [qth.Energy(), qth.Correlator(*pair), qth.Response(*pair, [-0.2j, -1.2j])]
    observables += [qth.Response(*pair, [0.7], sites=[0, 2], scheme=s) for s in "ABC"]
    for observable in observables:
        close(state.measure(observable), qth.exact.measure(H, 1.5, observable), 2e-5)


def test_a_large_state_is_reduced_on_threads_and_in_a_checkpoint(monkeypatch, tmp_path):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(finite, "_LARGE", 10)
    H, seen = chain("t-J"), qth.Response("c_up", "cdag_up", [1.2])
    state = qth.purify(H, 1, fixed={"n": 3}, workers=2)
    with pytest.raises(KeyboardInterrupt):
        state.measure(seen, checkpoint=tmp_path / "run", on_step=interrupt)
    values = state.measure(seen, checkpoint=tmp_path / "run")
    assert values.attrs["symmetry"] == "U(1) x SU(2)" and values.equals(state.measure(seen))
    close(values, qth.exact.measure(H, 1, seen, fixed={"n": 3}), 2e-5)


def test_a_drive_keeps_the_symmetry_or_leaves_it():
    H, bond = qth.xxz(6), qth.Local([exchange(0, 1), op("Sz", 1) * op("Sz", 2), op("Sx", 3)])
    state, bonds = qth.purify(H, 1), {}
    for name, drive in {
        "kept": lambda t: qth.xxz(6, j=[1 + t, 1, 1 - t, 1, 1]),
        "lost": lambda t: qth.ising(6, hx=1, hz=t) if t > 0.25 else H,
    }.items():
        driven = qth.Driven(drive, bond, [0.25, 1.0])
        values = state.measure(driven, max_bond=64)
        close(values, qth.exact.measure(H, 1, driven), 5e-5)
        with pytest.warns(qth.AccuracyWarning, match="max_bond"):
            bonds[name] = state.measure(driven, max_bond=3).max_bond[-1]
    assert bonds == {"kept": 1, "lost": 3}  # a triplet does not fit beside the singlet


def test_terms_that_break_a_symmetry_on_their_bonds_are_not_reduced():
    one, sz = np.eye(2), np.diag([0.5, -0.5])
    terms = dict(qth.xxz(3).terms)
    terms[0, 1], terms[1, 2] = terms[0, 1] + np.kron(one, sz), terms[1, 2] - np.kron(sz, one)
    H = qtn.LocalHam1D(3, H2=terms)
    close(qth.purify(H, 1).log_z, qth.exact.log_z(qth.xxz(3), 1), 1e-5)
    assert qth.purify(qth.xxz(6, 1 + 1e-10), 0).attrs["symmetry"] == "U(1)"


def test_the_papers_procedure_keeps_its_numbers():
    H, seen = qth.xxz(8), qth.Response("Sz", "Sz", [1.0], dt=0.1, eps=1e-8)
    paper, abelian = (qth.purify(H, 1, dt=0.1, symmetry=s) for s in ("auto", "abelian"))
    assert paper.log_z == abelian.log_z and paper.attrs == abelian.attrs
    reduced, plain = (qth.purify(H, 1).measure(seen, symmetry=s) for s in ("auto", "abelian"))
    assert reduced.equals(plain)


TWIST = op("Sx", 0) * op("Sz", 1) - op("Sz", 0) * op("Sx", 1) + 0.4 * op("Sy", 0) * op("Sy", 1)
LADDER = qth.Lattice("square", (inf, 2))
INFINITE = {
    "Heisenberg": (qth.xxz(inf, j=[1, 0.6]), "SU(2)"),
    "ladder": (qth.xxz(LADDER, j=0.5), "SU(2)"),
    "Ising ladder": (qth.ising(LADDER, j=0.5, hx=0.4), "Z2"),
    "alternating": (qth.Hamiltonian([HALF], TWIST, infinite=True), "Z2 x Z2"),
    "flux": (qth.Hamiltonian([Site("t-J")], hop(0, 1, 0.4j), infinite=True), "U(1) x SU(2)"),
    "Kitaev": (qth.Hamiltonian([Site("fermion")], 0.5 * majorana(0, 1), infinite=True), "Z2"),
}


@pytest.mark.parametrize("name", INFINITE)
def test_an_infinite_chain_has_the_values_that_it_has_unreduced(name):
    H, group = INFINITE[name]
    less = "abelian" if "SU(2)" in group else "none"
    reduced, plain = (qth.purify(H, 0.6, symmetry=s, eps=1e-10) for s in ("auto", less))
    assert reduced.attrs["symmetry"] == group != plain.attrs["symmetry"]
    close(reduced.log_z, plain.log_z, 1e-7)
    close(reduced.correlation_length, plain.correlation_length, 1e-3)
    pair, near = pair_on(H.sites[0]), range(-3, 4)
    # Of the ranks 0 and 2, or of several charges.
    mixed = [op(pair[1], 0) * op(pair[0], 1)]
    observables = [qth.Energy(), qth.Correlator(*pair, sites=near)]
    observables += [qth.Response(*xy, [0, 0.6], sites=near) for xy in (pair, (mixed, mixed))]
    for observable in observables:
        close(reduced.measure(observable), plain.measure(observable), 2e-5)


def test_an_infinite_chain_at_a_mean_filling_stays_reduced():
    H = INFINITE["flux"][0]
    reduced, plain = (qth.purify(H, 1, mean={"n": 0.4}, symmetry=s) for s in ("auto", "abelian"))
    assert reduced.attrs["symmetry"] == "U(1) x SU(2)"
    close(reduced.chemical_potential, plain.chemical_potential, 1e-6)
