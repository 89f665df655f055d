"""Reading tables as spreadsheets, pandas, R and NumPy save them, and writing text that stays text in one."""

import math
import re
import unicodedata
from array import array
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from enum import Enum
from pathlib import Path

import numpy as np

from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError, did_you_mean, join_names
from nhcs_fem.utils.files import LEGACY
from nhcs_fem.utils.tables.numerals import is_date, is_numeral, is_quantity, number, shown_mark
from nhcs_fem.utils.tables.rows import Rows

MAX_NUMBERS, MAX_TEXTS = (
    50_000_000,
    5_000_000,
)  # cells that are kept: with these, any table fits in 2 GB
_UNMEASURED = ("", "nan", "na", "n/a", "#n/a", "-")
_REMARKS = re.compile(
    r"#.*|unnamed: \d+|(remark|note|comment|label|name|id|index|case|run|sensor|date|description)s?",
    re.I,
)
_FORMULA = re.compile(
    r"(?<!\w)(random|sin|cos|tan|exp|log|sqrt|abs|tanh|atan2|where)\(|\b[xyz] ?[*^]|\* ?[xyz]\b",
    re.I,
)
_GARBLED = re.compile(
    r"[^\x00-\x7f]{3}|Ã[^\x00-\x7f]"
)  # what other encodings look like in Windows-1252
_TOTAL = re.compile(r"(grand |sub-? ?)?totals?:?|sum(me)?:?|gesamt:?", re.IGNORECASE)
_MEAN = re.compile(r"(mean|average|avg|mittelwert):?", re.IGNORECASE)


class ColumnKind(Enum):
    """What a column holds."""

    NUMBERS = "numbers"
    NUMBERS_OR_BLANKS = "numbers, or blanks where nothing was measured"
    TEXT = "text"


def escape_spreadsheet_text(text: str) -> str:
    """Keep a spreadsheet from taking a user's words for a formula, and a row on one line."""
    text = " ".join(text.split())
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text


def match_name(name: str, names: Collection[str]) -> str | None:
    """The name as given or, failing that, the only one that differs from it just in letter case."""
    if name in names:
        return name
    folded = unicodedata.normalize("NFC", str(name)).strip().casefold()
    near = [other for other in names if other.casefold() == folded]
    return near[0] if len(near) == 1 else None


@dataclass(frozen=True)
class Spreadsheet:
    """A table's columns, by the names that the caller knows them by."""

    name: str
    lines: Array  # of each row
    numbers: dict[str, Array]
    texts: dict[str, list[str]]
    warnings: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, column: str) -> bool:
        return column in self.numbers or column in self.texts

    def cell_location(self, row: int, column: str) -> str:
        """How a message about a cell starts."""
        return f"{self.name}, line {self.lines[row]}, column {column}"


def read_spreadsheet(
    path: Path, main_columns: Mapping[str, ColumnKind], extra_columns: Mapping[str, ColumnKind]
) -> Spreadsheet:
    """Read the columns that have these names. Others are refused, unless they hold only remarks."""
    expected = {**main_columns, **extra_columns, **main_columns}

    def known(title: str) -> str | None:
        return (
            title
            if title in expected
            else match_name(title, main_columns) or match_name(title, extra_columns)
        )

    rows = Rows(path, lambda title: known(title) or known(_bare(title)), list(expected))
    columns = _columns(rows, [known(title) for title in rows.titles], list(expected))
    numbers = {name: array("d") for name in columns if expected[name] is not ColumnKind.TEXT}
    texts = {name: list[str]() for name in columns if name not in numbers}
    decimal, lines, last = (
        _decimal_mark(rows, [columns[name] for name in numbers]),
        array("i"),
        list[list[str]](),
    )
    indexes = next(
        i for i, title in enumerate(rows.titles) if title
    )  # pandas and R leave theirs without a title
    others = [
        i
        for i, title in enumerate(rows.titles)
        if i >= indexes and not known(title) and not _REMARKS.fullmatch(title)
    ]
    most = min(MAX_NUMBERS // (len(numbers) + 1), MAX_TEXTS // len(texts) if texts else MAX_NUMBERS)
    for line, cells in rows:
        for i in others:
            if cells[i] and not rows.titles[i]:
                raise rows.unnamed(line)
            if _may_be_data(cells[i], first=not lines):
                raise _unknown(rows, rows.titles[i], list(expected))
        for name, values in numbers.items():
            cell = cells[columns[name]]
            try:
                blank = (
                    expected[name] is ColumnKind.NUMBERS_OR_BLANKS and cell.lower() in _UNMEASURED
                )
                values.append(math.nan if blank else number(cell, decimal))
            except ValueError as error:
                raise InputError(f"{rows.name}, line {line}, column {name}: {error}") from None
        for name, words in texts.items():
            words.append(cells[columns[name]])
            if rows.encoding == LEGACY and _GARBLED.search(words[-1]):
                raise InputError(
                    f"{rows.name}, line {line}: the text's encoding is unclear. Save the table as CSV UTF-8."
                )
        lines.append(line)
        last = [*last[-2:], cells]
        if len(lines) > most:
            raise InputError(
                f"{rows.name} has more than the limit of {most:,} rows for these columns. Split it."
            )
    if not lines:
        raise InputError(f"{rows.name} has a header but no rows.")
    arrays = {name: np.frombuffer(values) for name, values in numbers.items()}
    sheet = Spreadsheet(
        rows.name, np.frombuffer(lines, np.intc), arrays, texts, tuple(rows.warnings.values())
    )
    _refuse_totals(
        sheet, last, [i for i in range(len(rows.titles)) if i not in map(columns.get, numbers)]
    )
    return sheet


def _may_be_data(cell: str, first: bool) -> bool:
    """Further down, a remark such as "2 holes" must not be taken for a number with its unit."""
    numeric = is_quantity(cell) if first else is_numeral(cell)
    return (numeric and not is_date(cell)) or bool(_FORMULA.search(cell))


def _bare(title: str) -> str:
    """A title without its unit."""
    return re.split(r"\s*[\[(/]|\s+in\s", title)[0]


def _columns(rows: Rows, names: list[str | None], expected: list[str]) -> dict[str, int]:
    columns: dict[str, int] = {}
    for i, (name, title) in enumerate(zip(names, rows.titles, strict=True)):
        if name and columns.setdefault(name, i) != i:
            raise InputError(f'{rows.name} has the column "{name}" twice.')
        if not name and not _REMARKS.fullmatch(title) and did_you_mean(_bare(title), expected):
            raise _unknown(rows, title, expected)
    return columns


def _unknown(rows: Rows, title: str, expected: list[str]) -> InputError:
    return InputError(
        f'{rows.name} has the column "{title[:40]}", which is none of: {join_names(expected)}.'
        f"{did_you_mean(_bare(title), expected)} A title is a name alone, since units are not converted. "
        "To keep a column that is not to be read, start its title with #."
    )


def _decimal_mark(rows: Rows, columns: list[int]) -> str | None:
    """The mark of the first number that can be read in only one way."""
    commas = False
    for _, cells in rows:
        for cell in (cells[i] for i in columns):
            if "." in cell or "," in cell:
                if mark := shown_mark(cell):
                    return mark
                commas |= "," in cell
    return "." if rows.separator in ", " and not commas else None


def _refuse_totals(sheet: Spreadsheet, last: list[list[str]], text_columns: list[int]) -> None:
    """Among the last rows: one that is called a total, or is one and has no label, or is a mean and is called so."""
    for row, cells in zip(range(len(sheet) - len(last), len(sheet)), last, strict=True):
        words = [cells[i] for i in text_columns]

        def sums_up(share: float, row: int = row) -> bool:
            return all(
                np.isclose(values[:row].sum() * share, values[row], rtol=5e-3)
                for values in sheet.numbers.values()
            )

        if row >= 2 and (
            any(map(_TOTAL.fullmatch, words))
            or (any(map(_MEAN.fullmatch, words)) and sums_up(1 / row))
            or (
                cells is last[-1]
                and text_columns[:1] == [0]
                and not any(words)
                and last[-2][0]
                and sums_up(1)
            )
        ):
            raise InputError(
                f"{sheet.name}, line {sheet.lines[row]} looks like a row of totals. Remove it, or label it otherwise."
            )
