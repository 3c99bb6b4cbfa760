"""Apply all gates of a layer at once, to a state that keeps the Schmidt values of every bond.

With the values Λ of the bond to its left, a pair of right-canonical sites is a whole wave function
(Hastings, J. Math. Phys. 50, 095207), so no gate waits for a canonical centre::

    ──Λ──◁──◁──      ──Λ──◁──◁──
         └gate┘           └gate┘

Imaginary time leaves the sites only nearly canonical. That moves the threshold a little and is no
error of the state, which is made canonical again at the end.
"""

import threading
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np

from ..support.interruption import poll
from ..support.threads import shared
from .blocks import Tensors
from .chain import NO_CAP, Chain, Gates, Sweeps, rule_for
from .loops import CHARGE, ROWS, WIDTH
from .pairs import gate_pair
from .sweep import RECORD, Rule
from .tensors import Tensor, chain_of, sites_of, size_of

_thread = threading.local()


def weighted(site: Tensor, values: np.ndarray) -> Tensor:
    """Multiply each row by a number."""
    return site.holding(site.data * np.repeat(values, np.repeat(*site.table[:, [WIDTH, ROWS]].T)))


def row_norms(site: Tensor) -> np.ndarray:
    """Return the norm of each row, of a tensor that has no empty one."""
    widths = np.repeat(*site.table[:, [WIDTH, ROWS]].T)
    return np.sqrt(np.add.reduceat(np.abs(site.data) ** 2, np.cumsum(widths) - widths))


def through_gate(
    values: np.ndarray, left: Tensor, right: Tensor, gate: np.ndarray, rule: Rule
) -> tuple[Tensor, np.ndarray, Tensor, tuple[float, float, float]]:
    """Return both sites, the Schmidt values between them, and the outcome. `rule` is mirrored."""
    bonds = left.inner, right.inner, right.outer
    sectors, count = np.concatenate(bonds), np.array([len(bond) for bond in bonds])
    lists = sectors[:, CHARGE].copy(), sectors[:, ROWS].copy(), np.array([left.local, right.local])
    pair = Tensors(right.data, count, np.cumsum(count) - count, count, *lists)
    scratch = getattr(_thread, "scratch", np.empty(0, bool))
    scratch = scratch if scratch.dtype == gate.dtype else np.empty(4096, gate.dtype)
    turned = weighted(left, values).turned()
    centre, isometry, bond, _thread.scratch, outcome = gate_pair(
        pair, turned.data, gate, rule, scratch
    )
    if not 0.0 < outcome[0] < inf:
        raise FloatingPointError("The state vanished in a gate. Lower dt.")
    bond = bond[bond[:, ROWS] > 0]
    new_left = Tensor.copied(bond, turned.local, turned.outer, centre)
    # Each column was only scaled by its value, so dividing by that again loses no digit.
    divided = weighted(new_left.turned(), 1 / values)
    return (
        divided,
        row_norms(new_left),
        Tensor.copied(bond, right.local, right.outer, isometry),
        outcome,
    )


def apply_layer(
    sites: list[Tensor], values: list[np.ndarray], gates: Gates, kind: int, rule: Rule
) -> np.ndarray:
    """Apply one layer in place, also across the end of a repeating list. Returns a `RECORD`."""
    which, n = gates.which[kind], len(sites)
    dtype = np.result_type(gates.matrices, sites[0].data)
    sites[:] = [site.holding(site.data.astype(dtype, copy=False)) for site in sites]

    def work(i: int) -> Any:
        poll()
        gate = gates.matrices[which[i]].astype(dtype, copy=False)
        j = (i + 1) % n
        sites[i], values[j], sites[j], outcome = through_gate(
            values[i], sites[i], sites[j], gate, rule
        )
        return outcome

    bonds = sorted(np.flatnonzero(which >= 0).tolist(), key=lambda i: -len(sites[i].data))
    weight, discarded, capped = np.reshape(shared(work, bonds), (-1, 3)).T
    return np.array((np.log(weight).sum() / 2, discarded.sum(), capped.sum()), RECORD)


def forget_scratch() -> None:
    """Free this thread's scratch space."""
    vars(_thread).clear()


@dataclass(frozen=True, eq=False)
class Brickwork:
    """A `Chain` in the middle of an evolution, and ``values[i]`` for the bond left of site i."""

    chain: Chain
    values: list[np.ndarray]

    @classmethod
    def of(cls, chain: Chain, eps: float) -> "Brickwork":
        """Find the Schmidt values of a chain, which has none far below √eps."""
        mirrored = chain if chain.mirrored else chain.turned_around()[0]
        sites, values = sites_of(mirrored, chain.tensors.data.dtype), [np.ones(1)] * chain.L
        centre = sites[-1]
        for i in range(chain.L - 1, 0, -1):
            matrix, sites[i], *_ = centre.turned().truncated(1e-6 * eps, NO_CAP)
            values[i], centre = row_norms(matrix), matrix.times(sites[i - 1])
        sites[0] = centre.turned()
        return cls(chain_of(sites, chain.d), values)

    @property
    def nbytes(self) -> int:
        """The memory that the entries take."""
        return self.chain.nbytes

    def bond_sizes(self) -> np.ndarray:
        """Return the L - 1 bond dimensions."""
        return self.chain.bond_sizes()

    def sweep(
        self,
        gates: Gates,
        layers: np.ndarray,
        eps: float,
        max_bond: int | None,
        both_legs: bool,
        *_: Any,
    ) -> tuple[Any, Sweeps]:
        """Apply the first of `layers`. The last kind, which has no gates, returns a `Chain`."""
        if layers[0] == len(gates.which) - 1:
            forget_scratch()
            chain, log_norm = self.chain.canonical()
            record = np.array([(log_norm, 0.0, 0.0)], RECORD)
            return chain, Sweeps(record, (chain or self).bond_sizes()[None])
        sites, values = sites_of(self.chain, self.chain.tensors.data.dtype), list(self.values)
        rule = rule_for(self.chain.d, True, both_legs, eps, max_bond, fast=True)
        record = apply_layer(sites, values, gates, layers[0], rule)
        sizes = np.array([[size_of(site.inner) for site in sites[1:]]])
        return Brickwork(chain_of(sites, self.chain.d), values), Sweeps(record[None], sizes)
