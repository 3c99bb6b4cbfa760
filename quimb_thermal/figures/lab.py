"""Run jobs side by side, and store each result as a "part": a file named by a hash of its job."""

import hashlib
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import ExitStack
from dataclasses import fields, is_dataclass, replace
from functools import partial
from math import inf, isfinite
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np
import xarray as xr

from .. import load, save
from ..analysis.comparison import QUASI_EXACT
from ..engine import Backend
from ..methods.sampling.runner import pool_of
from ..models.fingerprints import half
from ..models.terms import terms_of
from ..observables.descriptions import Correlator, Response
from ..support.blas import most_callers
from ..support.errors import silenced
from ..support.interruption import poll
from ..support.machine import one_blas_thread, progress_bar, threads_for
from ..support.quimb import qtn
from ..support.tasks import stoppable_pool
from .jobs import DT_M, DT_P, SEED, Call, Comparison, Job, Place, Results, Sampling

# The last version in which the result of some job changed. Parts made since then are still right.
_VALID_SINCE = "0.1.0"
# The attributes that identify an array of exact values.
_EXACT_ATTRS = (
    "method", "model", "L", "version", "beta", "observable", "origin", "scheme", "time_reversal",
    "adjoint_pair",
)  # fmt: skip


def _describe(value: Any) -> Any:
    """Turn a job, or a field of one, into plain data whose repr is the same on every machine."""
    if isinstance(value, qtn.LocalHam1D):
        return half(terms_of(value).fingerprint, exact=True)
    # The name of a static comparison holds the threshold of its quasi-exact data.
    static = isinstance(value, Comparison) and not isinstance(value.observable, Response)
    if static and value.reference is None:
        value = replace(value, reference=QUASI_EXACT[0])
    if is_dataclass(value):
        names = [f.name for f in fields(value) if f.compare]
        # Version 0.1 had no such fields, and its parts keep their names.
        if isinstance(value, Correlator) and value.sites is None:
            names.remove("sites")
        if getattr(value, "connected", None) is False:
            names.remove("connected")
        return type(value).__name__, [_describe(getattr(value, name)) for name in names]
    if isinstance(value, dict):
        return {key: _describe(item) for key, item in value.items()}
    if isinstance(value, xr.DataArray):  # exact values, whose last digits vary between machines
        attrs = value.attrs | {"version": _VALID_SINCE}
        return {name: attrs[name] for name in _EXACT_ATTRS if name in attrs}
    if isinstance(value, np.ndarray):
        return value.tolist()
    return f"{value.__module__}.{value.__name__}" if callable(value) else value


def name_of(job: Job, backend: str | None = None) -> str:
    """Return a name that changes with anything that defines a job."""
    digest = hashlib.sha256(repr((_VALID_SINCE, DT_P, DT_M, SEED, _describe(job))).encode())
    return f"{type(job).__name__.lower()}-{digest.hexdigest()[:20]}" + f"-{backend}" * bool(backend)


def part_of(job: Job, out: Any, backend: str | None = None) -> Path:
    """Return the file for a job's result."""
    return Path(out, "parts", f"{name_of(job, backend)}.nc")


def timed(job: Job, place: Place) -> xr.Dataset:
    """Run a job. The figures show rough settings on purpose, so it gives no warnings."""
    start = monotonic()
    with silenced(), one_blas_thread():
        return job.run(place).assign_attrs(seconds=monotonic() - start)


def _result(job: Job, place: Place, on_cluster: bool) -> xr.Dataset:
    """Load a job's part, or compute and store it. Jobs that sample send only their chains away."""
    if (path := place.stem) and path.exists():
        return load(path)
    poll()
    stays = isinstance(job, Sampling | Comparison) or getattr(job, "alone", False)
    result = place.delegate(partial(timed, job)) if on_cluster and not stays else timed(job, place)
    if path:
        save(result, path)
        for checkpoint in path.parent.glob(f"*{path.stem}.*.checkpoint*"):
            checkpoint.unlink()
    return result


def check_backend(jobs: dict[Any, Job], label: str, backend: Any) -> None:
    """Refuse a back end that is missing, that would spoil a figure, or that its jobs cannot use."""
    if backend is None:
        return
    if not isinstance(backend, str):
        raise TypeError(f"A figure's backend must be a name such as 'numpy', not {backend!r}.")
    if Backend.of(backend).is_single:
        raise ValueError(
            f"The figures need double precision, and {backend} computes in single. For JAX, set "
            "the environment variable JAX_ENABLE_X64=1."
        )
    if any(isinstance(job, Call) for job in jobs.values()):
        raise ValueError(f"{label} runs only on the compiled engine. Leave out the backend.")


class _Clock:
    """Forecasts the time that some jobs have left.

    `lengths` holds their forecast seconds; without it all count as equally long. These are scaled
    by the pace so far: the time that finished jobs took, over their forecast.
    """

    def __init__(self, lengths: dict[Any, float], keys: list[Any], cores: int) -> None:
        self.known = bool(lengths) and isfinite(sum(lengths.values()))
        self.lengths, self.cores = lengths if self.known else dict.fromkeys(keys, 1.0), cores
        self.taken: dict[Any, float] = {}

    def left(self, begun: dict[Any, float], finished: list[Any]) -> float:
        """Return the seconds left, given when each job was `begun` and which have just ended."""
        spent = {key: monotonic() - start for key, start in begun.items()}
        self.taken |= {key: spent[key] for key in finished}
        if not (self.taken or self.known):
            return inf
        done = sum(self.lengths[key] for key in self.taken)
        pace = sum(self.taken.values()) / done if done else 1.0
        # A job that has outlasted its forecast is expected to need a quarter of its time again.
        return sum(
            max(pace * length - spent.get(key, 0.0), spent.get(key, 0.0) / 4)
            for key, length in self.lengths.items()
            if key not in self.taken
        ) / min(self.cores, max(len(self.lengths) - len(self.taken), 1))


def run_jobs(
    jobs: dict[Any, Job],
    label: str,
    out: Any,
    workers: int | None,
    executor: Any,
    progbar: bool | None,
    backend: str | None = None,
    forecast: Callable[[Job], Any] | None = None,
) -> Results:
    """Return each job's result. The bar counts all as equally long, unless given a `Forecaster`."""
    check_backend(jobs, label, backend)
    cluster = pool_of(executor, workers)
    workers, room = threads_for(workers), most_callers()
    if out is not None:
        Path(out, "parts").mkdir(parents=True, exist_ok=True)
    alone = any(isinstance(job, Call) and job.alone for job in jobs.values())
    begun: dict[Any, float] = {}
    parts = {} if out is None else {key: part_of(job, out, backend) for key, job in jobs.items()}
    missing = [key for key in jobs if key not in parts or not parts[key].exists()]

    def run(key: Any) -> xr.Dataset:
        begun[key] = monotonic()
        return _result(jobs[key], Place(parts.get(key), chain_pool, backend), bool(cluster))

    with (
        one_blas_thread(),
        progress_bar(progbar if jobs else False, len(jobs), label) as bar,
        ExitStack() as stack,
    ):
        lengths = {}
        if forecast and not bar.disable:
            lengths = {key: forecast(jobs[key]).seconds for key in missing}
        clock = _Clock(lengths, missing, 1 if alone else workers)
        # The chains of all jobs share one pool, so that the last job still uses every core.
        # BLAS allows only `room` calling threads, and those of both pools count.
        at_once = 1 if alone else min(len(jobs) or 1, room if cluster else min(workers, room // 2))
        chain_pool = cluster
        if workers > 1 and not cluster:
            chain_pool = stack.enter_context(stoppable_pool(min(workers, room - at_once)))
        job_pool = stack.enter_context(stoppable_pool(at_once))
        futures = {key: job_pool.submit(run, key) for key in jobs}
        pending = set(futures.values())
        while pending:
            done, pending = wait(pending, timeout=5, return_when=FIRST_COMPLETED)
            for future in done:
                future.result()
            bar.expect(clock.left(dict(begun), [k for k in missing if futures[k] in done]))
            bar.set_postfix_str(f"{len(jobs) - len(pending)} of {len(jobs)} runs done", False)
            bar.update(len(done))
            bar.refresh()
    return {key: future.result() for key, future in futures.items()}
