"""The operators of one site, as multiplets: the local states of a purification, and of an MPO.

A symmetry acts on them by conjugation. There are three kinds of basis:

========== ========================================================================================
"spin"     spherical tensors ``Σ (-1)^(j₂-m₂) ⟨j₁ m₁; j₂ -m₂|k q⟩ |m₁⟩⟨m₂|``, for SU(2)
"flip"     ``|m⟩⟨m′| ± |-m⟩⟨-m′|`` on spins, in which π rotations about x, y and z are diagonal
"plain"    ``|m⟩⟨m′|``, for charges that are diagonal on the site
========== ========================================================================================
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from itertools import product
from math import isqrt, prod, sqrt

import numpy as np

from ...models.sites import Site
from .clebsch import clebsch

_NOISE = 1e-14


@dataclass(frozen=True, eq=False)
class Algebra:
    """An orthonormal basis ``states[index, (physical, ancilla)]`` of a site's operators.

    A multiplet is a run of indices, in ascending order of `projections`. Each index also serves as
    a slot (see `labels`), which changes a sector's 2j by that projection. Its abelian charge is
    ``grades[index] @ x``, where the charges x are yet to be found from H. Each x[k] counts modulo
    ``orders[k]``, and an order of 0 means a U(1).
    """

    states: np.ndarray
    spins: np.ndarray
    projections: np.ndarray
    grades: np.ndarray
    orders: tuple[int, ...]
    multiplets: Sequence[np.ndarray] = ()  # of the site's own states, as `_multiplets` gives them

    @cached_property
    def lowest(self) -> np.ndarray:
        """The first index of each index's multiplet, which stands for that multiplet."""
        return np.arange(len(self.spins)) - (self.projections + self.spins) // 2

    @cached_property
    def operators(self) -> np.ndarray:
        """The basis in which an MPO is expanded: `states`, normalised to ``Tr(O†O) = d``.

        A Householder reflection mixes the scalars so that the first operator is the identity.
        """
        d = isqrt(len(self.states))
        normal = self.states @ np.eye(isqrt(self.states.shape[1])).ravel() / sqrt(d)
        normal[np.abs(normal) < _NOISE] = 0
        normal[0] -= 1
        mirror = 2 * np.outer(normal, normal) / max(float(normal @ normal), _NOISE)
        operators = sqrt(d) * (self.states - mirror @ self.states)
        return np.where(np.abs(operators) < _NOISE, 0, operators)

    @cached_property
    def products(self) -> np.ndarray:
        """``[side, operator, new, old]``: the reduced elements of multiplying a state.

        Side 0 is from the left, and side 1 from the right. Only `lowest` indices are filled.
        """
        n, d = len(self.states), isqrt(self.states.shape[1])
        states, operators = self.states.reshape(n, d, d), self.operators.reshape(n, 1, d, d)
        wholes = operators @ states, states @ operators
        return np.array([self._reduced(whole.reshape(n, n, -1), self) for whole in wholes])

    @cached_property
    def kets(self) -> "Algebra":
        """The site's own states, as multiplets."""
        states, d = np.vstack([each[::-1] for each in self.multiplets]), isqrt(self.states.shape[1])
        spins = np.concatenate([[len(each) - 1] * len(each) for each in self.multiplets])
        projections = np.concatenate(
            [range(1 - len(each), len(each), 2) for each in self.multiplets]
        )
        return Algebra(
            np.pad(states, [(0, 0), (0, d - len(states))]), spins, projections, spins, ()
        )

    @cached_property
    def on_kets(self) -> np.ndarray:
        """``[operator, new, old]``: as `products`, for the `kets`."""
        d = self.kets.states.shape[1]
        return self._reduced(
            self.kets.states @ self.operators.reshape(-1, d, d).swapaxes(1, 2), self.kets
        )

    def _reduced(self, images: np.ndarray, space: "Algebra") -> np.ndarray:
        """Return the reduced elements ``[operator, new, old]`` of the Wigner-Eckart theorem.

        ``images[operator, old]`` is that operator applied to the state `old` of the `space`.
        """
        elements, s, m = images @ space.states.T, space.spins, space.projections
        k, old, new = where = np.nonzero(np.abs(elements) > _NOISE)
        factors = clebsch(s[old], m[old], self.spins[k], self.projections[k], s[new]) / (s[new] + 1)
        reduced, places = np.zeros(elements.shape), (self.lowest[k], *space.lowest[[new, old]])
        np.add.at(reduced, places, elements[where] * factors)
        return np.where(np.abs(reduced) < _NOISE, 0, reduced)


# The sites that share one tensor. Only an infinite system has more than one.
MergedSites = tuple[Site, ...]


def raising(*sites: Site) -> np.ndarray:
    """Return the total S⁺ of some sites, which is zero on one with no spin."""
    each = (site.operators.get("S+", np.zeros((site.d, site.d))) for site in sites)
    return reduce(lambda a, b: np.kron(a, np.eye(len(b))) + np.kron(np.eye(len(a)), b), each)


def _multiplets(sites: MergedSites, kind: str) -> list[tuple[int, np.ndarray]]:
    """Return the multiplets of the sites' Hilbert space, each as (origin, states).

    The states are ``[projection, physical state]``, with the highest projection first. Multiplets
    have the same origin if they were coupled from the same multiplets of the single sites.
    """
    *rest, site = sites
    joined = raising(site).diagonal(1) * (kind == "spin")
    on_site = list(enumerate(np.split(np.eye(site.d), 1 + np.flatnonzero(joined == 0))))
    if not rest:
        return on_site
    coupled = []
    for (a, left), (b, right) in product(_multiplets(tuple(rest), kind), on_site):
        j1, j2 = len(left) - 1, len(right) - 1
        m1, m2 = np.ix_(np.arange(j1, -j1 - 1, -2), np.arange(j2, -j2 - 1, -2))
        for j in range(abs(j1 - j2), j1 + j2 + 1, 2):
            each = [
                (clebsch(j1, m1, j2, m2, j) * (m1 + m2 == m)).ravel() for m in range(j, -j - 1, -2)
            ]
            coupled.append((a * len(on_site) + b, each @ np.kron(left, right)))
    return coupled


@cache
def algebra_of(sites: MergedSites, kind: str, padded: int) -> Algebra:
    """Return the basis of one `kind` for sites that share a tensor of dimension `padded`."""
    rows, dims, multiplets = [], [site.d for site in sites], _multiplets(sites, kind)
    if kind == "flip" and any(site.kind == "spin" for site in sites):
        orders: tuple[int, ...] = 2, 2  # the rotations about z and x
        axes = [i for i, site in enumerate(sites) if site.kind == "spin"]
        flipped = np.flip(np.arange(prod(dims)).reshape(dims), tuple(axes)).ravel().tolist()
        lowered = np.indices(dims)[axes].sum(axis=0).ravel()
        for a, b, odd in np.ndindex(len(flipped), len(flipped), 2):
            state = np.zeros((padded, padded))
            state[a, b] = 1
            state[flipped[a], flipped[b]] += (-1) ** odd
            if (a, b) <= (flipped[a], flipped[b]) and state.any():
                grade = np.array([(lowered[a] - lowered[b]) % 2, odd])
                rows.append((state / np.linalg.norm(state), 0, 0, grade))
    else:
        orders, unit = (1,) + (0,) * multiplets[-1][0], np.eye(multiplets[-1][0] + 1, dtype=int)
        for (a, upper), (b, lower) in product(multiplets, repeat=2):
            j1, j2 = len(upper) - 1, len(lower) - 1
            m1, m2 = np.ix_(np.arange(j1, -j1 - 1, -2), np.arange(j2, -j2 - 1, -2))
            for k in range(abs(j1 - j2), j1 + j2 + 1, 2):
                elements = (-1) ** ((j2 - m2) // 2) * clebsch(j1, m1, j2, -m2, k)
                for q in range(-k, k + 1, 2):
                    state = upper.T @ (elements * (m1 - m2 == q)) @ lower
                    state[np.abs(state) < _NOISE] = 0
                    rows.append((np.pad(state, (0, padded - len(state))), k, q, unit[a] - unit[b]))
    states, spins, projections, grades = map(np.array, zip(*rows, strict=True))
    return Algebra(
        states.reshape(len(states), -1),
        spins,
        projections,
        grades,
        orders,
        [m for _, m in multiplets],
    )
