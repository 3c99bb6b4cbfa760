"""Named xarray datasets in one netCDF-4 file, with a version and a checksum, written atomically."""

import hashlib
import io
import os
import re
import secrets
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import combinations, islice
from pathlib import Path
from time import sleep
from typing import Any
from unicodedata import ucd_3_2_0

import numpy as np
import xarray as xr

FORMAT_VERSION = 3
_VERSION, _KIND, _CHECKSUM = "quimb_thermal_format", "quimb_thermal_kind", "quimb_thermal_sha256"
# HDF5's own bookkeeping, which holds addresses.
_INTERNAL = {"DIMENSION_LIST", "REFERENCE_LIST", "_NCProperties", _CHECKSUM}
# In a repr: a backslash, or a character beyond Latin-1, escaped or not.
_SPELLING = re.compile(r"\\\\|\\u\w{4}|\\U\w{8}|[^\0-\xff]")

Groups = dict[str, xr.Dataset]  # the root is ""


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

    It escapes what its Unicode has not assigned: an older one more, and a newer one less.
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


def _intact(file: Any, version: int) -> bool:
    """Tell whether a file matches its checksum."""
    stated = file.attrs.get(_CHECKSUM)
    if stated == _checksum(_parts(file, version)):
        return True
    parts = list(_parts(file, version)) if version < 3 else []
    # A damaged file is refused after some seconds, however many ways there are.
    tries = 8 + 2**32 // (2**19 + sum(len(p) * (100 if isinstance(p, str) else 1) for p in parts))
    ways = islice(filter(None, _respellings(parts)), tries)
    return any(stated == _checksum(parts, swaps) for swaps in ways)


def as_path(path: Any) -> Path:
    """Check that a path is one, and names no folder."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"A path must be a string or a pathlib.Path, not {path!r}.")
    resolved = Path(path).expanduser().resolve()
    if resolved.is_dir():
        raise IsADirectoryError(
            f"{path} is a folder. Give the name of a file, such as {Path(path) / 'run.nc'}."
        )
    return resolved


def _replace(source: Path, target: Path) -> None:
    """Rename a file. Windows refuses while a scanner or a reader holds either, so wait for 5 s."""
    for attempt in range(9):
        with suppress(PermissionError):
            return os.replace(source, target)
        sleep(0.01 * 2**attempt)
    return os.replace(source, target)


def write_bytes(path: Path, content: Any) -> None:
    """Replace a file as a whole, or not at all."""
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with open(temporary, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        _replace(temporary, path)
    except OSError as error:
        raise type(error)(
            error.errno,
            f"Cannot write {path}: {error.strerror}. Any earlier file there is unchanged. Check "
            "that the folder exists, is writable and has room, and that no program holds the file.",
        ) from None
    finally:
        with suppress(OSError):  # renamed, or still held
            temporary.unlink()
    # Until the folder is synced, a power cut can undo the rename. Not every system can do it.
    with suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def build(kind: str, groups: Mapping[str, xr.Dataset], version: int = FORMAT_VERSION) -> bytes:
    """Make a file in memory, because HDF5 copes badly with a full disk."""
    import h5netcdf
    import h5py

    root = groups.get("", xr.Dataset()).assign_attrs({_VERSION: version, _KIND: kind})
    buffer = io.BytesIO()
    # Not to_netcdf, which asks any open Dask client for a lock on the buffer.
    with h5netcdf.File(buffer, "w") as netcdf:
        for name, group in {**groups, "": root}.items():
            store = xr.backends.H5NetCDFStore(netcdf, name or None, mode="w")
            group.drop_encoding().dump_to_store(store)
    with h5py.File(buffer, "r+") as file:
        file.attrs[_CHECKSUM] = _checksum(_parts(file, version))
    return buffer.getvalue()


def write(
    path: Path, kind: str, groups: Mapping[str, xr.Dataset], version: int = FORMAT_VERSION
) -> None:
    """Write a file."""
    write_bytes(path, build(kind, groups, version))


def version_of(path: Path) -> int:
    """Return the format of a file, or the present one if it has none; `read` says what is wrong."""
    import h5py

    try:
        with open(path, "rb") as stream, h5py.File(stream) as file:
            return min(int(np.ravel(file.attrs[_VERSION])[0]), FORMAT_VERSION)
    except Exception:  # h5py turns a bad byte into almost any exception
        return FORMAT_VERSION


def _as_written(group: xr.Dataset) -> xr.Dataset:
    """Undo what xarray did in writing, which is to encode dates and to mark NaN as missing."""
    for name, variable in list(group.variables.items()):
        attrs = variable.attrs
        fill = attrs.get("_FillValue")
        if isinstance(fill, np.inexact) and np.isnan(fill):
            del attrs["_FillValue"]
        date = "calendar" in attrs and "since" in str(attrs.get("units"))
        if date or ("units" in attrs and str(attrs.get("dtype")).startswith("timedelta64")):
            alone = xr.Dataset({"values": variable.to_base_variable()})
            decoded = xr.decode_cf(alone, mask_and_scale=False, decode_timedelta=True)
            group[name] = decoded["values"].variable.load()
    return group.drop_encoding()


def parse(content: bytes) -> tuple[str, Groups]:
    """Undo `build`. No attribute scales or masks a value, since none did in writing."""
    opened = xr.open_groups(
        io.BytesIO(content),
        engine="h5netcdf",
        mask_and_scale=False,
        decode_times=False,
        decode_timedelta=False,
    )
    groups = {name.strip("/"): _as_written(group.load()) for name, group in opened.items()}
    for group in opened.values():
        group.close()
    attrs = groups[""].attrs
    del attrs[_VERSION], attrs[_CHECKSUM]
    return attrs.pop(_KIND), groups


def read(path: Path) -> tuple[str, Groups]:
    """Read a file whole, and return its kind and its groups."""
    import h5py

    content = path.read_bytes()
    if not content.startswith(b"\x89HDF"):
        raise ValueError(
            f"{path} is not a quimb_thermal file, or is damaged at its start. Use another path."
        )
    damaged = f"{path} is damaged: {{}}. Restore it from a copy, or move it away to start afresh."
    try:
        with h5py.File(io.BytesIO(content)) as file:
            version = int(np.ravel(file.attrs.get(_VERSION, 0))[0])
            intact = 0 < version <= FORMAT_VERSION and _intact(file, version)
    except Exception as error:  # h5py turns a bad byte into almost any exception
        raise ValueError(damaged.format(error)) from None
    if not version:
        raise ValueError(
            f"{path} is not a quimb_thermal file. Open it with xarray, or use another path."
        )
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than the version "
            f"{FORMAT_VERSION} that this release reads. Upgrade quimb_thermal."
        )
    if not intact:
        raise ValueError(damaged.format("its contents do not match its checksum"))
    return parse(content)
