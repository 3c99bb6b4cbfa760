"""The operators of one site, as multiplets: the local states of a purification, and of an MPO.

A symmetry acts on them by conjugation. There are three kinds of basis:

========== ========================================================================================
"spin"     spherical tensors ``Σ (-1)^(j₂-m₂) ⟨j₁ m₁; j₂ -m₂|k q⟩ |m₁⟩⟨m₂|``, for SU(2)
"flip"     ``|m⟩⟨m′| ± |-m⟩⟨-m′|`` on spins, in which π rotations about x, y and z are diagonal
"plain"    ``|m⟩⟨m′|``, for charges that are diagonal on the site
========== ========================================================================================
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from math import isqrt, sqrt

import numpy as np

from ...models.sites import Site
from .clebsch import clebsch

_NOISE = 1e-14


@dataclass(frozen=True, eq=False)
class Algebra:
    """Orthonormal ``states[index, (physical, ancilla)]``, each multiplet in ascending order.

    An index is also a slot, whose change of spin is the state's projection. Its charge is
    ``grades[index] @ x``, for unknowns x with ``orders * x = 0``.
    """

    states: np.ndarray
    spins: np.ndarray
    projections: np.ndarray
    grades: np.ndarray
    orders: tuple[int, ...]

    @cached_property
    def lowest(self) -> np.ndarray:
        """The first index of each index's multiplet, which stands for that multiplet."""
        return np.arange(len(self.spins)) - (self.projections + self.spins) // 2

    @cached_property
    def operators(self) -> np.ndarray:
        """The same multiplets with an rms size of 1, mixed so that the identity comes first."""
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
        reduced, s, m = np.zeros((2, n, n, n)), self.spins, self.projections
        for side, whole in enumerate((operators @ states, states @ operators)):
            elements = whole.reshape(n, n, -1) @ self.states.T
            k, old, new = where = np.nonzero(np.abs(elements) > _NOISE)
            values = elements[where] * clebsch(s[old], m[old], s[k], m[k], s[new]) / (s[new] + 1)
            np.add.at(reduced[side], tuple(self.lowest[[k, new, old]]), values)
        return np.where(np.abs(reduced) < _NOISE, 0, reduced)


def raising(site: Site) -> np.ndarray:
    """Return S⁺, which is zero on a site with no spin."""
    return site.operators.get("S+", np.zeros((site.d, site.d)))


def multiplets(site: Site, kind: str) -> list[np.ndarray]:
    """Return the physical states of each multiplet, the highest projection first."""
    joined = raising(site).diagonal(1) * (kind == "spin")
    return np.split(np.arange(site.d), 1 + np.flatnonzero(joined == 0))


@cache
def algebra_of(site: Site, kind: str, padded: int) -> Algebra:
    """Return the multiplets of one kind, on a site that is `padded` to so many states."""
    rows, d = [], site.d
    if kind == "flip" and site.kind == "spin":
        orders: tuple[int, ...] = 2, 2  # the rotations about z and x
        for (a, b), odd in product(np.ndindex(d, d), (0, 1)):
            state = np.zeros((padded, padded))
            state[a, b] = 1
            state[d - 1 - a, d - 1 - b] += (-1) ** odd
            if (a, b) <= (d - 1 - a, d - 1 - b) and state.any():
                rows.append((state / np.linalg.norm(state), 0, 0, np.array([(a - b) % 2, odd])))
    else:
        own = multiplets(site, kind)
        orders, unit = (1,) + (0,) * (len(own) - 1), np.eye(len(own), dtype=int)
        for (a, upper), (b, lower) in product(enumerate(own), repeat=2):
            j1, j2 = len(upper) - 1, len(lower) - 1
            m1, m2 = np.ix_(np.arange(j1, -j1 - 1, -2), np.arange(j2, -j2 - 1, -2))
            for k in range(abs(j1 - j2), j1 + j2 + 1, 2):
                elements = (-1) ** ((j2 - m2) // 2) * clebsch(j1, m1, j2, -m2, k)
                for q in range(-k, k + 1, 2):
                    state = np.zeros((padded, padded))
                    state[np.ix_(upper, lower)] = elements * (m1 - m2 == q)
                    rows.append((state, k, q, unit[a] - unit[b]))
    states, spins, projections, grades = map(np.array, zip(*rows, strict=True))
    return Algebra(states.reshape(d * d, -1), spins, projections, grades, orders)
