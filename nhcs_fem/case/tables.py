"""Checking the tables and keys that describe a problem.

A table is one section of a case file, or a Python mapping in its place. Its keys are of two kinds.
*Our* keys are those that nhcs-fem defines, such as `conductivity`, and may be in any letter case.
The user's own names for groups, parameters and probes are case-sensitive.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from nhcs_fem.case.formulas.expressions import Expression, as_number
from nhcs_fem.physics.keys import KeySpec
from nhcs_fem.utils.arrays import FloatArray
from nhcs_fem.utils.errors import InputError, did_you_mean, join_names

Table = Mapping[str, Any]
# The parsed values of a table. Each key has one expression, or one for each entry of its list, or
# one for each entry of its matrix, row by row.
KeyExpressions = Mapping[str, tuple[Expression, ...]]


def normalise_key(key: str) -> str:
    """Give one of our keys or words in its standard spelling."""
    return key.strip().lower()


def check_table(table: object, error_context: str) -> dict[str, Any]:
    """Check a table whose keys are the user's own names, and turn them into strings.

    A table that is left out, as None, is empty.
    """
    if table is None:
        return {}
    if not isinstance(table, Mapping):
        raise InputError(f"{error_context} must be a table of keys and values, not {table!r:.60}.")
    return {str(name): value for name, value in table.items()}


def check_keys(table: object, allowed: Collection[str], error_context: str) -> dict[str, Any]:
    """Check a table whose keys are ours, and return it with those keys in lower case."""
    checked: dict[str, Any] = {}
    for spelling, value in check_table(table, error_context).items():
        key = normalise_key(spelling)
        if key not in allowed:
            raise InputError(
                f'{error_context} has the unknown key "{spelling}".{did_you_mean(key, allowed)} '
                f"Its keys are: {join_names(allowed)}."
            )
        if key in checked:
            raise InputError(f"{error_context} gives {key} twice. Keep one.")
        checked[key] = value
    return checked


def check_choice(value: object, allowed: Collection[str], error_context: str) -> str:
    """Check that a value is one of a few words, in any letter case, and return it in lower case."""
    if isinstance(value, str) and normalise_key(value) in allowed:
        return normalise_key(value)
    raise InputError(
        f"{error_context} must be one of: {join_names(allowed)}; not {value!r:.60}."
        f"{did_you_mean(str(value), allowed)}"
    )


def is_label(value: object) -> bool:
    """Tell whether a value can name a group or a table: it is a string or a whole number."""
    return isinstance(value, str | int) and not isinstance(value, bool)


def as_point(value: object, error_context: str) -> FloatArray:
    """Check a list of two or three coordinates."""
    if not isinstance(value, list | tuple | np.ndarray) or len(value) not in (2, 3):
        raise InputError(f"{error_context} must be a point: [x, y] or [x, y, z].")
    return np.array([as_number(coordinate, error_context) for coordinate in value])


def count_entries(expressions: KeyExpressions) -> dict[str, int]:
    """Count the entries of each key's value, from which a law recognises anisotropy."""
    return {key: len(entries) for key, entries in expressions.items()}


def parse_expressions(
    table: Table,
    specs: Mapping[str, KeySpec],
    dimension: int,
    parameters: Collection[str],
    error_context: str,
    variables_of: Callable[[str], Collection[str]] = lambda key: (),
) -> dict[str, tuple[Expression, ...]]:
    """Parse the values of a table whose keys are checked.

    Parameters
    ----------
    table
        The values as the user gave them.
    specs
        What each key may hold.
    dimension
        The number of entries in a vector.
    parameters
        The names of the problem's parameters.
    error_context
        Where the table stands.
    variables_of
        Tells which of the time t and the unknown u a key's formulas may use.
    """
    expressions = {}
    for key, value in table.items():
        key_context = f"{error_context} {key}"
        entries = _split_into_entries(value, specs[key], dimension, key_context)
        variables = variables_of(key)
        expressions[key] = tuple(
            Expression(entry, key_context, parameters, variables) for entry in entries
        )
    return expressions


def _split_into_entries(value: Any, spec: KeySpec, dimension: int, error_context: str) -> list[Any]:
    """Check the shape of a key's value, and list its entries."""
    if spec.is_vector:
        if not isinstance(value, list | tuple | np.ndarray) or len(value) != dimension:
            raise InputError(
                f"{error_context} must be a list of {dimension} values on this mesh, "
                f"not {value!r:.60}."
            )
        return list(value)
    is_always_scalar = spec.shapes == ((),)
    if is_always_scalar:
        return [value]

    shape = _find_shape(value)
    if shape is None or shape not in spec.shapes:
        allowed = ", or ".join(_describe_shape(allowed_shape) for allowed_shape in spec.shapes)
        raise InputError(f"{error_context} must be {allowed}; not {value!r:.60}.")
    if len(shape) == 0:
        return [value]
    if len(shape) == 1:
        return list(value)
    return [entry for row in value for entry in row]


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _find_shape(value: Any) -> tuple[int, ...] | None:
    """Give the shape of one value, a list or a list of lists. An empty or ragged list has none."""
    if not _is_list(value):
        return ()
    row_shapes = {(len(row),) if _is_list(row) else () for row in value}
    if len(row_shapes) != 1:
        return None
    return (len(value), *row_shapes.pop())


def _describe_shape(shape: tuple[int, ...]) -> str:
    if len(shape) == 0:
        return "one value"
    if len(shape) == 1:
        return f"a list of {shape[0]}"
    return f"{shape[0]} lists of {shape[1]}"
