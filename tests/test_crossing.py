"""Every kind of model and ensemble, with every method, observable and tool."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import xarray as xr
from helpers import close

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
MODELS = {"chain": CHAIN, "general": MIXED}
every_case = pytest.mark.parametrize("fixed", [None, {"Sz": 1}], ids=["grand", "canonical"])
pytestmark = [every_case, pytest.mark.parametrize("name", MODELS)]


def observables_of(H):
    bonds = [op("Sz", i) * op("Sz", i + 1) for i in range(H.L - 1)]
    timed = {f"scheme_{s}": qth.Response("S-", "S+", [0.3], sites=[0], scheme=s) for s in "ABC"}
    return timed | {
        "E": qth.Energy(),
        "bonds": qth.Local(bonds),
        "matrix": qth.Correlator("S+", "S-", origin="all"),
        "expression": flip,
        "imaginary": qth.Response("Sz", "Sz", [-0.2j, -0.7j]),
        "driven": qth.Driven(H + op("Sx", 0), qth.Local("Sz"), [0.3]),
    }


def picked(array, like):
    """Drop what a dataset has added for its other observables."""
    return array.sel({dim: like[dim].values.astype(array[dim].dtype) for dim in like.dims})


def reloaded(result, folder):
    qth.save(result, folder / "saved.nc")
    return qth.load(folder / "saved.nc")


def test_purifications_and_tables(name, fixed, tmp_path):
    H, seen = MODELS[name], observables_of(MODELS[name])
    state = qth.purify(H, BETA / 2, fixed=fixed, checkpoint=tmp_path / "cooling.nc")
    state = reloaded(state, tmp_path).cool(BETA)
    options = {"observables": seen, "fixed": fixed, "checkpoint": tmp_path / "table.nc"}
    table = reloaded(qth.thermodynamics(H, [BETA], **options), tmp_path)
    close([state.log_z, table.log_z[0]], qth.exact.log_z(H, BETA, fixed=fixed), 1e-4)
    for key, observable in seen.items():
        exact = qth.exact.measure(H, BETA, observable, fixed=fixed)
        close(reloaded(state.measure(observable, checkpoint=tmp_path / key), tmp_path), exact, 1e-4)
        close(picked(table[key][0], exact), exact, 1e-4)


@pytest.mark.filterwarnings("ignore::quimb_thermal.AccuracyWarning")  # the runs are short
def test_metts(name, fixed, tmp_path):
    H, seen = MODELS[name], observables_of(MODELS[name])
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
def test_estimate_and_compare(name, fixed, tmp_path):
    H, seen = MODELS[name], observables_of(MODELS[name])
    wanted = {key: seen[key] for key in ("matrix", "scheme_B", "imaginary")}
    answer = reloaded(qth.estimate(H, BETA, wanted, tol=1e-4, fixed=fixed, seed=0), tmp_path)
    for key, observable in wanted.items():
        exact = qth.exact.measure(H, BETA, observable, fixed=fixed)
        close(picked(answer[key], exact), exact, 1e-4)
    options = {"fixed": fixed, "sets": 2, "seed": 0, "checkpoint": tmp_path / "both.nc"}
    both = qth.compare(H, BETA, seen["bonds"], eps_p=1e-10, eps_m=1e-8, **options)
    close(both.purification[0], qth.exact.measure(H, BETA, seen["bonds"], fixed=fixed), 1e-4)
    assert (reloaded(both, tmp_path).error_p < 1e-4).all()
