"""Stop long work, on Ctrl-C in the main thread or on a condition that any thread polls."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager


class _Thread(threading.local):
    conditions: tuple[Callable[[], bool], ...] = ()
    pressed = holding = False  # whether a Ctrl-C has come, and whether it must wait
    watching = False  # whether our handler has been set, which is slow to ask


_thread = _Thread()


def poll() -> None:
    """Raise CancelledError if this thread has been asked to stop, or do as `raise_ctrl_c`."""
    raise_ctrl_c()
    if any(condition() for condition in _thread.conditions):
        raise CancelledError


def stop_when(condition: Callable[[], bool]) -> None:
    """Cancel this thread's work from now on, whenever `condition()` holds."""
    _thread.conditions = (*_thread.conditions, condition)


@contextmanager
def stopping_when(condition: Callable[[], bool]) -> Iterator[None]:
    """Do as `stop_when`, until the `with` statement ends."""
    stop_when(condition)
    try:
        yield
    finally:
        _thread.conditions = _thread.conditions[:-1]


def _on_ctrl_c(*_: object) -> None:
    _thread.pressed = True
    if not _thread.holding:
        raise KeyboardInterrupt


def _put_back_handler() -> None:
    """Restore Python's own handler, unless the program has set another in the meantime."""
    _thread.watching = False
    if signal.getsignal(signal.SIGINT) is _on_ctrl_c:
        signal.signal(signal.SIGINT, signal.default_int_handler)


if hasattr(os, "register_at_fork"):  # a worker never leaves the `with` in which it was forked
    os.register_at_fork(after_in_child=_put_back_handler)


def raise_ctrl_c() -> None:
    """Raise KeyboardInterrupt for a held or lost Ctrl-C, unless one is being handled now."""
    if _thread.pressed:
        _thread.pressed = False
        if not isinstance(sys.exception(), KeyboardInterrupt | GeneratorExit):
            raise KeyboardInterrupt


@contextmanager
def watching_ctrl_c() -> Iterator[None]:
    """Make sure that a Ctrl-C ends the `with` body. A program's own handler is left alone.

    Python drops an exception that is raised in a destructor, and numpy can replace it by another.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if (
        not is_main
        or _thread.watching
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield
        return
    try:
        _thread.pressed = _thread.holding = False
        signal.signal(signal.SIGINT, _on_ctrl_c)
        _thread.watching = True
        yield
    finally:
        _thread.holding = True  # so that nothing keeps the handler from being put back
        _put_back_handler()
        raise_ctrl_c()


@contextmanager
def holding_ctrl_c() -> Iterator[None]:
    """Put off a Ctrl-C until `raise_ctrl_c` or the end, in code that it could leave broken."""
    with watching_ctrl_c():
        before, _thread.holding = _thread.holding, True
        try:
            yield
        finally:
            _thread.holding = before
        if not before:
            raise_ctrl_c()
