"""What a transient solve records besides its last instant.

The *history* is a table with one row for each time step: the time, the probes, the reactions, the
largest value, and a solid's energies. A *frame* is the whole solution at one of the output times.
Both can be written as a *series* for ParaView:

    OUT.pvd        lists the frames by their times
    OUT_frames/    has 00000.vtu, 00001.vtu and so on
    OUT.csv        has the history

Each of those is valid after every frame, so a run can be watched or interrupted.
"""

import csv
import io
import tempfile
import weakref
from array import array
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np
from scipy import sparse

from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.results.vtk_output import write_collection
from nhcs_fem.utils.arrays import FloatArray
from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import PathLike, atomic_append, atomic_write, check_output_path
from nhcs_fem.utils.tables.spreadsheet import escape_spreadsheet_text

# Once the frames are larger than this, they move to a temporary file.
MAX_FRAME_BYTES_IN_MEMORY = 32 * 2**20
# Every history has these two columns, by which an existing table is recognised as one.
TIME_COLUMN = "time"
MAX_ABS_COLUMN = "max_abs"
# No more than this is read of an existing table's first line.
MAX_HEADER_BYTES = 2**20


def probe_and_reaction_names(discretisation: Discretisation) -> list[str]:
    """Name each component of each probe and of each reaction, as in "probe_tip_x"."""
    names = [f"probe_{label}" for label in discretisation.case.probes]
    names += [f"reaction_{label}" for label in discretisation.constraints.labels]
    if not discretisation.law.is_solid:
        return names
    axes = [component.removeprefix("u") for component in discretisation.law.components]
    return [f"{name}_{axis}" for name in names for axis in axes]


class TimeHistory:
    """Records the history and the frames of one transient solve.

    Use it as a context manager, which completes the series on disk however the solve ends.

    Parameters
    ----------
    solution_at
        Builds a `Solution` from a frame's time and fields. Its result is typed as Any, because a
        solution holds its history and so cannot be imported here.
    series
        A .pvd file to which the frames are written as they come, or None.
    keep_frames
        Whether to keep the frames for `frames` and `save`.

    Attributes
    ----------
    warnings
        Those about writing the series, once the context has ended.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        solution_at: Callable[[float, FloatArray], Any],
        series: Path | None,
        keep_frames: bool,
    ) -> None:
        self._discretisation = discretisation
        self._solution_at = solution_at
        self._keep_frames = keep_frames
        self.warnings: list[str] = []

        reading_names = probe_and_reaction_names(discretisation)
        self._column_names = [TIME_COLUMN, *reading_names, MAX_ABS_COLUMN]
        if discretisation.law.time_order == 2:
            self._column_names += ["kinetic_energy", "strain_energy"]
        self._entries = array("d")  # the history's rows, one after the other
        no_probe = sparse.csr_array((0, discretisation.space.node_count))
        self._probe_matrix = sparse.vstack(
            [no_probe, *discretisation.probe_matrices.values()], format="csr"
        )

        self._frame_times: list[float] = []
        self._frame_file = tempfile.SpooledTemporaryFile(MAX_FRAME_BYTES_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._frame_file.close)
        self._writer = _SeriesWriter(series, self._column_names) if series else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._writer:
            self.warnings = self._writer.finish(self._entries)

    def record_step(
        self, time: float, values: FloatArray, forces: FloatArray, energies: Sequence[float]
    ) -> None:
        """Add one row to the history.

        Parameters
        ----------
        values : (dofs,)
        forces : (fixed dofs,)
            The reaction forces.
        energies
            A solid's kinetic and strain energy. It is empty for a scalar field.
        """
        probes = (self._probe_matrix @ self._discretisation.reshape_by_node(values)).ravel()
        reactions = self._discretisation.constraints.reaction_matrix @ forces
        max_abs = max(values.max(), -values.min())
        self._entries.extend([time, *probes.tolist(), *reactions.tolist(), max_abs, *energies])

    def add_frame(self, time: float, fields: FloatArray) -> None:
        """Keep or write a frame. The rows of `fields` are the values, and a solid's velocity."""
        if self._keep_frames:
            try:
                self._frame_file.write(fields.tobytes())
            except OSError as error:
                raise InputError(
                    f"The frames cannot be kept in a temporary file: {error}. Ask for fewer."
                ) from error
            self._frame_times.append(time)
        if self._writer:
            self._writer.add_frame(time, self._solution_at(time, fields))
            self._writer.update_table(self._entries)

    @property
    def columns(self) -> dict[str, FloatArray]:
        """The columns of the history by name, with the time first."""
        table = np.array(self._entries).reshape(-1, len(self._column_names))
        return dict(zip(self._column_names, table.T.copy(), strict=True))

    def frames(self) -> Iterator[tuple[float, Any]]:
        """Yield the time and the `Solution` of each frame that was kept."""
        field_count = self._discretisation.law.time_order
        dof_count = self._discretisation.dof_count
        frame_bytes = field_count * dof_count * np.dtype(float).itemsize
        for index, time in enumerate(self._frame_times):
            self._frame_file.seek(index * frame_bytes)
            fields = np.frombuffer(self._frame_file.read(frame_bytes)).copy()
            yield time, self._solution_at(time, fields.reshape(field_count, dof_count))

    def save(self, path: Path) -> None:
        """Write the frames that were kept as a .pvd series, and the history beside it."""
        writer = _SeriesWriter(path, self._column_names)
        for time, solution in self.frames():
            writer.add_frame(time, solution)
        warnings = writer.finish(self._entries)
        if warnings:
            raise InputError(warnings[0])


class _Frame(Protocol):
    """The solution at one instant."""

    def save(self, path: PathLike) -> None:
        """Write the solution as a VTK file."""


class _SeriesWriter:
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
                f"{self._table_path} is not a history from nhcs, and would be overwritten. "
                "Choose another name."
            )

    def add_frame(self, time: float, frame: _Frame) -> None:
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
