"""Tell whether a file is whole before HDF5 parses it, since damage can make HDF5 crash or spin.

A file ends in a seal: a line with its format and the SHA-256 of every byte before that digest.
HDF5 ignores what follows its own data. Formats 1 to 3 had no seal, and HDF5 cuts it off a file
that it has opened for writing. A file without one is tried in another process first.
"""

import hashlib
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from . import checksum

_SEAL = re.compile(rb"\nquimb_thermal format (\d{1,4}) sha256 ([0-9a-f]{64})\n\Z")
_LONGEST_SEAL = 128
# The format of each unsealed file that has passed, by its digest. One call asks several times.
_passed: dict[bytes, int] = {}


def seal(content: bytes, version: int) -> bytes:
    """Return what to append to a file."""
    label = f"\nquimb_thermal format {version} sha256 ".encode()
    digest = hashlib.sha256(content)
    digest.update(label)
    return label + f"{digest.hexdigest()}\n".encode()


def version_in_seal(path: Path) -> int | None:
    """Return the format that a file's seal states, if it has one, without verifying the file."""
    with open(path, "rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - _LONGEST_SEAL, 0))
        found = _SEAL.search(file.read())
    return int(found[1]) if found else None


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Report an error in verifying or decoding a file as damage to it."""
    try:
        yield
    except (MemoryError, Warning):
        raise
    except Exception as error:  # h5py and xarray turn a bad byte into almost any exception
        raise ValueError(
            f"{path} is damaged: {error}. Restore it from a copy, or move it away to start afresh."
        ) from error


def _output_of_check(content: bytes) -> str:
    """Run `checksum.py` on a file. Return nothing if no other Python can be started."""
    # In a frozen or an embedding program, sys.executable is missing or is that program itself.
    if "python" not in Path(sys.executable or "").name.lower():
        return ""
    # Idle threads of BLAS would use up the processor time that the check is allowed.
    variables = {"OPENBLAS_NUM_THREADS": "1", "PYTHONIOENCODING": "utf-8:replace"}
    variables["PYTHONPATH"] = os.pathsep.join(map(str, sys.path))
    with suppress(OSError):
        # Unlike multiprocessing, this works in daemon processes, such as Dask's workers.
        return subprocess.run(
            [sys.executable, "-P", checksum.__file__],
            input=content,
            capture_output=True,
            env=os.environ | variables,
            # Only this process gets Ctrl-C. A check that died of it would look like damage.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        ).stdout.decode(errors="replace")
    return ""


def _unsealed_version(content: bytes) -> int:
    """Return the format of a whole file that has no seal."""
    _, began, verdict = _output_of_check(content).partition("checking")
    if not began:
        return checksum.checked_version(content)
    match verdict.split():
        case ["format", version, *_]:
            return int(version)
        case ["memory", *reason]:
            raise MemoryError(" ".join(reason))
        case ["damaged", *reason]:
            raise ValueError(" ".join(reason))
    raise ValueError("HDF5 crashes or never ends when it reads the file")


def verified_version(path: Path, content: bytes) -> int:
    """Return the format of the file with this content. A damaged or foreign one is refused."""
    found = _SEAL.search(content, max(len(content) - _LONGEST_SEAL, 0))
    # HDF5 stores the name of an attribute as plain text.
    if not found and checksum.VERSION.encode() not in content:
        raise ValueError(
            f"{path} is not a quimb_thermal file, or is damaged. Open it with xarray if another "
            "program wrote it, or use another path."
        )
    with blaming(path):
        if found:
            digest = hashlib.sha256(memoryview(content)[: found.start(2)])
            if digest.hexdigest().encode() != found[2]:
                raise ValueError("its bytes do not match the checksum in its seal")
            return int(found[1])
        # HDF5's header says where its data end, at an offset that depends on the header's version.
        start = 40 if content[8] == 0 else 28
        if int.from_bytes(content[start : start + 8], "little") != len(content):
            raise ValueError("it is cut short, or has a broken seal")
        if (key := hashlib.sha256(content).digest()) not in _passed:
            _passed[key] = _unsealed_version(content)
        return _passed[key]
