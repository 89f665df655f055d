"""All that is known about the peaks of one field."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nhcs_fem.results.local_maxima import maxima_reached
from nhcs_fem.results.peaks import PeakFinder
from nhcs_fem.utils.arrays import Array


@dataclass(frozen=True, eq=False)
class PeakSurvey:
    """The peaks of a field's `size`, such as the von Mises stress, at the nodes that `peaks` knows."""

    finder: PeakFinder
    intensity: Array

    @cached_property
    def heights(self) -> Array:
        """The highest value at or beside each corner."""
        return self.finder.heights(self.intensity)

    @cached_property
    def finite_peak(self) -> float:
        return self.finder.finite_peak(self.intensity)

    @cached_property
    def maximum_of(self) -> Array:
        """The local maximum that is reached from each corner by always going to the highest neighbour."""
        return maxima_reached(self.finder.uphill(self.heights))

    @property
    def is_maximum(self) -> Array:
        """Whether each node is a searched corner that has no higher neighbour."""
        return np.asarray(
            (self.maximum_of == np.arange(len(self.heights))) & self.finder.is_searched
        )

    @cached_property
    def leads_to_finite_maximum(self) -> Array:
        """Whether each corner leads up to a maximum that is not singular, and is not singular itself."""
        peaks = self.finder
        return np.asarray(
            peaks.is_searched & ~peaks.is_singular & ~peaks.is_singular[self.maximum_of]
        )

    @cached_property
    def has_finite_value(self) -> Array:
        """Whether each corner is on such a slope, or else away from singular points."""
        return np.asarray(self.finder.is_regular | self.leads_to_finite_maximum)

    @cached_property
    def finite_corner(self) -> int:
        """The corner at or beside which the finite peak is."""
        candidates = (
            self.has_finite_value if self.has_finite_value.any() else self.finder.is_searched
        )
        return int(np.where(candidates, np.abs(self.heights - self.finite_peak), np.inf).argmin())

    @property
    def finite_position(self) -> Array:
        return self.position(self.finite_corner)

    def position(self, corner: int) -> Array:
        """Give the point that a corner's height comes from. Shape: (3,)."""
        return np.asarray(self.finder.positions(self.intensity, np.array([corner]))[0])
