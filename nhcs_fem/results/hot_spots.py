"""Hot spots: the local maxima of the von Mises stress or of the flux that are worth an engineer's attention."""

from collections.abc import Sequence
from typing import TypedDict

import numpy as np

from nhcs_fem.results.local_maxima import saddle_heights
from nhcs_fem.results.peak_survey import PeakSurvey
from nhcs_fem.utils.arrays import Array

MOST_HOT_SPOTS = 10
# A maximum is a hot spot of its own if every way to a higher one dips below this share of it. Along a singular edge
# the values vary far more from cell to cell than along a fillet, and mean less.
FINITE_DIP = 0.9
SINGULAR_DIP = 0.5
NEGLIGIBLE_PEAK_FRACTION = 0.1  # A maximum below this share of the finite peak is left out.


class HotSpot(TypedDict):
    """A local maximum. A `singular` one is on a point or an edge where the true value is infinite."""

    value: float
    position: list[float]
    singular: bool


def find_hot_spots(survey: PeakSurvey) -> list[HotSpot]:
    """List up to ten hot spots, highest first."""
    corners = _hot_corners(survey)
    values = survey.heights[corners].tolist()
    positions = survey.finder.positions(survey.intensity, corners).tolist()
    kinds = survey.finder.is_singular[corners].tolist()
    return [
        HotSpot(value=value, position=position, singular=singular)
        for value, position, singular in zip(values, positions, kinds, strict=True)
    ]


def _hot_corners(survey: PeakSurvey) -> Array:
    """Choose the corners that are hot spots, highest first.

    The highest finite maximum is always among them, and singular ones take at most half of the places if there are
    finite ones for the rest.
    """
    peaks = survey.finder
    heights = survey.heights
    saddles = saddle_heights(peaks.links, heights, survey.maximum_of)
    maxima = np.flatnonzero(
        survey.is_maximum & (heights > NEGLIGIBLE_PEAK_FRACTION * survey.finite_peak)
    )
    maxima = maxima[np.argsort(-heights[maxima], kind="stable")]
    singular = maxima[peaks.is_singular[maxima]]
    finite = maxima[~peaks.is_singular[maxima]]

    singular = singular[saddles[singular] < SINGULAR_DIP * heights[singular]]
    stands_out = saddles[finite] < FINITE_DIP * heights[finite]
    stands_out[:1] = True
    finite = finite[stands_out]

    singular = singular[: max(MOST_HOT_SPOTS - len(finite), MOST_HOT_SPOTS // 2)]
    chosen = np.concatenate([singular, finite[: MOST_HOT_SPOTS - len(singular)]])
    return np.asarray(chosen[np.argsort(-heights[chosen], kind="stable")])


def highest_hot_spots(hot_spots: Sequence[HotSpot], count: int) -> list[HotSpot]:
    """Take the highest few. The highest finite one is among them, however many singular ones are above it."""
    shown = list(hot_spots[:count])
    finite = [spot for spot in hot_spots if not spot["singular"]]
    if finite and finite[0] not in shown:
        shown[-1] = finite[0]
    return shown
