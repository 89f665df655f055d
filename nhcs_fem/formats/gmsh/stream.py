"""Reading the numbers of one section of an MSH file in sequence, from text or from binary.

Both forms hold the same numbers in nearly the same order, so one parser serves both. Gmsh's manual
gives each number a C type: "int", "size" (for size_t) or "double". A *word* is the unit in which a
stream is measured: one number of a text file, or four bytes of a binary one.
"""

import warnings
from abc import ABC, abstractmethod

import numpy as np

from nhcs_fem.utils.arrays import Array, IndexArray

TOO_SHORT = "its header claims more than the file holds"

_WORD_BYTES = 4
_MAX_COUNT_LINE_BYTES = 32


class CorruptSectionError(Exception):
    """A section cannot be read. The message is a clause, to which the reader adds the location."""


class NumberStream(ABC):
    """The numbers of a section, which are consumed as they are read."""

    @abstractmethod
    def read_records(self, count: int, *fields: tuple[str, int]) -> list[Array]:
        """Read `count` records, each of which has the given fields.

        A field is a C type and a length, such as ("double", 3). The result has an array of shape
        (count, length) for each field, in float64 for "double" and otherwise in int64.
        """

    @abstractmethod
    def read_count_line(self) -> int:
        """Read a count that is written as a line of text even in a binary file, as in MSH 2."""

    @abstractmethod
    def peek_words(self) -> Array:
        """Return all the remaining words, without consuming them."""

    @abstractmethod
    def skip_words(self, count: int) -> None:
        """Consume some words."""

    def read_array(self, c_type: str, count: int) -> Array:
        """Read `count` numbers of one type."""
        return self.read_records(count, (c_type, 1))[0][:, 0]

    def read_integers(self, c_type: str, count: int) -> list[int]:
        """Read a few integers, as a list."""
        return self.read_array(c_type, count).tolist()

    def read_integer(self, c_type: str) -> int:
        """Read one integer."""
        return self.read_integers(c_type, 1)[0]


def to_integers(numbers: Array) -> IndexArray:
    """Convert numbers to int64, and refuse any that is not exactly an integer."""
    if numbers.dtype.kind == "f":
        is_integer = (np.abs(numbers) < 2**53) & (numbers == np.floor(numbers))
        if not is_integer.all():
            raise CorruptSectionError("a tag or count is not a whole number")
    return numbers.astype(np.int64, copy=False)


class TextStream(NumberStream):
    """A section of an ASCII file. All its numbers are parsed at once."""

    def __init__(self, body: bytes, integers_only: bool) -> None:
        dtype = np.int64 if integers_only else np.float64
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # Older NumPy only warns of text that is not a number.
            try:
                self._numbers = np.fromstring(body.strip(), dtype, sep=" ")
            except (ValueError, DeprecationWarning) as error:
                hint = " (decimal commas are not allowed)" if b"," in body else ""
                raise CorruptSectionError(
                    f"it holds something that is not a number{hint}"
                ) from error

    def read_records(self, count: int, *fields: tuple[str, int]) -> list[Array]:
        """Cut the next numbers into records. See `NumberStream.read_records`."""
        record_length = sum(length for _, length in fields)
        word_count = count * record_length
        if not 0 <= word_count <= len(self._numbers):
            raise CorruptSectionError(TOO_SHORT)
        table = self._numbers[:word_count].reshape(count, record_length)
        self.skip_words(word_count)
        arrays = []
        for c_type, length in fields:
            values = table[:, :length]
            arrays.append(values if c_type == "double" else to_integers(values))
            table = table[:, length:]
        return arrays

    def read_count_line(self) -> int:
        return self.read_integer("size")

    def peek_words(self) -> Array:
        return self._numbers

    def skip_words(self, count: int) -> None:
        self._numbers = self._numbers[count:]


class BinaryStream(NumberStream):
    """A section of a binary file, which starts at `offset` in the file's `data`.

    `byte_order` is "<" or ">", and `size_bytes` is the width of size_t. The attribute `offset`
    advances as numbers are read, and `dtypes` gives NumPy's type for each C type.
    """

    def __init__(self, data: bytes, offset: int, byte_order: str, size_bytes: int) -> None:
        self._data = data
        self.offset = offset
        self.dtypes = {
            "int": f"{byte_order}i4",
            "size": f"{byte_order}u{size_bytes}",
            "double": f"{byte_order}f8",
        }

    def read_records(self, count: int, *fields: tuple[str, int]) -> list[Array]:
        """Decode the next bytes as records. See `NumberStream.read_records`."""
        record = np.dtype([("", self.dtypes[c_type], (length,)) for c_type, length in fields])
        if not 0 <= count * record.itemsize <= len(self._data) - self.offset:
            raise CorruptSectionError(TOO_SHORT)
        table = np.frombuffer(self._data, record, count, self.offset)
        self.offset += table.nbytes
        arrays = []
        for i, (c_type, _) in enumerate(fields):
            dtype = np.float64 if c_type == "double" else np.int64
            arrays.append(table[f"f{i}"].astype(dtype))  # NumPy names the fields f0, f1 and so on.
        return arrays

    def read_count_line(self) -> int:
        """Read the text up to the next line end as a count."""
        line_end = self._data.find(b"\n", self.offset, self.offset + _MAX_COUNT_LINE_BYTES)
        digits = self._data[self.offset : max(line_end, 0)].strip()
        if not digits.isdigit():
            raise CorruptSectionError("it does not start with a count")
        self.offset = line_end + 1
        return int(digits)

    def peek_words(self) -> Array:
        count = (len(self._data) - self.offset) // _WORD_BYTES
        return np.frombuffer(self._data, self.dtypes["int"], count, self.offset).astype(np.int32)

    def skip_words(self, count: int) -> None:
        self.offset += _WORD_BYTES * count
