"""Collapse along a new global axis, and call that axis z (Binder and Barthel, arXiv:1701.03872).

If H has SU(2), a rotation leaves ρ as it is. So the outcomes i along any axis have the weights
``⟨i|ρ|i⟩`` of the standard basis, and the METTS of ``|i⟩`` sample ρ for every observable. Each has
a definite Sᶻ, which changes from one to the next.
"""

from functools import cache

import numpy as np
from autoray import to_numpy

from ...engine import FiniteMps, State, find_frame
from ...models.sites import Site, Sites
from ...models.terms import Terms


def obstacle(terms: Terms) -> str:
    """Say why these terms cannot be sampled so, if they cannot."""
    frame = find_frame(terms, False, False)
    if not frame or frame.kind != "spin":
        fixed = "each fixed total too, " * bool(terms.ensemble)
        return (
            f"H must commute with the total spin, {fixed}on sites of at most 12 states, and "
            f"{terms.description} does not. Use basis='random'."
        )
    if not terms.ensemble and frame.name != "SU(2)":
        return (
            f"{terms.description} conserves {frame.name}, and no rotation changes a number of "
            "particles or its parity. Give fixed={'n': ...}, or use basis='random'."
        )
    return ""


@cache
def _generator(site: Site) -> tuple[np.ndarray, np.ndarray]:
    return np.linalg.eigh(site.operators.get("Sy", np.zeros((site.d, site.d))))


def random_rotation(sites: Sites, rng: np.random.Generator) -> np.ndarray:
    """Draw a uniform axis, and return the rotation about y that takes each site there."""
    angle = np.arccos(rng.uniform(-1, 1))

    def rotation(site: Site) -> np.ndarray:
        values, vectors = _generator(site)
        matrix = ((vectors * np.exp(-1j * angle * values)) @ vectors.conj().T).real
        return np.where(np.abs(matrix) < 1e-15, 0, matrix)  # it keeps the particles exactly

    return sites.stacked(rotation)


def turned(state: State, rotation: np.ndarray, charges: np.ndarray) -> State:
    """Return a rotated pure state, in the blocks of `charges` that commute with spin."""
    arrays = (np.asarray(to_numpy(array))[:, :, 0] for array in state.arrays())
    each = zip(rotation, arrays, strict=True)
    new, _ = FiniteMps.from_arrays([(own @ array)[:, :, None] for own, array in each], charges)
    assert new
    return new
