"""Run a sweep as one compiled call if its tensors are small, and in Python on threads if large."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ...support.interruption import poll
from ..native.generators import addresses_of, generator_at
from ..native.jit import allocating, entry
from ..operators.links import Links
from ..operators.mpo import SparseMpo
from ..tensors.tensor import Tensor, tensor_of
from .sweep import SweepReport, Task, swept

# The mean entries of a site from which Python takes under a fifth of the time.
_LARGE = 5000

Flat = tuple[np.ndarray, np.ndarray]  # some arrays end to end, and where each begins


def _flat(arrays: Sequence[np.ndarray]) -> Flat:
    return np.concatenate(arrays), np.cumsum([0, *map(len, arrays)])


@allocating
def _part(flat: Flat, k: int) -> np.ndarray:
    return flat[0][flat[1][k] : flat[1][k + 1]]


@lru_cache(maxsize=2)
def _flat_operator(operator: SparseMpo) -> tuple[Flat, ...]:
    fields: Iterable[Any] = (*zip(*operator.links, strict=True), operator.channels)
    return tuple(map(_flat, fields))


@entry
def _swept(
    tensors: tuple[Flat, ...], mpo: tuple[Flat, ...], task: Task, random: tuple[int, ...]
) -> tuple[list[Any], tuple[float, ...]]:
    """Do as `swept`, for the `tensors` of the state and then of those below."""
    (where, values, factors, legs), (inner, local, outer, data) = mpo, tensors
    L, tensor_count = len(where[1]) - 1, len(data[1]) - 1
    links = [Links(_part(where, i), _part(values, i), _part(factors, i)) for i in range(L)]
    channels = [_part(legs, i) for i in range(L + 1)]
    sites = [
        tensor_of(_part(inner, k), _part(local, k), _part(outer, k), _part(data, k))
        for k in range(tensor_count)
    ]
    below = [sites[k : k + L] for k in range(L, tensor_count, L)]
    operator = SparseMpo(links, channels, links[:0])
    new, outcome = swept(sites[:L], below, operator, task, generator_at(random))
    return [(site.data, site.inner, site.local, site.outer, site.table) for site in new], outcome[:]


def dispatched(
    sites: list[Tensor], below: list[list[Tensor]], operator: SparseMpo, task: Task
) -> tuple[list[Tensor], SweepReport]:
    """Do as `swept`."""
    poll()
    rng = np.random.default_rng(0)
    if sum(len(site.data) for site in sites) > _LARGE * len(sites):
        return swept(sites, below, operator, task, rng)
    each = (
        (site.inner, site.local, site.outer, site.data)
        for state in (sites, *below)
        for site in state
    )
    tensors = tuple(map(_flat, zip(*each, strict=True)))
    fields, outcome = _swept(tensors, _flat_operator(operator), task, addresses_of(rng))
    return [Tensor(*site) for site in fields], SweepReport(*outcome)
