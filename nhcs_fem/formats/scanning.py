"""Loops, compiled by Numba, that scan text for lines, fields and numbers.

`fields.py` is their interface. A *field* is one word or number, and a *row* is a line that has any.

They take the text as `codes`, a uint8 array of its bytes. A *span* is a pair of offsets in it: that
of a field's first byte, and the one after its last. Any byte up to a space counts as white space.
"""

import numpy as np

from nhcs_fem.utils.arrays import Array, BoolArray, IndexArray
from nhcs_fem.utils.compiled import kernel

NEWLINE = ord("\n")
SPACE = ord(" ")
PLUS = ord("+")
COMMA = ord(",")
MINUS = ord("-")
POINT = ord(".")
ZERO = ord("0")
NINE = ord("9")
UPPER_A = ord("A")
LOWER_A = ord("a")
LOWER_D = ord("d")
LOWER_E = ord("e")
# Setting this bit turns an ASCII letter into lower case.
LOWER_CASE_BIT = 32

# Integers must stay below this, about 10¹². That leaves room in 64 bits for a reader to pack two
# numbers into one, as the Abaqus reader does with an instance's number and a node's.
INTEGER_LIMIT = 2**40


@kernel
def trim_span(codes: Array, start: int, stop: int) -> tuple[int, int]:
    """Return a span without the white space at its ends."""
    while start < stop and codes[start] <= SPACE:
        start += 1
    while start < stop and codes[stop - 1] <= SPACE:
        stop -= 1
    return start, stop


@kernel
def find_line_end(codes: Array, start: int, stop: int, comment_code: int) -> tuple[int, int]:
    """Return two offsets: the end of a line's content, and the start of the next line.

    The content ends at the newline, or earlier at the byte `comment_code`. A format without
    comments passes `NEWLINE` for that.
    """
    content_end = start
    while (
        content_end < stop and codes[content_end] != NEWLINE and codes[content_end] != comment_code
    ):
        content_end += 1
    line_end = content_end
    while line_end < stop and codes[line_end] != NEWLINE:
        line_end += 1
    return content_end, line_end + 1


@kernel
def scan_fields(
    codes: Array,
    position: int,
    stop: int,
    by_commas: bool,
    comment_code: int,
    spans: IndexArray,
    row_starts: IndexArray,
) -> tuple[int, int]:
    """Split text into rows and fields, and return the number of fields and the number of rows.

    It is called twice: with empty output arrays to find their sizes, and then to fill them.

    Parameters
    ----------
    codes : (bytes,)
        The text.
    position, stop
        The offsets between which it is scanned.
    by_commas
        Whether commas separate the fields, and not white space. Two commas in a row enclose a
        blank field, but a comma at the end of a line adds none.
    comment_code
        The byte that starts a comment, or `NEWLINE` if the format has no comments.
    spans : (field count, 2)
        Receives the span of each field.
    row_starts : (row count,)
        Receives the index of each row's first field. If it is empty, nothing is written.
    """
    is_recording = len(row_starts) > 0
    field_count = 0
    row_count = 0
    while position < stop:
        content_end, next_line = find_line_end(codes, position, stop, comment_code)
        position, content_end = trim_span(codes, position, content_end)
        if position < content_end:
            if is_recording:
                row_starts[row_count] = field_count
            row_count += 1
        while position < content_end:
            field_end = position
            if by_commas:
                while field_end < content_end and codes[field_end] != COMMA:
                    field_end += 1
            else:
                while field_end < content_end and codes[field_end] > SPACE:
                    field_end += 1
            if is_recording:
                spans[field_count, 0], spans[field_count, 1] = trim_span(codes, position, field_end)
            field_count += 1
            position, _ = trim_span(codes, field_end + 1, content_end)
        position = next_line
    return field_count, row_count


@kernel
def parse_integers(
    codes: Array, spans: IndexArray, field_indices: IndexArray, base: int
) -> tuple[IndexArray, BoolArray]:
    """Parse the fields with the given indices as integers, and tell which of them are valid.

    A blank field is a valid 0. `base` is 10, or 16 for Fluent's hexadecimal numbers.
    """
    values = np.zeros(len(field_indices), np.int64)
    is_valid = np.ones(len(field_indices), np.bool_)
    for i in range(len(field_indices)):
        start = spans[field_indices[i], 0]
        stop = spans[field_indices[i], 1]
        is_negative = False
        if stop - start > 1 and (codes[start] == MINUS or codes[start] == PLUS):
            is_negative = codes[start] == MINUS
            start += 1
        value = 0
        for position in range(start, stop):
            code = codes[position]
            digit = int(code - ZERO)
            if code >= UPPER_A:
                digit = int((code | LOWER_CASE_BIT) - LOWER_A) + 10
            elif digit > 9:
                digit = -1  # This is punctuation, and not a digit.
            if not 0 <= digit < base or value >= INTEGER_LIMIT // base:
                is_valid[i] = False
                break
            value = value * base + digit
        values[i] = -value if is_negative else value
    return values, is_valid


@kernel
def normalise_reals(
    codes: Array, spans: IndexArray, field_indices: IndexArray
) -> tuple[Array, int]:
    """Rewrite fields as numbers that NumPy can parse, each followed by a space.

    Fortran's 1.5D3 and Nastran's 1.5+3 get an "e", and a blank field becomes 0.

    Returns
    -------
    text : (bytes,)
        The rewritten numbers, as uint8. It is empty if any field is not a number.
    first_invalid
        The place in `field_indices` of the first field that is not a number, or −1 if all are.
    """
    capacity = 0
    for field in field_indices:
        # A field grows by at most two bytes: an "e" or a "0", and the space after it.
        capacity += spans[field, 1] - spans[field, 0] + 2
    output = np.empty(capacity, np.uint8)
    length = 0
    for i in range(len(field_indices)):
        start = spans[field_indices[i], 0]
        stop = spans[field_indices[i], 1]
        digit_count = 0  # of the mantissa, and then of the exponent
        has_point = False
        in_exponent = False
        allows_sign = True  # A sign may stand only at the start of the mantissa or the exponent.
        for position in range(start, stop):
            code = codes[position]
            is_sign = code in (PLUS, MINUS)
            if ZERO <= code <= NINE:
                digit_count += 1
            elif code == POINT and not (has_point or in_exponent):
                has_point = True
            elif (
                digit_count > 0
                and not in_exponent
                and (is_sign or (code | LOWER_CASE_BIT) in (LOWER_D, LOWER_E))
            ):
                # The exponent starts here, with a letter or with a bare sign.
                output[length] = LOWER_E
                length += 1
                in_exponent = True
                digit_count = 0
                allows_sign = True
                if not is_sign:
                    continue  # The "e" replaces the letter. A sign is copied after it, below.
            elif not (is_sign and allows_sign):
                return output[:0], i
            output[length] = code
            length += 1
            allows_sign = False
        if start == stop:
            output[length] = ZERO
            length += 1
        elif digit_count == 0:
            return output[:0], i
        output[length] = SPACE
        length += 1
    return output[:length], -1
