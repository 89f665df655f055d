"""The map from the numbers that a file gives its nodes or elements to their indices.

A file's numbers can start anywhere, have gaps and come in any order. An index counts from zero, in
the order in which the nodes or elements were read.
"""

import numpy as np

from nhcs_fem.formats.text import SourceText
from nhcs_fem.utils.arrays import IndexArray


class Numbering:
    """Finds nodes or elements by their numbers. A number that is used twice is refused.

    Parameters
    ----------
    text
        The file, for messages.
    noun
        What is numbered, such as "node", for messages.
    numbers, offsets : (count,)
        The number of each, and the offset in the text at which it is defined.
    """

    def __init__(
        self, text: SourceText, noun: str, numbers: IndexArray, offsets: IndexArray
    ) -> None:
        self._text = text
        self._noun = noun
        self._order = np.argsort(numbers, kind="stable")
        self._sorted_numbers = numbers[self._order]
        repeats = self._order[1:][np.diff(self._sorted_numbers) == 0]
        if len(repeats):
            raise text.error(
                offsets[repeats.min()], f"the number of this {noun} is already in use."
            )

    def find(self, numbers: IndexArray) -> IndexArray:
        """Return the index for each number, or −1 if the number is not defined."""
        defined = self._sorted_numbers
        if not len(defined):
            return np.full(numbers.shape, -1)
        last = len(defined) - 1
        if defined[-1] - defined[0] == last:  # The numbers have no gaps, so no search is needed.
            ranks = np.clip(numbers - defined[0], 0, last)
        else:
            ranks = np.minimum(np.searchsorted(defined, numbers), last)
        return np.where(defined[ranks] == numbers, self._order[ranks], -1)

    def find_defined(self, numbers: IndexArray) -> IndexArray:
        """Return the indices for those of the numbers that are defined."""
        indices = self.find(numbers)
        return indices[indices >= 0]

    def require(self, numbers: IndexArray, offsets: IndexArray) -> IndexArray:
        """Return the indices for a table of numbers (rows, columns), which must all be defined.

        `offsets` (rows,) give the place of each row in the text, for the message.
        """
        indices = self.find(numbers)
        if (indices < 0).any():
            row = (indices < 0).any(axis=1).argmax()
            raise self._text.error(
                offsets[row], f"it refers to a {self._noun} that is not defined."
            )
        return indices

    def find_range(self, first: int, last: int, step: int = 1) -> IndexArray:
        """Return the indices for the defined numbers from `first` up to and including `last`."""
        in_range = slice(
            np.searchsorted(self._sorted_numbers, first),
            np.searchsorted(self._sorted_numbers, last, "right"),
        )
        is_on_step = (self._sorted_numbers[in_range] - first) % step == 0
        return np.asarray(self._order[in_range][is_on_step])
