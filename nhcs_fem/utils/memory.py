"""How much more memory this process may take."""

import sys
from pathlib import Path

import psutil

from nhcs_fem.utils.errors import InputError

GIGABYTE = 1e9
ALWAYS_FITS = (
    50e6  # A need of fewer bytes than this is not worth asking the operating system about.
)
# A container's limit, its use, and the name in its statistics for file pages that can be dropped, by cgroup version.
_CGROUP_FILES = (
    (Path("/sys/fs/cgroup"), "memory.max", "memory.current", "inactive_file"),
    (
        Path("/sys/fs/cgroup/memory"),
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_inactive_file",
    ),
)


def available_memory() -> float:
    """Give the bytes that are free, within the limits of the container and of `ulimit -v`."""
    rooms = [float(psutil.virtual_memory().available)]
    if sys.platform == "linux":
        rooms += [_room_in_cgroup(*files) for files in _CGROUP_FILES]
        process = psutil.Process()
        address_limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if address_limit != psutil.RLIM_INFINITY:
            rooms.append(address_limit - process.memory_info().vms)
    return max(min(rooms), 0.0)


def _room_in_cgroup(folder: Path, limit_file: str, usage_file: str, droppable_name: str) -> float:
    try:
        limit = int((folder / limit_file).read_text())
        usage = int((folder / usage_file).read_text())
        statistics = dict(
            line.split() for line in (folder / "memory.stat").read_text().splitlines()
        )
        return limit - usage + int(statistics.get(droppable_name, 0))
    except (OSError, ValueError):  # There is no such group, or its limit is "max".
        return float("inf")


def fits_in_memory(needed_bytes: float, max_fraction: float = 1.0) -> bool:
    """Say whether so many bytes are at most a share of what is available."""
    return needed_bytes < ALWAYS_FITS or needed_bytes <= max_fraction * available_memory()


def require_memory(needed_bytes: float, task: str, advice: str) -> None:
    """Refuse a task that would not fit, before it starts. `task` is the subject of the message's sentence."""
    if not fits_in_memory(needed_bytes):
        raise InputError(
            f"{task} needs about {needed_bytes / GIGABYTE:.2g} GB of memory, and {available_memory() / GIGABYTE:.2g} GB is "
            f"available. {advice}"
        )
