"""Writing a transient solution as a series for ParaView, with its history as a table.

    OUT.pvd        lists the frames by their times
    OUT_frames/    has 00000.vtu, 00001.vtu and so on
    OUT.csv        has a header, and one row for each time step

Each of them is valid after every frame, so a run can be watched or interrupted.
"""

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from nhcs_fem.results.vtk_output import write_collection
from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import PathLike, atomic_append, atomic_write, check_output_path
from nhcs_fem.utils.tables.spreadsheet import escape_spreadsheet_text

# Every history has these two columns, by which an existing table is recognised as one.
TIME_COLUMN = "time"
MAX_ABS_COLUMN = "max_abs"
# No more than this is read of an existing table's first line.
MAX_HEADER_BYTES = 2**20


class Frame(Protocol):
    """The solution at one instant."""

    def save(self, path: PathLike) -> None:
        """Write it as a VTK file."""


class SeriesWriter:
    """Writes the frames and the history of one run as they come.

    The history is passed as `entries`: all its rows so far, one after the other in a flat sequence.
    """

    def __init__(self, path: Path, column_names: Sequence[str]) -> None:
        self._collection_path = check_output_path(path)
        self._table_path = check_output_path(path.with_suffix(".csv"))
        self._frame_folder = path.with_name(f"{path.stem}_frames")
        self._column_count = len(column_names)
        self._header = _format_header(column_names)
        self._written_entry_count = 0
        self._frames: list[tuple[float, str]] = []
        if self._frame_folder.is_file():
            raise InputError(
                f"{self._frame_folder} is a file, and the frames need a folder of that name. "
                "Choose another name."
            )
        if self._table_path.exists() and not _is_history(self._table_path):
            raise InputError(
                f"{self._table_path} is no history of ours, and would be overwritten. "
                "Choose another name."
            )

    def add_frame(self, time: float, frame: Frame) -> None:
        """Write one frame, and add it to the .pvd file."""
        name = f"{len(self._frames):05d}.vtu"
        try:
            self._frame_folder.mkdir(exist_ok=True)
        except OSError as error:
            raise _unwritable(self._frame_folder, error) from error
        if not self._frames:
            # An earlier run's list must never point at this run's frames.
            write_collection(self._collection_path, [])
        frame.save(self._frame_folder / name)
        self._frames.append((time, f"{self._frame_folder.name}/{name}"))
        write_collection(self._collection_path, self._frames)

    def update_table(self, entries: Sequence[float]) -> None:
        """Write the rows that are not yet in the table.

        On Windows, a spreadsheet locks a file that it has open. The rows then wait for the next
        call.
        """
        if self._written_entry_count == len(entries):
            return
        try:
            if self._written_entry_count:
                new_rows = self._format_rows(entries[self._written_entry_count :])
                atomic_append(self._table_path, new_rows)
            else:
                self._write_table(self._table_path, entries)
        except (OSError, InputError) as error:
            if isinstance(error, PermissionError) or isinstance(error.__cause__, PermissionError):
                return
            if isinstance(error, InputError):
                raise
            raise _unwritable(self._table_path, error) from error
        self._written_entry_count = len(entries)

    def finish(self, entries: Sequence[float]) -> list[str]:
        """Complete the table. If it is still locked, write it among the frames, and warn."""
        self.update_table(entries)
        if self._written_entry_count == len(entries):
            return []
        fallback_path = self._frame_folder / self._table_path.name
        self._write_table(fallback_path, entries)
        return [
            f"{self._table_path} is open in another program, or is read-only. "
            f"The whole history is in {fallback_path}."
        ]

    def _format_rows(self, entries: Sequence[float]) -> bytes:
        rows = np.reshape(entries, (-1, self._column_count)).tolist()
        return "".join(",".join(map(repr, row)) + "\n" for row in rows).encode()

    def _write_table(self, path: Path, entries: Sequence[float]) -> None:
        with atomic_write(path) as temporary_path:
            temporary_path.write_bytes(self._header + self._format_rows(entries))


def _format_header(column_names: Sequence[str]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(map(escape_spreadsheet_text, column_names))
    return text.getvalue().encode(errors="replace")


def _is_history(path: Path) -> bool:
    """Tell whether a file has the header of a history, so that it may be overwritten."""
    with path.open("rb") as file:
        header = file.readline(MAX_HEADER_BYTES)
    return header.startswith(f"{TIME_COLUMN},".encode()) and MAX_ABS_COLUMN.encode() in header


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path} cannot be written: {error.strerror}.")
