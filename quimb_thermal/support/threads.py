"""Share the independent tasks of one evolution among threads.

Which tasks there are depends on the state alone, so no result depends on the number of threads.
"""

import multiprocessing
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from .blas import limit_helper, one_blas_thread
from .interruption import holding_ctrl_c, raise_ctrl_c, watching_ctrl_c
from .machine import threads_for

T = TypeVar("T")
# Work gets one thread for this many operations, since waking one takes time.
_SHARE = 3_000_000


def _in_a_pool() -> bool:
    """Tell whether this is a thread or a process of somebody's pool, which was given one core."""
    if threading.current_thread() is not threading.main_thread():
        return True
    mpi = sys.modules.get("mpi4py.MPI")  # importing it would start MPI
    # mpi4py's workers are spawned, or are ranks of one mpiexec.
    return bool(multiprocessing.parent_process()) or (
        mpi is not None
        and mpi.Is_initialized()
        and not mpi.Is_finalized()
        and (mpi.Comm.Get_parent() != mpi.COMM_NULL or mpi.COMM_WORLD.Get_size() > 1)
    )


class _Team:
    """Helpers for one thread, which start when they are first needed."""

    def __init__(self, workers: int | None) -> None:
        self.workers, self.size = workers, 0
        self.pool: ThreadPoolExecutor | None = None

    def helpers(self) -> int:
        if not self.size:
            self.size = 1 if self.workers is None and _in_a_pool() else threads_for(self.workers)
        if self.size > 1 and not self.pool:
            self.pool = ThreadPoolExecutor(self.size - 1, "quimb_thermal", limit_helper)
        return self.size - 1


_team: ContextVar[_Team | None] = ContextVar("team", default=None)


@contextmanager
def team(workers: int | None) -> Iterator[None]:
    """Let `shared` use this many threads within a `with`; None for one on each core.

    Each of them keeps BLAS to itself.
    """
    if _team.get():
        yield
        return
    with watching_ctrl_c(), one_blas_thread():
        new_team = _Team(workers)
        try:
            _team.set(new_team)
            yield
        finally:
            _team.set(None)
            if new_team.pool:
                new_team.pool.shutdown()


def shared(function: Callable[[Any], T], tasks: Sequence[Any]) -> list[T]:
    """Return ``function(task)`` for each task. Put the longest first, for an even finish."""
    current = _team.get()
    helpers = min(current.helpers(), len(tasks) - 1) if current and len(tasks) > 1 else 0
    if not (helpers and current and current.pool):
        return list(map(function, tasks))
    results: list[Any] = [None] * len(tasks)
    waiting = list(range(len(tasks)))[::-1]

    def work() -> None:
        while True:
            raise_ctrl_c()
            try:
                k = waiting.pop()
            except IndexError:
                return
            results[k] = function(tasks[k])

    with holding_ctrl_c():  # it could leave one of the pool's locks taken, and the helpers stuck
        futures = [current.pool.submit(work) for _ in range(helpers)]
        try:
            work()
        finally:
            waiting.clear()
            # A helper that has not woken yet is not waited for.
            errors = [future.exception() for future in futures if not future.cancel()]
        for error in filter(None, errors):
            raise error
    return results


def threads_worth(operations: int) -> int:
    """Count the threads that are there for some work, and that it would keep busy."""
    if operations < 2 * _SHARE or not (current := _team.get()):
        return 1
    return min(1 + current.helpers(), operations // _SHARE)
