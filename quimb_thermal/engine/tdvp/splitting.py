"""The error of a step that remains where the bonds are wide enough: that of the order of the sites.

H turns the bases on both sides of a bond at once, and a sweep turns one after the other. Let P
project on the state's basis on one side, and Q = 1 - P. The two moves are::

    a = Q_left P_right H |ψ⟩,    b = P_left Q_right H |ψ⟩.

They fail to commute where H takes one into the other, by ``Q_left P_right H b`` and by its mirror
image ``P_left Q_right H a``. Both are large where a state, like one magnon, has a low rank exactly.
The second would need wider environments. So it is replaced by its part along b, ``⟨b|H|a⟩ / ‖b‖``,
which is all of it if each basis can turn in one way only.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from ..native.jit import allocating, entry
from ..operators.environment import image
from ..operators.links import Links
from ..tensors.tensor import Tensor

# Below this share of the weight of H|ψ⟩, the direction of b is too blurred by rounding.
_BLURRED = 1e-16


class Bases(NamedTuple):
    """The bases on both sides of a bond. The left ones are the bras of its left environment."""

    old_left: Tensor
    new_left: Tensor  # the vectors that H adds to it
    old_right: Tensor
    wide_right: Tensor  # with the residual's vectors, which a step follows without this error


@entry
def _inside(whole: np.ndarray, outside: np.ndarray, a: np.ndarray) -> tuple[float, float]:
    """Return ``‖x‖`` and ``|⟨a|x⟩|``, for ``x = whole - outside``."""
    weight, overlap = 0.0, 0j
    for n in range(len(a)):
        x = whole[n] - outside[n]
        weight += x.real**2 + x.imag**2
        overlap += np.conj(a[n]) * x
    return sqrt(weight), abs(overlap)


@allocating
def commutator_norm(
    bases: Bases, links: Links, centre: Tensor, a: Tensor, far: Tensor, single: bool
) -> float:
    """Return the larger of the two norms, on the left bond of the `centre`.

    Only the part of `a` within the old right basis counts, so it may include the residual.
    """
    moved = image(bases.old_left, links, centre, far, single)
    b = moved.projected_out(bases.wide_right)
    from_b = image(bases.new_left, links, b, far, single)
    norm, along_a = _inside(from_b.data, from_b.projected_out(bases.old_right).data, a.data)
    return max(norm, along_a / sqrt(b.weight + _BLURRED * moved.weight + 1e-300))
