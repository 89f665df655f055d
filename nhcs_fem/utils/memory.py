"""Measuring the memory that is still available, and refusing tasks that would not fit in it."""

import sys
from pathlib import Path

import psutil

from nhcs_fem.utils.errors import InputError

GIGABYTE = 1e9
# A need of fewer bytes than this is not worth asking the operating system about.
NEGLIGIBLE_BYTES = 50e6
# Linux limits a container's memory through a control group. Each entry has a group's folder, the
# files with its limit and its usage, and the key of its reclaimable memory. They are for
# versions 2 and 1 of that interface.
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
    """Return the free bytes, within the limits of the container and of `ulimit -v`."""
    upper_bounds = [float(psutil.virtual_memory().available)]
    if sys.platform == "linux":
        upper_bounds += [_available_in_cgroup(*files) for files in _CGROUP_FILES]
        process = psutil.Process()
        address_space_limit, _hard_limit = process.rlimit(psutil.RLIMIT_AS)
        if address_space_limit != psutil.RLIM_INFINITY:
            upper_bounds.append(address_space_limit - process.memory_info().vms)
    return max(min(upper_bounds), 0.0)


def _available_in_cgroup(
    folder: Path, limit_file: str, usage_file: str, reclaimable_key: str
) -> float:
    """Return the bytes that a control group may still take, or infinity if it has no limit.

    Its usage includes cached file pages that can be dropped. They count as available, and the
    line `reclaimable_key` of the file memory.stat gives their size.
    """
    try:
        limit = int((folder / limit_file).read_text())
        usage = int((folder / usage_file).read_text())
        lines = (folder / "memory.stat").read_text().splitlines()
        statistics = dict(line.split() for line in lines)
        return limit - usage + int(statistics.get(reclaimable_key, 0))
    except (OSError, ValueError):  # There is no such group, or its limit is "max".
        return float("inf")


def fits_in_memory(needed_bytes: float, max_fraction: float = 1.0) -> bool:
    """Tell whether `needed_bytes` is at most `max_fraction` of the available memory.

    A very small need is taken to fit, without a look at the memory.
    """
    return needed_bytes < NEGLIGIBLE_BYTES or needed_bytes <= max_fraction * available_memory()


def require_memory(needed_bytes: float, task: str, advice: str) -> None:
    """Raise an `InputError` if a task would not fit in memory, before it starts.

    `task` is the subject of the message's first sentence, and `advice` is its second sentence.
    """
    if not fits_in_memory(needed_bytes):
        raise InputError(
            f"{task} needs about {needed_bytes / GIGABYTE:.2g} GB of memory, and "
            f"{available_memory() / GIGABYTE:.2g} GB is available. {advice}"
        )
