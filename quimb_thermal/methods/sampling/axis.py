"""Collapse along a new global axis, and call that axis z (Binder and Barthel, arXiv:1701.03872).

If H has SU(2), a rotation leaves ρ as it is. So the outcomes i along any axis have the weights
``⟨i|ρ|i⟩`` of the standard basis, and the METTS of ``|i⟩`` sample ρ for every observable. Each has
a definite Sᶻ, which changes from one to the next. The new axis is x: a right angle mixes faster
than a random one.
"""

import numpy as np

from ...engine import MOST_STATES, FiniteMps, State, find_frame
from ...models.rotations import basis_along
from ...models.sites import has_operator
from ...models.terms import Terms
from ...support.arrays import to_numpy


def splits_ensemble(terms: Terms) -> bool:
    """Tell whether the ensemble has states of integer and of half-integer spin.

    Neither H nor a rotation leads from one kind to the other, so a chain would keep to its first.
    """
    sites, ensemble = terms.sites, terms.ensemble
    parities = np.rint(2 * np.einsum("iss->is", sites.total("Sz")).real).astype(int) % 2
    charges = ensemble.charges if ensemble else 0 * parities
    # Each number stands for some states of the sites so far: twice their charge, plus 2Sᶻ mod 2.
    reached = np.zeros(1, np.int64)
    for charge, parity, d in zip(charges, parities, sites.dims, strict=True):
        reached = np.unique((reached[:, None] + 2 * charge[:d]) ^ parity[:d])
    total = ensemble.total if ensemble else 0
    return bool(np.isin([2 * total, 2 * total + 1], reached).all())


def obstacle(terms: Terms) -> str:
    """Say why these terms cannot be sampled so, if they cannot."""
    remedy = "Use basis='random'."
    if not any(has_operator(site, "S+") for site in terms.sites.kinds):
        return f"{terms.sites} have no spin. {remedy}"
    if terms.d > MOST_STATES:
        return f"SU(2) is sought on sites of at most {MOST_STATES} states, not {terms.d}. {remedy}"
    frame = find_frame(terms, False, False)
    if frame.is_abelian:
        fixed = ", and so must each fixed total" * bool(terms.ensemble)
        return f"H must commute with the total spin{fixed}. {terms.description} does not. {remedy}"
    if not terms.ensemble and frame.name != "SU(2)":
        return (
            f"{terms.description} conserves {frame.name}, and no rotation changes a number of "
            "particles or its parity. Give fixed={'n': ...}, or use basis='random'."
        )
    if splits_ensemble(terms):
        return (
            "the ensemble has states of integer and of half-integer spin, and no rotation leads "
            "from one kind to the other. Fix the number of all electrons, or use basis='random'."
        )
    return ""


def turned(state: State, terms: Terms) -> State:
    """Return a pure state whose x axis has become z. It keeps the blocks of the fixed totals."""
    rotation = terms.sites.stacked(lambda site: basis_along(site, "x").T)
    charges = terms.ensemble.charges if terms.ensemble else np.zeros(rotation.shape[:2], int)
    arrays = (to_numpy(array)[:, :, 0] for array in state.arrays())
    each = zip(rotation, arrays, strict=True)
    new, _ = FiniteMps.from_arrays(
        [(matrix @ array)[:, :, None] for matrix, array in each], charges
    )
    assert new
    return new
