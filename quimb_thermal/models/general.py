"""Any Hamiltonian, as a compressed matrix product operator."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import sqrt
from typing import Any, ClassVar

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
    """

    arrays: Sequence[np.ndarray]
    sites: Sites
    fingerprint: str
    description: str = "Hamiltonian"
    lattice: Lattice | None = None
    sources: tuple[Expression | Sequence[np.ndarray], ...] = ()
    ensemble: Ensemble | None = None
    infinite: ClassVar[Any] = None

    @property
    def L(self) -> int:
        """The number of sites."""
        return self.sites.L

    @property
    def d(self) -> int:
        """The largest local dimension."""
        return self.sites.d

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
        return conserved_by(self.arrays, self.sites.dims.tolist())

    @cached_property
    def charges(self) -> np.ndarray:
        """``[site, state]``: one integer that stands for all conserved U(1) charges."""
        return generic_charges(self.conserved, self.sites.dims.tolist())

    @property
    def rank(self) -> int:
        """The number of independent U(1) charges that H conserves."""
        return len(self.conserved.generators(0))

    def conserves(self, charges: np.ndarray) -> bool:
        """Tell whether H conserves ``charges[site, state]``."""
        return mpo_conserves(self.arrays, charges)

    @cached_property
    def _strengths(self) -> tuple[np.ndarray, np.ndarray]:
        return mpos.strengths(self.arrays, self.sites.dims.tolist())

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
