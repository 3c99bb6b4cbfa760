"""Run a sweep as one compiled call if its tensors are small, and in Python on threads if large.

Both ways give the same digits. So Python also stands in until compiling has come to pay. Tensors
and MPOs enter the compiled call as a few flat arrays.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache, partial
from itertools import accumulate
from typing import Any, cast

import numpy as np
from numpy.random import Generator

from ...support.interruption import poll
from ..native.generators import addresses_of
from ..native.jit import Deferred, F, allocating, entry
from ..tensors.tensor import Tensor, tensor_of
from .links import Links
from .mpo import SparseMpo

# The mean entries of a site from which Python takes under a fifth of the time, and threads pay.
# Under an MPO with more than so many channels, each entry takes more work in proportion.
LARGE, _CHANNELS = 5000, 16

Flat = tuple[np.ndarray, np.ndarray]  # some arrays end to end, and where each begins


def _is_small(sites: Sequence[Tensor], operator: SparseMpo) -> bool:
    """Tell whether a sweep over these sites is faster as one compiled call than in Python."""
    widths = (max(len(channels) / _CHANNELS, 1) for channels in operator.channels)
    work = sum(len(site.data) * width for site, width in zip(sites, widths, strict=False))
    return work <= LARGE * len(sites)


def _flat(arrays: Sequence[np.ndarray]) -> Flat:
    return np.concatenate(arrays), np.array([0, *accumulate(map(len, arrays))])


@allocating
def _part(flat: Flat, k: int) -> np.ndarray:
    return flat[0][flat[1][k] : flat[1][k + 1]]


def _flat_tensors(tensors: Iterable[Tensor]) -> tuple[Flat, ...]:
    """Pack tensors on their way into compiled code."""
    fields = ((each.inner, each.local, each.outer, each.data) for each in tensors)
    return tuple(map(_flat, zip(*fields, strict=True)))


@allocating
def _tensors_in(flat: tuple[Flat, ...]) -> list[Tensor]:
    """Undo `_flat_tensors`."""
    inner, local, outer, data = flat
    return [
        tensor_of(_part(inner, k), _part(local, k), _part(outer, k), _part(data, k))
        for k in range(len(data[1]) - 1)
    ]


@allocating
def _fields_of(tensors: list[Tensor]) -> list[Any]:
    """Return the arguments of each `Tensor`, on their way out of compiled code."""
    return [each.fields for each in tensors]


@lru_cache(maxsize=2)
def _flat_operator(operator: SparseMpo) -> tuple[Flat, ...]:
    """Pack an MPO on its way into compiled code."""
    links = zip(*operator.links, *operator.crossing, strict=True)
    return *map(_flat, links), _flat(operator.channels)


@allocating
def _operator_in(flat: tuple[Flat, ...]) -> SparseMpo:
    """Undo `_flat_operator`."""
    where, values, factors, legs = flat
    L, count = len(legs[1]) - 2, len(where[1]) - 1
    links = [Links(_part(where, i), _part(values, i), _part(factors, i)) for i in range(count)]
    return SparseMpo(links[:L], [_part(legs, i) for i in range(L + 1)], links[L:])


def dispatched(function: F, choose: Deferred) -> F:
    """Return ``function(sites, other tensors, operator, *settings)``, run in the faster way.

    Its annotation names its result: a named tuple of some lists of tensors, and then numbers.
    """
    outcome = function.__annotations__["return"]
    lists = list(outcome.__annotations__.values()).count(list[Tensor])

    def sweep(tensors: Any, mpo: Any, settings: Any) -> Any:
        each, operator = _tensors_in(tensors), _operator_in(mpo)
        L = len(operator.links)
        result: Any = function(each[:L], each[L:], operator, *settings)
        return [_fields_of(part) for part in result[:lists]], result[lists:]

    sweep.__module__, sweep.__name__ = function.__module__, function.__name__
    kernel = entry(sweep)

    def run(sites: list[Tensor], others: list[Tensor], operator: SparseMpo, *settings: Any) -> Any:
        def compiled() -> Any:
            plain = tuple(addresses_of(s) if isinstance(s, Generator) else s for s in settings)
            parts, numbers = kernel(_flat_tensors(sites + others), _flat_operator(operator), plain)
            return outcome(*([Tensor(*fields) for fields in part] for part in parts), *numbers)

        poll()
        in_python = partial(function, sites, others, operator, *settings)
        is_small = _is_small(sites, operator)
        return choose(operator.dtype, compiled, in_python) if is_small else in_python()

    return cast(F, run)
