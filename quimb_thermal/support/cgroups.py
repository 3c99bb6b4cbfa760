"""The limits that a container or a batch job sets through Linux control groups, v1 or v2."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

MOUNT, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _folders(controller: str) -> Iterator[Path]:
    """Yield the group of this process and those above it, each of which may set a limit."""
    with suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                # A mount may name its controllers in any order.
                names = set(controllers.split(","))
                mounts = (each for each in MOUNT.iterdir() if set(each.name.split(",")) == names)
                mount = next(mounts, MOUNT / controllers)
                for group in (Path(path), *Path(path).parents):
                    yield mount / group.relative_to("/")


def memory_rooms() -> Iterator[int]:
    """Yield the bytes that each limit still allows. Above ``memory.high`` a process crawls."""
    # Shared memory is listed among the cached files, but cannot be dropped as they can.
    v1, v2 = ("total_rss", "total_shmem"), ("anon", "shmem")
    limits = {"memory.max": v2, "memory.high": v2, "memory.limit_in_bytes": v1}
    for folder in _folders("memory"):
        for limit, (anonymous, shared) in limits.items():
            with suppress(OSError, ValueError, KeyError):  # no such file, or "max"
                allowed = int((folder / limit).read_text())
                rows = (folder / "memory.stat").read_text().splitlines()
                used = dict(row.split() for row in rows)
                yield allowed - int(used[anonymous]) - int(used.get(shared, 0))


def cpu_quotas() -> Iterator[float]:
    """Yield the number of cores that each quota of processor time amounts to."""
    for folder in _folders("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # no such file, or "max"
                words = " ".join((folder / name).read_text() for name in names).split()
                quota, period = map(int, words)
                if quota > 0:
                    yield quota / period
