"""The machine's cores, memory, BLAS threads and screen."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import psutil
from threadpoolctl import ThreadpoolController
from tqdm import tqdm


def cores() -> int:
    """Count the cores that this process may use, which a batch system may have limited."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _cgroup_room() -> Iterator[int]:
    """Yield what each Linux control group above this process still allows."""
    root = Path("/sys/fs/cgroup")
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers not in ("", "memory"):
            continue
        limit, used = (
            ("memory.limit_in_bytes", "total_rss") if controllers else ("memory.max", "anon")
        )
        for group in (Path(path), *Path(path).parents):
            folder = root / controllers / group.relative_to("/")
            with suppress(OSError, ValueError, KeyError):
                usage = dict(
                    row.split() for row in (folder / "memory.stat").read_text().splitlines()
                )
                yield int((folder / limit).read_text()) - int(usage[used])


def free_memory() -> int:
    """Return the bytes that this process can still take, within a batch job's limit too."""
    room = [psutil.virtual_memory().available]
    with suppress(OSError):
        room += _cgroup_room()
    return min(room)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


_thread = threading.local()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS on one thread: the blocks are too small for more, and results stay reproducible.

    Some libraries set this for the process, so a thread that starts others holds it around them.
    """
    if getattr(_thread, "limited", False):
        yield
        return
    try:
        _thread.limited = True
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        _thread.limited = False


def progress_bar(wanted: bool | None, total: float, label: str) -> tqdm:
    """Make a bar. With `wanted` None it appears on long work, in a terminal or a notebook."""
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    return tqdm(
        total=total,
        desc=label,
        disable=not (watched if wanted is None else wanted),
        delay=0 if wanted else 2,
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}{postfix}",
    )
