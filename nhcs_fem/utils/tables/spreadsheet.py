"""Reading named columns from a table that a spreadsheet, pandas, R or NumPy has saved as text.

The reader is lenient about the form of a table and strict about its content. It refuses whatever
could silently give wrong numbers: a misspelt title, an unexpected column of data, an ambiguous
number, or a row of totals. This module also escapes the text that is written to a table.
"""

import math
import re
import unicodedata
from array import array
from collections import deque
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from pathlib import Path

import numpy as np

from nhcs_fem.utils.arrays import FloatArray, IndexArray
from nhcs_fem.utils.errors import InputError, did_you_mean, join_names
from nhcs_fem.utils.files import FALLBACK_ENCODING
from nhcs_fem.utils.tables.numerals import (
    infer_decimal_mark,
    is_date,
    is_numeral,
    is_quantity,
    parse_number,
)
from nhcs_fem.utils.tables.rows import TableRows

# With these limits on the cells that are kept, any table fits in 2 GB.
MAX_NUMBER_CELLS = 50_000_000
MAX_TEXT_CELLS = 5_000_000
# This many rows at the end of a table are checked for being totals.
SUMMARY_ROW_COUNT = 3
# A total in a table is usually rounded, so it matches the sum only to this relative tolerance.
SUMMARY_TOLERANCE = 5e-3

_MISSING_VALUES = ("", "nan", "na", "n/a", "#n/a", "-")
# The title of a column that is ignored whatever it holds.
_REMARK_TITLE = re.compile(
    r"#.*|unnamed: \d+"
    r"|(remark|note|comment|label|name|id|index|case|run|sensor|date|description)s?",
    re.IGNORECASE,
)
# Text that looks like a formula of a case file, such as "sin(x)" or "2*y".
_FORMULA = re.compile(
    r"(?<!\w)(random|sin|cos|tan|exp|log|sqrt|abs|tanh|atan2|where)\(|\b[xyz] ?[*^]|\* ?[xyz]\b",
    re.IGNORECASE,
)
# What text in other encodings looks like when it is decoded as Windows-1252.
_GARBLED_TEXT = re.compile(r"[^\x00-\x7f]{3}|Ã[^\x00-\x7f]")
_TOTAL_LABEL = re.compile(r"(grand |sub-? ?)?totals?:?|sum(me)?:?|gesamt:?", re.IGNORECASE)
_MEAN_LABEL = re.compile(r"(mean|average|avg|mittelwert):?", re.IGNORECASE)


class ColumnKind(Enum):
    """What a column of a table holds."""

    NUMBERS = "numbers"
    NUMBERS_OR_BLANKS = "numbers, or blanks where nothing was measured"
    TEXT = "text"


@dataclass(frozen=True)
class Spreadsheet:
    """The columns of a table, under the names by which the caller asked for them.

    Attributes
    ----------
    name
        The file's name.
    lines : (rows,)
        The line of the file on which each row starts.
    numbers
        The numeric columns, each of shape (rows,). A blank is NaN.
    texts
        The text columns.
    warnings
        Messages about lines that may have been misread.
    """

    name: str
    lines: IndexArray
    numbers: dict[str, FloatArray]
    texts: dict[str, list[str]]
    warnings: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, column: str) -> bool:
        return column in self.numbers or column in self.texts

    def cell_location(self, row: int, column: str) -> str:
        """Return the file, line and column of a cell, as the start of a message."""
        return f"{self.name}, line {self.lines[row]}, column {column}"


def escape_spreadsheet_text(text: str) -> str:
    """Put text on one line, and escape it if a spreadsheet would take it for a formula."""
    text = " ".join(text.split())
    if text.startswith(("=", "+", "-", "@")):
        return f"'{text}"
    return text


def match_name(name: str, names: Collection[str]) -> str | None:
    """Return `name` if it is in `names`, else the only one that matches it in any letter case."""
    if name in names:
        return name
    folded_name = unicodedata.normalize("NFC", str(name)).strip().casefold()
    matches = [candidate for candidate in names if candidate.casefold() == folded_name]
    return matches[0] if len(matches) == 1 else None


def read_spreadsheet(
    path: Path, main_columns: Mapping[str, ColumnKind], extra_columns: Mapping[str, ColumnKind]
) -> Spreadsheet:
    """Read the columns of a table that have the expected names.

    Parameters
    ----------
    path
        A text file with a header row, in any usual encoding and with any usual separator.
    main_columns, extra_columns
        The kind of each expected column, by its name. The table need not have them all. Where a
        title matches a name in both, the main column is meant.

    Raises
    ------
    InputError
        If a cell cannot be read, if the last rows are totals, or if there is an unexpected column
        that holds more than remarks.
    """
    # The main columns come first in the order, and are repeated so that their kinds win.
    kinds = {**main_columns, **extra_columns, **main_columns}

    def match_title(title: str) -> str | None:
        if title in kinds:
            return title
        return match_name(title, main_columns) or match_name(title, extra_columns)

    def match_title_with_unit(title: str) -> str | None:
        return match_title(title) or match_title(_remove_unit(title))

    # A title with a unit helps to find the header, and is then refused with an explanation.
    rows = TableRows(path, match_title_with_unit, expected_names=list(kinds))
    column_names = [match_title(title) for title in rows.titles]
    return _ColumnReader(rows, column_names, kinds).read()


class _ColumnReader:
    """Collects the cells of a table into columns, row by row.

    `column_names` has the expected name that each title stands for, or None.
    """

    def __init__(
        self, rows: TableRows, column_names: list[str | None], kinds: dict[str, ColumnKind]
    ) -> None:
        self._rows = rows
        self._kinds = kinds
        self._column_of = self._index_columns(column_names)
        self._unexpected_columns = _find_unexpected_columns(rows.titles, column_names)
        self._line_numbers = array("i")
        self._numbers: dict[str, array[float]] = {}
        self._texts: dict[str, list[str]] = {}
        for name in self._column_of:
            if kinds[name] is ColumnKind.TEXT:
                self._texts[name] = []
            else:
                self._numbers[name] = array("d")

    def read(self) -> Spreadsheet:
        """Read and check all the rows."""
        rows = self._rows
        numeric_columns = [self._column_of[name] for name in self._numbers]
        decimal_mark = _find_decimal_mark(rows, numeric_columns)
        max_rows = self._max_rows()
        last_rows: deque[list[str]] = deque(maxlen=SUMMARY_ROW_COUNT)
        for line_number, cells in rows:
            self._check_unexpected_cells(line_number, cells)
            self._append_numbers(line_number, cells, decimal_mark)
            self._append_texts(line_number, cells)
            self._line_numbers.append(line_number)
            last_rows.append(cells)
            if len(self._line_numbers) > max_rows:
                raise InputError(
                    f"{rows.name} has more than the limit of {max_rows:,} rows for these columns. "
                    "Split it."
                )
        if not self._line_numbers:
            raise InputError(f"{rows.name} has a header but no rows.")

        spreadsheet = Spreadsheet(
            name=rows.name,
            lines=np.frombuffer(self._line_numbers, np.intc),
            numbers={name: np.frombuffer(values) for name, values in self._numbers.items()},
            texts=self._texts,
            warnings=tuple(rows.warnings.values()),
        )
        label_columns = [i for i in range(len(rows.titles)) if i not in numeric_columns]
        _refuse_summary_rows(spreadsheet, last_rows, label_columns)
        return spreadsheet

    def _index_columns(self, column_names: list[str | None]) -> dict[str, int]:
        """Return the column of each name. Refuse a repeated title, or one that looks misspelt."""
        column_of: dict[str, int] = {}
        for column, (name, title) in enumerate(zip(column_names, self._rows.titles, strict=True)):
            if name in column_of:
                raise InputError(f'{self._rows.name} has the column "{name}" twice.')
            if name:
                column_of[name] = column
            elif not _REMARK_TITLE.fullmatch(title) and self._suggest_name(title):
                raise self._unknown_column_error(title)
        return column_of

    def _max_rows(self) -> int:
        max_rows = MAX_NUMBER_CELLS // (len(self._numbers) + 1)  # The line numbers are a column.
        if self._texts:
            return min(max_rows, MAX_TEXT_CELLS // len(self._texts))
        return max_rows

    def _check_unexpected_cells(self, line_number: int, cells: list[str]) -> None:
        for column in self._unexpected_columns:
            title = self._rows.titles[column]
            if cells[column] and not title:
                raise self._rows.untitled_value_error(line_number)
            if _may_be_data(cells[column], is_first_row=not self._line_numbers):
                raise self._unknown_column_error(title)

    def _append_numbers(self, line_number: int, cells: list[str], decimal_mark: str | None) -> None:
        for name, values in self._numbers.items():
            cell = cells[self._column_of[name]]
            if (
                self._kinds[name] is ColumnKind.NUMBERS_OR_BLANKS
                and cell.lower() in _MISSING_VALUES
            ):
                values.append(math.nan)
                continue
            try:
                values.append(parse_number(cell, decimal_mark))
            except ValueError as error:
                raise InputError(
                    f"{self._rows.name}, line {line_number}, column {name}: {error}"
                ) from None

    def _append_texts(self, line_number: int, cells: list[str]) -> None:
        for name, texts in self._texts.items():
            cell = cells[self._column_of[name]]
            if self._rows.encoding == FALLBACK_ENCODING and _GARBLED_TEXT.search(cell):
                raise InputError(
                    f"{self._rows.name}, line {line_number}: the text's encoding is unclear. "
                    "Save the table as CSV UTF-8."
                )
            texts.append(cell)

    def _suggest_name(self, title: str) -> str:
        return did_you_mean(_remove_unit(title), self._kinds)

    def _unknown_column_error(self, title: str) -> InputError:
        return InputError(
            f'{self._rows.name} has the column "{title[:40]}", which is none of: '
            f"{join_names(self._kinds)}.{self._suggest_name(title)} "
            "A title is a name alone, since units are not converted. "
            "To keep a column that is not to be read, start its title with #."
        )


def _find_unexpected_columns(titles: list[str], column_names: list[str | None]) -> list[int]:
    """List the columns that are not read, and that must therefore hold no data."""
    # Untitled columns at the left are the row index that pandas and R write.
    first_titled = next(column for column, title in enumerate(titles) if title)
    return [
        column
        for column in range(first_titled, len(titles))
        if not column_names[column] and not _REMARK_TITLE.fullmatch(titles[column])
    ]


def _may_be_data(cell: str, is_first_row: bool) -> bool:
    """Tell whether a cell of an unexpected column looks like a number or a formula.

    Only the first row may have a unit. Further down, "2 holes" is more likely to be a remark.
    """
    is_numeric = is_quantity(cell) if is_first_row else is_numeral(cell)
    return (is_numeric and not is_date(cell)) or bool(_FORMULA.search(cell))


def _remove_unit(title: str) -> str:
    """Turn a title such as "E [GPa]", "E (GPa)", "E / GPa" or "E in GPa" into "E"."""
    return re.split(r"\s*[\[(/]|\s+in\s", title)[0]


def _find_decimal_mark(rows: TableRows, numeric_columns: list[int]) -> str | None:
    """Return the decimal mark of the first number that can be read in only one way.

    If there is none, it is a point in a table that is separated by commas or spaces and has no
    comma in a number. Otherwise it is unknown, which is None.
    """
    has_commas = False
    for _, cells in rows:
        for column in numeric_columns:
            cell = cells[column]
            if "." in cell or "," in cell:
                mark = infer_decimal_mark(cell)
                if mark:
                    return mark
                has_commas |= "," in cell
    if rows.separator in ", " and not has_commas:
        return "."
    return None


def _refuse_summary_rows(
    spreadsheet: Spreadsheet, last_rows: Sequence[list[str]], label_columns: list[int]
) -> None:
    """Refuse a row of totals or means among the last rows, since it would be taken for data.

    A row is refused in any of these cases:

    - it is labelled as a total;
    - it is labelled as a mean, and its numbers are the means of those above;
    - it is the very last row, its numbers are the sums of those above, and it has no label
      although the row above has one.
    """
    first_row = len(spreadsheet) - len(last_rows)
    for row, cells in enumerate(last_rows, start=first_row):
        if row < 2:  # A total needs at least two rows above it.
            continue
        labels = [cells[column] for column in label_columns]
        is_last = row == len(spreadsheet) - 1
        is_row_above_labelled = is_last and 0 in label_columns and bool(last_rows[-2][0])
        lacks_label = is_row_above_labelled and not any(labels)
        if (
            any(map(_TOTAL_LABEL.fullmatch, labels))
            or (
                any(map(_MEAN_LABEL.fullmatch, labels))
                and _is_sum(spreadsheet, row, factor=1 / row)
            )
            or (lacks_label and _is_sum(spreadsheet, row, factor=1))
        ):
            raise InputError(
                f"{spreadsheet.name}, line {spreadsheet.lines[row]} looks like a row of totals. "
                "Remove it, or label it otherwise."
            )


def _is_sum(spreadsheet: Spreadsheet, row: int, factor: float) -> bool:
    """Tell whether each number in a row is `factor` times the sum of those above it."""
    return all(
        np.isclose(values[:row].sum() * factor, values[row], rtol=SUMMARY_TOLERANCE)
        for values in spreadsheet.numbers.values()
    )
