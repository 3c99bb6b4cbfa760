"""Find conserved U(1) charges from the non-zero pattern of the terms.

A charge gives each local state an integer, which may differ between sites. Every
integer combination of conserved charges is conserved, so one generic combination stands for all
of them. Should two sectors ever share its value they merge, which costs time and not accuracy.
"""

from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from math import lcm
from typing import Any

import numpy as np

# Above any sum of real charges.
ABSENT = 2**54
# Of charges that are no integers, but reals up to 1.
_ROUNDING = 1e-12
_Form = dict[int, Any]  # the coefficient of each unknown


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


def conserved_charges(patterns: np.ndarray, d: int) -> np.ndarray:
    """Return ``charge[site parity, state]`` for these patterns on the even and the odd bonds."""
    unit = np.eye(2 * d, dtype=np.int64)
    equations = [unit[[0, d]]]  # state 0 has charge 0
    for pattern, (left, right) in zip(patterns, ((0, d), (d, 0)), strict=True):
        a, b, c, e = np.nonzero(pattern.reshape(d, d, d, d))
        equations.append(unit[left + a] + unit[right + b] - unit[left + c] - unit[right + e])
    vectors = _null_vectors(np.array(sorted(set(map(tuple, np.concatenate(equations))))))
    total = np.zeros(2 * d, np.int64)
    for k, vector in enumerate(vectors):
        total += pow(1_000_003, k, 2**36 - 5) * vector
    return total.reshape(2, d)


def components(matrix: np.ndarray, charges: np.ndarray) -> dict[int, np.ndarray]:
    """Split an operator by the charge that it adds, given the charge of each state."""
    added = charges[:, None] - charges
    return {int(q): np.where(added == q, matrix, 0) for q in np.unique(added[matrix != 0])}


def _elements(array: np.ndarray) -> np.ndarray:
    """Return the left channel, right channel, state out and state in of each non-zero element."""
    return np.array(np.nonzero(array))


def channel_charges(
    elements: Iterable[np.ndarray],
    widths: Iterable[int],
    charges: np.ndarray,
    crossed: Callable[..., np.ndarray],
) -> list[np.ndarray] | None:
    """Return the charge that each channel of each bond has taken away, or None if one has several.

    For each site come an MPO's `_elements`, the channels to its right, and its states' charges.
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
    taken = channel_charges(map(_elements, mpo), widths, charges, lambda q, a, b: q + a - b)
    return taken is not None and bool(np.abs(taken[-1]).max() <= _ROUNDING)


class _Equations:
    """Homogeneous linear equations over the rationals, each solved at once for one unknown."""

    def __init__(self) -> None:
        self.solved: dict[int, _Form] = {}

    def reduced(self, *parts: tuple[_Form, Any]) -> _Form:
        """Return a sum of forms with weights, in the unknowns that are still free."""
        result: _Form = {}
        pending = [(x, c * weight) for form, weight in parts for x, c in form.items()]
        while pending:
            x, c = pending.pop()
            if x in self.solved:
                pending += [(y, c * e) for y, e in self.solved[x].items()]
            else:
                result[x] = result.get(x, 0) + c
        return {x: c for x, c in result.items() if c}

    def require_zero(self, form: _Form) -> None:
        """Add an equation, given as a reduced form."""
        if form:
            c = form.pop(x := max(form))
            self.solved[x] = {
                y: -e * c if abs(c) == 1 else Fraction(-e) / c for y, e in form.items()
            }


def charges_of_mpo(mpo: Sequence[np.ndarray], dims: Sequence[int]) -> np.ndarray:
    """Return ``charge[site, state]`` for a compressed MPO. Sites may differ in charges."""
    d, equations = max(dims), _Equations()
    added: dict[int, _Form] = {0: {}}
    for site, array in enumerate(mpo):
        unknowns = [{site * d + state: 1} if state else {} for state in range(d)]
        before, added = added, {0: {}} if site == len(mpo) - 1 else {}
        elements = _elements(array)
        elements[2:, elements[2] == elements[3]] = 0
        for left, right, new, old in np.unique(elements, axis=1).T.tolist():
            parts = (before.get(left, {}), 1), (unknowns[new], 1), (unknowns[old], -1)
            if right in added:
                equations.require_zero(equations.reduced(*parts, (added[right], -1)))
            else:
                added[right] = equations.reduced(*parts)

    values: dict[int, Any] = {}
    for x in (site * d + state for site, size in enumerate(dims) for state in range(1, size)):
        form = equations.solved.get(x)  # in earlier unknowns only
        generic = pow(1_000_003, x, 2**31 - 1)
        values[x] = generic if form is None else sum(c * values[y] for y, c in form.items())
    unit = lcm(*(value.denominator for value in values.values()))
    charges = np.zeros((len(dims), d), np.int64)
    # Charges that grow exponentially along the chain would overflow, and are done without.
    if sum(map(abs, values.values())) * unit < ABSENT // 4:
        charges.flat[list(values)] = [int(value * unit) for value in values.values()]
    return padded_charges(charges, dims)


def padded_charges(charges: np.ndarray, dims: Sequence[int]) -> np.ndarray:
    """Give the states that only pad a site charges that no bond has, so they take no room."""
    states = np.arange(charges.shape[1])
    return np.where(states < np.array(dims)[:, None], charges, ABSENT * states)
