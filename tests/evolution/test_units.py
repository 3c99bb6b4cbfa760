"""No result depends on the unit of energy."""

from functools import cache
from math import inf

import numpy as np
import pytest
from helpers import close, exchange

import quimb_thermal as qth
from quimb_thermal import Site, op

RING = qth.Lattice("chain", 4, cyclic=True)
UNITS = [1e-30, 1.38e-22, 1e-13, 1e13, 1e30]
MODELS = {
    "gates": lambda J: qth.xxz(5, j=J, hz=0.3 * J),
    "tdvp": lambda J: qth.xxz(RING, j=J, hz=0.3 * J),
    "kubo": lambda J: qth.ising(RING, j=J, hx=0.7 * J),
    "infinite": lambda J: qth.xxz(inf, j=J, hz=0.3 * J),
    "fields": lambda J: qth.ising(inf, j=J, hx=0.7 * J),
    "constant": lambda J: qth.Hamiltonian([Site("spin")] * 3, J * op("I", 0)),
}


@cache
def results(model, J):
    H, bond = MODELS[model](J), J * exchange(0, 1)
    state, values = qth.purify(H, 1 / J), {}
    values["cooled"] = [state.log_z, state.measure(qth.Energy()) / J, state.measure(bond) / J]
    values["response"] = state.measure(qth.Response("S-", "S+", [0.5 / J], sites=[1])).values
    table = qth.thermodynamics(H, np.linspace(0.1, 1, 20) / J, observables={"bond": bond})
    values["table"] = [table.entropy, table.heat_capacity, table.susceptibility * J, table.bond / J]
    answer = qth.estimate(H, 1 / J, {"E": qth.Energy(), "bond": bond}, tol=1e-4 * J, seed=0)
    values["estimate"] = [answer[key] / J for key in ("E", "E_err", "bond", "bond_err")]
    return values


@pytest.mark.parametrize("J", [1e-30, 1e30])
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.slow
def test_every_route_gives_the_same_in_any_unit(model, J):
    for name, values in results(model, J).items():
        np.testing.assert_allclose(values, results(model, 1.0)[name], 0, 1e-7, err_msg=name)


@pytest.mark.parametrize("J", UNITS)
def test_a_field_is_kept_beside_couplings_in_any_unit(J):
    close(qth.purify(MODELS["tdvp"](J), 2 / J).measure(qth.Energy()) / J, -1.553858, 1e-5)
    close(qth.thermodynamics(MODELS["infinite"](J), [2 / J]).heat_capacity, 0.34138, 1e-5)
