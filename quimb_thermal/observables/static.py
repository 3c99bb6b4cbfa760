"""Equal-time expectation values of an engine state."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ..engine.chain import Chain
from ..engine.mpo import Mpo
from ..engine.tdvp.environments import expectation
from ..models.fingerprints import digest
from ..models.sites import Sites, simplest
from ..models.terms import Terms
from ..support import checks
from .descriptions import Correlator, Energy, Local, Product
from .labels import operator_mpo, origins_of


def on_every_site(sites: Sites, xs: np.ndarray, factors: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the operators with which `Chain.profile` gives ``xs[i] Π factors`` for every i."""
    site = int(xs.any(axis=(1, 2)).argmax())
    return sites.string(xs[site], site) @ factors, xs @ factors, factors


@dataclass(frozen=True, eq=False)
class _Expectation:
    mpo: Mpo

    @property
    def fingerprint(self) -> str:
        return digest(*self.mpo)

    def __call__(self, state: Chain) -> np.ndarray:
        return np.asarray(expectation(self.mpo, state))


@dataclass(frozen=True, eq=False)
class _Profile:
    """The mean of some profiles, each moved by its shift."""

    operators: list[tuple[np.ndarray, ...]]
    shifts: list[int]

    @property
    def fingerprint(self) -> str:
        return digest(np.array(self.operators), np.array(self.shifts))

    def __call__(self, state: Chain) -> np.ndarray:
        L = state.L
        total, count = np.zeros(L, complex), np.zeros(L)
        for operators, shift in zip(self.operators, self.shifts, strict=True):
            inside = np.arange(max(0, -shift), min(L, L - shift))
            total[inside] += state.profile(state, *operators)[inside + shift]
            count[inside] += 1
        return total / count


Static = _Expectation | _Profile


def static(observable: Any, terms: Terms) -> Static:
    """Turn a checked observable into a function of the state."""
    sites = terms.sites
    match observable:
        case Energy():
            return _Expectation(Mpo.from_arrays(terms.mpo()))
        case Local():
            xs = sites.matrices(observable.op)
            return _Profile([on_every_site(sites, xs, sites.identities)], [0])
        case Correlator():
            xs, origins = sites.matrices(observable.x), origins_of(observable, terms.L)
            ys = (sites.factors(sites.matrix(observable.y, i), i) for i in origins)
            centre = checks.origin(observable.origin, terms.L)
            operators = [on_every_site(sites, xs, y) for y in ys]
            return _Profile(operators, [origin - centre for origin in origins])
        case Product():
            strings = (sites.factors(sites.matrix(op, i), i) for i, op in observable.operators)
            return _Expectation(Mpo.product(simplest(reduce(np.matmul, strings, sites.identities))))
    return _Expectation(Mpo.from_arrays(operator_mpo(observable, terms)))
