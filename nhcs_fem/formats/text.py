"""A text file with the files that it includes, and the line that each of its bytes stands on.

Messages give a line's file and number, and never its text: an include may name any file at all.
"""

import re
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import decode_text, read_bytes, resolve_named_file

MAX_FILE_BYTES = 4 * 2**30  # with all that it includes
MAX_DEPTH = 32
MAX_INCLUDES = 10_000


@dataclass(frozen=True)
class Includes:
    """How a format names another file. `split` gives the text that stays in the match's place, and the name."""

    pattern: re.Pattern[bytes]
    split: Callable[[re.Match[bytes]], tuple[bytes, bytes]]


class Text:
    """UTF-8 with plain line ends, each included file where it is named. One with the `binary_mark` stays as it is."""

    def __init__(
        self, path: Path, includes: Includes | None = None, binary_mark: bytes = b""
    ) -> None:
        self.name, self._main, self._includes = path.name, path, includes
        self._pieces: list[bytes] = []
        self._starts, self._origins = (
            [0],
            list[tuple[str, int]](),
        )  # each piece's offset; its file and first line
        data = read_bytes(path, MAX_FILE_BYTES)
        if binary_mark and binary_mark in data:
            self._append(data, path, 1)
        else:
            self._splice([path], data)
        self.data = b"".join(self._pieces)
        self._pieces.clear()
        self.codes = np.frombuffer(self.data, np.uint8)
        self._counted = 0, 0  # an offset, and the line ends before it

    def _splice(self, chain: list[Path], raw: bytes) -> None:
        path = chain[-1]
        data, at, line = decode_text(raw).encode() + b"\n", 0, 1
        for match in self._includes.pattern.finditer(data) if self._includes else ():
            assert self._includes
            kept, name = self._includes.split(match)
            self._append(data[at : match.start()] + kept + b"\n", path, line)
            line += data.count(b"\n", at, match.start())
            included = self._included(name.decode(errors="replace"), chain, line)
            self._splice([*chain, included], read_bytes(included, MAX_FILE_BYTES))
            at, line = match.end(), line + match[0].count(b"\n")
        self._append(data[at:], path, line)

    def _append(self, piece: bytes, path: Path, line: int) -> None:
        self._pieces.append(piece)
        self._origins.append((path.name, line))
        self._starts.append(self._starts[-1] + len(piece))
        if self._starts[-1] > MAX_FILE_BYTES or len(self._pieces) > 2 * MAX_INCLUDES:
            raise InputError(
                f"{self.name} includes more than {MAX_INCLUDES:,} files or {MAX_FILE_BYTES // 2**20:,} MiB."
            )

    def _included(self, name: str, chain: list[Path], line: int) -> Path:
        where, shown = (
            f"{chain[-1].name}, line {line}",
            f' "{name[:200]}"' if len(chain) == 1 else "",
        )
        try:
            found = [
                path
                for anchor in (chain[-1], self._main)
                if (path := resolve_named_file(name, anchor)).is_file()
            ]
        except (InputError, OSError):
            found = []
        if not found:
            raise InputError(f"{where} includes a file{shown} that does not exist. Check the path.")
        if any(found[0].samefile(other) for other in chain):
            raise InputError(
                f"{where} includes {found[0].name}, which is already being read: the includes loop."
            )
        if len(chain) > MAX_DEPTH:
            raise InputError(f"{where}: includes are nested more than {MAX_DEPTH} deep.")
        return found[0]

    def where(self, offset: int) -> str:
        """The file and line of a byte."""
        piece = min(bisect_right(self._starts, offset), len(self._origins)) - 1
        (name, line), start = self._origins[piece], self._starts[piece]
        at, ends = self._counted if start <= self._counted[0] <= offset else (start, 0)
        # Readers ask in order, so counting on from the last answer keeps many questions linear.
        ends = (ends if at > start else 0) + self.data.count(b"\n", at, offset)
        self._counted = int(offset), ends
        return f"{name}, line {line + ends}"

    def error(self, offset: int, cause: str) -> InputError:
        """What to raise about a line."""
        return InputError(f"{self.where(int(offset))}: {cause}")
