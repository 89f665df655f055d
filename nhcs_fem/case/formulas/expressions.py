"""Users' formulas: parsed to a tree of known operations and never executed as Python."""

import ast
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError, did_you_mean, join_names

MAX_LENGTH = 20_000
MAX_DEPTH = 250  # a sum of n terms is n deep
COORDINATES = ("x", "y", "z")
TIME, UNKNOWN = "t", "u"  # unless they are parameters
NAME = r"[^\W\d]\w*"

Formula = Callable[[Mapping[str, Array]], Array]

_TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME})"
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/^<>(),]))"
)
_TYPESET = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="})
_LOGIC = ("and", "or", "not")
_ELSEWHERE = {
    TIME: " Only loads and held values may use the time t, and only in a case with a [time] table.",
    UNKNOWN: " Only the materials, sources, fluxes and transfers of a scalar problem may use the unknown u.",
}


def _numeric(test: Callable[..., Any]) -> Callable[..., Array]:
    return lambda *values: test(*values).astype(np.float64)


# name: (function, fewest arguments, most arguments)
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int, int]] = {
    **{
        name: (getattr(np, name), 1, 1)
        for name in ("sin", "cos", "tan", "exp", "log", "sqrt", "abs", "tanh")
    },
    "atan2": (np.arctan2, 2, 2),
    "min": (lambda *values: reduce(np.minimum, values), 2, MAX_LENGTH),
    "max": (lambda *values: reduce(np.maximum, values), 2, MAX_LENGTH),
    "where": (np.where, 3, 3),
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power,
    ast.USub: np.negative, ast.UAdd: np.positive, ast.Not: _numeric(np.logical_not),
    ast.And: _numeric(lambda *values: reduce(np.logical_and, values)),
    ast.Or: _numeric(lambda *values: reduce(np.logical_or, values)),
    ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal,
    ast.Eq: np.equal, ast.NotEq: np.not_equal,
}  # fmt: skip
RESERVED = frozenset({*COORDINATES, "pi", *_LOGIC, *_FUNCTIONS})


def as_number(value: object, where: str) -> float:
    """A finite number, given as one or as a formula without variables."""
    if not isinstance(value, float):
        expression = Expression(value, where)
        if expression.names:
            raise InputError(
                f"{where} must be a number, not a formula in {join_names(sorted(expression.names))}."
            )
        value = float(expression.bind(np.zeros((1, 3)))({}))
    if not abs(value) < np.inf:
        raise InputError(f"{where} is {value}, which is not a finite number.")
    return float(value)


class Comparison(NamedTuple):
    """One comparison in a formula. A chain such as `0 < x < 1` has two."""

    test: Callable[..., Any]  # such as np.less
    sides: tuple[ast.expr, ast.expr]
    negated: bool  # whether it stands under an odd number of `not`

    @property
    def numbers(self) -> list[float]:
        """The numbers that are written in its two sides, without their signs."""
        constants = [
            node for side in self.sides for node in ast.walk(side) if isinstance(node, ast.Constant)
        ]
        return [constant.value for constant in constants if isinstance(constant.value, float)]


Compare = Callable[[Comparison, Any, Any], Array]


class Expression:
    """A number, or a formula in x, y, z, pi, the given parameters and `variables`. Messages call it `where`."""

    def __init__(
        self,
        value: object,
        where: str,
        parameters: Collection[str] = (),
        variables: Collection[str] = (),
    ) -> None:
        self.error_context = where
        self.names: set[str] = set()  # the coordinates, parameters and variables in use
        if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
            value = value.item()
        if isinstance(value, int | float) and not isinstance(value, bool):
            if not abs(value) < 1e308:
                raise InputError(f"{where} is not a finite number.")
            value = repr(float(value))
        if not isinstance(value, str):
            raise InputError(f"{where} must be a number or a formula in quotes, not {value!r:.60}.")
        if len(value) > MAX_LENGTH:
            raise InputError(f"{where} has {len(value):,} characters; the limit is {MAX_LENGTH:,}.")
        self._given = value.strip().translate(_TYPESET)
        self._words = self._split(parameters, variables)
        self.text = " ".join(self._words)  # one spelling for formulas that differ only in layout
        self.tree = self._parse()
        self.bind(np.zeros((1, 3)))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "bound_without_points"}

    @cached_property
    def bound_without_points(self) -> Formula:
        """For one that has no coordinate."""
        return self.bind(np.zeros((1, 3)))

    def _error(self, cause: str) -> InputError:
        shown = self._given if len(self._given) <= 60 else self._given[:57] + "..."
        return InputError(f'{self.error_context} = "{shown}" {cause}')

    def _split(self, parameters: Collection[str], variables: Collection[str]) -> list[str]:
        words, at = [], 0
        while at < len(self._given):
            token = _TOKEN.match(self._given, at)
            if token is None:
                raise self._error(
                    f"has {self._given[at:].lstrip()[0]!r}, which no formula may hold."
                )
            word, at = token[0].strip(), token.end()
            if token["number"]:
                word = repr(float(word)).replace("inf", "1e999")
            elif token["name"]:
                word = unicodedata.normalize("NFC", word)
                word = word if word in parameters or word.lower() not in RESERVED else word.lower()
                if word in parameters or word in variables or word in COORDINATES:
                    self.names.add(word)
                elif word not in RESERVED:
                    hint = _ELSEWHERE.get(word) or did_you_mean(word, [*RESERVED, *parameters])
                    also = f" It may also use {' and '.join(variables)}." if variables else ""
                    raise self._error(
                        f'uses the unknown name "{word[:40]}".{hint} The parameters are: {join_names(parameters)}.{also}'
                    )
            words.append("**" if word == "^" else word)
        return words

    def _parse(self) -> ast.expr:
        # Python's parser sees each name as its position, so that `lambda` is a name like any other.
        source = [
            f"_{i}" if re.match(NAME, w) and w not in _LOGIC else w
            for i, w in enumerate(self._words)
        ]
        try:
            return ast.parse(" ".join(source), mode="eval").body
        except (RecursionError, MemoryError):
            raise self._error(f"is nested more than {MAX_DEPTH} deep.") from None
        except SyntaxError as error:
            cause = (
                "is nested more than 200 brackets deep"
                if "nested" in error.msg
                else "is not a formula"
            )
            raise self._error(f"{cause}. Check its brackets, and write products with *.") from None

    def bind(self, points: Array) -> Formula:
        """Fix the points (n, 3), and work out now whatever no parameter changes.

        The formula maps parameter values, each (1 or n, batch), to something that broadcasts to (n, batch).
        """
        known = {"pi": np.float64(np.pi)} | {
            name: points[:, i, None] for i, name in enumerate(COORDINATES)
        }
        with np.errstate(all="ignore"):
            bound = self._bind(self.tree, known, 0)
        return bound if callable(bound) else lambda _: bound

    def evaluate(self, coordinates: Mapping[str, Any], compare: Compare) -> Any:
        """Evaluate a formula of x, y and z alone, with `compare` deciding each comparison from its sides' values."""
        known = {"pi": np.float64(np.pi), **coordinates}
        return self._evaluate(self.tree, known, compare, negated=False)

    def evaluate_node(self, node: ast.expr, values: Mapping[str, Any]) -> Any:
        """Evaluate a part of the tree, given a value for each name in it."""
        return self._bind(node, {"pi": np.float64(np.pi), **values}, depth=0)

    def names_in(self, node: ast.expr) -> set[str]:
        """Give the coordinates, parameters and variables that a part of the tree uses."""
        words = (
            self._words[int(part.id[1:])] for part in ast.walk(node) if isinstance(part, ast.Name)
        )
        return self.names.intersection(words)

    def function_of(self, call: ast.Call) -> str:
        assert isinstance(call.func, ast.Name)
        return self._words[int(call.func.id[1:])]

    def _evaluate(
        self, node: ast.expr, known: Mapping[str, Any], compare: Compare, negated: bool
    ) -> Any:
        if isinstance(node, ast.Constant | ast.Name):
            return self._bind(node, known, depth=0)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            negated = not negated
        function, children = self._operation(node)
        values = [self._evaluate(child, known, compare, negated) for child in children]
        if not isinstance(node, ast.Compare):
            return function(*values)
        outcomes = []
        for i, operator in enumerate(node.ops):
            comparison = Comparison(
                _OPERATORS[type(operator)], (children[i], children[i + 1]), negated
            )
            outcomes.append(compare(comparison, values[i], values[i + 1]))
        return _OPERATORS[ast.And](*outcomes)

    def _bind(self, node: ast.expr, known: Mapping[str, Any], depth: int) -> Any:
        if depth > MAX_DEPTH:
            raise self._error(
                f"is nested more than {MAX_DEPTH} deep. Group a long sum with brackets."
            )
        if isinstance(node, ast.Constant) and isinstance(node.value, float):
            return np.float64(node.value)
        if isinstance(node, ast.Name):
            name = self._words[int(node.id[1:])]
            if name in _FUNCTIONS:
                raise self._error(f"uses the function {name} without an argument.")
            return known[name] if name in known else lambda values: values[name]
        function, children = self._operation(node)
        parts = [self._bind(child, known, depth + 1) for child in children]
        if not any(map(callable, parts)):
            return function(*parts)
        return lambda values: function(
            *[part(values) if callable(part) else part for part in parts]
        )

    def _operation(self, node: ast.expr) -> tuple[Callable[..., Any], list[ast.expr]]:
        match node:
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)], [left, right]
            case ast.UnaryOp(op, operand):
                return _OPERATORS[type(op)], [operand]
            case ast.BoolOp(op, values):
                return _OPERATORS[type(op)], values
            case ast.Compare(left, ops, others):
                tests = [_OPERATORS[type(op)] for op in ops]
                return (
                    lambda *v: _OPERATORS[ast.And](
                        *(test(v[i], v[i + 1]) for i, test in enumerate(tests))
                    ),
                    [left, *others],
                )
            case ast.Call(ast.Name(position), arguments, []) if (
                self._words[int(position[1:])] in _FUNCTIONS
            ):
                name = self._words[int(position[1:])]
                function, fewest, most = _FUNCTIONS[name]
                if not fewest <= len(arguments) <= most:
                    raise self._error(
                        f"gives {name} {len(arguments)} arguments; it takes {fewest}."
                    )
                return function, arguments
        raise self._error("is not a formula. Write products with *, and decimals with a point.")
