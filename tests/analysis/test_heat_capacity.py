"""The heat capacity where truncation spoils the variance of H."""

import numpy as np
import pytest
from helpers import close, random_hamiltonian

import quimb_thermal as qth

BETAS = np.array([4.0, 12.0, 24.0])
capped = pytest.mark.filterwarnings(
    "ignore:max_bond", "ignore:The entropy is negative", "ignore:.*this state resolves"
)


def test_a_cap_makes_no_false_peak_and_the_negative_entropy_is_named():
    H = qth.xxz(qth.Lattice("triangular", (4, 3), cyclic=(False, True)), 0.5)
    with pytest.warns(qth.AccuracyWarning, match="max_bond=100 binds.*entropy is negative"):
        table = qth.thermodynamics(H, [10, 20, 40], max_bond=100)
    # β² Var(H) is 2.60, 2.54 and 4.89.
    assert (abs(table.heat_capacity - [1.4125, 0.0369, 1e-5]) < [0.4, 0.1, 0.05]).all()


def dense_heat_capacity(H, betas, **ensemble):
    def energy(beta):
        return float(qth.exact.measure(H, beta, qth.Energy(), **ensemble))

    return np.array(
        [beta**2 * (energy(beta - 1e-3) - energy(beta + 1e-3)) / 2e-3 for beta in betas]
    )


CHAIN = qth.xxz(8, 0.8, j=[1, 0.7] * 3 + [1])


@capped
@pytest.mark.parametrize(
    ("H", "keywords", "ensemble"),
    [
        (CHAIN, {"max_bond": 10}, {}),
        (CHAIN, {"max_bond": 10, "dt": 0.1}, {}),
        (CHAIN, {"max_bond": 10, "dt": 0.5, "backend": "numpy"}, {}),
        (CHAIN, {"max_bond": 10, "integrator": "tdvp"}, {}),
        (CHAIN, {"max_bond": 14}, {"fixed": {"Sz": 0}}),
        (CHAIN, {"eps": 1e-5}, {}),
        (qth.ising(9, hx=0.8), {"max_bond": 4}, {}),  # its susceptibility needs a Kubo integral
        (random_hamiltonian(5, 3, 1), {"max_bond": 24, "operator": qth.op("I", 0)}, {}),
    ],
)
@pytest.mark.slow
def test_every_route_follows_the_dense_curve(H, keywords, ensemble):
    table = qth.thermodynamics(H, BETAS, **keywords, **ensemble)
    right = dense_heat_capacity(H, BETAS, **ensemble)
    close(table.heat_capacity, right, 0.1 * right.max())


@capped
@pytest.mark.parametrize(
    ("H", "mean", "max_bond"),
    [
        (qth.spinless_fermions(8, V=1), {"n": 3}, 12),
        (qth.spinless_fermions(10, V=-1), {"n": 1}, 8),  # so dilute that it is cooled again
        (qth.xxz(np.inf, j=[1, 0.5]), None, 12),
    ],
)
@pytest.mark.slow
def test_a_mean_and_an_infinite_chain_follow_the_uncapped_curve(H, mean, max_bond):
    right, table = (qth.thermodynamics(H, [3, 12], mean=mean, max_bond=D) for D in (None, max_bond))
    close(table.heat_capacity, right.heat_capacity, 0.1 * right.heat_capacity.values.max())


@capped
@pytest.mark.parametrize("integrator", ["tebd", "tdvp"])
def test_a_checkpoint_keeps_the_energies_of_the_slope(integrator, tmp_path):
    def stop(time, *_):
        if time > 10.5:
            raise KeyboardInterrupt

    run = {"max_bond": 10, "integrator": integrator}
    whole = qth.thermodynamics(CHAIN, BETAS, **run)
    with pytest.raises(KeyboardInterrupt):
        qth.thermodynamics(CHAIN, BETAS, **run, checkpoint=tmp_path / "run", on_step=stop)
    resumed = qth.thermodynamics(CHAIN, BETAS, **run, checkpoint=tmp_path / "run")
    close(resumed.heat_capacity, whole.heat_capacity, 1e-9)


def test_a_negative_entropy_warns_without_a_cap_too():
    with pytest.warns(qth.AccuracyWarning, match="entropy is negative.*Lower eps"):
        table = qth.thermodynamics(CHAIN, [40], eps=1e-4)
    assert table.entropy < 0
