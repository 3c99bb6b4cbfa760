"""Any Hamiltonian, as a compressed matrix product operator."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import sqrt
from typing import Any

import numpy as np

from . import mpos
from .charges import Conserved, conserved_by, generic_charges, mpo_conserves
from .ensembles import Ensemble
from .expressions import Expression
from .lattices import Lattice
from .sites import Sites


@dataclass(frozen=True, eq=False)
class MpoTerms:
    """H as tensors (left, right, out, in). It offers what `bonds.BondTerms` does, but no bonds.

    `sources` are the expression and the MPOs of which H is the sum. Exact references start from
    them, so that they do not depend on the compression.

    For an infinite system, `infinite` is its `Blocking`. The tensors then hold the terms that begin
    in the first period, and cover as many blocks as those reach.
    """

    arrays: Sequence[np.ndarray]
    sites: Sites
    fingerprint: str
    description: str = "Hamiltonian"
    lattice: Lattice | None = None
    sources: tuple[Expression | Sequence[np.ndarray], ...] = ()
    ensemble: Ensemble | None = None
    infinite: Any = None

    @property
    def L(self) -> int:
        """The number of sites."""
        return self.sites.L

    @property
    def d(self) -> int:
        """The largest local dimension."""
        return self.sites.d

    @property
    def _dims(self) -> list[int]:
        """The dimensions of all sites, or of one period."""
        return self.sites.dims[: self.infinite.blocks if self.infinite else None].tolist()

    def _repeated(self, rows: np.ndarray) -> np.ndarray:
        """Extend an array over the sites of one period to all that the tensors cover."""
        return rows[np.arange(self.L) % len(self._dims)]

    @property
    def is_real(self) -> bool:
        """Whether H is real."""
        return not any(map(np.iscomplexobj, self.arrays))

    def mpo(self, shift: float = 0.0) -> list[np.ndarray]:
        """Return the tensors of ``H - shift``."""
        if not shift:
            return list(self.arrays)
        constant = mpos.scaled(list(self.sites.identities[:, None, None]), -shift)
        return mpos.compressed(mpos.added(self.arrays, constant), self.sites.dims.tolist())

    @cached_property
    def conserved(self) -> Conserved:
        """The group of its charges that are diagonal on the sites."""
        return conserved_by(self.arrays, self._dims)

    @cached_property
    def charges(self) -> np.ndarray:
        """``[site, state]``: one integer that stands for all conserved U(1) charges."""
        return self._repeated(generic_charges(self.conserved, self._dims))

    @property
    def rank(self) -> int:
        """The number of independent U(1) charges that H conserves."""
        return len(self.conserved.generators(0))

    def conserves(self, charges: np.ndarray) -> bool:
        """Tell whether H conserves ``charges[site, state]``."""
        return mpo_conserves(self.arrays, self._repeated(charges))

    @cached_property
    def _strengths(self) -> tuple[np.ndarray, np.ndarray]:
        sizes = mpos.strengths(self.arrays, self.sites.dims.tolist())
        if not self.infinite:
            return sizes
        # The terms of different periods are orthogonal, so their squares add.
        on_sites, across = (np.bincount(np.arange(len(s)) % len(self._dims), s**2) for s in sizes)
        return np.sqrt(on_sites), np.sqrt(across)

    @property
    def largest(self) -> float:
        """The size of the terms on the site where they are largest."""
        return float(self._strengths[0].max())

    @cached_property
    def scale(self) -> float:
        """The energy that sets the default step, `largest` × 4/√6: 1 for the Heisenberg chain."""
        return float(f"{self.largest * 4 / sqrt(6):.9g}")

    @property
    def width(self) -> float:
        """An estimate of the widest spectrum of a term. An MPO has no single terms: use `scale`."""
        return self.scale

    @cached_property
    def weakest(self) -> float:
        """The least rms size of the terms across a bond, × 4/√3: 1 for Heisenberg, 0 if none."""
        across = self._strengths[1]
        present = across[across > 1e-12 * self.largest]
        return float(f"{present.min() * 4 / sqrt(3):.9g}") if present.size else 0.0
