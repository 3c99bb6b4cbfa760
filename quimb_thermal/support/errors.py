"""The package's warning and exception."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_silent: ContextVar[frozenset[str]] = ContextVar("silent", default=frozenset())
_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)


class AccuracyWarning(UserWarning):
    """A result may be less accurate than its settings or its error bar suggest."""


class OutOfMemory(MemoryError):
    """An evolution stopped because its bonds were about to outgrow the memory.

    Attributes
    ----------
    partial : xarray.DataArray, xarray.Dataset or None
        What had been measured by then, with NaN for the rest.
    """

    partial: Any = None


@contextmanager
def silenced(topic: str = "all") -> Iterator[None]:
    """Issue no `AccuracyWarning` on `topic` from this thread, for deliberately rough runs."""
    token = _silent.set(_silent.get() | {topic})
    try:
        yield
    finally:
        _silent.reset(token)


@contextmanager
def collected() -> Iterator[list[str]]:
    """Keep this thread's warnings in a list, for another thread or process to issue."""
    messages: list[str] = []
    token = _collector.set(messages)
    try:
        yield messages
    finally:
        _collector.reset(token)


def warn(message: str, topic: str = "all") -> None:
    """Issue an `AccuracyWarning` that points at the caller's own code."""
    if _silent.get() & {"all", topic}:
        return
    if (messages := _collector.get()) is not None:
        messages.append(message)
        return
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("quimb_thermal."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, AccuracyWarning, stacklevel=level)
