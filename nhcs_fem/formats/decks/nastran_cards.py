"""Nastran's bulk data as rows of fields: small, large or free, with their continuation lines joined."""

import re
from pathlib import Path

import numpy as np

from nhcs_fem.formats.fields import COMMA, MINUS, PLUS, STAR, ZERO, Fields, line_at, trimmed
from nhcs_fem.formats.text import Includes, Text
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.compiled import kernel

_TAB, _DOLLAR, _EQUALS = b"\t$="
_INCLUDES = Includes(
    re.compile(
        rb"""^[ \t]*include(?:[ \t]*'([^']{0,2000})'|[ \t]*"([^"]{0,2000})"|[ \t]+(\S+))[^\n]*""",
        re.I | re.M,
    ),
    lambda found: (
        b"",
        re.sub(rb"\s*\n\s*", b"", found[1] or found[2] or found[3] or b""),
    ),  # a name may be wrapped
)
_BEGIN = re.compile(rb"\n[ \t]*begin[ \t]+([^\n$]*)", re.IGNORECASE)
_END = re.compile(rb"\n[ \t]*enddata", re.IGNORECASE)
_FAULTS = (
    "this line continues no card, or not the one before it. Write each continuation straight after its card.",
    "cards that repeat others with = or * are not supported. Write each one out.",
)


def read_cards(path: Path) -> tuple[Fields, list[str]]:
    """A row for each card, whose field 0 is its name; and warnings."""
    text = Text(path, _INCLUDES)
    data, start, warnings = b"\n" + text.data, 0, []  # so each offset is that of a line's start
    stop = end.start() if (end := _END.search(data)) else len(text.data)
    for begin in _BEGIN.finditer(data, 0, stop):
        if start or begin[1].strip().upper() != b"BULK":
            raise text.error(
                begin.start(),
                "superelements, modules and further BEGIN sections are not supported.",
            )
        start = begin.end()
    if start and not end:
        warnings.append(f"{path.name} has no ENDDATA, so it may be cut off.")
    fields, cards, fault, at = _split(
        text.codes, start, stop, np.empty((0, 2), np.int64), np.empty(0, np.int64)
    )
    if fault >= 0:
        raise text.error(at, _FAULTS[fault])
    spans, starts = np.zeros((fields + 1, 2), np.int64), np.full(cards + 1, fields)
    _split(text.codes, start, stop, spans, starts)
    return Fields(text, spans, starts, spans[starts[:-1], 0]), warnings


@kernel
def _next_field(codes: Array, at: int, end: int, width: int, free: bool) -> tuple[int, int, int]:
    """A field's span, and where the next starts. A comma or, in fixed fields, a tab ends one."""
    last, stop = at, end if free else min(at + width, end)
    while last < stop and codes[last] != (COMMA if free else _TAB):
        last += 1
    first, trimmed_last = trimmed(codes, min(at, end), min(last, end))
    return first, trimmed_last, last + (free or last < stop)


@kernel
def _same_mark(codes: Array, a: tuple[int, int], b: tuple[int, int]) -> bool:
    """Whether two continuation marks can belong together. Their first characters do not count."""
    if a[1] - a[0] <= 1 or b[1] - b[0] <= 1:
        return True
    return a[1] - a[0] == b[1] - b[0] and bool(
        ((codes[a[0] + 1 : a[1]] | 32) == (codes[b[0] + 1 : b[1]] | 32)).all()
    )


@kernel
def _split(
    codes: Array, at: int, stop: int, spans: Array, starts: Array
) -> tuple[int, int, int, int]:
    """Count the fields and cards, and note them if there is room. Then the kind of any fault, or −1, and its place."""
    fields, cards, mark = 0, 0, (0, 0)
    while at < stop:
        line = at
        end, after = line_at(codes, at, stop, _DOLLAR)
        first, end = trimmed(codes, at, end)
        if first < end:
            free = False
            for i in range(first, min(end, first + 10)):
                free |= codes[i] == COMMA
            first, last, at = _next_field(codes, at, end, 8, free)
            if first == last or codes[first] == PLUS or codes[first] == STAR:
                if cards == 0 or not _same_mark(codes, mark, (first, last)):
                    return 0, 0, 0, line
                large = first < last and codes[first] == STAR
            else:
                if codes[first] == _EQUALS:
                    return 0, 0, 1, line
                large = codes[last - 1] == STAR
                if len(starts):
                    starts[cards], spans[fields, 0], spans[fields, 1] = (
                        fields,
                        first,
                        trimmed(codes, first, last - large)[1],
                    )
                fields, cards = fields + 1, cards + 1
            while True:
                for _ in range(4 if large else 8):
                    first, last, at = _next_field(codes, at, end, 16 if large else 8, free)
                    if len(starts):
                        spans[fields, 0], spans[fields, 1] = first, last
                    fields += 1
                first, last, beyond = _next_field(codes, at, end, 8, free)
                mark = first, last
                # A free line may simply go on, where others have their mark.
                if (
                    not free
                    or at >= end
                    or (beyond >= end and not (first < last and MINUS <= codes[first] <= ZERO + 9))
                ):
                    break
        at = after
    return fields, cards, -1, 0
