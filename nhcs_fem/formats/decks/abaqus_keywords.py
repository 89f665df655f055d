"""Splitting an Abaqus deck into its keywords, each with its options and its data lines.

A keyword line has the form `*NAME, OPTION=value, FLAG`. The lines below it, up to the next keyword,
are its data, with commas between the fields. A line that starts with `**` is a comment.
"""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from nhcs_fem.formats.fields import ALL_ROWS, TextFields, split_fields
from nhcs_fem.formats.text import Include, IncludeSyntax, SourceText
from nhcs_fem.utils.arrays import FloatArray
from nhcs_fem.utils.errors import InputError

# A keyword line continues on the next if it ends with a comma, and the next starts with an option.
_KEYWORD_LINE = re.compile(
    rb"\n[ \t]*\*(?!\*)([^\n]*"
    rb"(?:(?<=,)[ \t]*\n[ \t]*(?=[a-z][\w ]{0,40}=|generate\b|internal\b|unsorted\b)[^\n]*)*)",
    re.IGNORECASE,
)
# The text between two commas, where a comma in quotes does not count.
_ITEM = re.compile(r'(?:"[^"]*"|[^,"])+')
# A keyword whose option INPUT= names another file.
_KEYWORD_WITH_INPUT = re.compile(
    rb"^[ \t]*\*[ \t]*(?P<keyword>include|node|element)[ \t]*,(?:[^\n]{0,500}?,)?"
    rb'\s{0,99}input[ \t]*=[ \t]*(?P<file>"[^"\n]*"|[^,\n]*)[^\n]*',
    re.IGNORECASE | re.MULTILINE,
)


@dataclass(frozen=True)
class Keyword:
    """One keyword of a deck.

    Attributes
    ----------
    text
        The whole deck.
    name, options
        The name and the options' keys are in capitals and have no spaces, such as "ENDPART". An
        option that is only a flag has the value "".
    offset, data_span
        Where the keyword line starts in the text, and where its data lines start and stop.
    """

    text: SourceText
    name: str
    options: dict[str, str]
    offset: int
    data_span: tuple[int, int]

    @cached_property
    def fields(self) -> TextFields:
        """The data lines, split at their commas."""
        return split_fields(self.text, *self.data_span, by_commas=True, comment_sign="*")

    @property
    def location(self) -> str:
        """The keyword's file and line, for a message."""
        return self.text.location(self.offset)

    def error(self, cause: str) -> InputError:
        """Make an error that gives the keyword's file and line."""
        return self.text.error(self.offset, cause)

    def require_option(self, option: str) -> str:
        """Return the value of an option that the keyword must have."""
        if not self.options.get(option):
            raise self.error(f"*{self.name} needs {option}=.")
        return self.options[option]

    def read_reals(self, column_count: int) -> FloatArray:
        """Return the data as finite numbers (lines, column_count). Short lines get zeros."""
        values = self.fields.reals(self.fields.select(ALL_ROWS, range(column_count)))
        self.fields.refuse_rows(~np.isfinite(values).all(axis=1), "a number is too large.")
        return values


def read_keywords(path: Path) -> list[Keyword]:
    """Read all the keywords of a deck, including those in the files that it includes."""
    text = SourceText(path, IncludeSyntax(_KEYWORD_WITH_INPUT, _parse_include))
    keywords = []
    for match, data_stop in text.split_at_lines(_KEYWORD_LINE):
        name, options = _parse_keyword_line(match[1].decode(errors="replace"))
        keywords.append(
            Keyword(text, name, options, offset=match.start(), data_span=(match.end(), data_stop))
        )
    if not keywords:
        raise InputError(f"{path.name} is not an Abaqus deck: no line starts with a *KEYWORD.")
    return keywords


def _parse_include(match: re.Match[bytes]) -> Include:
    """*INCLUDE is replaced by the file. *NODE and *ELEMENT stay, since the file is their data."""
    file_name = match["file"].strip(b'" \t')
    if match["keyword"].lower() == b"include":
        return Include(file_name)
    return Include(file_name, replacement=match[0])


def _parse_keyword_line(line: str) -> tuple[str, dict[str, str]]:
    """Return the name and the options of a keyword line, which is given without its star."""
    first_item, *option_items = _ITEM.findall(line) or [""]
    options = {}
    for item in option_items:
        key, _, value = item.partition("=")
        options[_normalise(key)] = value.strip().strip('"')
    return _normalise(first_item.partition("=")[0]), options


def _normalise(word: str) -> str:
    return "".join(word.split()).upper()
