"""METTS that are collapsed along a new global axis."""

from functools import partial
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
HUBBARD_RING = qth.hubbard(qth.Lattice("chain", 4, cyclic=True), t=[1, 0.3, 0.3, 1], U=4)
n = partial(op, "n")
HOP = sum(op(f"cdag_{s}", 0) * op(f"c_{s}", 2) for s in ("up", "down"))
TWO_SPECIES = qth.Hamiltonian(
    [Site("electron"), Site("fermion")] * 2,
    -HOP - HOP.H + n(0) * n(1) + n(2) * n(3) - (n(0) + n(2)) / 2,
)
ONE_FERMION = {n(1) + n(3): 1}
PAIR = op("c_up", 0) * op("c_down", 0)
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
@pytest.mark.slow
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
    states = qth.typical_states(RING, 1, seed=1, basis="axis")
    vectors = [np.ravel(s.to_dense()) for s in islice(states, 12)]
    totals = [set(moments[vector != 0]) for vector in vectors]
    assert all(len(found) == 1 for found in totals) and len(set.union(*totals)) > 1
    assert not np.iscomplexobj(vectors)


@few
@pytest.mark.parametrize(
    ("H", "fixed"), [(RING, None), (KONDO, {"n": 2}), (KONDO, None), (qth.xxz(4), None)]
)
def test_the_default_basis_is_random(H, fixed):
    run = qth.metts(H, 0.1, ENERGY, samples=1, burn_in=0, workers=1, fixed=fixed)
    assert run.attrs["basis"] == "random"


@pytest.mark.slow
def test_the_default_sees_the_rare_triplet_below_a_spin_gap():
    H = qth.xxz(qth.Lattice("chain", 6, cyclic=True))
    seen = ENERGY | {"M2": sum(op("Sz", i) for i in range(6)) ** 2}
    run = qth.metts(H, 8, seen, samples=200, seed=0)
    assert abs(run.E + 2.7942092) < 4 * run.E_err and abs(run.M2 - 0.0082746) < 4 * run.M2_err


@pytest.mark.parametrize(("H", "fixed"), [(RING, None), (HUBBARD_RING, {"n": 4})])
@pytest.mark.parametrize(("gaps", "seen"), [(3, "[1-9] of"), (9, "0 of")])
@pytest.mark.slow
def test_a_rare_sector_warns_whether_or_not_it_was_seen(H, fixed, gaps, seen):
    beta = gaps / np.diff(qth.lowest_states(H, 2, fixed=fixed).energies.values).item()
    with pytest.warns(qth.AccuracyWarning, match=f"total spin too seldom.* {seen}"):
        qth.metts(H, beta, {}, samples=40, chains=2, seed=2, basis="axis", fixed=fixed)


def test_a_scout_serves_a_back_end_too():
    with pytest.warns(qth.AccuracyWarning, match="total spin too seldom.* 0 of"):
        qth.metts(qth.xxz(2), 9, {}, samples=20, seed=0, basis="axis", backend="numpy", dt=1)


def test_a_sector_too_rare_to_matter_does_not_warn():
    run = qth.metts(RING, 20, ENERGY, samples=60, chains=2, seed=1, basis="axis")
    assert abs(run.E + 2) < 1e-6


@pytest.mark.slow
def test_the_default_changes_the_parity_of_electrons_that_are_not_fixed():
    run = qth.metts(TWO_SPECIES, 4, ENERGY, samples=200, seed=1, fixed=ONE_FERMION)
    assert abs(run.E + 2.18556) < 4 * run.E_err


@pytest.mark.parametrize(
    ("H", "fixed", "cause"),
    [
        (qth.xxz(4, 0.9), None, "commute with the total spin"),
        (RING, {"Sz": 0}, "each fixed total"),
        (RING + 1e-10 * op("Sz", 0), None, "commute with the total spin"),
        (qth.hubbard(3), None, "fixed={'n'"),
        (qth.hubbard(2, U=1) + PAIR + PAIR.H, None, "parity|half-integer"),
        (TWO_SPECIES, ONE_FERMION, "half-integer"),
    ],
)
def test_it_is_refused_with_the_cause(H, fixed, cause):
    with pytest.raises(ValueError, match=cause):
        qth.typical_states(H, 1, basis="axis", fixed=fixed)


@few
def test_a_checkpoint_keeps_the_basis_that_it_began_with(tmp_path):
    run = {"burn_in": 0, "chains": 1, "seed": 1, "checkpoint": tmp_path / "run"}
    first = qth.metts(RING, 0.5, ENERGY, samples=2, basis="axis", **run)
    more = qth.metts(RING, 0.5, ENERGY, samples=3, **run)
    assert more.attrs["basis"] == "axis" and more.E_samples[:, :2].equals(first.E_samples)
