"""Notice chains that sit in ordered states, also when they all sit in the same one.

Nothing in such a run looks wrong. So scouts, short chains whose samples are not averaged, start in
differently ordered states. Where the chains mix, a scout joins them within a step or two. One that
stays away has found a state that they cannot reach. One that comes back still shows the weight of
its first METTS, and so whether the chains have been there as often as the error bars need.
"""

from collections.abc import Callable
from dataclasses import replace
from math import exp, inf, log, sqrt
from typing import Any

import numpy as np

from ...models.ensembles import Ensemble
from ...models.sites import Sites
from .bases import Bases
from .markov import Piece, Position, Sampler
from .runner import Record
from .statistics import summarise

# Extends each chain of a record until it has made the given number of METTS.
Extend = Callable[[Sampler, Record, list[int]], None]

# Fewer samples have no spread to compare with. `diagnose` calls such a run too short.
_FEWEST_SAMPLES = 20
# A pattern is the vector of local densities that `Monitors` records. Two that are closer than this
# count as one state. Turning over one spin ½ moves a pattern by 1.
_RESOLUTION = 0.1
# A scout is away beyond this many times the samples' rms distance from their mean.
_FAR = 2.0
# A scout must stay away for this many METTS. This many scouts start from a chain's mirror image.
_PATIENCE, _MIRRORS = 4, 4
# A state that the chains have entered this often is in their error bars.
_VISITS = 10
# A state is rare beyond this many times that rms distance, and matters if it moves the mean by this
# many error bars. Tuned on the rare states of benchmarks/validations/metts_trapping.py, whose wrong
# runs lie beyond 14 and 6. Lower values warn of more runs that are right, and higher ones miss
# wrong runs.
_RARE, _SHIFT = 7.0, 3.0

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
    states = np.unique([0 * last, last // 2, last, odd * last, (1 - odd) * last], axis=0)
    ends = [record.position(chain).vectors for chain in range(_MIRRORS)]
    known = [vectors for vectors in ends if vectors is not None]
    # With fewer chains one is mirrored several times, and its scouts part at their first collapse.
    mirrors = [_mirrored(known[k % len(known)], sites) for k in range(_MIRRORS)]
    return [*np.eye(sites.d)[states], *mirrors]


def _gathered(end: np.ndarray, ensemble: Ensemble) -> list[np.ndarray]:
    """Return a chain's last state with its particles gathered at the left, and at the right.

    Only sites of equal charges exchange their states, so the fixed totals are kept.
    """
    kinds = np.unique(ensemble.charges, axis=0, return_inverse=True)[1].ravel()
    states, places = np.abs(end).argmax(axis=1), np.argsort(np.argsort(kinds, kind="stable"))
    return [end[np.lexsort((sign * states, kinds))[places]] for sign in (1, -1)]


def _fits(vectors: np.ndarray, ensemble: Ensemble) -> bool:
    """Tell whether a product state has the fixed totals."""
    held = [set(charges[v != 0]) for charges, v in zip(ensemble.charges, vectors, strict=True)]
    return all(len(each) == 1 for each in held) and sum(map(sum, held)) == ensemble.total


def _chains_are_apart(patterns: np.ndarray) -> bool:
    """Tell whether ``patterns[chain, draw]`` differ more between the chains than within them."""
    draws = patterns.shape[1]
    between = np.nanmean(patterns, axis=1).var(axis=0).sum()
    within = np.nanvar(patterns, axis=1).mean(axis=0).sum()
    # The means of short chains scatter by themselves.
    return draws >= 4 and between > max(within * max(1, 20 / draws), _RESOLUTION**2)


def _spread(patterns: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean((patterns**2).sum(axis=2))))


def _entries(place: np.ndarray, patterns: np.ndarray) -> int:
    """Count how often the chains have come more than halfway from their mean to a `place`."""
    there = patterns @ place > place @ place / 2
    return int((there[:, 1:] & ~there[:, :-1]).sum())


def _is_away(path: np.ndarray, patterns: np.ndarray) -> bool:
    """Tell whether a scout keeps its distance, at a place to which the chains seldom come.

    The scout's ``path[draw]`` and ``patterns[chain, draw]`` are measured from the chains' mean.
    """
    distances = np.linalg.norm(path, axis=1)
    far = max(_FAR * _spread(patterns), distances.max() / 2, _RESOLUTION)
    return distances[-1] >= far and _entries(path[-1], patterns) < _VISITS


def _is_missed(place: np.ndarray, weight: float, patterns: np.ndarray, samples: int) -> bool:
    """Tell whether a state of this thermal `weight` is seen too seldom for the error bars."""
    distance = float(np.linalg.norm(place))
    if distance < max(_RARE * _spread(patterns), _RESOLUTION):
        return False
    error = float(summarise(patterns @ place / distance).error)
    matters = weight * distance > max(_SHIFT * error, _RESOLUTION / samples)
    return matters and _entries(place, patterns) < _VISITS


def _scout(sampler: Sampler) -> Sampler:
    unseen = replace(sampler.settings, on_step=None, progbar=False)
    return replace(
        sampler, settings=unseen, seed=sampler.seed + 1, measurements=(), burn_in=0, scouting=True
    )


def _scouted(
    sampler: Sampler, record: Record, mean: np.ndarray, patterns: np.ndarray, run: Extend
) -> tuple[list[dict[str, np.ndarray]], set[int]]:
    """Return the columns of each scout, and the numbers of those that stayed away."""
    scout = _scout(sampler)
    sites, ensemble, scouts = sampler.terms.sites, sampler.terms.ensemble, Record()
    end: Any = record.position(0).vectors

    def send(starts: list[np.ndarray]) -> set[int]:
        first = len(scouts)
        fitting = (vectors for vectors in starts if not ensemble or _fits(vectors, ensemble))
        for k, vectors in enumerate(fitting, first):
            # Adding 0 * end gives it the chains' dtype, so that no other kernels are needed.
            scouts.add(Piece(Position(k, 0, vectors + 0 * end), {}))
        away = set(range(first, len(scouts)))
        for step in range(1, _PATIENCE + 1):
            if away:
                run(scout, scouts, [step * (k in away) for k in range(len(scouts))])
            away = {k for k in away if _is_away(scouts.columns(k)["pattern"] - mean, patterns)}
        return away

    away = send(_starts(sites, record) + (_gathered(end, ensemble) if ensemble else []))
    if not away:
        # Only a start that is close to an ordered state shows its weight. So reverse the order of
        # the chains themselves, whatever its axis and period.
        ends = map(scouts.columns, scouts)
        nearest = min(ends, key=lambda trial: float(np.linalg.norm(trial["pattern"][-1] - mean)))
        away = send([_mirrored(nearest["likeliest"][-1], sites)])
    return [scouts.columns(k) for k in scouts], away


def _lowest_energy(sampler: Sampler, sz: float, run: Extend) -> float:
    """Return the least energy that a scout finds at this total Sᶻ, or inf if no state has it."""
    terms, scouts = sampler.terms, Record()
    # Only the compiled engine keeps a total fixed.
    sector = Ensemble(terms.sites, (*(terms.ensemble.fixed if terms.ensemble else ()), ("Sz", sz)))
    if sector.log_ways(0, 0) == -inf:
        return inf
    terms, compiled = replace(terms, ensemble=sector), replace(sampler.settings, backend=None)
    within = replace(sampler, terms=terms, settings=compiled, bases=Bases("random", None))
    run(_scout(within), scouts, [2 * _PATIENCE])
    return float(scouts.columns(0)["energy"].min())


def _rare_spin(sampler: Sampler, columns: dict[str, np.ndarray], run: Extend) -> str | None:
    """Say so if chains along an axis have too few samples outside their commonest |Sᶻ|.

    Below a spin gap, nearly all of the variance comes from those few. If there are none, a scout
    finds the energy ΔE of the next sector. Its excitation may sit on any site and point up or down,
    so its weight is at most about 2L exp(-βΔE). That matters unless truncation errs by more.
    """
    sites, known = sampler.terms.sites, np.isfinite(columns["abs_sz"])
    if known.sum() < _FEWEST_SAMPLES:
        return None
    sectors, counts = np.unique(columns["abs_sz"][known], return_counts=True)
    common, outside = sectors[counts.argmax()], counts.sum() - counts.max()
    if outside >= _VISITS:
        return None
    weight = outside / counts.sum()
    if not outside:
        gap = _lowest_energy(sampler, common + 1, run) - np.nanmean(columns["energy"])
        weight = min(2 * sites.L * exp(-sampler.beta * max(gap, 0.0)), 1 / counts.sum())
        if not weight > sqrt(sampler.settings.eps):
            return None
    return (
        f"The chains change their total spin too seldom: at beta={sampler.beta:g}, {outside} of "
        f"{counts.sum()} samples lie outside |Sz|={common:g}, where the weight may be "
        f"{weight:.1g}. Means may lie many error bars from their true values. Use basis='random', "
        "which has all sectors in each sample."
    )


def find_trap(
    sampler: Sampler, record: Record, columns: dict[str, np.ndarray], run: Extend
) -> str | None:
    """Say how the chains of `record` are trapped, if they are."""
    energies, sites = columns["energy"], sampler.terms.sites
    samples = int(np.isfinite(energies).sum())
    if samples < _FEWEST_SAMPLES:
        return None
    if "abs_sz" in columns and (rare := _rare_spin(sampler, columns, run)):
        return rare
    mean = np.nanmean(columns["pattern"], axis=(0, 1))
    patterns = columns["pattern"] - mean
    if _chains_are_apart(patterns):
        return (
            f"The chains disagree on the local order: at beta={sampler.beta:g} they are trapped "
            f"in differently ordered states, in shares that their starts set. {_REMEDY}"
        )

    (scouts, away), energy = _scouted(sampler, record, mean, patterns, run), np.nanmean(energies)
    excess = min((scouts[k]["energy"].min() - energy for k in away), default=0.0)
    # Beyond this energy, even the largest entropy leaves the state a weight below 1 / samples.
    if away and sampler.beta * excess <= sites.log_dimension + log(samples):
        return (
            f"The chains are trapped in an ordered state: at beta={sampler.beta:g} a trial chain "
            f"stayed in another, with an energy difference of {excess:.2g}, which the {samples} "
            f"samples seldom or never reach. {_REMEDY}"
        )
    for scout in sorted(scouts, key=lambda trial: -trial["log_weight"][0]):
        # The METTS of a start i has the weight ⟨i|exp(-βH)|i⟩ / Z, and Z is at least exp(-β⟨H⟩).
        weight = exp(min(scout["log_weight"][0] + sampler.beta * energy, 0.0))
        if _is_missed(scout["pattern"][0] - mean, weight, patterns, samples):
            return (
                f"The chains see a rare ordered state too seldom: at beta={sampler.beta:g} it has "
                f"a weight of up to {weight:.1g}, and the {samples} samples enter it fewer than "
                f"{_VISITS} times. Whatever differs there may lie many error bars from its true "
                "mean. Use purify, or take more samples until this warning ends."
            )
    return None
