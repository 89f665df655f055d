"""Parsing and evaluating the user's formulas, such as ``"k * exp(-x^2) + 1"``.

A formula may use numbers, the coordinates x, y and z, pi, the problem's parameters, and the
operators and functions of `operations.py`. Some formulas may also use the time t and the unknown u.
Only these two are called *variables* here, since only they change during a solve.

A formula is never run as Python. It is split into known tokens, Python's parser arranges these into
a syntax tree, and this module walks the tree. The parser sees each name as `_N`, where N is the
token's position, so that a parameter may be called `lambda`.

To *bind* a formula to some points is to work out all its parts that depend only on the coordinates.
What is left is a function of the parameters and variables. It is called for many *queries*, or sets
of values for the parameters, and takes a *batch* of them at once. An `Expression` is the parsed
text, and a `Formula` is such a bound function.
"""

import ast
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from nhcs_fem.case.formulas.operations import (
    FUNCTIONS,
    OPERATORS,
    Operation,
    compare_chain,
    logical_and,
)
from nhcs_fem.utils.arrays import Array, BoolArray, FloatArray
from nhcs_fem.utils.errors import InputError, did_you_mean, join_names

MAX_LENGTH = 20_000  # A formula of more characters is refused.
# The deepest syntax tree that is accepted. A sum of n terms is n deep. The tree is walked
# recursively, so this has to stay well below Python's recursion limit.
MAX_DEPTH = 250
_PYTHON_BRACKET_LIMIT = 200  # Python's parser refuses brackets that are nested more deeply.
COORDINATES = ("x", "y", "z")
# The two variables. If a parameter is called t or u, that name means the parameter instead.
TIME = "t"
UNKNOWN = "u"
NAME_PATTERN = r"[^\W\d]\w*"
NUMBER_PATTERN = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"

_LOGICAL_WORDS = ("and", "or", "not")
RESERVED_NAMES = frozenset({*COORDINATES, "pi", *_LOGICAL_WORDS, *FUNCTIONS})

_SYMBOL_PATTERN = r"\*\*|[<>=!]=|[-+*/^<>(),]"
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>{NUMBER_PATTERN})|(?P<name>{NAME_PATTERN})|{_SYMBOL_PATTERN})"
)
# The symbols that come with a formula pasted from a document.
_TYPESET_SYMBOLS = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="})
_VARIABLE_HINTS = {
    TIME: (
        " Only loads and Dirichlet values may use the time t, and only in a case "
        "with a [time] table."
    ),
    UNKNOWN: (
        " Only the materials, sources, fluxes and convection of a scalar problem may use the "
        "unknown u."
    ),
}
# A message quotes at most this many characters of a formula, and of a name.
_MAX_QUOTED_LENGTH = 60
_MAX_QUOTED_NAME_LENGTH = 40
_CONSTANTS = {"pi": np.float64(np.pi)}

# A formula that is bound to points. It maps the values of the parameters and variables, each of
# shape (1 or points, batch), to values that broadcast to (points, batch).
Formula = Callable[[Mapping[str, Array]], Array]


class Comparison(NamedTuple):
    """One comparison in a formula. A chain such as `0 < x < 1` has two.

    `nhcs_fem.case.where` decides comparisons itself, to forgive the rounding of coordinates when it
    selects facets. It needs `is_negated` to see that `not x < 1` includes the surface x = 1, and
    `numbers` to recognise a deliberate margin such as 1e-9.
    """

    test: Operation  # such as np.less
    sides: tuple[ast.expr, ast.expr]
    is_negated: bool  # whether it stands under an odd number of `not`

    @property
    def numbers(self) -> list[float]:
        """The numbers in its two sides that may set its limit, without their signs.

        Those within a power of the position are left out. The 1.0001 in `(y - 1.0001)^2` places
        the axis of a bore, and says nothing of its radius.
        """
        numbers = []
        nodes: list[ast.AST] = list(self.sides)
        while nodes:
            node = nodes.pop()
            if isinstance(node, ast.Constant) and isinstance(node.value, float):
                numbers.append(node.value)
            elif not _is_power_of_position(node):
                nodes += ast.iter_child_nodes(node)
        return numbers


def _is_power_of_position(node: ast.AST) -> bool:
    """Tell whether a node is a power of something that has a name in it, such as a coordinate."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow)):
        return False
    return any(isinstance(inner, ast.Name) for inner in ast.walk(node.left))


# Decides a comparison, given the values of its left and right sides.
Comparator = Callable[[Comparison, Any, Any], BoolArray]


class Expression:
    """A number or a formula, parsed and checked.

    The usual way to evaluate it is `bind`. `evaluate` serves the selection of facets, and
    `evaluate_node` the analysis of a formula's parts. A bad formula raises `InputError`.

    Parameters
    ----------
    value
        The number or the text, as the user gave it.
    error_context
        What messages call it, such as "plate.toml: [domain] young".
    parameters
        The names of the parameters that it may use.
    variables
        Those of t and u that it may use.

    Attributes
    ----------
    names
        The coordinates, parameters and variables that it uses.
    text
        Its standard spelling, which is the same for formulas that differ only in layout.
        Model files and sweeps store it, to tell whether a formula has changed.
    tree
        Its syntax tree.
    """

    def __init__(
        self,
        value: object,
        error_context: str,
        parameters: Collection[str] = (),
        variables: Collection[str] = (),
    ) -> None:
        self.error_context = error_context
        self.names: set[str] = set()
        self._source = _as_source_text(value, error_context)
        self._tokens = self._tokenise(parameters, variables)
        self.text = " ".join(self._tokens)
        self.tree = self._parse()
        # Binding visits every node, and so refuses any that is no known operation.
        self.bind(np.zeros((1, 3)))

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cached bound formula, which cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "bound_without_points"}

    def bind(self, points: FloatArray) -> Formula:
        """Evaluate all that depends on the coordinates alone, at points of shape (points, 3)."""
        coordinates = {name: points[:, axis, None] for axis, name in enumerate(COORDINATES)}
        with np.errstate(all="ignore"):
            bound = self._bind_node(self.tree, {**_CONSTANTS, **coordinates}, depth=0)
        if callable(bound):
            return bound
        return lambda values: bound

    @cached_property
    def bound_without_points(self) -> Formula:
        """The bound form of a formula that uses no coordinate."""
        return self.bind(np.zeros((1, 3)))

    def evaluate(self, coordinates: Mapping[str, Any], compare: Comparator) -> Any:
        """Evaluate a formula of x, y and z alone, and let `compare` decide each comparison."""
        values = {**_CONSTANTS, **coordinates}
        return self._evaluate_with_comparator(self.tree, values, compare, is_negated=False)

    def evaluate_node(self, node: ast.expr, values: Mapping[str, Any]) -> Any:
        """Evaluate a part of the tree, given a value for each name in it."""
        return self._bind_node(node, {**_CONSTANTS, **values}, depth=0)

    def names_in(self, node: ast.expr) -> set[str]:
        """Give the coordinates, parameters and variables that a part of the tree uses."""
        name_nodes = (child for child in ast.walk(node) if isinstance(child, ast.Name))
        return self.names.intersection(map(self._name_of, name_nodes))

    def function_name(self, call: ast.Call) -> str:
        """Give the name of the function that a node of the tree calls."""
        assert isinstance(call.func, ast.Name)
        return self._name_of(call.func)

    def _name_of(self, node: ast.Name) -> str:
        """Look up the token for which the parser saw the placeholder `_N`."""
        return self._tokens[int(node.id[1:])]

    def _error(self, cause: str) -> InputError:
        quoted = self._source
        if len(quoted) > _MAX_QUOTED_LENGTH:
            quoted = quoted[: _MAX_QUOTED_LENGTH - 3] + "..."
        return InputError(f'{self.error_context} = "{quoted}" {cause}')

    # Parsing

    def _tokenise(self, parameters: Collection[str], variables: Collection[str]) -> list[str]:
        """Split the source into numbers, names and symbols, each in its standard spelling."""
        tokens = []
        position = 0
        while position < len(self._source):
            match = _TOKEN.match(self._source, position)
            if match is None:
                character = self._source[position:].lstrip()[0]
                raise self._error(f"has {character!r}, which no formula may hold.")
            position = match.end()
            if match["number"]:
                # A number that overflows prints as "inf", which Python would take for a name.
                tokens.append(repr(float(match["number"])).replace("inf", "1e999"))
            elif match["name"]:
                tokens.append(self._read_name(match["name"], parameters, variables))
            else:
                tokens.append(match[0].strip().replace("^", "**"))
        return tokens

    def _read_name(
        self, spelling: str, parameters: Collection[str], variables: Collection[str]
    ) -> str:
        """Check a name, and note it in `names`.

        Reserved names, such as sin and pi, may be in any letter case. Others are case-sensitive.
        """
        name = unicodedata.normalize("NFC", spelling)
        if name not in parameters and name.lower() in RESERVED_NAMES:
            name = name.lower()
        if name in parameters or name in variables or name in COORDINATES:
            self.names.add(name)
        elif name not in RESERVED_NAMES:
            hint = _VARIABLE_HINTS.get(name) or did_you_mean(name, [*RESERVED_NAMES, *parameters])
            variable_note = f" It may also use {' and '.join(variables)}." if variables else ""
            raise self._error(
                f'uses the unknown name "{name[:_MAX_QUOTED_NAME_LENGTH]}".{hint} '
                f"The parameters are: {join_names(parameters)}.{variable_note}"
            )
        return name

    def _parse(self) -> ast.expr:
        """Arrange the tokens into a syntax tree, with a placeholder for each name."""
        python_tokens = []
        for position, token in enumerate(self._tokens):
            is_name = re.match(NAME_PATTERN, token) and token not in _LOGICAL_WORDS
            python_tokens.append(f"_{position}" if is_name else token)
        try:
            return ast.parse(" ".join(python_tokens), mode="eval").body
        except (RecursionError, MemoryError):  # The parser gives up only far beyond MAX_DEPTH.
            raise self._error(f"is nested more than {MAX_DEPTH} deep.") from None
        except SyntaxError as error:
            if "nested" in error.msg:
                cause = f"is nested more than {_PYTHON_BRACKET_LIMIT} brackets deep"
            else:
                cause = "is not a formula"
            raise self._error(f"{cause}. Check its brackets, and write products with *.") from None

    # Walking the tree

    def _bind_node(self, node: ast.expr, fixed_values: Mapping[str, Any], depth: int) -> Any:
        """Evaluate a node as far as `fixed_values` allow.

        Return its value if they cover all its names, and otherwise a function of the other names'
        values.
        """
        if depth > MAX_DEPTH:
            raise self._error(
                f"is nested more than {MAX_DEPTH} deep. Group a long sum with brackets."
            )
        if isinstance(node, ast.Constant) and isinstance(node.value, float):
            return np.float64(node.value)
        if isinstance(node, ast.Name):
            name = self._name_of(node)
            if name in FUNCTIONS:
                raise self._error(f"uses the function {name} without an argument.")
            if name in fixed_values:
                return fixed_values[name]
            return lambda values: values[name]

        operation, children = self._split_node(node)
        operands = [self._bind_node(child, fixed_values, depth + 1) for child in children]
        if not any(map(callable, operands)):
            return operation(*operands)

        def evaluate(values: Mapping[str, Any]) -> Any:
            arguments = [operand(values) if callable(operand) else operand for operand in operands]
            return operation(*arguments)

        return evaluate

    def _evaluate_with_comparator(
        self, node: ast.expr, values: Mapping[str, Any], compare: Comparator, is_negated: bool
    ) -> Any:
        if isinstance(node, ast.Constant | ast.Name):
            return self._bind_node(node, values, depth=0)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            is_negated = not is_negated
        operation, children = self._split_node(node)
        operands = [
            self._evaluate_with_comparator(child, values, compare, is_negated) for child in children
        ]
        if not isinstance(node, ast.Compare):
            return operation(*operands)
        outcomes = []
        for i, operator in enumerate(node.ops):
            sides = (children[i], children[i + 1])
            comparison = Comparison(OPERATORS[type(operator)], sides, is_negated)
            outcomes.append(compare(comparison, operands[i], operands[i + 1]))
        return logical_and(*outcomes)

    def _split_node(self, node: ast.expr) -> tuple[Operation, list[ast.expr]]:
        """Give an inner node's operation and operands, and refuse any other piece of Python."""
        match node:
            case ast.BinOp(left, operator, right) if type(operator) in OPERATORS:
                return OPERATORS[type(operator)], [left, right]
            case ast.UnaryOp(operator, operand):
                return OPERATORS[type(operator)], [operand]
            case ast.BoolOp(operator, operands):
                return OPERATORS[type(operator)], operands
            case ast.Compare(first, operators, rest):
                tests = [OPERATORS[type(operator)] for operator in operators]
                return partial(compare_chain, tests), [first, *rest]
            case ast.Call(ast.Name(), arguments, []) if self.function_name(node) in FUNCTIONS:
                name = self.function_name(node)
                function = FUNCTIONS[name]
                if not function.min_arguments <= len(arguments) <= function.max_arguments:
                    raise self._error(
                        f"gives {name} {len(arguments)} arguments; "
                        f"it takes {function.min_arguments}."
                    )
                return function.operation, arguments
        raise self._error("is not a formula. Write products with *, and decimals with a point.")


def _as_source_text(value: object, error_context: str) -> str:
    """Write a number or a formula as text with plain symbols, and refuse anything else."""
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, int | float) and not isinstance(value, bool):
        if not abs(value) < 1e308:  # This also refuses an int that is too large for a float.
            raise InputError(f"{error_context} is not a finite number.")
        return repr(float(value))
    if not isinstance(value, str):
        raise InputError(
            f"{error_context} must be a number or a formula in quotes, not {value!r:.60}."
        )
    if len(value) > MAX_LENGTH:
        raise InputError(
            f"{error_context} has {len(value):,} characters; the limit is {MAX_LENGTH:,}."
        )
    return value.strip().translate(_TYPESET_SYMBOLS)


def as_number(value: object, error_context: str) -> float:
    """Check a finite number, which may be given as a formula of constants, such as "2 * pi"."""
    if not isinstance(value, float):
        expression = Expression(value, error_context)
        if expression.names:
            raise InputError(
                f"{error_context} must be a number, not a formula in "
                f"{join_names(sorted(expression.names))}."
            )
        value = float(expression.bound_without_points({}))
    if not abs(value) < np.inf:
        raise InputError(f"{error_context} is {value}, which is not a finite number.")
    return float(value)
