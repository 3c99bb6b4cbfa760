"""Hold BLAS to one thread, from any number of threads at once.

Some libraries have one limit for the process, which the last thread to leave restores. Others have
one for each thread, which shows when a thread finds no limit although another has set it.
"""

import ctypes
import os
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from itertools import product
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def libraries() -> ThreadpoolController:
    """Find the loaded BLAS libraries."""
    return ThreadpoolController().select(user_api="blas")


def _callers(openblas: Any) -> int:
    """Count the buffers left for callers: OpenBLAS has max(2n, 50), and n threads take n."""
    max_threads = 1
    for prefix, suffix in product(("", "scipy_"), ("", "64_", "_64")):
        if config := getattr(openblas, f"{prefix}openblas_get_config{suffix}", None):
            config.restype = ctypes.c_char_p
            if stated := re.search(rb"MAX_THREADS=(\d+)", config()):
                max_threads = int(stated[1])
    return max(2 * max_threads, 50) - max_threads


def most_callers() -> int:
    """Return how many threads may be in BLAS at once. With more, OpenBLAS can crash."""
    found = [each for each in libraries().lib_controllers if each.internal_api == "openblas"]
    return min((_callers(each.dynlib) for each in found), default=sys.maxsize)


def _set(limits: dict[Any, int]) -> None:
    for library, threads in limits.items():
        library.set_num_threads(threads)
    # threadpoolctl ignores other threads until the one that set a limit has left a `limit()`.
    with libraries().limit():
        pass


def limit_helper() -> None:
    """Hold BLAS to one thread for good, in a thread that ends within a `one_blas_thread`."""
    with _holders.lock:
        _set(dict.fromkeys(libraries().lib_controllers, 1))


class _Holders:
    """The threads within `one_blas_thread`, and the limits that each found as it entered."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.found: dict[int, dict[Any, int]] = {}
        self.original: dict[Any, int] = {}
        self.per_thread: set[Any] = set()

    def join(self, thread: int) -> None:
        with self.lock:
            found = {library: library.num_threads for library in libraries().lib_controllers}
            if self.found:
                self.per_thread |= {library for library, threads in found.items() if threads != 1}
            else:
                self.original, self.per_thread = found, set()
            self.found[thread] = found
            _set(dict.fromkeys(found, 1))

    def leave(self, thread: int) -> None:
        with self.lock:
            if found := self.found.pop(thread, None):
                thread_limits = {library: found[library] for library in self.per_thread}
                _set(thread_limits if self.found else self.original | thread_limits)

    def after_fork(self) -> None:
        """Forget the other threads, which a child does not have."""
        self.lock = threading.Lock()
        self.found = {t: found for t, found in self.found.items() if t == threading.get_ident()}


_holders = _Holders()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_holders.after_fork)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS on one thread: more do not help small matrices, and change the digits."""
    thread = threading.get_ident()
    if thread in _holders.found:
        yield
        return
    try:
        _holders.join(thread)
        yield
    finally:
        _holders.leave(thread)
