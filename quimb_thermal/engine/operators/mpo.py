"""An MPO in the forms that kernels take, and applied block by block."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ...models.charges import channel_charges
from ..groups.labels import chained, dual, fused_bond
from ..native.jit import allocating
from ..native.structs import compilable
from ..tensors.block_kernels import summed
from ..tensors.bonds import direct_sum
from ..tensors.tensor import Tensor, blank, tensor_of
from .links import Links, apply_links, reflected


class Mpo(NamedTuple):
    """An MPO as its non-zero d×d matrices.

    ``operators[k]`` sits at ``links[k] = (site, left channel, right channel)``, sorted by site.
    """

    links: np.ndarray
    operators: np.ndarray

    @classmethod
    def from_arrays(cls, arrays: Iterable[np.ndarray]) -> "Mpo":
        """Collect the non-zero matrices of site tensors with legs (left, right, out, in)."""
        channels, operators = [], []
        for array in arrays:
            filled = np.nonzero(array.any(axis=(2, 3)))
            # Every site gets a matrix, even if the operator is zero.
            channels.append(pairs := filled if len(filled[0]) else ([0], [0]))
            operators.append(array[pairs])
        sites = np.repeat(np.arange(len(operators)), list(map(len, operators)))
        left, right = map(np.concatenate, zip(*channels, strict=True))
        return cls(np.column_stack([sites, left, right]), np.concatenate(operators))

    def arrays(self) -> Iterator[np.ndarray]:
        """Undo `from_arrays`."""
        for i, (left, right) in enumerate(pairwise(self.widths)):
            array = np.zeros((left, right, *self.operators.shape[1:]), self.operators.dtype)
            on_site = slice(*np.searchsorted(self.links[:, 0], [i, i + 1]))
            array[self.links[on_site, 1], self.links[on_site, 2]] = self.operators[on_site]
            yield array

    @property
    def widths(self) -> np.ndarray:
        """The channels of each bond."""
        widths = np.ones(self.links[-1, 0] + 2, int)
        np.maximum.at(widths, self.links[:, :1] + [0, 1], self.links[:, 1:] + 1)
        return widths

    @classmethod
    def product(cls, factors: np.ndarray) -> "Mpo":
        """Make the product of ``factors[site]``."""
        return cls(np.arange(len(factors))[:, None] * [1, 0, 0], factors)


def _crossed(channel: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Return the slot of the channel after a link that takes the local slot `old` to `new`."""
    return chained(chained(channel, old), dual(new))


def _links(mpo: Mpo, ancillas: int, dtype: np.dtype) -> list[Links]:
    """Return the links of H ⊗ 1 on each site."""
    k, new, old = np.nonzero(mpo.operators)
    states = [(s * ancillas + np.arange(ancillas)[:, None]).ravel() for s in (new, old)]
    # [element]: site, left channel, right channel, local state out, local state in
    where = np.column_stack([np.tile(mpo.links[k], (ancillas, 1)), *states])
    values = np.tile(mpo.operators[k, new, old], ancillas)
    order = np.argsort(where[:, 0], kind="stable")
    edges = np.searchsorted(where[order, 0], np.arange(mpo.links[-1, 0] + 2)).tolist()
    where, values, factors = Links.abelian(where[order, 1:], values[order].astype(dtype))
    return [Links(where[a:b], values[a:b], factors) for a, b in pairwise(edges)]


@compilable
@dataclass(frozen=True, eq=False)
class SparseMpo:
    """An MPO on the (physical, ancilla) states of an MPS: the `links` of each site.

    ``channels[bond]`` is the local leg of an environment there: its slots lead from the bra's
    sector to the ket's. Put in place of a site's `links`, its `crossing` links leave only the terms
    that cross its left bond (see `models.mpos.crossing`).
    """

    links: list[Links]
    channels: list[np.ndarray]
    crossing: Sequence[Links] = ()

    @classmethod
    def of(
        cls, mpo: Mpo, local: np.ndarray, dtype: np.dtype, crossing: Mpo | None = None
    ) -> "SparseMpo":
        """Make H ⊗ 1. Each channel must have one charge."""
        ancillas = local.shape[1] // mpo.operators.shape[1]
        links = _links(mpo, ancillas, dtype)
        elements = (site.where.T[:4] for site in links)
        channels = channel_charges(elements, mpo.widths[1:], local, _crossed)
        if channels is None:
            raise MixedChargeError
        across, whole = [], _links(crossing, ancillas, dtype) if crossing else []
        for i, (where, values, factors) in enumerate(whole):
            left, right, new, old = where.T[:4]
            # Rounding must not join sectors that the charges keep apart.
            reached = _crossed(channels[i][left], local[i, old], local[i, new])
            fits = reached == channels[i + 1][right]
            across.append(Links(where[fits], values[fits], factors))
        return cls(links, channels, across)

    @classmethod
    def on(cls, mpo: Mpo, sites: Sequence[Tensor]) -> "SparseMpo":
        """Make H ⊗ 1 for these tensors, in the type of their product."""
        dtype = np.result_type(mpo.operators, sites[0].data)
        return cls.of(mpo, np.array([site.local for site in sites]), dtype)

    @property
    def dtype(self) -> np.dtype:
        """The type of its elements."""
        return self.links[0].values.dtype

    @cached_property
    def reflected(self) -> "SparseMpo":
        """The operator as seen from the other end."""
        links = [reflected(site) for site in self.links[::-1]]
        return SparseMpo(links, self.channels[::-1], links[:0])


class MixedChargeError(ValueError):
    """A channel of an MPO changes a state's charge by several amounts."""


def applied(operator: SparseMpo, sites: Sequence[Tensor]) -> list[Tensor]:
    """Return the tensors of ``operator |sites⟩``, whose bonds run over (channel, old index)."""
    dtype = operator.dtype
    bonds = zip([sites[0].inner, *(site.outer for site in sites)], operator.channels, strict=True)
    # The table of an environment says where each (channel, old sector) lies in a new sector.
    fusions = [tensor_of(fused_bond(old, dual(leg)), leg, old, np.empty(0)) for old, leg in bonds]
    result = []
    for site, links, (left, right) in zip(sites, operator.links, pairwise(fusions), strict=True):
        new = blank(left.inner, site.local, right.inner, dtype)
        tables = left.table, site.table, right.table, new.table
        apply_links(site.astype(dtype).data, new.data, tables, links)
        result.append(new)
    return result


@allocating
def superposed(first: Sequence[Tensor], second: Sequence[Tensor], weight: Any) -> list[Tensor]:
    """Return the tensors of ``|first⟩ + weight |second⟩``, for one total charge and one type."""
    result = []
    for i in range(len(first)):
        a, b = first[i], second[i]
        if i < len(first) - 1:
            outer = direct_sum(a.outer, b.outer)
            a = a.resized(a.inner, outer)
            b = b.transposed().resized(outer, b.inner, True).transposed()
        result.append(a.stacked(b) if i else a.holding(summed(a.data, weight, b.data)))
    return result
