"""Users' own data: fields from another solver, or readings from sensors."""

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
from nhcs_fem.mesh.simplices import number_distinct_rows
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError, join_names
from nhcs_fem.utils.files import check_readable, resolve_named_file
from nhcs_fem.utils.tables.spreadsheet import ColumnKind

HELD_OUT = 0.2
FEWEST_CASES = 10  # with fewer, readings are held out in place of whole cases
FEWEST_READINGS = 10
MAX_READINGS = 200_000_000  # cases times places, measured or not


def split_measurements(
    discretisation: Discretisation, measurements: Any, seed: int
) -> tuple[Samples, Samples]:
    """Check the data, and split them into a part to fit and a part to hold out."""
    cases = (
        _read_table(Path(measurements), discretisation.case)
        if isinstance(measurements, str | os.PathLike)
        else measurements
    )
    if (
        not isinstance(cases, list | tuple)
        or not cases
        or any(not isinstance(c, list | tuple) or len(c) not in (2, 3) for c in cases)
    ):
        raise InputError(
            "data must be a CSV file, or a list of (parameters, values) or (parameters, positions, readings)."
        )
    samples, random = _samples(discretisation, cases), np.random.default_rng(seed)
    measured = np.isfinite(samples.values)
    if measured.sum() < FEWEST_READINGS:
        raise InputError(
            f"The data hold {measured.sum()} readings; fitting and checking need at least {FEWEST_READINGS}."
        )
    if len(samples) >= FEWEST_CASES:
        held, fitted = np.split(random.permutation(len(samples)), [round(HELD_OUT * len(samples))])
        return samples[fitted], samples[held]
    aside = np.zeros(measured.shape, dtype=bool)
    aside.flat[random.permutation(np.flatnonzero(measured))[: round(HELD_OUT * measured.sum())]] = (
        True
    )
    return replace(samples, values=np.where(aside, np.nan, samples.values)), replace(
        samples, values=np.where(aside, samples.values, np.nan)
    )


def _array(given: Any, shapes: Sequence[tuple[int, ...]], what: str) -> Array:
    try:
        array = np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers.") from error
    if array.shape not in shapes or np.isinf(array).any() or np.isnan(array).all():
        raise InputError(
            f"{what} must have shape {shapes[0]}, not {array.shape}, and hold finite numbers, with NaN where not "
            "measured."
        )
    return array


def _samples(d: Discretisation, cases: Any) -> Samples:
    mesh, queries = d.mesh, [case[0] for case in cases]
    system, places, readings = d.evaluate_data(d.check_queries(queries)), [], []
    for number, (_, *given) in enumerate(cases):
        points = mesh.points
        if len(given) == 2:
            count = len(given[0]) if hasattr(given[0], "__len__") else 0
            points = _array(given[0], [(count, 2), (count, 3)], f"The positions of case {number}")
            if np.isnan(points).any():
                raise InputError(f"The positions of case {number} must all be finite.")
            points = np.pad(
                points, ((0, 0), (0, 3 - points.shape[1])), constant_values=mesh.points[0, 2]
            )
        shapes = (
            [(len(points),), (len(points), 1)]
            if d.dofs_per_node == 1
            else [(len(points), d.dofs_per_node)]
        )
        places.append(points)
        readings.append(
            _array(given[-1], shapes, f"The values of case {number}").reshape(
                len(points), d.dofs_per_node
            )
        )
    if all(len(case) == 2 for case in cases):
        return Samples(queries, system, np.column_stack([values.ravel() for values in readings]))
    sensors, number_of = np.unique(np.vstack(places), axis=0, return_inverse=True)
    _check_size(len(cases), len(sensors) * d.dofs_per_node)
    every = np.vstack(readings)
    at = (number_of.ravel(), np.repeat(np.arange(len(cases)), [len(p) for p in places]))
    sums, counts = np.zeros((2, len(sensors), len(cases), d.dofs_per_node))
    np.add.at(sums, at, np.nan_to_num(every))  # a sensor that was read twice counts with its mean
    np.add.at(counts, at, np.isfinite(every))
    values = np.divide(sums, counts, out=np.full_like(sums, np.nan), where=counts > 0).transpose(
        0, 2, 1
    )
    observe = sparse.kron(
        build_interpolation(mesh, sensors, "A sensor"),
        sparse.eye_array(d.dofs_per_node),
        format="csr",
    )
    return Samples(queries, system, values.reshape(-1, len(cases)), observation_matrix=observe)


def _read_table(path: Path, case: Case) -> list[tuple[Any, ...]]:
    """A row for each field file, or for each reading. Readings with the same parameters are one case."""
    components, mesh = case.law.components, case.mesh
    columns = (
        {"file": ColumnKind.TEXT}
        | dict.fromkeys(COORDINATES, ColumnKind.NUMBERS)
        | dict.fromkeys(components, ColumnKind.NUMBERS_OR_BLANKS)
    )
    sheet = read_parameter_sheet(path, case, columns)
    if missing := [
        name
        for name, parameter in case.parameters.items()
        if parameter.varies and name not in sheet
    ]:
        raise InputError(
            f"{path.name} has no column for {join_names(missing)}, which the case lets vary. Add one for each, or give "
            "it a single value in [parameters]."
        )
    if "file" in sheet.texts:
        files = enumerate(sheet.texts["file"])
        return [
            (query_from_row(sheet, case, row), _read_field(resolve_named_file(name, path), case))
            for row, name in files
        ]
    needed = {
        name
        for name, extent in zip(COORDINATES, np.ptp(mesh.points, axis=0), strict=True)
        if extent > 0
    }
    if not (needed <= sheet.numbers.keys() and sheet.numbers.keys() & components):
        raise InputError(
            f"{path.name} needs a column called file, or else {join_names(sorted(needed))} and readings in "
            f"{join_names(components)}."
        )

    def table(names: Sequence[str], absent: Sequence[float]) -> Array:
        filled = zip(names, absent, strict=True)
        return np.column_stack(
            [sheet.numbers.get(name, np.broadcast_to(value, len(sheet))) for name, value in filled]
        )

    points, readings = (
        table(COORDINATES, mesh.points[0]),
        table(components, [np.nan] * len(components)),
    )
    given = [
        sheet.texts.get(name) or sheet.numbers[name] for name in case.parameters if name in sheet
    ]
    codes = np.column_stack(
        [np.zeros(len(sheet), np.int64), *(np.unique(g, return_inverse=True)[1] for g in given)]
    )
    case_of = number_distinct_rows(codes)[1]
    _check_size(case_of.max() + 1, len(mesh.points) * len(components))
    cases = np.split(np.argsort(case_of, kind="stable"), np.cumsum(np.bincount(case_of))[:-1])
    return [
        (query_from_row(sheet, case, rows[0]), points[rows], readings[rows])
        for rows in sorted(cases, key=lambda rows: rows[0])
    ]


def _check_size(cases: int, places: int) -> None:
    if cases * places > MAX_READINGS:
        raise InputError(
            f"{cases:,} cases at {places:,} places are past the limit of {MAX_READINGS:,} pairs."
        )


def _read_field(path: Path, case: Case) -> Array:
    """A file's field at the problem's vertices, interpolated if it is on another mesh."""
    check_readable(path, MAX_FILE_BYTES)
    grid = (
        vtk.read_vtk_dataset(path)
        if path.suffix.lower() in VTK_SUFFIXES
        else read_meshio_file(path)
    )
    mesh, name = case.mesh, case.law.unknown_name
    if not hasattr(grid, "point_data"):
        raise InputError(f"{path.name} has several blocks. Merge them into one.")
    found = [values for key, values in grid.point_data.items() if key.lower() == name]
    if not found:
        raise InputError(
            f'{path.name} has no point data called "{name}". It has: {join_names(grid.point_data)}.'
        )
    values = np.asarray(found[0], dtype=float).reshape(len(grid.points), -1)
    width = len(case.law.components)
    values = values @ mesh.frame.T if width > 1 and values.shape[1] == 3 else values
    if values.shape[1] != width:
        raise InputError(f'{path.name}: "{name}" has {values.shape[1]} components, not {width}.')
    tree = KDTree(np.pad(grid.points, ((0, 0), (0, 3 - grid.points.shape[1]))))
    distances, nearest = tree.query(mesh.points)
    if distances.max() <= 1e-6 * np.ptp(mesh.points, axis=0).max():  # loose enough for float32
        return np.asarray(values[nearest])
    other = replace(read_mesh(grid), name=path.name)
    return np.asarray(
        build_interpolation(other, mesh.points, f"A vertex of {mesh.name}")
        @ values[tree.query(other.points)[1]]
    )
