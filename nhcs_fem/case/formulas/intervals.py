"""Interval arithmetic: put ranges into a formula, and bounds on all its values over those ranges come out.

Samples can miss a narrow pulse, however many there are. Its bounds cannot, though they may be wider than its range.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from nhcs_fem.utils.arrays import Array


@dataclass(frozen=True, eq=False)
class Interval(NDArrayOperatorsMixin):
    """Arrays of lower and upper bounds. A truth value has the bounds 0 and 1 if it may be either."""

    low: Any
    high: Any

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> "Interval":
        with np.errstate(all="ignore"):
            bounds = _RULES[ufunc](*map(as_interval, inputs))
        return Interval(
            np.fmax(bounds.low, -np.inf), np.fmin(bounds.high, np.inf)
        )  # NaN becomes no bound at all.

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is not np.where:
            return NotImplemented
        test, if_true, if_false = map(as_interval, arguments)
        may_be_true = _truth(test).high > 0
        may_be_false = _truth(test).low < 1
        low = np.minimum(
            np.where(may_be_true, if_true.low, np.inf), np.where(may_be_false, if_false.low, np.inf)
        )
        high = np.maximum(
            np.where(may_be_true, if_true.high, -np.inf),
            np.where(may_be_false, if_false.high, -np.inf),
        )
        return Interval(low, high)

    def astype(self, _: Any) -> "Interval":
        """A formula turns its truth values into numbers, which these bounds are already."""
        return self


UNBOUNDED = Interval(np.float64(-np.inf), np.float64(np.inf))


def as_interval(value: Any) -> Interval:
    return value if isinstance(value, Interval) else Interval(value, value)


def _hull(*candidates: Array) -> Interval:
    stacked = np.array(np.broadcast_arrays(*candidates))
    return Interval(stacked.min(axis=0), stacked.max(axis=0))


def _increasing(function: Callable[..., Any], *arguments: Interval) -> Interval:
    return Interval(function(*(a.low for a in arguments)), function(*(a.high for a in arguments)))


def _decided(is_certain: Any, is_possible: Any) -> Interval:
    return Interval(np.asarray(is_certain, dtype=float), np.asarray(is_possible, dtype=float))


def _has_zero(a: Interval) -> Any:
    return (a.low <= 0) & (a.high >= 0)


def _truth(a: Interval) -> Interval:
    return _decided(~_has_zero(a), (a.low != 0) | (a.high != 0))


def _negation(a: Interval) -> Interval:
    return Interval(1 - _truth(a).high, 1 - _truth(a).low)


def _less(compare: Callable[..., Any], a: Interval, b: Interval) -> Interval:
    return _decided(compare(a.high, b.low), compare(a.low, b.high))


def _equal(a: Interval, b: Interval) -> Interval:
    return _decided((a.high <= b.low) & (a.low >= b.high), (a.low <= b.high) & (a.high >= b.low))


def _absolute(a: Interval) -> Interval:
    ends = _hull(np.abs(a.low), np.abs(a.high))
    return Interval(np.where(_has_zero(a), 0, ends.low), ends.high)


def _product(a: Interval, b: Interval) -> Interval:
    # Zero times an unbounded factor is zero.
    corners = (
        np.nan_to_num(x * y, posinf=np.inf, neginf=-np.inf)
        for x in (a.low, a.high)
        for y in (b.low, b.high)
    )
    return _hull(*corners)


def _reciprocal(a: Interval) -> Interval:
    return Interval(
        np.where(_has_zero(a), -np.inf, 1 / a.high), np.where(_has_zero(a), np.inf, 1 / a.low)
    )


def _not_negative(a: Interval) -> Interval:
    return Interval(np.maximum(a.low, 0), np.maximum(a.high, 0))


def _power(base: Interval, exponent: Interval) -> Interval:
    """A power is monotone in both arguments for a positive base. A negative base needs a whole exponent."""
    is_whole = np.all((exponent.low == exponent.high) & (exponent.low == np.round(exponent.low)))
    if is_whole and np.all(exponent.low % 2 == 1):
        if np.all(exponent.low < 0):
            return _reciprocal(_hull(base.low**-exponent.low, base.high**-exponent.low))
        return _hull(base.low**exponent.low, base.high**exponent.low)
    base = _absolute(base) if is_whole else _not_negative(base)
    return _hull(*(x**y for x in (base.low, base.high) for y in (exponent.low, exponent.high)))


def _has_angle(a: Interval, angle: float, period: float) -> Any:
    return ~(np.floor((a.high - angle) / period) < np.ceil((a.low - angle) / period))


def _cosine(a: Interval) -> Interval:
    ends = _hull(np.cos(a.low), np.cos(a.high))
    has_trough = _has_angle(a, np.pi, 2 * np.pi)
    has_crest = _has_angle(a, 0, 2 * np.pi)
    return Interval(np.where(has_trough, -1, ends.low), np.where(has_crest, 1, ends.high))


def _tangent(a: Interval) -> Interval:
    has_pole = _has_angle(a, np.pi / 2, np.pi)
    return Interval(
        np.where(has_pole, -np.inf, np.tan(a.low)), np.where(has_pole, np.inf, np.tan(a.high))
    )


def _angle(y: Interval, x: Interval) -> Interval:
    corners = _hull(*(np.arctan2(b, a) for b in (y.low, y.high) for a in (x.low, x.high)))
    meets_cut = (x.low <= 0) & (y.low < 0) & (y.high >= 0)
    return Interval(
        np.where(meets_cut, -np.pi, corners.low), np.where(meets_cut, np.pi, corners.high)
    )


_RULES: dict[Any, Callable[..., Interval]] = {
    **{
        function: partial(_increasing, function)
        for function in (np.add, np.minimum, np.maximum, np.exp, np.tanh)
    },
    np.positive: lambda a: a,
    np.negative: lambda a: Interval(-a.high, -a.low),
    np.subtract: lambda a, b: Interval(a.low - b.high, a.high - b.low),
    np.multiply: _product,
    np.divide: lambda a, b: _product(a, _reciprocal(b)),
    np.power: _power,
    np.absolute: _absolute,
    np.sqrt: lambda a: _increasing(np.sqrt, _not_negative(a)),
    np.log: lambda a: _increasing(np.log, _not_negative(a)),
    np.cos: _cosine,
    np.sin: lambda a: _cosine(Interval(a.low - np.pi / 2, a.high - np.pi / 2)),
    np.tan: _tangent,
    np.arctan2: _angle,
    np.less: partial(_less, np.less),
    np.less_equal: partial(_less, np.less_equal),
    np.greater: lambda a, b: _less(np.less, b, a),
    np.greater_equal: lambda a, b: _less(np.less_equal, b, a),
    np.equal: _equal,
    np.not_equal: lambda a, b: _negation(_equal(a, b)),
    np.logical_not: _negation,
    np.logical_and: lambda a, b: _increasing(np.minimum, _truth(a), _truth(b)),
    np.logical_or: lambda a, b: _increasing(np.maximum, _truth(a), _truth(b)),
}
