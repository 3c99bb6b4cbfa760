"""Damage copies of the stored files at random, and count what reading them does.

`python tests/damaged_files.py 600` tries that many. Each is read in a process of its own, so that
a crash or a hang is counted too.
"""

import json
import os
import signal
import sys
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray as xr

import quimb_thermal as qth
from quimb_thermal.files import container

SECTOR = 512
OUTCOMES = ["identical", "ValueError", "different", "another error"]
FILES = [
    Path(__file__).parent / f"format_{version}" / f"{name}.nc"
    for version, names in {
        1: ["array", "purification", "checkpoint_metts"],
        2: ["dataset", "canonical_state", "kubo"],
        3: ["lowest_states", "reduced_state", "axis"],
        4: ["dataset", "purification", "lowest_states", "metts"],
    }.items()
    for name in names
]


def zeroed(content, sector):
    start = SECTOR * sector
    return (content[:start] + bytes(SECTOR) + content[start + SECTOR :])[: len(content)]


def damaged(content, rng):
    """Flip a bit, zero a sector or cut the end off."""
    # Half of the damage is near HDF5's heap of strings, which has no checksum of HDF5's own.
    heap = content.index(b"GCOL")
    at = int(rng.integers(len(content)) if rng.random() < 0.5 else heap + rng.integers(2048))
    how = rng.choice(["flip", "zero", "cut"], p=[0.6, 0.3, 0.1])
    if how == "flip":
        return content[:at] + bytes([content[at] ^ 1 << int(rng.integers(8))]) + content[at + 1 :]
    return zeroed(content, at // SECTOR) if how == "zero" else content[:at]


def contents(path):
    """Read a file as `load` does, or as a run that goes on from it does."""
    version, (kind, groups) = container.version_of(path), container.read(path)
    if kind != "checkpoint":
        loaded = qth.load(path)
        groups |= {"loaded": loaded} if isinstance(loaded, xr.DataArray | xr.Dataset) else {}
    return version, kind, groups


def outcome(path, whole):
    try:
        *labels, groups = contents(path)
    except ValueError:
        return "ValueError"
    except Exception:
        return "another error"
    same = [*labels, list(groups)] == [*whole[:2], list(whole[2])]
    same = same and all(groups[name].identical(group) for name, group in whole[2].items())
    return "identical" if same else "different"


def outcome_apart(path, whole, seconds):
    if not (child := os.fork()):
        signal.alarm(seconds)
        os._exit(OUTCOMES.index(outcome(path, whole)))
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    return OUTCOMES[code] if code >= 0 else "hang" if code == -signal.SIGALRM else "crash"


def count(trials, files=FILES, seconds=60):
    """Return how often each outcome occurs in each format."""
    rng, counts = np.random.default_rng(0), {}
    wholes = [contents(file) for file in files]
    with TemporaryDirectory() as folder:
        for trial in range(trials):
            path, k = Path(folder, "damaged.nc"), trial % len(files)
            path.write_bytes(damaged(files[k].read_bytes(), rng))
            found = outcome_apart(path, wholes[k], seconds)
            counts.setdefault(files[k].parent.name, Counter())[found] += 1
    return counts


if __name__ == "__main__":
    print(json.dumps(count(int(sys.argv[1]))))
