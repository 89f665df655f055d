"""Reading tables as spreadsheets save them, and writing text that stays text in one."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice, zip_longest
from pathlib import Path

from nhcs_fem.errors import InputError, listing, suggestion
from nhcs_fem.files import decode, is_legacy, read_bytes

MAX_BYTES = 512 * 2**20
TITLE_ROWS = 20  # the header is looked for this far down
HEAD_CHARACTERS = 100_000  # and no further than this
SEPARATORS = ",;\t|"
_PLAIN = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_SPACED = re.compile(r"(?<=[0-9])[ \u00a0\u202f'’](?=[0-9]{3}(?![0-9]))")
_NUMERIC = re.compile(r"[-+.,]*[0-9][-+0-9.,eE]*")
_CALL = re.compile(r"\w\(")  # a formula, and so no remark
_GARBLED = re.compile(r"[^\x00-\x7f]{3}|Ã[^\x00-\x7f]")  # what other encodings look like in Windows-1252
_TOTALS = ("total", "totals", "grand total", "sum", "summe")


def as_text(text: str) -> str:
    """Keep a spreadsheet from taking a user's words for a formula, and a row on one line."""
    text = " ".join(text.split())
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text


@dataclass(frozen=True)
class Sheet:
    """A table's columns, by the names that the caller knows them by, and its rows with their line numbers."""

    name: str
    columns: list[str]
    rows: list[tuple[int, list[str]]]
    decimal: str | None  # None where the file does not show which mark it uses

    def records(self) -> Iterator[tuple[str, dict[str, str]]]:
        """Each row, with the words that messages about it start with."""
        return ((f"{self.name}, line {line}", dict(zip(self.columns, cells, strict=True))) for line, cells in self.rows)

    def number(self, cell: str, where: str) -> float:
        """Read a cell, or refuse it if it could mean two numbers."""
        text = _SPACED.sub("", cell.replace("−", "-"))
        if self.decimal is None and _GROUPED.fullmatch(text):
            raise InputError(
                f'{where}: "{cell}" could have a decimal mark or a thousands separator. Write it without the '
                "separator, or with another digit."
            )
        mark = self.decimal or ("," if "," in text else ".")
        other = "." if mark == "," else ","
        if re.fullmatch(rf"[-+]?[1-9][0-9]{{0,2}}(?:[{other}][0-9]{{3}})+(?:[{mark}][0-9]*)?", text):
            text = text.replace(other, "")
        if other in text or not _PLAIN.fullmatch(text := text.replace(mark, ".")) or abs(float(text)) == float("inf"):
            shown = (
                f'"{cell[:40]}" is not a finite number with the decimal mark "{mark}"' if cell else "the cell is empty"
            )
            raise InputError(f"{where}: {shown}.")
        return float(text)


def read_sheet(path: Path, recognise: Callable[[str], str | None], expected: list[str]) -> Sheet:
    """Read the columns that `recognise` knows. Others are refused, unless they hold only remarks."""
    data = read_bytes(path, MAX_BYTES)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path.name} is a workbook. Save it as CSV.")
    text = decode(data).replace("\0", "")
    separator, first = _find_header(text, path, recognise, expected)
    (_, header), *rows = (row for row in _rows(text, separator, path) if row[0] >= first)
    header[0] = header[0].lstrip("# ")
    rows = [row for row in rows if not _is_comment(row[1])]
    if not rows:
        raise InputError(f"{path.name} has a header but no rows.")
    if len(header) == 1 and separator == "," and all(len(cells) <= 2 for _, cells in rows):
        rows = [(number, [",".join(cells)]) for number, cells in rows]  # one column, with decimal commas
    for number, cells in rows:
        cells += [""] * (len(header) - len(cells))
        if any(cell for name, cell in zip_longest(header, cells) if not name):
            raise InputError(
                f"{path.name}, line {number}: a value stands in no named column. Check the separators and decimal "
                "marks."
            )
    columns = _columns(path, header, rows, recognise, expected)
    rows = [(number, [cells[i] for i in columns.values()]) for number, cells in rows]
    if len(rows) > 2 and any(cell.lower().rstrip(":") in _TOTALS for cell in rows[-1][1]):
        raise InputError(
            f"{path.name}, line {rows[-1][0]} looks like a row of totals. Remove it, or label it otherwise."
        )
    for number, cells in rows if is_legacy(data) else ():
        if any(map(_GARBLED.search, cells)):
            raise InputError(
                f"{path.name}, line {number}: the text's encoding is unclear. Save the table as CSV UTF-8."
            )
    return Sheet(path.name, list(columns), rows, _decimal_mark(rows, separator))


def _find_header(text: str, path: Path, recognise: Callable[[str], str | None], expected: list[str]) -> tuple[str, int]:
    """The separator and the line that give the most known names."""
    candidates = [
        (sum(recognise(cell.lstrip("# ")) is not None for cell in cells), -line, -order)
        for order, separator in enumerate(SEPARATORS)
        for line, cells in islice(_rows(text[:HEAD_CHARACTERS], separator, path), TITLE_ROWS)
    ]
    known, line, order = max(candidates, default=(0, 0, 0))
    if not known:
        raise InputError(f"{path.name} has no header row that names any of: {listing(expected)}.")
    return SEPARATORS[-order], -line


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("# ") and not any(map(_NUMERIC.fullmatch, cells[1:]))


def _columns(
    path: Path,
    header: list[str],
    rows: list[tuple[int, list[str]]],
    recognise: Callable[[str], str | None],
    expected: list[str],
) -> dict[str, int]:
    columns: dict[str, int] = {}
    for i, title in enumerate(header):
        if name := recognise(title):
            if columns.setdefault(name, i) != i:
                raise InputError(f'{path.name} has the column "{name}" twice.')
        elif (near := suggestion(title, expected)) or any(
            _NUMERIC.fullmatch(c[i]) or _CALL.search(c[i]) for _, c in rows
        ):
            raise InputError(f'{path.name} has the column "{title[:40]}", which is none of: {listing(expected)}.{near}')
    return columns


def _rows(text: str, separator: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip().removeprefix("'") for cell in row]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path.name}, line {reader.line_num}: {error}.") from error


def _decimal_mark(rows: list[tuple[int, list[str]]], separator: str) -> str | None:
    """The mark of the first number that can be read in only one way."""
    for _, cells in rows:
        for cell in cells:
            text = _SPACED.sub("", cell.replace("−", "-"))
            marks = [c for c in text if c in ".,"]
            if marks and _NUMERIC.fullmatch(text) and not _GROUPED.fullmatch(text):
                repeated = len(marks) > 1 and marks[0] == marks[-1]
                return ("." if marks[0] == "," else ",") if repeated else marks[-1]
    commas = any("," in cell for _, cells in rows for cell in cells if _GROUPED.fullmatch(cell))
    return "." if separator == "," and not commas else None
