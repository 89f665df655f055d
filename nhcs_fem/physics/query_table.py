"""Queries from the rows of a spreadsheet."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nhcs_fem.errors import InputError
from nhcs_fem.physics.fields import make_field
from nhcs_fem.physics.parameters import match_name
from nhcs_fem.physics.problem import Problem
from nhcs_fem.spreadsheet import Sheet, read_sheet


def read_parameter_sheet(path: Path, problem: Problem, extras: Sequence[str]) -> Sheet:
    """A table whose columns are parameters, or among `extras`."""
    names = problem._parameters
    return read_sheet(path, lambda cell: match_name(cell, names) or match_name(cell, extras), [*names, *extras])


def row_query(sheet: Sheet, problem: Problem, where: str, row: Mapping[str, str]) -> dict[str, Any]:
    """A row's parameters: numbers, and for fields a formula or `random(SEED)`."""
    query: dict[str, Any] = {}
    for name, cell in row.items():
        parameter, place = problem._parameters.get(name), f"{where}, column {name}"
        if parameter and parameter.length:
            if not cell:
                raise InputError(f"{place}: the cell is empty.")
            make_field(cell, parameter.length, problem.mesh, place)
            query[name] = cell
        elif parameter:
            query[name] = sheet.number(cell, place)
    return query
