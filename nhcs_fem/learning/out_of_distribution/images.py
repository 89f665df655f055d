"""Telling whether an image is like those that a model was trained on.

An image is summarised by six statistics of its grey levels:

0. their mean;
1. their standard deviation;
2. the mean absolute step to the next pixel in a row;
3. the same in a column;
4. the same from slice to slice, which is 0 for a flat image;
5. the sum of the squared steps over the sum of the steps, which is large if the edges are sharp.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nhcs_fem.case.formulas.images import Image
from nhcs_fem.utils.arrays import TINY, Array, FloatArray
from nhcs_fem.utils.compiled import kernel, pointer

# A statistic may differ from its mean in training by this many of its standard deviations, plus
# this fraction of that mean.
ALLOWED_DEVIATIONS = 5.0
ALLOWED_FRACTION = 0.03

# For each statistic: how an image is described if that is too low, and if it is too high.
ADJECTIVES = (
    ("darker", "lighter"),
    ("flatter", "of more contrast"),
    ("coarser", "finer"),
    ("coarser", "finer"),
    ("coarser", "finer"),
    ("softer", "sharper"),
)


@dataclass(frozen=True)
class ImageDistribution:
    """The images that a model serves: any within some bounds, or only a few known ones.

    Model files store the attributes' names.

    Attributes
    ----------
    shape
        The numbers of pixels to which an image is resampled before it is measured.
    low, high
        The bounds on each statistic. They are empty if there are digests.
    digests
        The checksums of the training images, if they were too few for statistics.
    """

    shape: tuple[int, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]
    digests: tuple[str, ...]

    @classmethod
    def from_images(cls, images: Sequence[Image], has_few_files: bool) -> "ImageDistribution":
        """Summarise the training images. The bounds always take in every one of them."""
        shape = images[0].shape
        if has_few_files:
            digests = tuple(sorted({image.digest for image in images}))
            return cls(shape, low=(), high=(), digests=digests)
        statistics = np.array([_compute_statistics(image, shape) for image in images])
        mean = statistics.mean(axis=0)
        margin = ALLOWED_DEVIATIONS * statistics.std(axis=0) + ALLOWED_FRACTION * mean + 1e-6
        low = np.minimum(mean - margin, statistics.min(axis=0))
        high = np.maximum(mean + margin, statistics.max(axis=0))
        return cls(shape, low=tuple(low.tolist()), high=tuple(high.tolist()), digests=())

    def describe_difference(self, image: Image) -> str:
        """Say how an image differs from the training images, or return "" if it is like them."""
        if self.digests:
            return "" if image.digest in self.digests else "none of the few that there were"
        statistics = _compute_statistics(image, self.shape).tolist()
        for statistic, low, high, adjectives in zip(
            statistics, self.low, self.high, ADJECTIVES, strict=False
        ):
            if not low <= statistic <= high:
                if_too_low, if_too_high = adjectives
                return if_too_high if statistic > high else if_too_low
        return ""


def _compute_statistics(image: Image, shape: tuple[int, ...]) -> FloatArray:
    """Return the six statistics of an image at this resolution, on a scale on which white is 1."""
    levels = image.resampled(shape).levels
    slices = levels.reshape(-1, *levels.shape[-2:])
    return np.asarray(_statistics_kernel(slices) / image.white)


@kernel
def _statistics_kernel(levels: Array) -> FloatArray:
    """Return the six statistics of grey levels with shape (slices, rows, columns).

    Steps are taken in the flattened array, so a few of them cross the end of a row or a slice.
    """
    _, row_count, column_count = levels.shape
    grey = pointer(levels)
    pixel_count = levels.size
    statistics = np.zeros(6)

    level_sum = 0.0
    squared_level_sum = 0.0
    for i in range(pixel_count):
        level_sum += grey[i]
        squared_level_sum += float(grey[i]) ** 2

    squared_step_sum = 0.0
    for axis, stride in enumerate((1, column_count, row_count * column_count)):
        step_sum = 0.0
        for i in range(pixel_count - stride):
            step = float(abs(np.float32(grey[i + stride]) - np.float32(grey[i])))
            step_sum += step
            squared_step_sum += step * step
        statistics[2 + axis] = step_sum / pixel_count

    mean = level_sum / pixel_count
    statistics[0] = mean
    statistics[1] = np.sqrt(max(squared_level_sum / pixel_count - mean**2, 0.0))
    statistics[5] = squared_step_sum / (pixel_count * statistics[2:5].sum() + TINY)
    return statistics
