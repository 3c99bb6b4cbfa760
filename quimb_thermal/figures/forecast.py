"""Forecast the time and memory of jobs, from "probes": short runs at looser thresholds."""

import tracemalloc
from dataclasses import replace
from math import inf, isfinite, log10
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

import quimb_thermal as qth

from ..analysis.comparison import PILOT_DRAWS, quasi_exact
from ..support.machine import threads_for
from .jobs import Call, Comparison, Cooling, Job, Place, Reference, Sampling
from .lab import name_of, part_of, timed

# Probes begin at the threshold 1e-5, and go down by decades until one takes over 3 seconds.
_FIRST_DIGITS, _PROBE_SECONDS = 5, 3.0
# Time grows as this power of the modelled cost, because larger matrices run at a higher flop rate.
_TIME_EXPONENT = 0.9
# No time is forecast for a job that costs more than this many times its last probe. The gallery's
# runs have tested the extrapolation only about so far.
_REACH = 300.0


class Load(NamedTuple):
    """The core seconds, the bytes and the modelled cost of a run. Unknown seconds are infinite."""

    seconds: float
    memory: float
    cost: float = 0.0


def _load_kernels() -> None:
    for observable in (qth.Correlator("Sz", "Sz"), qth.Response("Sz", "Sz", [0.1])):
        timed(Cooling(qth.xxz(4), 1, observable, 1e-8), Place())
    timed(Sampling(qth.xxz(4), 1, {}, 1e-8, 1), Place())


def _measure(job: Job) -> Load:
    tracemalloc.start()
    try:
        result = timed(job, Place())
        memory = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    if isinstance(job, Cooling):
        cost = float(result["thermal_cost"]) + result["value"].attrs.get("real_cost", 0.0)
    else:
        cost = float(result["cost"].sum()) if isinstance(job, Sampling) else 0.0
    return Load(result.attrs["seconds"], memory, cost)


class Forecaster:
    """Forecasts the `Load` of jobs, and runs a probe only once even if several jobs need it."""

    def __init__(self) -> None:
        self._probes: dict[str, Load] = {}

    def _probe(self, job: Job) -> Load:
        if not self._probes:
            _load_kernels()
        name = name_of(job)
        if name not in self._probes:
            self._probes[name] = _measure(job)
        return self._probes[name]

    def _extrapolate(self, job: Cooling | Sampling) -> Load:
        """Probe at falling thresholds, and extrapolate the cost as a power of log(1/eps)."""
        target = job.eps
        if isinstance(job, Cooling) and isinstance(job.observable, qth.Response):
            target = job.observable.eps or target  # real time outweighs the cooling
            job = replace(job, observable=replace(job.observable, eps=None))
        last, loads = round(-log10(target)), []
        for digits in range(min(last, _FIRST_DIGITS), last + 1):
            loads.append(self._probe(replace(job, eps=10.0**-digits)))
            if len(loads) > 1 and loads[-1].seconds > _PROBE_SECONDS:
                break
        seconds, memory, cost = loads[-1]
        if digits == last:
            return loads[-1]
        # Bonds grow by whole multiplets, so in jumps. The power is thus fitted over all decades.
        power = log10(max(cost / loads[0].cost, 1.0)) / log10(digits / _FIRST_DIGITS)
        growth = (last / digits) ** power
        if growth > _REACH:
            seconds = inf
        # The cost grows as D³, and the memory as D².
        return Load(seconds * growth**_TIME_EXPONENT, memory * growth ** (2 / 3), cost * growth)

    def _sampling(self, job: Sampling, budget: float = 0.0) -> Load:
        """Forecast the job's samples, or as many as the cost `budget` buys if that is more."""

        def one(observables: dict[str, Any]) -> Load:
            for samples in (1, 5, 25):
                short = Sampling(job.H, job.beta, observables, job.eps, samples, 1, 0)
                seconds, memory, cost = self._extrapolate(short)
                if seconds > _PROBE_SECONDS / 5:  # otherwise the set-up weighs too much
                    break
            return Load(seconds / samples, memory, cost / samples)

        kept = one(job.observables)
        dynamic = any(isinstance(each, qth.Response) for each in job.observables.values())
        burn_in = job.chains * job.burn_in * (one({}) if dynamic else kept).seconds
        return Load(kept.seconds * max(job.samples, budget / kept.cost) + burn_in, kept.memory)

    def _comparison(self, job: Comparison) -> Load:
        model = job.H, job.beta
        runs: list[Job] = [Cooling(*model, job.observable, eps) for eps in job.eps_p]
        if job.reference is None:
            runs.append(Cooling(*model, *quasi_exact(job.observable, job.eps_p)))
        elif isinstance(job.reference, Reference):
            runs.append(job.reference)
        cooled = []
        for run in runs:
            cooled.append(self(run))
            if not isfinite(cooled[-1].seconds):
                return Load(inf, 0.0)
        budget = job.sets * max(load.cost for load in cooled[: len(job.eps_p)])
        sampled = [
            self._sampling(
                Sampling(*model, {"x": job.observable}, eps, PILOT_DRAWS * job.chains, job.chains),
                budget,
            )
            for eps in job.eps_m
        ]
        loads = cooled + sampled
        return Load(sum(load.seconds for load in loads), max(load.memory for load in loads))

    def __call__(self, job: Job) -> Load:
        """Return what a job will take."""
        match job:
            case Cooling():
                return self._extrapolate(job)
            case Reference():
                fine, rough = map(self._extrapolate, job.runs)
                return Load(fine.seconds + rough.seconds, fine.memory)
            case Sampling():
                return self._sampling(job)
            case Comparison():
                return self._comparison(job)
            case Call():
                arguments, factor = job.probe
                load = self._probe(replace(job, arguments=job.arguments | arguments))
                return Load(load.seconds * factor, load.memory)


def _duration(seconds: float) -> str:
    for length, unit, decimals in [(86400, "days", 1), (3600, "h", 1), (60, "min", 0)]:
        if seconds >= 2 * length:
            return f"{seconds / length:.{decimals}f} {unit}"
    return f"{seconds:.0f} s"


def _summary(loads: list[tuple[Job, Load]], workers: int) -> str:
    seconds, memory, _ = np.transpose([load for _, load in loads])
    serial = [load.seconds for job, load in loads if isinstance(job, Cooling | Call)]
    busy = 1 if any(getattr(job, "alone", False) for job, _ in loads) else workers
    total = psutil.Process().memory_info().rss + np.sort(memory)[-busy:].sum()
    return (
        f"about {_duration(max([seconds.sum() / busy, *serial]))} on {workers} cores "
        f"({_duration(seconds.sum())} of core time), and {total / 2**30:.1f} GiB"
    )


def report(jobs: list[Job], out: Path, workers: int | None, forecaster: Forecaster) -> str:
    """Describe what the jobs that are not yet in `out` will take."""
    loads = [(job, forecaster(job)) for job in jobs if not part_of(job, out).exists()]
    if not loads:
        return "nothing is left to compute"
    known = [(job, load) for job, load in loads if isfinite(load.seconds)]
    summary = _summary(known, threads_for(workers)) if known else ""
    if len(known) == len(loads):
        return summary
    return (
        f"cannot tell: {len(loads) - len(known)} of {len(loads)} runs lie too far beyond a short "
        f"probe.{f' The others take {summary}' if known else ''}"
    )
