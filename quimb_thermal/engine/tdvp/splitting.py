"""The error of a step that remains where the bonds are wide enough: that of the order of the sites.

Let P project on the state's Schmidt vectors on one side of a bond, and Q = 1 - P. These two parts
of H|ψ⟩ change the left vectors and the right ones::

    a = Q_left P_right H |ψ⟩,    b = P_left Q_right H |ψ⟩.

H makes both changes at once, and a sweep one after the other. That errs where the terms V across
the bond lead from one to the other, as they do in a state of exactly low rank, like one magnon.
There are two ways, and each can vanish without the other:

- Directly, by ``Q_left P_right H b`` and ``P_left Q_right H a``. The second would need wider
  environments. So it is replaced by its part along b, ``⟨b|H|a⟩ / ‖b‖``, which is all of it if
  Q_right has rank 1.
- By way of ``P_left P_right``, with V acting twice on a or b. The two strengths are about
  ``‖Q_left V ψ‖`` and ``‖Q_right V ψ‖``. Near an eigenstate this vanishes too, as a and b do.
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

# Halving steps shows that the direct way errs by this share of norm × step², in a time 1 / scale.
_DIRECT = 0.25
# Below this share of the weight of H|ψ⟩, the direction of b is too blurred by rounding.
_BLURRED = 1e-16

# The squared norms of P_left H|ψ⟩, of b, of Q_left V|ψ⟩ and of Q_right V|ψ⟩.
_Weights = tuple[float, float, float, float]


class Bond(NamedTuple):
    """A bond during the expansion, seen from the site on its right."""

    old: Tensor  # the left environment, for the state's own left vectors. It may be `compact`
    new: Tensor  # the same for the left vectors that H adds
    probe: Tensor  # `old`, `mixed` before it was made compact
    centre: Tensor  # the site, with the state's weights
    narrow: Tensor  # the site as an isometry, whose rows are the state's own right vectors
    wide: Tensor  # `narrow` and the residual's right vectors, which a step follows without error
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
        x = (from_b[n] - outside[n]) / size  # first, or the square could overflow
        weight += x.real**2 + x.imag**2
        along_b += np.conj(a[n]) * x
        moving += a[n].real ** 2 + a[n].imag ** 2
    direct = _DIRECT * max(sqrt(weight) * size, abs(along_b))
    return max(direct, sqrt(on_left) * sqrt(on_right) * min(sqrt(moving) / scale, 1.0))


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
