"""Queries from the rows of a spreadsheet."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nhcs_fem.errors import InputError
from nhcs_fem.physics.fields import make_field
from nhcs_fem.physics.problem import Problem
from nhcs_fem.spreadsheet import Holds, Sheet, read_sheet


def read_parameter_sheet(path: Path, problem: Problem, extras: Mapping[str, Holds]) -> Sheet:
    """A table whose columns are parameters, or among `extras`. A field's cell is a formula or `random(SEED)`."""
    parameters = problem._parameters
    sheet = read_sheet(
        path, {name: Holds.TEXT if p.length else Holds.NUMBERS for name, p in parameters.items()}, extras
    )
    for name, parameter in parameters.items():
        for row, cell in enumerate(sheet.texts.get(name, ())):
            if not cell:
                raise InputError(f"{sheet.where(row, name)}: the cell is empty.")
            assert parameter.length
            make_field(cell, parameter.length, problem.mesh, sheet.where(row, name))
    for message in sheet.warnings:
        warnings.warn(message, UserWarning, stacklevel=4)
    return sheet


def row_query(sheet: Sheet, problem: Problem, row: int) -> dict[str, Any]:
    """The parameters that a row sets."""
    return {
        name: sheet.texts[name][row] if parameter.length else float(sheet.numbers[name][row])
        for name, parameter in problem._parameters.items()
        if name in sheet
    }
