"""Infinite systems, against the Bethe ansatz, free fermions and the bulk of long chains."""

from math import inf, pi

import numpy as np
import pytest
import xarray as xr
from helpers import close, exchange
from scipy.special import expit

import quimb_thermal as qth
from quimb_thermal import Correlator, Energy, Hamiltonian, Lattice, Local, Response, Site, op

K = 2 * pi * (np.arange(2000) + 0.5) / 2000
FINE = {"eps": 1e-17}


def fermi_gas(energies, beta):
    """ln Z, E, C, n and dn/dμ for each mode."""
    f = expit(-beta * energies)
    values = np.logaddexp(0, -beta * energies), energies * f, (beta * energies) ** 2 * f * (1 - f)
    return [each.mean() for each in (*values, f, beta * f * (1 - f))]


def ring(hoppings, potentials, sites=240):
    """The one-particle matrix of a ring so long that it is infinite, with complex hoppings too."""
    h = np.roll(np.diag(-np.resize(hoppings, sites)), 1, axis=1)
    return np.linalg.eigh(h + h.conj().T - np.diag(np.resize(potentials, sites)))


def one_particle(modes, function):
    energies, vectors = modes
    return (vectors * function(energies)) @ vectors.conj().T


def test_the_maxima_of_the_heisenberg_chain():
    table = qth.thermodynamics(qth.xxz(inf), [1 / 0.6408510, 1 / 0.48028487])
    close(table.susceptibility[0], 0.146926279, 1e-6)
    close(table.heat_capacity[1], 0.349712123, 1e-6)


def test_the_cold_heisenberg_chain():
    row = qth.thermodynamics(qth.xxz(inf), [20]).squeeze()
    close([row.free_energy, row.energy], [-0.4439843468, -0.4423059082], 1e-5)
    close([row.heat_capacity, row.susceptibility], [0.0338579, 0.112107], 1e-4)


def test_free_fermions_with_a_cell_of_two():
    t, mu, betas = [1.0, 0.6], [0.3, -0.1], [0.0, 0.5, 2.0]
    table = qth.thermodynamics(qth.spinless_fermions(inf, t=t, mu=mu), betas, **FINE)
    names = ["log_z", "energy", "heat_capacity", "moment", "susceptibility"]
    close(table[names].to_array().T, [fermi_gas(ring(t, mu)[0], beta) for beta in betas], 1e-6)


def test_the_transverse_ising_chain():
    def log_z(beta, h):
        return np.log(2 * np.cosh(beta / 2 * np.sqrt(0.25 + h**2 - h * np.cos(K)))).mean()

    beta, h, x = 3.0, 0.4, 1e-3
    row = qth.thermodynamics(qth.ising(inf, hx=h), [beta], operator="Sx", **FINE).squeeze()
    warmer, here, colder = (log_z(beta + k * x, h) for k in (-1, 0, 1))
    weaker, stronger = log_z(beta, h - x), log_z(beta, h + x)
    close([row.log_z, row.energy], [here, (warmer - colder) / (2 * x)], 1e-6)
    close(row.heat_capacity, beta**2 * (warmer - 2 * here + colder) / x**2, 1e-6)
    close(row.moment, (stronger - weaker) / (2 * x * beta), 1e-6)
    close(row.susceptibility, (stronger - 2 * here + weaker) / (beta * x**2), 1e-6)


def test_an_operator_that_commutes_but_breaks_the_blocks():
    x, z = (
        qth.thermodynamics(qth.xxz(inf), [1], operator=name, eps=1e-22) for name in ("Sx", "Sz")
    )
    close(x.susceptibility, z.susceptibility, 1e-10)


@pytest.mark.parametrize("L", [4, inf])
def test_an_operator_that_commutes_with_h_but_not_with_its_chemical_potential(L):
    with pytest.raises(ValueError, match="leave out mean="):
        qth.thermodynamics(qth.xxz(L), [1], mean={"Sz": 0.2}, operator="Sx")


def test_the_papers_procedure_with_no_threshold():
    state = qth.purify(qth.xxz(inf, delta=0), 0.5, eps=0.0, dt=0.025)
    close([state.log_z, state.measure(Energy())], fermi_gas(np.cos(K), 0.5)[:2], 1e-9)


def test_a_mean_filling():
    row = qth.thermodynamics(qth.spinless_fermions(inf), [2], mean={"n": 0.25}).squeeze()
    energies = -2 * np.cos(K)
    f = expit(-2 * (energies - float(row.chemical_potential)))
    close(row.moment, 0.25, 1e-8)
    close([f.mean(), row.energy], [0.25, (energies * f).mean()], 1e-5)
    w = f * (1 - f)
    close(
        row.heat_capacity,
        4 * ((energies**2 * w).mean() - (energies * w).mean() ** 2 / w.mean()),
        1e-4,
    )


def chain_of(cell, terms, cells):
    """The open system of some cells."""
    L = len(cell) * cells
    shifted = (term.shifted(len(cell) * k) for k in range(cells) for term in terms)
    inside = [t for t in shifted if all(f.site < L for monomial in t.terms for f in monomial)]
    return Hamiltonian(cell * cells, sum(inside))


hop = op("bdag", 0) * op("b", 1) * (0.2 + 0.1j)
BULK = {
    "j1-j2": ([Site("spin")], [exchange(0, 1), 0.4 * exchange(0, 2)], "Sz"),
    "ladder": ([Site("spin")] * 2, [exchange(0, 1), exchange(0, 2), exchange(1, 3)], "Sz"),
    "mixed": ([Site("spin"), Site("spin", 3)], [exchange(0, 1), 0.5 * exchange(1, 2)], "Sz"),
    "bosons": ([Site("boson", 3)], [hop + hop.H, op("n", 0) ** 2 * 3], "n"),
    "no symmetry": (
        [Site("spin")] * 3,
        [
            exchange(0, 1),
            op("Sx", 1) * op("Sy", 2),
            op("Sz", 2) * op("Sx", 3),
            op("Sy", 0) - op("Sz", 1),
        ],
        "Sy",
    ),
}


@pytest.mark.parametrize("name", BULK)
def test_the_bulk_of_long_open_systems(name):
    cell, terms, z = BULK[name]
    n, cells, beta = len(cell), 14 // len(cell) + 1, 0.7
    state = qth.purify(Hamiltonian(cell, sum(terms), infinite=True), beta)
    short, long = (qth.purify(chain_of(cell, terms, k), beta) for k in (cells - 1, cells))
    middle = cells // 2 * n
    close(state.log_z, (long.log_z - short.log_z) / n, 1e-5)
    close(state.measure(Energy()), long.measure(sum(terms).shifted(middle)) / n, 1e-5)
    close(state.measure(Local(z)), long.measure(Local(z))[middle : middle + n], 1e-5)
    near = long.measure(Correlator(z, z, origin=middle))[middle - 2 : middle + 3]
    close(state.measure(Correlator(z, z, sites=range(-2, 3))), near, 1e-5)


def test_a_ladder_as_a_lattice_and_sums_of_models():
    cell, terms, _ = BULK["ladder"]
    written = qth.purify(Hamiltonian(cell, sum(terms), infinite=True), 0.3).log_z
    close(qth.purify(qth.xxz(Lattice("square", (inf, 2))), 0.3).log_z, written, 1e-9)
    chain = Lattice("chain", inf)
    H = qth.xxz(chain, j=[1, 0.5]) + 0.4 * qth.xxz(chain.neighbours(2)) - 0.2 * op("Sz", 1)
    terms = exchange(0, 1) + 0.5 * exchange(1, 2) + 0.4 * (exchange(0, 2) + exchange(1, 3))
    written = qth.purify(Hamiltonian(cell, terms - 0.2 * op("Sz", 1), True), 0.3).log_z
    close(qth.purify(H, 0.3).log_z, written, 1e-9)


def test_fermion_correlators_at_any_distance_and_their_length():
    beta, sites = 2.0, np.arange(-30, 31)
    state = qth.purify(qth.spinless_fermions(inf), beta, eps=1e-14)
    density = one_particle(ring([1.0], [0.0]), lambda e: expit(-beta * e))
    close(state.measure(Correlator("cdag", "c", origin=-3, sites=sites)), density[-3, sites], 1e-6)
    close(state.measure(op("cdag", -4) * op("c", 1)), density[1, -4], 1e-6)
    close(state.measure(qth.Product({1: "c", -4: "cdag"})), -density[1, -4], 1e-6)
    close(state.correlation_length, 1 / np.arcsinh(pi / (2 * beta)), 1e-2)


def test_a_long_correlation_length_is_right_or_warns():
    H = qth.ising(inf, j=-1)
    close(qth.purify(H, 20).correlation_length * -np.log(np.tanh(5)), 1, 1e-6)
    close(qth.thermodynamics(H, [20]).susceptibility / (5 * np.exp(10)), 1, 1e-6)
    for model in (H, qth.ising(inf, j=-1, hx=0.1)):
        with pytest.warns(qth.AccuracyWarning, match="correlation length"):
            qth.thermodynamics(model, [100])


def test_the_response_of_the_xx_chain():
    beta, times = 4.0, np.array([0, 3.3, 12, 20])
    result = qth.purify(qth.xxz(inf, delta=0), beta).measure(Response("Sz", "Sz", times))
    modes = ring([0.5], [0.0], 400)
    for t, row in zip(times, result, strict=True):
        particle = one_particle(modes, lambda e, t=t: np.exp(1j * e * t) * expit(-beta * e))
        hole = one_particle(modes, lambda e, t=t: np.exp(-1j * e * t) * expit(beta * e))
        close(row, (particle * hole)[0, result.site], 1e-5)


@pytest.mark.parametrize("t", [(1.0, 0.5), (0.6 + 0.5j, 0.4, 0.8j)], ids=["real", "complex"])
def test_greens_functions_from_every_origin(t):
    n, beta, times = len(t), 1.0, np.array([-1.0, 0, 1.5])
    hops = sum(-t[i] * op("cdag", i) * op("c", i + 1) for i in range(n))
    H = Hamiltonian([Site("fermion")] * n, hops + hops.H - 0.3 * op("n", 0), infinite=True)
    response = Response("c", "cdag", times, origin="all", sites=range(-7, 8), eps=1e-12)
    result, modes = qth.purify(H, beta).measure(response), ring(t, 0.3 * np.eye(n)[0])
    for time, row in zip(times, result, strict=True):
        green = one_particle(modes, lambda e, t=time: np.exp(-1j * e * t) * expit(beta * e))
        close(row, green[result.site][:, :n], 3e-5)


def test_a_response_of_listed_operators_and_its_spectrum():
    beta, times = 0.5, np.linspace(0, 1, 3)
    state = qth.purify(qth.xxz(inf, j=[1, 0.5]), beta)
    dimer = op("Sx", 0) - op("Sx", 1) + op("Sz", 0) * op("Sx", 1)
    result = state.measure(Response([dimer], [dimer], times))
    listed = [dimer.shifted(2 * k) for k in range(7)]
    long = qth.purify(qth.xxz(14, j=np.resize([1, 0.5], 13)), beta)
    close(result.sel(site=[-1, 0, 1]), long.measure(Response(listed, listed, times))[:, 2:5], 2e-5)

    q, sites = np.array([0.3, pi]), range(-14, 16)
    spectrum = qth.structure_factor(state.measure(Response("Sz", "Sz", times, origin="all")), q=q)
    matrix = state.measure(Correlator("Sz", "Sz", origin="all", sites=sites))
    waves = np.exp(-1j * q * (matrix.site - matrix.origin).values[..., None])
    static = (waves * matrix.values[..., None]).sum(axis=0).mean(axis=0)
    close(qth.structure_factor(matrix, q=q), static, 1e-10)
    close(spectrum.sum("omega") * np.diff(spectrum.omega)[0] / (2 * pi), static, 1e-6)
    with pytest.warns(qth.AccuracyWarning, match="origin='all'"):
        qth.structure_factor(state.measure(Correlator("Sz", "Sz", sites=sites)))
    with pytest.warns(qth.AccuracyWarning, match="not faded"):
        qth.structure_factor(matrix.sel(site=slice(-1, 2)))


def test_the_conserved_current_at_infinite_temperature():
    flow, state = 0.5j * op("S+", 0) * op("S-", 1), qth.purify(qth.xxz(inf, delta=0), 0)
    close(
        state.measure(Response([flow + flow.H], [flow + flow.H], [0, 2])).sum("site"), 1 / 8, 1e-5
    )
    flips = state.measure(Response("S-", "S+", [0, 2]))
    close(flips.sel(site=0), np.exp(-(flips.time**2) / 4) / 2, 1e-5)


def test_the_structure_factor_of_a_ladder():
    state = qth.purify(qth.xxz(Lattice("square", (inf, 2))), 0.3)
    matrix = state.measure(Correlator("Sz", "Sz", origin="all", sites=range(-12, 14)))
    signs = (-1.0) ** (matrix.site // 2 + matrix.site + matrix.origin)
    close(qth.structure_factor(matrix, q=[(pi, pi)]), (signs * matrix).sum() / 2, 1e-10)
    close(qth.structure_factor(matrix).mean(), 0.25, 1e-6)


def test_a_drive():
    def drive(L):
        return lambda t: qth.xxz(L) + sum(t * op("Sx", i) for i in range(1 if inf == L else L))

    blocking, long = (
        qth.purify(qth.xxz(L, hz=1), 0.5).measure(qth.Driven(drive(L), Local("Sy"), [0.4, 1]))
        for L in (inf, 12)
    )
    close(blocking[:, 0], long[:, 6], 2e-5)


def test_estimate():
    result = qth.estimate(qth.spinless_fermions(inf), 2, {"E": Energy()}, tol=1e-7)
    assert abs(result.E - fermi_gas(-2 * np.cos(K), 2)[1]) <= result.E_err <= 1e-7


def stopping_after(steps):
    left = iter(range(steps))

    def on_step(*_):
        if next(left, None) is None:
            raise KeyboardInterrupt

    return on_step


def test_files_and_checkpoints(tmp_path):
    H, options = qth.spinless_fermions(inf, t=[1, 0.5], V=0.3), {"mean": {"n": 0.4}, "eps": 1e-8}
    with pytest.raises(KeyboardInterrupt):
        qth.purify(H, 2, checkpoint=tmp_path / "a", on_step=stopping_after(2), **options)
    state = qth.purify(H, 2, **options)
    assert qth.purify(H, 2, checkpoint=tmp_path / "a", **options).log_z == state.log_z
    qth.save(state, tmp_path / "b")
    loaded = qth.load(tmp_path / "b")
    assert loaded.cool(2.5).log_z == state.cool(2.5).log_z
    response = Response("c", "cdag", [0.5, 2.1], sites=range(-3, 4))
    with pytest.raises(KeyboardInterrupt):
        loaded.measure(response, checkpoint=tmp_path / "c", on_step=stopping_after(1))
    result = state.measure(response)
    close(loaded.measure(response, checkpoint=tmp_path / "c"), result, 1e-13)
    qth.save(result, tmp_path / "d")
    xr.testing.assert_identical(qth.load(tmp_path / "d"), result)


def hot():
    return qth.purify(qth.xxz(inf), 0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qth.metts(qth.xxz(inf), 1, {"E": Energy()}, samples=9), "use purify"),
        (lambda: qth.exact.measure(qth.xxz(inf), 1, Energy()), "use purify"),
        (lambda: qth.purify(qth.xxz(inf), 1, fixed={"Sz": 0}), "mean="),
        (lambda: qth.purify(qth.xxz(inf), 1, mean={"Sz": 0.7}), "between -0.5 and 0.5"),
        (lambda: hot().to_mps(), "finite system"),
        (lambda: hot().measure(Correlator("Sz", "Sz")), "sites=range"),
        (lambda: hot().measure(Response("Sz", "Sz", [1], scheme="A")), "long finite system"),
        (lambda: hot().measure(qth.xxz(4)), "math.inf"),
        (lambda: hot().measure(Local("n")), "Unknown operator"),
        (lambda: qth.xxz(inf, j=np.ones(13), hz=np.ones(17)), "common period"),
        (lambda: qth.xxz(inf) + qth.xxz(4), "different sites"),
        (lambda: qth.purify(qth.xxz(inf) + exchange(0, 10**5), 1), "shorter terms"),
        (lambda: qth.purify(qth.xxz(inf) + op("S+", 0), 1), r"S\+\[0\] lacks"),
        (lambda: qth.purify(qth.xxz(4), 1).correlation_length, "math.inf"),
    ],
)
def test_bad_input_names_the_alternative(call, message):
    with pytest.raises((ValueError, TypeError, AttributeError), match=message):
        call()
