"""Queries from the rows of a spreadsheet."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.fields import make_field
from nhcs_fem.support.errors import InputError
from nhcs_fem.support.tables.sheet import Holds, Sheet, read_sheet


def read_parameter_sheet(path: Path, case: Case, extras: Mapping[str, Holds]) -> Sheet:
    """A table whose columns are parameters, or among `extras`. A field's cell is a formula or `random(SEED)`."""
    parameters = case.parameters
    sheet = read_sheet(
        path, {name: Holds.TEXT if p.length else Holds.NUMBERS for name, p in parameters.items()}, extras
    )
    for name, parameter in parameters.items():
        for row, cell in enumerate(sheet.texts.get(name, ())):
            if not cell:
                raise InputError(f"{sheet.where(row, name)}: the cell is empty.")
            assert parameter.length
            make_field(cell, parameter.length, case.mesh, sheet.where(row, name))
    for message in sheet.warnings:
        warnings.warn(message, UserWarning, stacklevel=4)
    return sheet


def row_query(sheet: Sheet, case: Case, row: int) -> dict[str, Any]:
    """The parameters that a row sets."""
    return {
        name: sheet.texts[name][row] if parameter.length else float(sheet.numbers[name][row])
        for name, parameter in case.parameters.items()
        if name in sheet
    }
