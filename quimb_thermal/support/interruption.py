"""Stop long work from outside: only the main thread gets Ctrl-C, and none gets a deadline."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager

_thread = threading.local()


def poll() -> None:
    """Raise CancelledError if this thread has been asked to stop."""
    if any(condition() for condition in getattr(_thread, "conditions", ())):
        raise CancelledError


def stop_when(condition: Callable[[], bool]) -> None:
    """Cancel this thread's work from now on, whenever `condition()` holds."""
    _thread.conditions = (*getattr(_thread, "conditions", ()), condition)


@contextmanager
def stopping_when(condition: Callable[[], bool]) -> Iterator[None]:
    """Do as `stop_when`, within a block."""
    stop_when(condition)
    try:
        yield
    finally:
        _thread.conditions = _thread.conditions[:-1]
