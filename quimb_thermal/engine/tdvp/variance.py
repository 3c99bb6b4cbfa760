"""The variance of H, at a cost that is linear in the channels of its MPO."""

from .environments import applied, extended
from .expansion import Expansion
from .generator import Generator


def variance(wide: Expansion, operator: Generator) -> float:
    """Add up the parts of H|ψ⟩ by the site at which they first leave the state's left basis.

    The expansion has made the right bases wide enough to hold those parts.
    """
    near, centre, total = wide.environments[0], wide.sites[0], 0.0
    for i, links in enumerate(operator.forwards):
        matrix, basis = centre.turned().factored()
        image = applied(near, links, centre, wide.environments[i + 1])
        total += image.turned().without(basis).weight
        if i + 1 < len(wide.sites):
            behind = basis.turned()
            near = extended(near, links, operator.channels[i + 1], behind, behind)
            centre = matrix.times(wide.sites[i + 1])
    return total
