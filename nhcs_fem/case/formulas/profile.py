"""Sampling some functions of one variable so finely that no pulse or jump in them is missed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from nhcs_fem.case.formulas.intervals import UNBOUNDED, Interval, as_interval
from nhcs_fem.case.formulas.subexpressions import Subexpression
from nhcs_fem.utils.arrays import Array

INITIAL_INTERVALS = 4096
HALVINGS = 30  # of those, which locate a jump to 2e-13 of the whole range
MOST_SAMPLES = 20_000_000  # of all the signals together. Each jump takes 30 points.
RESOLUTION = (
    0.01  # of a signal's range: how far it may stray from the straight line between two samples
)
MIN_JUMP = 0.02  # of that range
QUADRATURE_TOLERANCE = 1e-6  # of a signal's integral, in each piece
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(4)
GAUSS_POINTS = (_GAUSS_POINTS + 1) / 2  # between 0 and 1
GAUSS_WEIGHTS = _GAUSS_WEIGHTS / 2


@dataclass(frozen=True, eq=False)
class Signal:
    """A feature as a function of one variable. If its other variables are intervals, it is the feature's upper bound.

    That bound tells, for example, when a travelling load is on the body. With a `sign` of −1, it is the lower bound.
    """

    subexpression: Subexpression
    variable: str
    others: Mapping[str, Any]  # A name that is missing here may have any value.
    sign: int = 1

    @property
    def is_bound(self) -> bool:
        """Whether some of its other variables are only known by their bounds."""
        names = self.subexpression.names - {self.variable}
        return any(isinstance(self.others.get(name, UNBOUNDED), Interval) for name in names)

    def bounds(self, argument: Array | Interval) -> Interval:
        values = {name: self.others.get(name, UNBOUNDED) for name in self.subexpression.names}
        return as_interval(self.sign * self.subexpression(values | {self.variable: argument}))

    def __call__(self, points: Array) -> Array:
        return np.broadcast_to(
            np.nan_to_num(self.bounds(points).high, posinf=0, neginf=0), points.shape
        )


def make_signals(
    features: Sequence[Subexpression], variable: str, others: Mapping[str, Any]
) -> list[Signal]:
    """Make one signal of each feature, or two if some of its other variables are only known by their bounds."""
    signals = []
    for feature in features:
        signals.append(Signal(feature, variable, others))
        if signals[-1].is_bound:
            signals.append(Signal(feature, variable, others, sign=-1))
    return signals


class SignalProfile:
    """Some signals between `low` and `high`, sampled at points that close in on their pulses and jumps.

    Attributes
    ----------
    points : (points,)
        They ascend.
    values : (signals, points)
        Each signal is divided by its range.
    jumps : (jumps,)
        The last point before each jump.
    is_complete
        False if there were too many pulses to find them all.
    """

    def __init__(self, signals: Sequence[Signal], low: float, high: float) -> None:
        self._signals = signals
        self.points = np.linspace(low, high, INITIAL_INTERVALS + 1)
        values = self._sampled(self.points)
        self.is_complete = True
        suspects = np.arange(INITIAL_INTERVALS)  # the intervals that may not be resolved yet
        for _ in range(HALVINGS):
            middles = (self.points[suspects] + self.points[suspects + 1]) / 2
            at_middles = self._sampled(middles)
            is_unresolved = self._is_unresolved(values, suspects, at_middles)
            suspects = suspects[is_unresolved]
            self.is_complete = values.size + len(signals) * len(suspects) <= MOST_SAMPLES
            if not len(suspects) or not self.is_complete:
                break
            self.points = np.insert(self.points, suspects + 1, middles[is_unresolved])
            values = np.insert(values, suspects + 1, at_middles[:, is_unresolved], axis=1)
            first_halves = suspects + np.arange(len(suspects))
            suspects = np.column_stack([first_halves, first_halves + 1]).ravel()
        self._ranges = np.ptp(values, axis=1, keepdims=True) + np.finfo(float).tiny
        self._is_varying = np.ptp(values, axis=1, keepdims=True) > 1e-12 * np.abs(values).max(
            axis=1, keepdims=True
        )
        self.values = values * self._is_varying / self._ranges
        is_narrowest = np.diff(self.points) < 1.5 * (high - low) / INITIAL_INTERVALS / 2**HALVINGS
        self.jumps = self.points[:-1][
            is_narrowest & (np.abs(np.diff(self.values)) > MIN_JUMP).any(axis=0)
        ]

    def _sampled(self, points: Array) -> Array:
        return np.array([signal(points) for signal in self._signals]).reshape(
            len(self._signals), len(points)
        )

    def _is_unresolved(self, values: Array, suspects: Array, at_middles: Array) -> Array:
        """Tell in which of some intervals a signal bends, or may have a pulse that its three samples do not show."""
        intervals = Interval(self.points[suspects], self.points[suspects + 1])
        is_unresolved = np.zeros(len(suspects), dtype=bool)
        for signal, sampled, middles in zip(self._signals, values, at_middles, strict=True):
            samples = np.array([sampled[suspects], middles, sampled[suspects + 1]])
            allowance = RESOLUTION * np.ptp(sampled) + 1e-12 * np.abs(sampled).max()
            is_unresolved |= np.abs(samples[1] - (samples[0] + samples[2]) / 2) > allowance
            bounds = signal.bounds(intervals)
            hidden = np.nan_to_num(bounds.high - samples.max(axis=0), posinf=0)
            if not signal.is_bound:
                hidden = np.maximum(
                    hidden, np.nan_to_num(samples.min(axis=0) - bounds.low, posinf=0)
                )
            is_unresolved |= hidden > allowance + np.ptp(samples, axis=0)
        return is_unresolved

    @cached_property
    def areas(self) -> Array:
        """The area between each signal and its usual level, which is its median."""
        widths = np.diff(self.points)
        means = (self.values[:, 1:] + self.values[:, :-1]) / 2
        evenly_spaced = np.searchsorted(
            self.points, np.linspace(self.points[0], self.points[-1], 33)
        )
        usual = np.median(self.values[:, evenly_spaced], axis=1)
        return np.asarray(np.abs(means - usual[:, None]) @ widths)

    def _integrals(self, starts: Array, stops: Array) -> Array:
        """Integrate each signal over some pieces by Gauss's rule. Shape: (signals, pieces)."""
        points = starts[:, None] + (stops - starts)[:, None] * GAUSS_POINTS
        values = self._sampled(points.ravel()) * self._is_varying / self._ranges
        return np.asarray(values.reshape(-1, *points.shape) @ GAUSS_WEIGHTS * (stops - starts))

    @cached_property
    def breakpoints(self) -> Array:
        """The ends of the few pieces in each of which Gauss's rule integrates every signal."""
        running = np.pad(
            np.cumsum(self._integrals(self.points[:-1], self.points[1:]), axis=1), ((0, 0), (1, 0))
        )
        allowances = QUADRATURE_TOLERANCE * self.areas[:, None] + 1e-13 * np.abs(running).max(
            axis=1, keepdims=True
        )
        after_jumps = np.searchsorted(self.points, self.jumps) + 1
        cuts = np.unique(np.concatenate([[0, len(self.points) - 1], after_jumps]))
        while True:
            starts = cuts[:-1]
            stops = cuts[1:]
            middles = (starts + stops) // 2
            is_wrong = np.zeros(len(starts), dtype=bool)
            for first, last in ((starts, stops), (starts, middles), (middles, stops)):
                errors = self._integrals(self.points[first], self.points[last]) - (
                    running[:, last] - running[:, first]
                )
                is_wrong |= (np.abs(errors) > allowances).any(axis=0)
            is_wrong &= stops - starts > 1
            if not is_wrong.any():
                return np.asarray(self.points[cuts[1:-1]])
            cuts = np.union1d(cuts, middles[is_wrong])

    def quadrature(self, start: float, stop: float) -> Iterator[tuple[float, float]]:
        """List the points of a rule that integrates every signal from `start` to `stop`, each with its weight."""
        first, last = np.searchsorted(self.breakpoints, [start, stop])
        for low, high in pairwise([start, *self.breakpoints[first:last], stop]):
            yield from zip(
                low + (high - low) * GAUSS_POINTS, (high - low) * GAUSS_WEIGHTS, strict=True
            )

    def between(self, start: float, stop: float) -> tuple[Array, Array]:
        """Give the points from `start` to `stop` with the values there, which are interpolated at those two."""
        first, last = np.searchsorted(self.points, [start, stop]).clip(1, len(self.points) - 1)
        points = self.points[first - 1 : last + 1].copy()
        values = self.values[:, first - 1 : last + 1].copy()
        ends = []
        for end, outer, inner in ((start, 0, 1), (stop, -1, -2)):
            share = (end - points[outer]) / (points[inner] - points[outer])
            ends.append(values[:, outer] + share * (values[:, inner] - values[:, outer]))
        points[[0, -1]] = start, stop
        values[:, 0], values[:, -1] = ends
        return points, values
