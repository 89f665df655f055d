"""Dual numbers that turn each jump of a formula into a ramp.

Where a formula is discontinuous as a function of the unknown u, the discrete equations are too, and
may have no solution: a thermostat's heater is neither on nor off at its set point. So a comparison
such as u > c gives, in place of 0 or 1, the weight::

    w = 1/2 + (u − c) / (2 h),    clipped to the range from 0 to 1,

where h is the ramp's half-width. A ramp that is centred on the jump keeps the formula's integral
over u. Weights combine under `and`, `or` and `not` as independent probabilities do.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nhcs_fem.case.formulas.dual import Dual, choose, value_of
from nhcs_fem.utils.arrays import BoolArray


@dataclass(frozen=True, eq=False)
class SmoothedDual(Dual):
    """A dual number whose comparisons give ramps, which reach `half_width` in u to either side."""

    half_width: float

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        """Apply an operator or an elementwise function, with weights for truth values."""
        if ufunc in (np.greater, np.greater_equal):
            left, right = inputs
            return self._ramp(left - right, sharp_outcome=ufunc(value_of(left), value_of(right)))
        if ufunc in (np.less, np.less_equal):
            left, right = inputs
            return self._ramp(right - left, sharp_outcome=ufunc(value_of(left), value_of(right)))
        if ufunc is np.logical_and:
            return _as_weight(inputs[0]) * _as_weight(inputs[1])
        if ufunc is np.logical_or:
            return 1 - (1 - _as_weight(inputs[0])) * (1 - _as_weight(inputs[1]))
        if ufunc is np.logical_not:
            return 1 - _as_weight(inputs[0])
        result = super().__array_ufunc__(ufunc, method, *inputs, **options)
        if isinstance(result, Dual):
            return SmoothedDual(result.value, result.derivative, self.half_width)
        return result

    def __array_function__(
        self,
        function: Callable[..., Any],
        types: Collection[type],
        arguments: Sequence[Any],
        options: Mapping[str, Any],
    ) -> Any:
        """Apply `where`, which blends its two branches on the ramp of its condition."""
        result = super().__array_function__(function, types, arguments, options)
        if function is np.where and isinstance(arguments[0], SmoothedDual):
            condition, if_true, if_false = arguments
            weight = _as_weight(condition)
            with np.errstate(all="ignore"):
                blend = weight * if_true + (1 - weight) * if_false
            is_on_ramp = (value_of(weight) > 0) & (value_of(weight) < 1)
            # A branch may have no value on the far side of the jump.
            result = choose(is_on_ramp & np.isfinite(value_of(blend)), blend, result)
        return SmoothedDual(result.value, result.derivative, self.half_width)

    def _ramp(self, difference: "SmoothedDual", sharp_outcome: BoolArray) -> "SmoothedDual":
        """Smooth the comparison difference > 0, by how far u is past the point where it changes."""
        change_over_ramp = 2 * self.half_width * np.abs(difference.derivative)
        with np.errstate(all="ignore"):
            weight = 0.5 + difference.value / change_over_ramp
        is_on_ramp = (weight > 0) & (weight < 1)
        ramp_slope = np.sign(difference.derivative) / (2 * self.half_width)
        return SmoothedDual(
            value=np.where(is_on_ramp, weight, sharp_outcome),
            derivative=np.where(is_on_ramp, ramp_slope, 0.0),
            half_width=self.half_width,
        )

    def astype(self, dtype: type) -> "SmoothedDual":
        """Do nothing: a formula turns its truth values into numbers, which weights are already."""
        return self


def _as_weight(truth: Any) -> Any:
    """Give a truth value as a number from 0 to 1. A weight is one already."""
    if isinstance(truth, SmoothedDual) and np.all((truth.value >= 0) & (truth.value <= 1)):
        return truth
    return np.not_equal(value_of(truth), 0).astype(float)
