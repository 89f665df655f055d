"""Text as rows of fields, which are split and converted without a Python loop over the lines.

A *field* is one word or number of the text, and a *row* is a line that has any fields. Fields are
numbered through all the rows. A reader first selects fields, as an array of those indices, and
then converts them. For example, the coordinates on lines of the form "number x y z" are

    fields = split_fields(text)
    points = fields.reals(fields.select(ALL_ROWS, columns=[1, 2, 3]))

A field that is blank, or that its row lacks, reads as zero. An *offset* counts bytes from the start
of the text.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nhcs_fem.formats.scanning import NEWLINE, normalise_reals, parse_integers, scan_fields
from nhcs_fem.formats.text import SourceText
from nhcs_fem.mesh.simplices import concatenate_ranges
from nhcs_fem.utils.arrays import Array, BoolArray, FloatArray, IndexArray
from nhcs_fem.utils.errors import InputError

RowSelection = IndexArray | slice

ALL_ROWS = slice(None)
# The index of a field that a row lacks. It selects the last span, which is blank.
MISSING_FIELD = -1
# Words are cut to this length, which is enough for two of Abaqus's names joined by a dot.
MAX_WORD_BYTES = 170


@dataclass(frozen=True)
class TextFields:
    """The fields of a stretch of text.

    The methods that take `indices` accept field indices in an array of any shape, and return an
    array of that shape.

    Attributes
    ----------
    text
        The whole text.
    spans : (fields + 1, 2)
        The offsets in the text at which each field starts and stops. The last span is blank.
    row_starts : (rows + 1,)
        The index of each row's first field, and at the end the number of fields.
    row_offsets : (rows,)
        The offset in the text of each row.
    """

    text: SourceText
    spans: IndexArray
    row_starts: IndexArray
    row_offsets: IndexArray

    def __len__(self) -> int:
        return len(self.row_offsets)

    @cached_property
    def row_lengths(self) -> IndexArray:
        """The number of fields in each row."""
        return np.diff(self.row_starts)

    @property
    def first_fields(self) -> IndexArray:
        """The index of each row's first field."""
        return self.row_starts[:-1]

    @property
    def field_count(self) -> int:
        """The number of fields in all the rows."""
        return int(self.row_starts[-1])

    def select(self, rows: RowSelection, columns: Sequence[int]) -> IndexArray:
        """Return the indices (rows, columns) of some fields of some rows."""
        column_array = np.asarray(columns, dtype=np.int64)
        is_present = column_array < self.row_lengths[rows, None]
        return np.where(is_present, self.first_fields[rows, None] + column_array, MISSING_FIELD)

    def select_in_row(self, row: int, columns: Sequence[int]) -> IndexArray:
        """Return the indices (columns,) of some fields of one row."""
        return self.select(np.array([row]), columns)[0]

    def select_all(self, rows: RowSelection = ALL_ROWS, skip: int = 0) -> IndexArray:
        """Return, as one vector, the indices of all but the first `skip` fields of some rows."""
        counts = np.maximum(self.row_lengths[rows] - skip, 0)
        return concatenate_ranges(self.first_fields[rows] + skip, counts)

    def offsets(self, indices: IndexArray) -> IndexArray:
        """Return the offset in the text of each field."""
        return self.spans[indices, 0]

    def is_blank(self, indices: IndexArray) -> BoolArray:
        """Tell which fields are blank or missing."""
        return np.asarray(self.spans[indices, 0] == self.spans[indices, 1])

    def try_integers(self, indices: IndexArray, base: int = 10) -> tuple[IndexArray, BoolArray]:
        """Parse fields as integers, and tell which of them are valid ones."""
        flat_indices = np.ascontiguousarray(indices).ravel()
        values, is_valid = parse_integers(self.text.codes, self.spans, flat_indices, base)
        return values.reshape(indices.shape), is_valid.reshape(indices.shape)

    def integers(self, indices: IndexArray, base: int = 10) -> IndexArray:
        """Parse fields as integers, and refuse the first that is not one."""
        values, is_valid = self.try_integers(indices, base)
        if not is_valid.all():
            raise self.field_error(
                indices[~is_valid][0], "a field that must be a whole number is not one."
            )
        return values

    def integer_column(self, rows: RowSelection, column: int) -> IndexArray:
        """Parse one field of each of some rows as an integer."""
        return self.integers(self.select(rows, [column])[:, 0])

    def row_integers(self, row: int, columns: Sequence[int]) -> list[int]:
        """Parse some fields of one row as integers."""
        return self.integers(self.select_in_row(row, columns)).tolist()

    def reals(self, indices: IndexArray) -> FloatArray:
        """Parse fields as real numbers, which may be written as 1.5D3 or, for Nastran, as 1.5+3."""
        flat_indices = np.ascontiguousarray(indices).ravel()
        plain_text, first_invalid = normalise_reals(self.text.codes, self.spans, flat_indices)
        if first_invalid >= 0:
            raise self.field_error(
                flat_indices[first_invalid], "a field that must be a number is not one."
            )
        return np.fromstring(plain_text.tobytes(), sep=" ").reshape(indices.shape)

    def words(self, indices: IndexArray) -> Array:
        """Return the text of fields, as an array of byte strings."""
        starts, stops = np.moveaxis(self.spans[indices], -1, 0)
        longest = int(np.clip((stops - starts).max(initial=1), 1, MAX_WORD_BYTES))
        letters = np.zeros((*indices.shape, longest), np.uint8)
        for i in range(longest):
            codes = self.text.codes.take(starts + i, mode="clip")
            letters[..., i] = np.where(starts + i < stops, codes, 0)
        return letters.view(f"S{longest}")[..., 0]

    def row_location(self, row: int) -> str:
        """Return the file and line of a row, for a message."""
        return self.text.location(self.row_offsets[row])

    def row_error(self, row: int, cause: str) -> InputError:
        """Make an error that gives the file and line of a row."""
        return self.text.error(self.row_offsets[row], cause)

    def field_error(self, index: int, cause: str) -> InputError:
        """Make an error that gives the file and line of a field."""
        return self.text.error(self.spans[index, 0], cause)

    def refuse_rows(
        self, is_wrong: BoolArray | np.bool_, cause: str, rows: RowSelection = ALL_ROWS
    ) -> None:
        """Raise an error at the first of the `rows` for which `is_wrong` holds, if there is one."""
        if is_wrong.any():
            raise self.text.error(self.row_offsets[rows][is_wrong.argmax()], cause)


def split_fields(
    text: SourceText,
    start: int = 0,
    stop: int | None = None,
    by_commas: bool = False,
    comment_sign: str = "",
) -> TextFields:
    """Split the text between two offsets into rows and fields.

    Fields are separated by commas if `by_commas` is set, and otherwise by white space. The
    `comment_sign` and the rest of its line are ignored, and so are empty lines.
    """
    if stop is None:
        stop = len(text.data)
    comment_code = ord(comment_sign) if comment_sign else NEWLINE
    arguments = (text.codes, start, stop, by_commas, comment_code)
    no_spans = np.empty((0, 2), np.int64)
    no_rows = np.empty(0, np.int64)
    field_count, row_count = scan_fields(*arguments, no_spans, no_rows)

    spans = np.zeros((field_count + 1, 2), np.int64)
    row_starts = np.full(row_count + 1, field_count)
    scan_fields(*arguments, spans, row_starts)
    return TextFields(text, spans, row_starts, row_offsets=spans[row_starts[:-1], 0])
