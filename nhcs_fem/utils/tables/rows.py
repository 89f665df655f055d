"""The header and rows of a text table, as a stream, whatever its encoding and separator."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path

from nhcs_fem.utils.errors import InputError, join_names
from nhcs_fem.utils.files import check_readable, file_encoding
from nhcs_fem.utils.tables.numerals import is_numeral

MAX_BYTES = 512 * 2**20
MAX_LINE = 2**20  # characters
TITLE_ROWS = 20  # the header is looked for this far down, comments aside
HEAD_LINES = 1000  # and no further than this
SEPARATORS = ",;\t| "
_COMMENT = re.compile(r"\s*#(\s|#|$)")
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

Row = tuple[int, list[str]]  # the line that it starts on, and its cells


class Rows:
    """Iterate it, any number of times, for the rows under the header. Each has a cell for each title."""

    def __init__(self, path: Path, known: Callable[[str], object], expected: list[str]) -> None:
        check_readable(path, MAX_BYTES)
        self._path, self.name, self.encoding = path, path.name, file_encoding(path)
        with path.open("rb") as file:
            if file.read(4) in _WORKBOOKS:
                raise InputError(f"{path.name} is a workbook. Save it as CSV.")
        self.warnings: dict[str, str] = {}  # one of each kind
        head = list(islice(self._lines(), HEAD_LINES))
        candidates = [
            (self._score(cells, known, separator), -order, -line, cells)
            for order, separator in enumerate(SEPARATORS)
            for line, cells in self._titles(head, separator)
        ]
        best = max(
            candidates,
            key=lambda entry: (entry[0], entry[1] > -4, entry[2], entry[1]),
            default=None,
        )
        if best is None or not best[0]:
            raise InputError(
                f"{path.name} has no header row that names any of: {join_names(expected)}. Put the names on line 1."
            )
        self.separator, self._header_line, self.titles = SEPARATORS[-best[1]], -best[2], best[3]
        for line, cells in self._split(head[: self._header_line - 1], self.separator):
            if len(cells) >= len(self.titles) and all(map(is_numeral, cells)):
                self.warnings.setdefault(
                    "above", f"{self.name}, line {line} stands above the header, and is left out."
                )
        self._fit_header(
            [entry for entry in head[self._header_line :] if not _COMMENT.match(entry[1])]
        )

    def _titles(self, head: list[tuple[int, str]], separator: str) -> Iterator[Row]:
        """The rows that may be the header. NumPy writes its own as a comment."""
        plain = 0
        for line, text in head:
            if plain < TITLE_ROWS and len(text) < csv.field_size_limit():
                for _, cells in self._split(
                    [(line, re.sub(r"^\s*#+ *(?=[^,;\t|])", "", text))], separator
                ):
                    plain += not _COMMENT.match(text)
                    yield line, cells

    @staticmethod
    def _score(cells: list[str], known: Callable[[str], object], separator: str) -> int:
        names = sum(known(cell) is not None for cell in cells)
        # Prose has spaces too, so with them most of the words must be names.
        return (
            0
            if separator == " " and (2 * names < len(cells) or any(map(is_numeral, cells)))
            else names
        )

    def _fit_header(self, body: list[tuple[int, str]]) -> None:
        """Allow for the headers that do not look like their rows."""
        texts, count = [text for _, text in body if text.strip()], len(self.titles)
        spaced = [cells for _, cells in self._split(body, " ")]
        if spaced and not any(self.separator in text for text in texts):
            named_rows = all(
                len(cells) == count + 1 and text[0] == '"'
                for cells, text in zip(spaced, texts, strict=False)
            )
            if named_rows or (count > 1 and all(len(cells) == count for cells in spaced)):
                self.separator = (
                    " "  # NumPy and R part their columns by spaces, whatever the header has
                )
        widths = {len(cells) for _, cells in self._split(body, self.separator)}
        if (
            widths == {count + 1}
            and all(re.match(r'"[^",]*"', text) for text in texts)
            and self.titles[0]
        ):
            self.titles = ["", *self.titles]  # R gives the rows' names no title
        self._joined = (
            len(self.titles) == 1 and self.separator == ","
        )  # one column, perhaps with decimal commas

    def _lines(self) -> Iterator[tuple[int, str]]:
        with self._path.open(encoding=self.encoding, errors="replace") as file:
            for line, text in enumerate(iter(lambda: file.readline(MAX_LINE), ""), start=1):
                if len(text) == MAX_LINE:
                    raise InputError(
                        f"{self.name}, line {line} is longer than the limit of {MAX_LINE:,} characters."
                    )
                yield line, text.replace("\0", "").strip("\ufeff\x1a")

    def _split(self, lines: Iterable[tuple[int, str]], separator: str) -> Iterator[Row]:
        taken: list[int] = []

        def texts() -> Iterator[str]:
            for line, text in lines:
                taken.append(line)
                yield text.replace("\t", " ").strip() + "\n" if separator == " " else text

        try:
            for row in csv.reader(texts(), delimiter=separator, skipinitialspace=True):
                if len(taken) > 1 and _swallows_rows(row, separator):
                    raise csv.Error(
                        'a quote opens here and takes in the rows below. Remove it, or write it as """"'
                    )
                cells, line = [cell.strip().removeprefix("'") for cell in row], taken[0]
                taken.clear()
                if any(cells):
                    yield line, cells
        except csv.Error as error:
            raise InputError(f"{self.name}, line {taken[0]}: {error}.") from error

    def _uncommented(self) -> Iterator[tuple[int, str]]:
        for line, text in islice(self._lines(), self._header_line, None):
            if "#" not in text or not _COMMENT.match(text):
                yield line, text
            elif is_numeral(
                text.lstrip("# ")
                .split(self.separator)[len(self.titles) > 1 and self.separator in text]
                .strip()
            ):
                self.warnings.setdefault(
                    "comment", f"{self.name}, line {line} starts with #, so it is left out."
                )

    def __iter__(self) -> Iterator[Row]:
        count = len(self.titles)
        for line, cells in self._split(self._uncommented(), self.separator):
            if cells[0].startswith("#"):
                if cells[0].startswith("# ") and not any(
                    cells[1:]
                ):  # a comment that a spreadsheet has quoted
                    continue
                self.warnings.setdefault(
                    "hash", f'{self.name}, line {line} is read as data: a comment starts with "# ".'
                )
            if self._joined and len(cells) == 2:
                cells = [",".join(cells).rstrip(",")]
            if any(cells[count:]):
                raise self.unnamed(line)
            yield line, cells[:count] + [""] * (count - len(cells))

    def unnamed(self, line: int) -> InputError:
        """What to raise about a value under no title."""
        return InputError(
            f"{self.name}, line {line}: a value stands in no named column. Check the separators and decimal marks."
        )


def _swallows_rows(row: list[str], separator: str) -> bool:
    """Whether a cell of several lines holds what looks like a row, as it does after a ditto mark."""
    lines = (text.split(separator) for cell in row if "\n" in cell for text in cell.split("\n"))
    return any(
        len(cells) >= len(row) - 1 and any(is_numeral(c.strip()) for c in cells) for cells in lines
    )
