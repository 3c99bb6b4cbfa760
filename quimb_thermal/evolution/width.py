"""Forecast the bond of a cooling, to refuse too wide a system and to warn of a bad order of sites.

While τ is below 1 / scale, the terms ``Σ σₖ Aₖ ⊗ Bₖ`` across a bond act nearly independently::

    exp(-τH) ≈ … Πₖ (1 - τ σₖ Aₖ ⊗ Bₖ) …

So each set of them gives one Schmidt state, whose weight is the product of their (τσₖ)².
"""

from collections import Counter, defaultdict
from functools import cache, lru_cache
from itertools import combinations
from math import ceil, log, prod
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..models.bonds import BondTerms
from ..models.expressions import Expression, Factor
from ..models.general import MpoTerms
from ..models.mpos import couplings
from ..models.terms import Terms, channels_of, unrolled
from ..support.errors import warn
from ..support.limits import LIMITS, check_limit
from .settings import Settings

# Bonds below the first number are cheap in any order. The forecast is rough, so another order must
# beat it by the second: by more than two Heisenberg spins on the cut would.
_CHEAP, _GAIN = 1000, 20
# The search follows a coupling whose square is at least this share of the largest at its sites.
_STRONG = 0.01
# What rounding leaves of the squares of terms that cancel.
_CANCELLED = 1e-12
_SHOWN = 100  # sites of an order


def _heavy_sets(amplitudes: np.ndarray, kinds: Any, eps: float) -> float:
    """Count the sets of couplings that weigh more than `eps`. Each coupling has some `kinds`."""
    sets = np.zeros(round(-log(max(eps, 1e-28))) + 1)  # by -ln of their weight
    sets[0] = 1
    costs = np.ceil(-2 * np.log(np.tanh(amplitudes))).astype(int).clip(1)
    for cost, count in np.broadcast(costs, kinds):
        sets[cost:] += count * sets[:-cost]
    return float(sets.sum())


def expected_bond(terms: Terms, tau: float, eps: float) -> float:
    """Count the sets of couplings whose weight exceeds `eps`, after cooling by `tau`."""
    n = terms.infinite.blocks
    periods = ceil(terms.L / n)
    finite, tau = unrolled(terms, periods), min(tau, 1 / terms.scale)
    sizes = couplings(finite.mpo(), finite.sites.dims.tolist(), (periods - 1) * n + 1)
    return _heavy_sets(tau * sizes[tau * sizes > 0], 1, eps)


def check_width(terms: Terms, beta: float, settings: Settings) -> None:
    """Refuse to cool an infinite system to `beta`, with no cap, if its bonds would be absurd."""
    if not (terms.infinite and beta) or isinstance(terms, BondTerms) or settings.max_bond:
        return
    if channels_of(terms) > log(LIMITS["states on a bond"], 2):  # or there are too few sets
        bond = expected_bond(terms, beta / 2, settings.suited(terms, imag=True).eps)
        given = f"Cooling {terms.description} to beta={beta:g}, by a rough forecast,"
        remedy = "Give max_bond=, use thermodynamics with max_time=, or take a narrower system."
        check_limit("states on a bond", bond, given, remedy)


class _Graph:
    """The summed squares of the couplings between each two sites, and each site's operators.

    A site with couplings across a cut takes part in a Schmidt state with one of its operators, or
    with none.
    """

    def __init__(self, expression: Expression, terms: Terms, pure: bool) -> None:
        @cache
        def parts(factor: Factor) -> tuple[np.ndarray, float]:
            """Return the traceless part, which alone couples, as a vector; and the rms size."""
            matrix = terms.sites.each[factor.site].matrix(factor.operator)
            matrix = matrix / np.sqrt(d := len(matrix))
            return (matrix - np.trace(matrix) * np.eye(d) / d).ravel(), float(
                np.linalg.norm(matrix)
            )

        # Terms that differ only on two sites are added before they are squared, as they may cancel.
        alike, squares = defaultdict(list), Counter[Any]()
        operators: dict[int, set[Factor]] = defaultdict(set)
        for monomial, coefficient in expression.terms.items():
            for a, b in combinations(monomial, 2):
                others = tuple(factor for factor in monomial if factor not in (a, b))
                alike[a.site, b.site, others].append((a, b, coefficient))
        for (i, j, others), found in alike.items():
            *sides, weights = zip(*found, strict=True)
            left, right = (np.array([parts(factor)[0] for factor in side]) for side in sides)
            overlaps = (left.conj() @ left.T) * (right.conj() @ right.T)
            square = abs(np.vdot(weights, overlaps @ weights))
            if i != j and square > _CANCELLED * np.abs(weights) ** 2 @ overlaps.diagonal().real:
                squares[i, j] += square * prod(parts(factor)[1] ** 2 for factor in others)
                operators[i].update(sides[0])
                operators[j].update(sides[1])
        self.ends = np.reshape(list(squares), (-1, 2)).astype(int)
        self.squares, self.L = np.array(list(squares.values())), terms.L
        most = terms.sites.dims ** (1 if pure else 2) - 1
        self.kinds = np.minimum([len(operators[i]) for i in range(terms.L)], most)

    def bond(self, order: np.ndarray, tau: float, eps: float) -> float:
        """Forecast the bond at the cut that most couplings cross, with the sites in this order."""
        places = np.argsort(order)
        first, last = np.sort(places[self.ends], axis=1).T
        opened, closed = (np.bincount(k, np.sqrt(self.squares), self.L) for k in (first, last))
        cut = (opened - closed).cumsum().argmax()
        across, sets = (first <= cut) & (cut < last), []
        for side in (order[first[across]], order[last[across]]):
            squares = np.bincount(side, self.squares[across], self.L)
            kinds = self.kinds[squares > 0]
            sets.append(_heavy_sets(tau * np.sqrt(squares[squares > 0] / kinds), kinds, eps))
        return min(sets)

    def narrow_order(self) -> np.ndarray:
        """Return an order in which strongly coupled sites are close."""
        largest = np.zeros(self.L)
        np.maximum.at(largest, self.ends, self.squares[:, None])
        i, j = self.ends[self.squares >= _STRONG * largest[self.ends].min(axis=1)].T
        links = coo_array((np.ones(len(i)), (i, j)), (self.L, self.L))
        return reverse_cuthill_mckee((links + links.T).tocsr(), True)[::-1]


# `compare` cools the same terms once for each threshold.
_graph = lru_cache(maxsize=1)(_Graph)


def warn_of_order(terms: Terms, beta: float, settings: Settings, pure: bool = False) -> None:
    """Warn if a cooling to `beta` would be far cheaper with the sites in another order."""
    sources = terms.sources if isinstance(terms, MpoTerms) else ()
    if len(sources) != 1 or not beta or channels_of(terms) < np.log2(_CHEAP):
        return
    assert isinstance(sources[0], Expression)
    graph, sites = _graph(sources[0], terms, pure), np.arange(terms.L)
    cooling = min(beta / 2, 1 / terms.scale), settings.suited(terms, imag=True).eps
    if (bond := graph.bond(sites, *cooling)) < _CHEAP:
        return
    order = graph.narrow_order()
    shown = ", ".join([*map(str, order[:_SHOWN]), *"…" * (terms.L > _SHOWN)])
    remedies = [(order, f"Number them so that the present sites follow each other as {shown}")]
    if (lattice := terms.lattice) and len(lattice.shape) == 2:
        swapped = f"shape={lattice.shape[::-1]}, cyclic={lattice.cyclic[::-1]}"
        swapped += (
            "" if isinstance(lattice.kind, str) else ", and the cell's vectors and shifts swapped"
        )
        by_rows = sites.reshape(*lattice.shape, -1).swapaxes(0, 1).ravel()
        remedies.insert(0, (by_rows, f"Make Ly the short side of the lattice: {swapped}"))
    for order, remedy in remedies:
        if _GAIN * (better := graph.bond(order, *cooling)) < bond:
            return warn(
                f"In this order of the sites uncapped bonds grow to about {bond:.0f} states. In "
                f"another they would be about {bond / better:.0f} times smaller. {remedy}.",
                topic="order",
            )
