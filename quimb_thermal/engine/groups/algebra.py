"""The operators of one site, as multiplets: the local states of a purification, and of an MPO.

A symmetry acts on them by conjugation. There are three kinds of basis:

========== ========================================================================================
"spin"     spherical tensors ``Σ (-1)^(j₂-m₂) ⟨j₁ m₁; j₂ -m₂|k q⟩ |m₁⟩⟨m₂|``, for SU(2)
"flip"     ``|m⟩⟨m′| ± |-m⟩⟨-m′|`` on spins, in which π rotations about x, y and z are diagonal
"plain"    ``|m⟩⟨m′|``, for charges that are diagonal on the site
========== ========================================================================================
"""

from collections.abc import Iterator, Sequence
from functools import cache, cached_property, reduce
from itertools import product
from math import isqrt, prod, sqrt

import numpy as np

from ...models.sites import Site
from .clebsch import clebsch, coupling

# An operator multiplies a purification from the left or from the right, or it acts on a pure state.
LEFT, RIGHT, PURE = range(3)
# The sites that share one tensor. Only an infinite system has more than one.
MergedSites = tuple[Site, ...]
_NOISE = 1e-14


def _denoised(array: np.ndarray) -> np.ndarray:
    return np.where(np.abs(array) < _NOISE, 0, array)


class Basis:
    """Orthonormal ``states[index, local state]``, from some ``multiplets[projection, state]``.

    A multiplet is a run of indices, in ascending order of `projections`, for which the `lowest`
    index stands. Each index also serves as a slot (see `labels`), which changes a sector's 2j by
    that projection. It has the charges of its `leading` local state.
    """

    def __init__(self, multiplets: Sequence[np.ndarray]) -> None:
        sizes, self.states = list(map(len, multiplets)), _denoised(np.vstack(multiplets))
        self.spins = np.repeat(sizes, sizes) - 1
        self.lowest = np.repeat(np.cumsum(sizes) - sizes, sizes)
        self.projections = 2 * (np.arange(len(self.states)) - self.lowest) - self.spins
        self.leading = np.abs(self.states).argmax(axis=1)


class Algebra(Basis):
    """A basis of a site's operators, whose local states are (physical, ancilla).

    The abelian charge of an index is ``grades[index] @ x``, where the charges x are yet to be found
    from H. Each x[k] counts modulo ``orders[k]``, and an order of 0 means a U(1). The `kets` are
    the site's own states, and `raising` is its total S⁺. Both are padded to the dimension `d`.
    """

    def __init__(self, sites: MergedSites, kind: str, d: int) -> None:
        spare = 0, d - prod(site.d for site in sites)
        kets = [(origin, np.pad(ket, [(0, 0), spare])) for origin, ket in _kets(sites, kind)]
        flips = kind == "flip" and any(site.kind == "spin" for site in sites)
        multiplets, grades = zip(*(_flipped(sites, d) if flips else _spherical(kets)), strict=True)
        super().__init__(multiplets)
        self.grades = np.repeat(grades, list(map(len, multiplets)), axis=0)
        self.orders = (2, 2) if flips else (1,) + (0,) * kets[-1][0]
        self.d, self.kets = d, Basis([ket for _, ket in kets])
        self.raising = np.pad(_raising(*sites), spare)

    @cached_property
    def operators(self) -> np.ndarray:
        """The basis in which an MPO is expanded: `states`, normalised to ``Tr(O†O) = d``.

        A Householder reflection mixes the scalars so that the first operator is the identity.
        """
        d = isqrt(len(self.states))
        normal = _denoised(self.states @ np.eye(self.d).ravel() / sqrt(d))
        normal[0] -= 1
        mirror = 2 * np.outer(normal, normal) / max(float(normal @ normal), _NOISE)
        return _denoised(sqrt(d) * (self.states - mirror @ self.states))

    @cached_property
    def products(self) -> list[np.ndarray]:
        """``[side][operator, new, old]``: the reduced elements of multiplying a state.

        The sides are `LEFT`, `RIGHT` and `PURE`. Only `lowest` indices are filled.
        """
        n, d = len(self.states), self.d
        states, operators = self.states.reshape(n, d, d), self.operators.reshape(n, 1, d, d)
        wholes = operators @ states, states @ operators
        pure = self._reduced(self.kets.states @ operators[:, 0].swapaxes(1, 2), self.kets)
        return [*(self._reduced(whole.reshape(n, n, -1), self) for whole in wholes), pure]

    def _reduced(self, images: np.ndarray, space: Basis) -> np.ndarray:
        """Return the reduced elements ``[operator, new, old]`` of the Wigner-Eckart theorem.

        ``images[operator, old]`` is that operator applied to the state `old` of the `space`.
        """
        elements, s, m = images @ space.states.T, space.spins, space.projections
        k, old, new = where = np.nonzero(_denoised(elements))
        factors = clebsch(s[old], m[old], self.spins[k], self.projections[k], s[new]) / (s[new] + 1)
        reduced, places = np.zeros(elements.shape), (self.lowest[k], *space.lowest[[new, old]])
        np.add.at(reduced, places, elements[where] * factors)
        return _denoised(reduced)


algebra_of = cache(Algebra)


def _raising(*sites: Site) -> np.ndarray:
    """Return the total S⁺ of some sites, which is zero on one with no spin."""
    each = (site.operators.get("S+", np.zeros((site.d, site.d))) for site in sites)
    return reduce(lambda a, b: np.kron(a, np.eye(len(b))) + np.kron(np.eye(len(a)), b), each)


def _coupled(left: np.ndarray, right: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the multiplets in the product of two."""
    a, s = len(left) - 1, len(right) - 1
    totals = np.add.outer(range(-a, a + 1, 2), range(-s, s + 1, 2)).ravel()
    for b in range(abs(a - s), a + s + 1, 2):
        rows = coupling(a, s, b).ravel() * (totals == np.arange(-b, b + 1, 2)[:, None])
        yield rows @ np.kron(left, right)


def _kets(sites: MergedSites, kind: str) -> list[tuple[int, np.ndarray]]:
    """Return the multiplets of the sites' Hilbert space, each as (origin, states).

    Multiplets have the same origin if they were coupled from the same ones of the single sites.
    """
    *rest, site = sites
    joined = _raising(site).diagonal(1) * (kind == "spin")
    runs = np.split(np.eye(site.d), 1 + np.flatnonzero(joined == 0))
    own = list(enumerate(run[::-1] for run in runs))  # a site lists the highest projection first
    if not rest:
        return own
    pairs = product(_kets(tuple(rest), kind), own)
    return [(a * len(own) + b, ket) for (a, x), (b, y) in pairs for ket in _coupled(x, y)]


def _spherical(kets: list[tuple[int, np.ndarray]]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Couple each multiplet with the dual of each. A grade counts the change of each origin."""
    unit = np.eye(kets[-1][0] + 1, dtype=int)
    for (a, ket), (b, other) in product(kets, repeat=2):
        bra = other[::-1] * (-1) ** np.arange(len(other))[:, None]
        for multiplet in _coupled(ket, bra):
            yield multiplet, unit[a] - unit[b]


def _flipped(sites: MergedSites, d: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the operators of the kind "flip", with their grades under rotations about z and x."""
    dims = [site.d for site in sites]
    axes = [i for i, site in enumerate(sites) if site.kind == "spin"]
    flipped = np.flip(np.arange(prod(dims)).reshape(dims), tuple(axes)).ravel().tolist()
    lowered = np.indices(dims)[axes].sum(axis=0).ravel()
    for a, b, odd in np.ndindex(len(flipped), len(flipped), 2):
        state = np.zeros((d, d))
        state[a, b] = 1
        state[flipped[a], flipped[b]] += (-1) ** odd
        if (a, b) <= (flipped[a], flipped[b]) and state.any():
            grade = np.array([(lowered[a] - lowered[b]) % 2, odd])
            yield state.reshape(1, -1) / np.linalg.norm(state), grade
