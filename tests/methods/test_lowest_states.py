"""The lowest states are those of dense diagonalisation, and none is missed."""

from itertools import product
from math import inf

import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import close, exchange, random_general, random_hamiltonian
from scipy.special import logsumexp

import quimb_thermal as qth
from quimb_thermal import Lattice, Site, op
from quimb_thermal.engine import Sectors
from quimb_thermal.engine.operators import flat
from quimb_thermal.exact.blocks import Spectrum
from quimb_thermal.exact.matrices import hamiltonian_matrix
from quimb_thermal.methods.lowest import levels, search
from quimb_thermal.models.terms import terms_of
from quimb_thermal.support.errors import silenced

RING, RNG = Lattice("chain", 8, cyclic=True), np.random.default_rng(0)
SPINS = ("_up", "_down")
FLUX = sum(
    np.exp(0.4j) * op(f"cdag_{s}", i) * op(f"c_{s}", (i + 1) % 3)
    for s in ("up", "down")
    for i in range(3)
)
SHIFT = np.roll(np.eye(3), 1, 0)
CLOCK = sum(op(np.diag([0.5, -0.2, 0.1 * i]), i) for i in range(5))
CLOCK -= sum(np.exp(0.3j) * op(SHIFT, i) * op(SHIFT.T, i + 1) for i in range(4))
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
    "clock": (qth.Hamiltonian([Site("boson", 3)] * 5, CLOCK + CLOCK.H), None, 4, "Z3"),
    "stiff": (qth.hubbard(4, U=1e4), {"n": 4}, 4, "U(1) x SU(2)"),
    "tiny units": (qth.xxz(5, j=1e-22, hz=3e-23), None, 3, "U(1)"),
}


def spectrum(H, fixed=None):
    return np.sort(Spectrum(terms_of(H, fixed), vectors=False).energies)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore:The boson cutoff")
def test_the_levels_are_the_dense_ones(name):
    H, fixed, k, group = CASES[name]
    lowest, exact = qth.lowest_states(H, k, fixed=fixed), spectrum(H, fixed)
    close(lowest.energies / np.ptp(exact), exact[:k] / np.ptp(exact), 1e-10)
    assert group in (None, lowest.attrs["symmetry"])
    vectors = np.array([np.ravel(state.to_dense()) for state in lowest.states])
    close(vectors.conj() @ vectors.T, np.eye(k), 1e-5)
    images = hamiltonian_matrix(terms_of(H)) @ vectors.T - vectors.T * lowest.energies.values
    close(lowest.variances, np.sum(np.abs(images) ** 2, axis=0), 1e-11 * np.ptp(exact) ** 2)


def hop(i, j, spin=""):
    term = op(f"cdag{spin}", i) * op(f"c{spin}", j)
    return term + term.H


def frustrated_ladder(rungs, rung, diagonal=1.0):
    H = sum(rung * exchange(2 * i, 2 * i + 1) for i in range(rungs))
    for i in range(0, 2 * rungs - 2, 2):
        H += exchange(i, i + 2) + exchange(i + 1, i + 3)
        H += diagonal * (exchange(i, i + 3) + exchange(i + 1, i + 2))
    return qth.Hamiltonian([Site("spin")] * 2 * rungs, H)


@pytest.mark.parametrize(
    ("ladder", "energy"), [((6, 1.1), -5.720275), ((6, 1.1, 0.9999), None), ((10, 1.2), -9.894560)]
)
def test_the_spin_of_a_rung_traps_no_search(ladder, energy):
    H = frustrated_ladder(*ladder)
    close(qth.lowest_states(H).energies, [energy or spectrum(H, {"Sz": 0})[0]], 1e-6)


def test_the_static_fermions_of_a_falicov_kimball_chain_find_their_places():
    moving, static = ([op("n", i) for i in range(first, 28, 2)] for first in (0, 1))
    H = sum(2 * a * b for a, b in zip(moving, static, strict=True))
    H = qth.Hamiltonian([Site("fermion")] * 28, H - sum(hop(i, i + 2) for i in range(0, 26, 2)))
    lowest = qth.lowest_states(H, fixed={sum(moving): 4, sum(static): 7})
    close(lowest.energies, [-4.757556], 1e-6)


def test_a_gauge_theory():
    hops = sum(op("cdag", i) * op("Sz", i + 1) * op("c", i + 2) for i in (1, 3, 5))
    gauss = sum(
        1 - 4 * op("Sx", i - 1) * (1 - 2 * op("n", i)) * op("Sx", i + 1) for i in (1, 3, 5, 7)
    )
    H = 100 * gauss - 2 * (hops + hops.H) - sum(op("Sx", i) for i in (2, 4, 6))
    sites = [Site("spin"), Site("fermion")] * 4 + [Site("spin")]
    close(qth.lowest_states(qth.Hamiltonian(sites, H)).energies, [-2.861469], 1e-6)


@pytest.mark.slow
def test_a_hidden_point_group_hides_no_level():
    """Like a molecule: a Hubbard ring in its real orbitals, with a deep core level."""
    orbitals = np.linalg.eigh(-np.roll(np.eye(6), 1, 0) - np.roll(np.eye(6), -1, 0))[1]
    number = {
        (x, s): sum(
            orbitals[x, a] * orbitals[x, b] * op(f"cdag_{s}", a) * op(f"c_{s}", b)
            for a, b in product(range(6), repeat=2)
        )
        for x, s in product(range(6), ("up", "down"))
    }
    H = sum(3 * number[x, "up"] * number[x, "down"] for x in range(6))
    H += sum(energy * op("n", a) for a, energy in enumerate([-15, -1, -1, 1, 1, 2]))
    H = qth.Hamiltonian([Site("electron")] * 6, H)
    close(qth.lowest_states(H, 8, fixed={"n": 6}).energies, spectrum(H, {"n": 6})[:8], 1e-7)


def test_the_ground_state_of_a_kitaev_chain_has_a_parity():
    pairs = sum(op("cdag", i) * (op("cdag", i + 1) - op("c", i + 1)) for i in range(23))
    H = pairs + pairs.H - sum(op("n", i) for i in range(24))
    ground = qth.lowest_states(qth.Hamiltonian([Site("fermion")] * 24, H))
    close(ground.measure(op("cdag", 0) * op("c", 23)), -0.1875, 1e-5)
    close(ground.measure(qth.Local("c")), 0, 1e-12)


@pytest.mark.parametrize(("L", "symmetry"), [(16, "auto"), (12, "abelian")])
@pytest.mark.slow
def test_edge_modes_are_separated(L, symmetry):
    hoppings = np.resize([0.2, 1], L - 1)
    modes = np.linalg.eigh(-np.diag(hoppings, 1) - np.diag(hoppings, -1))[1][:, : L // 2]
    ground = qth.lowest_states(qth.hubbard(L, t=hoppings), symmetry=symmetry)
    close(ground.measure(op("cdag_up", 0) * op("c_up", L - 1)), modes[0] @ modes[-1], 1e-4)


def test_the_moments_of_an_anderson_ring_are_separated():
    H = sum(hop(i, (i + 2) % 8, s) + 0.05 * hop(i, i + 1, s) for i in (0, 2, 4, 6) for s in SPINS)
    H += sum(6 * op("n_up", i) * op("n_down", i) - 3 * op("n", i) for i in (1, 3, 5, 7))
    ground = qth.lowest_states(qth.Hamiltonian([Site("electron")] * 8, H), fixed={"n": 8, "Sz": 0})
    close(ground.energies, [-16.0059977721], 1e-9)
    close(ground.measure(exchange(1, 3)), -0.333164, 1e-4)


def test_the_tables_of_a_few_particles_grow_linearly():
    counts = terms_of(qth.hubbard(2000, U=4), {"n": 2, "Sz": 0}).ensemble.counts
    assert max(len(totals) for totals, _ in counts) < 10


def test_a_start_is_refined_in_its_own_sector():
    H = qth.xxz(8, 0.7)
    for start, sz in [([0, 1] * 4, 0), (np.array([0, 0, 1, 0] * 2), 2)]:
        close(qth.lowest_states(H, start=start).energies, spectrum(H, {"Sz": sz})[:1], 1e-9)
    starts = [[0] * 8, qtn.MPS_neel_state(8), [0, 1, 1, 0] * 2]
    wanted = [*spectrum(H, {"Sz": 0})[:2], 7 * 0.7 / 4]
    close(qth.lowest_states(H, 3, start=starts).energies, wanted, 1e-9)


def test_a_start_keeps_su2_only_if_it_is_a_singlet(tmp_path):
    H, exact = qth.xxz(8), spectrum(qth.xxz(8))
    singlet, _, triplet, _ = qth.lowest_states(H + 0.1 * exchange(0, 1), 4).states
    for start, group, energy in [(singlet, "SU(2)", exact[0]), (1j * triplet, "U(1)", exact[1])]:
        refined = qth.lowest_states(H, start=start, checkpoint=tmp_path / f"{group}.nc")
        close(refined.energies, [energy], 1e-9)
        assert refined.attrs["symmetry"] == group
    with pytest.raises(ValueError, match="another run: start"):
        qth.lowest_states(H, start=triplet, checkpoint=tmp_path / "SU(2).nc")


def test_a_start_without_a_sector_is_tried_in_all_of_its_own():
    H, start = qth.xxz(7, 0.7, hz=0.9), qtn.MPS_rand_state(7, 4, seed=1)
    close(qth.lowest_states(H, start=start).energies, spectrum(H)[:1], 1e-9)
    along_x = qtn.MPS_product_state([np.ones(2)] * 16)  # the saturated state has the share 2⁻¹⁶
    saturated = qth.lowest_states(qth.xxz(16, 0, hz=1.1), start=along_x)
    close(saturated.energies, [-8.8], 1e-9)


def test_a_start_leaves_the_thermal_weight_of_other_levels_unknown():
    with pytest.warns(qth.AccuracyWarning, match="no other levels were sought"):
        qth.lowest_states(qth.xxz(6), start=[0, 1] * 3).log_z(1)


def test_a_large_degeneracy_is_no_cause_for_a_warning():
    """Kitaev's chain of spins has one free mode for each two sites, and 2⁹ ground states."""
    H = sum(op(axis, i) * op(axis, i + 1) for i, axis in enumerate(np.resize(["Sx", "Sy"], 19)))
    modes = np.linalg.eigvalsh(np.eye(20, k=1) + np.eye(20, k=-1))
    ground = qth.lowest_states(qth.Hamiltonian([Site("spin")] * 20, H))
    close(ground.energies, [-np.abs(modes).sum() / 8], 1e-8)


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


def test_a_total_spin_beyond_the_labels_of_su2_is_not_missed():
    assert Sectors(terms_of(qth.xxz(60, j=-1, spin=2.5)), "auto").name == "U(1)"


@pytest.mark.parametrize("name", ["Majumdar-Ghosh", "no symmetry"])
def test_large_tensors_take_the_same_sweep_in_python(name, monkeypatch):
    H = CASES[name][0]
    compiled = qth.lowest_states(H, 2)
    monkeypatch.setattr(flat, "LARGE", 0)
    in_python, shots = qth.lowest_states(H, 2), qth.Snapshots(50, seed=0)
    close(in_python.energies, spectrum(H)[:2], 1e-9)
    assert in_python.energies.equals(compiled.energies)
    with silenced():  # two states may cut through a level
        assert in_python.measure(shots).equals(compiled.measure(shots))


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
    monkeypatch.setattr(levels, "_MOST_SWEEPS", 1)
    with pytest.warns(qth.AccuracyWarning, match="not converged"):
        qth.lowest_states(qth.xxz(6))


def test_it_warns_if_it_cannot_confirm_or_separate_levels(monkeypatch):
    with monkeypatch.context() as patch, pytest.warns(qth.AccuracyWarning, match="not confirmed"):
        patch.setattr(search.Search, "_cool", cooled_without_a_start)
        patch.setattr(search, "_MOST_ROUNDS", 1)
        qth.lowest_states(frustrated_ladder(4, 2))
    monkeypatch.setattr(levels, "SPARE", 1)
    with pytest.warns(qth.AccuracyWarning, match="wholly wrong"):
        qth.lowest_states(qth.hubbard(8, t=np.resize([0.02, 1], 7)), eps=1e-12)


def test_running_out_of_memory_keeps_the_values_so_far():
    lowest, times = qth.lowest_states(qth.ising(12, hx=0.1)), np.arange(0, 8, 0.25)
    with silenced(), pytest.raises(qth.OutOfMemory, match="this error's `partial`") as caught:
        lowest.measure(qth.Driven(qth.xxz(12), qth.Local("Sz"), times), max_memory=1e6)
    reached = caught.value.partial.dropna("time")
    assert 1 < len(reached) < len(times)
    with silenced():
        close(reached, lowest.measure(qth.Driven(qth.xxz(12), qth.Local("Sz"), reached.time)), 1e-9)


def cooled_without_a_start(self):
    """Stands for a purification whose energy lies below every level that is found."""
    self._bounds, self._earlier = np.full((2, 1, 1), -100.0)


def test_a_checkpoint_goes_on_to_the_same_digits_and_to_more_states(tmp_path, monkeypatch):
    def interrupted(self, level, below):
        if level.sweeps:
            raise KeyboardInterrupt
        return improved(self, level, below)

    H, path, improved = qth.xxz(8), tmp_path / "run.nc", levels.Levels.improved
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(levels.Levels, "improved", interrupted)
        qth.lowest_states(H, checkpoint=path)
    assert qth.lowest_states(H, checkpoint=path).energies.equals(qth.lowest_states(H).energies)
    close(qth.lowest_states(H, 5, checkpoint=path).energies, spectrum(H)[:5], 1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qth.lowest_states(qth.xxz(inf)), "finite"),
        (lambda: qth.lowest_states(qth.xxz(4), 7, fixed={"Sz": 0}), "the 6 states"),
        (lambda: qth.lowest_states(qth.xxz(4), dt=0.1), "takes no dt"),
        (lambda: qth.lowest_states(qth.xxz(4), start=[0, 1]), "or 4 integers"),
        (lambda: qth.lowest_states(qth.xxz(4), start=[0, [1], 0, 1]), "or 4 integers"),
        (lambda: qth.lowest_states(qth.xxz(4), start=np.array(0)), "or 4 integers"),
        (lambda: qth.lowest_states(qth.xxz(4), start=[0, 1, 2, 0]), "state 2 on site 2"),
        (lambda: qth.lowest_states(qth.xxz(4), 2, start=[0, 1, 1, 0]), "as many starts"),
        (lambda: qth.lowest_states(qth.xxz(4), 2, start=[[0] * 4] * 2), "starts that differ"),
        (lambda: qth.lowest_states(qth.xxz(4), start=[0] * 4, fixed={"Sz": 0}), "no part"),
        (
            lambda: qth.lowest_states(qth.xxz(4), start=qtn.MPS_product_state([[0, 0]] * 4)),
            "norm 0",
        ),
        (lambda: qth.purify(qth.xxz(4), inf), "lowest_states"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_boson_cutoff_that_binds_warns():
    with pytest.warns(qth.AccuracyWarning, match="boson cutoff binds"):
        qth.lowest_states(qth.bose_hubbard(4, J=1, mu=0.5, n_max=2))
    assert qth.lowest_states(qth.bose_hubbard(4, J=0.05, mu=0.5, n_max=3)).energies[0] < -2
