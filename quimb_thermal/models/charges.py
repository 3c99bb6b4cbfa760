"""Find conserved U(1) charges from the non-zero pattern of the bond terms.

A charge gives each local state an integer, which may differ between even and odd sites. Every
integer combination of conserved charges is conserved, so one generic combination stands for all
of them. Should two sectors ever share its value they merge, which costs time and not accuracy.
"""

import numpy as np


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
