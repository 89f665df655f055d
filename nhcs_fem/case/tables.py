"""Checking the tables and keys that describe a problem."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from nhcs_fem.case.formulas.expressions import Expression, as_number
from nhcs_fem.physics.law import KeySpec
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError, did_you_mean, join_names

Table = Mapping[str, Any]
KeyExpressions = Mapping[
    str, tuple[Expression, ...]
]  # by key: one expression, or one for each entry of a list or a matrix


def entries(table: Any, where: str) -> dict[str, Any]:
    """A table whose keys are the user's own names."""
    if table is None:
        return {}
    if not isinstance(table, Mapping):
        raise InputError(f"{where} must be a table of keys and values, not {table!r:.60}.")
    return {str(name): value for name, value in table.items()}


def keyed(table: Any, allowed: Collection[str], where: str) -> dict[str, Any]:
    """A table whose keys are ours, in any letter case."""
    found: dict[str, Any] = {}
    for name, value in entries(table, where).items():
        key = name.strip().lower()
        if key not in allowed:
            raise InputError(
                f'{where} has the unknown key "{name}".{did_you_mean(key, allowed)} Its keys are: {join_names(allowed)}.'
            )
        if key in found:
            raise InputError(f"{where} gives {key} twice. Keep one.")
        found[key] = value
    return found


def check_choice(value: Any, allowed: Collection[str], where: str) -> str:
    """One of a few words, in any letter case."""
    word = value.strip().lower() if isinstance(value, str) else None
    if word is None or word not in allowed:
        raise InputError(
            f"{where} must be one of: {join_names(allowed)}; not {value!r:.60}.{did_you_mean(str(value), allowed)}"
        )
    return word


def as_point(value: Any, where: str) -> Array:
    """Two or three coordinates."""
    if not isinstance(value, list | tuple | np.ndarray) or len(value) not in (2, 3):
        raise InputError(f"{where} must be a point: [x, y] or [x, y, z].")
    return np.array([as_number(coordinate, where) for coordinate in value])


def expressions(
    table: Mapping[str, Any],
    keys: Mapping[str, KeySpec],
    axes: int,
    parameters: Collection[str],
    where: str,
    variables: Callable[[str], Collection[str]] = lambda _: (),
) -> KeyExpressions:
    """Parse the values of a checked table. Each key may have some `variables`."""
    values = {}
    for key, value in table.items():
        parts = [value]
        if keys[key].is_vector:
            if not isinstance(value, list | tuple | np.ndarray) or len(value) != axes:
                raise InputError(
                    f"{where} {key} must be a list of {axes} values on this mesh, not {value!r:.60}."
                )
            parts = list(value)
        elif len(shapes := keys[key].shapes) > 1 or shapes[0]:
            parts = _flattened(value, shapes, f"{where} {key}")
        values[key] = tuple(
            Expression(part, f"{where} {key}", parameters, variables(key)) for part in parts
        )
    return values


def _flattened(value: Any, shapes: Collection[tuple[int, ...]], where: str) -> list[Any]:
    def listed(given: Any) -> bool:
        return isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 0)

    rows = list(value) if listed(value) else [value]
    inner = {(len(row),) if listed(row) else () for row in rows}
    shape = (len(rows), *min(inner, default=())) if listed(value) else ()
    if len(inner) != 1 or shape not in shapes:
        words = [
            ("one value", "a list of {}", "{} lists of {}")[len(own)].format(*own) for own in shapes
        ]
        raise InputError(f"{where} must be {', or '.join(words)}; not {value!r:.60}.")
    return [entry for row in rows for entry in row] if len(shape) == 2 else rows
