"""Stop long work from outside: only the main thread gets Ctrl-C, and none gets a deadline."""

import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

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


def _hold(handler: Callable[..., Any], number: int, frame: Any) -> None:
    _thread.held[number] = partial(handler, number, frame)


def handle_held_signals() -> None:
    """Run the handlers of the signals that `signals_held` has put off, such as that of Ctrl-C."""
    while getattr(_thread, "held", None):
        _thread.held.popitem()[1]()


@contextmanager
def signals_held() -> Iterator[None]:
    """Put off Python's signal handlers to the end of a block that an exception would damage."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            _thread.held = {}
            stack.callback(handle_held_signals)
            for number in signal.valid_signals():
                if callable(handler := signal.getsignal(number)):
                    stack.callback(signal.signal, number, handler)
                    signal.signal(number, partial(_hold, handler))
        yield
