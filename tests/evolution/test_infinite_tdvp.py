"""Infinite systems under an MPO, against free fermions, classical sums, QMC and gates."""

from itertools import product
from math import inf, pi

import numpy as np
import pytest
from helpers import close, exchange
from released import interrupt_after
from scipy.special import expit, j0

import quimb_thermal as qth
from quimb_thermal import Correlator, Energy, Hamiltonian, Lattice, Response, Site, op
from quimb_thermal.evolution.width import expected_bond
from quimb_thermal.models.bonds import BondTerms
from quimb_thermal.models.bounds import classical_log_z
from quimb_thermal.models.terms import terms_of

SPIN, RING = Site("spin"), 120
# The amplitude of cdag(i) c(j) for each i of one cell.
HOPS = {
    "three legs": (3, {(0, 1): -1, (1, 2): -1, (0, 3): -1, (1, 4): -1, (2, 5): -1, (1, 1): 0.2}),
    "far and complex": (1, {(0, 1): -0.8, (0, 4): 0.3j, (0, 0): -0.15}),
    "a cell of two": (2, {(0, 1): -1, (1, 2): 0.4 + 0.3j, (1, 4): 0.3, (0, 0): 0.25}),
}


def free_fermions(name):
    """Return H, and f ↦ f(h) for its one-particle matrix h on a long ring."""
    cell, hops = HOPS[name]
    terms = sum(t * op("cdag", i) * op("c", j) for (i, j), t in hops.items())
    h = np.zeros((RING, RING), complex)
    for ((i, j), t), start in product(hops.items(), range(0, RING, cell)):
        h[(start + i) % RING, (start + j) % RING] += t
    energies, vectors = np.linalg.eigh(h + h.conj().T)
    H = Hamiltonian([Site("fermion")] * cell, terms + terms.H, infinite=True)
    return H, lambda f: (vectors * f(energies)) @ vectors.conj().T


def chain(*terms, sites=(SPIN,)):
    return Hamiltonian(list(sites), sum(terms), infinite=True)


@pytest.mark.parametrize("name", HOPS)
def test_free_fermions(name):
    (H, of_h), beta, sites = free_fermions(name), 0.4, np.arange(-6, 7)
    pair = {"G": Correlator("cdag", "c", origin=1, sites=sites)}
    row = qth.thermodynamics(H, [beta], observables=pair, eps=1e-11).squeeze()
    functions = {
        "log_z": lambda e: np.logaddexp(0, -beta * e),
        "energy": lambda e: e * expit(-beta * e),
        "heat_capacity": lambda e: (beta * e / 2 / np.cosh(beta * e / 2)) ** 2,
        "susceptibility": lambda e: beta / 4 / np.cosh(beta * e / 2) ** 2,
    }
    for key, function in functions.items():
        close(row[key], of_h(function).trace().real / RING, 3e-5)
    close(row.G, of_h(lambda e: expit(-beta * e))[1, sites], 1e-4)


@pytest.mark.parametrize("times", [[-0.2, 0, 0.4], [-0.1j, -0.4j]], ids=["real", "imaginary"])
@pytest.mark.slow
def test_greens_functions(times):
    (H, of_h), beta = free_fermions("a cell of two"), 0.4
    response = Response("c", "cdag", times, origin="all", sites=range(-3, 4))
    result = qth.purify(H, beta, eps=1e-10).measure(response)
    for t, row in zip(times, result, strict=True):
        green = of_h(lambda e, t=t: np.exp(-1j * e * t) * expit(beta * e))
        close(row, green[result.site][:, :2], 2e-4)


def test_matsubara_functions_of_a_chain_under_gates():
    beta, k = 2.0, 2 * pi * (np.arange(500) + 0.5) / 500
    state = qth.purify(qth.spinless_fermions(inf, mu=0.4), beta)
    taus, energies = np.linspace(0, beta, 9), -2 * np.cos(k) - 0.4
    green = state.measure(Response("c", "cdag", -1j * taus, sites=[0]))
    close(green[:, 0], (np.exp(-np.outer(taus, energies)) * expit(beta * energies)).mean(1), 2e-5)


MODELS = {
    "SU(2)": (qth.xxz(inf), "Sz"),
    "a Z₂ alone": (qth.ising(inf, hx=0.6), "Sx"),
    "mixed sites": (
        chain(exchange(0, 1), 0.5 * exchange(1, 2), sites=(SPIN, Site("spin", 3))),
        "Sz",
    ),
    "no symmetry": (
        chain(
            exchange(0, 1), 0.4 * op("Sx", 0) * op("Sy", 1), 0.3 * op("Sy", 0), 0.2 * op("Sz", 0)
        ),
        "Sy",
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_it_agrees_with_gates(name):
    H, z = MODELS[name]
    seen = {
        "pair": Correlator("S+", "S-", origin="all", sites=range(-3, 4)),
        "rho": qth.DensityMatrix([1, 2]),
    }
    gates, tdvp = (
        qth.thermodynamics(H, [0.5, 1.5], operator=z, observables=seen, integrator=integrator)
        for integrator in ("tebd", "tdvp")
    )
    assert tdvp.symmetry == gates.symmetry
    for key in gates:
        close(tdvp[key], gates[key], 2e-5)


@pytest.mark.parametrize("eps", [1e-11, 1e-14, 1e-16])
def test_noise_makes_no_false_correlation_length(eps):
    state = qth.purify(qth.spinless_fermions(inf), 2, eps=eps, integrator="tdvp")
    close(state.correlation_length, 1 / np.arcsinh(pi / 4), 0.02)


def test_a_mean_filling_of_electrons():
    H, names = qth.hubbard(inf, U=4), ["energy", "heat_capacity", "chemical_potential", "moment"]
    gates, tdvp = (
        qth.thermodynamics(H, [0.6], mean={"n": 0.7}, integrator=integrator, eps=1e-11)[names]
        for integrator in ("tebd", "tdvp")
    )
    close(tdvp.to_array(), gates.to_array(), 5e-5)


@pytest.mark.slow
def test_bounds_hold_on_a_cylinder():
    """The reference is loop QMC on 24 columns, from benchmarks/validations/infinite_systems.py."""
    H = qth.xxz(Lattice("square", (inf, 4), cyclic=(False, True)))
    row = qth.thermodynamics(H, [2], tol=1e-3).squeeze()
    assert row.symmetry == "SU(2)"
    close(row.energy, -0.62181, float(row.energy_err) + 2 * 4e-5)
    close(row.susceptibility, 0.07208, float(row.susceptibility_err) + 2 * 3e-5)


def test_estimate():
    H, of_h = free_fermions("a cell of two")
    result = qth.estimate(H, 0.5, {"E": Energy()}, tol=1e-4)
    exact = of_h(lambda e: e * expit(-e / 2)).trace().real / RING
    assert abs(result.E - exact) <= result.E_err <= 1e-4


def test_the_structure_factor_of_three_legs_keeps_its_sum_rules():
    beta, H = 0.5, qth.xxz(Lattice("square", (inf, 3)))
    seen = {"S": Correlator("Sz", "Sz", origin="all", sites=range(-24, 27))}
    row = qth.thermodynamics(H, [beta], observables=seen, eps=1e-10).squeeze(drop=True)
    close(qth.structure_factor(row.S).mean(), 0.25, 1e-5)
    close(beta * qth.structure_factor(row.S, q=[(0, 0)]), row.susceptibility, 1e-6)


def classical_chain(third):
    return chain(4 * op("Sz", 0) * (op("Sz", 1) + third * op("Sz", 3)), 0.3 * op("Sz", 0))


def by_transfer_matrix(third, beta):
    matrix, spins = np.zeros((8, 8)), list(product([0.5, -0.5], repeat=3))
    for (i, a), (j, b) in product(enumerate(spins), repeat=2):
        matrix[i, j] = (a[1:] == b[:2]) * np.exp(-beta * a[0] * (4 * (a[1] + third * b[2]) + 0.3))
    return np.log(np.abs(np.linalg.eigvals(matrix)).max())


@pytest.mark.parametrize(("third", "beta"), [(-0.5, 3), (0.5, 1)])
def test_a_classical_chain_meets_peierls_bound(third, beta):
    H, exact = classical_chain(third), by_transfer_matrix(third, beta)
    close(classical_log_z(terms_of(H, merged=1), beta), exact, 1e-8)
    close(qth.purify(H, beta).log_z, exact, 1e-5)


def test_an_order_that_is_not_resolved_warns():
    with pytest.warns(qth.AccuracyWarning) as caught:
        qth.purify(classical_chain(0.5), 12, max_bond=1)
    assert any("is not thermal" in str(each.message) for each in caught)
    with pytest.warns(qth.AccuracyWarning, match="correlation length"):
        qth.purify(qth.ising(inf, j=-1), 80, integrator="tdvp")


def test_auto_takes_gates_for_small_blocks_alone():
    ladders = (qth.xxz(Lattice("square", (inf, legs))) for legs in (1, 2, 3))
    assert [isinstance(qth.purify(H, 0)._terms, BondTerms) for H in ladders] == [True, True, False]


def test_the_forecast_of_a_bond_is_right_to_a_small_factor():
    H = qth.xxz(Lattice("square", (inf, 3)))
    found = qth.purify(H, 0.5, eps=1e-9).bond_sizes().max()
    assert 1 / 3 < expected_bond(terms_of(H, merged=1), 0.25, 1e-9) / found < 3


def test_files_and_checkpoints(tmp_path):
    H, options = free_fermions("a cell of two")[0], {"mean": {"n": 0.4}, "eps": 1e-7}
    with pytest.raises(KeyboardInterrupt):
        qth.purify(H, 0.6, checkpoint=tmp_path / "a", on_step=interrupt_after(2), **options)
    state = qth.purify(H, 0.6, **options)
    close(qth.purify(H, 0.6, checkpoint=tmp_path / "a", **options).log_z, state.log_z, 1e-12)
    qth.save(state, tmp_path / "b")
    loaded = qth.load(tmp_path / "b")
    close(loaded.cool(0.8).log_z, state.cool(0.8).log_z, 1e-12)
    for name, times in [("c", [0.1, 0.4]), ("d", [-0.1j, -0.3j])]:
        response = Response("c", "cdag", times, sites=[0, 1])
        with pytest.raises(KeyboardInterrupt):
            loaded.measure(response, checkpoint=tmp_path / name, on_step=interrupt_after(2))
        close(loaded.measure(response, checkpoint=tmp_path / name), state.measure(response), 1e-9)


@pytest.mark.parametrize("integrator", ["tebd", "tdvp"])
def test_a_second_hamiltonian_may_have_a_longer_cell_and_range(integrator):
    def trimerised(L):
        return qth.xxz(L, j=np.resize([1, 0.2, 0.5], 3 if inf == L else L - 1))

    state, long = qth.purify(qth.xxz(inf), 0.5, integrator=integrator), qth.purify(qth.xxz(18), 0.5)
    close(state.measure(trimerised(inf)), state.measure(Energy()) * 1.7 / 3, 1e-6)
    close(state.measure(chain(exchange(0, 3))), state.measure(exchange(0, 3)), 1e-6)
    found = state.measure(qth.Driven(trimerised(inf), exchange(1, 2), [1]))
    close(found, long.measure(qth.Driven(trimerised(18), exchange(10, 11), [1])), 2e-5)


@pytest.mark.parametrize("unit", [1e-22, 1e-12, 1e9])
def test_units_change_nothing(unit):
    def energy(u):
        H = chain(u * exchange(0, 1), u * exchange(0, 3))
        return qth.purify(H, 0.3 / u, eps=1e-9).measure(Energy()) / u

    close(energy(unit), energy(1), 2e-5)


def test_mixed_sites_of_one_size():
    H = chain(op("n", 0) * op("Sz", 1), sites=(Site("fermion"), SPIN))
    state = qth.purify(H, 1)
    close(state.log_z, np.log(2 + 2 * np.cosh(0.5)) / 2, 1e-9)
    decay = state.measure(Response([op("S+", 1)], [op("S-", 1)], [-0.3j], sites=[0]), order=4)
    close(decay, (1 + np.exp(-0.2)) / (2 + 2 * np.cosh(0.5)), 1e-6)


@pytest.mark.parametrize("y", ["S+", "Sx"])
def test_an_operator_may_annihilate_the_state(y):
    state = qth.purify(qth.xxz(inf, hz=4), 20, integrator="tdvp")
    found = state.measure(Response("Sx", y, [0.5], sites=[0]))
    close(abs(found), (y == "Sx") * abs(j0(0.5)) / 4, 1e-4)


@pytest.mark.parametrize("reach", [5, 6])
@pytest.mark.slow
def test_a_bound_covers_the_second_order_that_a_small_bond_lacks(reach):
    hops = op("cdag", 0) * (0.3 * op("c", reach) - op("c", 1))
    row = qth.thermodynamics(chain(hops, hops.H, sites=[Site("fermion")]), [0.5], tol=1e-2)
    k = 2 * pi * np.arange(200) / 200
    exact = (1 / 8 / np.cosh((0.3 * np.cos(reach * k) - np.cos(k)) / 2) ** 2).mean()
    assert abs(row.susceptibility - exact) <= row.susceptibility_err


def test_a_false_order_warns():
    with pytest.warns(qth.AccuracyWarning, match="order parameter"):
        qth.purify(qth.ising(inf, j=1, hx=0.2, hz=0.2), 20, integrator="tdvp")
