"""Telling when an image is unlike those that a model was trained on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nhcs_fem.case.formulas.images import Image
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.compiled import kernel, pointer

DEVIATIONS, SLACK = (
    5.0,
    0.03,
)  # how far from training's mean a trait may be: so many of its deviations, and this share
# For each trait: what an image is if that is too low, and too high.
WORDS = (
    ("darker", "lighter"),
    ("flatter", "of more contrast"),
    *[("coarser", "finer")] * 3,
    ("softer", "sharper"),
)


@dataclass(frozen=True)
class ImageDistribution:
    """Either the bounds of the traits of many images, or the digests of a few."""

    shape: tuple[int, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]
    digests: tuple[str, ...]

    @classmethod
    def of(cls, images: Sequence[Image], few: bool) -> "ImageDistribution":
        shape = images[0].shape
        if few:
            return cls(shape, (), (), tuple(sorted({image.digest for image in images})))
        traits = np.array([_traits(image, shape) for image in images])
        mean, reach = (
            traits.mean(axis=0),
            DEVIATIONS * traits.std(axis=0) + SLACK * traits.mean(axis=0) + 1e-6,
        )
        low, high = (
            np.minimum(mean - reach, traits.min(axis=0)),
            np.maximum(mean + reach, traits.max(axis=0)),
        )
        return cls(shape, tuple(low.tolist()), tuple(high.tolist()), ())

    def difference(self, image: Image) -> str:
        """In words; nothing if it is like them."""
        if self.digests:
            return "" if image.digest in self.digests else "none of the few that there were"
        bounded = zip(_traits(image, self.shape).tolist(), self.low, self.high, WORDS, strict=False)
        return next(
            (
                words[trait > high]
                for trait, low, high, words in bounded
                if not low <= trait <= high
            ),
            "",
        )


def _traits(image: Image, shape: tuple[int, ...]) -> Array:
    """Its mean and deviation; the mean step to the next pixel along each axis; and how abrupt the steps are."""
    levels = image.resampled(shape).levels
    return np.asarray(_measured(levels.reshape(-1, *levels.shape[-2:])) / image.white)


@kernel
def _measured(levels: Array) -> Array:
    (_, rows, columns), grey, count = levels.shape, pointer(levels), levels.size
    found, total, squares, abrupt = np.zeros(6), 0.0, 0.0, 0.0
    for i in range(count):
        total += grey[i]
        squares += float(grey[i]) ** 2
    for axis, stride in enumerate((1, columns, rows * columns)):
        steps = 0.0
        for i in range(count - stride):
            step = float(abs(np.float32(grey[i + stride]) - np.float32(grey[i])))
            steps += step
            abrupt += step * step
        found[2 + axis] = steps / count
    found[0], found[1] = total / count, np.sqrt(max(squares / count - (total / count) ** 2, 0.0))
    found[5] = abrupt / (count * found[2:5].sum() + 1e-300)
    return found
