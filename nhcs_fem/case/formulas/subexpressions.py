"""The parts of a formula that can make it vary abruptly: comparisons, exponentials, minima and maxima, and poles.

Each such *feature* is resolved by itself, against its own height. So a weak pulse counts as much as a strong one.
"""

import ast
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from nhcs_fem.case.formulas.expressions import Expression

_ABRUPT_FUNCTIONS = ("exp", "tanh", "min", "max")
HIGHEST_SMOOTH_POWER = 8  # A higher power, as in sin(t)^100, is a pulse.


@dataclass(frozen=True, eq=False)
class Subexpression:
    """A node of a formula's tree, which can be evaluated at points or over intervals."""

    formula: Expression
    node: ast.expr
    is_abrupt: bool = True

    @cached_property
    def names(self) -> set[str]:
        return self.formula.names_in(self.node)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        with np.errstate(all="ignore"):
            return self.formula.evaluate_node(self.node, values)


def abrupt_subexpressions(formula: Expression, variables: Collection[str]) -> list[Subexpression]:
    """List the features of a formula that depend on some of the `variables`."""
    if formula.names.isdisjoint(variables):
        return []
    return [
        Subexpression(formula, node) for node in _abrupt_nodes(formula, formula.tree, variables)
    ]


def factors_in(
    formula: Expression, variable: str, constants: Collection[str]
) -> list[Subexpression]:
    """List the smallest parts of a formula that hold all its dependence on a variable.

    The formula is made of those by sums, products and choices. Most depend on that variable and on the `constants`
    alone, as the amplitude of a load does. That of a travelling load depends on the coordinates too.
    """
    return [
        Subexpression(formula, node, is_abrupt=False)
        for node in _factors(formula, formula.tree, variable, constants)
    ]


def _children(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.Call):
        return node.args
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def _abrupt_nodes(
    formula: Expression, node: ast.expr, variables: Collection[str]
) -> Iterator[ast.expr]:
    def depends(part: ast.expr) -> bool:
        return not formula.names_in(part).isdisjoint(variables)

    if not depends(node):
        return
    match node:
        # The conditions on several coordinates mark a place together, which is far smaller than each one's strip.
        case ast.BoolOp(operator, operands) if len(variables) > 1:
            yield ast.BoolOp(operator, [operand for operand in operands if depends(operand)])
            return
        case _ if (
            len(variables) > 1
            and len(windows := list(filter(depends, _windows(formula, node)))) > 1
        ):
            yield reduce(lambda left, right: ast.BinOp(left, ast.Mult(), right), windows)
            for factor in _factors_of_product(formula, node):
                if factor not in windows:
                    yield from _abrupt_nodes(formula, factor, variables)
            return
        case ast.Compare():
            yield node
        case ast.Call() if formula.function_of(node) in _ABRUPT_FUNCTIONS:
            yield node
        case ast.BinOp(_, ast.Div(), denominator) if depends(denominator):
            yield ast.BinOp(ast.Constant(1.0), ast.Div(), denominator)
        case ast.BinOp(_, ast.Pow(), exponent) if not _is_low_power(exponent):
            yield node
    for child in _children(node):
        yield from _abrupt_nodes(formula, child, variables)


def _factors_of_product(formula: Expression, node: ast.expr) -> list[ast.expr]:
    """Take a product apart. `where(test, value, 0)` is the product of its test and its value."""
    match node:
        case ast.BinOp(left, ast.Mult(), right):
            return _factors_of_product(formula, left) + _factors_of_product(formula, right)
        case ast.Call(_, [ast.Compare() | ast.BoolOp() as test, value, ast.Constant(0.0)]):
            if formula.function_of(node) == "where":
                return [test, *_factors_of_product(formula, value)]
    return [node]


def _windows(formula: Expression, node: ast.expr) -> list[ast.expr]:
    """List the factors of a product that are zero, or all but zero, outside some place."""
    windows = []
    for factor in _factors_of_product(formula, node):
        is_exponential = isinstance(factor, ast.Call) and formula.function_of(factor) == "exp"
        if isinstance(factor, ast.Compare) or is_exponential:
            windows.append(factor)
    return windows


def _is_low_power(exponent: ast.expr) -> bool:
    return isinstance(exponent, ast.Constant) and float(str(exponent.value)) <= HIGHEST_SMOOTH_POWER


def _factors(
    formula: Expression, node: ast.expr, variable: str, constants: Collection[str]
) -> Iterator[ast.expr]:
    names = formula.names_in(node)
    if variable not in names:
        return
    match node:
        case _ if names <= {variable, *constants}:
            combines = False
        case ast.BinOp(_, ast.Div(), denominator):
            combines = variable not in formula.names_in(denominator)
        case ast.BinOp(_, operator, _):
            combines = not isinstance(operator, ast.Pow)
        case ast.Call():
            combines = formula.function_of(node) == "where"
        case _:
            combines = not isinstance(node, ast.Compare)
    if not combines:
        yield node
        return
    for child in _children(node):
        yield from _factors(formula, child, variable, constants)
