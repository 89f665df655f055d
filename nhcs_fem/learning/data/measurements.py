"""Reading the user's own training data: fields from another solver, or readings from sensors.

A *measurement* is what was recorded for one query. Messages call it a "case". It has one of two
forms:

- ``(parameters, values)``, with a value at each vertex of the mesh;
- ``(parameters, positions, readings)``, with a reading at each of some sensors.

NaN marks what was not measured. A CSV file may stand for a list of these. It has a column for each
parameter that varies, and either a column ``file`` that names a field file in each row, or the
coordinates of one sensor and its readings in each row.

A *query* is one set of values for the problem's parameters. In the code, `case` is always the
checked description of the problem, never a measurement.
"""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.expressions import COORDINATES
from nhcs_fem.case.query_table import query_from_row, read_parameter_sheet
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.formats import vtk
from nhcs_fem.formats.meshio_adapter import read_meshio_file
from nhcs_fem.formats.read import VTK_SUFFIXES, read_mesh
from nhcs_fem.formats.text import MAX_FILE_BYTES
from nhcs_fem.learning.data.samples import Samples
from nhcs_fem.mesh.locate import build_interpolation
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import number_distinct_rows
from nhcs_fem.utils.arrays import FloatArray, IndexArray
from nhcs_fem.utils.errors import InputError, join_names
from nhcs_fem.utils.files import check_readable, resolve_named_file
from nhcs_fem.utils.tables.spreadsheet import ColumnKind, Spreadsheet

HELD_OUT_FRACTION = 0.2
# With fewer measurements than this, single readings are held out in place of whole measurements.
MIN_MEASUREMENTS_TO_HOLD_OUT = 10
MIN_READINGS = 10
# The limit on measurements times places, whether or not each place was read in each measurement.
MAX_READINGS = 200_000_000
# A file's point is at a vertex if it is within this fraction of the mesh's size. That is loose
# enough for coordinates that were stored in float32.
SAME_POINT_TOLERANCE = 1e-6

# (parameters, values) or (parameters, positions, readings), whose entries are not yet checked.
Measurement = Sequence[Any]
# What `train` takes as data: a CSV file, or a list of measurements.
Measurements = str | os.PathLike[str] | Sequence[Measurement]


def split_measurements(
    discretisation: Discretisation, measurements: object, seed: int
) -> tuple[Samples, Samples]:
    """Check the user's data, and split them at random into samples to fit and samples to hold out.

    Parameters
    ----------
    discretisation
        The model's discretisation.
    measurements
        The path of a CSV file, or a list of measurements. The module's docstring has their forms.
    seed
        Fixes which of the data are held out.

    Raises
    ------
    InputError
        If the data are malformed, too few or too many.
    """
    if isinstance(measurements, str | os.PathLike):
        measurements = _read_csv(Path(measurements), discretisation.case)
    if (
        not isinstance(measurements, list | tuple)
        or not measurements
        or not all(_has_form_of_measurement(entry) for entry in measurements)
    ):
        raise InputError(
            "data must be a CSV file, or a list of (parameters, values) or "
            "(parameters, positions, readings)."
        )
    samples = _make_measured_samples(discretisation, measurements)
    random = np.random.default_rng(seed)
    is_measured = np.isfinite(samples.values)
    reading_count = is_measured.sum()
    if reading_count < MIN_READINGS:
        raise InputError(
            f"The data hold {reading_count} readings; fitting and checking need at least "
            f"{MIN_READINGS}."
        )

    if len(samples) >= MIN_MEASUREMENTS_TO_HOLD_OUT:
        shuffled = random.permutation(len(samples))
        held_out_count = round(HELD_OUT_FRACTION * len(samples))
        return samples[shuffled[held_out_count:]], samples[shuffled[:held_out_count]]

    shuffled = random.permutation(np.flatnonzero(is_measured))
    is_held_out = np.zeros(is_measured.shape, dtype=bool)
    is_held_out.flat[shuffled[: round(HELD_OUT_FRACTION * reading_count)]] = True
    fitted = replace(samples, values=np.where(is_held_out, np.nan, samples.values))
    held_out = replace(samples, values=np.where(is_held_out, samples.values, np.nan))
    return fitted, held_out


def _has_form_of_measurement(entry: object) -> bool:
    return isinstance(entry, list | tuple) and len(entry) in (2, 3)


def _make_measured_samples(
    discretisation: Discretisation, measurements: Sequence[Measurement]
) -> Samples:
    """Check the measurements' arrays, and gather them into one array of readings."""
    mesh = discretisation.mesh
    dofs_per_node = discretisation.dofs_per_node
    queries = [parameters for parameters, *_ in measurements]
    data = discretisation.evaluate_data(discretisation.check_queries(queries))

    positions = []
    readings = []
    for number, measurement in enumerate(measurements):
        points = mesh.points
        if len(measurement) == 3:
            points = _check_positions(measurement[1], mesh, number)
        shapes: list[tuple[int, ...]] = [(len(points), dofs_per_node)]
        if dofs_per_node == 1:
            shapes.insert(0, (len(points),))
        values = _check_array(measurement[-1], shapes, f"The values of case {number}")
        positions.append(points)
        readings.append(values.reshape(len(points), dofs_per_node))

    if all(len(measurement) == 2 for measurement in measurements):
        return Samples(queries, data, np.column_stack([values.ravel() for values in readings]))
    sensors, values = _merge_sensors(positions, readings)
    interpolation = build_interpolation(mesh, sensors, "A sensor")
    observation_matrix = sparse.kron(interpolation, sparse.eye_array(dofs_per_node), format="csr")
    return Samples(queries, data, values, observation_matrix=observation_matrix)


def _check_array(entries: object, shapes: Sequence[tuple[int, ...]], name: str) -> FloatArray:
    """Convert the user's entries to an array of one of the `shapes`. Messages call it `name`."""
    try:
        array = np.array(entries, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers.") from error
    if array.shape not in shapes or np.isinf(array).any() or np.isnan(array).all():
        raise InputError(
            f"{name} must have shape {shapes[0]}, not {array.shape}, and hold finite numbers, "
            "with NaN where not measured."
        )
    return array


def _check_positions(entries: Any, mesh: Mesh, number: int) -> FloatArray:
    """Return the sensors of one measurement, with shape (sensors, 3). A missing z is the mesh's."""
    count = len(entries) if hasattr(entries, "__len__") else 0
    points = _check_array(entries, [(count, 2), (count, 3)], f"The positions of case {number}")
    if np.isnan(points).any():
        raise InputError(f"The positions of case {number} must all be finite.")
    return _pad_to_three_axes(points, z=mesh.points[0, 2])


def _pad_to_three_axes(points: FloatArray, z: float) -> FloatArray:
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])), constant_values=z)


def _merge_sensors(
    positions: list[FloatArray], readings: list[FloatArray]
) -> tuple[FloatArray, FloatArray]:
    """Put the readings of all the measurements on one list of distinct sensors.

    A sensor that was read twice in one measurement counts with its mean.

    Returns
    -------
    sensors : (sensors, 3)
    values : (sensors * components, measurements)
        NaN marks what was not read.
    """
    measurement_count = len(readings)
    component_count = readings[0].shape[1]
    sensors, sensor_of_row = np.unique(np.vstack(positions), axis=0, return_inverse=True)
    _check_size(measurement_count, len(sensors) * component_count)

    all_readings = np.vstack(readings)
    row_counts = [len(points) for points in positions]
    measurement_of_row = np.repeat(np.arange(measurement_count), row_counts)
    index = (sensor_of_row.ravel(), measurement_of_row)
    sums = np.zeros((len(sensors), measurement_count, component_count))
    counts = np.zeros(sums.shape)
    np.add.at(sums, index, np.nan_to_num(all_readings))
    np.add.at(counts, index, np.isfinite(all_readings))
    means = np.divide(sums, counts, out=np.full_like(sums, np.nan), where=counts > 0)
    return sensors, means.transpose(0, 2, 1).reshape(-1, measurement_count)


def _check_size(measurement_count: int, place_count: int) -> None:
    if measurement_count * place_count > MAX_READINGS:
        raise InputError(
            f"{measurement_count:,} cases at {place_count:,} places are past the limit of "
            f"{MAX_READINGS:,} pairs."
        )


def _read_csv(path: Path, case: Case) -> list[Measurement]:
    """Read a CSV file that has a row for each field file, or a row for each sensor's reading."""
    column_kinds = {
        "file": ColumnKind.TEXT,
        **dict.fromkeys(COORDINATES, ColumnKind.NUMBERS),
        **dict.fromkeys(case.law.components, ColumnKind.NUMBERS_OR_BLANKS),
    }
    sheet = read_parameter_sheet(path, case, column_kinds)
    missing = [
        name
        for name, parameter in case.parameters.items()
        if parameter.varies and name not in sheet
    ]
    if missing:
        raise InputError(
            f"{path.name} has no column for {join_names(missing)}, which the case lets vary. "
            "Add one for each, or give it a single value in [parameters]."
        )
    if "file" not in sheet.texts:
        return _read_sensor_rows(sheet, path, case)
    return [
        (query_from_row(sheet, case, row), _read_field(resolve_named_file(name, path), case))
        for row, name in enumerate(sheet.texts["file"])
    ]


def _read_sensor_rows(sheet: Spreadsheet, path: Path, case: Case) -> list[Measurement]:
    """Make a measurement of each group of rows that have the same parameters."""
    mesh = case.mesh
    components = case.law.components
    extents = np.ptp(mesh.points, axis=0)
    needed_axes = {name for name, extent in zip(COORDINATES, extents, strict=True) if extent > 0}
    if not (needed_axes <= sheet.numbers.keys() and sheet.numbers.keys() & components):
        raise InputError(
            f"{path.name} needs a column called file, or else {join_names(sorted(needed_axes))} "
            f"and readings in {join_names(components)}."
        )
    positions = _stack_columns(sheet, COORDINATES, defaults=mesh.points[0])
    readings = _stack_columns(sheet, components, defaults=np.full(len(components), np.nan))
    return [
        (query_from_row(sheet, case, rows[0]), positions[rows], readings[rows])
        for rows in _group_rows_by_query(sheet, case)
    ]


def _stack_columns(sheet: Spreadsheet, names: Sequence[str], defaults: FloatArray) -> FloatArray:
    """Return some columns side by side. A column that is absent is filled with its default."""
    columns = [
        sheet.numbers.get(name, np.broadcast_to(default, len(sheet)))
        for name, default in zip(names, defaults, strict=True)
    ]
    return np.column_stack(columns)


def _group_rows_by_query(sheet: Spreadsheet, case: Case) -> list[IndexArray]:
    """Return the rows of each distinct query, in the order in which the queries first appear."""
    # Each parameter's values are coded as integers. The first column serves if there are none.
    codes = [np.zeros(len(sheet), np.int64)]
    for name in case.parameters:
        if name in sheet:
            column = sheet.texts.get(name) or sheet.numbers[name]
            codes.append(np.unique(column, return_inverse=True)[1])
    _, query_of_row = number_distinct_rows(np.column_stack(codes))
    _check_size(query_of_row.max() + 1, len(case.mesh.points) * len(case.law.components))
    group_ends = np.cumsum(np.bincount(query_of_row))
    groups = np.split(np.argsort(query_of_row, kind="stable"), group_ends[:-1])
    return sorted(groups, key=lambda rows: rows[0])


def _read_field(path: Path, case: Case) -> FloatArray:
    """Read a file's field at the case's vertices, and interpolate it if it is on another mesh."""
    check_readable(path, MAX_FILE_BYTES)
    if path.suffix.lower() in VTK_SUFFIXES:
        dataset = vtk.read_vtk_dataset(path)
    else:
        dataset = read_meshio_file(path)
    values = _extract_point_data(dataset, path, case)

    mesh = case.mesh
    tree = KDTree(_pad_to_three_axes(dataset.points, z=0))
    distances, nearest = tree.query(mesh.points)
    if distances.max() <= SAME_POINT_TOLERANCE * np.ptp(mesh.points, axis=0).max():
        return np.asarray(values[nearest])

    # Reading the file as a mesh may renumber its points.
    file_mesh = replace(read_mesh(dataset), name=path.name)
    interpolation = build_interpolation(file_mesh, mesh.points, f"A vertex of {mesh.name}")
    _, point_of_vertex = tree.query(file_mesh.points)
    return np.asarray(interpolation @ values[point_of_vertex])


def _extract_point_data(dataset: Any, path: Path, case: Case) -> FloatArray:
    """Return the case's unknown from a PyVista or meshio data set, as (points, components)."""
    name = case.law.unknown_name
    if not hasattr(dataset, "point_data"):
        raise InputError(f"{path.name} has several blocks. Merge them into one.")
    matches = [values for key, values in dataset.point_data.items() if key.lower() == name]
    if not matches:
        raise InputError(
            f'{path.name} has no point data called "{name}". '
            f"It has: {join_names(dataset.point_data)}."
        )
    values = np.asarray(matches[0], dtype=float).reshape(len(dataset.points), -1)
    component_count = len(case.law.components)
    if component_count > 1 and values.shape[1] == 3:
        # A vector in space is projected on the mesh's own axes.
        values = values @ case.mesh.frame.T
    if values.shape[1] != component_count:
        raise InputError(
            f'{path.name}: "{name}" has {values.shape[1]} components, not {component_count}.'
        )
    return values
