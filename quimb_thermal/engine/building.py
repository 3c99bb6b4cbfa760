"""Compile all the `kernels` on the list, in several processes."""

import os
import re
import shutil
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from multiprocessing import get_context, parent_process
from pathlib import Path
from time import monotonic

from ..support.machine import cores, progress_bar
from .kernels import signatures
from .native import store
from .native.target import CACHES, COMPLETE, SOURCE, STORE, WANTED, can_run

# With more processes, the slowest kernel sets the time, and each takes up to 1 GiB.
_USEFUL = 12


def _end_with_parent() -> None:
    """Wait until the command's process has ended, even if it is killed, and end this worker."""
    if parent := parent_process():
        parent.join()
        os._exit(1)


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _build(group: int, index: int, folder: Path) -> None:
    """Put one kernel into the folder. This runs in a worker."""
    kernel, arguments = signatures()[group][index]
    with store.turn_for(name := kernel.file_name(arguments)):
        store.write(folder / name, store.read(name) or store.packed(kernel.compiled(arguments)))


def compile_all(workers: int | None) -> str:
    """Fill a store, and say where it is."""
    start, groups = monotonic(), signatures()
    if not can_run(WANTED):
        raise RuntimeError(
            f"This machine lacks features of {WANTED.name}, and compiling runs some of the code. "
            "Use a machine of that family."
        )
    roots = CACHES[:1] if os.environ.get("NUMBA_CACHE_DIR") else [STORE, *CACHES]
    root = next(filter(store.can_write, roots), None)
    if root is None:
        raise OSError(f"Cannot write to {roots[-1]}. Set NUMBA_CACHE_DIR to a folder of yours.")
    (folder := root / WANTED.folder()).mkdir(exist_ok=True)
    # numba reads these as it is imported, so only new processes follow them.
    os.environ.update(NUMBA_CPU_NAME=WANTED.name, NUMBA_CPU_FEATURES=WANTED.features)
    # Kernels of one type of entries share most of their parts, which a process compiles once.
    count = min(workers or cores(), _USEFUL)
    sizes = filter(None, (count - count // 2, count // 2))
    pools = [ProcessPoolExecutor(size, get_context("spawn"), _start_worker) for size in sizes]
    try:
        futures = [
            pools[group % len(pools)].submit(_build, group, index, folder)
            for group, kernels in enumerate(groups)
            for index in range(len(kernels))
        ]
        with progress_bar(True, len(futures), "kernels") as bar:
            for future in as_completed(futures):
                future.result()
                bar.update()
    except BrokenProcessPool:
        with suppress(OSError):
            folder.rmdir()  # if it is empty
        raise RuntimeError(
            f"A worker died. Check that LLVM knows the processor {WANTED.name!r}; or, if the "
            "memory ran out, lower --workers."
        ) from None
    finally:
        for pool in pools:
            pool.shutdown(cancel_futures=True)
    (folder / COMPLETE).touch()
    for path in STORE.iterdir() if root == STORE else ():  # a wheel would carry stale builds
        if re.fullmatch(rf"(?!{SOURCE})[0-9a-f]{{12}}-.+-[0-9a-f]{{12}}", path.name):
            shutil.rmtree(path, ignore_errors=True)
    seconds = monotonic() - start
    return f"After {seconds:.0f} s, {len(futures)} kernels for {WANTED.name} are in {folder}"
