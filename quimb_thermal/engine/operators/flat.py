"""Lists of tensors and MPOs as a few flat arrays, so that a sweep can be one compiled call."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import accumulate
from typing import Any

import numpy as np

from ..native.jit import allocating
from ..tensors.tensor import Tensor, tensor_of
from .links import Links
from .mpo import SparseMpo

# The mean entries of a site from which Python takes under a fifth of the time, and threads pay.
# Under an MPO with more than so many channels, each entry takes more work in proportion.
LARGE, _CHANNELS = 5000, 16

Flat = tuple[np.ndarray, np.ndarray]  # some arrays end to end, and where each begins


def is_small(sites: Sequence[Tensor], operator: SparseMpo) -> bool:
    """Tell whether a sweep over these sites is faster as one compiled call than in Python."""
    widths = (max(len(channels) / _CHANNELS, 1) for channels in operator.channels)
    work = sum(len(site.data) * width for site, width in zip(sites, widths, strict=False))
    return work <= LARGE * len(sites)


def _flat(arrays: Sequence[np.ndarray]) -> Flat:
    return np.concatenate(arrays), np.array([0, *accumulate(map(len, arrays))])


@allocating
def _part(flat: Flat, k: int) -> np.ndarray:
    return flat[0][flat[1][k] : flat[1][k + 1]]


def flat_tensors(tensors: Iterable[Tensor]) -> tuple[Flat, ...]:
    """Pack tensors on their way into compiled code."""
    fields = ((each.inner, each.local, each.outer, each.data) for each in tensors)
    return tuple(map(_flat, zip(*fields, strict=True)))


@allocating
def tensors_in(flat: tuple[Flat, ...]) -> list[Tensor]:
    """Undo `flat_tensors`."""
    inner, local, outer, data = flat
    return [
        tensor_of(_part(inner, k), _part(local, k), _part(outer, k), _part(data, k))
        for k in range(len(data[1]) - 1)
    ]


@allocating
def fields_of(tensors: list[Tensor]) -> list[Any]:
    """Return the arguments of each `Tensor`, on their way out of compiled code."""
    return [each.fields for each in tensors]


@lru_cache(maxsize=2)
def flat_operator(operator: SparseMpo) -> tuple[Flat, ...]:
    """Pack an MPO on its way into compiled code."""
    links = zip(*operator.links, *operator.crossing, strict=True)
    return *map(_flat, links), _flat(operator.channels)


@allocating
def operator_in(flat: tuple[Flat, ...]) -> SparseMpo:
    """Undo `flat_operator`."""
    where, values, factors, legs = flat
    L, count = len(legs[1]) - 2, len(where[1]) - 1
    links = [Links(_part(where, i), _part(values, i), _part(factors, i)) for i in range(count)]
    return SparseMpo(links[:L], [_part(legs, i) for i in range(L + 1)], links[L:])
