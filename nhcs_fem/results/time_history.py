"""What a transient solve records besides its last instant.

The *history* is a table with one row for each time step: the time, the probes, the reactions, the
largest value, and a solid's energies. A *frame* is the whole solution at one of the output times.
"""

import tempfile
import weakref
from array import array
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from scipy import sparse

from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.results.series_writer import MAX_ABS_COLUMN, TIME_COLUMN, SeriesWriter
from nhcs_fem.utils.arrays import FloatArray
from nhcs_fem.utils.errors import InputError

# Once the frames are larger than this, they move to a temporary file.
MAX_FRAME_BYTES_IN_MEMORY = 32 * 2**20


def probe_and_reaction_names(discretisation: Discretisation) -> list[str]:
    """Name each component of each probe and of each reaction, as in "probe_tip_x"."""
    names = [f"probe_{label}" for label in discretisation.case.probes]
    names += [f"reaction_{label}" for label in discretisation.constraints.labels]
    if discretisation.dofs_per_node == 1:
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
        self._writer = SeriesWriter(series, self._column_names) if series else None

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
        writer = SeriesWriter(path, self._column_names)
        for time, solution in self.frames():
            writer.add_frame(time, solution)
        warnings = writer.finish(self._entries)
        if warnings:
            raise InputError(warnings[0])
