"""Two-site gates on multiplets, as three sparse matrices on the pairs of slots.

A gate commutes with the symmetry, so it is simplest where its two sites are coupled to a spin K::

    a ──┬── t ──┬── b     F      a ──┬── b
        s₁      s₂       ───►        K           θ gains Fᵀ (G - 1) F θ
                                   ┌─┴─┐
                                   s₁  s₂

F is Racah's recoupling, and depends on the spin of a. G mixes only the multiplets of one K. Adding
the change Fᵀ (G - 1) F θ to θ keeps the rounding of F from adding up over many short steps.
"""

from functools import cache, cached_property
from itertools import product

import numpy as np

from .algebra import Algebra
from .clebsch import clebsch, racah

# A gate's elements below this share of its largest are rounding.
_NOISE = 1e-15


class Pairs:
    """The `multiplets` of two sites with one `algebra`: the lowest index on each site, and K."""

    def __init__(self, algebra: Algebra) -> None:
        s, lowest = algebra.spins.tolist(), np.unique(algebra.lowest).tolist()
        couplings = (
            (a, b, range(abs(s[a] - s[b]), s[a] + s[b] + 1, 2)) for a, b in product(lowest, lowest)
        )
        self.algebra = algebra
        self.multiplets = np.array([(a, b, k) for a, b, spins in couplings for k in spins])
        # The first coupled slot of each multiplet. It has one for each change of spin.
        self._firsts = np.r_[0, np.cumsum(self.multiplets[:, 2] + 1)]

    @cached_property
    def _recoupling(self) -> np.ndarray:
        """``[element]``: F's row and column, then s₁, s₂, K, and the change of 2j on each site."""
        (first, second, k), s = self.multiplets.T, self.algebra.spins
        i = np.arange(s.max() + 1)
        c, x, y = np.nonzero((i[:, None] <= s[first, None, None]) & (i <= s[second, None, None]))
        first, second, k = first[c], second[c], k[c]
        left, right = 2 * x - s[first], 2 * y - s[second]
        places = self._firsts[c] + (left + right + k) // 2, (first + x) * len(s) + second + y
        elements = np.column_stack([*places, s[first], s[second], k, left, right])
        return elements[abs(left + right) <= k]

    @cached_property
    def _highest(self) -> np.ndarray:
        """The highest state of each multiplet, as a matrix from the ancillas to the sites."""
        rows, columns, first, second, k, left, right = self._recoupling.T
        c, states = np.searchsorted(self._firsts, rows, "right") - 1, self.algebra.states
        weights, d = np.zeros((len(self.multiplets), len(states) ** 2)), self.algebra.d
        top = left + right == k
        weights[c[top], columns[top]] = clebsch(first, left, second, right, k)[top]
        whole = states.T @ weights.reshape(-1, d * d, d * d) @ states
        return whole.reshape(-1, d, d, d, d).swapaxes(2, 3).reshape(-1, d * d, d * d)

    @cache  # noqa: B019, as there is one for each algebra, and those are kept
    def factors(self, top: int) -> np.ndarray:
        """Return the elements of F as ``[reflected, 2j, element]``, for 2j below `top`.

        j is the spin on the bond behind the sweep: that of a, or of b if the sweep is reflected.
        """
        kinds, kind = np.unique(self._recoupling[:, 2:], axis=0, return_inverse=True)
        (first, second, k, left, right), j = kinds.T, np.arange(top)[:, None]
        a = np.array(np.broadcast_arrays(j, j - left - right))
        return np.ascontiguousarray(
            racah(a, first, a + left, second, a + left + right, k)[..., kind.ravel()]
        )

    def _reduced(self, gate: np.ndarray, both_legs: bool) -> np.ndarray:
        """Return G - 1 between the multiplets of two sites."""
        moved = gate @ self._highest
        moved = moved @ gate.conj().T if both_legs else moved
        return (
            self._highest.reshape(len(moved), -1)
            @ (moved - self._highest).reshape(len(moved), -1).T
        )

    def gates(self, matrices: np.ndarray, both_legs: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the elements of G - 1 for each gate, and the sparsity pattern of F, G - 1 and Fᵀ.

        The pattern lists where each row of the three begins, and then each element's column and its
        place among the values. All gates share it, so it is read off a random sum of them.
        """
        weights = np.random.default_rng(0).uniform(1, 2, len(matrices))
        generic = np.tensordot(weights / np.abs(matrices).max(axis=(1, 2)), matrices, 1)
        sizes = np.abs(self._reduced(generic, both_legs)) + np.eye(len(self.multiplets))
        new, old = np.nonzero(sizes > _NOISE * sizes.max())
        values = np.array([self._reduced(gate, both_legs)[new, old] for gate in matrices])
        element, change = np.nonzero(
            np.arange(2 * self.algebra.spins.max() + 1) <= self.multiplets[new, 2:]
        )
        coupled, plain = self._recoupling.T[:2]
        n, places = self._firsts[-1], np.arange(len(plain))
        rows = np.r_[coupled, n + self._firsts[new[element]] + change, 2 * n + plain]
        nonzero = np.c_[
            np.r_[plain, self._firsts[old[element]] + change, coupled],
            np.r_[places, element, places],
        ]
        starts = 3 * n + 1 + 2 * np.r_[0, np.bincount(rows, minlength=3 * n).cumsum()]
        return values, np.r_[starts, nonzero[np.argsort(rows, kind="stable")].ravel()]


pairs_of = cache(Pairs)
