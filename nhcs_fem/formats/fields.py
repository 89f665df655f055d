"""A stretch of text as rows of fields, split and converted without a Python loop over its lines."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nhcs_fem.formats.text import Text
from nhcs_fem.mesh.simplices import concatenate_ranges
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.compiled import kernel

ABSENT = -1  # in place of a field's index: reads as blank
LONGEST_WORD = 170  # bytes: two of Abaqus's names, joined by a point
NEWLINE, SPACE, STAR, PLUS, COMMA, MINUS, POINT, ZERO = b"\n *+,-.0"


@dataclass(frozen=True)
class Fields:
    """Fields are given by their indices, in arrays of any shape. A blank one reads as zero."""

    text: Text
    spans: Array  # (fields + 1, 2) offsets in the text. The last is blank
    starts: Array  # (rows + 1,) each row's first field
    offsets: Array  # (rows,) where each row stands

    @classmethod
    def split(
        cls,
        text: Text,
        start: int = 0,
        stop: int | None = None,
        commas: bool = False,
        remark: str = "",
    ) -> "Fields":
        """A row for each line that has fields, apart by commas or else by spaces. `remark` ends a line."""
        stop = len(text.data) if stop is None else stop
        arguments = text.codes, start, stop, commas, ord(remark) if remark else NEWLINE
        fields, rows = _split(*arguments, np.empty((0, 2), np.int64), np.empty(0, np.int64))
        spans, starts = np.zeros((fields + 1, 2), np.int64), np.full(rows + 1, fields)
        _split(*arguments, spans, starts)
        return cls(text, spans, starts, spans[starts[:-1], 0])

    def __len__(self) -> int:
        return len(self.offsets)

    @cached_property
    def counts(self) -> Array:
        """The fields in each row."""
        return np.diff(self.starts)

    def table(self, rows: Array | slice, columns: Sequence[int]) -> Array:
        """Some fields of some rows. Shape: (rows, columns)."""
        places = np.asarray(columns, dtype=np.int64)
        return np.where(
            places < self.counts[rows, None], self.starts[:-1][rows, None] + places, ABSENT
        )

    def of(self, rows: Array | slice, skip: int = 0) -> Array:
        """All the fields of some rows but the first `skip` of each."""
        return concatenate_ranges(
            self.starts[:-1][rows] + skip, np.maximum(self.counts[rows] - skip, 0)
        )

    def blank(self, index: Array) -> Array:
        return np.asarray(self.spans[index, 0] == self.spans[index, 1])

    def whole(self, index: Array, base: int = 10) -> tuple[Array, Array]:
        """The fields as integers, and which of them are."""
        values, valid = _integers(
            self.text.codes, self.spans, np.ascontiguousarray(index).ravel(), base
        )
        return values.reshape(index.shape), valid.reshape(index.shape)

    def integers(self, index: Array, base: int = 10) -> Array:
        values, valid = self.whole(index, base)
        if not valid.all():
            raise self.text.error(
                self.spans[index[~valid][0], 0], "a field that must be a whole number is not one."
            )
        return values

    def reals(self, index: Array) -> Array:
        """Fortran's 1.5D3 and Nastran's 1.5+3 are understood."""
        flat = np.ascontiguousarray(index).ravel()
        plain, wrong = _plain_reals(self.text.codes, self.spans, flat)
        if wrong >= 0:
            raise self.text.error(
                self.spans[flat[wrong], 0], "a field that must be a number is not one."
            )
        return np.fromstring(plain.tobytes(), sep=" ").reshape(index.shape)

    def words(self, index: Array) -> Array:
        """The fields as an array of bytes."""
        first, last = np.moveaxis(self.spans[index], -1, 0)
        width = int(np.clip((last - first).max(initial=1), 1, LONGEST_WORD))
        letters = np.zeros((*index.shape, width), np.uint8)
        for i in range(width):
            letters[..., i] = self.text.codes.take(first + i, mode="clip") * (first + i < last)
        return letters.view(f"S{width}")[..., 0]

    def refuse(
        self, wrong: Array | np.bool_, cause: str, rows: Array | slice = slice(None)
    ) -> None:
        """Raise about the first of some rows that is `wrong`, if any is."""
        if wrong.any():
            raise self.text.error(self.offsets[rows][wrong.argmax()], cause)


class Numbering:
    """From the numbers that a file gives its nodes or elements to their rows."""

    def __init__(self, text: Text, what: str, numbers: Array, offsets: Array) -> None:
        self._text, self._what = text, what
        self._order = np.argsort(numbers, kind="stable")
        self._sorted = numbers[self._order]
        if len(again := self._order[1:][np.diff(self._sorted) == 0]):
            raise text.error(offsets[again.min()], f"the number of this {what} is already in use.")

    def find(self, numbers: Array) -> Array:
        """The row of each; −1 if it has none."""
        if not len(self._sorted):
            return np.full(numbers.shape, -1)
        if self._sorted[-1] - self._sorted[0] == len(self._sorted) - 1:
            places = np.clip(numbers - self._sorted[0], 0, len(self._sorted) - 1)
        else:
            places = np.minimum(np.searchsorted(self._sorted, numbers), len(self._sorted) - 1)
        return np.where(self._sorted[places] == numbers, self._order[places], -1)

    def rows(self, numbers: Array, offsets: Array) -> Array:
        """The rows of numbers (n, k), which must all exist. `offsets` (n,) says where they stand."""
        rows = self.find(numbers)
        if (rows < 0).any():
            line = (rows < 0).any(axis=1).argmax()
            raise self._text.error(
                offsets[line], f"it refers to a {self._what} that is not defined."
            )
        return rows

    def between(self, first: int, last: int, step: int = 1) -> Array:
        """The rows of those in a range that exist."""
        inside = slice(
            np.searchsorted(self._sorted, first), np.searchsorted(self._sorted, last, "right")
        )
        return np.asarray(self._order[inside][(self._sorted[inside] - first) % step == 0])


@kernel
def trimmed(codes: Array, first: int, last: int) -> tuple[int, int]:
    """In a kernel: a span less the white space at its ends."""
    while first < last and codes[first] <= SPACE:
        first += 1
    while first < last and codes[last - 1] <= SPACE:
        last -= 1
    return first, last


@kernel
def line_at(codes: Array, at: int, stop: int, remark: int) -> tuple[int, int]:
    """In a kernel: where the line's content ends, and where the next line starts."""
    end = at
    while end < stop and codes[end] != NEWLINE and codes[end] != remark:
        end += 1
    after = end
    while after < stop and codes[after] != NEWLINE:
        after += 1
    return end, after + 1


@kernel
def _split(
    codes: Array, at: int, stop: int, commas: bool, remark: int, spans: Array, starts: Array
) -> tuple[int, int]:
    """Count the fields and rows, and note them if there is room."""
    fields = rows = 0
    while at < stop:
        end, after = line_at(codes, at, stop, remark)
        at, end = trimmed(codes, at, end)
        if at < end:
            if len(starts):
                starts[rows] = fields
            rows += 1
        while at < end:
            last = at
            while last < end and (codes[last] != COMMA if commas else codes[last] > SPACE):
                last += 1
            if len(starts):
                spans[fields, 0], spans[fields, 1] = trimmed(codes, at, last)
            fields += 1
            at = trimmed(codes, last + 1, end)[0]
        at = after
    return fields, rows


@kernel
def _integers(codes: Array, spans: Array, index: Array, base: int) -> tuple[Array, Array]:
    values, valid = np.zeros(len(index), np.int64), np.ones(len(index), np.bool_)
    for i in range(len(index)):
        first, last = spans[index[i], 0], spans[index[i], 1]
        signed = last - first > 1 and (codes[first] == MINUS or codes[first] == PLUS)
        value = 0
        for at in range(first + signed, last):
            digit = int(codes[at] - ZERO)
            if digit > 9:
                digit = int((codes[at] | 32) - 87) if codes[at] > 64 else base
            if not 0 <= digit < base or value >= 2**40 // base:
                valid[i] = False
                break
            value = value * base + digit
        values[i] = -value if signed and codes[first] == MINUS else value
    return values, valid


@kernel
def _plain_reals(codes: Array, spans: Array, index: Array) -> tuple[Array, int]:
    """The fields as NumPy reads numbers, apart by spaces; and the first that is no number, or −1."""
    room = 0
    for i in index:
        room += spans[i, 1] - spans[i, 0] + 2
    out, used = np.empty(room, np.uint8), 0
    for i in range(len(index)):
        first, last = spans[index[i], 0], spans[index[i], 1]
        digits, point, exponent, may_sign = 0, False, False, True
        for at in range(first, last):
            code = codes[at]
            sign = code in (PLUS, MINUS)
            if ZERO <= code <= ZERO + 9:
                digits += 1
            elif code == POINT and not (point or exponent):
                point = True
            elif digits > 0 and not exponent and (sign or (code | 32) in (100, 101)):  # d or e
                out[used], used, exponent, digits, may_sign = 101, used + 1, True, 0, True
                if not sign:
                    continue
            elif not (sign and may_sign):
                return out[:0], i
            out[used], used, may_sign = code, used + 1, False
        if first == last:
            out[used], used = ZERO, used + 1
        elif digits == 0:
            return out[:0], i
        out[used], used = SPACE, used + 1
    return out[:used], -1
