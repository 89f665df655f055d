"""Micrographs and scans as fields, which are constant in each pixel.

An image has either *grey levels*, which are its numbers scaled to the range from 0 to 1, or
*labels*, which are the whole numbers that it stores. It is *segmented* if it has only a few
distinct levels, and each of those is then a *phase* of the material.

A query, which is one set of values for the problem's parameters, gives one image for each image
parameter.
"""

import hashlib
import math
import os
import re
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nhcs_fem.case.formulas.expressions import NUMBER_PATTERN
from nhcs_fem.case.formulas.image_files import read_image_file
from nhcs_fem.case.formulas.stored_image import StoredImage, check_pixel_count, transparency_error
from nhcs_fem.utils.arrays import Array, FloatArray, IndexArray
from nhcs_fem.utils.compiled import kernel, pointer
from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import check_readable

# The number of pixels along x, y and perhaps z.
ImageShape = tuple[int, ...]

MAX_BYTES = 2**31  # A larger file is refused unread.
MAX_LABEL = 2**53  # Beyond this, float64 cannot tell one whole number from the next.
# An image with more distinct levels is not segmented. The value is a heuristic: raising it lets
# more images be evaluated once for each phase, and costs a pass over the pixels for each level.
MAX_PHASES = 8
# The last few files of up to this size stay decoded for the next query.
MAX_CACHED_BYTES = 4 * 2**20
CACHED_FILE_COUNT = 4
# A file that uses no more than this fraction of its range probably holds labels.
NARROW_RANGE = 1 / 8
# The weights of red, green and blue in a grey level, in thousandths (ITU-R BT.601).
LUMA_WEIGHTS = np.array([299, 587, 114], np.uint32)
# The types that replace bool, float16 and long double, which the numba kernels do not take.
_PLAIN_TYPES = {"?": np.uint8, "e": np.float32, "g": np.float64}


class Phases(NamedTuple):
    """The few distinct levels of a segmented image."""

    grey_levels: FloatArray  # (phases,)
    phase_of_pixel: IndexArray  # (pixels,)


@dataclass(frozen=True, eq=False)
class Image:
    """An image whose grey levels are `levels` / `white`.

    Attributes
    ----------
    levels : (rows, columns) or (slices, rows, columns)
        The numbers, laid out as in a file: slices by ascending z, rows from the top, and columns
        from the left. They keep the file's type, so that a large scan stays small.
    white
        The number that stands for the grey level 1. It is 1 for labels.
    narrow_range_note
        How little of its range the file uses, in words, if that is worth a warning.
    """

    levels: Array
    white: float
    narrow_range_note: str = ""

    @property
    def shape(self) -> ImageShape:
        """The number of pixels along x, y and perhaps z."""
        return tuple(self.levels.shape[::-1])

    def grey_levels(self, pixels: IndexArray) -> FloatArray:
        """Give the grey levels of some pixels, which are numbered as by `pixel_at`."""
        return np.asarray(np.divide(self.levels.take(pixels), self.white, dtype=float))

    @cached_property
    def phases(self) -> Phases | None:
        """The image's phases, or None if it is not segmented."""
        levels = self.levels.reshape(-1)
        phase_of_pixel = np.empty(len(levels), np.uint8)
        phase_levels = _find_phases(levels, phase_of_pixel, np.empty(MAX_PHASES, levels.dtype))
        if len(phase_levels) == 0:
            return None
        return Phases(np.divide(phase_levels, self.white, dtype=float), phase_of_pixel)

    def resampled(self, shape: ImageShape) -> "Image":
        """Give the image at another resolution. Each new pixel takes the old one at its centre."""
        if shape == self.shape:
            return self
        indices_by_axis = [
            (np.arange(new_count) * 2 + 1) * old_count // (2 * new_count)
            for new_count, old_count in zip(shape, self.shape, strict=True)
        ]
        return Image(self.levels[np.ix_(*reversed(indices_by_axis))], self.white)

    @cached_property
    def digest(self) -> str:
        """A hash of what the image shows, whatever its file's format. Model files store it."""
        has_labels = self.levels.min() < 0 or self.levels.max() > self.white
        if has_labels:
            content = self.levels.astype("<i8")
        else:  # Grey levels are compared at 16 bits.
            step = self.white / 65535
            content = np.round(np.divide(self.levels, step, dtype=np.float32)).astype("<u2")
        return hashlib.sha256(repr(self.shape).encode() + content.tobytes()).hexdigest()[:16]


@kernel
def _find_phases(levels: Array, phase_of_pixel: IndexArray, phase_levels: Array) -> Array:
    """Fill in the distinct levels and each pixel's phase, and return those levels.

    Return none if `phase_levels` cannot hold them all. There is one pass over the pixels for each
    phase, since such passes vectorise.
    """
    pixel_levels = pointer(levels)
    pixel_phases = pointer(phase_of_pixel)
    pixel_count = len(levels)
    unassigned = len(phase_levels)
    phase_of_pixel[:] = unassigned
    first_unassigned_pixel = 0
    for phase in range(len(phase_levels)):
        level = pixel_levels[first_unassigned_pixel]
        phase_levels[phase] = level
        unassigned_count = 0
        for i in range(pixel_count):
            pixel_phases[i] = phase if pixel_levels[i] == level else pixel_phases[i]
            unassigned_count += 1 if pixel_phases[i] == unassigned else 0
        if unassigned_count == 0:
            return phase_levels[: phase + 1]
        # If two levels cover under an eighth of the pixels, the image is taken as not segmented.
        if phase > 0 and unassigned_count > pixel_count - pixel_count // 8:
            break
        while pixel_phases[first_unassigned_pixel] < unassigned:
            first_unassigned_pixel += 1
    return phase_levels[:0]


def pixel_at(box_coordinates: FloatArray, shape: ImageShape) -> IndexArray:
    """Find the pixel of each point (..., axes), as an index into an image's flattened `levels`.

    The coordinates run from 0 to 1 across the image. A point outside it gets the nearest pixel.
    """
    last_index = np.array(shape) - 1
    index = np.clip(np.floor(box_coordinates * shape), 0, last_index).astype(np.int64)
    index[..., 1] = last_index[1] - index[..., 1]  # The rows run from the top, against y.
    strides = np.cumprod([1, *shape[:-1]])
    return np.asarray(index @ strides)


def is_grey_level(text: str) -> bool:
    """Tell whether a query's text for an image is one number, and not a path."""
    return re.fullmatch(rf"\s*[-+]?{NUMBER_PATTERN}\s*", text) is not None


def as_image(value: object, axes: int, error_context: str, labels: bool = False) -> Image:
    """Interpret what a query gives for an image: a path, an array, or one grey level.

    The mesh has two or three `axes`. With `labels`, the image's numbers are not scaled.
    """
    if isinstance(value, Image):
        return value
    if isinstance(value, os.PathLike) or (isinstance(value, str) and not is_grey_level(value)):
        try:
            return _load_image(Path(os.fspath(value).strip()), axes, labels)
        except InputError as error:
            raise InputError(f"{error_context}: {error}") from error
    try:
        array = np.asarray(float(value) if isinstance(value, str | int) else value)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"{error_context} must be an image's path, or an array of grey levels."
        ) from error
    if array.ndim == 0:
        array = array.reshape((1,) * axes)
    return _convert(StoredImage(array), axes, labels, error_context)


def _load_image(path: Path, axis_count: int, has_labels: bool) -> Image:
    check_readable(path, MAX_BYTES)
    status = path.stat()
    if status.st_size > MAX_CACHED_BYTES:
        return _decode(path, axis_count, has_labels)
    return _decode_cached(path, axis_count, has_labels, (status.st_mtime_ns, status.st_ino))


def _decode(path: Path, axis_count: int, has_labels: bool) -> Image:
    return _convert(read_image_file(path, axis_count), axis_count, has_labels, str(path))


@lru_cache(CACHED_FILE_COUNT)
def _decode_cached(
    path: Path, axis_count: int, has_labels: bool, file_version: tuple[int, int]
) -> Image:
    """Decode a file. Its version is part of the cache's key, so a changed file is read again."""
    return _decode(path, axis_count, has_labels)


def _convert(stored: StoredImage, axis_count: int, has_labels: bool, name: str) -> Image:
    """Check an image's shape, and turn its numbers into labels or grey levels."""
    values = stored.values
    is_colour = values.ndim == axis_count + 1 and values.shape[-1] in (3, 4)
    has_right_shape = is_colour or values.ndim == axis_count
    if values.dtype.kind not in "buif" or not has_right_shape or values.size == 0:
        layout = "(rows, columns)" if axis_count == 2 else "(slices, rows, columns)"
        raise InputError(
            f"{name} must be numbers of shape {layout} on this mesh, "
            f"not {values.dtype} {values.shape}."
        )
    check_pixel_count(math.prod(values.shape[:axis_count]), name)

    plain_type = _PLAIN_TYPES.get(values.dtype.char, values.dtype.newbyteorder("="))
    stored = stored._replace(values=np.array(values, plain_type, order="C"))
    if has_labels:
        return _make_label_image(stored, is_colour, name)
    if stored.palette is not None:
        colours = stored.palette.take(stored.values, axis=0, mode="clip")
        return _make_grey_image(StoredImage(colours, bits=8), is_colour=True, name=name)
    return _make_grey_image(stored, is_colour, name)


def _make_label_image(stored: StoredImage, is_colour: bool, name: str) -> Image:
    """Take the stored numbers as they are. Those of a file with a palette are its indices."""
    if stored.is_lossy:
        raise InputError(
            f"{name} is compressed as JPEG, which changes its numbers. Save labels as PNG or TIFF."
        )
    values = _merge_equal_channels(stored.values, name) if is_colour else stored.values
    is_whole = values.dtype.kind != "f" or (values == np.floor(values)).all()
    if not is_whole or max(-float(values.min()), float(values.max())) > MAX_LABEL:
        raise InputError(
            f"{name} has values from {values.min():g} to {values.max():g}, but labels are whole "
            f"numbers of at most {MAX_LABEL:,}. For grey levels, remove labels = true."
        )
    return Image(values, white=1.0)


def _merge_equal_channels(values: Array, name: str) -> Array:
    """Give the one channel of an opaque colour image whose red, green and blue are all equal."""
    if (values[..., 1:3] != values[..., :1]).any():
        raise InputError(
            f"{name} is in colour, so it stores no labels. "
            "Save it as grey levels, or with a palette."
        )
    if values.shape[-1] == 4:
        opacity = values[..., 3]
        if opacity.min() < max(opacity.max(), 1):
            raise transparency_error(name)
    return np.ascontiguousarray(values[..., 0])


def _make_grey_image(stored: StoredImage, is_colour: bool, name: str) -> Image:
    """Scale the stored numbers by the range of their type, and turn colours into grey levels."""
    values = stored.values
    minimum = float(values.min())
    maximum = float(values.max())
    is_signed = values.dtype.kind == "i"
    bits = _find_bit_depth(stored, minimum, maximum)
    # The type's range is from `black` to `black + white`.
    white = 1.0 if bits is None else 2.0**bits - 1
    black = -(white + 1) / 2 if is_signed and bits else 0.0
    if not (minimum >= black and maximum <= black + white):
        raise InputError(
            f"{name} has {values.dtype} values from {minimum:g} to {maximum:g}. Grey levels run "
            "from 0 to 1, unless they are unsigned, of 8 or 16 bits. To use whole numbers as they "
            "are, give the parameter labels = true."
        )
    if is_colour and values.shape[-1] == 4:
        if values[..., 3].min() < white:
            raise transparency_error(name)
        maximum = float(values[..., :3].max())

    narrow_range_note = ""
    used_range = maximum - minimum if is_signed else maximum
    if bits and maximum > minimum and used_range <= NARROW_RANGE * white:
        contrast = (maximum - minimum) / white
        narrow_range_note = (
            f"stores only the numbers {minimum:g} to {maximum:g} of {black:g} to "
            f"{black + white:g}, so its grey levels differ by just {contrast:.2g}"
        )
    if black < 0:
        values = (values.astype(np.int32) - int(black)).astype(f"u{values.itemsize}")
    if stored.white_is_zero:
        values = values.dtype.type(white) - values
    if is_colour:
        return Image(values[..., :3] @ LUMA_WEIGHTS, 1000 * white, narrow_range_note)
    return Image(values, white, narrow_range_note)


def _find_bit_depth(stored: StoredImage, minimum: float, maximum: float) -> int | None:
    """Give the number of bits by which the values are scaled, or None if they are not.

    An array that has only 0 and 1 is a mask, and is not scaled. Nor is a file of signed numbers
    that has only 0 and 1.
    """
    dtype = stored.values.dtype
    if dtype.kind == "i" and minimum >= 0 and maximum <= 1:
        return None
    if stored.bits is None and dtype.kind == "u" and dtype.itemsize <= 2 and maximum > 1:
        return 8 * dtype.itemsize
    return stored.bits
