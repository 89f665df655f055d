"""The operators and functions that a formula may use, each as a function of NumPy arrays.

A truth value is the number 0 or 1, and any number other than 0 counts as true.
"""

import ast
import sys
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

# An operation works on arrays, or on anything that NumPy's functions accept, such as dual numbers.
Operation = Callable[..., Any]


class Function(NamedTuple):
    """A function that a formula may call."""

    operation: Operation
    min_arguments: int = 1
    max_arguments: int = 1


def _minimum(*values: Any) -> Any:
    return reduce(np.minimum, values)


def _maximum(*values: Any) -> Any:
    return reduce(np.maximum, values)


def logical_and(*values: Any) -> Any:
    """Give 1 where all the values are true, and 0 elsewhere."""
    return reduce(np.logical_and, values).astype(np.float64)


def _logical_or(*values: Any) -> Any:
    return reduce(np.logical_or, values).astype(np.float64)


def _logical_not(value: Any) -> Any:
    return np.logical_not(value).astype(np.float64)


def compare_chain(tests: Sequence[Operation], *values: Any) -> Any:
    """Evaluate a chain such as 0 < x <= 1, in which each test is between two neighbours."""
    return logical_and(*(test(values[i], values[i + 1]) for i, test in enumerate(tests)))


FUNCTIONS = {
    "sin": Function(np.sin),
    "cos": Function(np.cos),
    "tan": Function(np.tan),
    "exp": Function(np.exp),
    "log": Function(np.log),
    "sqrt": Function(np.sqrt),
    "abs": Function(np.abs),
    "tanh": Function(np.tanh),
    "atan2": Function(np.arctan2, min_arguments=2, max_arguments=2),
    "min": Function(_minimum, min_arguments=2, max_arguments=sys.maxsize),
    "max": Function(_maximum, min_arguments=2, max_arguments=sys.maxsize),
    "where": Function(np.where, min_arguments=3, max_arguments=3),
}

# The operation for each class of operator in Python's syntax tree.
OPERATORS: dict[type[ast.AST], Operation] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: _logical_not,
    ast.And: logical_and,
    ast.Or: _logical_or,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
