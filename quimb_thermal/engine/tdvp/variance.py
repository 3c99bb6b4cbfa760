"""The variance of H, at a cost that is linear in the channels of its MPO."""

from ..environment import extended, image
from ..operators import SparseMpo
from .expansion import Expansion


def variance(wide: Expansion, operator: SparseMpo) -> float:
    """Return ``⟨H²⟩ - ⟨H⟩²``, as the parts of H|ψ⟩ that first leave the left basis at each site.

    The expansion has made the right bases wide enough to hold those parts.
    """
    near, centre, total = wide.environments[0], wide.sites[0], 0.0
    for i, links in enumerate(operator.links):
        matrix, basis = centre.transposed().qr()
        moved = image(near, links, centre, wide.environments[i + 1])
        total += moved.transposed().projected_out(basis).weight
        if i + 1 < len(wide.sites):
            behind = basis.transposed()
            near = extended(near, links, operator.channels[i + 1], behind, behind)
            centre = matrix.times(wide.sites[i + 1])
    return total
