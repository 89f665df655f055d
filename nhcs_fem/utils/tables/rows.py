"""Finding the header of a CSV file or a similar text table, and streaming the rows below it.

Neither the encoding, the separator nor the header's line is known in advance. Each of the first
lines is split by each possible separator, and the one with the most expected column names is the
header. A *cell* is one entry of a row, as in a spreadsheet, and a *title* is a cell of the header.

A line is a comment if it starts, after any indentation, with "# " or "##", or is a lone "#".
"""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from nhcs_fem.utils.errors import InputError, join_names
from nhcs_fem.utils.files import check_readable, detect_file_encoding
from nhcs_fem.utils.tables.numerals import is_numeral

# These two limits keep a wrong file from using up the time or the memory.
MAX_TABLE_BYTES = 512 * 2**20
MAX_LINE_LENGTH = 2**20
# The header must be among this many first rows, not counting comments and empty lines.
HEADER_SEARCH_ROWS = 20
# The header must also be among this many first lines of any kind.
HEADER_SEARCH_LINES = 1000
# The possible separators, in order of preference.
SEPARATORS = ",;\t| "

_COMMENT = re.compile(r"\s*#(\s|#|$)")
# The "# " of NumPy's header "# x,y". It does not match in "#,x,y", where "#" is itself a title.
_COMMENT_SIGN_BEFORE_TITLE = re.compile(r"^\s*#+ *(?=[^,;\t|])")
# The name that R puts first in a row, such as "1". A quoted number such as "1,5" does not match.
_QUOTED_ROW_NAME = re.compile(r'"[^",]*"')
# The first bytes of a ZIP archive, such as an .xlsx file, and of an .xls file.
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

Line = tuple[int, str]  # a line's number, counted from 1, and its text
Row = tuple[int, list[str]]  # the number of the line on which a row starts, and its cells


class _HeaderCandidate(NamedTuple):
    """One line of the file, split by one separator."""

    score: int  # the number of expected names among the titles
    separator: str
    line_number: int
    titles: list[str]

    def rank(self) -> tuple[int, bool, int, int]:
        """Give the key by which the best candidate is the largest.

        In order, it prefers a higher score, any separator to a space, an earlier line, and an
        earlier one of the `SEPARATORS`.
        """
        preference = -SEPARATORS.index(self.separator)
        return self.score, self.separator != " ", -self.line_number, preference


class TableRows:
    """The rows below a table's header. Each iteration reads them from the file again.

    Every row has exactly one cell for each title.

    Parameters
    ----------
    path
        The file.
    match_title
        Returns the name of the expected column that a title stands for, or None.
    expected_names
        The names of the expected columns, for the message if no header is found.

    Attributes
    ----------
    name, encoding, separator
        The file's name, and how its text is decoded and split.
    titles
        The cells of the header.
    warnings
        The first warning of each kind, by its kind. Iterating can add to them.
    """

    def __init__(
        self, path: Path, match_title: Callable[[str], str | None], expected_names: list[str]
    ) -> None:
        check_readable(path, MAX_TABLE_BYTES)
        self._path = path
        self.name = path.name
        self.encoding = detect_file_encoding(path)
        self.warnings: dict[str, str] = {}
        with path.open("rb") as file:
            if file.read(4) in _WORKBOOK_SIGNATURES:
                raise InputError(f"{path.name} is a workbook. Save it as CSV.")

        first_lines = list(islice(self._read_lines(), HEADER_SEARCH_LINES))
        header = self._find_header(first_lines, match_title)
        if header is None or header.score == 0:
            raise InputError(
                f"{path.name} has no header row that names any of: {join_names(expected_names)}. "
                "Put the names on line 1."
            )
        self.separator = header.separator
        self.titles = header.titles
        self._header_line_number = header.line_number

        self._warn_of_data_above_header(first_lines[: header.line_number - 1])
        lines_below = first_lines[header.line_number :]
        body = [(number, text) for number, text in lines_below if not _COMMENT.match(text)]
        if self._is_separated_by_spaces(body):
            self.separator = " "
        if self._has_untitled_row_names(body):
            self.titles = ["", *self.titles]

    def __iter__(self) -> Iterator[Row]:
        title_count = len(self.titles)
        # In a table of one column, a comma is a decimal mark and does not separate cells.
        comma_is_decimal_mark = title_count == 1 and self.separator == ","
        for line_number, cells in self._split_rows(self._read_data_lines(), self.separator):
            if cells[0].startswith("#"):
                if cells[0].startswith("# ") and not any(cells[1:]):
                    continue  # This is a comment that a spreadsheet has put in quotes.
                self.warnings.setdefault(
                    "hash in data",
                    f'{self.name}, line {line_number} is read as data: a comment starts with "# ".',
                )
            if comma_is_decimal_mark and len(cells) == 2:
                # The reader has split "1,5" in two. A mere trailing comma, as in "1,", is dropped.
                cells = [",".join(cells).rstrip(",")]
            if any(cells[title_count:]):
                raise self.untitled_value_error(line_number)
            yield line_number, cells[:title_count] + [""] * (title_count - len(cells))

    def untitled_value_error(self, line_number: int) -> InputError:
        """Make the error for a value in a column that has no title."""
        return InputError(
            f"{self.name}, line {line_number}: a value stands in no named column. "
            "Check the separators and decimal marks."
        )

    def _find_header(
        self, lines: list[Line], match_title: Callable[[str], str | None]
    ) -> _HeaderCandidate | None:
        """Choose the line and the separator that give the most expected column names."""
        candidates = []
        for separator in SEPARATORS:
            for line_number, cells in self._possible_headers(lines, separator):
                score = _score_header(cells, match_title, separator)
                candidates.append(_HeaderCandidate(score, separator, line_number, cells))
        return max(candidates, key=_HeaderCandidate.rank, default=None)

    def _possible_headers(self, lines: list[Line], separator: str) -> Iterator[Row]:
        """Yield the first rows, including comments, since NumPy writes its header as one."""
        uncommented_count = 0
        for line_number, text in lines:
            if uncommented_count >= HEADER_SEARCH_ROWS:
                return
            if len(text) >= csv.field_size_limit():
                continue  # The CSV reader might refuse so long a line.
            bare_text = _COMMENT_SIGN_BEFORE_TITLE.sub("", text)
            for row in self._split_rows([(line_number, bare_text)], separator):
                if not _COMMENT.match(text):
                    uncommented_count += 1
                yield row

    def _warn_of_data_above_header(self, lines: list[Line]) -> None:
        for line_number, cells in self._split_rows(lines, self.separator):
            if len(cells) >= len(self.titles) and all(map(is_numeral, cells)):
                self.warnings.setdefault(
                    "data above header",
                    f"{self.name}, line {line_number} stands above the header, and is left out.",
                )

    def _is_separated_by_spaces(self, body: list[Line]) -> bool:
        """Tell whether spaces separate the data, even if the header has another separator."""
        texts = [text for _, text in body if text.strip()]
        rows = [cells for _, cells in self._split_rows(body, " ")]
        if not rows or any(self.separator in text for text in texts):
            return False
        title_count = len(self.titles)
        # There may be fewer rows than lines, since a quoted cell can span lines.
        has_quoted_row_names = all(
            len(cells) == title_count + 1 and text.startswith('"')
            for cells, text in zip(rows, texts, strict=False)
        )
        fits_header = title_count > 1 and all(len(cells) == title_count for cells in rows)
        return has_quoted_row_names or fits_header

    def _has_untitled_row_names(self, body: list[Line]) -> bool:
        """Tell whether each row starts with a quoted name that has no title, as R writes them."""
        cell_counts = {len(cells) for _, cells in self._split_rows(body, self.separator)}
        has_blank_first_title = not self.titles[0]  # The row names then have a column already.
        if cell_counts != {len(self.titles) + 1} or has_blank_first_title:
            return False
        return all(_QUOTED_ROW_NAME.match(text) for _, text in body if text.strip())

    def _read_lines(self) -> Iterator[Line]:
        with self._path.open(encoding=self.encoding, errors="replace") as file:
            texts = iter(lambda: file.readline(MAX_LINE_LENGTH), "")
            for line_number, text in enumerate(texts, start=1):
                if len(text) == MAX_LINE_LENGTH:
                    raise InputError(
                        f"{self.name}, line {line_number} is longer than the limit of "
                        f"{MAX_LINE_LENGTH:,} characters."
                    )
                # Drop null characters, byte order marks and DOS's end-of-file character.
                yield line_number, text.replace("\0", "").strip("\ufeff\x1a")

    def _read_data_lines(self) -> Iterator[Line]:
        """Yield the lines below the header, except comments. Warn if a comment may be data."""
        for line_number, text in islice(self._read_lines(), self._header_line_number, None):
            if "#" not in text or not _COMMENT.match(text):
                yield line_number, text
            elif self._comment_looks_like_data(text):
                self.warnings.setdefault(
                    "commented data",
                    f"{self.name}, line {line_number} starts with #, so it is left out.",
                )

    def _comment_looks_like_data(self, text: str) -> bool:
        cells = text.lstrip("# ").split(self.separator)
        if len(self.titles) > 1 and len(cells) > 1:
            # The first cell may be the row's name, as in "# 3,0.5", so the second one decides.
            return is_numeral(cells[1].strip())
        return is_numeral(cells[0].strip())

    def _split_rows(self, lines: Iterable[Line], separator: str) -> Iterator[Row]:
        """Split lines into cells, and skip empty rows. A quoted cell may span several lines."""
        row_line_numbers: list[int] = []  # of the lines that the CSV reader took for this row

        def feed_lines() -> Iterator[str]:
            for line_number, text in lines:
                row_line_numbers.append(line_number)
                if separator == " ":
                    yield text.replace("\t", " ").strip() + "\n"
                else:
                    yield text

        try:
            for row in csv.reader(feed_lines(), delimiter=separator, skipinitialspace=True):
                if len(row_line_numbers) > 1 and _has_rows_inside_quotes(row, separator):
                    # In CSV, a cell that holds one quotation mark is written as four of them.
                    raise csv.Error(
                        "a quote opens here and takes in the rows below. "
                        'Remove it, or write it as """"'
                    )
                # Spreadsheets mark text with a leading apostrophe.
                cells = [cell.strip().removeprefix("'") for cell in row]
                first_line_number = row_line_numbers[0]
                row_line_numbers.clear()
                if any(cells):
                    yield first_line_number, cells
        except csv.Error as error:
            raise InputError(f"{self.name}, line {row_line_numbers[0]}: {error}.") from error


def _score_header(
    cells: list[str], match_title: Callable[[str], str | None], separator: str
) -> int:
    """Count the cells that name an expected column, or return 0 if the line is prose."""
    name_count = sum(match_title(cell) is not None for cell in cells)
    # Any sentence can be split at spaces. So a header that is separated by spaces must have no
    # number in it, and at least half of its words must be expected names.
    if separator == " " and (2 * name_count < len(cells) or any(map(is_numeral, cells))):
        return 0
    return name_count


def _has_rows_inside_quotes(row: list[str], separator: str) -> bool:
    """Tell whether a cell of several lines holds what looks like a row of data.

    That happens when a lone quote, such as a ditto mark, is read as the start of a quoted cell,
    which then swallows the lines below. A swallowed line looks like a row if it has a number, and
    is at most one cell shorter than `row`.
    """
    for cell in row:
        if "\n" not in cell:
            continue
        for line in cell.split("\n"):
            pieces = line.split(separator)
            if len(pieces) >= len(row) - 1 and any(is_numeral(piece.strip()) for piece in pieces):
                return True
    return False
