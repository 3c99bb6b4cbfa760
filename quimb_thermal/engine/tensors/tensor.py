"""Block-sparse tensors with three legs: an inner bond, a local leg and an outer bond.

A bond is an array ``[sector] = charge, size``, and a local leg lists the slot of each state on the
way outwards. A matrix on a bond is a tensor whose local leg is `no_leg()`. `table` has the
layout. The methods that sweeps use run both in Python and in compiled code.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..groups.labels import allowed_entries, dual
from ..native.jit import allocating
from ..native.structs import compilable
from . import block_kernels
from .bonds import direct_sum, with_sizes
from .qr import Factors, close_gaps, qr_blocks
from .table import SIZE, START, STATES, Packed, fill_table, stride_for
from .truncation import Rule, split_blocks


def _allowed(inner: np.ndarray, local: np.ndarray, outer: np.ndarray) -> np.ndarray:
    return allowed_entries(np.repeat(*inner.T), local, np.repeat(*outer.T))


@allocating
def no_leg() -> np.ndarray:
    """Return the local leg of a matrix on a bond."""
    return np.zeros(1, np.int64)


@allocating
def tensor_of(
    inner: np.ndarray, local: np.ndarray, outer: np.ndarray, data: np.ndarray
) -> "Tensor":
    """Make a tensor from the first entries of an array."""
    table = np.empty((len(inner), stride_for(len(local))), np.int64)
    return Tensor(data[: fill_table(inner, local, outer, table)], inner, local, outer, table)


@allocating
def blank(inner: np.ndarray, local: np.ndarray, outer: np.ndarray, dtype: np.dtype) -> "Tensor":
    """Make a tensor full of zeros."""
    table = np.empty((len(inner), stride_for(len(local))), np.int64)
    data = np.zeros(fill_table(inner, local, outer, table), dtype)
    return Tensor(data, inner, local, outer, table)


@compilable
@dataclass(eq=False, slots=True)
class Tensor:
    """The entries, the three legs, and the table of where each block lies. None is ever changed.

    ::

        inner ──●── outer
                │
              local
    """

    data: np.ndarray
    inner: np.ndarray
    local: np.ndarray
    outer: np.ndarray
    table: np.ndarray

    @classmethod
    def from_dense(
        cls, array: np.ndarray, inner: np.ndarray, local: np.ndarray, outer: np.ndarray
    ) -> "Tensor":
        """Take the entries that the charges allow from an array (inner, local, outer)."""
        return tensor_of(inner, local, outer, array[_allowed(inner, local, outer)])

    @classmethod
    def diagonal(cls, bond: np.ndarray, values: np.ndarray | float, dtype: np.dtype) -> "Tensor":
        """Make a diagonal matrix on a bond."""
        entries = np.full(bond[:, SIZE].sum(), values, dtype)
        blocks = map(np.diag, np.split(entries, bond[:-1, SIZE].cumsum()))
        return tensor_of(bond, no_leg(), bond, np.concatenate([each.ravel() for each in blocks]))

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
        widths = np.diff(self.table[:, STATES::2])
        parts = (
            block * np.repeat(factors, by_state)
            for block, by_state in zip(self.blocks().values(), widths, strict=True)
        )
        return self.holding(np.concatenate([part.ravel() for part in parts]))

    def weighted(self, values: np.ndarray) -> "Tensor":
        """Multiply each row by a number."""
        return self.holding(block_kernels.weighted(self.data, self.table, values))

    def row_norms(self) -> np.ndarray:
        """Return the norm of each row."""
        return block_kernels.row_norms(self.data, self.table)

    def without_charges(self) -> "Tensor":
        """Return the same tensor as one block."""
        array = self.dense()
        inner, outer = (np.array([[0, size]]) for size in array.shape[::2])
        return tensor_of(inner, 0 * self.local, outer, array.ravel())

    def astype(self, dtype: np.dtype) -> "Tensor":
        """Return the tensor with entries of this type."""
        return self if self.data.dtype == dtype else self.holding(self.data.astype(dtype))

    def conj(self) -> "Tensor":
        """Return the complex conjugate."""
        return self.holding(self.data.conj())

    def with_singular_values(self, function: Callable[[np.ndarray], np.ndarray]) -> "Tensor":
        """Return U f(S) V† for the SVD of each block, U S V†."""
        factors = (np.linalg.svd(block, full_matrices=False) for block in self.blocks().values())
        blocks = [((u * function(s)) @ vh).ravel() for u, s, vh in factors]
        return self.holding(np.concatenate(blocks))

    def holding(self, data: np.ndarray) -> "Tensor":
        """Return the tensor with other entries."""
        return Tensor(data, self.inner, self.local, self.outer, self.table)

    @property
    def fields(self) -> tuple[np.ndarray, ...]:
        """The arguments that make it, which may pass between Python and compiled code."""
        return self.data, self.inner, self.local, self.outer, self.table

    @property
    def weight(self) -> float:
        """The squared norm."""
        return block_kernels.weight(self.data)

    @property
    def square(self) -> int:
        """The entries of a unitary with the same columns, or -1 if a block has too few rows."""
        return block_kernels.unitary_entries(self.table)

    def transposed(self) -> "Tensor":
        """Exchange the inner and the outer bond."""
        size = len(self.data)
        new = tensor_of(self.outer, dual(self.local), self.inner, np.empty(size, self.data.dtype))
        operands = self.data, self.table, new.data, new.table
        block_kernels.transpose_blocks(len(self.inner), size, *operands)
        return new

    def resized(self, inner: np.ndarray, outer: np.ndarray, last: bool = False) -> "Tensor":
        """Pad with zeros, or cut the inner bond down to the first or `last` rows of each sector."""
        new = blank(inner, self.local, outer, self.data.dtype)
        block_kernels.overlay(self.data, self.table, new.data, new.table, last)
        return new

    def stacked(self, below: "Tensor") -> "Tensor":
        """Join the rows of two tensors that have the same columns."""
        new = self.resized(direct_sum(self.inner, below.inner), self.outer)
        block_kernels.overlay(below.data, below.table, new.data, new.table, True)
        return new

    def times(self, tensor: "Tensor") -> "Tensor":
        """Contract this matrix's outer bond with a tensor's inner bond."""
        new = blank(self.inner, tensor.local, tensor.outer, self.data.dtype)
        tables = self.table, tensor.table, new.table
        operands = self.data, tensor.data, new.data, tables
        block_kernels.multiply(len(self.inner), len(new.data), *operands)
        return new

    def projected_out(self, isometry: "Tensor") -> "Tensor":
        """Return ``self (1 - Q†Q)``: each row without its part along the isometry's rows."""
        data = self.data.copy()
        operands = data, self.table, isometry.data, isometry.table
        block_kernels.project_out(len(self.inner), len(data), *operands)
        return self.holding(data)

    def _room_for_factors(self) -> Factors:
        size, dtype = len(self.data), self.data.dtype
        return np.zeros(len(self.inner), np.int64), np.empty(size, dtype), np.empty(size, dtype)

    def _as_tensors(self, factors: Factors) -> tuple["Tensor", "Tensor"]:
        close_gaps(self.table, factors)
        kept, r, q = factors
        bond = with_sizes(self.inner, kept)
        return tensor_of(bond, no_leg(), self.inner, r), tensor_of(bond, self.local, self.outer, q)

    def qr(self) -> tuple["Tensor", "Tensor"]:
        """Return R and the isometry Q, with ``self = Rᵀ Q`` over their new inner bond."""
        factors = self._room_for_factors()
        qr_blocks(len(self.inner), len(self.data), self.data, self.table, factors)
        return self._as_tensors(factors)

    def truncated(self, rule: Rule) -> "Truncation":
        """Do as `qr`, by a truncated SVD. The matrix is normalised."""
        factors = self._room_for_factors()
        weights, lost, capped = split_blocks(self.data, self.table, rule, factors)
        matrix, isometry = self._as_tensors(factors)
        return Truncation(matrix, isometry, weights, lost, capped)


class Truncation(NamedTuple):
    """The factors of a truncated SVD, and the squared singular value of each row that is kept.

    `discarded` is the share of the weight dropped, and `capped` the part due to `max_bond`.
    """

    matrix: Tensor
    isometry: Tensor
    weights: np.ndarray
    discarded: float
    capped: float


def packed(sites: Sequence[Tensor]) -> Packed:
    """Copy tensors, whose inner bond is their left one, into flat arrays."""
    bonds = [sites[0].inner, *(site.outer for site in sites)]
    sectors, lengths = np.array([len(b) for b in bonds]), np.array([len(s.data) for s in sites])
    data, local = np.concatenate([s.data for s in sites]), np.array([s.local for s in sites])
    starts = np.cumsum(lengths) - lengths, np.cumsum(sectors) - sectors
    return Packed(data, *starts, sectors, np.concatenate(bonds), local)


def typed(mps: Packed, dtype: np.dtype) -> Packed:
    """Return flat tensors with entries of this type."""
    return mps if mps.data.dtype == dtype else mps._replace(data=mps.data.astype(dtype))


def unpacked(mps: Packed, reflected: bool = False) -> list[Tensor]:
    """Return a view of each tensor. If `reflected`, its inner bond is its right one."""
    data, start, first, sectors, listed, local = mps
    bonds = [listed[a : a + n] for a, n in zip(first.tolist(), sectors.tolist(), strict=True)]
    legs = (bonds[1:], dual(local), bonds[:-1]) if reflected else (bonds[:-1], local, bonds[1:])
    each = zip(*legs, start.tolist(), strict=True)
    return [tensor_of(inner, slots, outer, data[a:]) for inner, slots, outer, a in each]
