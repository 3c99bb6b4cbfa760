"""A checksum of a file's variables and attributes, for files that lack `verification`'s seal.

Damage can make HDF5 crash or spin before there is anything to compare. So `verification.py` runs
this file as a script, in a process of its own, and it must import nothing from the package.
"""

import faulthandler
import hashlib
import io
import re
import signal
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import chain, combinations, islice
from typing import Any
from unicodedata import ucd_3_2_0

import numpy as np

VERSION, CHECKSUM = "quimb_thermal_format", "quimb_thermal_sha256"
# HDF5's own bookkeeping, which holds addresses.
_INTERNAL = {"DIMENSION_LIST", "REFERENCE_LIST", "_NCProperties", CHECKSUM}
# Matches, in a repr, an escaped backslash or a character beyond Latin-1, escaped or not.
_SPELLING = re.compile(r"\\\\|\\u\w{4}|\\U\w{8}|[^\0-\xff]")


def _parts(node: Any, version: int, name: str = "") -> Iterator[bytes | str]:
    """Yield what HDF5 holds, so that a checksum does not depend on how xarray decodes it."""

    def of(name: str, value: Any) -> Iterator[bytes | str]:
        array, spell = np.asarray(value), ascii if version > 2 else repr
        yield f"{name}{array.shape}".encode()
        yield spell(array.tolist()) if array.dtype.kind in "OSU" else array.tobytes()

    for key in sorted(node.attrs.keys() - _INTERNAL):
        yield from of(f"{name}@{key}", node.attrs[key])
    if hasattr(node, "keys"):
        for key in sorted(node):
            yield from _parts(node[key], version, f"{name}/{key}")
    elif hasattr(node, "shape"):  # not the named type that netCDF adds for complex numbers
        yield from of(name, node[()])


def _checksum(parts: Iterable[bytes | str], swaps: Mapping[str, str] | None = None) -> str:
    """Hash the parts of a file, with some characters of its strings spelled otherwise."""
    hashed = hashlib.sha256()
    for part in parts:
        if swaps and isinstance(part, str):
            part = _SPELLING.sub(lambda found: swaps.get(found[0], found[0]), part)
        hashed.update(part.encode() if isinstance(part, str) else part)
    return hashed.hexdigest()


def _respellings(parts: list[bytes | str]) -> Iterator[dict[str, str]]:
    """Yield the ways in which another Python's `repr` may differ, the likeliest first.

    Formats 1 and 2 hashed strings by `repr`, which escapes the characters that are not in that
    Python's Unicode table. So an older Python escapes more of them, and a newer one fewer.
    """
    older, newer = {}, {}
    for seen in sorted({s for p in parts if isinstance(p, str) for s in _SPELLING.findall(p)}):
        character = chr(int(seen[2:], 16)) if seen[2:] else seen[0]
        if ucd_3_2_0.category(character) == "Cn":  # the one table that every Python has
            if seen == character:
                older[seen] = ascii(character)[1:-1]
            else:
                newer[seen] = character
    for few in range(max(len(older), len(newer)) // 2 + 1):
        for swaps in (older, newer):
            for chosen in combinations(swaps, few):
                yield {seen: swaps[seen] for seen in chosen}
                yield {seen: swaps[seen] for seen in swaps if seen not in chosen}


def add_checksum(buffer: io.BytesIO, version: int) -> None:
    """Give a file its checksum."""
    import h5py

    with h5py.File(buffer, "r+") as file:
        file.attrs[CHECKSUM] = _checksum(_parts(file, version))


def _check_bookkeeping(node: Any, renew_limit: Callable[[], None]) -> None:
    """Read what the checksum leaves out, since xarray will read it too."""
    import h5py

    renew_limit()
    for key in _INTERNAL.intersection(node.attrs):
        node.attrs[key]
    if isinstance(node, h5py.Group):
        for key in node:
            _check_bookkeeping(node[key], renew_limit)
    elif isinstance(node, h5py.Dataset):
        node.id.get_create_plist()  # which reads the fill value
        # A variable points to each of its dimensions, and the dimension points back.
        for axis, scales in enumerate(node.dims):
            if not all(h5py.h5ds.is_attached(node.id, s.id, axis) for s in scales.values()):
                raise ValueError(f"{node.name} has the dimension of another variable")


def checked_version(content: bytes, renew_limit: Callable[[], None] = lambda: None) -> int:
    """Return the format of a file that matches its checksum. Any other raises some exception.

    `renew_limit` is called after each item, to restart the timer that ends a hanging read.
    """
    import h5py

    parts = []
    with h5py.File(io.BytesIO(content)) as file:
        version, stated = int(np.ravel(file.attrs[VERSION])[0]), file.attrs[CHECKSUM]
        _check_bookkeeping(file, renew_limit)
        for part in _parts(file, version):
            parts.append(part)
            renew_limit()
    # Try only as many spellings as can be hashed in some seconds, since a damaged file fits none.
    tries = 8 + 2**32 // (2**19 + sum(len(p) * (100 if isinstance(p, str) else 1) for p in parts))
    ways = _respellings(parts) if version < 3 else iter(())
    for swaps in chain([{}], islice(filter(None, ways), tries)):
        renew_limit()
        if stated == _checksum(parts, swaps):
            return version
    raise ValueError("its contents do not match its checksum")


def _end_after(seconds: float) -> None:
    """End this process after so much more processor time, even from within HDF5."""
    if hasattr(signal, "setitimer"):
        signal.signal(signal.SIGPROF, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGPROF])
        signal.setitimer(signal.ITIMER_PROF, seconds)
    else:  # Windows has only the wall clock, which runs on while a busy machine makes us wait
        faulthandler.dump_traceback_later(10 * seconds, exit=True)


def _main() -> None:
    """Check the file on standard input. Print that the check begins, and then its verdict."""
    import h5py  # noqa: F401  # a failed import is no fault of the file

    content = sys.stdin.buffer.read()
    # The limit is for one variable or attribute. A small one takes about a millisecond, and the
    # slowest kind, which is an array of short strings, reads at tens of megabytes a second.
    renew_limit = partial(_end_after, 0.5 + len(content) / 2e6)
    print("checking", flush=True)
    renew_limit()
    try:
        print("format", checked_version(content, renew_limit), flush=True)
    except Exception as error:  # h5py turns a bad byte into almost any exception
        print("memory" if isinstance(error, MemoryError) else "damaged", error, flush=True)


if __name__ == "__main__":
    _main()
