"""The engine's two contractions on the energy of a chain."""

from functools import partial
from timeit import repeat

import numpy as np

import quimb_thermal as qth
from quimb_thermal.engine import FiniteMps, Mpo
from quimb_thermal.engine.operators.environment import across_mpo, edge
from quimb_thermal.engine.operators.mpo import SparseMpo
from quimb_thermal.evolution.integrators import cooler, infinite_temperature
from quimb_thermal.evolution.settings import PURIFICATION
from quimb_thermal.models.terms import terms_of
from quimb_thermal.support.machine import one_blas_thread

L = 64
TERMS = terms_of(qth.xxz(L))


def sampled(D: int) -> FiniteMps:
    """Return a complex pure state without charges, as a METTS is."""
    sizes, rng = [min(D, 2 ** min(b, L - b)) for b in range(L + 1)], np.random.default_rng(0)
    arrays = [rng.normal(size=(sizes[i], 2, 1, sizes[i + 1], 2)) @ [1, 1j] for i in range(L)]
    return FiniteMps.from_arrays(arrays, np.zeros((L, 2), int))[0]


def purified(D: int) -> FiniteMps:
    """Return a purification in charge blocks."""
    settings = PURIFICATION.updated(max_bond=D, progbar=False).suited(TERMS, imag=True)
    return cooler(infinite_temperature(TERMS), TERMS, settings).advance(4.0).state


def by_environments(operator: SparseMpo, state: FiniteMps) -> complex:
    """Contract site by site, with an operator that is already in blocks."""
    sites = state.sites()
    start = edge(sites[0].inner, operator.channels[0], operator.dtype)
    return across_mpo(start, operator, sites).data[0]


if __name__ == "__main__":
    mpo = Mpo.from_arrays(TERMS.mpo())
    print("state         D  overlap, ms  environment, ms")
    for make in (sampled, purified):
        for state in map(make, (5, 10, 20, 50)):
            operator = SparseMpo.of(mpo, state.tensors.local, state.tensors.data.dtype)
            ways = partial(state.sandwich, mpo, state), partial(by_environments, operator, state)
            with one_blas_thread():
                first, second = (1e3 * min(repeat(way, number=1, repeat=9)) for way in ways)
            print(f"{make.__name__:10} {state.bond_sizes().max():4} {first:12.2f} {second:16.2f}")
