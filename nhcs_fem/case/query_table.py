"""Reading queries from a spreadsheet, with a column for each parameter and a row for each query.

A query is one set of values for the problem's parameters. The entry for a random field is a formula
or ``random(SEED)``. The entry for an image is a path, or one grey level.
"""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.fields import make_field
from nhcs_fem.case.formulas.images import is_grey_level
from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import resolve_named_file
from nhcs_fem.utils.tables.spreadsheet import ColumnKind, Spreadsheet, read_spreadsheet


def read_parameter_sheet(path: Path, case: Case, extras: Mapping[str, ColumnKind]) -> Spreadsheet:
    """Read a spreadsheet whose columns are a case's parameters, or are among `extras`.

    The fields are checked, and the paths of images are resolved.
    """
    column_kinds = {
        name: ColumnKind.TEXT if parameter.is_field else ColumnKind.NUMBERS
        for name, parameter in case.parameters.items()
    }
    sheet = read_spreadsheet(path, column_kinds, extras)
    for name, parameter in case.parameters.items():
        for row, text in enumerate(sheet.texts.get(name, ())):
            if not text:
                raise InputError(f"{sheet.cell_location(row, name)}: the cell is empty.")
            if parameter.correlation_length:
                # The field is built only to refuse a bad formula before any query is solved.
                location = sheet.cell_location(row, name)
                make_field(text, parameter.correlation_length, case.mesh, location)
            elif not is_grey_level(text):
                location = sheet.cell_location(row, name)
                sheet.texts[name][row] = str(_find_image(text, path, location))
    for message in sheet.warnings:
        warnings.warn(message, UserWarning, stacklevel=4)
    return sheet


def _find_image(name: str, sheet_path: Path, error_context: str) -> Path:
    """Look for an image relative to the spreadsheet, and then relative to the working folder."""
    image_path = resolve_named_file(name, sheet_path)
    if not image_path.exists() and Path(name).exists():
        image_path = Path(name)
    if not image_path.is_file():
        raise InputError(f"{error_context}: there is no file {image_path}.")
    return image_path


def query_from_row(sheet: Spreadsheet, case: Case, row: int) -> dict[str, Any]:
    """Give the query in one row. It lacks the parameters that have no column."""
    query: dict[str, Any] = {}
    for name, parameter in case.parameters.items():
        if name not in sheet:
            continue
        if parameter.is_field:
            query[name] = sheet.texts[name][row]
        else:
            query[name] = float(sheet.numbers[name][row])
    return query
