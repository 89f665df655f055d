"""The heat that a capacity which depends on u takes up between two states."""

from collections.abc import Callable

import numpy as np

from nhcs_fem.case.formulas.expressions import COORDINATES, UNKNOWN, Expression
from nhcs_fem.case.formulas.profile import GAUSS_POINTS, GAUSS_WEIGHTS, SignalProfile, make_signals
from nhcs_fem.case.formulas.subexpressions import abrupt_subexpressions
from nhcs_fem.utils.arrays import Array

PLACES = 16  # at which a peak is looked for, if its temperature depends on the position
MARGIN = 2.0  # times the range of u so far: how far beyond that range peaks are looked for


class Enthalpy:
    """Integrates one region's capacity over u, in pieces that resolve its peaks and jumps however narrow they are.

    Parameters
    ----------
    numbers
        The values of the parameters.
    points : (points, 3)
        Where the capacity is read.
    """

    def __init__(self, capacity: Expression, numbers: dict[str, float], points: Array) -> None:
        self._signals = []
        for feature in abrupt_subexpressions(capacity, [UNKNOWN]):
            count = 1 if feature.names.isdisjoint(COORDINATES) else PLACES
            for point in points[:: -(-len(points) // count)]:
                self._signals += make_signals(
                    [feature], UNKNOWN, numbers | dict(zip(COORDINATES, point, strict=True))
                )
        self._range = np.inf, -np.inf
        self._breakpoints = np.empty(0)

    def change(self, capacity_at: Callable[[Array], Array], before: Array, after: Array) -> Array:
        """Give H(after) − H(before) at each point, where dH/du is the capacity. All have the shape (points, 1)."""
        low = np.minimum(before, after)
        high = np.maximum(before, after)
        ends = np.append(self._breakpoints_for(float(low.min()), float(high.max())), np.inf)
        pieces = np.searchsorted(ends, low, "right")
        total = np.zeros(low.shape)
        while (low < high).any():
            top = np.minimum(ends.take(pieces, mode="clip"), high)
            for place, share in zip(GAUSS_POINTS, GAUSS_WEIGHTS, strict=True):
                total += share * (top - low) * capacity_at(low + place * (top - low))
            low = top
            pieces += 1
        return np.asarray(np.sign(after - before) * total)

    def _breakpoints_for(self, low: float, high: float) -> Array:
        if self._signals and low < high and not self._range[0] <= low <= high <= self._range[1]:
            margin = MARGIN * (high - low) + 1e-3 * max(abs(low), abs(high))
            if np.isfinite(self._range[0]):
                margin = max(margin, self._range[1] - self._range[0])
            self._range = min(low - margin, self._range[0]), max(high + margin, self._range[1])
            self._breakpoints = SignalProfile(self._signals, *self._range).breakpoints
        return self._breakpoints
