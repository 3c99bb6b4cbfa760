"""The lowest states are those of dense diagonalisation, and none is missed."""

from itertools import product
from math import inf

import numpy as np
import pytest
from helpers import close, exchange, random_general, random_hamiltonian
from scipy.special import logsumexp

import quimb_thermal as qth
from quimb_thermal import Lattice, Site, op
from quimb_thermal.engine import Sectors
from quimb_thermal.engine.dmrg import dispatch
from quimb_thermal.exact import dense
from quimb_thermal.methods.lowest import search
from quimb_thermal.models.terms import terms_of

RING, RNG = Lattice("chain", 8, cyclic=True), np.random.default_rng(0)
FLUX = sum(
    np.exp(0.4j) * op(f"cdag_{s}", i) * op(f"c_{s}", (i + 1) % 3)
    for s in ("up", "down")
    for i in range(3)
)
KONDO = qth.Hamiltonian([Site("electron")] * 3 + [Site("spin", 3)], FLUX + FLUX.H + exchange(0, 3))
CASES = {  # H, the fixed totals, k, and the group
    "Majumdar-Ghosh": (qth.xxz(RING) + 0.5 * qth.xxz(RING.neighbours(2)), None, 6, "SU(2)"),
    "ferromagnet": (qth.xxz(7, j=-1), None, 10, "SU(2)"),
    "easy axis": (qth.xxz(9, 2, j=-1, hz=0.01), None, 5, "U(1)"),
    "classical": (qth.ising(8, j=RNG.normal(size=7), hz=RNG.normal(size=8) / 5), None, 3, "U(1)"),
    "nearly empty": (qth.hubbard(4, U=4, mu=-1.3), None, 4, "U(1) x SU(2)"),
    "bound pairs": (qth.hubbard(4, U=-6), {"n": 3, "Sz": 0.5}, 3, "U(1) x U(1)"),
    "Kondo": (KONDO, None, 6, "U(1) x SU(2)"),
    "no symmetry": (random_hamiltonian(5, 3, 1), None, 3, "none"),
    "mixed sites": (random_general([("fermion",), ("boson", 3), ("spin",)] * 2, 1), None, 3, None),
    "stiff": (qth.hubbard(4, U=1e4), {"n": 4}, 4, "U(1) x SU(2)"),
    "tiny units": (qth.xxz(5, j=1e-22, hz=3e-23), None, 3, "U(1)"),
}


def spectrum(H, fixed=None):
    energies, _, inside = dense._spectrum(terms_of(H, fixed), vectors=False)
    return np.sort(energies[inside])


@pytest.mark.parametrize("name", CASES)
def test_the_levels_are_the_dense_ones(name):
    H, fixed, k, group = CASES[name]
    lowest, exact = qth.lowest_states(H, k, fixed=fixed), spectrum(H, fixed)
    close(lowest.energies / np.ptp(exact), exact[:k] / np.ptp(exact), 1e-10)
    assert group in (None, lowest.attrs["symmetry"])
    vectors = np.array([np.ravel(state.to_dense()) for state in lowest.states])
    close(vectors.conj() @ vectors.T, np.eye(k), 1e-5)
    images = dense._hamiltonian(terms_of(H)) @ vectors.T - vectors.T * lowest.energies.values
    close(lowest.variances, np.sum(np.abs(images) ** 2, axis=0), 1e-11 * np.ptp(exact) ** 2)


@pytest.mark.parametrize("name", ["ferromagnet", "easy axis", "nearly empty"])
def test_the_sectors_are_found_without_opening_all(name, monkeypatch):
    monkeypatch.setattr(search, "_ALL_UP_TO", 0)
    H = CASES[name][0]
    close(qth.lowest_states(H, 2).energies, spectrum(H)[:2], 1e-9)


def test_published_levels():
    """From the full spectra of the HPhi gallery."""
    ring = qth.lowest_states(qth.xxz(Lattice("chain", 6, cyclic=True), spin=1), 4)
    close(ring.energies, [-8.61742318] + [-7.89679582] * 3, 1e-8)
    cells = {(x, y): 2 * (2 * x + y) for x in range(3) for y in range(2)}
    kitaev = sum(
        -op(axis, i + 1) * op(axis, cells[(x + dx) % 3, (y + dy) % 2])
        for (x, y), i in cells.items()
        for axis, dx, dy in [("Sx", 1, 0), ("Sy", 0, 1), ("Sz", 0, 0)]
    )
    torus = qth.lowest_states(qth.Hamiltonian([Site("spin")] * 12, kitaev))
    close(torus.energies, [-2.45007068], 1e-8)


def test_the_edge_states_of_a_haldane_chain_are_all_found():
    with pytest.warns(qth.AccuracyWarning, match="max_bond"):
        energies = qth.lowest_states(qth.xxz(30, spin=1), 4, max_bond=24).energies
    assert np.ptp(energies.values) < 0.01


def test_both_neel_states_of_a_long_chain_are_found():
    energies = qth.lowest_states(qth.xxz(48, 5), 2, fixed={"Sz": 0}, eps=1e-9).energies
    assert np.ptp(energies.values) < 1e-5


def classical_levels(first, second, fields, k):
    """The k lowest energies of an Ising chain with second neighbours, by a transfer recursion."""
    ends = {(0, 0): [0.0]}
    for j1, j2, h in zip(first, second, fields, strict=True):
        new = {}
        for ((a, b), energies), s in product(ends.items(), (0.5, -0.5)):
            new.setdefault((b, s), []).extend(np.add(energies, s * (j1 * b + j2 * a + h)))
        ends = {key: sorted(own)[:k] for key, own in new.items()}
    return np.sort(np.concatenate(list(ends.values())))[:k]


@pytest.mark.parametrize(("L", "seed", "k"), [(24, 12, 1), (14, 1, 3), (36, 5, 4), (31, None, 3)])
def test_domain_walls_hide_no_level(L, seed, k):
    """Ferromagnets in random fields, and a clean frustrated chain in a uniform one."""
    rng = np.random.default_rng(seed or 0)
    first, second, h = -rng.uniform(0.2, 3, L), np.zeros(L), rng.normal(size=L) / 2
    if seed is None:
        first, second, h = np.outer([1, 0.6, 0.7], np.ones(L))
    first, z = np.roll(first, 1), [op("Sz", i) for i in range(L)]
    H = sum(h[i] * z[i] for i in range(L)) + sum(first[i] * z[i] * z[i - 1] for i in range(1, L))
    H += sum(second[i] * z[i] * z[i - 2] for i in range(2, L))
    lowest = qth.lowest_states(qth.Hamiltonian([Site("spin")] * L, H), k)
    close(lowest.energies, classical_levels(first, second, h, k), 1e-9)


@pytest.mark.parametrize("name", ["no symmetry", "mixed sites", "bound pairs"])
def test_the_lowest_configurations_are_those_of_the_diagonal(name):
    terms = terms_of(*CASES[name][:2])
    found = Sectors(terms, "abelian").classical(3)
    configurations, energies = map(np.concatenate, zip(*found, strict=True))
    diagonal = dense._hamiltonian(terms).diagonal().real.reshape(terms.sites.dims)
    close(energies, diagonal[tuple(configurations.T)], 1e-12)
    if not terms.ensemble:
        close(np.sort(energies)[:3], np.sort(diagonal.ravel())[:3], 1e-12)


def test_a_total_spin_beyond_the_labels_of_su2_is_not_missed():
    sectors = Sectors(terms_of(qth.xxz(60, j=-1, spin=2.5)), "auto")
    assert sum(n * sectors.multiplicity(s) for s, n in enumerate(sectors.sizes)) == pytest.approx(
        6**60
    )


@pytest.mark.parametrize("name", ["Majumdar-Ghosh", "no symmetry"])
def test_large_tensors_take_the_same_sweep_in_python(name, monkeypatch):
    monkeypatch.setattr(dispatch, "_LARGE", 0)
    H = CASES[name][0]
    close(qth.lowest_states(H, 2).energies, spectrum(H)[:2], 1e-9)


def test_a_long_chain_far_from_half_filling():
    modes = -2 * np.cos(np.pi * np.arange(1, 31) / 31) + 1.5
    ground = qth.lowest_states(qth.spinless_fermions(30, mu=-1.5), eps=1e-10)
    close(ground.energies, [modes[modes < 0].sum()], 1e-7)


@pytest.mark.parametrize(("H", "k", "pair"), [(qth.xxz(5), 2, "S"), (qth.hubbard(2, U=3), 16, "c")])
def test_every_observable(H, k, pair, tmp_path):
    """The ground doublet at T = 0, and a whole spectrum at T = 1."""
    qth.save(qth.lowest_states(H, k), tmp_path / "states.nc")
    lowest, beta = qth.load(tmp_path / "states.nc"), inf if k == 2 else 1.0
    x, y = ("S-", "S+") if pair == "S" else ("c_up", "cdag_up")
    seen = [qth.Energy(), qth.Local("Sz"), qth.Correlator(x, y), op("Sx", 0) * op("Sx", 1)]
    seen += [qth.Response(x, y, [0.5], sites=[0], scheme=scheme) for scheme in "ABC"]
    seen += [qth.Response(x, y, [-0.2j, -0.9j]), qth.DensityMatrix([1, 0])]
    seen += [qth.Driven(H + op("Sx", 0), qth.Local("Sz"), [0.4])]
    for n, observable in enumerate(seen):
        values = lowest.measure(observable, beta, checkpoint=tmp_path / f"{n}.nc")
        close(values, qth.exact.measure(H, min(beta, 60), observable), 2e-5)
    close(lowest.log_z(40), qth.exact.log_z(H, 40), 1e-8)


def test_imaginary_times_reach_beta_at_a_low_temperature():
    H, seen = qth.xxz(3, 0.5, hz=0.2), qth.Response("Sz", "Sz", [-50j, -99j, -100j])
    close(qth.lowest_states(H, 8).measure(seen, 100), qth.exact.measure(H, 100, seen), 1e-4)


def test_a_small_splitting_is_resolved_or_warned_of():
    H, ends = qth.xxz(8, j=[0.01, 1, 1, 1, 1, 1, 0.01]), op("Sz", 0) * op("Sz", 7)
    close(qth.lowest_states(H, 4).measure(ends), -0.25, 1e-3)
    with pytest.warns(qth.AccuracyWarning, match="count as one ground space"):
        qth.lowest_states(H, 4, eps=1e-4).measure(qth.Energy())


def test_it_warns_of_the_states_left_out():
    lowest, exact = qth.lowest_states(H := qth.xxz(6), 4), spectrum(H)
    weight = 1 - np.exp(logsumexp(-6 * exact[:4]) - logsumexp(-6 * exact))
    with pytest.warns(qth.AccuracyWarning, match="weight of at least") as caught:
        lowest.measure(qth.Energy(), 6)
    estimate = float(str(caught[0].message).split("at least ")[1].split(",")[0])
    assert weight / 2 < estimate < 1.05 * weight
    with pytest.warns(qth.AccuracyWarning, match="k=1 cuts through a degenerate level"):
        qth.lowest_states(qth.xxz(5)).measure(qth.Response("Sz", "Sz", [0.5]))


def test_it_warns_if_it_is_capped_or_has_not_converged(monkeypatch):
    with pytest.warns(qth.AccuracyWarning, match="max_bond=8 binds"):
        qth.lowest_states(qth.xxz(10, 0.5), fixed={"Sz": 0}, max_bond=8)
    monkeypatch.setattr(search, "_MOST_SWEEPS", 1)
    with pytest.warns(qth.AccuracyWarning, match="not converged"):
        qth.lowest_states(qth.xxz(6))


def test_a_checkpoint_goes_on_to_the_same_digits_and_to_more_states(tmp_path, monkeypatch):
    def interrupted(self, level, below):
        if level.sweeps:
            raise KeyboardInterrupt
        return improved(self, level, below)

    H, path, improved = qth.xxz(8), tmp_path / "run.nc", search.Search._improved
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(search.Search, "_improved", interrupted)
        qth.lowest_states(H, checkpoint=path)
    assert qth.lowest_states(H, checkpoint=path).energies.equals(qth.lowest_states(H).energies)
    close(qth.lowest_states(H, 5, checkpoint=path).energies, spectrum(H)[:5], 1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qth.lowest_states(qth.xxz(inf)), "finite"),
        (lambda: qth.lowest_states(qth.xxz(4), 7, fixed={"Sz": 0}), "the 6 states"),
        (lambda: qth.lowest_states(qth.xxz(4), dt=0.1), "takes no dt"),
        (lambda: qth.purify(qth.xxz(4), inf), "lowest_states"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
