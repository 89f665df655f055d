"""Splitting Nastran's bulk data into cards, and each card into its fields.

A *card* is one record, such as a node or an element. Each of its lines has a field for the card's
name, then the data, and last an optional continuation mark. A line has one of three forms:

- Small fields: the name, eight data fields and the mark each take 8 columns. A tab ends a field.
- Large fields: the name ends in `*`, and there are four data fields of 16 columns.
- Free fields: commas separate the fields.

A line whose first field is blank, or starts with `+` or `*`, continues the card above it. A comment
starts with `$`. In a whole deck, the bulk data stand between `BEGIN BULK` and `ENDDATA`.
"""

import re
from pathlib import Path

import numpy as np

from nhcs_fem.formats.fields import TextFields
from nhcs_fem.formats.scanning import (
    COMMA,
    LOWER_CASE_BIT,
    MINUS,
    NINE,
    PLUS,
    find_line_end,
    trim_span,
)
from nhcs_fem.formats.text import Include, IncludeSyntax, SourceText
from nhcs_fem.utils.arrays import Array, IndexArray
from nhcs_fem.utils.compiled import kernel

_TAB = ord("\t")
_DOLLAR = ord("$")
_STAR = ord("*")
_EQUALS = ord("=")

_SMALL_FIELD_WIDTH = 8
_LARGE_FIELD_WIDTH = 16
_DATA_WIDTH = 64  # the columns of all a line's data fields
# A line has free fields if there is a comma within this many characters of its start.
_FREE_FORM_PREFIX = 10

# What `_scan_cards` can find wrong.
_NO_FAULT = -1
_STRAY_CONTINUATION = 0
_REPLICATION = 1
_FAULT_MESSAGES = {
    _STRAY_CONTINUATION: (
        "this line continues no card, or not the one before it. "
        "Write each continuation straight after its card."
    ),
    _REPLICATION: "cards that repeat others with = or * are not supported. Write each one out.",
}

_INCLUDE_LINE = re.compile(
    rb"""^[ \t]*include(?:[ \t]*'([^']{0,2000})'|[ \t]*"([^"]{0,2000})"|[ \t]+(\S+))[^\n]*""",
    re.IGNORECASE | re.MULTILINE,
)
_BEGIN_LINE = re.compile(rb"\n[ \t]*begin[ \t]+([^\n$]*)", re.IGNORECASE)
_ENDDATA_LINE = re.compile(rb"\n[ \t]*enddata", re.IGNORECASE)


def read_cards(path: Path) -> tuple[TextFields, list[str]]:
    """Read the bulk data of a file, and return the cards and any warnings.

    Each card is one row. Its field 0 is its name, and the data fields of all its lines follow.
    """
    text = SourceText(path, IncludeSyntax(_INCLUDE_LINE, _parse_include))
    start, stop, may_be_cut_off = _find_bulk_data(text)
    warnings = []
    if may_be_cut_off:
        warnings.append(f"{path.name} has no ENDDATA, so it may be cut off.")

    no_spans = np.empty((0, 2), np.int64)
    no_cards = np.empty(0, np.int64)
    field_count, card_count, fault, fault_offset = _scan_cards(
        text.codes, start, stop, no_spans, no_cards
    )
    if fault != _NO_FAULT:
        raise text.error(fault_offset, _FAULT_MESSAGES[fault])
    spans = np.zeros((field_count + 1, 2), np.int64)
    card_starts = np.full(card_count + 1, field_count)
    _scan_cards(text.codes, start, stop, spans, card_starts)
    return TextFields(text, spans, card_starts, row_offsets=spans[card_starts[:-1], 0]), warnings


def _parse_include(match: re.Match[bytes]) -> Include:
    """Read the file's name, which may be in either kind of quotes and wrapped over lines."""
    name = match[1] or match[2] or match[3] or b""
    return Include(re.sub(rb"\s*\n\s*", b"", name))


def _find_bulk_data(text: SourceText) -> tuple[int, int, bool]:
    """Return the offsets at which the bulk data start and stop, and whether ENDDATA is missing.

    A file without BEGIN BULK consists of bulk data alone, and needs no ENDDATA.
    """
    padded = b"\n" + text.data  # As in `SourceText.find_lines`, a match then starts at its line.
    enddata = _ENDDATA_LINE.search(padded)
    stop = enddata.start() if enddata else len(text.data)
    start = 0
    for begin in _BEGIN_LINE.finditer(padded, 0, stop):
        if start > 0 or begin[1].strip().upper() != b"BULK":
            raise text.error(
                begin.start(),
                "superelements, modules and further BEGIN sections are not supported.",
            )
        start = begin.end()
    return start, stop, start > 0 and enddata is None


@kernel
def _next_field(
    codes: Array, position: int, line_end: int, width: int, is_free: bool
) -> tuple[int, int, int]:
    """Return the start and stop of the field at `position`, and the position of the next field."""
    limit = line_end if is_free else min(position + width, line_end)
    separator = COMMA if is_free else _TAB
    field_end = position
    while field_end < limit and codes[field_end] != separator:
        field_end += 1
    start, stop = trim_span(codes, min(position, line_end), min(field_end, line_end))
    if is_free or field_end < limit:
        return start, stop, field_end + 1  # Step over the separator.
    return start, stop, field_end


@kernel
def _marks_match(codes: Array, mark: tuple[int, int], next_mark: tuple[int, int]) -> bool:
    """Tell whether the mark that ends a line matches the one that starts the next line.

    Each is given by its start and stop in the text. Their first characters and their letter case
    do not count, and a blank mark matches any.
    """
    start, stop = mark
    next_start, next_stop = next_mark
    length = stop - start
    next_length = next_stop - next_start
    if length <= 1 or next_length <= 1:
        return True
    if length != next_length:
        return False
    letters = codes[start + 1 : stop] | LOWER_CASE_BIT
    next_letters = codes[next_start + 1 : next_stop] | LOWER_CASE_BIT
    return bool((letters == next_letters).all())


@kernel
def _scan_cards(
    codes: Array, line_start: int, data_end: int, spans: IndexArray, card_starts: IndexArray
) -> tuple[int, int, int, int]:
    """Count the fields and the cards. Return those counts, and any fault with its offset.

    Unless `card_starts` is empty, it also fills in `spans` with the start and stop of each field,
    and `card_starts` with the index of each card's first field. So a first call finds the sizes of
    those arrays, and a second fills them.
    """
    is_recording = len(card_starts) > 0
    field_count = 0
    card_count = 0
    mark = (0, 0)  # the span of the continuation mark that ended the last line
    while line_start < data_end:
        line_end, next_line = find_line_end(codes, line_start, data_end, _DOLLAR)
        content_start, line_end = trim_span(codes, line_start, line_end)
        if content_start == line_end:
            line_start = next_line
            continue
        is_free = False
        for i in range(content_start, min(line_end, content_start + _FREE_FORM_PREFIX)):
            is_free |= codes[i] == COMMA

        # The first field either continues a card, or names a new one.
        start, stop, position = _next_field(
            codes, line_start, line_end, _SMALL_FIELD_WIDTH, is_free
        )
        if start == stop or codes[start] == PLUS or codes[start] == _STAR:
            if card_count == 0 or not _marks_match(codes, mark, (start, stop)):
                return 0, 0, _STRAY_CONTINUATION, line_start
            is_large = start < stop and codes[start] == _STAR
        else:
            if codes[start] == _EQUALS:
                return 0, 0, _REPLICATION, line_start
            is_large = codes[stop - 1] == _STAR
            if is_large:
                _, stop = trim_span(codes, start, stop - 1)
            if is_recording:
                card_starts[card_count] = field_count
                spans[field_count, 0] = start
                spans[field_count, 1] = stop
            field_count += 1
            card_count += 1

        width = _LARGE_FIELD_WIDTH if is_large else _SMALL_FIELD_WIDTH
        while True:
            for _ in range(_DATA_WIDTH // width):
                start, stop, position = _next_field(codes, position, line_end, width, is_free)
                if is_recording:
                    spans[field_count, 0] = start
                    spans[field_count, 1] = stop
                field_count += 1
            start, stop, after_mark = _next_field(
                codes, position, line_end, _SMALL_FIELD_WIDTH, is_free
            )
            mark = (start, stop)
            if not is_free or position >= line_end:
                break
            # A free line may simply go on with more data, in the place of the mark.
            # The bytes from "-" to "9" are the minus sign, the point, the slash and the digits.
            is_number = start < stop and MINUS <= codes[start] <= NINE
            if after_mark >= line_end and not is_number:
                break
        line_start = next_line
    return field_count, card_count, _NO_FAULT, 0
