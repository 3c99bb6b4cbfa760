"""Single block-sparse tensors with three legs: an inner bond, a local leg and an outer bond.

A bond is an array ``[sector] = charge, size``, and a local leg lists the charge that each state
adds on the way outwards. A matrix on a bond is a tensor whose local leg is `NO_LEG`.
"""

from typing import NamedTuple

import numpy as np

from . import loops
from .blocks import Tensors
from .chain import Chain, allowed_entries
from .loops import CHARGE, ROWS, START, WIDTH
from .native.lapack import eigh_room
from .orthogonalise import PANEL

NO_LEG = np.zeros(1, np.int64)


def _allowed(inner: np.ndarray, local: np.ndarray, outer: np.ndarray) -> np.ndarray:
    return allowed_entries(np.repeat(*inner.T), local, np.repeat(*outer.T))


class Tensor(NamedTuple):
    """The entries, the three legs, and the table of where each block lies."""

    data: np.ndarray
    inner: np.ndarray
    local: np.ndarray
    outer: np.ndarray
    table: np.ndarray

    @classmethod
    def over(
        cls, inner: np.ndarray, local: np.ndarray, outer: np.ndarray, data: np.ndarray | np.dtype
    ) -> "Tensor":
        """Make a tensor from its entries, or from a type of number for one full of zeros."""
        table = np.empty((len(inner), 2 * len(local) + 5), np.int64)
        entries = loops.tabulate(inner, local, outer, table)
        data = data if isinstance(data, np.ndarray) else np.zeros(entries, data)
        return cls(data, inner, local, outer, table)

    @classmethod
    def copied(
        cls, inner: np.ndarray, local: np.ndarray, outer: np.ndarray, buffer: np.ndarray
    ) -> "Tensor":
        """Make a tensor from the first entries of a larger buffer."""
        new = cls.over(inner, local, outer, buffer)
        return new.holding(buffer[: new.table[:, ROWS] @ new.table[:, WIDTH]].copy())

    @classmethod
    def from_dense(
        cls, array: np.ndarray, inner: np.ndarray, local: np.ndarray, outer: np.ndarray
    ) -> "Tensor":
        """Take the entries that the charges allow from an array (inner, local, outer)."""
        return cls.over(inner, local, outer, array[_allowed(inner, local, outer)])

    def dense(self) -> np.ndarray:
        """Undo `from_dense`."""
        allowed = _allowed(self.inner, self.local, self.outer)
        array = np.zeros(allowed.shape, self.data.dtype)
        array[allowed] = self.data
        return array

    def blocks(self) -> dict[int, np.ndarray]:
        """Return a view of the matrix of each inner sector, by its charge."""
        return {
            charge: self.data[start : start + rows * width].reshape(rows, width)
            for charge, rows, width, start in self.table[:, : START + 1].tolist()
        }

    def scaled(self, factors: np.ndarray) -> "Tensor":
        """Multiply each local state by a number."""
        widths = np.diff(self.table[:, START + 1 :: 2])
        parts = (
            block * np.repeat(factors, own)
            for block, own in zip(self.blocks().values(), widths, strict=True)
        )
        return self.holding(np.concatenate([part.ravel() for part in parts]))

    def holding(self, data: np.ndarray) -> "Tensor":
        """Return the tensor with other entries."""
        return Tensor(data, *self[1:])

    @property
    def weight(self) -> float:
        """The squared norm."""
        return np.vdot(self.data, self.data).real

    def turned(self) -> "Tensor":
        """Exchange the inner and the outer bond."""
        new = Tensor.over(self.outer, -self.local, self.inner, np.empty_like(self.data))
        loops.transpose(self.data, self.table, new.data, new.table)
        return new

    def resized(self, inner: np.ndarray, outer: np.ndarray, last: bool = False) -> "Tensor":
        """Pad with zeros, or cut the inner bond down to the first or `last` rows of each sector."""
        new = Tensor.over(inner, self.local, outer, self.data.dtype)
        loops.overlay(self.data, self.table, new.data, new.table, last)
        return new

    def stacked(self, below: "Tensor") -> "Tensor":
        """Join the rows of two tensors that have the same columns."""
        sizes = dict(self.inner.tolist())
        for charge, size in below.inner.tolist():
            sizes[charge] = sizes.get(charge, 0) + size
        new = self.resized(np.array(list(sizes.items())), self.outer)
        loops.overlay(below.data, below.table, new.data, new.table, True)
        return new

    def times(self, tensor: "Tensor") -> "Tensor":
        """Contract this matrix's outer bond with a tensor's inner bond."""
        new = Tensor.over(self.inner, tensor.local, tensor.outer, self.data.dtype)
        loops.multiply(self.data, self.table, tensor.data, tensor.table, new.data)
        return new

    def without(self, isometry: "Tensor") -> "Tensor":
        """Project the rows on the complement of an isometry's rows."""
        data = self.data.copy()
        spare = np.empty(len(data) + len(isometry.data), data.dtype)
        loops.project_out(data, self.table, isometry.data, isometry.table, spare)
        return self.holding(data)

    def _buffers(self, splitting: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray, loops.Room]:
        data, (rows, width) = self.data, self.table[:, ROWS : WIDTH + 1].max(axis=0).tolist()
        stride = len(self.inner) * rows + width + 1
        rank = min(rows, width)
        spare = 2 * len(data) + rows * width + rank**2 + eigh_room(rank) if splitting else 0
        room = loops.Room(
            stride,
            np.empty(4 * stride, np.int64),
            np.empty(3 * stride),
            np.empty(PANEL * stride, data.dtype),
            np.empty(spare, data.dtype),
        )
        return np.zeros(len(self.inner), np.int64), np.empty_like(data), np.empty_like(data), room

    def _parts(self, kept: np.ndarray, q: np.ndarray, c: np.ndarray) -> tuple["Tensor", "Tensor"]:
        bond = self.inner.copy()
        bond[:, ROWS] = kept
        bond = bond[kept > 0]
        isometry = Tensor.over(bond, self.local, self.outer, q)
        return Tensor.over(bond, NO_LEG, self.inner, c), isometry

    def factored(self) -> tuple["Tensor", "Tensor"]:
        """Return a matrix and an isometry, with a new inner bond over which they contract."""
        kept, q, c, room = self._buffers(False)
        used, filled = loops.factor(self.data, self.table, kept, q, c, room)
        return self._parts(kept, q[:used], c[:filled])

    def truncated(self, eps: float, max_bond: int) -> "Truncation":
        """Do as `factored`, by the rule of `split`. The matrix is normalised."""
        kept, q, c, room = self._buffers(True)
        weights = np.empty(room.stride)
        used, filled, lost, capped = loops.truncate(
            self.data, self.table, kept, q, c, room, eps, max_bond, weights
        )
        parts = self._parts(kept, q[:used], c[:filled])
        return Truncation(*parts, weights[: kept.sum()], lost, capped)


class Truncation(NamedTuple):
    """The factors, the weight of each row, and the shares lost in all and to `max_bond`."""

    matrix: Tensor
    isometry: Tensor
    weights: np.ndarray
    discarded: float
    capped: float


def size_of(bond: np.ndarray) -> int:
    """Return a bond's dimension."""
    return int(bond[:, ROWS].sum())


def sites_of(chain: Chain, dtype: np.dtype) -> list[Tensor]:
    """Take a chain apart."""
    _, _, first, count, charge, size, local = chain.tensors
    sectors = np.column_stack([charge, size])
    bonds = [sectors[start : start + n] for start, n in zip(first, count, strict=True)]
    legs = zip(bonds, local, bonds[1:], strict=False)
    if chain.mirrored:
        legs = zip(bonds[1:], -local, bonds, strict=False)
    return [
        Tensor.over(*own, chain.entries(i).astype(dtype, copy=False)) for i, own in enumerate(legs)
    ]


def chain_of(sites: list[Tensor], d: int) -> Chain:
    """Undo `sites_of`, for right-canonical sites."""
    bonds = [sites[0].inner, *(site.outer for site in sites)]
    sectors, count = np.concatenate(bonds), np.array([len(bond) for bond in bonds])
    lengths = np.array([len(site.data) for site in sites])
    tensors = Tensors(
        np.concatenate([site.data for site in sites]),
        np.cumsum(lengths) - lengths,
        np.cumsum(count) - count,
        count,
        sectors[:, CHARGE].copy(),
        sectors[:, ROWS].copy(),
        np.array([site.local for site in sites]),
    )
    return Chain(tensors, d)
