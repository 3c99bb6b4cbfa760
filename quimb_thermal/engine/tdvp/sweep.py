"""One step of one-site TDVP (Haegeman et al., Phys. Rev. B 94, 165116), and its truncation.

As in `tebd.sweep`, a sweep reads an MPS from its centre on and writes the reflection of one,
so one routine serves both directions. A site goes forwards in time, and the matrix C that its QR
leaves on the next bond goes backwards, each under its effective Hamiltonian::

     ┌── site ──┐         ┌── C ──┐
    near ─ W ─ far       near ─── far
     └──   │  ──┘         └──   ──┘
"""

from typing import NamedTuple

import numpy as np

from ..native.jit import allocating
from ..operators.environment import action, compact, extended, passing
from ..operators.lanczos import Accuracy, exponentiated
from ..operators.links import Links
from ..operators.mpo import SparseMpo
from ..tensors.tensor import Tensor
from ..tensors.truncation import Rule


class Stepped(NamedTuple):
    """The right-canonical sites after a step, ln of the norm taken out, and the weights lost."""

    sites: list[Tensor]
    log_norm: float
    discarded: float
    capped: float


@allocating
def advanced(
    near: Tensor,
    links: Links,
    tensor: Tensor,
    far: Tensor,
    t: complex,
    accuracy: Accuracy,
    totals: np.ndarray,
) -> Tensor:
    """Apply ``exp(-t H_eff)``, and normalise. The first of the `totals` is Σ ln(norm).

    A second one is the state's energy, which the next effective Hamiltonian must find unchanged.
    Single precision shifts each by a little of the whole chain's energy, and 4L such shifts would
    spoil ln Z. So the shift is measured by that mismatch, and taken out of the norm.
    """
    H = action(near, links, tensor, far, accuracy.single)
    data, _, log_norm, before, after = exponentiated(H, tensor.data, t, accuracy)
    if len(totals) > 1:
        shift = 0.0 if np.isnan(totals[1]) else before - totals[1]
        log_norm, totals[1] = log_norm + t.real * shift, after - shift
    totals[0] += log_norm
    return tensor.holding(data)


@allocating
def _sweep(
    sites: list[Tensor],
    envs: list[Tensor],
    operator: SparseMpo,
    t: complex,
    accuracy: Accuracy,
    totals: np.ndarray,
) -> None:
    """Evolve every site by `t`. Each bond goes back in time, as both its sites go forwards.

    Where a basis is complete, a site's step and a bond's cancel, and both are left out. The lists
    are reflected in place, so that each environment is freed as its successor is made.
    """
    due = True  # whether the centre has yet to take its step
    for i in range(len(sites) - 1):
        links, channels = operator.links[i], operator.channels[i + 1]
        facing, far, cancels = sites[i].transposed(), envs[i + 1].transposed(), False
        if not due or facing.square >= 0:
            matrix, basis = facing.qr()
            cancels = due and len(basis.data) == facing.square
        if due and not cancels:
            centre = advanced(envs[i], links, sites[i], far, t, accuracy, totals)
            matrix, basis = centre.transposed().qr()
        near = extended(envs[i], links, channels, basis.transposed(), basis, accuracy.single)
        near = compact(near, accuracy.single)
        due = cancels or sites[i + 1].square < 0
        if due and not cancels:
            idle = passing(len(channels), operator.dtype)
            matrix = advanced(near, idle, matrix, far, -t, accuracy, totals)
        envs[i + 1], sites[i], sites[i + 1] = near, basis, matrix.times(sites[i + 1])
    if due:
        far = envs[-1].transposed()
        sites[-1] = advanced(envs[-2], operator.links[-1], sites[-1], far, t, accuracy, totals)
    sites[-1] = sites[-1].transposed()
    sites.reverse()
    envs.reverse()


@allocating
def recentre(sites: list[Tensor], rule: Rule, truncate: bool) -> tuple[float, float]:
    """Take the centre to the other end, in place. Returns the weights discarded, and capped."""
    discarded = capped = 0.0
    for i in range(len(sites) - 1):
        if truncate:
            matrix, sites[i], _, lost, beyond = sites[i].transposed().truncated(rule)
            discarded, capped = discarded + lost, capped + beyond
        else:
            matrix, sites[i] = sites[i].transposed().qr()
        sites[i + 1] = matrix.times(sites[i + 1])
    sites[-1] = sites[-1].transposed()
    sites.reverse()
    return discarded, capped


@allocating
def evolved(
    sites: list[Tensor],
    envs: list[Tensor],
    operator: SparseMpo,
    t: complex,
    accuracy: Accuracy,
    rule: Rule,
) -> Stepped:
    """Apply ``exp(-t H)`` to an `Expansion`'s sites, to second order. It uses up both lists."""
    totals = np.zeros(2 if accuracy.single else 1)
    totals[1:] = np.nan
    for way in (operator, operator.reflected):
        _sweep(sites, envs, way, t / 2, accuracy, totals)
    while envs:  # numba's `clear` would never free them
        envs.pop()
    discarded, capped = recentre(sites, rule, True)
    recentre(sites, rule, False)
    return Stepped(sites, float(totals[0]), discarded, capped)
