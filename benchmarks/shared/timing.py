"""Time one side of a benchmark in a new process.

A side is one package's way to solve a problem. It is a function that sets up, and returns the work
to be timed. The work returns its result, or a function that computes it outside the timing.
"""

import os
import resource
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from time import perf_counter
from typing import Any, NamedTuple


class Timing(NamedTuple):
    """The least seconds of some runs, the process's peak MiB, and the result."""

    seconds: float
    peak: float
    result: Any


def _timed(
    cores: int, seconds: float, side: Callable[..., Any], args: Any, keywords: Any
) -> Timing:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    times: list[float] = []
    # A first short run is mostly the loading of libraries, so it is never the only one.
    while len(times) < 5 and sum(times) <= (max(seconds, 6) if len(times) == 1 else seconds):
        work, start = side(*args, **keywords), perf_counter()
        result = work()
        times.append(perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return Timing(min(times), peak, result() if callable(result) else result)


def timed(
    side: Callable[..., Any], *args: Any, cores: int = 1, seconds: float = 6.0, **keywords: Any
) -> Timing:
    """Run ``side(*args, **keywords)``, and time what it returns, up to five times in `seconds`."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_timed, cores, seconds, side, args, keywords).result()
