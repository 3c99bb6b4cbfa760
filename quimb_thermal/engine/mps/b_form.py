"""An MPS in B form: right-canonical tensors B, and the Schmidt values Λ of every bond.

With the Λ to its left, a pair of sites is a whole wave function (Hastings, J. Math. Phys. 50,
095207). So no gate waits for an orthogonality centre, and those of a layer run on threads::

    ──Λ──B──B──      ──Λ──B──B──
         └gate┘           └gate┘

Imaginary time leaves the tensors only nearly canonical. That shifts a little which Schmidt values
are truncated, but puts no error into the state.
"""

from dataclasses import dataclass, field, replace
from math import inf
from typing import Any, Self

import numpy as np

from ...support.interruption import poll
from ...support.threads import shared
from ..groups.labels import dual
from ..native.jit import entry
from ..symmetry.frame import U1, Frame
from ..tebd.gate import one_gate
from ..tebd.layers import Gates
from ..tebd.scratch import scratch
from ..tebd.sweep import RECORD
from ..tebd.workspace import GateTables
from ..tensors.bonds import count_states
from ..tensors.table import SIZE
from ..tensors.tensor import Tensor, tensor_of
from ..tensors.truncation import Rule
from .protocol import State, Sweeps

# The tables of all gates, the index of one in them, and (d, reflected, both_legs).
_Chosen = tuple[GateTables, int, tuple[int, bool, bool]]


@entry
def _gated(
    values: np.ndarray, fields: Any, gate: _Chosen, rule: Rule, spare: np.ndarray
) -> tuple[Any, ...]:
    """Do as `gate_pair`, on the `fields` of two tensors. Also returns the scratch space."""
    left, right = Tensor(*fields[0]), Tensor(*fields[1])
    bonds, legs = (right.outer, right.inner, left.inner), (right.local, left.local)
    sites = right.data, left.weighted(values).transposed().data
    isometry, centre, bond, spare, loss = one_gate(bonds, legs, sites, *gate, rule, spare)
    new = tensor_of(bond, dual(left.local), left.inner, centre)
    # Each column was only scaled by its value, so dividing by that again loses no digit.
    left = new.transposed().weighted(1 / values)
    right = tensor_of(bond, right.local, right.outer, isometry)
    return left.fields, new.row_norms(), right.holding(right.data.copy()).fields, loss, spare


def gate_pair(
    values: np.ndarray, left: Tensor, right: Tensor, gate: _Chosen, rule: Rule
) -> tuple[Tensor, np.ndarray, Tensor, tuple[float, float, float]]:
    """Return both sites after a gate, the Schmidt values between them, and the `Loss`."""
    pair, spare = (left.fields, right.fields), scratch.of(right.data.dtype)
    first, between, second, loss, scratch.array = _gated(values, pair, gate, rule, spare)
    if not 0.0 < loss[0] < inf:
        raise FloatingPointError("The state vanished in a gate. Lower dt.")
    return Tensor(*first), between, Tensor(*second), loss


@dataclass(frozen=True, eq=False)
class BFormMps(State):
    """The tensors, and ``values[i]`` for the bond left of site i."""

    sites: list[Tensor]
    values: list[np.ndarray]
    d: int
    frame: Frame = field(default=U1, kw_only=True)
    projection: int = field(default=0, kw_only=True)

    @property
    def nbytes(self) -> int:
        return sum(site.data.nbytes for site in self.sites)

    def bond_sizes(self) -> np.ndarray:
        return np.array([count_states(site.outer) for site in self.sites])

    def multiplets(self) -> np.ndarray:
        return np.array([site.outer[:, SIZE].sum() for site in self.sites])

    def gated(self, gates: Gates, which: np.ndarray, rule: Rule) -> tuple[Self, np.ndarray]:
        """Apply the gate ``which[i]`` to site i and the next, which after the last is the first.

        Also returns the layer's `RECORD`.
        """
        dtype = np.result_type(gates.matrices, self.sites[0].data)
        sites, values = [site.astype(dtype) for site in self.sites], list(self.values)
        tables = gates.tables(dtype, (site.outer for site in sites))

        def work(i: int) -> Any:
            poll()
            gate, j = (tables, which[i], (self.d, True, gates.both_legs)), (i + 1) % len(sites)
            pair = sites[i], sites[j]
            sites[i], values[j], sites[j], loss = gate_pair(values[i], *pair, gate, rule)
            return loss

        bonds = sorted(np.flatnonzero(which >= 0).tolist(), key=lambda i: -len(sites[i].data))
        weight, discarded, capped = np.reshape(shared(work, bonds), (-1, 3)).T
        record = np.array((np.log(weight).sum() / 2, discarded.sum(), capped.sum()), RECORD)
        return replace(self, sites=sites, values=values), record

    def sweep(self, gates: Gates, layers: np.ndarray, rule: Rule) -> Sweeps:
        state, record = self.gated(gates, gates.which[layers[0]], rule)
        return Sweeps(state, record[None], state.bond_sizes()[None])
