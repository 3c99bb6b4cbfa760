"""Choose a method and its settings, and refine them until an accuracy is reached."""

from collections.abc import Iterator, Mapping
from concurrent.futures import CancelledError
from math import ceil, sqrt
from time import monotonic
from typing import Any

import numpy as np
import xarray as xr

from ...evolution.cost import CostModel
from ...evolution.settings import PURIFICATION
from ...evolution.steps import check_steps
from ...methods.diagnostics import Diagnostics
from ...methods.sampling.results import check_keys
from ...models.terms import terms_of
from ...observables.descriptions import Driven
from ...observables.labels import labels_of, merge, model_attrs
from ...support import checks
from ...support.errors import OutOfMemory, silenced, warn
from ...support.interruption import stopping_when
from ...support.machine import one_blas_thread, progress_bar
from .rounds import Parts, Round
from .trials import BURN_IN, CHAINS, Level, Problem

# For terms of scale 1. The cap keeps the first round short whatever is asked.
_PILOT = Level(rate=3e-3, dt=1.0, max_bond=48)
_FEWEST_SAMPLES = 20 * CHAINS
# A round of METTS is about this many base runs.
_RUNS = 3.5
_PROBE_SAMPLES, _PROBE_CHAINS, _PROBE_BURN_IN = 16, 2, 4
# Noise enters all three parts of the error, so one standard error must be this far below tol.
_NOISE_MARGIN = 6
_MOST_ROUNDS, _DAY = 30, 86400.0


def _forecast(latest: Round, tol: float) -> float:
    """Forecast the work of the round that reaches `tol` by the same method."""
    level, needed = latest.level, latest.needed(tol)
    rate = level.rate * tol / latest.error if latest.fine.capped else needed.rate
    return (
        latest.work
        * latest.growth(rate, needed.dt)
        * max(needed.samples, 1)
        / max(level.samples, 1)
    )


def _metts_if_cheaper(pilot: Round, tol: float) -> Level | None:
    """Return a first METTS level, if a few samples forecast less work than purifications need."""
    problem, needed, to_beat = pilot.problem, pilot.needed(tol), _forecast(pilot, tol)
    terms, fewest = problem.terms, _FEWEST_SAMPLES + CHAINS * BURN_IN
    # A METTS bond is about the root of a purification's, and so its work grows as the root.
    growth = sqrt(to_beat / pilot.work)
    step = (terms.L - 1) * CostModel()(sqrt(pilot.fine.bond)) * (2 * terms.d) ** 2
    guess = step * problem.duration() / pilot.level.dt
    if terms.infinite or not problem.beta or _RUNS * fewest * guess * growth > to_beat:
        return None
    probe = problem.run(pilot.level._replace(samples=_PROBE_SAMPLES), _PROBE_CHAINS, _PROBE_BURN_IN)
    # Rough truncation adds a scatter of its own, which will shrink.
    spread = max(
        sqrt(_PROBE_SAMPLES) * float(noise.max()) - pilot.parts(key).truncation
        for key, noise in probe.noise.items()
    )
    samples = (_NOISE_MARGIN * max(spread, 0) / tol) ** 2
    each = probe.work / (_PROBE_SAMPLES + _PROBE_CHAINS * _PROBE_BURN_IN)
    if probe.trapped or _RUNS * (samples + fewest) * each * growth > to_beat:
        return None
    return needed._replace(samples=max(_FEWEST_SAMPLES, ceil(samples / 4)))


def _rounds(problem: Problem, tol: float) -> Iterator[Round]:
    """Yield ever more accurate rounds, until more cannot help."""
    scale = problem.terms.scale or 1 / (problem.longest_interval() or 1.0)
    dt = min(_PILOT.dt / scale, problem.longest_interval() or np.inf)
    pilot = latest = Round.run(problem, _PILOT._replace(rate=_PILOT.rate * scale, dt=dt))
    yield pilot
    tol = max(tol, 10 * max(map(pilot.rounding, problem.observables)))
    if pilot.error <= tol:
        return
    level, stalled = _metts_if_cheaper(pilot, tol) or pilot.following(tol), 0
    for _ in range(_MOST_ROUNDS):
        previous, latest = latest, Round.run(problem, level)
        if not latest.fine.trapped:
            yield latest
        if level.samples and (
            latest.fine.trapped or _forecast(latest, tol) > _forecast(pilot, tol)
        ):
            latest = pilot  # METTS has not kept its promise
        else:
            improving = latest.error < previous.error or latest.fine.capped
            stalled = 0 if improving else stalled + 1
        if latest.error <= tol or stalled == 3:
            return
        level = latest.following(tol)


@checks.no_temperature
def estimate(
    H: Any,
    beta: float,
    observables: Mapping[str, Any],
    *,
    tol: float,
    seed: int | None = None,
    fixed: Mapping[str, float] | None = None,
    max_time: float | None = None,
    workers: int | None = None,
    progbar: bool | None = None,
) -> xr.Dataset:
    """Compute thermal averages to an absolute accuracy, choosing the method and all its settings.

    Parameters
    ----------
    H : Hamiltonian, built-in model or quimb Hamiltonian
        Of any range, on any sites.
    beta : float
        The inverse temperature.
    observables : dict
        A name for each static observable or `Response`. An `eps` or `dt` in one is replaced.
    tol : float
        The absolute error wanted in every value. `Energy` is that of the whole chain.
    seed : int, optional
        For METTS, should it be chosen or tried.
    fixed : dict, optional
        The canonical ensemble, as for `purify`.
    max_time : float, optional
        The seconds after which the best result so far is returned; by default a day. A first,
        rough result is always finished.
    workers, progbar
        As for `metts`.

    Returns
    -------
    xarray.Dataset
        For each key: ``key`` and ``key_err``, which is the sum of ``key_err_trotter``,
        ``key_err_truncation`` and ``key_err_statistical``. It is meant as a bound, not as one
        standard deviation. ``attrs`` has the ``method``, its settings, and whether it
        ``converged``.

    Warns
    -----
    AccuracyWarning
        If time, memory or double precision ran out first. The errors returned still hold.

    Examples
    --------
    >>> import quimb_thermal as qth
    >>> answer = qth.estimate(qth.xxz(8, delta=0), 4, {"E": qth.Energy()}, tol=1e-7)
    >>> round(float(answer.E), 6), answer.method
    (-2.033368, 'purification')
    """
    start, terms, beta = monotonic(), terms_of(H, fixed, infinite=True), checks.beta(beta)
    tol, seed = checks.positive("tol", tol), checks.seed(seed)
    deadline = start + (_DAY if max_time is None else checks.positive("max_time", max_time))
    if not isinstance(observables, Mapping) or not observables:
        raise TypeError(
            f"observables must be a dict such as {{'E': Energy()}}, not {observables!r}."
        )
    check_keys(list(observables), [f"err_{part}" for part in Parts._fields])
    if any(isinstance(observable, Driven) for observable in observables.values()):
        raise TypeError(
            "estimate covers static observables and Response. Measure Driven with purify or metts."
        )
    labels = {key: labels_of(observable, terms, beta) for key, observable in observables.items()}
    check_steps(beta / 2, terms, PURIFICATION)
    workers = None if workers is None else checks.integer("workers", workers, 1)
    problem = Problem(
        terms, beta, dict(observables), checks.new_seed() if seed is None else seed, workers
    )

    rounds, obstacle = _rounds(problem, tol), "finer settings no longer help in double precision"
    with one_blas_thread(), silenced(), progress_bar(progbar, 1, "digits") as bar:
        first = best = next(rounds)
        try:
            with stopping_when(lambda: monotonic() > deadline):
                while best.error > tol and (latest := next(rounds, None)):
                    best = min(best, latest, key=lambda candidate: candidate.error)
                    bar.update(
                        np.log(first.error / max(best.error, tol)) / np.log(first.error / tol)
                        - bar.n
                    )
        except CancelledError:
            obstacle = f"max_time={deadline - start:g} s ran out"
        except OutOfMemory:
            obstacle = "the memory ran out"
    if problem.cooled:
        Diagnostics(terms, rough=True).check(problem.cooled)
    if best.error > tol:
        warn(
            f"The error is {best.error:.2g}, above tol={tol:g}: {obstacle}. The error bars "
            "returned still hold."
        )

    attrs = model_attrs("metts" if best.level.samples else "purification", terms) | {"beta": beta}
    attrs |= {"tol": tol, "converged": int(best.error <= tol), "order": 4, **best.fine.settings}
    attrs |= {"seed": problem.seed, "cost": problem.cost, "work": problem.work}
    variables = {}
    for key, label in labels.items():
        value, parts = label.wrap(best.fine.values[key], attrs), best.parts(key)
        errors = {"err": parts.total} | {
            f"err_{name}": part for name, part in parts._asdict().items()
        }
        variables[key] = value
        for name, error in errors.items():
            variables[f"{key}_{name}"] = xr.DataArray(
                np.full(value.shape, error), value.coords, value.dims
            )
    return merge(variables, attrs)
