"""Every kind of model and ensemble, with every method, observable and tool."""

from concurrent.futures import ThreadPoolExecutor
from itertools import product
from math import inf, isinf

import numpy as np
import pytest
import xarray as xr
from helpers import close
from scipy.optimize import brentq

import quimb_thermal as qth
from quimb_thermal import Hamiltonian, Site, op

BETA = 0.8
CHAIN = qth.xxz(4, 0.7, j=[1, 0.6, 0.9], hz=0.2)
flip = (0.5 + 0.2j) * op("S+", 0) * op("S-", 2)
MIXED = Hamiltonian(
    [Site("spin"), Site("spin", 3), Site("spin")],
    flip
    + flip.H
    + op("S+", 0) * op("S-", 1)
    + op("S-", 0) * op("S+", 1)
    + op("Sz", 1) * op("Sz", 2),
)
hop = (0.5 + 0.2j) * op("cdag", 0) * op("c", 2)
FERMIONS = qth.spinless_fermions(3, t=[1, 0.6], V=0.8, mu=0.3) + hop + hop.H
MODELS = {
    "chain": CHAIN,
    "general": MIXED,
    "fermions": qth.spinless_fermions(4, t=[1, 0.6, 0.9], V=0.8, mu=0.3),
    "general fermions": FERMIONS,
    "SU(2) chain": qth.xxz(4, j=[1, 0.6, 0.9]),
    "SU(2) ring": qth.xxz(qth.Lattice("chain", 3, cyclic=True), j=[1, 0.6, -0.9]),
    "Z2 fermions": FERMIONS + (pairing := op("c", 0) * op("c", 1)) + pairing.H,
}
# Fermions meet each integrator and each ensemble, but not every pair of them, to save time.
every_case = pytest.mark.parametrize(
    ("name", "total"),
    [
        *product(["chain", "general"], [None, 1]),
        ("fermions", 2),
        *product(["general fermions", "SU(2) chain", "SU(2) ring", "Z2 fermions"], [None]),
    ],
)


def names_of(name):
    """Return the conserved operator, and those that lower and raise it."""
    return ("n", "c", "cdag") if "fermions" in name else ("Sz", "S-", "S+")


def observables_of(name, H):
    z, lower, higher = names_of(name)
    bonds = [op(z, i) * op(z, i + 1) for i in range(H.L - 1)]
    timed = {f"scheme_{s}": qth.Response(lower, higher, [0.3], sites=[0], scheme=s) for s in "ABC"}
    pair = op("c", 0) * op("c", 1)
    breaking = pair + pair.H if z == "n" else op("Sx", 0)
    return timed | {
        "E": qth.Energy(),
        "bonds": qth.Local(bonds),
        "matrix": qth.Correlator(higher, lower, origin="all"),
        "density": qth.DensityMatrix([2, 0]),
        "expression": hop if z == "n" else flip,
        "imaginary": qth.Response(z, z, [-0.2j, -0.7j]),
        "driven": qth.Driven(H + breaking, qth.Local(z), [0.3]),
    }


def case(name, total):
    """Return H, its observables and its fixed totals."""
    return MODELS[name], observables_of(name, MODELS[name]), total and {names_of(name)[0]: total}


def picked(array, like):
    """Drop what a dataset has added for its other observables."""
    return array.sel({dim: like[dim].values.astype(array[dim].dtype) for dim in like.dims})


def reloaded(result, folder):
    qth.save(result, folder / "saved.nc")
    return qth.load(folder / "saved.nc")


@every_case
@pytest.mark.slow
def test_purifications_and_tables(name, total, tmp_path):
    H, seen, fixed = case(name, total)
    state = qth.purify(H, BETA / 2, fixed=fixed, checkpoint=tmp_path / "cooling.nc")
    state = reloaded(state, tmp_path).cool(BETA)
    options = {"observables": seen, "fixed": fixed, "checkpoint": tmp_path / "table.nc"}
    table = reloaded(qth.thermodynamics(H, [BETA], **options), tmp_path)
    close([state.log_z, table.log_z[0]], qth.exact.log_z(H, BETA, fixed=fixed), 1e-4)
    for key, observable in seen.items():
        exact = qth.exact.measure(H, BETA, observable, fixed=fixed)
        close(reloaded(state.measure(observable, checkpoint=tmp_path / key), tmp_path), exact, 1e-4)
        close(picked(table[key][0], exact), exact, 1e-4)


@pytest.mark.parametrize(("name", "total"), [("general", 1), ("fermions", 2), ("SU(2) ring", None)])
def test_lowest_states(name, total, tmp_path):
    H, seen, fixed = case(name, total)
    count = round(np.exp(qth.exact.log_z(H, 0, fixed=fixed)))
    lowest = qth.lowest_states(H, count, fixed=fixed, checkpoint=tmp_path / "search.nc")
    lowest = reloaded(lowest, tmp_path)
    for observable in seen.values():
        exact = qth.exact.measure(H, BETA, observable, fixed=fixed)
        close(reloaded(lowest.measure(observable, BETA), tmp_path), exact, 1e-4)


@pytest.mark.filterwarnings("ignore::quimb_thermal.AccuracyWarning")  # the runs are short
@every_case
@pytest.mark.slow
def test_metts(name, total, tmp_path):
    H, seen, fixed = case(name, total)
    options = {
        "fixed": fixed,
        "seed": 1,
        "chains": 2,
        "burn_in": 3,
        "checkpoint": tmp_path / "run.nc",
    }
    qth.metts(H, BETA, seen, samples=4, **options)
    with ThreadPoolExecutor(1) as pool:
        run = qth.metts(H, BETA, seen, samples=24, executor=pool, **options)
    xr.testing.assert_identical(reloaded(run, tmp_path), run)
    for key, observable in seen.items():
        exact = qth.exact.measure(H, BETA, observable, fixed=fixed)
        mean, error = (picked(run[own], exact).values for own in (key, f"{key}_err"))
        assert (abs(mean - exact.values) < 5 * error + 1e-4).all(), key


@pytest.mark.filterwarnings("ignore::quimb_thermal.AccuracyWarning")
@every_case
@pytest.mark.slow
def test_estimate_and_compare(name, total, tmp_path):
    H, seen, fixed = case(name, total)
    wanted = {key: seen[key] for key in ("matrix", "scheme_B", "imaginary")}
    answer = reloaded(qth.estimate(H, BETA, wanted, tol=1e-4, fixed=fixed, seed=0), tmp_path)
    table = qth.thermodynamics(H, [BETA], observables=seen, tol=1e-3, fixed=fixed)
    for key, observable in seen.items():
        exact = qth.exact.measure(H, BETA, observable, fixed=fixed)
        close(picked(table[key][0], exact), exact, 1e-3)
    for key, observable in wanted.items():
        exact = qth.exact.measure(H, BETA, observable, fixed=fixed)
        close(picked(answer[key], exact), exact, 1e-4)
    options = {"fixed": fixed, "sets": 2, "seed": 0, "checkpoint": tmp_path / "both.nc"}
    both = qth.compare(H, BETA, seen["bonds"], eps_p=1e-10, eps_m=1e-8, **options)
    close(both.purification[0], qth.exact.measure(H, BETA, seen["bonds"], fixed=fixed), 1e-4)
    assert (reloaded(both, tmp_path).error_p < 1e-4).all()


def at_mean(H, z, value):
    """Return the μ at which dense matrices give this mean, and H - μN."""
    number = sum(op(z, i) for i in range(H.L))

    def missing(mu):
        return qth.exact.measure(H - mu * number, BETA, number).item() - value

    mu = brentq(missing, -9, 9, xtol=1e-10)
    return mu, H - mu * number


@pytest.mark.parametrize("name", ["general", "fermions"])
@pytest.mark.slow
def test_a_mean(name, tmp_path):
    (H, seen, _), z = case(name, None), names_of(name)[0]
    mu, shifted = at_mean(H, z, 0.9)
    state = qth.purify(H, BETA / 2, mean={z: 0.9}, checkpoint=tmp_path / "cooling.nc")
    state = reloaded(state, tmp_path).cool(BETA)
    options = {"observables": seen, "mean": {z: 0.9}, "checkpoint": tmp_path / "table.nc"}
    table = reloaded(qth.thermodynamics(H, [BETA], **options), tmp_path)
    close([state.chemical_potential, table.chemical_potential[0]], mu, 1e-4)
    close([state.log_z, table.log_z[0]], qth.exact.log_z(shifted, BETA), 1e-4)
    for key, observable in seen.items():
        exact = qth.exact.measure(shifted, BETA, H if key == "E" else observable)
        close(reloaded(state.measure(observable, checkpoint=tmp_path / key), tmp_path), exact, 1e-4)
        close(picked(table[key][0], exact), exact, 1e-4)


@pytest.mark.parametrize("name", ["chain", "fermions"])
@pytest.mark.parametrize("mean", [None, 0.3], ids=["grand", "mean"])
@pytest.mark.slow
def test_an_infinite_system(name, mean, tmp_path):
    """It is checked against the middle of a long chain, and that against dense matrices above."""
    z, lower, higher = names_of(name)

    def model(L, mu=0.0, bonds=(1, 0.6)):
        bonds = np.resize(bonds, 2 if isinf(L) else L - 1)
        if z == "n":
            return qth.spinless_fermions(L, t=bonds, V=0.8, mu=0.3 + mu)
        return qth.xxz(L, 0.7, j=bonds, hz=0.2 + mu)

    def observables(L, i):
        sites, quench = [i - 1, i, i + 2], model(L, bonds=(0.2, 1))
        return {
            "matrix": qth.Correlator(higher, lower, origin=i, sites=sites),
            "expression": (hop if z == "n" else flip).shifted(i),
            "response": qth.Response(lower, higher, [0.3], origin=i, sites=sites),
            "driven": qth.Driven(quench, op(higher, i) * op(lower, i + 1), [0.3]),
        }

    H, seen, mean = model(inf), observables(inf, 0), mean and {z: mean}
    state = qth.purify(H, BETA / 2, mean=mean, checkpoint=tmp_path / "cooling.nc")
    state = reloaded(state, tmp_path).cool(BETA)
    options = {"observables": seen, "mean": mean, "checkpoint": tmp_path / "table.nc"}
    table = reloaded(qth.thermodynamics(H, [BETA], **options), tmp_path)
    mu = state.chemical_potential if mean else 0.0
    long, shorter = (qth.purify(model(L, mu), BETA) for L in (20, 18))
    close([state.log_z, table.log_z[0]], (long.log_z - shorter.log_z) / 2, 1e-4)
    close(table.energy, (long.measure(model(20)) - shorter.measure(model(18))) / 2, 1e-4)
    expected = {key: long.measure(each).values for key, each in observables(20, 10).items()}
    for key, observable in seen.items():
        found = reloaded(state.measure(observable, checkpoint=tmp_path / key), tmp_path)
        close(found, expected[key], 1e-4)
        close(picked(table[key][0], found), expected[key], 1e-4)
    if mean:
        close(long.measure(qth.Local(z))[10:12].mean(), mean[z], 1e-4)
    wanted = {key: seen[key] for key in ("matrix", "response")}
    answer = qth.estimate(H, BETA, wanted, tol=1e-4, mean=mean, checkpoint=tmp_path / "rungs.nc")
    for key in wanted:
        close(answer[key], expected[key], 1e-4)
