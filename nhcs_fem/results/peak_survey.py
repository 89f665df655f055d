"""The local maxima of one solution's *intensity*: its von Mises stress, or its flux's magnitude.

The *finite peak* is the highest intensity that is not due to a singular point. The other terms are
defined in peaks.py.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nhcs_fem.results.local_maxima import maxima_reached
from nhcs_fem.results.peaks import PeakFinder
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray


@dataclass(frozen=True, eq=False)
class PeakSurvey:
    """Applies a `PeakFinder` to one intensity, and keeps the results.

    Attributes
    ----------
    finder
        It knows the nodes, and is shared by all solutions on them.
    intensity : (nodes,)
        The von Mises stress, or the magnitude of the flux.
    """

    finder: PeakFinder
    intensity: FloatArray

    @cached_property
    def heights(self) -> FloatArray:
        """The highest value at or beside each searched corner."""
        return self.finder.heights(self.intensity)

    @cached_property
    def finite_peak(self) -> float:
        """The highest value that is not due to a singular point."""
        return self.finder.finite_peak(self.intensity)

    @cached_property
    def maximum_of(self) -> IndexArray:
        """The local maximum that each corner leads to, by always going to the highest neighbour."""
        return maxima_reached(self.finder.uphill(self.heights))

    @property
    def is_maximum(self) -> BoolArray:
        """Whether each node is a searched corner that has no higher neighbour."""
        leads_to_itself = self.maximum_of == np.arange(len(self.heights))
        return leads_to_itself & self.finder.is_searched

    @cached_property
    def leads_to_finite_maximum(self) -> BoolArray:
        """Whether each node is a searched corner, and neither it nor its maximum is singular."""
        is_singular = self.finder.is_singular
        return self.finder.is_searched & ~is_singular & ~is_singular[self.maximum_of]

    @cached_property
    def has_finite_value(self) -> BoolArray:
        """Whether each node is a corner that is regular, or that leads to a finite maximum."""
        return self.finder.is_regular | self.leads_to_finite_maximum

    @cached_property
    def finite_corner(self) -> int:
        """The corner at or beside which the finite peak lies."""
        is_candidate = self.has_finite_value
        if not is_candidate.any():
            is_candidate = self.finder.is_searched
        differences = np.abs(self.heights - self.finite_peak)
        return int(np.where(is_candidate, differences, np.inf).argmin())

    @property
    def finite_position(self) -> FloatArray:
        """The point at which the finite peak lies. Shape: (3,)."""
        return self.position(self.finite_corner)

    def position(self, corner: int) -> FloatArray:
        """Locate the point that a corner's height comes from. Shape: (3,)."""
        return self.finder.positions(self.intensity, np.array([corner]))[0]
