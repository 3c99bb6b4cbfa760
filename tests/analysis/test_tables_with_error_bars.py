"""Curves with error bars, the ladder of bonds, and going on from a checkpoint."""

from math import inf

import numpy as np
import pytest
import xarray as xr
from helpers import close, random_hamiltonian

import quimb_thermal as qth
from quimb_thermal.figures import lab
from quimb_thermal.support import bars

TUBE = qth.xxz(qth.Lattice("triangular", (3, 3), cyclic=(False, True)))
BETAS = np.array([2, 0, 0.1, 1])


def functions(H, betas, fixed=None):
    names = ["log_z", "energy", "heat_capacity"]
    table = qth.exact.thermodynamics(H, betas, fixed=fixed, quantities=names)
    return {name: table[name].values for name in names}


def assert_bounded(table, exact, tol=inf):
    """The bars promise to hold for 95% of the values."""
    errors = np.concatenate([np.ravel(abs(table[name] - values)) for name, values in exact.items()])
    bars = np.concatenate([np.ravel(table[f"{name}_err"]) for name in exact])
    assert np.mean(errors <= bars) >= 0.95 and max(errors.max(), bars.max()) <= tol


@pytest.mark.parametrize(
    ("H", "fixed", "tol"),
    [
        (qth.xxz(7, 0.5, hz=0.3), None, 1e-6),
        (random_hamiltonian(4, 3, 0), None, 1e-4),
        (qth.hubbard(4, U=4), {"n": 3}, 1e-4),
    ],
)
@pytest.mark.slow
def test_every_function_and_observable_has_a_true_bar(H, fixed, tol, tmp_path):
    seen = {"zz": qth.Correlator("Sz", "Sz"), "r": qth.Response("Sz", "Sz", [0.5])}
    qth.save(qth.thermodynamics(H, BETAS, observables=seen, fixed=fixed, tol=tol), tmp_path / "t")
    table, exact = qth.load(tmp_path / "t"), functions(H, BETAS, fixed)
    for key, observable in seen.items():
        exact[key] = np.array([qth.exact.measure(H, b, observable, fixed=fixed) for b in BETAS])
    assert_bounded(table, exact, tol)
    assert table.converged and table.free_energy[1] == -inf and "susceptibility_err" in table


def test_bars_stay_near_the_error_where_two_rungs_of_tdvp_agree_by_chance():
    H, betas = qth.xxz(qth.Lattice("chain", 8, cyclic=True)), np.array([0.5, 2])
    table = qth.thermodynamics(H, betas, tol=3e-6)
    for name, exact in functions(H, betas).items():
        assert (abs(table[name] - exact) < 2 * table[f"{name}_err"]).all()


def test_two_thresholds_in_one_gap_of_the_schmidt_weights():
    """Both first rungs keep 4 states at β = 0.45. The reference is Bogoliubov's spectrum."""
    levels = [0.125, -0.759, -0.754, 0.026, 0.276, -0.52, 0.46, -0.972, -1.025, -1.051, -0.418, -1]
    op, betas, beside = qth.op, np.array([0.135, 0.45, 0.54]), np.eye(12, k=1)
    bonds = sum(op("cdag", i) * (0.3 * op("cdag", i + 1) - op("c", i + 1)) for i in range(11))
    terms = bonds + bonds.H + sum(level * op("n", i) for i, level in enumerate(levels))
    table = qth.thermodynamics(qth.Hamiltonian([qth.Site("fermion")] * 12, terms), betas, tol=0.02)
    modes = np.linalg.svd(np.diag(levels) - 0.7 * beside - 1.3 * beside.T, compute_uv=False)
    x = np.outer(betas, modes) / 2
    assert (
        abs(table.heat_capacity - ((x / np.cosh(x)) ** 2).sum(1)) <= table.heat_capacity_err
    ).all()


@pytest.mark.filterwarnings("ignore:.*correlation length")
def test_a_mean_between_two_phases_is_met_until_their_domains_are_too_long():
    """A domain wall costs 4, so ξ ≈ exp(4β) / 2, and μ must be right to 1 / ξ."""
    z = [qth.op("Sz", i) for i in range(3)]
    H = qth.Hamiltonian([qth.Site("spin")], -4 * z[0] * z[1] - 2 * z[0] * z[2], infinite=True)
    run = {"mean": {"Sz": -0.05}, "quantities": ["energy", "moment"], "tol": 1e-3}
    table = qth.thermodynamics(H, [4], **run)
    assert_bounded(table, {"moment": -0.05, "energy": -1.5 + 4 * np.exp(-16)}, 1e-3)
    with pytest.raises(ValueError, match=r"two phases coexist.*higher temperature"):
        qth.purify(H, 20, mean=run["mean"])


@pytest.mark.slow
def test_an_infinite_gas_at_a_mean_density():
    """Half filling needs no chemical potential beyond the one in H."""
    H, betas = qth.spinless_fermions(inf, mu=0.3), np.linspace(0.05, 1.5, 8)
    modes = 2 * np.cos(np.pi * (np.arange(200) + 0.5) / 200)
    energy = (modes / (1 + np.exp(np.outer(betas, modes)))).mean(axis=1) - 0.15
    table = qth.thermodynamics(H, betas, mean={"n": 0.5}, tol=1e-5)
    assert_bounded(table, {"energy": energy, "chemical_potential": -0.3}, 1e-5)
    answer = qth.estimate(H, 1.5, {"E": qth.Energy()}, mean={"n": 0.5}, tol=1e-5)
    assert_bounded(answer, {"E": energy[-1]}, 1e-5)


def test_a_fine_grid_is_interpolated_within_its_bars():
    H, betas = qth.xxz(8), 1 / np.linspace(0.3, 4, 60)
    assert_bounded(qth.thermodynamics(H, betas, tol=1e-5), functions(H, betas), 1e-5)


def test_extrapolation_beats_the_best_rung():
    """The bonds differ: with equal ones a cap cuts among ties, and rounding decides which stay."""
    lattice, betas = qth.Lattice("triangular", (3, 3), cyclic=(False, True)), np.array([1.0, 2.0])
    H = qth.xxz(lattice, j=np.random.default_rng(0).uniform(0.8, 1.2, len(lattice.bonds)))
    with pytest.warns(qth.AccuracyWarning, match="max_bond=90 binds"):
        table = qth.thermodynamics(H, betas, tol=1e-9, max_bond=90)
    assert_bounded(table, exact := functions(H, betas))
    rungs = abs(table.energy_rungs - exact["energy"]).dropna("bond_rung")
    assert (abs(table.energy - exact["energy"]) < rungs[0] / 2).all()
    for values in (rungs, table.rungs_discarded_weight, -table.rungs_max_bond):
        assert (values.dropna("bond_rung").diff("bond_rung") > 0).all()
    assert not table.converged


def test_bonds_far_too_small_are_called_so():
    with pytest.warns(qth.AccuracyWarning, match="not yet in the asymptotic regime"):
        answer = qth.estimate(TUBE, 6, {"E": qth.Energy()}, tol=1e-4, max_bond=12)
    assert_bounded(answer, {"E": functions(TUBE, np.array([6]))["energy"][0]})
    assert not answer.asymptotic


def test_a_huge_free_energy_does_not_stop_the_other_values():
    with pytest.warns(qth.AccuracyWarning, match="double precision"):
        table = qth.thermodynamics(qth.xxz(6), [1e-9, 2], tol=1e-6)
    assert table.energy_err.max() <= 1e-6 and table.free_energy_err[1] <= 1e-6


def test_a_time_alone_gives_bars_and_no_warning():
    table = qth.thermodynamics(H := qth.xxz(6), BETAS, max_time=1e-6)
    assert_bounded(table, functions(H, BETAS))
    assert "converged" not in table.attrs


def test_results_with_different_ladders_can_be_joined():
    answers = [qth.estimate(TUBE, beta, {"rung": qth.Energy()}, tol=0.02) for beta in (1, 3)]
    assert xr.concat(answers, "beta", join="exact").rung_rungs.shape == (2, 8)


@pytest.mark.parametrize("H", [qth.xxz(6), qth.xxz(qth.Lattice("chain", 5, cyclic=True))])
@pytest.mark.parametrize("call", [qth.estimate, qth.thermodynamics])
@pytest.mark.slow
def test_a_checkpoint_goes_on_and_serves_a_lower_tol(H, call, tmp_path):
    def run(stop=inf, tol=1e-5, **more):
        def on_step(*_):
            steps.append(1)
            if len(steps) > stop:
                raise KeyboardInterrupt

        steps, seen = [], {"r": qth.Response("Sz", "Sz", [0.5])}
        beta, more = (2, more | {"seed": 0}) if call is qth.estimate else ([1, 2], more)
        return call(H, beta, observables=seen, tol=tol, on_step=on_step, **more), len(steps)

    (whole, steps), path = run(), tmp_path / "run.nc"
    with pytest.raises(KeyboardInterrupt):
        run(steps - 2, checkpoint=path)
    resumed, rest = run(checkpoint=path)
    close(resumed.r, whole.r, 1e-12)
    assert resumed.work > 0.999 * whole.work
    assert rest < steps / 2 and run(checkpoint=path)[1] == 0
    assert run(tol=1e-7, checkpoint=path)[0].r_err.max() <= 1e-7
    with pytest.raises(ValueError, match="another run"):
        run(checkpoint=path, mean={"Sz": 0.1})


def test_a_resumed_ladder_takes_the_same_rungs_and_a_higher_cap(tmp_path):
    def run(stop=inf, **more):
        def on_step(*_):
            steps.append(1)
            if len(steps) == stop:
                raise KeyboardInterrupt

        steps, H, seen = [], qth.xxz(8, hz=0.2), {"E": qth.Energy()}
        return qth.estimate(H, 3, seen, tol=1e-8, seed=1, on_step=on_step, **more), len(steps)

    whole, steps = run()
    for stop in (6, 16, steps - 3):
        with pytest.raises(KeyboardInterrupt):
            run(stop, checkpoint=tmp_path / f"{stop}.nc")
        resumed, rest = run(checkpoint=tmp_path / f"{stop}.nc")
        assert resumed.E == whole.E and resumed.cost == whole.cost and stop + rest <= steps + 1
    with pytest.warns(qth.AccuracyWarning, match="max_bond=20 binds"):
        run(max_bond=20, checkpoint=tmp_path / "capped.nc")
    close(run(max_bond=256, checkpoint=tmp_path / "capped.nc")[0].E, whole.E, 1e-8)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"tol": 1e-3, "eps": 1e-8}, "Leave out eps"),
        ({"max_time": 1, "dt": 0.1}, "Leave out dt"),
        ({"tol": 1e-3, "observables": {"bond_rung": qth.Energy()}}, "clashes"),
        ({"tol": 0}, "positive"),
        ({"tol": 1e-3, "max_bond": 2}, "no smaller bond"),
        ({"tol": 1e-3, "observables": {"energy_err": qth.Energy()}}, "clashes"),
        ({"tol": 1e-3, "observables": {"chemical_potential_err": qth.Energy()}}, "clashes"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qth.thermodynamics(qth.xxz(4), [1], **keywords)


@pytest.mark.parametrize(
    "call",
    [
        lambda: qth.thermodynamics(qth.xxz(6), [1], tol=1e-8, progbar=True),
        lambda: qth.lowest_states(qth.xxz(6), progbar=True),
    ],
)
@pytest.mark.slow
def test_a_bar_is_told_the_time_that_remains(call, monkeypatch):
    told = []
    monkeypatch.setattr(bars._Bar, "expect", lambda _, seconds: told.append(seconds))
    call()
    assert 0 < told[0] < inf


def test_the_figures_forecast_follows_the_pace_so_far(monkeypatch):
    monkeypatch.setattr(lab, "monotonic", lambda: 20.0)
    clock = lab._Clock({"a": 10, "b": 30, "c": 50}, ["a", "b", "c"], 2)
    assert clock.left({"a": 0.0, "b": 0.0}, ["a"]) == (60 - 20 + 100) / 2
