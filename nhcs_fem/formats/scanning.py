"""Kernels that scan text for lines, fields and numbers. `fields.py` is their interface.

They take the text as `codes`, an array of its bytes. A *span* is a pair of offsets in it: that of
a field's first byte, and the one after its last. Any byte up to a space counts as white space.
"""

import numpy as np

from nhcs_fem.utils.arrays import BoolArray, IndexArray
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

# Integers must stay below this, so that readers can combine them with others in 64 bits.
INTEGER_LIMIT = 2**40


@kernel
def trim_span(codes: IndexArray, start: int, stop: int) -> tuple[int, int]:
    """Return a span without the white space at its ends."""
    while start < stop and codes[start] <= SPACE:
        start += 1
    while start < stop and codes[stop - 1] <= SPACE:
        stop -= 1
    return start, stop


@kernel
def find_line_end(codes: IndexArray, start: int, stop: int, comment_code: int) -> tuple[int, int]:
    """Return the offsets at which a line ends, or its comment begins, and the next line starts."""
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
    codes: IndexArray,
    position: int,
    stop: int,
    by_commas: bool,
    comment_code: int,
    spans: IndexArray,
    row_starts: IndexArray,
) -> tuple[int, int]:
    """Count the fields and the non-empty lines from `position` to `stop`.

    Unless `row_starts` is empty, it also fills in the `spans` (fields, 2) and the index of each
    line's first field. So a first call finds the sizes of those arrays, and a second fills them.
    """
    is_recording = len(row_starts) > 0
    field_count = 0
    row_count = 0
    while position < stop:
        line_end, next_line = find_line_end(codes, position, stop, comment_code)
        position, line_end = trim_span(codes, position, line_end)
        if position < line_end:
            if is_recording:
                row_starts[row_count] = field_count
            row_count += 1
        while position < line_end:
            field_end = position
            if by_commas:
                while field_end < line_end and codes[field_end] != COMMA:
                    field_end += 1
            else:
                while field_end < line_end and codes[field_end] > SPACE:
                    field_end += 1
            if is_recording:
                spans[field_count, 0], spans[field_count, 1] = trim_span(codes, position, field_end)
            field_count += 1
            position, _ = trim_span(codes, field_end + 1, line_end)
        position = next_line
    return field_count, row_count


@kernel
def parse_integers(
    codes: IndexArray, spans: IndexArray, fields: IndexArray, base: int
) -> tuple[IndexArray, BoolArray]:
    """Parse the fields with the given indices as integers, and tell which of them are valid."""
    values = np.zeros(len(fields), np.int64)
    is_valid = np.ones(len(fields), np.bool_)
    for i in range(len(fields)):
        start = spans[fields[i], 0]
        stop = spans[fields[i], 1]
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
                digit = base  # This is punctuation, which the next test refuses.
            if not 0 <= digit < base or value >= INTEGER_LIMIT // base:
                is_valid[i] = False
                break
            value = value * base + digit
        values[i] = -value if is_negative else value
    return values, is_valid


@kernel
def normalise_reals(
    codes: IndexArray, spans: IndexArray, fields: IndexArray
) -> tuple[IndexArray, int]:
    """Rewrite fields as numbers that NumPy can parse, each followed by a space.

    Fortran's 1.5D3 and Nastran's 1.5+3 get an "e", and a blank field becomes 0. It returns the new
    text, and the place in `fields` of the first that is not a number, or −1 if all are.
    """
    capacity = 0
    for field in fields:
        capacity += spans[field, 1] - spans[field, 0] + 2
    output = np.empty(capacity, np.uint8)
    length = 0
    for i in range(len(fields)):
        start = spans[fields[i], 0]
        stop = spans[fields[i], 1]
        digit_count = 0  # of the mantissa, and then of the exponent
        has_point = False
        in_exponent = False
        allows_sign = True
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
                output[length] = LOWER_E
                length += 1
                in_exponent = True
                digit_count = 0
                allows_sign = True
                if not is_sign:
                    continue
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
