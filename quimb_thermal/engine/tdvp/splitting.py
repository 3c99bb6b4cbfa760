"""The error of a step that remains where the bonds are wide enough: that of the order of the sites.

Let P project on the state's Schmidt vectors on one side of a bond, and Q = 1 - P. These two parts
of H|ψ⟩ change the left vectors and the right ones::

    a = Q_left P_right H |ψ⟩,    b = P_left Q_right H |ψ⟩.

H makes both changes at once, and a sweep one after the other. That errs where the terms V across
the bond lead from one to the other, as they do in a state of exactly low rank, like one magnon.
There are two ways, and each can vanish without the other:

- In one hop, by ``Q_left P_right H b``. Its mirror image would need wider environments. So that is
  replaced by its part along b, ``⟨b|H|a⟩ / ‖b‖``, which is all of it if Q_right has rank 1.
- In two hops, by way of ``P_left P_right``. They have about the strengths ``‖Q_left V ψ‖`` and
  ``‖Q_right V ψ‖``, and act on a or b. So near an eigenstate this error vanishes too.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..native.generators import normals
from ..native.jit import allocating, entry
from ..operators.environment import image
from ..operators.links import Links
from ..tensors.block_kernels import fill_sketch
from ..tensors.bonds import one_each
from ..tensors.tensor import Tensor, blank, no_leg

# Halving steps shows that one hop causes up to this share of its norm × step², in a time 1 / scale.
_ONE_HOP = 0.25
# Below this share of the weight of H|ψ⟩, the direction of b is too blurred by rounding.
_BLURRED = 1e-16

# Those of P_left H|ψ⟩, of b, of Q_left V|ψ⟩ and of Q_right V|ψ⟩.
_Weights = tuple[float, float, float, float]


class Bond(NamedTuple):
    """A bond during the expansion, seen from the site on its right."""

    old: Tensor  # the left environment, with the state's own left vectors as bras
    new: Tensor  # and with those that H adds to them
    probe: Tensor  # `old` once it is `mixed`, which a `compact` environment cannot be
    centre: Tensor  # the site, with the state's weights
    narrow: Tensor  # the site as an isometry, whose rows are the state's own right vectors
    wide: Tensor  # and with those of the residual, which a step follows without this error
    far: Tensor  # the environment beyond the site, transposed


@entry
def _larger_error(
    from_b: np.ndarray, outside: np.ndarray, a: np.ndarray, weights: _Weights, scale: float
) -> float:
    """Weigh both ways, given ``Q_left H b`` and its part `outside` P_right."""
    moved, b, on_left, on_right = weights
    size = sqrt(b + _BLURRED * moved + 1e-300)
    weight, along_b, moving = 0.0, 0j, b
    for n in range(len(a)):
        x = (from_b[n] - outside[n]) / size  # or the weight would hold the unit's fourth power
        weight += x.real**2 + x.imag**2
        along_b += np.conj(a[n]) * x
        moving += a[n].real ** 2 + a[n].imag ** 2
    one_hop = _ONE_HOP * max(sqrt(weight) * size, abs(along_b))
    return max(one_hop, sqrt(on_left) * sqrt(on_right) * min(sqrt(moving) / scale, 1.0))


@allocating
def mixed(env: Tensor, rng: Generator) -> Tensor:
    """Add up the rows of each sector with random signs, which keeps the weight on average.

    Signs weigh a small sector exactly, where one Gaussian number could hide it.
    """
    signs = blank(one_each(env.inner), no_leg(), env.inner, env.data.dtype)
    fill_sketch(signs.data, signs.table, np.sign(normals(rng, len(signs.data))))
    return signs.times(env)


@allocating
def splitting_error(
    bond: Bond, a: Tensor, H: Links, V: Links, scale: float, single: bool, rng: Generator
) -> float:
    """Return the error in a time 1 / scale, over step². `a` may include the residual."""
    old, new, probe, centre, narrow, wide, far = bond
    moved = image(old, H, centre, far, single)
    b = moved.projected_out(wide)
    from_b = image(new, H, b, far, single)
    on_left = image(mixed(new, rng), V, centre, far, single)
    on_right = image(probe, V, centre, far, single).projected_out(narrow)
    weights = moved.weight, b.weight, on_left.weight, on_right.weight
    return _larger_error(from_b.data, from_b.projected_out(narrow).data, a.data, weights, scale)
