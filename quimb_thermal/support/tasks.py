"""Have executors make long calls that can be stopped, and bring back results with warnings."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any

from .errors import collected, warn
from .interruption import poll, stop_when, stopping_when


def _task(stop: threading.Event | None, function: Callable[..., Any], *args: Any) -> Any:
    with collected() as messages, stopping_when(stop.is_set if stop else bool):
        return function(*args), messages


@contextmanager
def tasks() -> Iterator[Callable[..., Future[Any]]]:
    """Give ``send(executor, function, *args)``. On exit, tasks on threads are stopped."""
    stop, sent = threading.Event(), {}

    def send(executor: Executor, function: Callable[..., Any], *args: Any) -> Future[Any]:
        local = isinstance(executor, ThreadPoolExecutor)
        future = executor.submit(_task, stop if local else None, function, *args)
        sent[future] = local
        return future

    try:
        yield send
    finally:
        stop.set()
        wait([future for future, local in sent.items() if not future.cancel() and local])


def awaited(future: Future[Any]) -> Any:
    """Wait for a task, so that this thread can still be stopped."""
    while not future.done():
        wait([future], timeout=0.5)
        poll()
    result, messages = future.result()
    for message in messages:
        warn(message)
    return result


@contextmanager
def stoppable_pool(threads: int) -> Iterator[Executor]:
    """Give a pool of threads. On exit, their work is cancelled at its next `poll`."""
    stop = threading.Event()
    with ThreadPoolExecutor(threads, "quimb_thermal", stop_when, (stop.is_set,)) as pool:
        try:
            yield pool
        finally:
            stop.set()
