"""The paper's measure of computation cost, which does not depend on the implementation."""

import sys
from dataclasses import dataclass
from itertools import pairwise
from time import perf_counter, thread_time
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..engine import FiniteMps, Rule
from ..models.builtin import xxz
from ..models.terms import terms_of
from ..support import checks
from ..support.machine import one_blas_thread
from .trotter import exponentiate

# A thread's own clock leaves out what other programs take, but on Windows it ticks too coarsely.
_clock = perf_counter if sys.platform == "win32" else thread_time


@dataclass(frozen=True)
class CostModel:
    """The cost ``c(D) = D³ + a D² + b D`` of one local step at bond dimension D.

    Every evolution integrates c(D) over its bonds and its time, and reports that as `cost`. Pass
    ``cost_model=`` to integrate another model than the paper's.

    Parameters
    ----------
    a, b : float
        The defaults are the fit of Binder and Barthel.

    Examples
    --------
    >>> CostModel(a=2, b=3)(10)
    1230.0
    """

    a: float = 7.6
    b: float = 17.6

    def __post_init__(self) -> None:
        for name in ("a", "b"):
            if checks.real(name, getattr(self, name)) < 0:
                raise ValueError(f"{name} must not be negative, but is {getattr(self, name)!r}.")

    def __call__(self, D: ArrayLike) -> Any:
        """Return c(D), for a number or an array."""
        size = np.asarray(D, float)
        cost = ((size + self.a) * size + self.b) * size
        return cost if cost.ndim else float(cost)

    @classmethod
    def fit(cls, sizes: ArrayLike | None = None, seconds: ArrayLike | None = None) -> "CostModel":
        """Fit a and b to the times of local steps, by least relative squares.

        Parameters
        ----------
        sizes : sequence of int, optional
            At least three bond dimensions; by default from 2 to 128.
        seconds : sequence of float, optional
            The time of one step at each size. By default `time_steps` measures it.

        Returns
        -------
        CostModel
        """
        D = checks.reals(
            "sizes", [2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128] if sizes is None else sizes
        )
        if len(set(D)) < 3 or D.min() < 1:
            raise ValueError(f"A fit needs three or more different sizes from 1 up, not {D}.")
        times = cls.time_steps(D) if seconds is None else checks.reals("seconds", seconds)
        if times.shape != D.shape or times.min() <= 0:
            raise ValueError(f"seconds must hold one positive time for each size, not {times}.")
        from scipy.optimize import nnls

        cubic, square, linear = nnls(D[:, None] ** [3, 2, 1] / times[:, None], np.ones(len(D)))[0]
        if cubic == 0:
            raise ValueError(f"Up to D={D.max():g} the times show no D³ term. Add larger sizes.")
        return cls(float(square / cubic), float(linear / cubic))

    @staticmethod
    def time_steps(sizes: ArrayLike) -> np.ndarray:
        """Time one local step of this engine: a gate, its split, and moving on to the next bond.

        The state is a complex spin-½ chain without charges, as a METTS is, whose Schmidt weights
        fall geometrically to the threshold 1e-10.

        Parameters
        ----------
        sizes : sequence of int
            The bond dimensions.

        Returns
        -------
        numpy.ndarray
            The seconds for each size.
        """
        with one_blas_thread():
            return np.array([_time_step(int(D)) for D in checks.reals("sizes", sizes)])


def _time_layer(D: int, L: int) -> float:
    rng = np.random.default_rng(0)
    sizes = [min(D, 2 ** min(b, L - b, 30)) for b in range(L + 1)]
    arrays = []
    for left, right in pairwise(sizes):
        # Scaling both legs alike gives a state whose Schmidt values are about their product.
        rows, columns = (10 ** (-2.25 * np.arange(n) / max(D - 1, 1)) for n in (left, right))
        noise = rng.normal(size=(left, 2, 1, right, 2)) @ [1, 1j]
        arrays.append(noise * rows[:, None, None, None] * columns)
    chain, _ = FiniteMps.from_arrays(arrays, np.zeros((L, 2), np.int64))
    assert chain is not None
    terms: Any = terms_of(xxz(L))
    gates = exponentiate(terms, 0.02j, ((0, 1.0),))
    times = []
    for _ in range(5):
        start = _clock()
        chain.sweep(gates, np.zeros(1, np.int64), Rule.of(1e-10))
        times.append(_clock() - start)
    return min(times)


def _time_step(D: int) -> float:
    """Take the difference of two lengths, in which the ends and the call cancel."""
    ends, gates = 2 * D.bit_length() + 4, max(4, 512 // D)
    return (_time_layer(D, ends + 2 * gates) - _time_layer(D, ends)) / gates
