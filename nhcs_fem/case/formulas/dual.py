"""Dual numbers: put one into a formula, and its derivative comes out beside its value."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from nhcs_fem.utils.arrays import Array

# Each operation's partial derivatives, from its result and its arguments. Any other, such as a comparison, has none.
_PARTIALS: dict[Any, tuple[Callable[..., Any], ...]] = {
    np.add: (lambda r, a, b: 1, lambda r, a, b: 1),
    np.subtract: (lambda r, a, b: 1, lambda r, a, b: -1),
    np.multiply: (lambda r, a, b: b, lambda r, a, b: a),
    np.divide: (lambda r, a, b: 1 / b, lambda r, a, b: -r / b),
    np.power: (lambda r, a, b: b * a ** (b - 1), lambda r, a, b: r * np.log(a)),
    np.minimum: (lambda r, a, b: a <= b, lambda r, a, b: a > b),
    np.maximum: (lambda r, a, b: a >= b, lambda r, a, b: a < b),
    np.arctan2: (lambda r, a, b: b / (a * a + b * b), lambda r, a, b: -a / (a * a + b * b)),
    np.negative: (lambda r, a: -1,),
    np.positive: (lambda r, a: 1,),
    np.absolute: (lambda r, a: np.sign(a),),
    np.sin: (lambda r, a: np.cos(a),),
    np.cos: (lambda r, a: -np.sin(a),),
    np.tan: (lambda r, a: 1 + r * r,),
    np.tanh: (lambda r, a: 1 - r * r,),
    np.exp: (lambda r, a: r,),
    np.log: (lambda r, a: 1 / a,),
    np.sqrt: (lambda r, a: 0.5 / r,),
}


@dataclass(frozen=True, eq=False)
class Dual(NDArrayOperatorsMixin):
    """An array of values, with their slopes."""

    value: Array
    derivative: Array | float

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        values = [value_of(given) for given in inputs]
        result = ufunc(*values)
        if ufunc not in _PARTIALS:
            return result
        pairs = zip(_PARTIALS[ufunc], inputs, strict=True)
        with np.errstate(all="ignore"):
            slope = sum(
                partial(result, *values) * given.derivative
                for partial, given in pairs
                if isinstance(given, Dual)
            )
        # A cusp, such as that of abs(u)^0.25, counts as level.
        return Dual(
            result, slope if np.isfinite(slope).all() else np.nan_to_num(slope, posinf=0, neginf=0)
        )

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is not np.where:
            return NotImplemented
        test, *branches = arguments
        return Dual(
            *(np.where(value_of(test), *map(part, branches)) for part in (value_of, derivative_of))
        )


def value_of(number: Any) -> Any:
    return number.value if isinstance(number, Dual) else number


def apply_linear_map(function: Callable[[Array], Array], number: Any) -> Any:
    """A linear function, of a number that may be dual."""
    if not isinstance(number, Dual):
        return function(number)
    return Dual(
        function(number.value), function(np.broadcast_to(number.derivative, number.value.shape))
    )


def derivative_of(number: Any) -> Any:
    return number.derivative if isinstance(number, Dual) else 0.0
