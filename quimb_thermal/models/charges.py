"""Find conserved abelian charges from the non-zero pattern of the terms.

A charge gives each local state an integer, which may differ between sites. Every
integer combination of conserved charges is conserved, so one generic combination stands for all
of them. Should two sectors ever share its value they merge, which costs time and not accuracy.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain, count, pairwise
from math import gcd, prod

import numpy as np

# The charge of a state that only pads a site. It exceeds any sum of the charges of true states.
ABSENT = 2**54
# Charges in irrational ratios are reals in [0, 1], and count as equal within this tolerance.
_ROUNDING = 1e-12
Form = dict[int, int]  # a linear form Σ c x in unknown charges x, as {number of x: c}


def components(matrix: np.ndarray, charges: np.ndarray) -> dict[int, np.ndarray]:
    """Split an operator by the charge that it adds, given the charge of each state."""
    added = charges[:, None] - charges
    return {int(q): np.where(added == q, matrix, 0) for q in np.unique(added[matrix != 0])}


def channel_charges(
    elements: Iterable[Iterable[np.ndarray]],
    widths: Iterable[int],
    charges: np.ndarray,
    crossed: Callable[..., np.ndarray],
) -> list[np.ndarray] | None:
    """Return the charge that each channel of each bond has taken away, or None if one has several.

    A channel is one value of an MPO's bond index. Each argument has an entry for each site: the
    tensor's `np.nonzero`, the number of channels to its right, and the charges of its states.
    ``crossed(channel, old, new)`` is the charge of a channel after it has changed a state.
    """
    taken = [np.zeros(1, dtype := np.result_type(charges, np.int64))]
    for (left, right, new, old), width, charge in zip(elements, widths, charges, strict=True):
        reached = crossed(taken[-1][left], charge[old], charge[new])
        taken.append(np.zeros(width, dtype))
        taken[-1][right] = reached
        if (np.abs(taken[-1][right] - reached) > _ROUNDING).any():
            return None
    return taken


def mpo_conserves(mpo: Sequence[np.ndarray], charges: np.ndarray) -> bool:
    """Tell whether each channel of a compressed MPO adds one charge, and the whole adds none."""
    widths = (array.shape[1] for array in mpo)
    taken = channel_charges(map(np.nonzero, mpo), widths, charges, lambda q, a, b: q + a - b)
    return taken is not None and bool(np.abs(taken[-1]).max() <= _ROUNDING)


class Conserved:
    """The abelian group of the charges that an MPO conserves, by elimination over the integers.

    The unknowns are the charges of the local states. `sites` lists each tensor's non-zero elements
    as (left channel, right channel, `Form` of the charge added). All paths to a channel must add
    the same charge, and a path through the whole MPO none: each such equation is solved in turn.

    An unknown x with ``orders[x] = n`` obeys nx = 0, so n = 1 pins it to zero. Afterwards, `orders`
    lists the unknowns that are left: each generates a Zₙ, or a U(1) if n is 0.
    """

    def __init__(
        self, sites: Iterable[Iterable[tuple[int, int, Form]]], orders: Mapping[int, int]
    ) -> None:
        self.orders, self._solved = dict(orders), dict[int, Form]()
        self._fresh = count(max(orders) + 1)
        added: dict[int, Form] = {0: {}}
        for elements, following in pairwise(chain(sites, [None])):
            before, added = added, {0: {}} if following is None else {}
            for left, right, form in elements or ():
                parts = (before.get(left, {}), 1), (form, 1)
                if right in added:
                    self._require_zero(self._reduced(*parts, (added[right], -1)))
                else:
                    added[right] = self._reduced(*parts)
        self._forms = {x: self._reduced(({x: 1}, 1)) for x in orders}
        self.orders = {x: n for x, n in self.orders.items() if n != 1}

    def _reduced(self, *parts: tuple[Form, int]) -> Form:
        """Return a sum of forms with weights, in the unknowns that are still free."""
        result: Form = {}
        pending = [(x, c * weight) for form, weight in parts for x, c in form.items()]
        while pending:
            x, c = pending.pop()
            if x in self._solved:
                pending += [(y, c * e) for y, e in self._solved[x].items()]
            else:
                result[x] = result.get(x, 0) + c
        least = {x: c % n if (n := self.orders[x]) else c for x, c in result.items()}
        return {x: c for x, c in least.items() if c}

    def _require_zero(self, form: Form) -> None:
        """Impose ``form = 0``: change unknowns, as in Euclid's algorithm, until it has one."""
        waiting = [form]
        while waiting:
            form = self._reduced((waiting.pop(), 1))
            while form:
                x = min(form, key=lambda y: (abs(form[y]), self.orders[y] > 0, -y))
                if len(form) == 1 and abs(form[x]) > 1:
                    self.orders[x] = gcd(self.orders[x], form[x])
                    break
                waiting.append({x: self.orders.pop(x)})
                self._solved[x] = {y: -(c // form[x]) for y, c in form.items() if y != x}
                if abs(form[x]) > 1:
                    self.orders[new := next(self._fresh)] = 0
                    self._solved[x][new] = 1
                form = self._reduced((form, 1))

    def generators(self, order: int) -> list[int]:
        """List the unknowns that are left with this order."""
        return [x for x, n in self.orders.items() if n == order]

    @property
    def size(self) -> tuple[int, int]:
        """The number of U(1)s, and the order of the discrete group."""
        return len(self.generators(0)), prod(filter(None, self.orders.values()))

    def values(self, weights: Mapping[int, int]) -> dict[int, int]:
        """Return the value of each original unknown, given those of the generators (else 0)."""
        return {
            x: sum(c * weights.get(y, 0) for y, c in form.items())
            for x, form in self._forms.items()
        }


def conserved_by(mpo: Sequence[np.ndarray], dims: Sequence[int]) -> Conserved:
    """Find the diagonal charges of a compressed MPO, with the unknowns ``site * d + state``.

    If the MPO has more sites than `dims`, those sites repeat, and so do their charges.
    """
    d = max(dims)

    def elements(site: int) -> Iterator[tuple[int, int, Form]]:
        listed, first = np.array(np.nonzero(mpo[site])), site % len(dims) * d
        listed[2:, listed[2] == listed[3]] = 0
        for left, right, new, old in np.unique(listed, axis=1).T.tolist():
            yield left, right, {first + new: 1, first + old: -1} if new != old else {}

    orders = {i * d + k: int(not k) for i, size in enumerate(dims) for k in range(size)}
    return Conserved(map(elements, range(len(mpo))), orders)


def conserved_on_bonds(
    pairs: np.ndarray, grades: np.ndarray, d: int, orders: Mapping[int, int]
) -> Conserved:
    """Find the charges that repeat after two sites, and that the term of each bond conserves.

    ``pairs[a, b]`` says whether some term has the operator a on an even site and b on an odd one.
    Operator a adds ``grades[a] @ x``, for the unknowns x of its site. Those of an even site are
    numbered from 0, and those of an odd one from `d`.
    """
    grades = np.pad(grades, [(0, 0), (0, d - grades.shape[1])])
    added = np.hstack([grades[operators] for operators in np.nonzero(pairs)]).tolist()
    forms = ({x: c for x, c in enumerate(row) if c} for row in sorted(set(map(tuple, added))))
    return Conserved([[(0, 0, form) for form in forms]], orders)


def chain_charges(patterns: np.ndarray, d: int) -> tuple[np.ndarray, int]:
    """Return ``charge[site parity, state]`` of a chain, and how many U(1)s it stands for.

    The `patterns` are those of the even and the odd bonds. The integers are part of the file
    format: the checkpoint of an infinite `Response` lists its states in the order of their charges.
    `conserved_on_bonds` finds the same U(1)s in another basis, and so cannot take its place.
    """
    unit = np.eye(2 * d, dtype=np.int64)
    equations = [unit[[0, d]]]  # only differences matter, so state 0 has charge 0
    for pattern, (left, right) in zip(patterns, ((0, d), (d, 0)), strict=True):
        a, b, c, e = np.nonzero(pattern.reshape(d, d, d, d))
        equations.append(unit[left + a] + unit[right + b] - unit[left + c] - unit[right + e])
    vectors = _null_vectors(np.array(sorted(set(map(tuple, np.concatenate(equations))))))
    total = np.zeros(2 * d, np.int64)
    for k, vector in enumerate(vectors):
        total += pow(1_000_003, k, 2**36 - 5) * vector
    return total.reshape(2, d), len(vectors)


def _null_vectors(equations: np.ndarray) -> list[np.ndarray]:
    """Return integer vectors that span the solutions, by exact elimination."""
    basis = list(np.eye(equations.shape[1], dtype=np.int64))
    for equation in equations:
        values = [int(equation @ vector) for vector in basis]
        pivot = next((k for k, value in enumerate(values) if value), None)
        if pivot is not None:
            vector, value = basis.pop(pivot), values.pop(pivot)
            basis = [value * other - v * vector for other, v in zip(basis, values, strict=True)]
            basis = [other // np.gcd.reduce(other) for other in basis]
    return basis


def generic_charges(group: Conserved, dims: Sequence[int]) -> np.ndarray:
    """Return ``charge[site, state]``: a generic integer combination of the U(1)s of a group."""
    values = group.values({x: pow(1_000_003, x, 2**31 - 1) for x in group.generators(0)})
    charges = np.zeros((len(dims), max(dims)), np.int64)
    # Charges that grow exponentially along the chain would overflow, and are done without.
    if sum(map(abs, values.values())) < ABSENT // 4:
        charges.flat[list(values)] = list(values.values())
    return padded_charges(charges, dims)


def group_name(factors: Mapping[str, int]) -> str:
    """Name a product of groups: {"U(1)": 2, "Z2": 1} gives "U(1) x U(1) x Z2"."""
    powers = ([name] * n if n < 3 else [f"{name}^{n}"] for name, n in factors.items())
    return " x ".join(chain(*powers)) or "none"


def padded_charges(charges: np.ndarray, dims: Sequence[int]) -> np.ndarray:
    """Give the states that only pad a site charges that no bond has, so they take no room."""
    states = np.arange(charges.shape[1])
    return np.where(states < np.array(dims)[:, None], charges, ABSENT * states)
