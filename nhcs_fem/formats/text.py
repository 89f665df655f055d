"""The text of a mesh file, with the files that it includes spliced in.

Parsers work on one string of bytes, and refer to places in it by *offsets*. `SourceText` maps an
offset back to a file and a line for messages. A message never quotes the text of a line, since an
include statement could name a private file, which the message would then reveal.
"""

import re
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, SupportsInt

import numpy as np

from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import decode_text, read_bytes, resolve_named_file

# The limit for a mesh file, together with all that it includes.
MAX_FILE_BYTES = 4 * 2**30
# These bound the recursion and the work that a damaged set of included files can cause.
MAX_INCLUDE_DEPTH = 32
MAX_INCLUDES = 10_000


class Include(NamedTuple):
    """A statement that includes a file. `replacement` stays in the text, before that file."""

    file_name: bytes
    replacement: bytes = b""


@dataclass(frozen=True)
class IncludeSyntax:
    """How a format includes other files: `pattern` finds a statement, and `parse` reads it."""

    pattern: re.Pattern[bytes]
    parse: Callable[[re.Match[bytes]], Include]


class SourceText:
    """A file as UTF-8 with plain line ends, with each included file at the place that names it.

    Parameters
    ----------
    path
        The main file.
    include_syntax
        How the format includes other files, if it can.
    binary_marker
        A file that contains these bytes has binary sections, and is taken as it is.

    Attributes
    ----------
    data
        The whole text, as bytes.
    codes : (bytes,)
        The text as an array of uint8, for compiled loops.
    """

    def __init__(
        self, path: Path, include_syntax: IncludeSyntax | None = None, binary_marker: bytes = b""
    ) -> None:
        self._main_path = path
        self._include_syntax = include_syntax
        # A piece is an unbroken stretch of one file. Its origin is that file's name, and the line
        # on which it starts there.
        self._pieces: list[bytes] = []
        self._piece_origins: list[tuple[str, int]] = []
        self._piece_offsets = [0]
        # The offset that was last located, and the number of line ends before it in its piece.
        self._last_offset = 0
        self._last_line_ends = 0

        content = read_bytes(path, MAX_FILE_BYTES)
        if binary_marker and binary_marker in content:
            self._append_piece(content, path, first_line=1)
        else:
            self._append_file([path], content)
        self.data = b"".join(self._pieces)
        self._pieces.clear()
        self.codes = np.frombuffer(self.data, np.uint8)

    def find_lines(self, pattern: re.Pattern[bytes]) -> list[re.Match[bytes]]:
        """Find the matches of a pattern that starts with a line end, in the first line too.

        Such a pattern is searched for much more quickly than one that starts with `^`. The search
        is made with a line end put before the text. So a match's `start()` is the offset of its
        line, and its `end()` is the offset one past the character that follows it.
        """
        return list(pattern.finditer(b"\n" + self.data))

    def split_at_lines(self, pattern: re.Pattern[bytes]) -> list[tuple[re.Match[bytes], int]]:
        """Pair each match of `find_lines` with the offset of the next one, or of the text's end."""
        matches = self.find_lines(pattern)
        bounds = [match.start() for match in matches] + [len(self.data)]
        return list(zip(matches, bounds[1:], strict=True))

    def location(self, offset: SupportsInt) -> str:
        """Return the file and line of a byte, such as "part.inp, line 12"."""
        offset = int(offset)
        piece = min(bisect_right(self._piece_offsets, offset), len(self._piece_origins)) - 1
        file_name, first_line = self._piece_origins[piece]
        piece_offset = self._piece_offsets[piece]
        # Readers mostly ask in order. Counting on from the last answer keeps the total cost linear.
        if piece_offset < self._last_offset <= offset:
            line_ends = self._last_line_ends + self.data.count(b"\n", self._last_offset, offset)
        else:
            line_ends = self.data.count(b"\n", piece_offset, offset)
        self._last_offset = offset
        self._last_line_ends = line_ends
        return f"{file_name}, line {first_line + line_ends}"

    def error(self, offset: SupportsInt, cause: str) -> InputError:
        """Make an error whose message gives the location of a byte, and then the cause."""
        return InputError(f"{self.location(offset)}: {cause}")

    def _append_file(self, include_chain: list[Path], content: bytes) -> None:
        """Append a file, and those that it includes. It is the last of the `include_chain`."""
        path = include_chain[-1]
        data = decode_text(content).encode() + b"\n"
        position = 0
        line = 1
        if self._include_syntax is not None:
            for match in self._include_syntax.pattern.finditer(data):
                include = self._include_syntax.parse(match)
                self._append_piece(
                    data[position : match.start()] + include.replacement + b"\n", path, line
                )
                line += data.count(b"\n", position, match.start())
                file_name = include.file_name.decode(errors="replace")
                included = self._resolve_include(file_name, include_chain, line)
                self._append_file([*include_chain, included], read_bytes(included, MAX_FILE_BYTES))
                position = match.end()
                line += match[0].count(b"\n")
        self._append_piece(data[position:], path, line)

    def _append_piece(self, piece: bytes, path: Path, first_line: int) -> None:
        self._pieces.append(piece)
        self._piece_origins.append((path.name, first_line))
        self._piece_offsets.append(self._piece_offsets[-1] + len(piece))
        # Each include adds two pieces: the included file, and the rest of the one that names it.
        if self._piece_offsets[-1] > MAX_FILE_BYTES or len(self._pieces) > 2 * MAX_INCLUDES:
            raise InputError(
                f"{self._main_path.name} includes more than {MAX_INCLUDES:,} files or "
                f"{MAX_FILE_BYTES // 2**20:,} MiB."
            )

    def _resolve_include(self, name: str, include_chain: list[Path], line: int) -> Path:
        """Find an included file, relative to the file that names it or else to the main file."""
        including_path = include_chain[-1]
        location = f"{including_path.name}, line {line}"
        try:
            candidates = [
                resolve_named_file(name, named_in) for named_in in (including_path, self._main_path)
            ]
            existing = [candidate for candidate in candidates if candidate.is_file()]
        except (InputError, OSError):
            existing = []
        if not existing:
            # Only the main file's text may be quoted.
            quoted_name = f' "{name[:200]}"' if len(include_chain) == 1 else ""
            raise InputError(
                f"{location} includes a file{quoted_name} that does not exist. Check the path."
            )

        path = existing[0]
        if any(path.samefile(open_path) for open_path in include_chain):
            raise InputError(
                f"{location} includes {path.name}, which is already being read: the includes loop."
            )
        if len(include_chain) > MAX_INCLUDE_DEPTH:
            raise InputError(f"{location}: includes are nested more than {MAX_INCLUDE_DEPTH} deep.")
        return path
