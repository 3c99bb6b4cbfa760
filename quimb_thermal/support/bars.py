"""Progress bars that leave the process as they found it."""

import sys

from tqdm.std import TqdmDefaultWriteLock, tqdm


class _Bar(tqdm):
    monitor_interval = 0  # tqdm would start a thread that never ends, even for a disabled bar


# tqdm's whole lock has a part for processes, and making it fixes multiprocessing's start method.
_Bar.set_lock(TqdmDefaultWriteLock.th_lock)


def progress_bar(wanted: bool | None, total: float, label: str) -> tqdm:
    """Make a bar. With `wanted` None it appears on long work, in a terminal or a notebook."""
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    return _Bar(
        total=total,
        desc=label,
        disable=not (watched if wanted is None else wanted),
        delay=0 if wanted else 2,
        miniters=0,  # without that thread, a bar that learnt to skip updates would stall
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}{postfix}",
    )
