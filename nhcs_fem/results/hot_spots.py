"""Hot spots: those local maxima of the von Mises stress or the flux that deserve attention.

A hot spot is a maximum that is not negligible, with a clear dip between it and every higher one.

The *intensity* is the von Mises stress or the flux's magnitude. The *finite peak* is the highest
intensity that is not due to a singular point. A *corner* is a node at a vertex, as in peaks.py.
"""

from collections.abc import Sequence
from typing import TypedDict

import numpy as np

from nhcs_fem.results.local_maxima import saddle_heights
from nhcs_fem.results.peak_survey import PeakSurvey
from nhcs_fem.utils.arrays import IndexArray

MAX_HOT_SPOTS = 10
# A maximum is a hot spot of its own if every path to a higher one dips below this fraction of it.
FINITE_SADDLE_FRACTION = 0.9
# Along a singular edge the values vary far more from cell to cell than along a fillet, and mean
# less, so the dip must be deeper.
SINGULAR_SADDLE_FRACTION = 0.5
# A maximum below this fraction of the finite peak is left out.
NEGLIGIBLE_PEAK_FRACTION = 0.1


class HotSpot(TypedDict):
    """A local maximum. It is `singular` if it is on a point or an edge of infinite true value."""

    value: float
    position: list[float]
    singular: bool


def find_hot_spots(survey: PeakSurvey) -> list[HotSpot]:
    """List up to `MAX_HOT_SPOTS` hot spots, highest first."""
    corners = _choose_hot_corners(survey)
    values = survey.heights[corners].tolist()
    positions = survey.finder.positions(survey.intensity, corners).tolist()
    singular_flags = survey.finder.is_singular[corners].tolist()
    return [
        HotSpot(value=value, position=position, singular=is_singular)
        for value, position, is_singular in zip(values, positions, singular_flags, strict=True)
    ]


def highest_hot_spots(hot_spots: Sequence[HotSpot], count: int) -> list[HotSpot]:
    """Take the highest few, and always the highest finite one among them."""
    highest = list(hot_spots[:count])
    finite = [spot for spot in hot_spots if not spot["singular"]]
    # Both lists are highest first, so the best finite spot replaces the lowest that was taken.
    if finite and finite[0] not in highest:
        highest[-1] = finite[0]
    return highest


def _choose_hot_corners(survey: PeakSurvey) -> IndexArray:
    """Choose the corners that are hot spots, highest first.

    The highest finite maximum is always among them. Singular ones fill at most half of the list, if
    there are enough finite ones for the rest.
    """
    finder = survey.finder
    heights = survey.heights
    saddles = saddle_heights(finder.links, heights, survey.maximum_of)
    is_notable = heights > NEGLIGIBLE_PEAK_FRACTION * survey.finite_peak
    maxima = np.flatnonzero(survey.is_maximum & is_notable)
    maxima = maxima[np.argsort(-heights[maxima], kind="stable")]

    singular = maxima[finder.is_singular[maxima]]
    singular = singular[saddles[singular] < SINGULAR_SADDLE_FRACTION * heights[singular]]
    finite = maxima[~finder.is_singular[maxima]]
    stands_out = saddles[finite] < FINITE_SADDLE_FRACTION * heights[finite]
    stands_out[:1] = True  # The highest finite maximum always counts.
    finite = finite[stands_out]

    singular = singular[: max(MAX_HOT_SPOTS - len(finite), MAX_HOT_SPOTS // 2)]
    finite = finite[: MAX_HOT_SPOTS - len(singular)]
    corners = np.concatenate([singular, finite])
    return corners[np.argsort(-heights[corners], kind="stable")]
