"""Our time on chains beside that of TeNPy and quimb, at equal error.

Each side runs in a process of its own, on one core, with the best settings of `--search`.
"""

import argparse
import logging
import warnings
from collections.abc import Callable
from math import inf
from time import process_time
from typing import Any, NamedTuple

import numpy as np

from ..shared import chain_sides as sides
from ..shared.timing import timed

Settings = tuple[float, float | None, int | str | None]  # eps, dt, and the order

warnings.simplefilter("ignore")
logging.disable(logging.WARNING)


class Row(NamedTuple):
    """A problem, whose values may err by `tol`, and each side with its best settings."""

    problem: tuple[Any, ...]
    tol: float
    ours: tuple[Callable[..., sides.Work], Settings]
    peer: tuple[Callable[..., sides.Work], Settings]

    def exact(self) -> np.ndarray:
        """Return our values at a far lower threshold. The peer's error is their check."""
        # Not in this process, whose peak memory its children would inherit.
        return timed(self.ours[0], *self.problem, self.tol**2 / 1e4, None, None, seconds=0).result


ROWS = {
    "warm": Row(
        ("heisenberg", 4),
        1e-5,
        (sides.our_cooling, (1e-10, None, None)),
        (sides.tenpy_cooling, (9e-11, 0.4, "4_opt")),
    ),
    "cold": Row(
        ("heisenberg", 16),
        1e-5,
        (sides.our_cooling, (1e-10, None, None)),
        (sides.tenpy_cooling, (9e-11, 0.5, "4_opt")),
    ),
    "canonical": Row(
        ("canonical", 4),
        1e-5,
        (sides.our_cooling, (1e-10, None, None)),
        (sides.tenpy_cooling, (3e-11, 0.4, "4_opt")),
    ),
    "bosons": Row(
        ("bosons", 4),
        1e-5,
        (sides.our_cooling, (9e-12, 0.25, 4)),
        (sides.tenpy_cooling, (9e-11, 0.5, "4_opt")),
    ),
    "response": Row(
        (4, 4),
        1e-4,
        (sides.our_response, (1e-8, None, None)),
        (sides.tenpy_response, (9e-9, 1, "4_opt")),
    ),
    "metts": Row(
        (4,),
        1e-4,
        (sides.our_metts, (3e-9, None, None)),
        (sides.quimb_metts, (9e-10, 0.4, 4)),
    ),
}
_STEPS = (2, 1, 2 / 3, 0.5, 0.4, 1 / 3, 0.25, 0.2, 0.125, 0.1, 0.05, 0.025)


def _loosest(
    row: Row, side: Callable[..., Any], exact: np.ndarray, eps: float, limit: float, *gates: Any
) -> tuple[float, float, float]:
    """Lower `eps` until `tol` is met, the steps' error remains, or a run outlasts `limit`."""
    errors = [inf, inf]
    while True:
        work, start = side(*row.problem, eps, *gates), process_time()
        values = work()
        seconds = process_time() - start
        errors.append(np.abs(values() - exact).max())
        print(f"  {side.__name__}{eps, *gates}: {errors[-1]:.1e}, {seconds:.3g} s", flush=True)
        stalled = errors[-1] > min(0.7 * errors[-3], 100 * row.tol)
        if errors[-1] <= row.tol or stalled or seconds > limit:
            return seconds, errors[-1], eps
        eps = float(f"{eps / 10**0.5:.0e}")


def search(row: Row) -> None:
    """Print each side's fastest settings, over the orders, the steps and the thresholds."""
    exact = row.exact()
    for side, _ in (row.ours, row.peer):
        best: tuple[float, Any] = inf, None
        first = float(f"{10 * row.tol**2:.0e}")
        if side is row.ours[0]:
            for eps in (float(f"{first * 10 ** (1 - k / 2):.0e}") for k in range(9)):
                seconds, error, _ = _loosest(row, side, exact, eps, 0, None, None)
                if error <= row.tol:
                    best = seconds, (eps, None, None)
                    break
        # TeNPy's optimised step has as many layers as Suzuki's, and a smaller error.
        for order in ("4_opt" if "tenpy" in side.__name__ else 4, 2):
            for dt in _STEPS:
                seconds, error, eps = _loosest(row, side, exact, first, best[0], dt, order)
                if error <= row.tol and seconds < best[0]:
                    best = seconds, (eps, dt, order)
                elif seconds > best[0] and (error <= row.tol or eps == first):
                    break
        print(f"{side.__name__}: {best[1]} in {best[0]:.3g} s", flush=True)


def race(name: str, row: Row) -> None:
    """Print the seconds, the largest error and the peak MiB of each side, and the ratio."""
    exact = row.exact()
    runs = [timed(side, *row.problem, *best, seconds=15) for side, best in (row.ours, row.peer)]
    errors = [np.abs(run.result - exact).max() for run in runs]
    cells = (
        f"{run.seconds:.3g} | {error:.1e} | {run.peak:.0f}"
        for run, error in zip(runs, errors, strict=True)
    )
    print(
        f"| {name} | {' | '.join(cells)} | {runs[1].seconds / runs[0].seconds:.3g}× |", flush=True
    )
    if not max(errors) <= row.tol:
        raise SystemExit(f"A side misses the error of {row.tol:g}; run --search.")


def main() -> None:
    """Race the rows that are named, or search for their settings."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"of {', '.join(ROWS)}")
    parser.add_argument("--search", action="store_true", help="look for each side's best settings")
    options = parser.parse_args()
    for name in set(options.rows) - ROWS.keys():
        parser.error(f"Unknown row {name!r}. Choose from {', '.join(ROWS)}.")
    for name in options.rows or ROWS:
        search(ROWS[name]) if options.search else race(name, ROWS[name])


if __name__ == "__main__":
    main()
