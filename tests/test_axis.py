"""METTS that are collapsed along a new global axis."""

from itertools import islice

import numpy as np
import pytest
from helpers import exchange

import quimb_thermal as qth
from quimb_thermal import Site, op

RING = qth.xxz(qth.Lattice("chain", 4, cyclic=True))
ENERGY = {"E": qth.Energy()}
HOPS = sum(0.3j * op(f"cdag_{s}", 0) * op(f"c_{s}", 2) for s in ("up", "down"))
KONDO = qth.Hamiltonian(
    [Site("electron"), Site("spin"), Site("electron")],
    HOPS + HOPS.H + exchange(0, 1) + 0.5 * op("n", 0),
)
few = pytest.mark.filterwarnings("ignore::quimb_thermal.AccuracyWarning")


@pytest.mark.parametrize(
    ("H", "fixed", "pair", "samples"),
    [
        (qth.xxz(5, j=[1, -0.5, 0.8, 1.2]), None, ("S-", "S+"), 500),
        (qth.xxz(4, spin=1), None, ("Sx", "Sx"), 500),
        (qth.hubbard(3, U=4), {"n": 3}, ("c_up", "cdag_up"), 500),
        (KONDO, {"n": 2}, ("Sy", "Sy"), 200),
    ],
)
def test_observables_that_are_no_scalars_come_out_right(H, fixed, pair, samples):
    seen = ENERGY | {"pair": qth.Correlator(*pair), "zz": qth.Correlator("Sz", "Sz")}
    seen |= {"z": qth.Local("Sz")}
    seen |= {"response": qth.Response(*pair, [0.3], sites=[1])} if samples > 200 else {}
    run = qth.metts(H, 1.5, seen, samples=samples, seed=1, basis="axis", fixed=fixed, workers=1)
    for key, observable in seen.items():
        error = abs(run[key] - qth.exact.measure(H, 1.5, observable, fixed=fixed))
        assert (error < 4 * run[f"{key}_err"] + 1e-5).all(), key


def test_each_sample_is_real_and_has_a_definite_sz():
    moments = np.array([2 - state.bit_count() for state in range(16)])
    vectors = [np.ravel(s.to_dense()) for s in islice(qth.typical_states(RING, 1, seed=1), 12)]
    totals = [set(moments[vector != 0]) for vector in vectors]
    assert all(len(own) == 1 for own in totals) and len(set.union(*totals)) > 1
    assert not np.iscomplexobj(vectors)


@few
@pytest.mark.parametrize(
    ("H", "keywords", "basis"),
    [
        (RING, {}, "axis"),
        (KONDO, {"fixed": {"n": 2}}, "axis"),
        (KONDO, {}, "random"),
        (RING, {"fixed": {"Sz": 0}}, "random"),
        (RING + 1e-10 * op("Sz", 0), {}, "random"),
        (qth.xxz(4), {}, "random"),
    ],
)
def test_the_default_basis(H, keywords, basis):
    run = qth.metts(H, 0.1, ENERGY, samples=1, burn_in=0, workers=1, **keywords)
    assert run.attrs["basis"] == basis


@pytest.mark.parametrize(
    ("H", "fixed", "cause"),
    [
        (qth.xxz(4, 0.9), None, "commute with the total spin"),
        (RING, {"Sz": 0}, "each fixed total"),
        (qth.hubbard(3), None, "fixed={'n'"),
    ],
)
def test_it_is_refused_with_the_cause(H, fixed, cause):
    with pytest.raises(ValueError, match=cause):
        qth.typical_states(H, 1, basis="axis", fixed=fixed)


@few
def test_a_checkpoint_keeps_the_basis_that_it_began_with(tmp_path):
    run = {"burn_in": 0, "chains": 1, "seed": 1, "checkpoint": tmp_path / "run"}
    first = qth.metts(RING, 0.5, ENERGY, samples=2, basis="random", **run)
    more = qth.metts(RING, 0.5, ENERGY, samples=3, **run)
    assert more.attrs["basis"] == "random" and more.E_samples[:, :2].equals(first.E_samples)
