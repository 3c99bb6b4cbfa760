"""`compare` sets purifications against METTS at equal cost."""

import numpy as np
import pytest
from helpers import close, random_hamiltonian

import quimb_thermal as qth


@pytest.mark.slow
def test_cost_model_and_its_fit():
    assert qth.CostModel()(2) == 8 + 4 * 7.6 + 2 * 17.6
    sizes = np.array([2, 5, 10, 40])
    fitted = qth.CostModel.fit(sizes, 3e-9 * qth.CostModel(11, 70)(sizes))
    close([fitted.a, fitted.b], [11, 70], 1e-8)
    assert np.isfinite(qth.CostModel.time_steps([1, 4])).all()


@pytest.mark.slow
def test_the_equal_cost_procedure():
    H, observable = qth.xxz(8, delta=0), qth.Correlator("S-", "S+")
    exact = qth.exact.xx_correlator(8, 2)
    both = qth.compare(
        H, 2, observable, eps_p=[1e-8, 1e-10], eps_m=[1e-3, 1e-8], sets=6, seed=3, reference=exact
    )
    assert (both.samples == both.cost_p // both.cost_m).all() and (both.sets >= 6).all()
    state = qth.purify(H, 2, eps=1e-10, order=4)
    one = both.sel(eps_p=1e-10, eps_m=1e-8)
    assert (one.cost_p, one.bond_p) == (state.cost, state.bond_sizes().max())
    close(one.error_p, abs(state.measure(observable) - exact), 1e-15)

    run = qth.metts(H, 2, {"x": observable}, samples=2000, seed=4, eps=1e-8, order=4)
    expected = run.x_err * np.sqrt(2000 / one.samples)
    assert float((one.error_m**2).sum() / (expected**2).sum()) == pytest.approx(1, abs=0.6)
    rms_p, rms_m = (np.sqrt((error**2).mean("site")) for error in (both.error_p, both.error_m))
    assert (rms_p < 1e-2 * rms_m.min("eps_m")).all()
    assert (rms_m.sel(eps_m=both.best_eps_m) == rms_m.min("eps_m")).all()


def test_any_model_and_observable_with_a_quasi_exact_reference():
    H, response = random_hamiltonian(4, 2, 0), qth.Response("Sx", "S+", [0.5, 1], sites=[0, 2])
    both = qth.compare(H, 1, response, eps_p=1e-8, eps_m=1e-6, sets=2, seed=0)
    close(both.reference, qth.exact.measure(H, 1, response), 1e-5)
    assert both.error_m.dims == ("eps_p", "eps_m", "time", "site")
    assert both.cost_p > 2 * qth.purify(H, 1, eps=1e-8, order=4).cost


def test_at_infinite_temperature_only_real_time_has_a_cost():
    H, settings = qth.xxz(4), {"eps_p": 1e-10, "eps_m": 1e-6, "sets": 1, "seed": 0}
    for static in (qth.Energy(), qth.Response("Sz", "Sz", [0])):
        with pytest.raises(ValueError, match="no cost to compare"):
            qth.compare(H, 0, static, **settings)
    assert qth.compare(H, 0, qth.Response("Sz", "Sz", [0, 1]), **settings).cost_p > 0


def test_the_verdict_does_not_depend_on_the_unit_of_energy():
    def run(unit):
        H, keywords = qth.xxz(4, j=unit, hz=0.3 * unit), {"sets": 2, "seed": 0, "workers": 1}
        r = qth.compare(H, 2 / unit, qth.Energy(), eps_p=1e-6, eps_m=[1e-2, 1e-6], **keywords)
        parts = r.error_p / unit, r.error_m / unit, r.cost_p * unit, r.samples, r.best_eps_m
        return np.concatenate(parts, axis=None)

    for unit in (1e-30, 1e30):
        close(run(unit), run(1.0), 1e-9)
