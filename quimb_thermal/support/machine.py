"""The cores and the memory that this process may use.

A container or a batch job sets its limits through Linux control groups, v1 or v2.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from math import ceil
from pathlib import Path

import psutil

from .bars import progress_bar
from .blas import most_callers, one_blas_thread

__all__ = ["cores", "free_memory", "one_blas_thread", "progress_bar", "threads_for"]

MOUNT, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _folders(controller: str) -> Iterator[Path]:
    """Yield the group of this process and those above it, each of which may set a limit."""
    with suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                # A mount may name its controllers in any order.
                names = set(controllers.split(","))
                mounts = (each for each in MOUNT.iterdir() if set(each.name.split(",")) == names)
                mount = next(mounts, MOUNT / controllers)
                for group in (Path(path), *Path(path).parents):
                    yield mount / group.relative_to("/")


def _memory_rooms() -> Iterator[int]:
    """Yield the bytes that each limit still allows. Above ``memory.high`` a process crawls."""
    # Shared memory is listed among the cached files, but cannot be dropped as they can.
    v1, v2 = ("total_rss", "total_shmem"), ("anon", "shmem")
    limits = {"memory.max": v2, "memory.high": v2, "memory.limit_in_bytes": v1}
    for folder in _folders("memory"):
        for limit, (anonymous, shared) in limits.items():
            with suppress(OSError, ValueError, KeyError):  # no such file, or "max"
                allowed = int((folder / limit).read_text())
                rows = (folder / "memory.stat").read_text().splitlines()
                used = dict(row.split() for row in rows)
                yield allowed - int(used[anonymous]) - int(used.get(shared, 0))


def _cpu_quotas() -> Iterator[float]:
    """Yield the number of cores that each quota of processor time amounts to."""
    for folder in _folders("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # no such file, or "max"
                words = " ".join((folder / name).read_text() for name in names).split()
                quota, period = map(int, words)
                if quota > 0:
                    yield quota / period


def cores() -> int:
    """Count the cores that this process may use, which a batch system may have limited."""
    seen = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([seen, *map(ceil, _cpu_quotas())])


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
    rooms = [psutil.virtual_memory().available, *_memory_rooms(), *_worker_room()]
    return max(min(rooms), 0)
