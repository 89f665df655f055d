"""Reading tables as spreadsheets save them, and writing text that stays text in one."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from nhcs_fem.errors import InputError, listing
from nhcs_fem.files import decode, read_bytes

MAX_BYTES = 512 * 2**20
TITLE_ROWS = 20  # the header is looked for this far down
SEPARATORS = ",;\t|"
_PLAIN = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_SPACED = re.compile(r"(?<=[0-9])[ \u00a0\u202f'’](?=[0-9]{3}(?![0-9]))")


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
    """Find the separator and the header by the columns that `recognise` knows. Any other column is refused."""
    data = read_bytes(path, MAX_BYTES)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path.name} is a workbook. Save it as CSV.")
    text = decode(data).replace("\0", "")
    head = "\n".join(text.split("\n", 4 * TITLE_ROWS)[:-1] or [text]) if text.count("\n") > 4 * TITLE_ROWS else text
    candidates = [
        (sum(recognise(cell) is not None for cell in cells), -line, -SEPARATORS.index(separator))
        for separator in SEPARATORS
        for (line, cells), _ in zip(_rows(head, separator, path), range(TITLE_ROWS), strict=False)
    ]
    known, line, order = max(candidates, default=(0, 0, 0))
    if not known:
        raise InputError(f"{path.name} has no header row that names any of: {listing(expected)}.")
    rows = [row for row in _rows(text, SEPARATORS[-order], path) if row[0] >= -line]
    header = rows.pop(0)[1]
    if len(header) == 1 and SEPARATORS[-order] == "," and all(len(cells) <= 2 for _, cells in rows):
        rows = [(number, [",".join(cells)]) for number, cells in rows]  # one column, with decimal commas
    used = [i for i, cell in enumerate(header) if cell]
    columns = [recognise(header[i]) or "" for i in used]
    for i, column in zip(used, columns, strict=True):
        if not column or columns.count(column) > 1:
            cause = "twice" if column else f"which is none of: {listing(expected)}"
            raise InputError(f'{path.name} has the column "{header[i][:40]}" {cause}.')
    for number, cells in rows:
        if any(cell for i, cell in enumerate(cells) if i not in used):
            raise InputError(
                f"{path.name}, line {number}: a value stands in no named column. Check the separators and decimal "
                "marks."
            )
    if not rows:
        raise InputError(f"{path.name} has a header but no rows.")
    rows = [(number, [cells[i] if i < len(cells) else "" for i in used]) for number, cells in rows]
    return Sheet(path.name, columns, rows, _decimal_mark(rows, SEPARATORS[-order]))


def _rows(text: str, separator: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip().removeprefix("'") for cell in row]
            if any(cells) and not cells[0].startswith("#"):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path.name}, line {reader.line_num}: {error}.") from error


def _decimal_mark(rows: list[tuple[int, list[str]]], separator: str) -> str | None:
    """The mark of the first number that can be read in only one way."""
    for _, cells in rows:
        for cell in cells:
            text = _SPACED.sub("", cell.replace("−", "-"))
            marks = [c for c in text if c in ".,"]
            if marks and re.fullmatch(r"[-+0-9.,eE]+", text) and not _GROUPED.fullmatch(text):
                repeated = len(marks) > 1 and marks[0] == marks[-1]
                return ("." if marks[0] == "," else ",") if repeated else marks[-1]
    commas = any("," in cell for _, cells in rows for cell in cells if _GROUPED.fullmatch(cell))
    return "." if separator == "," and not commas else None
