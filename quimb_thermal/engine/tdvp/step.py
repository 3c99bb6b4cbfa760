"""One step of one-site TDVP (Haegeman et al., Phys. Rev. B 94, 165116), and its truncation.

As in `engine.sweep`, a sweep reads a chain from its centre on and writes the mirror image of one,
so one routine serves both directions.
"""

from typing import NamedTuple

from ..tensors import Tensor
from .environments import action, extended, passing
from .generator import Generator
from .lanczos import exponentiated


class Outcome(NamedTuple):
    """The right-canonical sites after a step, ln of the norm taken out, and the weights lost."""

    sites: list[Tensor]
    log_norm: float
    discarded: float
    capped: float


def _sweep(
    sites: list[Tensor], envs: list[Tensor], operator: Generator, t: complex, tolerance: float
) -> float:
    """Evolve every site by `t`, and return ln of the norm.

    Both lists are mirrored in place, so that each environment is freed as its successor is made.
    """
    first = action(envs[0], operator.forwards[0], sites[0], envs[1])
    sites[0], log_norm = exponentiated(first, sites[0], t, tolerance)
    for i in range(len(sites) - 1):
        matrix, isometry = sites[i].turned().factored()
        behind, channels = isometry.turned(), operator.channels[i + 1]
        near = extended(envs[i], operator.forwards[i], channels, behind, behind)
        # The bond goes back in time, because both of its sites evolve it forwards.
        bond = action(near, passing(len(channels), operator.dtype), matrix, envs[i + 1])
        matrix, back = exponentiated(bond, matrix, -t, tolerance)
        sites[i], envs[i + 1], centre = isometry, near, matrix.times(sites[i + 1])
        site = action(near, operator.forwards[i + 1], centre, envs[i + 2])
        sites[i + 1], forth = exponentiated(site, centre, t, tolerance)
        log_norm += back + forth
    sites[-1] = sites[-1].turned()
    sites.reverse()
    envs.reverse()
    return log_norm


def _recentred(sites: list[Tensor], rule: tuple[float, int] | None) -> Outcome:
    """Take the centre to the other end, truncating if there is a `rule` of eps and max_bond."""
    centre, passed, discarded, capped = sites[0], [], 0.0, 0.0
    for following in sites[1:]:
        if rule:
            matrix, isometry, _, lost, beyond = centre.turned().truncated(*rule)
            discarded, capped = discarded + lost, capped + beyond
        else:
            matrix, isometry = centre.turned().factored()
        passed.append(isometry)
        centre = matrix.times(following)
    return Outcome([centre.turned(), *passed[::-1]], 0.0, discarded, capped)


def step(
    sites: list[Tensor],
    envs: list[Tensor],
    operator: Generator,
    t: complex,
    tolerance: float,
    rule: tuple[float, int],
) -> Outcome:
    """Apply ``exp(-t H)`` to an `Expansion`'s sites, to second order. It uses up both lists."""
    ways = operator, operator.mirrored()
    log_norm = sum(_sweep(sites, envs, way, t / 2, tolerance) for way in ways)
    envs.clear()
    mirrored, _, discarded, capped = _recentred(sites, rule)
    return Outcome(_recentred(mirrored, None).sites, log_norm, discarded, capped)
