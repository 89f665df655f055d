"""Forward-mode differentiation of formulas, by dual numbers.

A dual number carries a value and its derivative with respect to some variable. Each NumPy function
that a formula may use is applied to the values, and the chain rule gives the result's derivative::

    f(a, b)' = ∂f/∂a a' + ∂f/∂b b'

So a formula that is given u with the derivative 1 returns its own derivative beside its value.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from nhcs_fem.utils.arrays import Array

# The partial derivatives of each function f(a) or f(a, b), from its result f and its arguments.
# Any other function, such as a comparison, counts as piecewise constant.
_PARTIAL_DERIVATIVES: dict[np.ufunc, tuple[Callable[..., Any], ...]] = {
    np.add: (lambda f, a, b: 1, lambda f, a, b: 1),
    np.subtract: (lambda f, a, b: 1, lambda f, a, b: -1),
    np.multiply: (lambda f, a, b: b, lambda f, a, b: a),
    np.divide: (lambda f, a, b: 1 / b, lambda f, a, b: -f / b),
    np.power: (lambda f, a, b: b * a ** (b - 1), lambda f, a, b: f * np.log(a)),
    np.minimum: (lambda f, a, b: a <= b, lambda f, a, b: a > b),
    np.maximum: (lambda f, a, b: a >= b, lambda f, a, b: a < b),
    np.arctan2: (lambda f, a, b: b / (a * a + b * b), lambda f, a, b: -a / (a * a + b * b)),
    np.negative: (lambda f, a: -1,),
    np.positive: (lambda f, a: 1,),
    np.absolute: (lambda f, a: np.sign(a),),
    np.sin: (lambda f, a: np.cos(a),),
    np.cos: (lambda f, a: -np.sin(a),),
    np.tan: (lambda f, a: 1 + f * f,),
    np.tanh: (lambda f, a: 1 - f * f,),
    np.exp: (lambda f, a: f,),
    np.log: (lambda f, a: 1 / a,),
    np.sqrt: (lambda f, a: 0.5 / f,),
}


@dataclass(frozen=True, eq=False)
class Dual(NDArrayOperatorsMixin):
    """An array of values, and their derivatives, which broadcast against them."""

    value: Array
    derivative: Array | float

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        """Apply an operator or an elementwise function, and the chain rule."""
        values = [value_of(operand) for operand in inputs]
        result = ufunc(*values)
        if ufunc not in _PARTIAL_DERIVATIVES:
            return result
        derivative: Any = 0
        with np.errstate(all="ignore"):
            for partial, operand in zip(_PARTIAL_DERIVATIVES[ufunc], inputs, strict=True):
                if isinstance(operand, Dual):
                    derivative = derivative + partial(result, *values) * operand.derivative
        if not np.isfinite(derivative).all():
            # A cusp, such as that of abs(u)^0.25, gets the derivative zero.
            derivative = np.nan_to_num(derivative, posinf=0, neginf=0)
        return Dual(result, derivative)

    def __array_function__(
        self,
        function: Callable[..., Any],
        types: Collection[type],
        arguments: Sequence[Any],
        options: Mapping[str, Any],
    ) -> Any:
        """Apply `where`, the one function of a formula that is not a ufunc."""
        if function is not np.where:
            return NotImplemented
        condition, if_true, if_false = arguments
        return choose(value_of(condition), if_true, if_false)


def value_of(number: Any) -> Any:
    """Give the value of a number that may be dual."""
    return number.value if isinstance(number, Dual) else number


def derivative_of(number: Any) -> Any:
    """Give the derivative of a number that may be dual. A plain number's is zero."""
    return number.derivative if isinstance(number, Dual) else 0.0


def choose(condition: Array, if_true: Any, if_false: Any) -> Dual:
    """Choose between two numbers that may be dual, as `np.where` does."""
    return Dual(
        np.where(condition, value_of(if_true), value_of(if_false)),
        np.where(condition, derivative_of(if_true), derivative_of(if_false)),
    )


def apply_linear_map(function: Callable[[Array], Array], number: Any) -> Any:
    """Apply a linear function of arrays to a number that may be dual."""
    if not isinstance(number, Dual):
        return function(number)
    derivative = np.broadcast_to(number.derivative, number.value.shape)
    return Dual(function(number.value), function(derivative))
