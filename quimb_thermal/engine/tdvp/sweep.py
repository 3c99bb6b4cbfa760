"""One step of one-site TDVP (Haegeman et al., Phys. Rev. B 94, 165116), and its truncation.

As in `tebd.sweep`, a sweep reads an MPS from its centre on and writes the reflection of one,
so one routine serves both directions.
"""

from typing import NamedTuple

from ..environment import action, extended, passing
from ..linalg.lanczos import exponentiated
from ..linalg.truncation import Rule
from ..links import Links
from ..operators import SparseMpo
from ..tensor import Tensor

# The entries of an environment from which single precision saves more than converting to it costs.
_SINGLE_FROM = 4000


class Stepped(NamedTuple):
    """The right-canonical sites after a step, ln of the norm taken out, and the weights lost."""

    sites: list[Tensor]
    log_norm: float
    discarded: float
    capped: float


class Accuracy(NamedTuple):
    """The error allowed in each exponential, and whether single precision would meet it."""

    tolerance: float
    single: bool


def _advanced(
    near: Tensor, links: Links, tensor: Tensor, far: Tensor, t: complex, accuracy: Accuracy
) -> tuple[Tensor, float]:
    """Apply ``exp(-t H_eff)``. Also returns ln of the norm taken out."""
    H = action(near, links, tensor, far, accuracy.single and len(near.data) >= _SINGLE_FROM)
    data, log_norm = exponentiated(H, tensor.data, t, accuracy.tolerance)
    return tensor.holding(data), log_norm


def _sweep(
    sites: list[Tensor], envs: list[Tensor], operator: SparseMpo, t: complex, accuracy: Accuracy
) -> float:
    """Evolve every site by `t`, and return ln of the norm.

    Both lists are reflected in place, so that each environment is freed as its successor is made.
    """
    sites[0], log_norm = _advanced(envs[0], operator.links[0], sites[0], envs[1], t, accuracy)
    for i in range(len(sites) - 1):
        matrix, isometry = sites[i].transposed().qr()
        behind, channels = isometry.transposed(), operator.channels[i + 1]
        near = extended(envs[i], operator.links[i], channels, behind, behind)
        # The bond goes back in time, because both of its sites evolve it forwards.
        idle = passing(len(channels), operator.dtype)
        matrix, back = _advanced(near, idle, matrix, envs[i + 1], -t, accuracy)
        sites[i], envs[i + 1], centre = isometry, near, matrix.times(sites[i + 1])
        links = operator.links[i + 1]
        sites[i + 1], forth = _advanced(near, links, centre, envs[i + 2], t, accuracy)
        log_norm += back + forth
    sites[-1] = sites[-1].transposed()
    sites.reverse()
    envs.reverse()
    return log_norm


def _recentred(sites: list[Tensor], rule: Rule | None) -> Stepped:
    """Take the centre to the other end, truncating if there is a `rule`."""
    centre, passed, discarded, capped = sites[0], [], 0.0, 0.0
    for following in sites[1:]:
        if rule:
            matrix, isometry, _, lost, beyond = centre.transposed().truncated(rule)
            discarded, capped = discarded + lost, capped + beyond
        else:
            matrix, isometry = centre.transposed().qr()
        passed.append(isometry)
        centre = matrix.times(following)
    return Stepped([centre.transposed(), *passed[::-1]], 0.0, discarded, capped)


def evolved(
    sites: list[Tensor],
    envs: list[Tensor],
    operator: SparseMpo,
    t: complex,
    accuracy: Accuracy,
    rule: Rule,
) -> Stepped:
    """Apply ``exp(-t H)`` to an `Expansion`'s sites, to second order. It uses up both lists."""
    ways = operator, operator.reflected
    log_norm = sum(_sweep(sites, envs, way, t / 2, accuracy) for way in ways)
    envs.clear()
    reflected, _, discarded, capped = _recentred(sites, rule)
    return Stepped(_recentred(reflected, None).sites, log_norm, discarded, capped)
