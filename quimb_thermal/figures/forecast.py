"""Forecast the time and memory of jobs, from short runs at looser thresholds."""

import tracemalloc
from dataclasses import replace
from math import log
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

import quimb_thermal as qth

from ..machine import cores
from .jobs import Call, Comparison, Cooling, Job, Place, Sampling
from .lab import part_of, timed

_FIRST_EPS, _PROBE_SECONDS = 1e-6, 1.5
# Time grows more slowly than the cost model, because larger blocks run at a higher flop rate.
_TIME_EXPONENT = 0.85


class Load(NamedTuple):
    """The core seconds, the bytes and the modelled cost of a run."""

    seconds: float
    memory: float
    cost: float = 0.0


def _measure(job: Job) -> Load:
    tracemalloc.start()
    try:
        result = timed(job, Place(workers=1))
        memory = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    if isinstance(job, Cooling):
        cost = float(result["thermal_cost"]) + result["value"].attrs.get("real_cost", 0.0)
    else:
        cost = float(result["cost"].sum()) if isinstance(job, Sampling) else 0.0
    return Load(result.attrs["seconds"], memory, cost)


def _extrapolate(job: Cooling | Sampling) -> Load:
    """Lower the threshold while that stays quick, then continue the cost as a power of it."""
    eps, loads = max(job.eps, _FIRST_EPS), []
    while True:
        probe = replace(job, eps=eps)
        if isinstance(probe, Cooling) and isinstance(probe.observable, qth.Response):
            probe = replace(probe, observable=replace(probe.observable, eps=None))
        loads.append(_measure(probe))
        if eps < 1.01 * job.eps:
            return loads[-1]
        if len(loads) > 1 and loads[-1].seconds > _PROBE_SECONDS:
            break
        eps /= 10
    seconds, memory, cost = loads[-1]
    decades = min(2, len(loads) - 1)
    growth = max(cost / loads[-1 - decades].cost, 1.0) ** (log(eps / job.eps, 10) / decades)
    return Load(seconds * growth**_TIME_EXPONENT, memory * growth ** (2 / 3), cost * growth)


def _one_sample(H: Any, beta: float, observables: dict[str, Any], eps: float) -> Load:
    for samples in (3, 30):
        seconds, memory, cost = _extrapolate(Sampling(H, beta, observables, eps, samples, 1, 0))
        if seconds > _PROBE_SECONDS / 5:  # otherwise it has timed mostly the set-up
            break
    return Load(seconds / samples, memory, cost / samples)


def _forecast(job: Job) -> Load:
    match job:
        case Cooling():
            return _extrapolate(job)
        case Sampling():
            one = _one_sample(job.H, job.beta, job.observables, job.eps)
            return Load(one.seconds * (job.samples + job.chains * job.burn_in), one.memory)
        case Comparison():
            cooled = [
                _extrapolate(Cooling(job.H, job.beta, job.observable, eps)) for eps in job.eps_p
            ]
            budget = job.sets * max(load.cost for load in cooled)
            if job.reference is None or isinstance(job.reference, float):
                dynamic = isinstance(job.observable, qth.Response)
                eps = job.reference or (1e-12 if dynamic else 1e-14)
                cooled.append(_extrapolate(Cooling(job.H, job.beta, job.observable, eps)))
            samples = [
                _one_sample(job.H, job.beta, {"x": job.observable}, eps) for eps in job.eps_m
            ]
            seconds = sum(one.seconds * (budget / one.cost + 10 * job.chains) for one in samples)
            return Load(
                seconds + sum(load.seconds for load in cooled), max(load.memory for load in cooled)
            )
        case Call():
            arguments, factor = job.probe
            load = _measure(replace(job, arguments=job.arguments | arguments))
            return Load(load.seconds * factor, load.memory)


def _duration(seconds: float) -> str:
    units = [(86400, "days"), (3600, "h"), (60, "min"), (1, "s")]
    length, name = next((unit for unit in units if seconds >= 2 * unit[0]), units[-1])
    return f"{seconds / length:.0f} {name}"


def report(jobs: list[Job], out: Path, workers: int | None) -> str:
    """Describe what the jobs that are not yet in `out` will take."""
    remaining, workers = [job for job in jobs if not part_of(job, out).exists()], workers or cores()
    if not remaining:
        return "nothing is left to compute"
    for warm_up in (qth.Correlator("Sz", "Sz"), qth.Response("Sz", "Sz", [0.1])):
        timed(Cooling(qth.xxz(4), 1, warm_up, 1e-8), Place())
    timed(Sampling(qth.xxz(4), 1, {}, 1e-8, 1), Place())
    seconds, memory, _ = np.transpose([_forecast(job) for job in remaining])
    serial = [
        s for s, job in zip(seconds, remaining, strict=True) if isinstance(job, Cooling | Call)
    ]
    busy = 1 if any(getattr(job, "alone", False) for job in remaining) else workers
    total = psutil.Process().memory_info().rss + np.sort(memory)[-busy:].sum()
    return (
        f"about {_duration(max([seconds.sum() / busy, *serial]))} on {workers} cores "
        f"({_duration(seconds.sum())} of core time), and {total / 2**30:.1f} GiB"
    )
