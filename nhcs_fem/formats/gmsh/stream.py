"""The numbers in one section of an MSH file, whether it is text or binary."""

import warnings
from abc import ABC, abstractmethod

import numpy as np

from nhcs_fem.utils.arrays import Array

# Gmsh's element types by shape, each with its number of nodes. Corners come first in all of them.
_TYPES = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21, 42: 28, 43: 36, 44: 45,
                 45: 55, 46: 66, 52: 18, 53: 21, 54: 24, 55: 27, 56: 30},
    "quad": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20, 47: 49, 48: 64,
             49: 81, 50: 100, 51: 121, 57: 24, 58: 28, 59: 32, 60: 36, 61: 40},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 71: 84, 72: 120, 73: 165,
              74: 220, 75: 286, 79: 34, 80: 40, 81: 46, 82: 52, 83: 58, 137: 16},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 94: 216, 95: 343, 96: 512, 97: 729,
                   98: 1000, 99: 32, 100: 44, 101: 56, 102: 68, 103: 80, 104: 92, 105: 104},
    "wedge": {6: 6, 13: 18, 18: 15, 90: 40, 91: 75, 106: 126, 111: 24, 112: 33, 113: 42},
    "pyramid": {7: 5, 14: 14, 19: 13, 118: 30, 119: 55, 120: 91, 125: 21, 126: 29, 127: 37},
}  # fmt: skip
ELEMENT_TYPES = {
    kind: (shape, nodes) for shape, kinds in _TYPES.items() for kind, nodes in kinds.items()
}

TOO_SHORT = "its header claims more than the file holds"


class Corrupt(Exception):
    """What is wrong with a section. The reader adds the names of the file and the section."""


class Stream(ABC):
    """Reads C's "int", "size_t" and "double" in turn."""

    @abstractmethod
    def records(self, count: int, *fields: tuple[str, int]) -> list[Array]:
        """Read `count` records made of (kind, width) fields. Return a (count, width) array for each field."""

    @abstractmethod
    def rest(self) -> Array:
        """What is left, unread: numbers in a text file, 32-bit words in a binary one."""

    @abstractmethod
    def skip(self, words: int) -> None:
        """Pass over so many items of `rest`."""

    def take(self, kind: str, count: int) -> Array:
        """Read `count` numbers of one kind."""
        return self.records(count, (kind, 1))[0][:, 0]

    def integers(self, kind: str, count: int) -> list[int]:
        """Read a few whole numbers."""
        values: list[int] = self.take(kind, count).tolist()
        return values


def whole(numbers: Array) -> Array:
    """Numbers that must be integers, as int64."""
    if (
        numbers.dtype.kind == "f"
        and not ((np.abs(numbers) < 2**53) & (numbers == np.floor(numbers))).all()
    ):
        raise Corrupt("a tag or count is not a whole number")
    return numbers.astype(np.int64, copy=False)


class TextStream(Stream):
    """A section of an ASCII file, parsed at once."""

    def __init__(self, body: bytes, integers_only: bool) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # older NumPy only warns at text that is not a number
            try:
                self._numbers = np.fromstring(
                    body.strip(), np.int64 if integers_only else np.float64, sep=" "
                )
            except (ValueError, DeprecationWarning) as error:
                hint = " (decimal commas are not allowed)" if b"," in body else ""
                raise Corrupt(f"it holds something that is not a number{hint}") from error

    def records(self, count: int, *fields: tuple[str, int]) -> list[Array]:
        width = sum(width for _, width in fields)
        if not 0 <= count * width <= len(self._numbers):
            raise Corrupt(TOO_SHORT)
        table = self._numbers[: count * width].reshape(count, width)
        self.skip(count * width)
        columns = []
        for kind, width in fields:
            columns.append(table[:, :width] if kind == "double" else whole(table[:, :width]))
            table = table[:, width:]
        return columns

    def rest(self) -> Array:
        return self._numbers

    def skip(self, words: int) -> None:
        self._numbers = self._numbers[words:]


class BinaryStream(Stream):
    """A section of a binary file, from `offset` on."""

    def __init__(self, data: bytes, offset: int, byte_order: str, size_t: int) -> None:
        self._data, self.offset = data, offset
        self.kinds = {
            "int": f"{byte_order}i4",
            "size": f"{byte_order}u{size_t}",
            "double": f"{byte_order}f8",
        }

    def records(self, count: int, *fields: tuple[str, int]) -> list[Array]:
        layout = np.dtype([("", self.kinds[kind], (width,)) for kind, width in fields])
        if not 0 <= count * layout.itemsize <= len(self._data) - self.offset:
            raise Corrupt(TOO_SHORT)
        table = np.frombuffer(self._data, layout, count, self.offset)
        self.offset += table.nbytes
        return [
            table[f"f{i}"].astype(np.float64 if kind == "double" else np.int64)
            for i, (kind, _) in enumerate(fields)
        ]

    def rest(self) -> Array:
        words = (len(self._data) - self.offset) // 4
        return np.frombuffer(self._data, self.kinds["int"], words, self.offset).astype(np.int32)

    def skip(self, words: int) -> None:
        self.offset += 4 * words

    def line_number(self) -> int:
        """Read a count that stands as a line of text, as in version 2."""
        end = self._data.find(b"\n", self.offset, self.offset + 32)
        text = self._data[self.offset : max(end, 0)].strip()
        if not text.isdigit():
            raise Corrupt("it does not start with a count")
        self.offset = end + 1
        return int(text)
