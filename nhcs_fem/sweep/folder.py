"""A sweep's folder: what it is a sweep of, and its results so far.

sweep.json is written first and never changed. results.csv only grows, a whole chunk at a time and in
the queries' order, so its complete lines say where to resume. A row is written after its field file.
"""

import csv
import io
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from nhcs_fem.case.fingerprint import describe_differences
from nhcs_fem.results.vtk_output import write_collection
from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import atomic_append, atomic_write, decode_text, read_bytes

FORMAT, VERSION = "nhcs-fem sweep", 3
# By version: the columns that its table lacks, and goes on without.
ADDED_COLUMNS = {1: ("finite_peak", "estimated_error"), 2: ("finite_peak",)}
RESULTS = "results.csv"
MAX_HEADER_BYTES = 64 * 2**20


class Folder:
    """Opened by `open_folder`. `done` counts the rows that are safely stored."""

    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        self.path, self._results, self.columns = path, path / RESULTS, columns
        header = _lines([columns])
        if not self._results.exists():
            with atomic_write(self._results) as scratch:
                scratch.write_bytes(header)
        self.done = self._count(header)

    def _count(self, header: bytes) -> int:
        with self._results.open("rb+") as file:
            done, end = 0, len(header)
            intact = file.readline() == header
            while intact and (line := file.readline()).endswith(b"\n"):
                intact = line.startswith(b"%d," % done)
                done, end = done + 1, end + len(line)
            if not intact:
                raise InputError(
                    f"{self._results} has been edited, so the sweep cannot resume. Move it away, or choose another "
                    "folder."
                )
            file.truncate(end)  # half a line, left by a kill
        return done

    def append(self, rows: Sequence[Sequence[Any]]) -> None:
        """Add whole rows, or none."""
        atomic_append(self._results, _lines(rows))
        self.done += len(rows)

    def save_fields(self, index: int, content: bytes) -> None:
        (self.path / "fields").mkdir(exist_ok=True)
        with atomic_write(self.path / _field_name(index)) as scratch:
            scratch.write_bytes(content)

    def save_collection(self) -> None:
        """List the field files for ParaView, with the index as the time."""
        names = ((index, _field_name(index)) for index in range(self.done))
        write_collection(
            self.path / "fields.pvd", (pair for pair in names if (self.path / pair[1]).exists())
        )

    def records(self) -> Iterator[dict[str, str]]:
        """The stored rows."""
        with self._results.open(encoding="utf-8", newline="") as file:
            yield from csv.DictReader(file)


def _field_name(index: int) -> str:
    return f"fields/{index:06d}.vtu"


def _lines(rows: Sequence[Sequence[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode(errors="replace")


@contextmanager
def open_folder(path: Path, facts: dict[str, str], columns: Sequence[str]) -> Iterator[Folder]:
    """Start a sweep, or resume the same one. One process at a time holds the folder."""
    header = path / "sweep.json"
    try:
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file. A sweep needs a folder.")
        if not header.exists() and any(
            os.path.lexists(path / name)
            for name in (RESULTS, "fields", "fields.pvd", "overview.png")
        ):
            raise InputError(
                f"{path} holds results but no sweep.json, so they are not this sweep's. Choose another folder."
            )
        path.mkdir(parents=True, exist_ok=True)
        with FileLock(path / ".lock", timeout=0):
            if header.exists():
                lacking = ADDED_COLUMNS.get(_check_header(header, facts), ())
                columns = [name for name in columns if name not in lacking]
            else:
                with atomic_write(header) as scratch:
                    scratch.write_text(
                        json.dumps({"format": FORMAT, "version": VERSION, "sweep": facts}, indent=1)
                    )
            yield Folder(path, columns)
    except Timeout as error:
        raise InputError(f"Another sweep is running in {path}.") from error
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror or error}. The results so far are kept; the same command "
            "resumes."
        ) from error


def _check_header(header: Path, facts: dict[str, str]) -> int:
    """Return its version."""
    try:
        stored = json.loads(decode_text(read_bytes(header, MAX_HEADER_BYTES)))
        kind, version = stored["format"], stored["version"]
        changes = (
            describe_differences(dict(stored["sweep"]), facts)
            if kind == FORMAT and version in (*ADDED_COLUMNS, VERSION)
            else None
        )
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(
            f"{header} is damaged, or no sweep of nhcs-fem. Choose another folder."
        ) from error
    if changes is None:
        raise InputError(
            f"{header} has format version {version}; this release reads {VERSION}. Upgrade nhcs-fem."
        )
    if changes:
        raise InputError(f"{header.parent} holds another sweep: {changes}. Choose another folder.")
    return int(version)
