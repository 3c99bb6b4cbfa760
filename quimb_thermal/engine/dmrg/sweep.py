"""One-site DMRG on widened bonds (White, Phys. Rev. Lett. 69, 2863), with TDVP's expansion.

An excited state is the lowest of ``H + penalty Σ |φ⟩⟨φ|``, for the states φ below it. Each φ is one
more environment. As in `tdvp.sweep`, a sweep writes the reflection of what it reads.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..native.jit import allocating
from ..operators.environment import across, action, edge, edges, extended, identity, image, overlaps
from ..operators.lanczos import Accuracy, lowest
from ..operators.mpo import SparseMpo, superposed
from ..tdvp.expansion import Widening, expanded
from ..tdvp.sweep import evolved, recentre
from ..tensors.tensor import Tensor, no_leg
from ..tensors.truncation import Rule

# New vectors are taken down to this share of the amplitude √eps, and residuals are lowered to it.
_FINER = 0.3
# The error of a rough step in imaginary time.
_ROUGH = 1e-4


class Task(NamedTuple):
    """A sweep of DMRG; or, if there is a time `t`, a rough step, which favours no local minimum."""

    rule: Rule
    t: float
    penalty: float
    scale: float  # the largest energy of a term
    finest: float  # the smallest energy that must be resolved


class SweepReport(NamedTuple):
    """The sites after a `Task`, and how it went."""

    sites: list[Tensor]
    discarded: float  # in DMRG, with the weight that the expansion had no room for
    capped: float
    energy: float  # after DMRG, or its mean during a rough step
    overlap: float  # Σ |⟨φ|ψ⟩|², after DMRG


class _Lower(NamedTuple):
    """A lower state, and its overlaps with the sites on either side of the centre."""

    sites: list[Tensor]
    envs: list[Tensor]


@allocating
def _lower(lower: list[Tensor], sites: list[Tensor]) -> _Lower:
    dtype = sites[0].data.dtype
    envs = [edge(sites[-1].outer, no_leg(), dtype)]
    for i in range(len(sites) - 1, 0, -1):
        envs.append(across(envs[-1], sites[i].transposed(), lower[i].transposed()))
    envs.append(edge(sites[0].inner, no_leg(), dtype))
    envs.reverse()
    return _Lower(lower.copy(), envs)


@allocating
def _seen_from(centre: Tensor, i: int, others: list[_Lower]) -> np.ndarray:
    """Return the part of each lower state in the space of the centre."""
    dtype = centre.data.dtype
    vectors = np.zeros((len(others), len(centre.data)), dtype)
    for k, (sites, envs) in enumerate(others):
        if envs[i].data.size and envs[i + 1].data.size:
            idle = identity(len(centre.local), dtype)
            seen = image(envs[i], idle, sites[i], envs[i + 1].transposed(), False).data
            for n in range(len(seen)):  # numba takes seconds to compile the assignment of a row
                vectors[k, n] = seen[n]
    return vectors


@allocating
def _relax(
    sites: list[Tensor],
    envs: list[Tensor],
    operator: SparseMpo,
    others: list[_Lower],
    task: Task,
    tolerance: float,
    truncate: bool,
) -> SweepReport:
    """Lower each site's energy, and reflect all lists."""
    discarded = capped = energy = overlap = 0.0
    for i, links in enumerate(operator.links):
        centre = sites[i]
        H = action(envs[i], links, centre, envs[i + 1].transposed(), False)
        lower = _seen_from(centre, i, others)
        data, energy, overlap = lowest(H, lower, task.penalty, centre.data, tolerance)
        sites[i] = centre.holding(data).transposed()
        if i == len(sites) - 1:
            break
        if truncate:
            matrix, sites[i], _, lost, beyond = sites[i].truncated(task.rule)
            discarded, capped = discarded + lost, capped + beyond
        else:
            matrix, sites[i] = sites[i].qr()
        passed, sites[i + 1] = sites[i].transposed(), matrix.times(sites[i + 1])
        envs[i + 1] = extended(envs[i], links, operator.channels[i + 1], passed, sites[i], False)
        for other in others:
            other.envs[i + 1] = across(other.envs[i], passed, other.sites[i])
    sites.reverse()
    envs.reverse()
    for other in others:
        for i, site in enumerate(other.sites):
            other.sites[i] = site.transposed()
        other.sites.reverse()
        other.envs.reverse()
    return SweepReport(sites, discarded, capped, energy, overlap)


@allocating
def _projected_out(sites: list[Tensor], lower: list[Tensor], rule: Rule) -> list[Tensor]:
    """Return ``(1 - |lower⟩⟨lower|) |sites⟩``, normalised; or the sites, if that vanishes."""
    env = overlaps(lower, sites)
    if not env.data.size:
        return sites
    rest = superposed(sites, lower, -env.data[0])
    recentre(rest, rule, False)
    if not rest[0].weight > 1e-26:
        return sites
    recentre(rest, rule, True)
    return rest


@allocating
def swept(
    sites: list[Tensor], lower: list[Tensor], operator: SparseMpo, task: Task, rng: Generator
) -> SweepReport:
    """Carry out a task on right-canonical sites, away from the `lower` states, all in one list.

    DMRG widens the bonds, lowers each site's energy on the way out, and truncates on the way back.
    """
    rule, L = task.rule, len(sites)
    below = [lower[k : k + L] for k in range(0, len(lower), L)]
    if task.t:
        for state in below:
            sites = _projected_out(sites, state, rule)
    amplitude = _ROUGH / task.t if task.t else _FINER * sqrt(max(rule.eps, 1e-28)) * task.finest
    widening = Widening(amplitude, rule.max_bond, 1, False, 0.0)
    wide = expanded(sites, edges(sites, operator), operator, widening, rng)
    sites, envs = wide.sites, wide.environments
    if task.t:
        rough = Accuracy(_ROUGH, task.scale, False)
        step = evolved(sites, envs, operator, complex(task.t), rough, rule)
        energy = -step.log_norm / task.t
        return SweepReport(step.sites, step.discarded, step.capped, energy, 0.0)
    others = [_lower(state, sites) for state in below]
    _relax(sites, envs, operator, others, task, amplitude, False)
    back = _relax(sites, envs, operator.reflected, others, task, amplitude, True)
    discarded = back.discarded + wide.left_out / task.scale**2
    capped = back.capped + wide.capped / task.scale**2
    return SweepReport(sites, discarded, capped, back.energy, back.overlap)
