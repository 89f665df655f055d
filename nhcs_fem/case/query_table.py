"""Queries from the rows of a spreadsheet."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.fields import make_field
from nhcs_fem.case.formulas.images import is_level
from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import resolve_named_file
from nhcs_fem.utils.tables.spreadsheet import ColumnKind, Spreadsheet, read_spreadsheet


def read_parameter_sheet(path: Path, case: Case, extras: Mapping[str, ColumnKind]) -> Spreadsheet:
    """A table whose columns are parameters, or among `extras`. A field is a formula, `random(SEED)` or a path."""
    parameters = case.parameters
    sheet = read_spreadsheet(
        path,
        {
            name: ColumnKind.TEXT if p.is_field else ColumnKind.NUMBERS
            for name, p in parameters.items()
        },
        extras,
    )
    for name, parameter in parameters.items():
        for row, cell in enumerate(sheet.texts.get(name, ())):
            if not cell:
                raise InputError(f"{sheet.cell_location(row, name)}: the cell is empty.")
            if parameter.correlation_length:
                make_field(
                    cell, parameter.correlation_length, case.mesh, sheet.cell_location(row, name)
                )
            elif not is_level(cell):
                beside = resolve_named_file(cell, path)
                found = beside if beside.exists() or not Path(cell).exists() else Path(cell)
                if not found.is_file():
                    raise InputError(f"{sheet.cell_location(row, name)}: there is no file {found}.")
                sheet.texts[name][row] = str(found)
    for message in sheet.warnings:
        warnings.warn(message, UserWarning, stacklevel=4)
    return sheet


def query_from_row(sheet: Spreadsheet, case: Case, row: int) -> dict[str, Any]:
    """The parameters that a row sets."""
    return {
        name: sheet.texts[name][row] if parameter.is_field else float(sheet.numbers[name][row])
        for name, parameter in case.parameters.items()
        if name in sheet
    }
