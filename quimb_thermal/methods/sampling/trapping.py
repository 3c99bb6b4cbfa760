"""Notice chains that sit in ordered states, also when they all sit in the same one.

Nothing in such a run looks wrong. So scouts, short chains whose samples are not averaged, start in
differently ordered states. Where the chains mix, a scout joins them within a step or two. One that
stays away has found a state that they cannot reach.
"""

from collections.abc import Callable
from dataclasses import replace
from math import log
from typing import Any

import numpy as np

from ...models.ensembles import Ensemble
from ...models.sites import Sites
from .markov import Piece, Position, Sampler
from .runner import Record
from .statistics import Doubt

# Fewer samples have no spread to compare with. `diagnose` calls such a run too short.
_FEWEST_SAMPLES = 20
# Patterns closer than this are one state. Turning over one spin ½ moves a pattern by 1.
_RESOLUTION = 0.1
# A scout is away beyond this many times the samples' rms distance from their mean.
_FAR = 2.0
# The METTS for which it must stay away, and the most scouts that mirror a chain.
_PATIENCE, _MIRRORS = 4, 4
# A state that the chains have entered this often is in their error bars.
_VISITS = 10

_REMEDY = (
    "Whatever differs between these states has a wrong mean and too small an error bar. Use "
    "purify, or measure only what a symmetry makes the same in all of them."
)


def _mirrored(vectors: np.ndarray, sites: Sites) -> np.ndarray:
    """Reverse every spin of a product state, and exchange full and empty sites."""
    result = np.zeros_like(vectors)
    for i, d in enumerate(sites.dims):
        result[i, :d] = (-1) ** np.arange(d) * vectors[i, :d][::-1].conj()
    return result


def _starts(sites: Sites, record: Record) -> list[np.ndarray]:
    """Return uniform and alternating states, and the opposites of where the chains stand."""
    last, odd = sites.dims - 1, np.arange(sites.L) % 2
    levels = np.unique([0 * last, last // 2, last, odd * last, (1 - odd) * last], axis=0)
    ends = [record.position(chain).vectors for chain in range(_MIRRORS)]
    known = [vectors for vectors in ends if vectors is not None]
    # With fewer chains one is mirrored several times, and its scouts part at their first collapse.
    mirrors = [_mirrored(known[k % len(known)], sites) for k in range(_MIRRORS)]
    return [*np.eye(sites.d)[levels], *mirrors]


def _in_sector(starts: list[np.ndarray], end: Any, ensemble: Ensemble) -> list[np.ndarray]:
    """Keep the starts that have the fixed totals, and add a chain's end with its sites sorted."""
    # Only sites that count the same can trade places.
    kinds = np.unique(ensemble.charges, axis=0, return_inverse=True)[1].ravel()
    states, places = np.abs(end).argmax(axis=1), np.argsort(np.argsort(kinds, kind="stable"))
    gathered = [end[np.lexsort((sign * states, kinds))[places]] for sign in (1, -1)]

    def fits(vectors: np.ndarray) -> bool:
        held = [
            set(charges[own != 0]) for charges, own in zip(ensemble.charges, vectors, strict=True)
        ]
        return all(len(each) == 1 for each in held) and sum(map(sum, held)) == ensemble.total

    return list(filter(fits, [*starts, *gathered]))


def _chains_are_apart(patterns: np.ndarray) -> bool:
    """Tell whether ``patterns[chain, draw]`` differ more between the chains than within them."""
    draws = patterns.shape[1]
    between = np.nanmean(patterns, axis=1).var(axis=0).sum()
    within = np.nanvar(patterns, axis=1).mean(axis=0).sum()
    # The means of short chains scatter by themselves.
    return draws >= 4 and between > max(within * max(1, 20 / draws), _RESOLUTION**2)


def _is_away(path: np.ndarray, patterns: np.ndarray) -> bool:
    """Tell whether a scout keeps its distance, at a place to which the chains seldom come.

    The scout's ``path[draw]`` and ``patterns[chain, draw]`` are measured from the chains' mean.
    """
    distances = np.linalg.norm(path, axis=1)
    spread = np.sqrt(np.nanmean((patterns**2).sum(axis=2)))
    if distances[-1] < max(_FAR * spread, distances.max() / 2, _RESOLUTION):
        return False
    there = patterns @ path[-1] > distances[-1] ** 2 / 2
    return bool((there[:, 1:] & ~there[:, :-1]).sum() < _VISITS)


def find_trap(
    sampler: Sampler,
    record: Record,
    columns: dict[str, np.ndarray],
    run: Callable[[Sampler, Record, list[int]], None],
) -> Doubt | None:
    """Say how the chains of `record` are trapped, if they are. `run` extends chains."""
    energies, sites = columns["energy"], sampler.terms.sites
    samples = int(np.isfinite(energies).sum())
    if samples < _FEWEST_SAMPLES:
        return None
    mean = np.nanmean(columns["pattern"], axis=(0, 1))
    patterns = columns["pattern"] - mean
    if _chains_are_apart(patterns):
        return Doubt(
            f"The chains disagree on the local order: at beta={sampler.beta:g} they are trapped "
            f"in differently ordered states, in shares that their starts set. {_REMEDY}",
            trapped=True,
        )

    unseen = replace(sampler.settings, on_step=None, progbar=False)
    scout = replace(sampler, settings=unseen, seed=sampler.seed + 1, measurements=(), burn_in=0)
    starts, scouts = _starts(sites, record), Record()
    if ensemble := sampler.terms.ensemble:
        starts = _in_sector(starts, record.position(0).vectors, ensemble)
    for k, vectors in enumerate(starts):
        scouts.add(Piece(Position(k, 0, vectors), {}))
    away = set(range(len(starts)))
    for step in range(1, _PATIENCE + 1):
        run(scout, scouts, [step * (k in away) for k in range(len(starts))])
        away = {k for k in away if _is_away(scouts.columns(k)["pattern"] - mean, patterns)}
        if not away:
            return None

    excess = min(scouts.columns(k)["energy"].min() for k in away) - np.nanmean(energies)
    # With all the entropy there is, so high a state would still not be worth one sample.
    if sampler.beta * excess > sites.log_dimension + log(samples):
        return None
    return Doubt(
        f"The chains are trapped in an ordered state: at beta={sampler.beta:g} a trial chain "
        f"stayed in another, with an energy difference of {excess:.2g}, which the {samples} "
        f"samples seldom or never reach. {_REMEDY}",
        trapped=True,
    )
