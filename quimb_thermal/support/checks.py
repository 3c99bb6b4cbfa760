"""Checks of plain arguments. Each returns the value in its standard type."""

import numbers
from collections.abc import Callable, Sized
from functools import wraps
from math import inf, isfinite
from typing import Any, TypeVar, cast

import numpy as np

from .arrays import without_torch
from .interruption import watching_ctrl_c
from .limits import check_limit

F = TypeVar("F", bound=Callable[..., Any])


def real(name: str, value: Any) -> float:
    """Accept one finite real number."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    if not isfinite(value):
        raise ValueError(f"{name} must be finite, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Accept one finite number above zero."""
    if real(name, value) <= 0:
        raise ValueError(f"{name} must be positive, not {value!r}.")
    return float(value)


def integer(name: str, value: Any, least: int | None = None) -> int:
    """Accept one integer, no smaller than `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if least is not None and int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value!r}.")
    return int(value)


def count(name: str, value: Any, least: int, what: str) -> int:
    """Accept an integer from `least` up to the limit on `what`."""
    check_limit(what, integer(name, value, least), f"{name}={value}", f"Lower {name}.")
    return int(value)


def beta(value: Any) -> float:
    """Accept an inverse temperature."""
    if isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0:
        raise TypeError(
            f"beta must be a real number, not a list of {len(value)}. For several temperatures, "
            "call thermodynamics(H, betas), or take one state further with its cool(beta)."
        )
    if value == inf:
        raise ValueError(
            "beta must be finite, not inf. For the ground state of a finite system, use "
            "lowest_states(H).measure(observable)."
        )
    if real("beta", value) < 0:
        raise ValueError(
            f"beta must not be negative, but is {value!r}. For a negative temperature, flip the "
            "sign of H."
        )
    return float(value)


def seed(value: Any) -> int | None:
    """Accept a seed, or None."""
    if value is not None and integer("seed", value, 0) >= 2**63:
        raise ValueError(f"seed must be below 2**63, not {value}.")
    return None if value is None else int(value)


def eps(value: Any, name: str = "eps") -> float:
    """Accept a truncation threshold."""
    if not 0 <= real(name, value) < 1:
        raise ValueError(
            f"{name} is a Schmidt weight and must lie in [0, 1), not {value!r}. Typical values are "
            "1e-6 to 1e-14."
        )
    return float(value)


def reals(name: str, values: Any) -> np.ndarray:
    """Accept a non-empty list of finite real numbers, or one such number."""
    if isinstance(values, Sized) and getattr(values, "ndim", 1) > 0:
        check_limit("grid points", len(values), name, "Take a coarser grid.")
    try:
        array = np.atleast_1d(without_torch(values))
    except ValueError:
        array = np.array([None])
    if array.dtype.kind not in "iuf" or array.ndim != 1:
        raise TypeError(f"{name} must be a flat list of real numbers, not {values!r}.")
    if not array.size:
        raise ValueError(f"{name} is empty; give at least one value.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds {array[~np.isfinite(array)][0]}.")
    return array.astype(float)


def unitary(name: str, values: Any, d: int, choices: str, ndim: int = 2) -> np.ndarray:
    """Accept a basis as the columns of a d×d matrix; with ``ndim=3``, one or a list of them."""
    try:
        array = np.array(without_torch(values), complex, ndmin=ndim)
    except (TypeError, ValueError):
        raise TypeError(f"basis must be {choices}, not {values!r}.") from None
    if array.shape[ndim - 2 :] != (d, d) or not array.size:
        raise ValueError(f"{name} has shape {np.shape(values)}, but must be {choices}.")
    if not (defect := np.abs(array.conj().swapaxes(-1, -2) @ array - np.eye(d)).max()) < 1e-10:
        raise ValueError(
            f"{name} is not unitary: U†U differs from the identity by {defect:.3g}. Its columns "
            "must be orthonormal; numpy.linalg.qr makes them so."
        )
    return array


def site(name: str, value: Any, L: int) -> int:
    """Accept a site of a chain of length `L`."""
    if not 0 <= integer(name, value) < L:
        raise ValueError(f"{name}={value} is out of range: the sites are 0 to {L - 1}.")
    return int(value)


def origin(value: Any, L: int) -> int:
    """Accept a site, or None for the centre."""
    return L // 2 if value is None else site("origin", value, L)


def flag(name: str, value: Any) -> bool:
    """Accept True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def no_temperature(function: F, **refused: str) -> F:
    """Decorate a call that takes `beta`, so that it tells users of ``T=`` what to write.

    Such a call is long, so it also ends on any Ctrl-C. `refused` has the messages for further
    keywords that it does not take.
    """

    @wraps(function)
    def checked(*args: Any, **keywords: Any) -> Any:
        for name in keywords.keys() & {"T", "Ts", "temperature", "temperatures"}:
            raise TypeError(
                f"{function.__name__} takes inverse temperatures, not {name}=. Call purify(H, "
                "beta=1 / T) for one, or thermodynamics(H, betas=1 / Ts) for several."
            )
        for name in keywords.keys() & refused.keys():
            raise TypeError(refused[name])
        with watching_ctrl_c():
            return function(*args, **keywords)

    return cast(F, checked)
