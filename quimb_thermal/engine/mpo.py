"""Matrix product operators as lists of their non-zero blocks."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Mpo(NamedTuple):
    """``operators[k]`` sits at ``links[k] = (site, left channel, right channel)``."""

    links: np.ndarray
    operators: np.ndarray

    @classmethod
    def from_arrays(cls, arrays: Iterable[np.ndarray]) -> "Mpo":
        """Collect the blocks of site tensors with legs (left, right, out, in)."""
        links, operators = [], []
        for site, array in enumerate(arrays):
            filled = np.asarray(array.any(axis=(2, 3)))
            filled[0, 0] |= not filled.any()  # every site has a link, even if the operator is zero
            left, right = np.nonzero(filled)
            links.append(np.column_stack([np.full_like(left, site), left, right]))
            operators.append(array[left, right])
        return cls(np.concatenate(links), np.concatenate(operators))

    @classmethod
    def product(cls, factors: np.ndarray) -> "Mpo":
        """Make the product of ``factors[site]``."""
        return cls(np.arange(len(factors))[:, None] * [1, 0, 0], factors)
