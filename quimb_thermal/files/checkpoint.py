"""Keep a run's progress in a file, so that the same call can go on from it."""

import errno
import glob
import json
import secrets
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from time import monotonic, thread_time
from typing import Any

import filelock
import xarray as xr

from ..support import checks
from . import container
from .container import Groups
from .identity import as_stored, differences

# Saves are at least _INTERVAL seconds apart, and take at most 1 / _PATIENCE of a run's time.
_INTERVAL, _PATIENCE = 2.0, 40.0
# This many seconds of saving are not counted, since the first saves also import libraries.
_ALLOWANCE = 1.0
_NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP}


class Checkpoint:
    """The saved datasets, or netCDF groups, of one run, in a file or only in memory.

    The `identity` lists what the run's result depends on, such as the model and the settings.
    """

    def __init__(self, path: Path | None = None, identity: dict[str, Any] | None = None) -> None:
        self.path = path
        self.groups: Groups = {}
        # A run keeps the format that it began in, which says how to read its identity.
        self.version = container.version_of(path) if path else container.FORMAT_VERSION
        self.identity = as_stored(identity or {}, self.version)
        self._began = self._last_save = monotonic()
        self._cost = 0.0  # of all saves so far, in seconds

    @contextmanager
    def counting(self, clock: Callable[[], float]) -> Iterator[None]:
        """Add the time that a `with` body takes on this clock to the cost of saving.

        Computing is timed by `thread_time`. The wall clock would also count the waits for the GIL,
        which cost the run nothing, because its other threads are working then.
        """
        start = clock()
        yield
        self._cost += clock() - start

    def _write(self, path: Path) -> None:
        with self.counting(thread_time):
            root = xr.Dataset(attrs={"identity": json.dumps(self.identity)})
            content = container.build("checkpoint", {"": root, **self.groups}, self.version)
        with self.counting(monotonic):  # a slow disk takes no processor time
            container.write_bytes(path, content)

    def save(self) -> None:
        """Write the groups now."""
        if self.path:
            # On the main thread, h5py's finalisers would swallow a Ctrl-C that falls into a save.
            with ThreadPoolExecutor(1) as writer:
                writer.submit(self._write, self.path).result()
            self._last_save = monotonic()

    def due(self) -> bool:
        """Tell whether it is time to save."""
        affordable = self._began + _PATIENCE * (self._cost - _ALLOWANCE)
        return self.path is not None and monotonic() >= max(self._last_save + _INTERVAL, affordable)


class Section:
    """The groups of one computation within a checkpoint. A run may consist of several."""

    def __init__(self, checkpoint: Checkpoint, name: str = "") -> None:
        self.checkpoint, self._prefix = checkpoint, f"{name}." if name else ""

    def section(self, name: str) -> "Section":
        """Return the place for one computation of this run."""
        return Section(self.checkpoint, self._prefix + name)

    def saved(self) -> Groups:
        """Return what was kept."""
        groups, prefix = self.checkpoint.groups, self._prefix
        return {n.removeprefix(prefix): g for n, g in groups.items() if n.startswith(prefix)}

    def replace(self, groups: Groups) -> None:
        """Keep these groups instead, from the next save on."""
        others = {n: g for n, g in self.checkpoint.groups.items() if not n.startswith(self._prefix)}
        self.checkpoint.groups = others | {self._prefix + name: g for name, g in groups.items()}

    @contextmanager
    def keeping(self, snapshot: Callable[[], Groups]) -> Iterator[Callable[[], None]]:
        """Give a function for the work to call often, which saves `snapshot()` when a save is due.

        A last snapshot is kept when the work ends, even by an exception.
        """

        def heartbeat() -> None:
            if self.checkpoint.due():
                with self.checkpoint.counting(thread_time):
                    self.replace(snapshot())
                self.checkpoint.save()

        try:
            yield heartbeat
        finally:
            if self.checkpoint.path or self._prefix:
                self.replace(snapshot())


def _resume(checkpoint: Checkpoint, path: Path) -> None:
    """Load the file into `checkpoint`, unless it belongs to another run."""
    kind, groups = container.read(path)
    if kind != "checkpoint":
        raise ValueError(f"{path} holds a saved {kind}, not a checkpoint. Use another path.")
    saved = json.loads(groups.pop("").attrs["identity"])
    if found := differences(saved, checkpoint.identity, checkpoint.version):
        raise ValueError(
            f"The checkpoint {path} belongs to another run: {'; '.join(found)}. It is "
            "unchanged. Repeat that run's arguments, or use another path."
        )
    checkpoint.identity, checkpoint.groups = saved, groups


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Hold a lock that the system releases if this process is killed."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist. Create it first.")
    # A soft lock is a mere file, which would outlive a killed job and bar its successor.
    lock = filelock.FileLock(path.with_name(f".{path.name}.lock"), fallback_to_soft=False)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(
            f"Another live run is writing the checkpoint {path}. Wait for it, or use another path."
        ) from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise type(error)(
                error.errno, f"Cannot write {path}: {error.strerror}. Choose a writable folder."
            ) from None
        warnings.warn(
            f"The file system of {path} gives no locks ({error.strerror}), so the run goes on "
            "without one. Make sure that no other run uses this checkpoint, or choose a folder "
            "where flock works.",
            stacklevel=1,
        )
    try:
        yield
    finally:
        lock.release()


def saved_identity(checkpoint: Any) -> dict[str, Any]:
    """Return what a user's `checkpoint` says of its run: nothing, if it has not begun."""
    if checkpoint is None or not (path := container.as_path(checkpoint)).exists():
        return {}
    return json.loads(container.read(path)[1][""].attrs.get("identity", "{}"))


def seed_for(seed: Any, checkpoint: Any) -> int:
    """Check a user's `seed`. None is the one with which a `checkpoint` began, or else a new one."""
    if (given := checks.seed(seed)) is not None:
        return given
    return saved_identity(checkpoint).get("seed", secrets.randbits(63))  # which a file can hold


@contextmanager
def open_checkpoint(target: Any, identity: dict[str, Any]) -> Iterator[Section]:
    """Open a user's `checkpoint` argument for the run that `identity` describes."""
    if isinstance(target, Section):  # a part of a larger run, which has been checked
        yield target
        return
    path = None if target is None else container.as_path(target)
    checkpoint = Checkpoint(path, identity)
    with _locked(path) if path else nullcontext():
        if path and path.exists():
            _resume(checkpoint, path)
            for leftover in path.parent.glob(f".{glob.escape(path.name)}.????????.tmp"):
                leftover.unlink()  # from a run that was killed while saving
        checkpoint.save()  # so that an unwritable path fails before the work
        try:
            yield Section(checkpoint)
        except BaseException:
            with suppress(OSError, MemoryError):  # the first error matters more
                checkpoint.save()
            raise
        checkpoint.save()
