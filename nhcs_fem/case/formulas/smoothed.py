"""Dual numbers that turn each jump of a formula into a ramp.

Where a formula jumps in u, the discrete equations jump too, and may have no solution: a thermostat's heater is neither
on nor off at its set point. A ramp that is centred on the jump keeps the formula's integral over u.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nhcs_fem.case.formulas.dual import Dual, derivative_of, value_of


@dataclass(frozen=True, eq=False)
class SmoothedDual(Dual):
    """A comparison with it gives a weight from 0 to 1, over a ramp that reaches `reach` in u to either side."""

    half_width: float

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc in (np.greater, np.greater_equal):
            return self._ramp(inputs[0] - inputs[1], ufunc(*map(value_of, inputs)))
        if ufunc in (np.less, np.less_equal):
            return self._ramp(inputs[1] - inputs[0], ufunc(*map(value_of, inputs)))
        if ufunc is np.logical_and:
            return _weight(inputs[0]) * _weight(inputs[1])
        if ufunc is np.logical_or:
            return 1 - (1 - _weight(inputs[0])) * (1 - _weight(inputs[1]))
        if ufunc is np.logical_not:
            return 1 - _weight(inputs[0])
        result = super().__array_ufunc__(ufunc, method, *inputs, **options)
        return (
            SmoothedDual(result.value, result.derivative, self.half_width)
            if isinstance(result, Dual)
            else result
        )

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        sharp = super().__array_function__(function, types, arguments, options)
        if function is np.where and isinstance(arguments[0], SmoothedDual):
            weight = _weight(arguments[0])
            with np.errstate(all="ignore"):
                blend = weight * arguments[1] + (1 - weight) * arguments[2]
            # A branch may have no value on the far side of the jump.
            is_blended = (
                (value_of(weight) > 0) & (value_of(weight) < 1) & np.isfinite(value_of(blend))
            )
            sharp = Dual(
                *(
                    np.where(is_blended, part(blend), part(sharp))
                    for part in (value_of, derivative_of)
                )
            )
        return SmoothedDual(sharp.value, sharp.derivative, self.half_width)

    def _ramp(self, excess: "SmoothedDual", sharp: Any) -> Any:
        """Weigh by how far u is past the point where `excess` changes its sign."""
        width = 2 * self.half_width * np.abs(excess.derivative)
        with np.errstate(all="ignore"):
            weight = 0.5 + excess.value / width
        is_on_ramp = (weight > 0) & (weight < 1)
        slope = is_on_ramp * np.sign(excess.derivative) / (2 * self.half_width)
        return SmoothedDual(np.where(is_on_ramp, weight, sharp), slope, self.half_width)

    def astype(self, _: Any) -> "SmoothedDual":
        """A formula turns its truth values into numbers, which weights are already."""
        return self


def _weight(truth: Any) -> Any:
    """Give a truth value as a number from 0 to 1. A weight is one already."""
    if isinstance(truth, SmoothedDual) and np.all((truth.value >= 0) & (truth.value <= 1)):
        return truth
    return np.not_equal(value_of(truth), 0).astype(float)
