"""The package's warning and exception."""

import sys
import warnings
from typing import Any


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


def warn(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the caller's own code."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("quimb_thermal."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, AccuracyWarning, stacklevel=level)
