"""Sampling some functions of one variable so finely that no pulse or jump in them is missed.

A *signal* is a subexpression of a formula, seen as a function of one variable, such as the time.
Its *profile* starts from equal intervals, and halves each one in which the signal bends, or in
which its bounds by interval arithmetic show that the samples may have missed a pulse.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from nhcs_fem.case.formulas.intervals import UNBOUNDED, Interval, as_interval
from nhcs_fem.case.formulas.subexpressions import Subexpression
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray

INITIAL_INTERVALS = 4096  # The span starts as this many equal intervals.
MAX_HALVINGS = 30  # These locate a jump to 2e-13 of the whole span.
# The most samples of all the signals together. Each jump takes 30 points.
MAX_SAMPLES = 20_000_000
# How far a signal may stray from the straight line between two samples, as a fraction of its range.
SAMPLING_TOLERANCE = 0.01
# The smallest change across a narrowest interval that counts as a jump, as a fraction of the range.
MIN_JUMP = 0.02
# The error that quadrature may make in each piece, as a fraction of the signal's area.
QUADRATURE_TOLERANCE = 1e-6
# A variation below this fraction of a signal's size is round-off.
_VALUE_ROUND_OFF = 1e-12
# An error below this fraction of the size of a signal's integral is round-off.
_INTEGRAL_ROUND_OFF = 1e-13
# A signal's baseline is the median of this many evenly spaced samples.
_BASELINE_SAMPLES = 33

# The four-point Gauss rule on the interval from 0 to 1.
_LEGENDRE_POINTS, _LEGENDRE_WEIGHTS = np.polynomial.legendre.leggauss(4)
GAUSS_POINTS = (_LEGENDRE_POINTS + 1) / 2
GAUSS_WEIGHTS = _LEGENDRE_WEIGHTS / 2


@dataclass(frozen=True, eq=False)
class Signal:
    """A subexpression as a function of one variable.

    If some of its other names are known only by their bounds, the signal is the upper envelope of
    the subexpression over them. That tells, for example, when a travelling load is on the body.

    Attributes
    ----------
    subexpression
        What is evaluated.
    variable
        The name of the signal's argument.
    other_values
        A number or an interval for each other name. One that is missing may have any value.
    sign
        What the subexpression is multiplied by. With −1, the signal follows the lower envelope.
    """

    subexpression: Subexpression
    variable: str
    other_values: Mapping[str, Any]
    sign: int = 1

    @property
    def is_envelope(self) -> bool:
        """Whether some of its other names are known only by their bounds."""
        other_names = self.subexpression.names - {self.variable}
        return any(isinstance(self._value_of(name), Interval) for name in other_names)

    def _value_of(self, name: str) -> Any:
        return self.other_values.get(name, UNBOUNDED)

    def bounds(self, argument: FloatArray | Interval) -> Interval:
        """Bound the signed subexpression at some points, or over some intervals."""
        values = {name: self._value_of(name) for name in self.subexpression.names}
        values[self.variable] = argument
        return as_interval(self.sign * self.subexpression(values))

    def __call__(self, points: FloatArray) -> FloatArray:
        """Evaluate it at some points. Where it is not finite, it counts as zero."""
        values = np.nan_to_num(self.bounds(points).high, posinf=0, neginf=0)
        return np.broadcast_to(values, points.shape)


def make_signals(
    subexpressions: Sequence[Subexpression], variable: str, other_values: Mapping[str, Any]
) -> list[Signal]:
    """Make a signal of each subexpression, or two if it has an upper and a lower envelope."""
    signals = []
    for subexpression in subexpressions:
        signal = Signal(subexpression, variable, other_values)
        signals.append(signal)
        if signal.is_envelope:
            signals.append(Signal(subexpression, variable, other_values, sign=-1))
    return signals


class SignalProfile:
    """Some signals between `low` and `high`, at points that close in on their pulses and jumps.

    Attributes
    ----------
    points : (points,)
        The values of the variable, in ascending order.
    values : (signals, points)
        Each signal divided by its range. A constant one is zero.
    jumps : (jumps,)
        The last point before each jump.
    is_complete
        False if there were too many pulses to find them all.
    """

    def __init__(self, signals: Sequence[Signal], low: float, high: float) -> None:
        self._signals = signals
        self.points, raw_values, self.is_complete = self._sample_adaptively(low, high)

        ranges = np.ptp(raw_values, axis=1, keepdims=True)
        sizes = np.abs(raw_values).max(axis=1, keepdims=True)
        self._is_varying = ranges > _VALUE_ROUND_OFF * sizes
        self._ranges = ranges + np.finfo(float).tiny
        self.values = self._normalise(raw_values)

        # An interval that was halved every time has this width, and any other at least twice it.
        narrowest_width = (high - low) / INITIAL_INTERVALS / 2**MAX_HALVINGS
        is_narrowest = np.diff(self.points) < 1.5 * narrowest_width
        is_large_change = (np.abs(np.diff(self.values)) > MIN_JUMP).any(axis=0)
        self.jumps = self.points[:-1][is_narrowest & is_large_change]

    def _evaluate(self, points: FloatArray) -> FloatArray:
        """Evaluate every signal. Shape: (signals, points)."""
        values = np.array([signal(points) for signal in self._signals])
        return values.reshape(len(self._signals), len(points))

    def _normalise(self, raw_values: FloatArray) -> FloatArray:
        return np.where(self._is_varying, raw_values, 0.0) / self._ranges

    def _sample_adaptively(self, low: float, high: float) -> tuple[FloatArray, FloatArray, bool]:
        """Halve the unresolved intervals. Return the points, the values, and whether all fitted."""
        points = np.linspace(low, high, INITIAL_INTERVALS + 1)
        values = self._evaluate(points)
        # The intervals that may not be resolved yet. Interval i lies between points i and i + 1.
        intervals: IndexArray = np.arange(INITIAL_INTERVALS)
        is_complete = True
        for _ in range(MAX_HALVINGS):
            midpoints = (points[intervals] + points[intervals + 1]) / 2
            midpoint_values = self._evaluate(midpoints)
            is_unresolved = self._find_unresolved(points, values, intervals, midpoint_values)
            intervals = intervals[is_unresolved]
            is_complete = values.size + len(self._signals) * len(intervals) <= MAX_SAMPLES
            if len(intervals) == 0 or not is_complete:
                break
            points = np.insert(points, intervals + 1, midpoints[is_unresolved])
            values = np.insert(values, intervals + 1, midpoint_values[:, is_unresolved], axis=1)
            first_halves = intervals + np.arange(len(intervals))
            intervals = np.column_stack([first_halves, first_halves + 1]).ravel()
        return points, values, is_complete

    def _find_unresolved(
        self,
        points: FloatArray,
        values: FloatArray,
        intervals: IndexArray,
        midpoint_values: FloatArray,
    ) -> BoolArray:
        """Tell in which intervals a signal bends, or may have a pulse that three samples miss."""
        spans = Interval(points[intervals], points[intervals + 1])
        is_unresolved = np.zeros(len(intervals), dtype=bool)
        for signal, at_points, middle in zip(self._signals, values, midpoint_values, strict=True):
            round_off = _VALUE_ROUND_OFF * np.abs(at_points).max()
            tolerance = SAMPLING_TOLERANCE * np.ptp(at_points) + round_off
            left = at_points[intervals]
            right = at_points[intervals + 1]
            is_unresolved |= np.abs(middle - (left + right) / 2) > tolerance

            samples = np.array([left, middle, right])
            bounds = signal.bounds(spans)
            overshoot = np.nan_to_num(bounds.high - samples.max(axis=0), posinf=0)
            if not signal.is_envelope:  # A second signal follows the lower envelope.
                undershoot = np.nan_to_num(samples.min(axis=0) - bounds.low, posinf=0)
                overshoot = np.maximum(overshoot, undershoot)
            is_unresolved |= overshoot > tolerance + np.ptp(samples, axis=0)
        return is_unresolved

    @cached_property
    def areas(self) -> FloatArray:
        """The area between each signal and its baseline, which is its median. Shape: (signals,)."""
        widths = np.diff(self.points)
        interval_means = (self.values[:, 1:] + self.values[:, :-1]) / 2
        even_points = np.linspace(self.points[0], self.points[-1], _BASELINE_SAMPLES)
        baselines = np.median(self.values[:, np.searchsorted(self.points, even_points)], axis=1)
        return np.asarray(np.abs(interval_means - baselines[:, None]) @ widths)

    def _integrate(self, starts: FloatArray, stops: FloatArray) -> FloatArray:
        """Integrate each signal over some pieces by the Gauss rule. Shape: (signals, pieces)."""
        widths = stops - starts
        points = starts[:, None] + widths[:, None] * GAUSS_POINTS
        values = self._normalise(self._evaluate(points.ravel()))
        return np.asarray(values.reshape(-1, *points.shape) @ GAUSS_WEIGHTS * widths)

    @cached_property
    def breakpoints(self) -> FloatArray:
        """The cuts between the few pieces in each of which the Gauss rule integrates all signals.

        The span is cut at the jumps. A piece is then halved while the rule, on the piece or on
        either half, disagrees with the sum over all the sampled intervals within.
        """
        interval_integrals = self._integrate(self.points[:-1], self.points[1:])
        antiderivatives = np.pad(np.cumsum(interval_integrals, axis=1), ((0, 0), (1, 0)))
        round_off = _INTEGRAL_ROUND_OFF * np.abs(antiderivatives).max(axis=1, keepdims=True)
        tolerances = QUADRATURE_TOLERANCE * self.areas[:, None] + round_off

        def is_inaccurate(starts: IndexArray, stops: IndexArray) -> BoolArray:
            accurate = antiderivatives[:, stops] - antiderivatives[:, starts]
            errors = self._integrate(self.points[starts], self.points[stops]) - accurate
            return np.asarray((np.abs(errors) > tolerances).any(axis=0))

        # The cuts are indices into `points`.
        after_jumps = np.searchsorted(self.points, self.jumps) + 1
        cuts = np.unique(np.concatenate([[0, len(self.points) - 1], after_jumps]))
        while True:
            starts = cuts[:-1]
            stops = cuts[1:]
            middles = (starts + stops) // 2
            needs_cut = is_inaccurate(starts, stops)
            needs_cut |= is_inaccurate(starts, middles) | is_inaccurate(middles, stops)
            needs_cut &= stops - starts > 1
            if not needs_cut.any():
                return np.asarray(self.points[cuts[1:-1]])
            cuts = np.union1d(cuts, middles[needs_cut])

    def quadrature(self, start: float, stop: float) -> Iterator[tuple[float, float]]:
        """List the points and weights of a rule that integrates every signal over a range."""
        first, last = np.searchsorted(self.breakpoints, [start, stop])
        for low, high in pairwise([start, *self.breakpoints[first:last], stop]):
            width = high - low
            yield from zip(low + width * GAUSS_POINTS, width * GAUSS_WEIGHTS, strict=True)

    def between(self, start: float, stop: float) -> tuple[FloatArray, FloatArray]:
        """Give the points and values from `start` to `stop`, interpolated at those two ends."""
        first, last = np.searchsorted(self.points, [start, stop]).clip(1, len(self.points) - 1)
        points = self.points[first - 1 : last + 1].copy()
        values = self.values[:, first - 1 : last + 1].copy()

        def interpolate(end: float, outer: int, inner: int) -> FloatArray:
            fraction = (end - points[outer]) / (points[inner] - points[outer])
            return values[:, outer] + fraction * (values[:, inner] - values[:, outer])

        start_values = interpolate(start, outer=0, inner=1)
        stop_values = interpolate(stop, outer=-1, inner=-2)
        points[0] = start
        points[-1] = stop
        values[:, 0] = start_values
        values[:, -1] = stop_values
        return points, values
