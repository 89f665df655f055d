"""Run CalculiX on a deck, which is its input file, and measure its time and memory. Linux only."""

import os
import shutil
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

PROGRAM = "ccx"
# Each stage of CalculiX has a variable of its own, which would override OMP_NUM_THREADS.
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "NUMBER_OF_CPUS",
    "CCX_NPROC_STIFFNESS",
    "CCX_NPROC_EQUATION_SOLVER",
    "CCX_NPROC_RESULTS",
)


@dataclass(frozen=True)
class Cost:
    """A run's cost is its wall time and its peak resident memory."""

    seconds: float
    gigabytes: float


def is_installed() -> bool:
    """Tell whether CalculiX is on the path."""
    return shutil.which(PROGRAM) is not None


def run_deck(deck_path: Path, threads: int) -> Cost:
    """Run a deck, whose results and .log file are written beside it.

    Linux counts the caller's own peak memory in that of its child. Where memory matters, call this
    from a new process.
    """
    environment = os.environ | dict.fromkeys(THREAD_VARIABLES, str(threads))
    log_path = deck_path.with_suffix(".log")
    command = [PROGRAM, "-i", deck_path.stem]
    with log_path.open("w") as log:
        started = time.perf_counter()
        process = subprocess.Popen(
            command, cwd=deck_path.parent, env=environment, stdout=log, stderr=log
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
    process.returncode = os.waitstatus_to_exitcode(status)
    # Some errors leave the exit status at zero, and show only in the log.
    if process.returncode != 0 or "*ERROR" in log_path.read_text():
        raise RuntimeError(f"CalculiX failed on {deck_path.name}. Its messages are in {log_path}.")
    peak_bytes = usage.ru_maxrss * 1024  # Linux gives it in KiB
    return Cost(seconds=seconds, gigabytes=peak_bytes / 1e9)
