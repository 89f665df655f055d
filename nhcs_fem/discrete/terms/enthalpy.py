"""The enthalpy H(u) = ∫ capacity du of a material whose heat capacity depends on u."""

import math
from collections.abc import Callable

import numpy as np

from nhcs_fem.case.formulas.expressions import COORDINATES, UNKNOWN, Expression
from nhcs_fem.case.formulas.profile import GAUSS_POINTS, GAUSS_WEIGHTS, SignalProfile, make_signals
from nhcs_fem.case.formulas.subexpressions import abrupt_subexpressions
from nhcs_fem.utils.arrays import FloatArray

# If the temperature at which the capacity peaks depends on the position, the peak is looked for at
# this many positions. The number is a heuristic.
SEARCH_POINT_COUNT = 16
# Peaks are looked for beyond the range of u, so that the search is seldom repeated. The margin is
# RANGE_MARGIN × (max u − min u) + SIZE_MARGIN × max |u|. Both factors are heuristics.
RANGE_MARGIN = 2.0
SIZE_MARGIN = 1e-3


class Enthalpy:
    """Integrates one region's capacity over u, in intervals that resolve its peaks and jumps.

    Parameters
    ----------
    numbers
        The values of the parameters.
    points : (points, 3)
        The positions at which the capacity is evaluated.
    """

    def __init__(self, capacity: Expression, numbers: dict[str, float], points: FloatArray) -> None:
        self._signals = []
        for feature in abrupt_subexpressions(capacity, [UNKNOWN]):
            point_count = 1 if feature.names.isdisjoint(COORDINATES) else SEARCH_POINT_COUNT
            stride = math.ceil(len(points) / point_count)
            for point in points[::stride]:
                coordinates = dict(zip(COORDINATES, point, strict=True))
                self._signals += make_signals([feature], UNKNOWN, numbers | coordinates)
        # The range of u that has been searched, and the ends of the intervals in it.
        self._searched_low = np.inf
        self._searched_high = -np.inf
        self._breakpoints: FloatArray = np.empty(0)

    def change(
        self, capacity_at: Callable[[FloatArray], FloatArray], before: FloatArray, after: FloatArray
    ) -> FloatArray:
        """Compute H(after) − H(before) at each point. All arrays have the shape (points, 1).

        All points advance together, each through one interval at a time, by a Gauss rule.
        """
        lower = np.minimum(before, after)
        highest = np.maximum(before, after)
        self._extend_search(float(lower.min()), float(highest.max()))
        interval_ends = np.append(self._breakpoints, np.inf)
        interval = np.searchsorted(interval_ends, lower, "right")
        integral = np.zeros(lower.shape)
        while (lower < highest).any():
            upper = np.minimum(interval_ends.take(interval, mode="clip"), highest)
            length = upper - lower
            for position, weight in zip(GAUSS_POINTS, GAUSS_WEIGHTS, strict=True):
                integral += weight * length * capacity_at(lower + position * length)
            lower = upper
            interval += 1
        return np.sign(after - before) * integral

    def _extend_search(self, low: float, high: float) -> None:
        """Find the breakpoints again, if a range of u reaches beyond what has been searched."""
        is_searched = self._searched_low <= low <= high <= self._searched_high
        if not self._signals or is_searched or not low < high:
            return
        margin = RANGE_MARGIN * (high - low) + SIZE_MARGIN * max(abs(low), abs(high))
        if np.isfinite(self._searched_low):
            margin = max(margin, self._searched_high - self._searched_low)
        self._searched_low = min(low - margin, self._searched_low)
        self._searched_high = max(high + margin, self._searched_high)
        profile = SignalProfile(self._signals, self._searched_low, self._searched_high)
        self._breakpoints = profile.breakpoints
