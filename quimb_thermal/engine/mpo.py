"""Matrix product operators as lists of their non-zero blocks."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..models.terms import Terms


class Mpo(NamedTuple):
    """``operators[k]`` sits at ``links[k] = (site, left channel, right channel)``."""

    links: np.ndarray
    operators: np.ndarray

    @classmethod
    def from_arrays(cls, arrays: Iterable[np.ndarray]) -> "Mpo":
        """Collect the blocks of site tensors with legs (left, right, out, in)."""
        links, operators = [], []
        for site, array in enumerate(arrays):
            left, right = np.nonzero(array.any(axis=(2, 3)))
            links.append(np.column_stack([np.full_like(left, site), left, right]))
            operators.append(array[left, right])
        return cls(np.concatenate(links), np.concatenate(operators))

    @classmethod
    def product(cls, factors: np.ndarray) -> "Mpo":
        """Make the product of ``factors[site]``."""
        return cls(np.arange(len(factors))[:, None] * [1, 0, 0], factors)


def _products(term: np.ndarray, d: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Write a term as ``Σ a ⊗ b``. Elimination keeps the zeros that an SVD would fill."""
    rest = term.reshape(d, d, d, d).transpose(0, 2, 1, 3).reshape(d * d, d * d)
    floor = 1e-15 * np.abs(rest).max()
    pairs = []
    while np.abs(rest).max() > floor:
        i, j = np.unravel_index(np.abs(rest).argmax(), rest.shape)
        a, b = rest[:, j], rest[i] / rest[i, j]
        pairs.append((a.reshape(d, d), b.reshape(d, d)))
        rest = rest - np.outer(a, b)
    return pairs


def sum_of_terms(terms: Terms, shift: float = 0.0) -> list[np.ndarray]:
    """Return the site tensors (left, right, out, in) of ``H - shift``."""
    d, identity = terms.d, np.eye(terms.d)
    distinct = [_products(term, d) for term in terms.distinct]
    bonds = [[], *(distinct[k] for k in terms.index), []]
    arrays = []
    for site in range(terms.L):
        left, right = bonds[site], bonds[site + 1]
        # Channel 0: no term has started. The last channel: one has ended.
        array = np.zeros((len(left) + 2, len(right) + 2, d, d), terms.distinct.dtype)
        array[0, 0] = array[-1, -1] = identity
        array[0, -1] = -shift / terms.L * identity
        for k, (a, _) in enumerate(right):
            array[0, k + 1] = a
        for k, (_, b) in enumerate(left):
            array[k + 1, -1] = b
        arrays.append(array)
    return _close_ends(arrays)


def sum_of_sites(operators: np.ndarray) -> list[np.ndarray]:
    """Return the site tensors of ``Σ operators[site]``."""
    arrays = np.zeros((len(operators), 2, 2, *operators.shape[1:]), operators.dtype)
    arrays[:, 0, 0] = arrays[:, 1, 1] = np.eye(operators.shape[1])
    arrays[:, 0, 1] = operators
    return _close_ends(list(arrays))


def squared(arrays: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield the site tensors of an MPO times itself."""
    for array in arrays:
        left, right, d, _ = array.shape
        yield np.einsum("absu,cdut->acbdst", array, array).reshape(left**2, right**2, d, d)


def _close_ends(arrays: list[np.ndarray]) -> list[np.ndarray]:
    """Start in the first channel and finish in the last."""
    return [arrays[0][:1], *arrays[1:-1], arrays[-1][:, -1:]]
