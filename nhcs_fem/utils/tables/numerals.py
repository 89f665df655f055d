"""Recognising and parsing numbers as people and spreadsheets write them.

The *decimal mark* is a point or a comma, and the other of the two may separate thousands. So may a
space or an apostrophe. Thus 1234.5, 1,234.5, 1.234,5 and 1 234,5 are the same number, and 1,234 is
ambiguous unless the decimal mark is known. A *cell* is the text of one entry of a CSV file.
"""

import math
import re

_THOUSANDS_SEPARATOR = {".": ",", ",": "."}  # for each decimal mark

# A number as a program writes it, such as -1.5e3.
_PLAIN_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
# A space or an apostrophe that stands before a group of three digits.
_THOUSANDS_SPACE = re.compile(r"(?<=[0-9])[ \u00a0\u202f'’](?=[0-9]{3}(?![0-9]))")
# Digits with any points and commas among them.
_NUMERAL = re.compile(r"[-+.,]*[0-9][0-9.,]*(?:[eE][-+]?[0-9]+)?")
# A number such as 1,234 or 1.234, whose mark could be of either kind.
_AMBIGUOUS_NUMBER = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
# For each decimal mark, a number with thousands separators.
_GROUPED_NUMBER = {
    mark: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}(?:[{separator}][0-9]{{3}})+(?:[{mark}][0-9]*)?")
    for mark, separator in _THOUSANDS_SEPARATOR.items()
}
# A numeral that may have a currency or a unit, such as "$3", "5 %" or "2.5 m2".
_QUANTITY = re.compile(
    r"[$€£(]? ?[-+]?[.,]?[0-9][0-9.,]*(?:[eE][-+]?[0-9]+)?"
    r"(?: [^\s0-9]{1,8}[23]?|[%€)]|°.?|[cm]m|[kMG]?Pa)?"
)
# A date such as 2024-01-31 or 31.Jan.2024, or a time of day such as 12:30.
_DATE_OR_TIME = re.compile(
    r"[0-9]{1,4}([-./])(?:[0-9]{1,2}|[^\W\d]{3,9})\1[0-9]{1,4}\.?(?:[ T].*)?"
    r"|[0-9]{1,2}:[0-9]{2}.*"
)


def _normalise(cell: str) -> str:
    """Replace a typographic minus sign, and remove spaces that separate thousands."""
    return _THOUSANDS_SPACE.sub("", cell.replace("−", "-"))


def is_numeral(cell: str) -> bool:
    """Tell whether a cell looks like a number, with either decimal mark."""
    return bool(_NUMERAL.fullmatch(_normalise(cell)))


def is_quantity(cell: str) -> bool:
    """Tell whether a cell looks like a number, with or without a unit."""
    return bool(_QUANTITY.fullmatch(_normalise(cell)))


def is_date(cell: str) -> bool:
    """Tell whether a cell is a date or a time of day."""
    return bool(_DATE_OR_TIME.fullmatch(cell)) and not _GROUPED_NUMBER[","].fullmatch(cell)


def infer_decimal_mark(cell: str) -> str | None:
    """Return the decimal mark of a number that can be read in only one way, and otherwise None."""
    text = _normalise(cell)
    marks = [character for character in text if character in ".,"]
    if not marks or not _NUMERAL.fullmatch(text) or _AMBIGUOUS_NUMBER.fullmatch(text):
        return None
    first_mark = marks[0]
    last_mark = marks[-1]
    if len(marks) > 1 and first_mark == last_mark:
        # A mark that is repeated separates thousands, so the decimal mark is the other one.
        return _THOUSANDS_SEPARATOR[first_mark]
    return last_mark


def parse_number(cell: str, decimal_mark: str | None) -> float:
    """Convert a cell to a finite number. `decimal_mark` is None if the table does not reveal it.

    Raises
    ------
    ValueError
        If the cell is not a finite number, or is ambiguous. The message gives the cause.
    """
    if decimal_mark == "." and _PLAIN_NUMBER.fullmatch(cell):  # This is the usual case, and quick.
        value = float(cell)
        if math.isfinite(value):
            return value
    if not cell:
        raise ValueError("the cell is empty.")

    text = _normalise(cell)
    if decimal_mark is None:
        if _AMBIGUOUS_NUMBER.fullmatch(text):
            raise ValueError(
                f'"{cell}" could have a decimal mark or a thousands separator. '
                "Write it without the separator, or with another digit."
            )
        decimal_mark = "," if "," in text else "."
    separator = _THOUSANDS_SEPARATOR[decimal_mark]
    if _GROUPED_NUMBER[decimal_mark].fullmatch(text):
        text = text.replace(separator, "")
    plain = text.replace(decimal_mark, ".")
    if separator in text or not _PLAIN_NUMBER.fullmatch(plain) or not math.isfinite(float(plain)):
        raise ValueError(
            f'"{cell[:40]}" is not a finite number with the decimal mark "{decimal_mark}".'
        )
    return float(plain)
