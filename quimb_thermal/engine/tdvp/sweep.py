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
    spread: float = 0.0


class Accuracy(NamedTuple):
    """The error allowed in each exponential, and whether single precision would meet it."""

    tolerance: float
    single: bool


class _Sweeps:
    """The exponentials of one step, and their totals."""

    def __init__(self, accuracy: Accuracy) -> None:
        self.accuracy, self.log_norm, self.spread = accuracy, 0.0, 0.0

    def advanced(
        self, near: Tensor, links: Links, tensor: Tensor, far: Tensor, t: complex
    ) -> Tensor:
        """Apply ``exp(-t H_eff)``, and normalise."""
        tolerance, single = self.accuracy
        H = action(near, links, tensor, far, single and len(near.data) >= _SINGLE_FROM)
        data, log_norm, spread = exponentiated(H, tensor.data, t, tolerance)
        self.log_norm, self.spread = self.log_norm + log_norm, max(self.spread, spread)
        return tensor.holding(data)

    def sweep(
        self, sites: list[Tensor], envs: list[Tensor], operator: SparseMpo, t: complex
    ) -> None:
        """Evolve every site by `t`. Each bond goes back in time, as both its sites go forwards.

        Where a basis is complete, a site's step and a bond's cancel, and both are left out. The
        lists are reflected in place, so that each environment is freed as its successor is made.
        """
        due = True  # whether the centre has yet to take its step
        for i, (links, channels) in enumerate(
            zip(operator.links[:-1], operator.channels[1:-1], strict=True)
        ):
            facing, far = sites[i].transposed(), envs[i + 1].transposed()
            factors = facing.qr() if not due or facing.is_tall else None
            cancels = due and factors is not None and len(factors[1].data) == facing.square
            if not factors or (due and not cancels):
                factors = self.advanced(envs[i], links, sites[i], far, t).transposed().qr()
            matrix, sites[i] = factors
            near = extended(envs[i], links, channels, sites[i].transposed(), facing=sites[i])
            due = cancels or not sites[i + 1].is_tall
            if due and not cancels:
                idle = passing(len(channels), operator.dtype)
                matrix = self.advanced(near, idle, matrix, far, -t)
            envs[i + 1], sites[i + 1] = near, matrix.times(sites[i + 1])
        if due:
            sites[-1] = self.advanced(
                envs[-2], operator.links[-1], sites[-1], envs[-1].transposed(), t
            )
        sites[-1] = sites[-1].transposed()
        sites.reverse()
        envs.reverse()


def recentred(sites: list[Tensor], rule: Rule | None) -> Stepped:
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
    sweeps = _Sweeps(accuracy)
    for way in (operator, operator.reflected):
        sweeps.sweep(sites, envs, way, t / 2)
    envs.clear()
    reflected, _, discarded, capped, _ = recentred(sites, rule)
    return Stepped(
        recentred(reflected, None).sites, sweeps.log_norm, discarded, capped, sweeps.spread
    )
