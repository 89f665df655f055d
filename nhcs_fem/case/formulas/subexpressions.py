"""Finding the parts of a formula that a time step or a quadrature rule has to resolve.

A formula can vary *abruptly* only through a comparison, an exponential, tanh, a minimum or maximum,
a pole or a high power. Each such subexpression is resolved by itself, against its own height, so
that a weak pulse counts as much as a strong one.
"""

import ast
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from nhcs_fem.case.formulas.expressions import Expression

_ABRUPT_FUNCTIONS = ("exp", "tanh", "min", "max")
MAX_SMOOTH_POWER = 8  # A higher power, as in sin(t)^100, is a pulse.


@dataclass(frozen=True, eq=False)
class Subexpression:
    """A part of a formula, which can be evaluated at points or over intervals.

    Attributes
    ----------
    formula
        The whole formula.
    node
        A node of its syntax tree, or a new node that is built from some of those.
    is_abrupt
        True if it comes from `abrupt_subexpressions`, and false if from `factors_in`.
    """

    formula: Expression
    node: ast.expr
    is_abrupt: bool = True

    @cached_property
    def names(self) -> set[str]:
        """The coordinates, parameters and variables that it uses."""
        return self.formula.names_in(self.node)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """Evaluate it, given an array or an interval for each of its names."""
        with np.errstate(all="ignore"):
            return self.formula.evaluate_node(self.node, values)


def abrupt_subexpressions(formula: Expression, variables: Collection[str]) -> list[Subexpression]:
    """List the parts of a formula that may vary abruptly with some of the `variables`."""
    if formula.names.isdisjoint(variables):
        return []
    finder = _AbruptNodeFinder(formula, variables)
    return [Subexpression(formula, node) for node in finder.search(formula.tree)]


def factors_in(
    formula: Expression, variable: str, constants: Collection[str]
) -> list[Subexpression]:
    """List the parts of a formula that hold all its dependence on a variable.

    The formula is made of those by sums, products and choices. Most depend on that variable and on
    the `constants` alone, as the amplitude of a load does. The factor of a travelling load depends
    on the coordinates too.
    """
    nodes = _find_factors(formula, formula.tree, variable, constants)
    return [Subexpression(formula, node, is_abrupt=False) for node in nodes]


def _children(node: ast.expr) -> list[ast.expr]:
    """List a node's operands. A function's name does not count as one."""
    if isinstance(node, ast.Call):
        return node.args
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


@dataclass(frozen=True)
class _AbruptNodeFinder:
    """A search of one formula's tree for what varies abruptly with some variables."""

    formula: Expression
    variables: Collection[str]

    def search(self, node: ast.expr) -> Iterator[ast.expr]:
        """List the abrupt parts of a subtree, the outermost first."""
        if not self._varies(node):
            return
        # Conditions on several coordinates mark a patch together, which is far smaller than the
        # strip that each of them marks. So they are kept together.
        if len(self.variables) > 1:
            if isinstance(node, ast.BoolOp):
                yield ast.BoolOp(node.op, list(filter(self._varies, node.values)))
                return
            factors = self._split_product(node)
            windows = [factor for factor in factors if self._is_window(factor)]
            if len(windows) > 1:
                yield reduce(_multiply_nodes, windows)
                for factor in factors:
                    if factor not in windows:
                        yield from self.search(factor)
                return

        abrupt_part = self._abrupt_part(node)
        if abrupt_part is not None:
            yield abrupt_part
        for child in _children(node):
            yield from self.search(child)

    def _varies(self, node: ast.expr) -> bool:
        return not self.formula.names_in(node).isdisjoint(self.variables)

    def _abrupt_part(self, node: ast.expr) -> ast.expr | None:
        """Give the node if its own operation is abrupt. Of a quotient, give 1 / denominator."""
        match node:
            case ast.Compare():
                return node
            case ast.Call() if self.formula.function_name(node) in _ABRUPT_FUNCTIONS:
                return node
            case ast.BinOp(_, ast.Div(), denominator) if self._varies(denominator):
                return ast.BinOp(ast.Constant(1.0), ast.Div(), denominator)
            case ast.BinOp(_, ast.Pow(), exponent) if not _is_low_power(exponent):
                return node
        return None

    def _split_product(self, node: ast.expr) -> list[ast.expr]:
        """Take a product apart. `where(test, value, 0)` is the product of its test and value."""
        match node:
            case ast.BinOp(left, ast.Mult(), right):
                return self._split_product(left) + self._split_product(right)
            case ast.Call(_, [ast.Compare() | ast.BoolOp() as test, value, ast.Constant(0.0)]):
                if self.formula.function_name(node) == "where":
                    return [test, *self._split_product(value)]
        return [node]

    def _is_window(self, factor: ast.expr) -> bool:
        """Tell whether a factor may be zero, or nearly zero, outside a range of the variables."""
        if isinstance(factor, ast.Call):
            return self.formula.function_name(factor) == "exp" and self._varies(factor)
        return isinstance(factor, ast.Compare) and self._varies(factor)


def _multiply_nodes(left: ast.expr, right: ast.expr) -> ast.expr:
    return ast.BinOp(left, ast.Mult(), right)


def _is_low_power(exponent: ast.expr) -> bool:
    match exponent:
        case ast.Constant(float(power)):
            return power <= MAX_SMOOTH_POWER
    return False


def _find_factors(
    formula: Expression, node: ast.expr, variable: str, constants: Collection[str]
) -> Iterator[ast.expr]:
    """Descend through sums, products and choices until the variable is apart from other names."""
    names = formula.names_in(node)
    if variable not in names:
        return
    is_apart = names <= {variable, *constants}
    if is_apart or not _only_combines_operands(formula, node, variable):
        yield node
        return
    for child in _children(node):
        yield from _find_factors(formula, child, variable, constants)


def _only_combines_operands(formula: Expression, node: ast.expr, variable: str) -> bool:
    """Tell whether a node is a sum, a product or a choice, as far as the variable is concerned."""
    match node:
        case ast.BinOp(_, ast.Div(), denominator):
            return variable not in formula.names_in(denominator)
        case ast.BinOp(_, ast.Pow(), _) | ast.Compare():
            return False
        case ast.Call():
            return formula.function_name(node) == "where"
    return True
