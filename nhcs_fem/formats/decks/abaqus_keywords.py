"""An Abaqus deck as a list of keywords, each with its options and its data lines."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from nhcs_fem.formats.fields import Fields
from nhcs_fem.formats.text import Includes, Text
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError

# A keyword's line goes on in the next if it ends with a comma and that one starts with an option.
_KEYWORD = re.compile(
    rb"\n[ \t]*\*(?!\*)([^\n]*(?:(?<=,)[ \t]*\n[ \t]*(?=[a-z][\w ]{0,40}=|generate\b|internal\b|unsorted\b)[^\n]*)*)",
    re.IGNORECASE,
)
_OPTION = re.compile(r'(?:"[^"]*"|[^,"])+')
_INPUT = re.compile(
    rb"^[ \t]*\*[ \t]*(include|node|element)[ \t]*,(?:[^\n]{0,500}?,)?"
    rb'\s{0,99}input[ \t]*=[ \t]*("[^"\n]*"|[^,\n]*)[^\n]*',
    re.IGNORECASE | re.MULTILINE,
)
_INCLUDES = Includes(
    _INPUT,
    lambda found: (b"" if found[1].lower() == b"include" else found[0], found[2].strip(b'" \t')),
)


@dataclass(frozen=True)
class Keyword:
    """`name` and the options' keys are in capitals, without spaces."""

    text: Text
    name: str
    options: dict[str, str]
    offset: int
    data: tuple[int, int]

    @cached_property
    def fields(self) -> Fields:
        return Fields.split(self.text, *self.data, commas=True, remark="*")

    @property
    def where(self) -> str:
        return self.text.where(self.offset)

    def error(self, cause: str) -> InputError:
        return self.text.error(self.offset, cause)

    def required(self, option: str) -> str:
        if not self.options.get(option):
            raise self.error(f"*{self.name} needs {option}=.")
        return self.options[option]

    def numbers(self, columns: int) -> Array:
        """The data lines, each filled up with zeros. Shape: (lines, columns)."""
        values = self.fields.reals(self.fields.table(slice(None), range(columns)))
        self.fields.refuse(~np.isfinite(values).all(axis=1), "a number is too large.")
        return values


def read_keywords(path: Path) -> list[Keyword]:
    """Every keyword, those of included files among them."""
    text = Text(path, _INCLUDES)
    found = list(_KEYWORD.finditer(b"\n" + text.data))  # so each offset is one too large
    if not found:
        raise InputError(f"{path.name} is not an Abaqus deck: no line starts with a *KEYWORD.")
    keywords = []
    for match, stop in zip(
        found, [other.start() for other in found[1:]] + [len(text.data)], strict=True
    ):
        name, *options = (
            part.partition("=")
            for part in _OPTION.findall(match[1].decode(errors="replace")) or [""]
        )
        given = {_squeezed(key): value.strip().strip('"') for key, _, value in options}
        keywords.append(
            Keyword(text, _squeezed(name[0]), given, match.start(), (match.end(), stop))
        )
    return keywords


def _squeezed(word: str) -> str:
    return "".join(word.split()).upper()
