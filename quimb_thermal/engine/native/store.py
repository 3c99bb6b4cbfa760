"""Keep each compiled kernel in a file. A fault here costs a compilation, and never the run."""

import os
import pickle
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from itertools import product
from pathlib import Path
from time import monotonic
from typing import Any
from uuid import uuid4

import filelock
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from ...support.interruption import raise_ctrl_c
from .target import BUILT, CACHES, OWN, STORE, WIDE_BITS

_OWN = OWN.folder(WIDE_BITS)
# No kernel takes this many seconds to compile, so a process that holds its lock longer is stuck.
_PATIENCE = 600


def can_write(folder: Path) -> bool:
    """Make a folder if need be, and tell whether it takes files."""
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return os.path.isdir(folder) and os.access(folder, os.W_OK)


@cache
def own_folder() -> Path:
    """Return the folder for what this process compiles."""
    return next((root for root in CACHES if can_write(root / _OWN)), CACHES[-1]) / _OWN


def read(name: str) -> bytes | None:
    """Return what the first undamaged file of a kernel holds, or None."""
    for folder, root in product([BUILT.folder(WIDE_BITS), _OWN], [STORE, *CACHES]):
        with suppress(OSError, zlib.error):
            return zlib.decompress((root / folder / name).read_bytes())  # which checks a sum
    return None


def load(name: str, context: Any) -> CompileResult | None:
    """Return a kernel from disk, or None."""
    if not (data := read(name)):
        return None
    rtsys.initialize(context)  # numba's allocator
    return CompileResult._rebuild(context, *pickle.loads(data))


def packed(result: Any) -> bytes:
    """Return what the file of a compiled kernel holds."""
    return dumps(result._replace(type_annotation=None)._reduce())


def write(path: Path, data: bytes) -> None:
    """Write a compressed file, such that no other process can see a part of it."""
    draft = path.with_name(f".{uuid4().hex}")
    try:
        draft.write_bytes(zlib.compress(data))
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


@cache
def _complain(cause: str) -> None:
    print(
        f"quimb_thermal: cannot keep the kernels in {own_folder()} ({cause}), so the next run "
        "compiles again. Set NUMBA_CACHE_DIR to a writable folder with room.",
        file=sys.stderr,
    )


def save(name: str, result: CompileResult) -> None:
    """Put a kernel on disk."""
    try:
        own_folder().mkdir(parents=True, exist_ok=True)  # which names the cause, if there is none
        write(own_folder() / name, packed(result))
    except OSError as error:
        _complain(error.strerror)


@contextmanager
def turn_for(name: str) -> Iterator[None]:
    """Wait while another process compiles a kernel, and keep others waiting, if locks work."""
    lock = filelock.FileLock(own_folder() / f".{name}.lock", fallback_to_soft=False)
    end = monotonic() + _PATIENCE
    with suppress(OSError):
        while not lock.is_locked and monotonic() < end:
            raise_ctrl_c()
            with suppress(filelock.Timeout):
                lock.acquire(timeout=0.3, poll_interval=0.1)
    try:
        yield
    finally:
        lock.release()
