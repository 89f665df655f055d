"""Interval arithmetic: a formula that is given ranges returns bounds on its values over them.

Samples can miss a narrow pulse, however many there are. Its bounds cannot, though they may be wider
than its true range. Each NumPy function that a formula may use has a rule here, which gives the
bounds of its result from those of its arguments a and b.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from nhcs_fem.utils.arrays import BoolArray, FloatArray


@dataclass(frozen=True, eq=False)
class Interval(NDArrayOperatorsMixin):
    """Lower and upper bounds, each a number or an array.

    A truth value has the bounds 0 and 1 if it may be either true or false.
    """

    low: Any
    high: Any

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any
    ) -> "Interval":
        """Bound the result of an operator or an elementwise function."""
        with np.errstate(all="ignore"):
            bounds = _RULES[ufunc](*map(as_interval, inputs))
        # A bound that is NaN becomes infinite.
        return Interval(np.fmax(bounds.low, -np.inf), np.fmin(bounds.high, np.inf))

    def __array_function__(
        self,
        function: Callable[..., Any],
        types: Collection[type],
        arguments: Sequence[Any],
        options: Mapping[str, Any],
    ) -> Any:
        """Bound the result of `where`, the one function of a formula that is not a ufunc."""
        if function is not np.where:
            return NotImplemented
        return _where(*map(as_interval, arguments))

    def astype(self, dtype: type) -> "Interval":
        """Do nothing: a formula turns its truth values into numbers, which bounds are already."""
        return self


UNBOUNDED = Interval(np.float64(-np.inf), np.float64(np.inf))


def as_interval(value: Any) -> Interval:
    """Turn a number or an array into an interval of no width. An interval stays as it is."""
    return value if isinstance(value, Interval) else Interval(value, value)


def _hull(*candidates: FloatArray) -> Interval:
    """Give the smallest interval that holds all the candidates."""
    stacked = np.array(np.broadcast_arrays(*candidates))
    return Interval(stacked.min(axis=0), stacked.max(axis=0))


def _corner_hull(function: Callable[[Any, Any], FloatArray], a: Interval, b: Interval) -> Interval:
    """Bound a function whose extremes are at the corners of the box that a and b span."""
    corners = product((a.low, a.high), (b.low, b.high))
    return _hull(*(function(first, second) for first, second in corners))


def _increasing(function: Callable[..., Any], *arguments: Interval) -> Interval:
    """Bound a function that never falls as an argument grows."""
    lows = [argument.low for argument in arguments]
    highs = [argument.high for argument in arguments]
    return Interval(function(*lows), function(*highs))


def _contains_zero(a: Interval) -> BoolArray:
    return (a.low <= 0) & (a.high >= 0)


# Logic


def _truth_bounds(is_certain: BoolArray, is_possible: BoolArray) -> Interval:
    return Interval(np.asarray(is_certain, dtype=float), np.asarray(is_possible, dtype=float))


def _is_true(a: Interval) -> Interval:
    """Bound the truth of a number, which is true unless it is zero."""
    return _truth_bounds(is_certain=~_contains_zero(a), is_possible=(a.low != 0) | (a.high != 0))


def _not(a: Interval) -> Interval:
    truth = _is_true(a)
    return Interval(1 - truth.high, 1 - truth.low)


def _less(test: np.ufunc, a: Interval, b: Interval) -> Interval:
    """Bound a < b or a <= b, whichever `test` is."""
    return _truth_bounds(is_certain=test(a.high, b.low), is_possible=test(a.low, b.high))


def _equal(a: Interval, b: Interval) -> Interval:
    return _truth_bounds(
        is_certain=(a.high <= b.low) & (a.low >= b.high),
        is_possible=(a.low <= b.high) & (a.high >= b.low),
    )


def _where(condition: Interval, if_true: Interval, if_false: Interval) -> Interval:
    """Give the hull of those branches that the condition may choose."""
    truth = _is_true(condition)
    may_be_true = truth.high > 0
    may_be_false = truth.low < 1
    low = np.minimum(
        np.where(may_be_true, if_true.low, np.inf), np.where(may_be_false, if_false.low, np.inf)
    )
    high = np.maximum(
        np.where(may_be_true, if_true.high, -np.inf), np.where(may_be_false, if_false.high, -np.inf)
    )
    return Interval(low, high)


# Arithmetic


def _absolute(a: Interval) -> Interval:
    at_ends = _hull(np.abs(a.low), np.abs(a.high))
    return Interval(np.where(_contains_zero(a), 0, at_ends.low), at_ends.high)


def _multiply_bounds(first: FloatArray, second: FloatArray) -> FloatArray:
    """Multiply two bounds. Zero times an infinite one is zero."""
    return np.nan_to_num(first * second, posinf=np.inf, neginf=-np.inf)


def _product(a: Interval, b: Interval) -> Interval:
    return _corner_hull(_multiply_bounds, a, b)


def _reciprocal(a: Interval) -> Interval:
    has_pole = _contains_zero(a)
    return Interval(np.where(has_pole, -np.inf, 1 / a.high), np.where(has_pole, np.inf, 1 / a.low))


def _nonnegative_part(a: Interval) -> Interval:
    return Interval(np.maximum(a.low, 0), np.maximum(a.high, 0))


def _power(base: Interval, exponent: Interval) -> Interval:
    """Bound a power, which is monotone in both arguments if its base is positive.

    A negative base has a value only with a whole exponent.
    """
    is_whole = np.all((exponent.low == exponent.high) & (exponent.low == np.round(exponent.low)))
    is_odd = is_whole and np.all(exponent.low % 2 == 1)
    if is_odd and np.all(exponent.low < 0):
        return _reciprocal(_hull(base.low**-exponent.low, base.high**-exponent.low))
    if is_odd:
        return _hull(base.low**exponent.low, base.high**exponent.low)
    positive_base = _absolute(base) if is_whole else _nonnegative_part(base)
    return _corner_hull(pow, positive_base, exponent)


# Trigonometry


def _contains_angle(a: Interval, angle: float, period: float) -> BoolArray:
    """Tell whether an interval holds angle + n period for any whole n. With a NaN, it may."""
    first_n = np.ceil((a.low - angle) / period)
    last_n = np.floor((a.high - angle) / period)
    return ~(last_n < first_n)


def _cosine(a: Interval) -> Interval:
    at_ends = _hull(np.cos(a.low), np.cos(a.high))
    has_trough = _contains_angle(a, np.pi, period=2 * np.pi)
    has_crest = _contains_angle(a, 0, period=2 * np.pi)
    return Interval(np.where(has_trough, -1, at_ends.low), np.where(has_crest, 1, at_ends.high))


def _sine(a: Interval) -> Interval:
    return _cosine(Interval(a.low - np.pi / 2, a.high - np.pi / 2))


def _tangent(a: Interval) -> Interval:
    has_pole = _contains_angle(a, np.pi / 2, period=np.pi)
    low = np.where(has_pole, -np.inf, np.tan(a.low))
    high = np.where(has_pole, np.inf, np.tan(a.high))
    return Interval(low, high)


def _arctan2(y: Interval, x: Interval) -> Interval:
    """Bound the polar angle over a box. It jumps from π to −π across the negative x axis."""
    # A bound of −0.0 would put a corner on the far side of the jump. Adding zero makes it 0.0.
    x = Interval(x.low + 0.0, x.high + 0.0)
    y = Interval(y.low + 0.0, y.high + 0.0)
    at_corners = _corner_hull(np.arctan2, y, x)
    crosses_jump = (x.low <= 0) & (y.low < 0) & (y.high >= 0)
    low = np.where(crosses_jump, -np.pi, at_corners.low)
    high = np.where(crosses_jump, np.pi, at_corners.high)
    return Interval(low, high)


_RULES: dict[np.ufunc, Callable[..., Interval]] = {
    np.positive: lambda a: a,
    np.negative: lambda a: Interval(-a.high, -a.low),
    np.add: partial(_increasing, np.add),
    np.subtract: lambda a, b: Interval(a.low - b.high, a.high - b.low),
    np.multiply: _product,
    np.divide: lambda a, b: _product(a, _reciprocal(b)),
    np.power: _power,
    np.absolute: _absolute,
    np.minimum: partial(_increasing, np.minimum),
    np.maximum: partial(_increasing, np.maximum),
    np.exp: partial(_increasing, np.exp),
    np.tanh: partial(_increasing, np.tanh),
    np.sqrt: lambda a: _increasing(np.sqrt, _nonnegative_part(a)),
    np.log: lambda a: _increasing(np.log, _nonnegative_part(a)),
    np.cos: _cosine,
    np.sin: _sine,
    np.tan: _tangent,
    np.arctan2: _arctan2,
    np.less: partial(_less, np.less),
    np.less_equal: partial(_less, np.less_equal),
    np.greater: lambda a, b: _less(np.less, b, a),
    np.greater_equal: lambda a, b: _less(np.less_equal, b, a),
    np.equal: _equal,
    np.not_equal: lambda a, b: _not(_equal(a, b)),
    np.logical_not: _not,
    np.logical_and: lambda a, b: _increasing(np.minimum, _is_true(a), _is_true(b)),
    np.logical_or: lambda a, b: _increasing(np.maximum, _is_true(a), _is_true(b)),
}
