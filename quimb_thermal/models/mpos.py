"""Algebra of matrix product operators, given as dense tensors (left, right, out, in).

::

            out                                   operator
             │                                       │
    left ── array ── right                 left ── core ── right

A channel is one value of `left` or `right`. A core is the same tensor, with (out, in) expanded in
a basis of the site's operators.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from hashlib import sha256
from itertools import accumulate
from math import prod, sqrt
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from .sites import simplest

# A sum below this fraction of its terms' sizes is the rounding error of a cancellation.
_ROUNDING = 1e-13


def added(*mpos: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return the sum of some MPOs."""
    L, result = len(mpos[0]), []
    for i, parts in enumerate(zip(*mpos, strict=True)):
        left, right = (np.cumsum([0, *(part.shape[k] for part in parts)]) for k in (0, 1))
        array = np.zeros((left[-1], right[-1], *parts[0].shape[2:]), np.result_type(*parts))
        for k, part in enumerate(parts):
            array[left[k] : left[k + 1], right[k] : right[k + 1]] = part
        array = array.sum(axis=0, keepdims=True) if i == 0 else array
        result.append(array.sum(axis=1, keepdims=True) if i == L - 1 else array)
    return result


def sum_of_sites(operators: np.ndarray) -> list[np.ndarray]:
    """Return the site tensors of ``Σ operators[site]``."""
    arrays = np.zeros((len(operators), 2, 2, *operators.shape[1:]), operators.dtype)
    arrays[:, 0, 0] = arrays[:, 1, 1] = np.eye(operators.shape[1])
    arrays[:, 0, 1] = operators
    first, *others = *arrays[:-1], arrays[-1][:, -1:]
    return [first[:1], *others]


def shifted(mpo: Sequence[np.ndarray], start: int, identities: np.ndarray) -> list[np.ndarray]:
    """Return an MPO that begins at the site `start`, with ``identities[site]`` on all others."""
    idle = list(identities[:, None, None])
    return [*idle[:start], *mpo, *idle[start + len(mpo) :]]


def split(array: np.ndarray, dims: Sequence[int], size: int) -> Iterator[np.ndarray]:
    """Yield the tensors, padded to `size` states, of the sites that one tensor has merged."""
    for k, d in enumerate(dims):
        left, right, rest = *array.shape[:2], prod(dims[k + 1 :])
        array = array[..., : d * rest, : d * rest]
        first = array
        if k + 1 < len(dims):  # an identity hands this site's states on, as channels
            first = np.eye(left * d * d).reshape(left, d, d, -1).transpose(0, 3, 1, 2)
            apart = array.reshape(left, right, d, rest, d, rest).transpose(0, 2, 4, 1, 3, 5)
            array = apart.reshape(-1, right, rest, rest)
        yield np.pad(first, [(0, 0), (0, 0), (0, size - d), (0, size - d)])


def scaled(mpo: Sequence[np.ndarray], factor: complex) -> list[np.ndarray]:
    """Return a multiple of an MPO."""
    return [factor * mpo[0], *mpo[1:]]


def multiplied(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield the tensors of ``first @ second``: the `in` leg of first meets `out` of second."""
    for a, b in zip(first, second, strict=True):
        shape = a.shape[0] * b.shape[0], a.shape[1] * b.shape[1], *a.shape[2:]
        yield np.einsum("absu,cdut->acbdst", a, b, optimize=a.size > 200).reshape(shape)


def pruned(mpo: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Drop the channels that no term passes through."""
    joined = [np.asarray(array.any(axis=(2, 3))) for array in mpo]
    edge = np.ones(1, bool)
    ahead = accumulate(joined, np.matmul, initial=edge)
    behind = list(accumulate((pairs.T for pairs in joined[::-1]), np.matmul, initial=edge))
    live = [np.flatnonzero(a & b) for a, b in zip(ahead, behind[::-1], strict=True)]
    if not live[0].size:
        return [0 * array[:1, :1] for array in mpo]
    return [array[np.ix_(live[i], live[i + 1])] for i, array in enumerate(mpo)]


def relative_difference(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> float:
    """Return ``‖A - B‖ / √(‖A‖² + ‖B‖²)``. QR avoids the squares that would halve its digits."""
    rest: Any = np.array([[1.0, -1.0]])
    for a, b in zip(first, second, strict=True):
        halves = zip(np.hsplit(rest, [len(a)]), (a, b), strict=True)
        both = np.concatenate([np.tensordot(*half, 1) for half in halves], axis=1)
        rest = np.linalg.qr(np.moveaxis(both, 1, 3).reshape(-1, both.shape[1]), mode="r")
        if not rest.any():
            return 0.0
        rest = rest / np.linalg.norm(rest)
    return float(np.linalg.norm(rest.sum(axis=1)))


def is_hermitian_mpo(mpo: Sequence[np.ndarray]) -> bool:
    """Tell whether an MPO equals its adjoint, up to rounding."""
    adjoint = [array.conj().swapaxes(2, 3) for array in mpo]
    # Compression may cut _ROUNDING from any entry of a tensor, and spare that of the adjoint. Such
    # errors add in quadrature, while those of the arithmetic grow with the length.
    errors = max(sqrt(max(array.size for array in mpo)), len(mpo) / 10)
    return relative_difference(mpo, adjoint) < _ROUNDING * errors


@cache
def local_basis(d: int, padded: int) -> np.ndarray:
    """Return orthogonal operators as rows: the identity, traceless diagonals, single entries."""
    traceless = [np.r_[np.full(k, 1 / k), -1, np.zeros(d - k - 1)] for k in range(1, d)]
    off_diagonal = np.eye(d * d).reshape(-1, d, d)[~np.eye(d, dtype=bool).ravel()]
    basis = [np.eye(d), *map(np.diag, traceless), *off_diagonal]
    return np.pad(basis, ((0, 0), (0, padded - d), (0, padded - d))).reshape(d * d, -1)


def _without_noise(matrix: np.ndarray, noise: np.ndarray) -> np.ndarray:
    for part in (matrix.real, matrix.imag) if np.iscomplexobj(matrix) else (matrix,):
        part[np.abs(part) <= noise] = 0
    return matrix


def exact_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Multiply two matrices, with exact zeros where terms cancel."""
    return _without_noise(a @ b, _ROUNDING * (np.abs(a) @ np.abs(b)))


def _units(sizes: np.ndarray) -> np.ndarray:
    """Return the power of two next above each size, by which a division is exact; 1 for 0."""
    return np.ldexp(1.0, np.frexp(sizes)[1])


def _direct_sum(filled: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the rows and the columns of each part of a matrix that shares none with the others."""
    remaining = np.asarray(filled.any(axis=1))
    while remaining.any():
        rows, count = np.flatnonzero(remaining)[:1], 0
        while len(rows) > count:
            count, columns = len(rows), np.flatnonzero(filled[rows].any(axis=0))
            rows = np.flatnonzero(filled[:, columns].any(axis=1))
        remaining[rows] = False
        yield rows, columns


def _echelon(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factor a matrix into some of its columns, and rows in reduced echelon form.

    Such rows are as sparse as the matrix, and never mix parts of a direct sum, such as charges.
    """
    m, n = matrix.shape
    # Some rows are pure numbers and others energies. Scale them, or the rank depends on units.
    balanced = matrix / _units(np.abs(matrix).max(axis=1, keepdims=True))
    pivoted_qr, solve = get_lapack_funcs(("geqp3", "trtrs"), (balanced,))
    pivots: list[int] = []
    echelon = np.zeros((min(m, n), n), balanced.dtype)
    for rows, columns in _direct_sum(matrix != 0):
        component = balanced[rows[:, None], columns]
        r, order, *_ = pivoted_qr(component, 64 * (len(columns) + 1))
        order, diagonal = order - 1, np.abs(r.diagonal())  # LAPACK counts from 1
        rank = np.count_nonzero(diagonal > _ROUNDING * diagonal[0])
        noise, r = _ROUNDING * (sizes := np.abs(component).max(axis=0)[order]), np.triu(r[:rank])
        r[np.abs(r) <= noise / 8] = 0  # a small pivot would magnify such an entry
        solved = _without_noise(solve(r[:, :rank], r)[0], noise / sizes[:rank, None])
        echelon[len(pivots) : len(pivots) + rank, columns[order]] = solved
        pivots += columns[order[:rank]].tolist()
    if not pivots:
        return np.zeros((m, 1)), np.eye(1, n)
    return matrix[:, pivots], echelon[: len(pivots)]


def _swept(cores: Iterable[np.ndarray]) -> list[np.ndarray]:
    """Remove linearly dependent channels from left to right. Return the chain mirrored."""
    result, carried = [], np.ones((1, 1))
    known: dict[Any, tuple[np.ndarray, np.ndarray]] = {}  # a lattice's cores repeat
    for core in cores:
        matrix = exact_product(carried, core.reshape(len(core), -1)).reshape(-1, core.shape[2])
        key = matrix.shape, sha256(matrix.tobytes()).digest()
        columns, rows = known[key] = known.get(key) or _echelon(matrix.T)
        result.append(rows.reshape(len(rows), -1, core.shape[1]).swapaxes(1, 2))
        carried = columns.T
    result[-1] = result[-1] * carried[0, 0]
    return result[::-1]


def compressed_cores(cores: Iterable[np.ndarray]) -> list[np.ndarray]:
    """Do as `compressed`, for tensors (left, operator, right) in any basis of operators."""
    return _swept(_swept(cores))


def compressed(mpo: Iterable[np.ndarray], dims: Sequence[int]) -> list[np.ndarray]:
    """Return the same operator with the fewest channels.

    Each channel has a definite value of every charge that the operator conserves, and the tensors
    are real if the operator is.
    """
    bases: list[np.ndarray] = []

    def cores() -> Iterator[np.ndarray]:
        for array, d in zip(mpo, dims, strict=True):
            bases.append(basis := local_basis(d, array.shape[2]))
            dual = basis.T / (basis**2).sum(axis=1)
            core = exact_product(array.reshape(-1, len(dual)), dual)
            yield core.reshape(*array.shape[:2], -1).swapaxes(1, 2)

    result, size = [], max(dims)
    for core, basis in zip(compressed_cores(cores()), bases, strict=True):
        array = exact_product(core.swapaxes(1, 2).reshape(-1, len(basis)), basis)
        result.append(simplest(array.reshape(len(core), -1, size, size)))
    return result


def _cores(mpo: Sequence[np.ndarray], dims: Sequence[int]) -> list[np.ndarray]:
    """Return tensors (left, operator, right) in operators of rms size 1, the identity first."""
    cores = []
    for array, d in zip(mpo, dims, strict=True):
        basis = local_basis(d, array.shape[2])
        unit = basis / np.sqrt(d * (basis**2).sum(axis=1, keepdims=True))
        cores.append((array.reshape(*array.shape[:2], -1) @ unit.T).swapaxes(1, 2))
    return cores


def _halves(cores: Sequence[np.ndarray]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """For each bond, expand the operators that its channels carry on the left, and on the right.

    Each is a matrix ``[orthonormal operator, channel]``, whose row 0 belongs to the identity.
    """
    sides = []
    for way in (cores, [core.T for core in cores[::-1]]):
        sides.append([np.ones((1, 1))])
        for core in way:
            rows = (sides[-1][-1] @ core.reshape(len(core), -1)).reshape(-1, core.shape[2])
            if len(rows) > 1:
                qr = get_lapack_funcs("geqrf", (rows,))
                factored = qr(rows[1:], 64 * rows.shape[1])[0]
                rows = np.concatenate([rows[:1], np.triu(factored[: rows.shape[1]])])
            sides[-1].append(rows)
    return sides[0], sides[1][::-1]


def strengths(mpo: Sequence[np.ndarray], dims: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the rms size of the terms that touch each site, and of those that cross each bond."""
    left, right = _halves(cores := _cores(mpo, dims))
    on_sites = [
        np.linalg.norm(np.tensordot(a, core[:, 1:], 1) @ b.T)
        for a, core, b in zip(left, cores, right[1:], strict=False)
    ]
    across = [np.linalg.norm(a[1:] @ b[1:].T) for a, b in zip(left[1:-1], right[1:-1], strict=True)]
    return np.array(on_sites), np.array(across)


def couplings(mpo: Sequence[np.ndarray], dims: Sequence[int], bond: int) -> np.ndarray:
    """Return the σₖ of the terms ``Σ σₖ Aₖ ⊗ Bₖ`` across a bond, for orthonormal Aₖ and Bₖ."""
    left, right = _halves(_cores(mpo, dims))
    return np.linalg.svd(left[bond][1:] @ right[bond][1:].T, compute_uv=False)


def crossing(mpo: Sequence[np.ndarray], dims: Sequence[int]) -> list[np.ndarray]:
    """Return tensors that select the terms across each bond.

    With tensor i replaced by ``result[i]``, the MPO holds only terms that cross the bond (i-1, i).
    """
    return crossing_cores(_cores(mpo, dims), mpo)


def crossing_cores(
    cores: Sequence[np.ndarray], arrays: Sequence[np.ndarray] = ()
) -> list[np.ndarray]:
    """Do as `crossing`, given the `_cores`. Return changed `arrays`, or else changed cores."""

    def traceless(half: np.ndarray) -> np.ndarray:
        """Return the map of channels that takes the identity out of their operators."""
        sizes = np.linalg.norm(half, axis=0) + 1e-300
        identity = np.linalg.lstsq(half / sizes, np.eye(len(half))[0])[0]
        identity[np.abs(identity) < 1e-10] = 0
        trace = np.where(np.abs(half[0]) < 1e-13 * sizes, 0, half[0])
        return np.eye(len(sizes)) - np.outer(identity / sizes, trace)

    result = []
    for a, b, array in zip(*_halves(cores), arrays or cores, strict=False):
        kept = exact_product(traceless(a) @ traceless(b).T, array.reshape(len(array), -1))
        result.append(kept.reshape(array.shape))
    return result
