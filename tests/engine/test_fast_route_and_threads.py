"""The fastest route is right, and threads change no digit. Times are for the benchmarks."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import close, random_hamiltonian, xx_modes
from processes import finish

import quimb_thermal as qth
from quimb_thermal.analysis.tabulation import Tabulator
from quimb_thermal.engine.mps import b_form
from quimb_thermal.engine.operators import environment
from quimb_thermal.evolution import settings
from quimb_thermal.evolution.defaults import Defaults
from quimb_thermal.support.bars import time_left

pytestmark = pytest.mark.filterwarnings("ignore:max_bond")
PAIR = qth.Correlator("S-", "S+")


@pytest.mark.parametrize("imag", [True, False])
def test_the_optimised_step_is_of_fourth_order(monkeypatch, imag):
    H, errors = random_hamiltonian(5, 2, 4), []
    seen = PAIR if imag else qth.Response("S-", "S+", [3.0])
    for steps in (4, 8, 16):
        defaults = Defaults(1e-30, 1.001 * 3 / steps * qth.models.terms.terms_of(H).scale)
        monkeypatch.setitem(settings.PURIFICATION.routes, "fast", (defaults, defaults))
        beta = 6 if imag else 0
        errors.append(
            abs(qth.purify(H, beta).measure(seen) - qth.exact.measure(H, beta, seen)).max()
        )
    close(-np.diff(np.log2(errors)), 4, 0.3)


@pytest.mark.parametrize(
    ("H", "beta"),
    [(qth.xxz(10), 8), (qth.xxz(6, spin=1), 3), (qth.ising(10, hx=0.5), 12)],
    ids=repr,
)
def test_defaults_are_as_accurate_as_the_papers_procedure(H, beta):
    exact = qth.exact.measure(H, beta, PAIR)
    fast, paper = (
        abs(qth.purify(H, beta, **kw).measure(PAIR) - exact).max() for kw in ({}, {"order": 4})
    )
    assert fast < max(2 * paper, 3e-6)


def test_giving_a_step_or_an_order_selects_the_papers_procedure():
    H, response = qth.xxz(6), qth.Response("Sz", "Sz", [1])
    for chosen in ({"dt": 0.125}, {"order": 4}):
        state = qth.purify(H, 2, **chosen)
        assert (state.attrs["eps"], state.attrs["dt"]) == (1e-12, 0.125)
        assert state.measure(response).scheme == "A"
    state = qth.purify(H, 2)
    assert state.attrs["dt"] > 3 * 0.125 and state.measure(response).scheme == "B"
    assert state.measure(qth.Response("Sz", "Sz", [1], sites=[2])).scheme == "C"


def test_a_large_state_takes_all_gates_at_once_and_resumes(tmp_path, monkeypatch):
    def recording(*args):
        threads.add(threading.current_thread().name)
        return gate_pair(*args)

    H, threads, gate_pair = qth.xxz(20, delta=0), set(), b_form.gate_pair
    monkeypatch.setattr(b_form, "gate_pair", recording)
    one = qth.purify(H, 12, eps=1e-13, workers=1)
    assert len(threads) == 1
    close(one.measure(PAIR), qth.exact.xx_correlator(20, 12), 1e-6)
    close(one.log_z, np.logaddexp(0, -12 * xx_modes(20)[0]).sum(), 20 * 1e-6)
    two = finish(
        lambda **hook: qth.purify(H, 12, eps=1e-13, workers=2, checkpoint=tmp_path / "c", **hook), 4
    )
    assert len(threads) > 1 and two.measure(PAIR).identical(one.measure(PAIR))
    response = qth.Response("S-", "S+", [0.3, 1], eps=1e-11)
    values = one.measure(response, workers=1)
    close(values, qth.exact.xx_correlator(20, 12, [0.3, 1]), 2e-5)
    assert values.identical(one.measure(response, workers=3))

    threads.clear()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(one.cool, 12.5).result()
    assert len(threads) == 1


def test_threads_change_no_digit_of_tdvp(monkeypatch):
    def recording(*args):
        threads.add(threading.current_thread().name)
        return contract(*args)

    H = qth.xxz(qth.Lattice("square", (3, 4), cyclic=(False, True)))
    threads, contract = set(), environment.run
    monkeypatch.setattr(environment, "run", recording)
    one = qth.purify(H, 1.2, eps=1e-9, max_bond=500, workers=1)
    assert len(threads) == 1
    three = qth.purify(H, 1.2, eps=1e-9, max_bond=500, workers=3)
    assert 1 < len(threads) <= 3
    assert one.log_z == three.log_z and one.measure(PAIR).identical(three.measure(PAIR))


@pytest.mark.parametrize(
    "H", [qth.xxz(8, hz=0.4), qth.ising(6, hx=0.4), qth.xxz(6, j=-1, hz=0.05)], ids=repr
)
@pytest.mark.slow
def test_a_fine_grid_is_interpolated_and_right(H, monkeypatch):
    def counted(*args):
        rows.append(1)
        return row(*args)

    rows, row, betas = [], Tabulator._row, np.r_[0, 1e-5, 1 / np.linspace(3, 0.1, 300)]
    monkeypatch.setattr(Tabulator, "_row", counted)
    table = qth.thermodynamics(H, betas, per_site=True).isel(beta=slice(1, None, 25))
    assert len(rows) < 150
    tight = qth.thermodynamics(H, table.beta.values, per_site=True, eps=0, dt=0.05)
    close(
        table.drop_vars("free_energy").to_array(), tight.drop_vars("free_energy").to_array(), 1e-5
    )


def test_compare_sends_its_purifications_to_the_executor():
    def call(**keywords):
        return qth.compare(qth.xxz(6), 1, PAIR, eps_p=1e-8, eps_m=1e-5, sets=1, seed=0, **keywords)

    threads = set()
    with ThreadPoolExecutor(1, "theirs") as pool:
        both = call(executor=pool, on_step=lambda *_: threads.add(threading.current_thread().name))
    assert threads == {"theirs_0"} and both.identical(call())


def test_the_time_left_allows_for_growing_bonds():
    history = [(t, t**3) for t in np.linspace(0, 4, 9)]
    assert time_left(history, 8) == pytest.approx(8**3 - 4**3)
    assert time_left(history[:2], 8) is None
