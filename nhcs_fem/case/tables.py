"""Checking the tables and keys that describe a problem."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from nhcs_fem.case.formulas.expressions import Expression
from nhcs_fem.physics.law import Key
from nhcs_fem.support.errors import InputError, listing, suggestion

Table = Mapping[str, Any]
Values = Mapping[str, tuple[Expression, ...]]  # by key: one expression, or one for each axis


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
                f'{where} has the unknown key "{name}".{suggestion(key, allowed)} Its keys are: {listing(allowed)}.'
            )
        if key in found:
            raise InputError(f"{where} gives {key} twice. Keep one.")
        found[key] = value
    return found


def choice(value: Any, allowed: Collection[str], where: str) -> str:
    """One of a few words, in any letter case."""
    word = value.strip().lower() if isinstance(value, str) else None
    if word is None or word not in allowed:
        raise InputError(
            f"{where} must be one of: {listing(allowed)}; not {value!r:.60}.{suggestion(str(value), allowed)}"
        )
    return word


def expressions(
    table: Mapping[str, Any],
    keys: Mapping[str, Key],
    axes: int,
    parameters: Collection[str],
    where: str,
    variables: Callable[[str], Collection[str]] = lambda _: (),
) -> Values:
    """Parse the values of a checked table. Each key may have some `variables`."""
    values = {}
    for key, value in table.items():
        parts = [value]
        if keys[key].vector:
            if not isinstance(value, list | tuple | np.ndarray) or len(value) != axes:
                raise InputError(f"{where} {key} must be a list of {axes} values on this mesh, not {value!r:.60}.")
            parts = list(value)
        values[key] = tuple(Expression(part, f"{where} {key}", parameters, variables(key)) for part in parts)
    return values
