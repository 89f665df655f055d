"""What a transient solve leaves beside its last instant: a history, frames, and a series for ParaView."""

import csv
import io
import tempfile
import weakref
from array import array
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from scipy import sparse

from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.results.vtk_output import write_collection
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import atomic_append, atomic_write, check_output_path
from nhcs_fem.utils.tables.spreadsheet import escape_spreadsheet_text

MAX_FRAME_BYTES_IN_MEMORY = 32 * 2**20  # bytes of frames, beyond which they go to a temporary file
TIME_COLUMN, LARGEST = "time", "max_abs"


def reading_names(d: Discretisation) -> list[str]:
    """Of the probes and the reactions, a component each."""
    suffixes = [f"_{name[1:]}" for name in d.law.components] if d.dofs_per_node > 1 else [""]
    named = [f"probe_{label}" for label in d.case.probes] + [
        f"reaction_{label}" for label in d.constraints.labels
    ]
    return [name + suffix for name in named for suffix in suffixes]


class TimeHistory:
    """`solution_at` makes a solution of a frame. As a context, it completes its series however the solve ends."""

    def __init__(
        self,
        discretisation: Discretisation,
        solution_at: Callable[[float, Array], Any],
        series: Path | None,
        keep_frames: bool,
    ) -> None:
        self._d, self._solution_at, self._keep = discretisation, solution_at, keep_frames
        energies = ["kinetic_energy", "strain_energy"] if discretisation.law.time_order == 2 else []
        self._names, self._rows = (
            [TIME_COLUMN, *reading_names(discretisation), LARGEST, *energies],
            array("d"),
        )
        self._probes = sparse.vstack(
            [
                sparse.csr_array((0, discretisation.space.node_count)),
                *discretisation.probe_matrices.values(),
            ],
            format="csr",
        )
        self._instants, self._spool = (
            list[float](),
            tempfile.SpooledTemporaryFile(MAX_FRAME_BYTES_IN_MEMORY),  # noqa: SIM115
        )
        weakref.finalize(self, self._spool.close)
        self._series = series and _Series(series, self._names)
        self.warnings: list[str] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._series:
            self.warnings = self._series.finish(self._rows)

    def record_step(
        self, time: float, values: Array, forces: Array, energies: Sequence[float]
    ) -> None:
        d = self._d
        probes, reactions = (
            (self._probes @ d.reshape_by_node(values)).ravel(),
            d.constraints.reaction_matrix @ forces,
        )
        self._rows.extend(
            [
                time,
                *probes.tolist(),
                *reactions.tolist(),
                max(values.max(), -values.min()),
                *energies,
            ]
        )

    def add_frame(self, time: float, fields: Array) -> None:
        """`fields` are the values, and a solid's velocity."""
        if self._keep:
            try:
                self._spool.write(fields.tobytes())
            except OSError as error:
                raise InputError(
                    f"The frames cannot be kept in a temporary file: {error}. Ask for fewer."
                ) from error
            self._instants.append(time)
        if self._series:
            self._series.add(time, self._solution_at(time, fields))
            self._series.extend(self._rows)

    @property
    def columns(self) -> dict[str, Array]:
        """The history, with the time first."""
        return dict(
            zip(
                self._names,
                np.array(self._rows).reshape(-1, len(self._names)).T.copy(),
                strict=True,
            )
        )

    def frames(self) -> Iterator[tuple[float, Any]]:
        """Each one's time and solution."""
        shape = self._d.law.time_order, self._d.dof_count
        for number, time in enumerate(self._instants):
            self._spool.seek(number * 8 * shape[0] * shape[1])
            fields = np.frombuffer(self._spool.read(8 * shape[0] * shape[1])).reshape(shape).copy()
            yield time, self._solution_at(time, fields)

    def save(self, path: Path) -> None:
        series = _Series(path, self._names)
        for time, solution in self.frames():
            series.add(time, solution)
        for warning in series.finish(self._rows):
            raise InputError(warning)


class _Series:
    """OUT.pvd lists the frames in OUT_frames, and OUT.csv holds the history. Each is valid after every frame."""

    def __init__(self, path: Path, names: Sequence[str]) -> None:
        self._path, self._table = (
            check_output_path(path),
            check_output_path(path.with_suffix(".csv")),
        )
        self._folder, self._width, self._written = (
            path.with_name(f"{path.stem}_frames"),
            len(names),
            0,
        )
        self._frames: list[tuple[float, str]] = []
        self._header = io.StringIO()
        csv.writer(self._header, lineterminator="\n").writerow(map(escape_spreadsheet_text, names))
        if self._folder.is_file():
            raise InputError(
                f"{self._folder} is a file, and the frames need a folder of that name. Choose another name."
            )
        if self._table.exists():
            with self._table.open("rb") as file:
                first = file.readline(2**20)
            if not (first.startswith(f"{TIME_COLUMN},".encode()) and LARGEST.encode() in first):
                raise InputError(
                    f"{self._table} is no history of ours, and would be overwritten. Choose another name."
                )

    def add(self, time: float, solution: Any) -> None:
        name = f"{len(self._frames):05d}.vtu"
        try:
            self._folder.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"{self._folder} cannot be written: {error.strerror}.") from error
        if not self._frames:  # an earlier run's list must never point at this run's frames
            write_collection(self._path, [])
        solution.save(self._folder / name)
        self._frames.append((time, f"{self._folder.name}/{name}"))
        write_collection(self._path, self._frames)

    def extend(self, rows: Sequence[float]) -> None:
        """Write those of all the rows so far that are not yet written.

        On Windows, a spreadsheet locks a file that it has open. The rows then wait for the next call.
        """
        if self._written == len(rows):
            return
        try:
            if self._written:
                atomic_append(self._table, self._text(rows[self._written :]))
            else:
                self._write_whole(self._table, rows)
        except (OSError, InputError) as error:
            if isinstance(error, PermissionError) or isinstance(error.__cause__, PermissionError):
                return
            if isinstance(error, InputError):
                raise
            raise InputError(f"{self._table} cannot be written: {error.strerror}.") from error
        self._written = len(rows)

    def finish(self, rows: Sequence[float]) -> list[str]:
        """Complete the history. If its file is still locked, write it among the frames, and return a warning."""
        self.extend(rows)
        if self._written == len(rows):
            return []
        spare = self._folder / self._table.name
        self._write_whole(spare, rows)
        return [
            f"{self._table} is open in another program, or is read-only. The whole history is in {spare}."
        ]

    def _text(self, rows: Sequence[float]) -> bytes:
        lines = np.reshape(rows, (-1, self._width)).tolist()
        return "".join(",".join(map(repr, line)) + "\n" for line in lines).encode()

    def _write_whole(self, path: Path, rows: Sequence[float]) -> None:
        with atomic_write(path) as scratch:
            scratch.write_bytes(self._header.getvalue().encode(errors="replace") + self._text(rows))
