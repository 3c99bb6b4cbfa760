"""The cores and the memory that this process may use."""

import os
import sys
from collections.abc import Iterator
from math import ceil

import psutil

from . import cgroups
from .bars import progress_bar
from .blas import most_callers, one_blas_thread

__all__ = ["cores", "free_memory", "one_blas_thread", "progress_bar", "threads_for"]


def cores() -> int:
    """Count the cores that this process may use, which a batch system may have limited."""
    seen = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([seen, *map(ceil, cgroups.cpu_quotas())])


def threads_for(workers: int | None) -> int:
    """Return the size of a pool whose threads call BLAS; None asks for one on each core."""
    return min(workers or cores(), most_callers())


def _worker_room() -> Iterator[int]:
    """Yield what a Dask worker can take before it is killed, if this is one of its tasks."""
    if "distributed" not in sys.modules:
        return
    import dask
    from distributed import get_worker

    try:
        limit = get_worker().memory_manager.memory_limit
    except ValueError:
        return
    if limit:
        fatal = dask.config.get("distributed.worker.memory.terminate") or 1
        yield int(fatal * limit) - psutil.Process().memory_info().rss


def free_memory() -> int:
    """Return the bytes that this process can still take, within a job's or worker's limit too."""
    rooms = [psutil.virtual_memory().available, *cgroups.memory_rooms(), *_worker_room()]
    return max(min(rooms), 0)
