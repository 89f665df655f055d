"""Queries from the rows of a spreadsheet."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.fields import make_field
from nhcs_fem.case.formulas.images import is_level
from nhcs_fem.support.errors import InputError
from nhcs_fem.support.files import relative_to
from nhcs_fem.support.tables.sheet import Holds, Sheet, read_sheet


def read_parameter_sheet(path: Path, case: Case, extras: Mapping[str, Holds]) -> Sheet:
    """A table whose columns are parameters, or among `extras`. A field is a formula, `random(SEED)` or a path."""
    parameters = case.parameters
    sheet = read_sheet(path, {name: Holds.TEXT if p.field else Holds.NUMBERS for name, p in parameters.items()}, extras)
    for name, parameter in parameters.items():
        for row, cell in enumerate(sheet.texts.get(name, ())):
            if not cell:
                raise InputError(f"{sheet.where(row, name)}: the cell is empty.")
            if parameter.length:
                make_field(cell, parameter.length, case.mesh, sheet.where(row, name))
            elif not is_level(cell):
                beside = relative_to(cell, path)
                found = beside if beside.exists() or not Path(cell).exists() else Path(cell)
                if not found.is_file():
                    raise InputError(f"{sheet.where(row, name)}: there is no file {found}.")
                sheet.texts[name][row] = str(found)
    for message in sheet.warnings:
        warnings.warn(message, UserWarning, stacklevel=4)
    return sheet


def row_query(sheet: Sheet, case: Case, row: int) -> dict[str, Any]:
    """The parameters that a row sets."""
    return {
        name: sheet.texts[name][row] if parameter.field else float(sheet.numbers[name][row])
        for name, parameter in case.parameters.items()
        if name in sheet
    }
