"""Numbers as people and spreadsheets write them."""

import math
import re

_PLAIN = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_SPACED = re.compile(r"(?<=[0-9])[ \u00a0\u202f'’](?=[0-9]{3}(?![0-9]))")
_NUMERIC = re.compile(r"[-+.,]*[0-9][0-9.,]*(?:[eE][-+]?[0-9]+)?")
_EITHER = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}(?:[{other}][0-9]{{3}})+(?:[{mark}][0-9]*)?")
    for mark, other in (".,", ",.")
}
_QUANTITY = re.compile(
    r"[$€£(]? ?[-+]?[.,]?[0-9][0-9.,]*(?:[eE][-+]?[0-9]+)?(?: [^\s0-9]{1,8}[23]?|[%€)]|°.?|[cm]m|[kMG]?Pa)?"
)  # 5 %, 2.5 m2
_DATE = re.compile(
    r"[0-9]{1,4}([-./])(?:[0-9]{1,2}|[^\W\d]{3,9})\1[0-9]{1,4}\.?(?:[ T].*)?|[0-9]{1,2}:[0-9]{2}.*"
)


def _tidied(cell: str) -> str:
    return _SPACED.sub("", cell.replace("−", "-"))


def is_numeral(cell: str) -> bool:
    """Whether it is a number, with one decimal mark or the other."""
    return bool(_NUMERIC.fullmatch(_tidied(cell)))


def is_quantity(cell: str) -> bool:
    """Whether it is a number, perhaps with a unit."""
    return bool(_QUANTITY.fullmatch(_tidied(cell)))


def is_date(cell: str) -> bool:
    """Whether it is a date or a time of day."""
    return bool(_DATE.fullmatch(cell)) and not _GROUPED[","].fullmatch(cell)


def shown_mark(cell: str) -> str | None:
    """The decimal mark of a number that can be read in only one way."""
    text = _tidied(cell)
    marks = [c for c in text if c in ".,"]
    if not marks or not _NUMERIC.fullmatch(text) or _EITHER.fullmatch(text):
        return None
    return (
        ("." if marks[0] == "," else ",") if len(marks) > 1 and marks[0] == marks[-1] else marks[-1]
    )


def number(cell: str, decimal: str | None) -> float:
    """Raise ValueError, with the cause, if it is none or could mean two. `decimal` is None if the mark is not known."""
    if decimal == "." and _PLAIN.fullmatch(cell) and math.isfinite(value := float(cell)):
        return value
    text = _tidied(cell)
    if decimal is None and _EITHER.fullmatch(text):
        raise ValueError(
            f'"{cell}" could have a decimal mark or a thousands separator. Write it without the separator, or with '
            "another digit."
        )
    mark = decimal or ("," if "," in text else ".")
    other = "." if mark == "," else ","
    text = text.replace(other, "") if _GROUPED[mark].fullmatch(text) else text
    if (
        other in text
        or not _PLAIN.fullmatch(text := text.replace(mark, "."))
        or not math.isfinite(float(text))
    ):
        raise ValueError(
            f'"{cell[:40]}" is not a finite number with the decimal mark "{mark}".'
            if cell
            else "the cell is empty."
        )
    return float(text)
