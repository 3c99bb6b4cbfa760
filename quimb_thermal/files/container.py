"""Named xarray datasets in one netCDF-4 file, with a version and a seal, written atomically."""

import io
import os
import secrets
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from time import sleep
from typing import Any

import numpy as np
import xarray as xr

from .checksum import CHECKSUM, VERSION, add_checksum
from .verification import blaming, seal, verified_version, version_in_seal

FORMAT_VERSION = 4
_KIND = "quimb_thermal_kind"

Groups = dict[str, xr.Dataset]  # the root is ""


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

    root = groups.get("", xr.Dataset()).assign_attrs({VERSION: version, _KIND: kind})
    buffer = io.BytesIO()
    # Not to_netcdf, which asks any open Dask client for a lock on the buffer.
    with h5netcdf.File(buffer, "w") as netcdf:
        for name, group in {**groups, "": root}.items():
            store = xr.backends.H5NetCDFStore(netcdf, name or None, mode="w")
            group.drop_encoding().dump_to_store(store)
    add_checksum(buffer, version)
    content = buffer.getvalue()
    return content + seal(content, version)


def version_of(path: Path) -> int:
    """Return a file's format, or the present format if it is newer, missing or unreadable."""
    try:
        version = version_in_seal(path) or verified_version(path, path.read_bytes())
    except OSError:
        return FORMAT_VERSION
    return min(version, FORMAT_VERSION)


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
    del attrs[VERSION], attrs[CHECKSUM]
    return attrs.pop(_KIND), groups


def read(path: Path) -> tuple[str, Groups]:
    """Read a file whole, and return its kind and its groups."""
    content = path.read_bytes()
    version = verified_version(path, content)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than the version "
            f"{FORMAT_VERSION} that this release reads. Upgrade quimb_thermal."
        )
    with blaming(path):
        return parse(content)
