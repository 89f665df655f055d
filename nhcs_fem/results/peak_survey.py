"""All that is known about the peaks of one field."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nhcs_fem.results.local_maxima import maxima_reached
from nhcs_fem.results.peaks import Peaks
from nhcs_fem.support.arrays import Array


@dataclass(frozen=True, eq=False)
class PeakSurvey:
    """The peaks of a field's `size`, such as the von Mises stress, at the nodes that `peaks` knows."""

    peaks: Peaks
    size: Array

    @cached_property
    def heights(self) -> Array:
        """The highest value at or beside each corner."""
        return self.peaks.heights(self.size)

    @cached_property
    def finite_peak(self) -> float:
        return self.peaks.finite(self.size)

    @cached_property
    def maximum_of(self) -> Array:
        """The local maximum that is reached from each corner by always going to the highest neighbour."""
        return maxima_reached(self.peaks.uphill(self.heights))

    @property
    def is_maximum(self) -> Array:
        """Whether each node is a searched corner that has no higher neighbour."""
        return np.asarray((self.maximum_of == np.arange(len(self.heights))) & self.peaks.is_searched)

    @cached_property
    def is_on_finite_slope(self) -> Array:
        """Whether each corner leads up to a maximum that is not singular, and is not singular itself."""
        peaks = self.peaks
        return np.asarray(peaks.is_searched & ~peaks.is_singular & ~peaks.is_singular[self.maximum_of])

    @cached_property
    def is_finite_ground(self) -> Array:
        """Whether each corner is on such a slope, or else away from singular points."""
        return np.asarray(self.peaks.is_ordinary | self.is_on_finite_slope)

    @cached_property
    def finite_corner(self) -> int:
        """The corner at or beside which the finite peak is."""
        candidates = self.is_finite_ground if self.is_finite_ground.any() else self.peaks.is_searched
        return int(np.where(candidates, np.abs(self.heights - self.finite_peak), np.inf).argmin())

    @property
    def finite_position(self) -> Array:
        return self.position(self.finite_corner)

    def position(self, corner: int) -> Array:
        """Give the point that a corner's height comes from. Shape: (3,)."""
        return np.asarray(self.peaks.positions(self.size, np.array([corner]))[0])
