"""The local bases in which a METTS is collapsed."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from ...models.fingerprints import digest
from ...models.sites import Site, simplest
from ...models.terms import Terms


@dataclass(frozen=True, eq=False)
class Bases:
    """Unitaries that take turns, with the basis vectors as columns; None for random ones."""

    name: str
    cycle: np.ndarray | None

    def draw(self, number: int, L: int, d: int, rng: np.random.Generator) -> np.ndarray:
        """Return the basis of each site for the collapse with this number."""
        if self.cycle is not None:
            return np.broadcast_to(self.cycle[number % len(self.cycle)], (L, d, d))
        return np.linalg.qr(rng.standard_normal((L, d, 2 * d)).view(complex))[0]


def bases_of(basis: Any, d: int) -> Bases:
    """Check a user's `basis`."""
    choices = f"'random', 'z', 'xz', a {d}×{d} unitary, or a list of them"
    if isinstance(basis, str):
        x = np.linalg.eigh(Site("spin", d).operators["Sx"])[1]
        named = {"random": None, "z": np.eye(d)[None], "xz": np.array([x, np.eye(d)])}
        if basis not in named:
            raise ValueError(f"Unknown basis {basis!r}. Choose {choices}.")
        return Bases(basis, named[basis])
    try:
        cycle = np.array(basis, complex, ndmin=3)
    except (TypeError, ValueError):
        raise TypeError(f"basis must be {choices}, not {basis!r}.") from None
    if cycle.shape[1:] != (d, d) or not len(cycle):
        raise ValueError(f"basis has shape {np.shape(basis)}, but must be {choices}.")
    defect = np.abs(cycle.conj().swapaxes(1, 2) @ cycle - np.eye(d)).max()
    if not defect < 1e-10:
        raise ValueError(
            f"basis is not unitary: U†U differs from the identity by {defect:.3g}. Its columns "
            "must be orthonormal; numpy.linalg.qr makes them so."
        )
    return Bases(f"custom #{digest(cycle)}", simplest(cycle))


def is_trapped(bases: Bases, terms: Terms) -> bool:
    """Tell whether H conserves a charge or a parity that the only basis measures."""
    if bases.cycle is None:
        return False
    first, d = bases.cycle[0], terms.d
    if np.abs(first.conj().T @ bases.cycle).max(axis=1).min() < 1 - 1e-10:
        return False
    pair = np.kron(first, first)
    rotated = pair.conj().T @ terms.bonds @ pair
    rotated[np.abs(rotated) < 1e-13 * np.abs(rotated).max()] = 0
    seen = Terms.from_bonds(rotated, terms.site)
    if seen.charges.any():
        return True
    states = np.array(np.nonzero(seen.patterns.any(axis=0).reshape(d, d, d, d)))
    signs = (np.array((1, *rest)) for rest in product((1, -1), repeat=min(d, 12) - 1) if d <= 12)
    return any(sign.min() < 0 and (sign[states].prod(axis=0) == 1).all() for sign in signs)
