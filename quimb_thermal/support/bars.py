"""Progress bars that leave the process as they found it."""

import sys
from bisect import bisect_left
from math import inf, log
from time import monotonic
from typing import Any

from tqdm.std import TqdmDefaultWriteLock, tqdm


def time_left(history: list[tuple[float, float]], total: float) -> float | None:
    """Forecast the seconds left from pairs of (work done, seconds), or return None if too early.

    Bonds grow, so the work slows down. Fit seconds ∝ doneᵖ to its last 40%, with 1 ≤ p ≤ 6.
    """
    done, seconds = history[-1]
    earlier, then = history[min(bisect_left(history, (0.6 * done, 0)), len(history) - 1)]
    if done < total / 10 or not (0 < earlier < done and then > 0):
        return None
    power = min(max(log(seconds / then) / log(done / earlier), 1.0), 6.0)
    return seconds * ((total / done) ** power - 1)


class _Bar(tqdm):
    monitor_interval = 0  # tqdm would start a thread that never ends, even for a disabled bar
    history: list[tuple[float, float]] | None = None
    end: float | None = None

    def expect(self, seconds: float) -> None:
        """Count down from a forecast by the caller, who knows more than the pace so far shows."""
        self.end = monotonic() + seconds

    @property
    def format_dict(self) -> dict[str, Any]:
        """What the bar shows, with our own time left."""
        shown, history = super().format_dict, self.history or [(0.0, 0.0)]
        self.history = history
        if self.n > history[-1][0]:
            history.append((self.n, shown["elapsed"]))
        left = time_left(history, self.total) if self.total else None
        # Count down between updates, and show "?" once the forecast has run out.
        left = None if left is None else left - (shown["elapsed"] - history[-1][1])
        left = left if self.end is None else self.end - monotonic()
        if self.total and self.n >= self.total:
            left = 0.0
        return shown | {
            "left": self.format_interval(left) if left is not None and 0 <= left < inf else "?"
        }


# Lock threads only: making tqdm's lock for processes would fix multiprocessing's start method.
_Bar.set_lock(TqdmDefaultWriteLock.th_lock)


def progress_bar(wanted: bool | None, total: float, label: str) -> _Bar:
    """Make a bar. With `wanted` None it appears on long work, in a terminal or a notebook."""
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    return _Bar(
        total=total,
        desc=label,
        disable=not (watched if wanted is None else wanted),
        delay=0 if wanted else 2,
        miniters=0,  # with no monitor thread, a bar that skips updates would stall
        bar_format="{l_bar}{bar}| {elapsed}<{left}{postfix}",
    )
